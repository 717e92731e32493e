"""Who enters a trial, when, and in which arm.

A trial has a fixed list of places, counted from 0, each with its date of entry. A place that
nobody fills, because its arm has left, is a row whose `count` is 0.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Self

import numpy as np
from numpy.random import Generator

from seqstan.arrays import Array
from seqstan.spec.accrual import Accrual
from seqstan.trial.allocation import Allocation
from seqstan.trial.covariates import CovariateSource
from seqstan.trial.enrolment import Pace
from seqstan.trial.patients import Patients
from seqstan.trial.precision import SINGLE, Precision
from seqstan.trial.steering import Steering

# Fills consecutive places after so many analyses. Each trial may have a row of places of its own.
Recruiter = Callable[[int, Array, Generator], Patients]


class Recruitment:
    """Recruitment with a row for each place, holding the patient's arm and covariates."""

    def __init__(
        self,
        allocation: Allocation,
        accrual: Accrual,
        covariates: CovariateSource,
        precision: Precision,
    ) -> None:
        self.allocation, self.places = allocation, allocation.totals[-1]
        self._accrual, self._covariates, self.precision = accrual, covariates, precision
        self._enrolled: Sequence[int] = ()

    @property
    def rows(self) -> int:
        return self.places

    @cached_property
    def pace(self) -> Pace:
        return Pace.of(self._accrual, self.places)

    def enrolled_at(self, outcomes: int) -> int:
        """The patients who have entered once that many have waited out the delay."""
        if not (delay := self._accrual.delay):
            return outcomes
        return int(self.pace.enrolled_by(self.pace.entry(outcomes) + delay))

    def planned(self, trials: int, rng: Generator) -> Patients:
        """Recruit whole trials in which no arm leaves."""
        arm = self.allocation.sequence(trials, rng)
        return self._patients(arm, rng, **self._dated(np.arange(self.places)))

    def steered(self, steering: Steering, trials: int, rng: Generator) -> Recruiter:
        """Recruit by randomization lists, drawn as they are reached, that the decisions amend."""
        plan, starts = self.allocation, [0, *self.allocation.totals]
        lists = cache(lambda stage: plan.stage_sequence(stage, trials, rng))

        def recruit(held: int, places: Array, stream: Generator) -> Patients:
            # Pending patients may belong to a later stage of the plan, with another ratio.
            stages, parts = np.searchsorted(plan.totals, np.atleast_2d(places)[0], "right"), []
            for stage in range(stages[0], stages[-1] + 1):
                own, whole = places[..., stages == stage] - starts[stage], lists(stage)
                listed = whole.take(own + whole.shape[1] * np.arange(trials)[:, np.newaxis])
                parts.append(steering.sequence(held, listed, plan.shares[stage], stream))
            arm = np.hstack(parts)
            count = steering.filled(held, arm).view(np.int8)
            new = self._patients(arm, stream, count=count, **self._dated(places))
            return new.placed(places + 1)

        return recruit

    def towards(self, final: Sequence[int], enrolled: Sequence[int]) -> Self:
        """The recruitment of one steered trial, as `SteeredCourse.towards` describes it."""
        changed = copy.copy(self)
        sizes = np.maximum(final, enrolled) if len(enrolled) else np.array(final)
        changed.allocation = Allocation.ending_with(self.allocation.arms, sizes.tolist())
        changed._enrolled = enrolled
        return changed

    def remaining(
        self,
        observed: Patients,
        pending: Patients | None,
        enrolling: bool,
        futures: int,
        rng: Generator,
    ) -> list[Patients]:
        """Recruit those whom an interim has not seen: any known to be pending, then the rest."""
        waiting, enrolled = self._pending(observed, pending, futures, rng)
        plan, known = self.allocation, int(enrolled.sum())
        if not enrolling:
            last = known if waiting else self.enrolled_at(known)
            plan = plan.with_totals([min(last, plan.totals[-1])])
        return [*waiting, self._after(enrolled, plan, futures, rng)]

    def _pending(
        self, observed: Patients, pending: Patients | None, futures: int, rng: Generator
    ) -> tuple[list[Patients], Array]:
        """The pending patients, if their arms are known, and all who are then known, by arm."""
        seen = observed.by_arm()
        if pending is not None:
            return [pending.repeated(futures)], seen + pending.by_arm()
        if not len(self._enrolled):
            return [], seen
        enrolled = np.maximum(self._enrolled, seen).astype(int)
        plan = Allocation.ending_with(observed.arms, enrolled.tolist())
        return [self._after(seen, plan, futures, rng)], enrolled

    def _after(self, enrolled: Array, plan: Allocation, futures: int, rng: Generator) -> Patients:
        """Recruit those who bring the arms from `enrolled` to the end of the plan."""
        return self._patients(plan.remaining_sequence(enrolled, futures, rng), rng)

    def _dated(self, places: Array) -> dict[str, Array]:
        """The columns that say when those places are filled."""
        return {}

    def _patients(self, arm: Array, rng: Generator, **known: Array) -> Patients:
        covariates = self._covariates.sample(arm.shape, rng, self.precision)
        arm = arm.astype(np.int8 if self.precision is SINGLE else int, copy=False)
        return Patients(self.allocation.arms, {"arm": arm, **known, **covariates})


class DatedRecruitment(Recruitment):
    """Recruitment that also gives each patient's `entry`, which is 0 without a pace."""

    @cached_property
    def entry(self) -> Array:
        """The date of every place."""
        if not self._accrual.paced:
            return np.zeros(self.places, self.precision)
        return self.pace.entry(np.arange(self.places) + 1).astype(self.precision)

    def passed(self, time: Array | float) -> Array:
        """The number of places whose date has come by then."""
        return np.asarray(np.searchsorted(self.entry, time, side="right"))

    def remaining(
        self,
        observed: Patients,
        pending: Patients | None,
        enrolling: bool,
        futures: int,
        rng: Generator,
    ) -> list[Patients]:
        now = float(observed["calendar_time"].max(initial=0))
        latest = float(observed["entry"].max(initial=0))  # up to which all entrants are known
        waiting, enrolled = self._pending(observed, pending, futures, rng)
        if waiting:  # a real trial's enter today, and a simulated one's on their places' dates
            entry = np.array(now if self._accrual.paced else 0.0)
            since = self.entry[self.passed(latest) : self.passed(now)]
            if pending is None and since.size:
                entry = _spread_over(since, waiting[0].size)
            waiting, latest = [waiting[0].with_columns({"entry": entry})], now
        arm = self.allocation.remaining_sequence(enrolled, futures, rng)
        known, wanted = int(enrolled.sum()), arm.shape[1]
        passed = known
        if wanted and known + wanted != self.places:  # places are lost, so go by the date
            passed = max(min(int(self.passed(latest)), self.places - wanted), 0)
        entry = _spread_over(self._dates_after(passed, now), wanted)
        if not enrolling:
            entry = entry[: 0 if waiting else max(self.passed(now) - known, 0)]
        return [*waiting, self._patients(arm[:, : len(entry)], rng, entry=entry)]

    def _dated(self, places: Array) -> dict[str, Array]:
        return {"entry": self.entry[places]}

    def _dates_after(self, passed: int, now: float) -> Array:
        """The later places' dates. A real trial that is early or late goes on at the same pace."""
        dates = self.entry[passed:]
        if not self._accrual.paced or not dates.size:
            return dates
        earliest = self.entry[passed - 1] if passed else 0.0
        return dates + (now - np.clip(now, earliest, dates[0] + (self._accrual.delay or 0)))


def _spread_over(dates: Array, patients: int) -> Array:
    """Dates for that many patients, taken at even steps and ending with the last."""
    return dates[((1 + np.arange(patients)) * len(dates) // max(patients, 1) - 1).clip(0)]


def filled(patients: Patients) -> Array | bool:
    """Mark the rows that hold a patient. A plain True, which is quicker, if all must."""
    count = patients["count"]
    is_constant = not any(count.strides)
    return True if is_constant and count[..., :1].all() else count > 0


def sizes_by_arm(patients: Patients, places: Sequence[int]) -> Array:
    """Count each arm's patients in the first so many places. Shape (len(places), arms, trials)."""
    ends, order = np.unique(places, return_inverse=True)
    arm, present = patients["arm"][:, : ends[-1]], filled(patients)
    if present is not True:
        arm = np.where(patients["count"][:, : ends[-1]], arm, -1)
    counts = [
        np.add.reduceat(arm == each, [0, *ends[:-1]], axis=1, dtype=int)
        for each in range(len(patients.arms))
    ]
    return np.cumsum(counts, axis=2).transpose(2, 0, 1)[order]
