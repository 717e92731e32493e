"""Where the real trial stands: its patients as the model sees them, and which analysis this is."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import bdtr

from seqstan.errors import InputError, suggest
from seqstan.interim import enrolment, visit_state
from seqstan.interim.patients import Enrolled, patients_of, places_of
from seqstan.interim.surprises import UNLIKELY, surprises
from seqstan.models.visits import VisitModel
from seqstan.simulation.job import Job
from seqstan.spec import Spec
from seqstan.trial.course import Places
from seqstan.trial.patients import Patients

NOTABLE_DEPARTURE = 0.1


@dataclass(frozen=True)
class TrialState:
    """A real trial's data at one analysis, which counts from 1.

    `size` and `planned` are in what the analyses count.
    Unless it is `pending_as_planned`, a rule depends on other pending patients than the design's.
    `left` says why each comparison that is no longer in the trial has left it.
    `upcoming` is the next analysis, from 0, where that is not the one after this. In a
    platform the analysis is a stage, and `opened` has the first stage, from 0, of each arm so far.
    """

    observed: Patients
    pending: Patients
    places: Places
    analysis: int
    size: int
    planned: tuple[int, ...]
    arms: dict[str, dict[str, Any]]
    warnings: tuple[str, ...]
    pending_as_planned: bool = True
    left: Mapping[str, str] = field(default_factory=dict)
    upcoming: int | None = None
    opened: Mapping[str, int] = field(default_factory=dict)

    @property
    def is_last(self) -> bool:
        return self.analysis == len(self.planned)

    @property
    def next_stage(self) -> int:
        return self.analysis if self.upcoming is None else self.upcoming


def earlier_decisions(
    spec: Spec, dropped: str | Sequence[str] | None, succeeded: str | Sequence[str] | None
) -> dict[str, str]:
    """Check the arms that are said to have left the trial, and give each one's reason."""
    left: dict[str, str] = {}
    for reason, given in (("dropped", dropped), ("succeeded", succeeded)):
        for arm in [given] if isinstance(given, str) else given or ():
            if len(spec.comparison_names) == 1:
                raise InputError(
                    f"--{reason} {arm}: this design has one comparison, so no arm can have left it."
                )
            if arm not in spec.comparison_names:
                remedy = suggest(str(arm), spec.comparison_names)
                raise InputError(f"--{reason} {arm}: no such arm can leave the trial. {remedy}")
            if left.setdefault(arm, reason) != reason:
                raise InputError(f"{arm} is given as both dropped and succeeded. Keep one.")
    if "succeeded" in left.values() and (spec.success.stops != "arm" or spec.pools):
        raise InputError("--succeeded: in this design, a success ends the whole trial.")
    if left and len(spec.comparison_names) - len(left) < 1 + bool(spec.hypothesis.best):
        raise InputError("With those arms gone the trial has ended, and nothing is left to decide.")
    return left


def find_state(
    job: Job, data: Enrolled, analysis: int | None, left: Mapping[str, str] = {}
) -> TrialState:
    """Place the data in the design, knowing nothing of any earlier analysis but who has `left`."""
    size, planned = data.size, planned_without(job, left, data.arms)
    count, closes = job.spec.analyses.unit, job.spec.stops_enrolment
    warnings: list[str] = []
    if closes and analysis is None and not data.following:
        enrolment.require_analysis(size, planned, count)
    number = _choose_analysis(analysis, size, planned, count, bool(data.unfinished(job)))
    if isinstance(job.model, VisitModel) and analysis is None and number < len(planned):
        warnings += visit_state.check_interim(job, data.known, data.following, number, planned)
    _check_leavers(job, number, data.arms, left)
    if not closes or number < len(planned):
        warnings += _departures(number, size, planned, count)
    elif size < planned[-1]:
        warnings.append(
            f"The last analysis' threshold is applied to {size} of at most {planned[-1]} {count}. "
            "The decision holds only if the design's rule stopped enrolment at an interim."
        )
    return state_at(job, data, number, left, warnings)


def state_at(
    job: Job, data: Enrolled, number: int, left: Mapping[str, str], doubts: Sequence[str]
) -> TrialState:
    """The data as the design's analysis `number`, with any `doubts` that it is that one."""
    arms, planned = data.arms, planned_without(job, left, data.arms)
    warnings, as_planned = [*data.warnings, *doubts], True
    if job.spec.stops_enrolment:
        tolerance = np.inf if left else NOTABLE_DEPARTURE  # the plan has no arm leaving
        warnings += enrolment.doubts(job, number, data.patients, data.following, tolerance)
        by_arm = {arm: patients_of(each) for arm, each in arms.items()}
        as_planned = by_arm == enrolment.planned_enrolment(job)[number - 1]
    warnings += _imbalances(job, number, arms, closed_arms(job.spec, left))
    warnings += _thin_subgroups(job, number, arms, left)
    warnings += _stalled(job, number, arms, left)
    if number == len(planned):
        warnings += _left_out(data.pending.size, data.unfinished(job))
    else:
        warnings += [*_overruns(job, int(data.places.enrolled.sum())), *data.unused]
    warnings += surprises(job, data.known, number)
    where = number, data.size, planned
    return TrialState(
        data.observed, data.pending, data.places, *where, arms, tuple(warnings), as_planned, left
    )


def planned_without(
    job: Job, left: Collection[str], arms: Mapping[str, Mapping[str, Any]]
) -> tuple[int, ...]:
    """The size of each analysis, less what the arms that have `left` took with them."""
    analyses, plan = job.spec.analyses, enrolment.planned_places(job)
    planned = analyses.sizes_at(job.n)
    if analyses.places != "lost" or not left or analyses.count == "time":
        return planned
    enrolled = {arm: places_of(arms[arm]) for arm in closed_arms(job.spec, left)}
    lost = [sum(max(row[arm] - size, 0) for arm, size in enrolled.items()) for row in plan]
    if job.spec.subgroups:
        sizes, shares = subgroup_sizes(arms), job.spec.subgroups.fractions
        lost = [sum(max(row["total"] * shares[k] - sizes[k], 0) for k in left) for row in plan]
    kept = [round(row["total"] - places) for row, places in zip(plan, lost, strict=True)]
    if analyses.count != "events":
        return tuple(kept)
    return tuple(math.ceil(events * kept[-1] / plan[-1]["total"]) for events in planned)


def closed_arms(spec: Spec, left: Collection[str]) -> list[str]:
    """The arms that have stopped enrolling, once those comparisons have left."""
    if spec.compares == "arms":
        return list(left)
    listed = (spec.comparisons[name].arms or () for name in left if not spec.subgroups)
    return list(dict.fromkeys(chain.from_iterable(listed)))


def subgroup_sizes(arms: Mapping[str, Mapping[str, Any]]) -> Counter[str]:
    return sum((Counter(arm["subgroups"]) for arm in arms.values()), Counter())


def _thin_subgroups(
    job: Job, number: int, arms: Mapping[str, Mapping[str, Any]], left: Collection[str]
) -> Iterator[str]:
    """Warn of a subgroup that is far behind its share of those still open."""
    if not job.spec.subgroups:
        return
    sizes = subgroup_sizes(arms)
    shares = {k: share for k, share in job.spec.subgroups.fractions.items() if k not in left}
    total = sum(sizes[name] for name in shares)
    for name, share in shares.items():
        if bdtr(sizes[name], total, share := share / sum(shares.values())) < UNLIKELY:
            remedy = (
                f"If it was closed, give --dropped {name}. If not, the" if number > 1 else "The"
            )
            yield (
                f"The subgroup {name} has {sizes[name]} of {total} patients, where the design "
                f"plans about {share * total:.0f}. {remedy} design's error rates may not hold."
            )


def _choose_analysis(
    asked: int | None, size: int, planned: tuple[int, ...], count: str, unfinished: bool
) -> int:
    last = len(planned)
    if asked is None:
        for number, (early, late) in enumerate(pairwise(planned), start=1):
            if 3 * size <= 2 * early + late:
                return number
            if 3 * size < early + 2 * late:
                raise InputError(
                    f"The data have {size} {count}, well between analysis {number} (planned at "
                    f"{early}) and analysis {number + 1} (at {late}). Say which this is, with "
                    f"--analysis {number} or --analysis {number + 1}."
                )
        return last
    if isinstance(asked, bool) or not isinstance(asked, Integral) or not 1 <= asked <= last:
        raise InputError(f"--analysis {asked}: give a whole number from 1 to {last}.")
    if asked < last and size >= planned[-1] and not unfinished:
        raise InputError(
            f"--analysis {asked}: the data have {size} {count}, and the trial ends at "
            f"{planned[-1]}. Use --analysis {last}, or give the data as they were at that interim."
        )
    return int(asked)


def _departures(number: int, size: int, planned: tuple[int, ...], count: str) -> Iterator[str]:
    target = planned[number - 1]
    nearest = 1 + int(np.abs(np.array(planned) - size).argmin())
    if abs(size - target) > NOTABLE_DEPARTURE * target or nearest != number:
        other = "" if nearest == number else f" That is nearer to analysis {nearest}."
        yield (
            f"Analysis {number} was planned at {target} {count}, but the data have {size}.{other} "
            "The design's error rates were found at the planned sizes, and may not hold. With "
            "--trial FOLDER the thresholds follow the actual ones."
        )
    if number == len(planned) and size < target:
        yield (
            f"The last analysis' threshold is applied to {size} of the planned {target} {count}. "
            "The decision holds only if the trial ends here."
        )


def _imbalances(
    job: Job, number: int, arms: dict[str, dict[str, Any]], left: Collection[str]
) -> Iterator[str]:
    plan, analyses = enrolment.planned_places(job)[number - 1], job.spec.analyses
    enrolled = {k: places_of(v) for k, v in arms.items() if k not in left}
    total = sum(enrolled.values())
    judged = job.spec.judged_arms if job.spec.compares == "arms" else ()
    for arm, values in arms.items():
        share, may_have_left = 0.0, arm in judged and len(judged) > 1 and number > 1
        if arm in enrolled and not (analyses.adaptive and number > 1):
            share = plan[arm] / max(sum(plan[each] for each in enrolled), 1)
        too_few = share > 0 and bdtr(enrolled[arm], total, share) < UNLIKELY
        if too_few and not enrolled[arm]:
            raise InputError(
                f"None of the {total} {_places(job)} is in the {arm} arm, which should have about "
                f"{share * total:.0f}. Give the data of every arm, and check their labels."
            )
        unseen = not (values["patients"] or any(values.get("seen", {}).values()))
        if unseen and enrolment.planned_places(job)[-1][arm]:
            effect = "it is not judged yet" if arm in judged else "only the prior speaks for it"
            yield f"No patient in the {arm} arm has an outcome, so {effect}."
        elif may_have_left and share and (too_few or _is_behind(job, enrolled[arm], share * total)):
            yield (
                f"The {arm} arm has {enrolled[arm]} {_places(job)}, where the design plans about "
                f"{share * total:.0f}. If it has left the trial, give --dropped {arm}."
            )
        elif too_few:
            yield (
                f"The {arm} arm has {enrolled[arm]} of {total} {_places(job)}, where the design "
                f"plans about {share * total:.0f}. Check that the arms' labels are not swapped."
            )


def _check_leavers(
    job: Job, number: int, arms: dict[str, dict[str, Any]], left: Mapping[str, str]
) -> None:
    """Refuse an arm that is said to have left at an earlier analysis, and cannot have."""
    for arm, reason in left.items():
        if number == 1:
            raise InputError(
                f"--{reason} {arm}: this is the first analysis, so no arm has left at an earlier "
                "one. Leave the option out, or name a later analysis with --analysis."
            )
        if job.spec.compares != "arms":
            continue
        final, by_then = (
            enrolment.planned_places(job)[-1],
            enrolment.planned_enrolment(job, in_places=True)[number - 2],
        )
        staying = [each for each in arms if each not in left]
        # Arms that stay outgrow their plan when they share the places of those that leave.
        growth = sum(places_of(arms[k]) for k in staying) / sum(final[k] for k in staying)
        is_full = arms[arm].get("clusters", arms[arm]["patients"]) >= final[arm] * max(growth, 1)
        total, analyses = round(sum(by_then.values())), job.spec.analyses
        most = by_then[arm] + _leeway(job, by_then[arm], total, 4)
        if is_full and not analyses.adaptive and most < final[arm]:
            raise InputError(
                f"--{reason} {arm}: that arm has all its final {_places(job)}, "
                f"{places_of(arms[arm])}, and one that left by analysis {number - 1} would have "
                f"about {by_then[arm]:.0f}. "
                "Name only arms that left at an earlier analysis. If its enrolment did run so far "
                "ahead, leave blank the outcomes that came after it left."
            )


def _stalled(
    job: Job, number: int, arms: dict[str, dict[str, Any]], left: Collection[str]
) -> Iterator[str]:
    """Warn of an arm that has gained less than adaptive allocation gives any arm in the trial."""
    adaptive = job.spec.analyses.adaptive
    if not adaptive or number == 1:
        return
    first = enrolment.planned_enrolment(job, in_places=True)[0]
    total = sum(map(places_of, arms.values()))
    later = total - (at_first := round(sum(first.values())))
    for arm in (arm for arm in job.spec.comparison_names if arm not in left):
        # Halfway between the least gain of an arm that stayed, and of one that left a stage ago.
        gain = adaptive.least * later * (1 - 0.5 / (number - 1))
        least = first[arm] + max(gain, _leeway(job, first[arm], at_first, 2))
        if later > 0 and places_of(arms[arm]) <= least:
            yield (
                f"The {arm} arm has {places_of(arms[arm])} {_places(job)}, and the first stage "
                f"alone gave it about {first[arm]:.0f}. If it has left the trial, give --dropped "
                f"{arm}."
            )


def _leeway(job: Job, planned: float, total: int, sds: float) -> float:
    """How far randomization may take an arm beyond its `planned` patients, of `total`."""
    is_simple = not job.spec.has_exact_arms
    return 2 + (sds * math.sqrt(planned * (1 - planned / total)) if is_simple else 0)


def _is_behind(job: Job, enrolled: int, due: float) -> bool:
    """Whether an arm has too few for blocks, which keep far closer to a share than a coin."""
    blocked = job.spec.has_exact_arms
    return blocked and enrolled < (1 - NOTABLE_DEPARTURE) * due - 2


def _overruns(job: Job, enrolled: int) -> Iterator[str]:
    if enrolled > (planned := enrolment.planned_places(job)[-1]["total"]):
        yield (
            f"The data have {enrolled} {_places(job)}, and the design plans {planned:.0f} in all. "
            "The prediction keeps them all and enrols no more."
        )


def _places(job: Job) -> str:
    return "clusters" if job.spec.clusters else "patients"


def _left_out(pending: int, followed: int) -> Iterator[str]:
    if pending:
        yield f"This is the last analysis, and it leaves out {pending} pending patient(s)."
    if followed:
        yield (
            f"This is the last analysis, and {followed} patient(s) are still at risk. Check that "
            "follow-up has ended as planned. If not, name the interim with --analysis."
        )
