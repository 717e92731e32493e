"""Outcomes that are known all at once, a fixed delay after a patient enters."""

from collections.abc import Sequence
from functools import cached_property

from numpy.random import Generator

from seqstan.arrays import Array
from seqstan.spec import Spec
from seqstan.spec.accrual import PACE_KEYS, Accrual
from seqstan.trial.course import Batch, Look, Outcomes
from seqstan.trial.observation import Cohort, Observation, refuse_counting_events
from seqstan.trial.patients import Patients, first_rows
from seqstan.trial.recruitment import sizes_by_arm


class Delay(Observation):
    """An analysis waits for a set number of outcomes, and enrolment goes on meanwhile."""

    def __init__(self, model: Outcomes, spec: Spec, n: int) -> None:
        refuse_counting_events(spec)
        self._totals = spec.analyses.sizes_at(n)
        super().__init__(model, spec, self._totals)
        self._accrual.refuse(
            [key for key in Accrual.model_fields if key not in (*PACE_KEYS, "delay")],
            "this model has no event times, so [accrual] takes only a pace and a delay",
        )
        self.enrolled = [self.recruitment.enrolled_at(total) for total in self._totals]

    @property
    def has_pending(self) -> bool:
        return bool(self._accrual.delay) and super().has_pending

    def histories(self, parameters: Batch, new: Patients, rng: Generator) -> Patients:
        return self._model.simulate(parameters, new, rng)

    def looks(self, cohort: Cohort, analyses: Sequence[int], follow_up: bool) -> list[Look]:
        totals, enrolled = ([each[t] for t in analyses] for each in (self._totals, self.enrolled))
        first = self._first(cohort.histories, {*totals, *enrolled})
        by_arm = self._planned_by_arm
        if cohort.steered or not self.recruitment.allocation.blocked:
            by_arm = self._by_arm(first, enrolled)
        looks = []
        for total, entered, sizes in zip(totals, enrolled, by_arm, strict=True):
            measures = dict(zip(self._model.arms, sizes, strict=True))
            if self._accrual.paced:
                measures["time"] = self._time_of(total)
                if follow_up:
                    measures["follow_up_time"] = self._time_of(entered)
            looks.append(Look(first[total], measures, first[entered] if follow_up else None))
        return looks

    def observe(self, patients: Patients) -> Patients:
        return self._model.prepare(patients)

    def _first(self, histories: Patients, sizes: set[int]) -> dict[int, Patients]:
        """The data of the first so many places, for each size. The histories end at the largest."""
        return {size: first_rows(histories, size) for size in sizes}

    def _by_arm(self, first: dict[int, Patients], enrolled: list[int]) -> Array:
        """The patients among each number of places. Shape (len(enrolled), arms, trials)."""
        return sizes_by_arm(first[enrolled[-1]], enrolled)

    @cached_property
    def _planned_by_arm(self) -> Array:
        """What blocks give at each analysis, in every trial alike. Shape (analyses, arms, 1)."""
        plan = self.recruitment.allocation.with_totals({*self._totals, *self.enrolled})
        return plan.planned()[[plan.totals.index(size) for size in self.enrolled], :, None]

    def _time_of(self, outcomes: int) -> Array:
        return self.recruitment.pace.entry([outcomes]) + (self._accrual.delay or 0)
