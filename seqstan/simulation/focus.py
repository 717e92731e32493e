"""Where the surrogate must be accurate: at each threshold, among the trials that get there."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.special import logit

from seqstan.arrays import Array, row_counts
from seqstan.calibration.loop import replay
from seqstan.calibration.policy import Policy, RuleName, ScenarioRun, Thresholds
from seqstan.calibration.thresholds import calibrate
from seqstan.logits import logit_to_probit
from seqstan.simulation.base import Focus, SimulatedTrials, Simulation, Subject, Target
from seqstan.simulation.samples import own_name, sample_of

_WEIGHING_TRIALS = 100_000  # enough to show which rows matter, where no threshold is to be placed


def targets_at(
    policy: Policy, thresholds: Thresholds, subject: Subject, name: RuleName, analysis: int
) -> list[Target]:
    """A rule's thresholds at one analysis, for the statistics that a group's tables have."""
    comparison = max(subject.comparisons)
    return [
        Target(name, own, analysis, float(logit_to_probit(logit(threshold))))
        for condition, threshold in policy.in_force(thresholds, name, analysis, comparison)
        if comparison >= 0 and (own := own_name(subject, condition.statistic))
    ]


def targets_of(policy: Policy, thresholds: Thresholds, subject: Subject) -> list[Target]:
    """Every threshold that is in force for a group."""
    places = ((name, t) for name in policy.rules for t in range(policy.last + 1))
    return [each for place in places for each in targets_at(policy, thresholds, subject, *place)]


def weighed(target: Target, simulation: Simulation, rows: Iterable[Array]) -> Target:
    """The target, with the share of each run's questions that has each row of its table."""
    size = len(simulation.analyses[target.analysis].table)
    return replace(target, masses=np.array([row_counts(own, size) / len(own) for own in rows]))


def stored_focus(
    whole_policy: Policy, thresholds: Thresholds | None, every_scenario: bool
) -> Callable[[SimulatedTrials, Simulation, bool], Focus]:
    """Focus on those thresholds, or else on the ones that the trials themselves suggest.

    Unless it is for `every_scenario`, the failure rule is aimed at only where a target hangs on it.
    """

    def focus(simulated: SimulatedTrials, group: Simulation, predictive: bool) -> Focus:
        policy, failure = whole_policy, whole_policy.failure
        if failure and failure.predictive and not (predictive or policy.binding):
            policy = replace(policy, failure=None)  # which spares the predictions
        sample = sample_of(simulated, _WEIGHING_TRIALS if thresholds else None)
        found = thresholds or calibrate(policy, sample)
        targets, last = targets_of(policy, found, group.subject), policy.last
        own = own_name(group.subject, policy.success.statistic)
        if own and np.isnan(found.success[last]) and policy.success.active[last]:
            # No threshold could be placed. That may be the surrogate's fault, so train it anyway.
            logits = next(iter(sample.values())).posteriors[policy.success.statistic][last]
            targets.append(
                Target("success", own, last, float(np.nanmedian(logit_to_probit(logits))))
            )
        heeding = list(sample)
        if policy.failure and not every_scenario:
            spending = [*policy.spending_runs("success"), *policy.spending_runs("failure")]
            wanted = {*policy.power_under, *(run.scenario for run in spending if run.obeys)}
            heeding = [name for name in sample if name in wanted] or heeding
        runs = {
            "success": [ScenarioRun(name, obeys=False) for name in sample],
            "failure": [ScenarioRun(name) for name in heeding],
        }
        needed = [run for name in {target.rule for target in targets} for run in runs[name]]
        statuses = replay(policy, sample, found, needed)

        def reached(target: Target) -> Iterable[Array]:
            for run in runs[target.rule]:
                yield group.deciding_rows(run.scenario, target.analysis, statuses[run])

        aims = [weighed(target, group, reached(target)) for target in targets]
        return Focus(aims, group.subject.final or found.final, calibrating=thresholds is None)

    return focus
