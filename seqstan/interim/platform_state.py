"""Where a real platform stands: its stage, and the analysis that each of its arms has reached."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.loop import undecided
from seqstan.calibration.policy import Policy
from seqstan.calibration.status import WAITING, Status
from seqstan.errors import InputError
from seqstan.interim.patients import Enrolled
from seqstan.interim.surprises import surprises
from seqstan.interim.trial_state import NOTABLE_DEPARTURE, TrialState
from seqstan.simulation.job import Job
from seqstan.simulation.policies import policy_of
from seqstan.spec.arms import CONTROL
from seqstan.spec.platform import controls_per_stage


def platform_state(
    job: Job, data: Enrolled, stage: int | None, left: Mapping[str, str]
) -> TrialState:
    """The data at the end of their latest stage. An arm that has nobody in it has left."""
    assert data.by_stage is not None
    policy, counts = policy_of(job.spec), dict(zip(job.model.arms, data.by_stage.T, strict=True))
    now, ages = len(data.by_stage), job.spec.analyses.multiples
    if stage not in (None, now):
        raise InputError(f"--analysis {stage}: a platform's analysis is its latest stage, {now}.")
    opened = {
        arm: int(own.nonzero()[0][0]) for arm in policy.comparisons if (own := counts[arm]).any()
    }
    if not counts[CONTROL][-1]:
        raise InputError(
            f"Stage {now} has no controls. Give every arm's data, and check the stages."
        )
    warnings, left = list(data.warnings), dict(left)
    for arm in (arm for arm in left if arm not in opened):
        raise InputError(f"--{left[arm]} {arm}: that arm has no patients, so it has not opened.")
    for arm in (arm for arm in opened if arm not in left):
        if not counts[arm][-1]:
            left[arm] = "left"
        elif now - opened[arm] > ages[-1]:
            raise InputError(
                f"The arm {arm} opened in stage {opened[arm] + 1}, so its last analysis was after "
                f"stage {opened[arm] + ages[-1]}, and it has patients in stage {now}. Check the "
                f"stages, or say with --dropped or --succeeded that it has left."
            )
    if opened.keys() <= left.keys():
        raise InputError(f"No arm that is still in the platform has patients in stage {now}.")
    state = TrialState(
        data.observed,
        data.pending,
        data.places,
        now,
        data.size,
        (),
        data.arms,
        (),
        left=left,
        opened=opened,
    )
    warnings += [*_departures(job, state, counts), *surprises(job, data.known, len(ages))]
    if data.pending.size:
        warnings.append(
            f"{data.pending.size} patient(s) have no outcome yet, and are left out. The design "
            "analyses a stage once all its outcomes are known."
        )
    enrolling = [data.by_stage[:, np.array(job.model.arms) != CONTROL].astype(bool).sum(axis=1)]
    enrolling.append(_open_later(status_of(policy, state)))
    arms = np.concatenate(enrolling)
    planned = np.cumsum(arms * job.n + (arms > 0) * controls_per_stage(job.spec, job.n))
    return replace(state, planned=tuple(planned.tolist()), warnings=tuple(warnings))


def status_of(policy: Policy, state: TrialState) -> Status:
    """A real trial's status before its present analysis."""
    status = undecided(policy, 1)
    reasons = np.array([[state.left.get(name, "")] for name in policy.comparisons])
    status.leave(-1, reasons == "succeeded", "success")
    status.leave(-1, (reasons != "succeeded") & (reasons != ""), "failure")
    if policy.lineup:
        status.opened = np.array(
            [[state.opened.get(k, WAITING)] for k in policy.comparisons], np.int8
        )
        status.stage = state.analysis - 1
    return status


def _open_later(status: Status) -> Array:
    """The number of arms that would enrol in each later stage, if none stopped early."""
    numbers = []
    while status.end_stage(status.stage) or status.running.any():  # type: ignore[func-returns-value]
        numbers.append(status.enrolling.sum())
    return np.array(numbers, int)


def _departures(job: Job, state: TrialState, counts: Mapping[str, Array]) -> Iterator[str]:
    lineup, analyses = job.spec.lineup, job.spec.analyses
    assert lineup is not None
    open_arms = [arm for arm in state.opened if arm not in state.left]
    if len(open_arms) > lineup.most_open:
        yield f"{len(open_arms)} arms are open, and the design has places for {lineup.most_open}."
    for arm in open_arms if not analyses.adaptive else ():
        first = state.opened[arm]
        for who, each in ((arm, job.n), (CONTROL, controls_per_stage(job.spec, job.n))):
            size, planned = int(counts[who][first:].sum()), each * (state.analysis - first)
            leeway = 0 if analyses.randomization == "blocked" else 2 * planned**0.5
            if abs(size - planned) > NOTABLE_DEPARTURE * planned + leeway:
                what = f"{size} of its own" if who == arm else f"{size} concurrent controls"
                yield (
                    f"The arm {arm} has {what}, where the design plans {planned}. Its thresholds "
                    "were set for the planned sizes, and its error rates may not hold."
                )
