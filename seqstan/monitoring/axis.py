"""Effects: delta's distances from the bound of H1, positive towards H1, on a symmetric scale."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from seqstan.arrays import Array
from seqstan.models.shared.moved_scenarios import Scenario, effect_mover, is_possible
from seqstan.scales import from_scale, to_scale
from seqstan.simulation.job import Job
from seqstan.spec.criteria import Criterion

_SKEWED = 0.15  # the difference between an interval's two halves, as a share of it
_BISECTIONS = 10


@dataclass(frozen=True)
class Axis:
    """Effects, as deltas and as scenarios that differ from the one named `null` in nothing else."""

    job: Job
    null: str
    scale: str

    @classmethod
    def of(cls, job: Job, null: str, quantiles: Array) -> "Axis":
        """On the model's scale for delta, unless the posterior's `quantiles` are skewed there.

        A ratio whose model does not say so is then put on the log scale.
        """

        def skew(scale: str) -> float:
            low, middle, high = to_scale(scale, quantiles)
            return abs(low + high - 2 * middle) / (high - low)

        own, ends = job.model.delta_scale, job.spec.hypothesis.interval
        least = min(*quantiles, *filter(np.isfinite, ends))
        is_ratio = own == "identity" and least > 0 and skew(own) > max(_SKEWED, skew("log"))
        return cls(job, null, "log" if is_ratio else own)

    @property
    def _sign_and_bound(self) -> tuple[int, float]:
        lower, upper = self.job.spec.hypothesis.interval
        sign, bound = (1, lower) if np.isfinite(lower) else (-1, upper)
        return sign, float(to_scale(self.scale, np.array(bound)))

    def effect(self, delta: Array) -> Array:
        sign, bound = self._sign_and_bound
        return sign * (to_scale(self.scale, delta) - bound)

    def delta(self, effect: float) -> float:
        sign, bound = self._sign_and_bound
        return float(from_scale(self.scale, np.array(bound + sign * effect)))

    def beyond(self, effect: float) -> Criterion:
        """The region of the effects that are larger."""
        side = "lower" if self._sign_and_bound[0] > 0 else "upper"
        bound = self.delta(effect) if effect else getattr(self.job.spec.hypothesis, side)
        return Criterion.model_validate({side: bound})

    @cached_property
    def _moved(self) -> Callable[[float], Scenario | None]:
        return effect_mover(self.job.model, self.job.spec, self.null)

    def scenario(self, effect: float) -> Scenario | None:
        """None if the model has no such effect."""
        model, spec = self.job.model, self.job.spec
        found = self._moved(float(to_scale(model.delta_scale, np.array(self.delta(effect)))))
        return found if found and is_possible(model, spec, found, self.job.n) else None

    def towards(self, effect: float) -> float:
        """That effect, or the nearest to it that the model has."""
        if self.scenario(effect):
            return effect
        possible = 0.0
        for _ in range(_BISECTIONS):
            middle = (possible + effect) / 2
            possible, effect = (middle, effect) if self.scenario(middle) else (possible, middle)
        return possible
