"""How a trial unfolds: generated once, cut at each analysis, and continued from an interim."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from seqstan.arrays import Array
from seqstan.trial.allocation import Allocation
from seqstan.trial.covariates import CovariateSource
from seqstan.trial.patients import Patients
from seqstan.trial.steering import Steering

# Parameters of many trials, each of shape (trials, *its own).
Batch = dict[str, Array]


@dataclass(frozen=True)
class Look:
    """Many trials at one analysis.

    `measures` has the patients enrolled in each arm, by its label, and where they apply `time`
    and `events`. Each has shape (trials,), or (1,) when it is the same in every trial.

    `followed_up` are the data that those enrolled would give in the end, if nobody else joined.
    They come only when asked for, with the measures `follow_up_time` and `follow_up_events`.
    """

    patients: Patients
    measures: dict[str, Array]
    followed_up: Patients | None = None


class Outcomes(Protocol):
    """What a course needs of an outcome model."""

    arms: tuple[str, ...]
    covariates: CovariateSource
    grouped: bool
    label: str

    def simulate(self, parameters: Batch, patients: Patients, rng: np.random.Generator) -> Patients:
        """Many trials' patients, with their outcomes."""

    def prepare(self, patients: Patients) -> Patients:
        """A real trial's patients, with the columns that `simulate` would have added."""


class Course(Protocol):
    @property
    def rows(self) -> int:
        """Rows per trial at the last analysis, which memory and time follow."""

    @property
    def has_pending(self) -> bool:
        """Whether an interim can come while some patients are still in follow-up."""

    def planned_sizes(self) -> list[dict[str, float]]:
        """For each analysis, `total` and each arm's patients, and `events` if they trigger it."""

    def run(
        self, parameters: Batch, trials: int, rng: np.random.Generator, follow_up: bool = False
    ) -> list[Look]:
        """Whole trials, without stopping, at each analysis."""

    def finish(
        self,
        observed: Patients,
        parameters: Batch,
        futures: int,
        rng: np.random.Generator,
        pending: Patients | None = None,
        enrolling: bool = True,
    ) -> Patients:
        """One trial's interim data, carried to the last analysis once per set of parameters.

        `pending` are patients of a real trial who have an arm and covariates but no outcome. With
        None they are as the plan has them. Unless it is `enrolling`, nobody else joins.
        """

    def observe(self, patients: Patients) -> Patients:
        """A real trial's patients, as a `Look` would hold them."""

    def size_of(self, observed: Patients) -> int:
        """What the analyses count, patients or events, in one trial."""


@runtime_checkable
class SteeredCourse(Course, Protocol):
    """One that can take several arms, whose later patients depend on the decisions so far."""

    allocation: Allocation

    def run_steered(
        self, parameters: Batch, trials: int, rng: np.random.Generator, steering: Steering
    ) -> Look:
        """Trials at the first analysis that `steering` has not held yet.

        From the same `rng`, whatever an earlier analysis saw is the same again.
        """

    def towards(self, sizes: Sequence[int]) -> Course:
        """For `finish`: the same course, but ending with those patients by arm."""
