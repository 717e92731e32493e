"""Trials of a grouped model, which simulates and analyses each arm's sums and has no patients."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate

import numpy as np
from numpy.random import Generator

from seqstan.arrays import Array
from seqstan.trial.allocation import Allocation
from seqstan.trial.course import Batch, Look
from seqstan.trial.delay import Delay
from seqstan.trial.observation import Cohort, Enrol
from seqstan.trial.patients import Patients, concatenated
from seqstan.trial.recruitment import Recruiter, Recruitment
from seqstan.trial.steering import Steering
from seqstan.trial.timetable import Timetable

END = "last place"  # a column: the place at which a row's period ends


class GroupedRecruitment(Recruitment):
    """Recruitment with a row for each period and arm, whose `count` is its patients.

    Its `Recruiter` takes the numbers of periods, and not of places.
    """

    @property
    def rows(self) -> int:
        return len(self.allocation.arms) * len(self.allocation.totals)

    @cached_property
    def periods(self) -> Allocation:
        """The plan, cut where each analysis' data end, and where its pending patients end."""
        enrolment = self.planned_enrolment
        return self.allocation.with_totals({*enrolment, *enrolment.values()})

    def planned(self, trials: int, rng: Generator, timetable: Timetable) -> Patients:
        return self._groups(self.periods.draw(trials, rng), trials)

    def steered(
        self, steering: Steering, trials: int, rng: Generator, timetable: Timetable
    ) -> Recruiter:
        plan = self.periods

        def recruit(held: int, periods: Array, rng: Generator) -> Patients:
            planned = plan.draw(trials, rng, slice(periods[0], periods[-1] + 1))
            counts = [
                steering.counts(held, each, plan.shares[period], rng)
                for period, each in zip(periods, planned.swapaxes(0, 1), strict=True)
            ]
            return self._groups(np.hstack(counts), trials)

        return recruit

    def _after(self, enrolled: Array, plan: Allocation, futures: int, rng: Generator) -> Patients:
        return self._groups(plan.draw_remaining(enrolled, futures, rng), futures)

    def _groups(self, counts: Array, trials: int) -> Patients:
        """Make rows of counts that have shape (trials or 1, ..., arms)."""
        arms, count = self.allocation.arms, counts.reshape(len(counts), -1)
        arm = np.broadcast_to(np.arange(count.shape[1]) % len(arms), (trials, count.shape[1]))
        return Patients(arms, {"arm": arm, "count": count})


class GroupedDelay(Delay):
    """A delay, after which an analysis sees one row of sums for each arm."""

    sums = True
    _recruited_by = GroupedRecruitment
    recruitment: GroupedRecruitment

    def advance(
        self, enrol: Enrol, steering: Steering, timetable: Timetable, carried: dict[str, Array]
    ) -> Cohort:
        held, arms, parts = len(steering.weights), self._model.arms, []
        if carried:
            parts.append(
                Patients(arms, {"arm": np.arange(carried["count"].shape[1]) % len(arms), **carried})
            )
        edges = [0, *(1 + self._period(size) for size in timetable.enrolled[0])]
        for stage in range(held if carried else 0, held + 1):
            if (periods := np.arange(edges[stage], edges[stage + 1])).size:
                parts.append(enrol(stage, periods))
        return Cohort(concatenated(parts), True, timetable)

    def looks(self, cohort: Cohort, analyses: Sequence[int], follow_up: bool) -> list[Look]:
        looks = super().looks(cohort, analyses, follow_up)
        if not cohort.steered:
            return looks
        return [*looks[:-1], replace(looks[-1], carried=self._carried(cohort, analyses[-1]))]

    def _carried(self, cohort: Cohort, analysis: int) -> dict[str, Array]:
        """The periods that have been analysed, as one, and the pending ones as they are."""
        due, enrolled = self.planned.due[:, analysis, 0], self.planned.enrolled[:, analysis]
        histories = cohort.histories
        rows = (self._period(enrolled) - self._period(due)) * len(histories.arms)
        pending = histories.select(np.s_[:, histories.size - rows :])
        kept = self._first(histories, [due, enrolled])[0].joined(pending)
        return {name: values for name, values in kept.items() if name != "arm"}

    def _period(self, places: Array) -> int:
        """The number of the period that ends with so many places."""
        return self.recruitment.periods.totals.index(places.item())

    def finish(
        self, resumed: Patients, new: list[Patients], parameters: Batch, rng: Generator
    ) -> Patients:
        return super().finish(resumed, new, parameters, rng).summed_by_arm()

    def observe(self, patients: Patients) -> Patients:
        return super().observe(patients).summed_by_arm()

    def _first(self, histories: Patients, cuts: list[Array]) -> list[Patients]:
        arms, last = histories.arms, self._period(cuts[-1])
        sums = {k: _running_sums(v, len(arms)) for k, v in histories.items() if k != "arm"}
        # Periods are counted from the end, since carried ones have been merged at the start.
        periods, arm = [self._period(cut) - last - 1 for cut in cuts], {"arm": np.arange(len(arms))}
        first = {p: Patients(arms, arm | {k: v[p] for k, v in sums.items()}) for p in set(periods)}
        return [first[period] for period in periods]


class UnevenRecruitment(GroupedRecruitment):
    """Grouped recruitment in which each trial's periods end at places of its own.

    Its `Recruiter` takes those edges, and each row has the place at which its period ends.
    """

    def edges(self, timetable: Timetable) -> Array:
        """In order from 0, with shape (trials, periods + 1)."""
        enrolled, due = timetable.enrolled, timetable.due[..., 0]
        stages = np.tile([0, *set(self.allocation.totals)], (len(due), 1))
        return _distinct(np.sort(np.hstack([stages, enrolled, due]), axis=1))

    def planned(self, trials: int, rng: Generator, timetable: Timetable) -> Patients:
        edges = self.edges(timetable)
        return self._between(edges, self.allocation.draw_between(edges, rng))

    def steered(
        self, steering: Steering, trials: int, rng: Generator, timetable: Timetable
    ) -> Recruiter:
        def recruit(held: int, edges: Array, rng: Generator) -> Patients:
            planned, shares = (
                self.allocation.draw_between(edges, rng),
                self.allocation.shares_at(edges),
            )
            periods = range(planned.shape[1])
            counts = [steering.counts(held, planned[:, k], shares[:, k], rng) for k in periods]
            return self._between(edges, np.hstack(counts))

        return recruit

    def _between(self, edges: Array, counts: Array) -> Patients:
        ends = edges[:, 1:].repeat(len(self.allocation.arms), axis=1)
        return self._groups(counts, len(edges)).with_columns({END: ends})


class UnevenGroupedDelay(GroupedDelay):
    """A grouped model's delay, where random arrivals cut each trial at places of its own."""

    _recruited_by = UnevenRecruitment
    recruitment: UnevenRecruitment

    def advance(
        self, enrol: Enrol, steering: Steering, timetable: Timetable, carried: dict[str, Array]
    ) -> Cohort:
        edges, ends = (
            self.recruitment.edges(timetable),
            np.pad(timetable.enrolled, [(0, 0), (1, 0)]),
        )
        parts = [
            enrol(stage, _distinct(edges.clip(ends[:, [stage]], ends[:, [stage + 1]])))
            for stage in range(len(steering.weights) + 1)
        ]
        return Cohort(concatenated(parts), True, timetable)

    def _carried(self, cohort: Cohort, analysis: int) -> dict[str, Array]:
        return {}

    def _first(self, histories: Patients, cuts: list[Array]) -> list[Patients]:
        arms, found = histories.arms, []
        shape = (histories.shape[0], -1, len(arms))
        columns = {k: v.reshape(shape) for k, v in histories.items() if k not in ("arm", END)}
        for cut in cuts:
            kept = histories[END][:, :: len(arms)] <= cut[:, np.newaxis]
            sums = {k: np.einsum("tpa,tp->ta", v + v[:0].sum(), kept) for k, v in columns.items()}
            found.append(Patients(arms, {"arm": np.arange(len(arms)), **sums}))
        return found


def _distinct(edges: Array) -> Array:
    """Without the periods that are empty in every trial, but for the first."""
    return edges[:, np.append([True, True], np.diff(edges)[:, 1:].any(axis=0))]


def _running_sums(values: Array, arms: int) -> list[Array]:
    """Each arm's sum up to each period. It is `cumsum`, which is slow across so few columns."""
    zero = values[:0].sum()  # of a type that cannot overflow
    return list(accumulate(np.hsplit(values, values.shape[1] // arms), initial=zero))[1:]
