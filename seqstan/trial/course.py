"""What a trial's course provides: simulated data at each analysis, and an interim's futures."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from seqstan.arrays import Array
from seqstan.trial.allocation import Allocation
from seqstan.trial.covariates import CovariateSource
from seqstan.trial.patients import Patients
from seqstan.trial.precision import Precision
from seqstan.trial.steering import Steering

# Parameters of many trials, each of shape (trials, *its own).
Batch = dict[str, Array]
_FIRST_ROWS = 32  # among which each arm nearly always has an outcome


class Places(NamedTuple):
    """The patients, or clusters, that have enrolled, by trial and arm.

    Some are `analysed`, and some are `lost`: their outcomes were due, and will never come.
    """

    enrolled: Array
    analysed: Array
    lost: Array | int = 0


@dataclass(frozen=True)
class Look:
    """Many trials at one analysis.

    `measures` has the patients enrolled in each arm, by its label, and where they apply `time`,
    `events` and `clusters`. Each has shape (trials,), or (1,) when it is the same in every trial.

    `followed_up` are the data that those enrolled would give in the end, if nobody else joined.
    They come only when asked for, with the measures `follow_up_time` and `follow_up_events`.

    `carried` lets `run_steered` go on from this analysis. It holds a grouped model's sums, with a
    leading axis of trials, and is empty for any other model.

    `places` are given where a prediction cannot count them from the data and the measures.
    """

    patients: Patients
    measures: dict[str, Array]
    followed_up: Patients | None = None
    carried: dict[str, Array] = field(default_factory=dict)
    places: Places | None = None


def has_outcomes(patients: Patients) -> Array:
    """Whether each arm, along a last axis, has any outcome, visit or time on study."""
    if patients.size > _FIRST_ROWS:
        early = has_outcomes(patients.select(np.s_[..., :_FIRST_ROWS]))
        if early.all():
            return early
    observed = patients["count"] > 0
    if visits := next(iter(patients.arrays.values()), None):
        observed &= np.any([~np.isnan(patients[visit]) for visit in visits], axis=0)
    elif "calendar_time" in patients:
        observed &= (patients["time"] > 0) | (patients["event"] > 0)
    if patients.has_row_per_arm:
        return observed
    seen = np.bitwise_or.reduce(observed.astype(np.int32) << patients["arm"], axis=-1)  # a bit each
    return (seen[..., np.newaxis] >> np.arange(len(patients.arms)) & 1) > 0


class Outcomes(Protocol):
    """What a course needs of an outcome model."""

    arms: tuple[str, ...]
    covariates: CovariateSource
    grouped: bool
    label: str
    precision: Precision
    sums_clusters: bool

    def simulate(self, parameters: Batch, patients: Patients, rng: np.random.Generator) -> Patients:
        """Draw the outcomes of many trials' patients."""

    def prepare(self, patients: Patients) -> Patients:
        """Give a real trial's patients the columns that `simulate` would have added."""


class Course(Protocol):
    """How the trials of one design and size unfold. `Model.course` may return any such object."""

    @property
    def rows(self) -> int:
        """Rows per trial at the last analysis, which memory and time follow."""

    @property
    def has_pending(self) -> bool:
        """Whether an interim can come while some patients are still in follow-up."""

    def planned_sizes(self) -> list[dict[str, float]]:
        """Each analysis' `total` and patients by arm, and any `events`, `time` or `clusters`."""

    def run(
        self, parameters: Batch, trials: int, rng: np.random.Generator, follow_up: bool = False
    ) -> list[Look]:
        """Simulate trials that never stop or drop an arm, and return them at each analysis."""

    def finish(
        self,
        observed: Patients,
        parameters: Batch,
        futures: int,
        rng: np.random.Generator,
        pending: Patients | None = None,
        enrolling: bool = True,
    ) -> Patients:
        """Carry one trial's interim data to the last analysis, once per set of parameters.

        `pending` are patients of a real trial who have an arm and covariates but no outcome. With
        None they are as the plan has them. Unless it is `enrolling`, nobody else joins.
        """

    def observe(self, patients: Patients) -> Patients:
        """Put a real trial's patients in the form that a `Look` holds."""

    def size_of(self, observed: Patients) -> int:
        """Count what triggers the analyses in one trial, as far as the data show it."""


@runtime_checkable
class SteeredCourse(Course, Protocol):
    """A course in which the decisions so far change the allocation of later patients."""

    @property
    def allocation(self) -> Allocation:
        """The allocation of a trial in which no arm leaves."""

    def run_steered(
        self,
        parameters: Batch,
        trials: int,
        rng: np.random.Generator,
        steering: Steering,
        follow_up: bool = False,
        carried: dict[str, Array] | None = None,
    ) -> Look:
        """Simulate trials up to the first analysis that `steering` has not held yet.

        From the same state of `rng`, whatever an earlier analysis saw is the same again. The
        previous look's `carried` saves simulating that again, and does not change the result.
        """

    def towards(self, final: Sequence[int], enrolled: Sequence[int] = ()) -> Course:
        """The course with which to `finish` one steered trial.

        `final` are its patients by arm at the end, and `enrolled` those who have entered by now,
        whether or not the analysis sees them.
        """
