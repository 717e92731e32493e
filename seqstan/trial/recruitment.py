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
from seqstan.spec import Spec
from seqstan.spec.accrual import Accrual
from seqstan.spec.platform import STAGE
from seqstan.spec.subgroups import SUBGROUP
from seqstan.trial.allocation import Allocation, within_strata
from seqstan.trial.course import Outcomes
from seqstan.trial.enrolment import Pace
from seqstan.trial.patients import Patients, tally
from seqstan.trial.precision import SINGLE, Precision, exponentials, uniforms
from seqstan.trial.steering import Steering, in_order, shares_of
from seqstan.trial.timetable import Timetable

# Fills consecutive places after so many analyses. Each trial may have a row of places of its own.
Recruiter = Callable[[int, Array, Generator], Patients]


class Recruitment:
    """Recruitment with a row for each place, holding the patient's arm and covariates.

    `planned_enrolment` has the places passed at each interim, by the number analysed there.
    `shares` are those of any subgroups among the patients who enrol, and `stages_ahead` is how
    many stages a future has, where the plan does not say.
    """

    width = 1  # the rows of one place

    def __init__(
        self, model: Outcomes, spec: Spec, totals: tuple[int, ...], precision: Precision
    ) -> None:
        self.allocation, self.places = Allocation.of(spec.analyses, model.arms, totals), totals[-1]
        self._accrual, self._covariates = spec.accrual or Accrual(), model.covariates
        strata, self.shares = [*(spec.analyses.strata or ())], np.empty(0)
        if spec.subgroups:
            self.shares = np.array([*spec.subgroups.fractions.values()])
            strata += [SUBGROUP] if self.allocation.blocked else []
        self._strata = model.covariates.strata(strata, "analyses.strata")
        self._stage_ends = totals if spec.has_stages else ()
        self.stages_ahead: int | None = None
        self.precision = precision
        self.planned_enrolment: dict[int, int] = {}
        self._enrolled: Sequence[int] = ()

    @property
    def rows(self) -> int:
        return self.places * self.width

    @cached_property
    def pace(self) -> Pace:
        return Pace.of(self._accrual, self.places)

    @cached_property
    def entry(self) -> Array:
        """The planned date of every place."""
        if not self._accrual.paced:
            return np.zeros(self.places, self.precision)
        return self.pace.entry(np.arange(self.places) + 1).astype(self.precision)

    def dates(self, trials: int, rng: Generator) -> Array:
        """Draw the date of every place. Shape (trials, places), or (1, places) at an even pace."""
        if not self._accrual.random:
            return self.entry[np.newaxis]
        expected = exponentials((trials, self.places), rng, SINGLE).cumsum(axis=1, dtype=float)
        return self.pace.endless().entry(expected).astype(self.precision, copy=False)

    def planned_sizes(self) -> list[dict[str, float]]:
        return self.allocation.planned_sizes()

    def places_by_arm(self, *parts: Patients) -> Array:
        """The places that those patients fill together, along a last axis of arms."""
        return np.sum([part.by_arm() for part in parts], axis=0)

    def enrolled_at(self, outcomes: int) -> int:
        """The patients who have entered once that many have waited out the delay."""
        if outcomes in self.planned_enrolment or not (delay := self._accrual.delay):
            return self.planned_enrolment.get(outcomes, outcomes)
        return int(self.pace.enrolled_by(self.pace.entry(outcomes) + delay))

    def planned(self, trials: int, rng: Generator, timetable: Timetable) -> Patients:
        """Recruit whole trials in which no arm leaves."""
        plan = self.allocation
        stages = np.repeat(range(len(plan.totals)), plan.stages)
        randomized = self._randomized(plan.sequence(trials, rng), rng, stages)
        places = np.arange(self.places)
        known = self._by_place(places, timetable) | self._stages_of(places)
        return self._rows(randomized.with_columns(known), rng)

    def steered(
        self, steering: Steering, trials: int, rng: Generator, timetable: Timetable
    ) -> Recruiter:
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
            new = self._randomized(np.hstack(parts), stream, stages, self._arriving(steering, held))
            known = self._by_place(places, timetable) | self._stages_of(places)
            new = new.with_columns({"count": steering.filled(held, new).view(np.int8), **known})
            rows = places[..., np.newaxis] * self.width + np.arange(self.width)
            return self._rows(new, stream).placed(rows.reshape(*places.shape[:-1], -1) + 1)

        return recruit

    def of_stage(self, counts: Array, stage: int, rng: Generator) -> Patients:
        """Recruit one of a platform's stages, from its places by trial and arm."""
        empty = self.places - counts.sum(axis=1, keepdims=True)  # dealt out as one more arm
        listed = in_order(np.hstack([counts, empty]), self.allocation.blocked, rng)
        new, places = self._randomized(listed, rng), stage * self.places + np.arange(self.places)
        is_filled, undated = (
            new["arm"] < counts.shape[1],
            np.zeros((1, places[-1] + 1), self.precision),
        )
        known = self._by_place(places, Timetable(places, places, entry=undated))
        known |= {"arm": new["arm"] * is_filled, "count": is_filled.view(np.int8)}
        rows = self._rows(new.with_columns(known | {STAGE: np.int8(stage + 1)}), rng)
        return rows.placed(places[0] * self.width + 1 + np.arange(rows.size))

    def within(self, subgroups: Sequence[int]) -> Self:
        """The recruitment of futures in which only the subgroups at those positions are open."""
        changed, is_open = copy.copy(self), np.isin(np.arange(len(self.shares)), subgroups)
        changed.shares = self.shares * is_open / (self.shares @ is_open)
        return changed

    def with_later_stages(self, observed: Patients, new: list[Patients]) -> list[Patients]:
        """A future's patients, spread evenly over the stages to come, if the data have stages."""
        if STAGE not in observed:
            return new
        now, size = int(observed[STAGE].max(initial=0)), max(sum(each.size for each in new), 1)
        ahead = self.stages_ahead or max(len(self._stage_ends) - now, 1)
        stages = now + 1 + np.arange(size) * ahead // size
        starts = np.cumsum([0, *(each.size for each in new)])
        return [
            each.with_columns({STAGE: stages[s : s + each.size]})
            for each, s in zip(new, starts, strict=False)
        ]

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
        if pending is not None:
            return [pending.repeated(futures)], self.places_by_arm(observed, pending)
        seen = self.places_by_arm(observed)
        if not len(self._enrolled):
            return [], seen
        enrolled = np.maximum(self._enrolled, seen).astype(int)
        plan = Allocation.ending_with(observed.arms, enrolled.tolist())
        return [self._after(seen, plan, futures, rng)], enrolled

    def _after(self, enrolled: Array, plan: Allocation, futures: int, rng: Generator) -> Patients:
        """Recruit those who bring the arms from `enrolled` to the end of the plan."""
        listed = plan.remaining_sequence(enrolled, futures, rng)
        return self._rows(self._randomized(listed, rng), rng)

    def _by_place(self, places: Array, timetable: Timetable) -> dict[str, Array]:
        """The columns that go with those places, whoever fills them."""
        return {}

    def _stages_of(self, places: Array) -> dict[str, Array]:
        """The column `stage` of those places, where patients have one."""
        if not self._stage_ends:
            return {}
        return {STAGE: 1 + np.searchsorted(self._stage_ends[:-1], places, "right").astype(np.int8)}

    def _arriving(self, steering: Steering | None, held: int) -> Array:
        """The chance of each subgroup in a place, with any first axis for the trials."""
        if not (held and steering and steering.places == "shared") or steering.subgroups is None:
            return self.shares
        return shares_of(steering.subgroups[held - 1], self.shares, "shared")

    def _randomized(
        self,
        listed: Array,
        rng: Generator,
        stages: Array | None = None,
        arriving: Array | None = None,
    ) -> Patients:
        """Give the `listed` places their covariates, and deal their arms out among the strata.

        With each place's stage, every stratum starts a block of its own in each. Without, as in a
        future, the arms keep their listed numbers. Any subgroups have the chances `arriving`.
        """
        covariates, plan = (
            self._covariates.sample(listed.shape, rng, self.precision),
            self.allocation,
        )
        if self.shares.size:
            edges = np.atleast_2d(self.shares if arriving is None else arriving).cumsum(axis=1)
            tosses, first = uniforms(listed.shape, rng, SINGLE), covariates[SUBGROUP] * 0 + 1
            covariates[SUBGROUP] = sum((tosses >= e[:, np.newaxis] for e in edges.T[:-1]), first)
        if self._strata.levels and listed.size:
            stratum = self._strata.of(covariates)
            runs = [(np.ones(listed.shape[1], bool), 1)]
            if stages is not None:
                runs = [(stages == each, plan.block_length(each)) for each in np.unique(stages)]
            listed = np.hstack(
                [within_strata(listed[:, k], stratum[:, k], size) for k, size in runs]
            )
        arm = listed.astype(np.int8 if self.precision is SINGLE else int, copy=False)
        return Patients(plan.arms, {"arm": arm, **covariates})

    def _rows(self, places: Patients, rng: Generator) -> Patients:
        """The rows of places that have their arms."""
        return places


class DatedRecruitment(Recruitment):
    """Recruitment that also gives each patient's `entry`, which is 0 without a pace.

    A future's patients come at even steps, even if the trial's own came at random.
    """

    def passed(self, time: Array | float, dates: Array | None = None) -> Array:
        """The number of places whose date has come by then, by the plan or by each trial's own."""
        if dates is None or len(dates) == 1:
            return np.asarray(
                np.searchsorted(self.entry if dates is None else dates[0], time, "right")
            )
        return tally(dates <= np.reshape(time, (-1, 1)))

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
        new = self._randomized(arm[:, : len(entry)], rng)
        return [*waiting, new.with_columns({"entry": entry})]

    def _by_place(self, places: Array, timetable: Timetable) -> dict[str, Array]:
        assert timetable.entry is not None
        if len(timetable.entry) == 1:
            return {"entry": timetable.entry[0, places]}
        return {"entry": np.take_along_axis(timetable.entry, np.atleast_2d(places), axis=1)}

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


def sizes_by_arm(patients: Patients) -> list[Array]:
    """Count each arm's patients, where no row holds more than one."""
    present = filled(patients)
    return [tally(patients.in_arm(arm) & present) for arm in patients.arms]
