"""Models that approximate their own posterior probabilities, to guide the surrogate.

Where arms borrow from each other, a posterior is too far from normal for an estimate and its
standard error to give its tails. Stan's fits still train the surrogate, and have the last word.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Model
from seqstan.spec import Spec
from seqstan.spec.criteria import DELTA, mean_of
from seqstan.special import ndtri
from seqstan.trial.patients import Patients

_LEAST_TAIL = 1e-14


class Bound(NamedTuple):
    """A bound that a rule puts on delta, or on its posterior mean, as in `Job.bounds`."""

    subject: str
    value: float

    @property
    def is_of_mean(self) -> bool:
        return self.subject == mean_of(DELTA)


class Guide(NamedTuple):
    """An approximate posterior of each compared arm's delta, on its scale, for many trials.

    `probits` are of exceeding each bound. `shared` has one value for each trial, by name.
    """

    estimate: Array
    standard_error: Array
    skew: Array
    probits: list[Array]
    shared: dict[str, Array]


class GuidedModel(Model):
    """Subclasses write `_guide`. Its probits make all arms alike to a regression."""

    exchangeable = True
    _shared_summaries: ClassVar[tuple[str, ...]] = ()
    _bounds: tuple[Bound, ...]

    def _set_up(self, spec: Spec) -> None:
        own = (spec.hypothesis_of(arm).region for arm in spec.judged_arms)
        regions = [each for each in (*spec.regions.values(), *own) if each.estimand == DELTA]
        regions = [each for each in regions if not spec.hypothesis.best or each.of_mean]
        ends = {Bound(r.subject, end) for r in regions for end in (r.lower, r.upper)}
        self._bounds = tuple(sorted(bound for bound in ends if np.isfinite(bound.value)))

    def _guide(self, patients: Patients) -> Guide:
        raise NotImplementedError

    def _is_common(self, bound: Bound) -> bool:
        """Whether all compared arms have the very same probability of exceeding it."""
        return False

    def summaries(self, patients: Patients) -> Mapping[str, Any]:
        found = self._guide(patients)
        probits = {
            f"{b.subject} > {b.value!r}": z
            for b, z in zip(self._bounds, found.probits, strict=True)
        }
        moments = {"estimate": found.estimate, "standard_error": found.standard_error}
        shared = {name: found.shared[name] for name in self._shared_summaries}
        return moments | {"skew": found.skew} | probits | shared

    def _summaries_for(self, subject: str, bound: float) -> tuple[int, ...]:
        if (own := Bound(subject, bound)) not in self._bounds:
            return ()
        first_shared = 3 + len(self._bounds)
        shared = range(first_shared, first_shared + len(self._shared_summaries))
        # Arms with one probability must get one value, so nothing of their own may enter it.
        return 3 + self._bounds.index(own), *(() if self._is_common(own) else range(3)), *shared


def probit_of(above: Array, below: Array) -> Array:
    """From both tails, so that a probability near 1 keeps its digits."""
    smaller = np.minimum(above, below) / (above + below).clip(1e-300)
    return np.where(above < below, 1, -1) * ndtri(smaller.clip(_LEAST_TAIL).astype(float))
