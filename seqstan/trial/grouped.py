"""Trials of a grouped model, which simulates and analyses each arm's sums and has no patients."""

from bisect import bisect_right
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


class GroupedRecruitment(Recruitment):
    """Recruitment with a row for each period and arm, whose `count` is its patients."""

    @property
    def rows(self) -> int:
        return len(self.allocation.arms) * len(self.allocation.totals)

    @cached_property
    def periods(self) -> Allocation:
        """The plan, cut where each analysis' data end, and where its pending patients end."""
        totals = self.allocation.totals
        return self.allocation.with_totals({*totals, *map(self.enrolled_at, totals)})

    def planned(self, trials: int, rng: Generator) -> Patients:
        return self._groups(self.periods.draw(trials, rng), trials)

    def steered(self, steering: Steering, trials: int, rng: Generator) -> Recruiter:
        plan = self.periods

        def recruit(held: int, places: Array, rng: Generator) -> Patients:
            first, last = (bisect_right(plan.totals, places[end]) for end in (0, -1))
            planned = plan.draw(trials, rng, slice(first, last + 1))
            counts = [
                steering.counts(held, planned[:, period], shares, rng)
                for period, shares in enumerate(plan.shares[first : last + 1])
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

    _recruited_by = GroupedRecruitment
    recruitment: GroupedRecruitment

    def advance(self, enrol: Enrol, steering: Steering, carried: dict[str, Array]) -> Cohort:
        if not carried:
            return super().advance(enrol, steering, carried)
        held, arms = len(steering.weights), self._model.arms
        arm = np.arange(carried["count"].shape[1]) % len(arms)
        earlier = Patients(arms, {"arm": arm, **carried})
        new = self._stages(enrol, range(held, held + 1))
        return Cohort(concatenated([earlier, *new]), steered=True)

    def looks(self, cohort: Cohort, analyses: Sequence[int], follow_up: bool) -> list[Look]:
        looks = super().looks(cohort, analyses, follow_up)
        if not cohort.steered:
            return looks
        # The periods that have been analysed are carried as one, and the pending ones as they are.
        ends, t, histories = self.recruitment.periods.totals, analyses[-1], cohort.histories
        rows = (ends.index(self.enrolled[t]) - ends.index(self._totals[t])) * len(histories.arms)
        kept = looks[-1].patients.joined(histories.select(np.s_[:, histories.size - rows :]))
        carried = {name: values for name, values in kept.items() if name != "arm"}
        return [*looks[:-1], replace(looks[-1], carried=carried)]

    def finish(
        self, resumed: Patients, new: list[Patients], parameters: Batch, rng: Generator
    ) -> Patients:
        return super().finish(resumed, new, parameters, rng).summed_by_arm()

    def observe(self, patients: Patients) -> Patients:
        return super().observe(patients).summed_by_arm()

    def _first(self, histories: Patients, sizes: set[int]) -> dict[int, Patients]:
        arms, ends = histories.arms, self.recruitment.periods.totals
        sums = {k: _running_sums(v, len(arms)) for k, v in histories.items() if k != "arm"}
        # Periods are counted from the end, since carried ones have been merged at the start.
        periods = {size: ends.index(size) - ends.index(max(sizes)) - 1 for size in sizes}
        arm = {"arm": np.arange(len(arms))}
        return {
            size: Patients(arms, arm | {name: each[period] for name, each in sums.items()})
            for size, period in periods.items()
        }

    def _by_arm(self, first: dict[int, Patients], enrolled: list[int]) -> Array:
        return np.array([first[size]["count"].T for size in enrolled])


def _running_sums(values: Array, arms: int) -> list[Array]:
    """Each arm's sum up to each period. It is `cumsum`, which is slow across so few columns."""
    zero = values[:0].sum()  # of a type that cannot overflow
    return list(accumulate(np.hsplit(values, values.shape[1] // arms), initial=zero))[1:]
