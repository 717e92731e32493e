"""What every kind of observation provides: when the analyses come, and what each one sees."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from seqstan.arrays import Array
from seqstan.spec import Spec
from seqstan.spec.accrual import Accrual
from seqstan.spec.messages import BadKeyError
from seqstan.trial.allocation import Allocation
from seqstan.trial.course import Batch, Look, Outcomes
from seqstan.trial.patients import Patients, concatenated
from seqstan.trial.precision import Precision
from seqstan.trial.recruitment import Recruitment
from seqstan.trial.steering import Steering

# Simulates the histories of the patients whom a `Recruiter` gives for that stage and those places.
Enrol = Callable[[int, Array], Patients]


class Cohort(NamedTuple):
    """The patients of many trials, with their histories: all that will ever be seen of them.

    No analysis that is still to be held can come before the calendar time `now`.
    """

    histories: Patients
    steered: bool
    now: Array | float = 0.0


class Observation(ABC):
    """How the outcomes of recruited patients come to be known.

    `enrolled` is the number of places that have passed by each analysis.
    """

    enrolled: Sequence[int]
    _recruited_by = Recruitment

    def __init__(self, model: Outcomes, spec: Spec, totals: tuple[int, ...]) -> None:
        self._model, self._accrual = model, spec.accrual or Accrual()
        allocation = Allocation.of(spec.analyses, model.arms, totals)
        self.recruitment = self._recruited_by(
            allocation, self._accrual, model.covariates, self._precision
        )

    @property
    def _precision(self) -> Precision:
        return self._model.precision

    @property
    def has_pending(self) -> bool:
        return self._accrual.paced and len(self.enrolled) > 1

    def planned_sizes(self) -> list[dict[str, float]]:
        return self.recruitment.allocation.planned_sizes()

    @abstractmethod
    def histories(self, parameters: Batch, new: Patients, rng: Generator) -> Patients:
        """Simulate new patients from their entry until their follow-up ends."""

    def advance(self, enrol: Enrol, steering: Steering, carried: dict[str, Array]) -> Cohort:
        """Enrol everyone who enters before the first analysis that has not been held."""
        stages = self._stages(enrol, range(len(steering.weights) + 1))
        return Cohort(concatenated(stages), steered=True)

    @abstractmethod
    def looks(self, cohort: Cohort, analyses: Sequence[int], follow_up: bool) -> list[Look]:
        """Cut the histories at each of those analyses, counted from 0."""

    def resume(
        self, observed: Patients, parameters: Batch, futures: int, rng: Generator
    ) -> Patients:
        """Copy an interim's patients for each future, and draw what does not await the others."""
        return observed.repeated(futures)

    def finish(
        self, resumed: Patients, new: list[Patients], parameters: Batch, rng: Generator
    ) -> Patients:
        """Simulate the last analysis' data of an interim's patients and the `new` ones."""
        later = concatenated(new)
        if not later["count"].any():
            return resumed
        later = later.placed(resumed.size + 1 + np.arange(later.size))
        return resumed.joined(self.histories(parameters, later, rng))

    @abstractmethod
    def observe(self, patients: Patients) -> Patients:
        """Put a real trial's patients in the form that a `Look` holds."""

    def size_of(self, observed: Patients) -> int:
        return int(observed["count"].sum())

    def _stages(self, enrol: Enrol, stages: range) -> list[Patients]:
        """The histories of those who enter in each of those stages that has any places."""
        edges = [0, *self.enrolled]
        places = {stage: np.arange(edges[stage], edges[stage + 1]) for stage in stages}
        return [enrol(stage, each) for stage, each in places.items() if each.size]


def refuse_counting_events(spec: Spec) -> None:
    if spec.analyses.count == "events":
        remedy = "this model has no event times. Remove the key."
        raise BadKeyError("analyses.count", "events", remedy)


def refuse_covariates(spec: Spec, taken: Sequence[str]) -> None:
    for name in spec.covariates.names:
        if name in taken:
            raise BadKeyError(f"covariates.{name}", None, "that name is taken. Use another.")
