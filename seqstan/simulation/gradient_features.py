"""Features that Stan's gradient chooses, for any number of trials and with no call of Stan.

At one fixed point, the log density's gradient and curvature are sums over patients. Once those sums
are known, a step of Fisher's scoring from the point estimates every parameter, and so delta.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.simulation.patient_terms import Term, term_sums
from seqstan.trial.patients import Patients


class Scoring(NamedTuple):
    """One step's results, by trial. The first three are also by compared arm.

    `corrections` are what the observed curvature changes of the estimate and of its variance.
    `step` is the change in each parameter.
    """

    estimate: Array
    error: Array
    corrections: Array
    step: Array


@dataclass(frozen=True, eq=False)
class GradientMap:
    """From each arm's sums of the `terms` to the log density's derivatives at the fixed point.

    The coefficients have a first row for the prior, and then one for each arm and term.
    """

    terms: tuple[Term, ...]
    gradient: Array
    curvature: Array | None
    """None where it is the same as the `information`."""
    information: Array
    """The curvature to be expected, from the first `counts` terms, which only count patients."""
    counts: int
    delta: Array
    """Each compared arm's at the point, on delta's scale."""
    slopes: Array
    """Of `delta`, with shape (parameters, compared arms)."""

    @cached_property
    def digest(self) -> str:
        arrays = (self.gradient, self.curvature, self.information, self.delta, self.slopes)
        content = repr((self.terms, self.counts)).encode()
        content += b"".join(each.tobytes() for each in arrays if each is not None)
        return hashlib.sha256(content).hexdigest()

    def score(self, patients: Patients, stages: Sequence[float]) -> Scoring:
        """`stages` are the patients planned for each interim analysis."""
        sums = np.nan_to_num(term_sums(self.terms, patients, stages))
        design = with_intercept(sums)
        information = np.tensordot(with_intercept(sums[..., : self.counts]), self.information, 1)
        slopes = np.broadcast_to(self.slopes, (len(sums), *self.slopes.shape))
        gradient = (design @ self.gradient)[..., np.newaxis]
        solved = np.linalg.solve(information, np.dstack([gradient, slopes]))
        step, directions = solved[..., 0], solved[..., 1:]
        variance = (directions * slopes).sum(axis=1)
        corrections = np.empty((*variance.shape, 0))
        if self.curvature is not None:
            observed = np.tensordot(design, self.curvature, 1)
            # On the way to the mode the curvature goes from the observed to about the expected.
            midway = (positive_part(observed) + information) / 2
            plain, step = step, np.linalg.solve(midway, gradient)[..., 0]
            of_variance = (observed @ directions * directions).sum(axis=1) / variance
            corrections = np.dstack([(step - plain) @ self.slopes / variance**0.5, of_variance])
        return Scoring(self.delta + step @ self.slopes, np.sqrt(variance), corrections, step)


def positive_part(matrices: Array) -> Array:
    """The nearest symmetric matrices that have no negative eigenvalue."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values.clip(0)[:, np.newaxis]) @ vectors.swapaxes(1, 2)


def with_intercept(sums: Array) -> Array:
    """From sums by trial, arm and term to the rows that a map's coefficients multiply."""
    return np.column_stack([np.ones(len(sums)), sums.reshape(len(sums), math.prod(sums.shape[1:]))])
