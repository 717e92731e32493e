"""The base class of every model of outcomes at set visits, built in or a user's own."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, ClassVar

import numpy as np
from pydantic import AfterValidator, Field

from seqstan.arrays import Array
from seqstan.limits import MAX_VISITS
from seqstan.models.base import Model, Parameters
from seqstan.models.calls.visits import CheckedVisits
from seqstan.models.shared.intervals import increasing
from seqstan.spec import Spec
from seqstan.spec.section import Positive
from seqstan.trial.course import Course
from seqstan.trial.patients import Patients
from seqstan.trial.platform import course_for
from seqstan.trial.visits import Visits, seen_visits


class VisitModel(Model):
    """Subclass this, and write `complete` as well as `simulate`, `stan_data` and `delta`.

    `simulate` gives whole patients: each outcome has a last axis of visits. Every other method
    sees NaN for a visit that is still to come, or was missed.
    """

    class Options(Model.Options):
        visits: Annotated[
            tuple[Positive, ...],
            Field(min_length=1, max_length=MAX_VISITS),
            AfterValidator(increasing),
        ]

    baseline: ClassVar[tuple[str, ...]] = ()
    """Those of `simulate`'s columns that have one value per patient, known at enrolment."""
    missed_visits: ClassVar[bool] = False
    """Whether `stan_data` and `complete` cope with a patient who misses a visit and returns."""
    optional_columns: ClassVar[tuple[str, ...]] = ("dropped_out",)

    def complete(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        """Each outcome, drawn where it is NaN given the patient's other visits.

        Values returned for the visits that were seen are ignored.
        """
        raise NotImplementedError

    @staticmethod
    def seen(patients: Patients) -> Array:
        """True where a patient was measured. It has a last axis of visits."""
        return seen_visits(patients)

    @staticmethod
    def complete_normal(
        values: Array, mean: Array, covariance: Array, rng: np.random.Generator
    ) -> Array:
        """Multivariate normal `values`, of shape (rows, visits), with a draw for each NaN.

        `covariance` has shape (visits, visits). Both may have a leading axis of trials.
        """
        # Within this method the rows are the last axis, as work along a short one is slow.
        given, visits = np.ascontiguousarray(values.mT), np.arange(values.shape[-1])
        noise = np.linalg.cholesky(covariance) @ rng.standard_normal(given.shape)
        drawn, seen = np.broadcast_to(mean, values.shape).mT + noise, ~np.isnan(given)
        # A free draw, moved by the regression on how far it misses the seen visits.
        misses = np.where(seen, given - drawn, 0)
        patterns = sum(seen[..., [visit], :] * 2**visit for visit in visits)
        for pattern in np.flatnonzero(np.bincount(np.ravel(patterns))[1:]) + 1:
            known = np.flatnonzero(pattern >> visits & 1)
            across = covariance[..., known, :]
            slopes = np.linalg.solve(across[..., known], across)
            drawn += slopes.mT @ (misses[..., known, :] * (patterns == pattern))
        return np.where(seen, given, drawn).mT

    def course(self, spec: Spec, n: int) -> Course:
        return course_for(partial(Visits, CheckedVisits(self), self.options.visits), spec, n)


def visits_of(model: Model) -> tuple[tuple[float, ...], tuple[str, ...]]:
    """Its visits' times and its baseline columns. Other kinds of model have neither."""
    return (model.options.visits, model.baseline) if isinstance(model, VisitModel) else ((), ())
