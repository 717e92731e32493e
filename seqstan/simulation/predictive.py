"""The predictive probability at one interim analysis, for any last success threshold."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from seqstan.arrays import Array
from seqstan.surrogate.surface import LEVELS, Estimates, direct, smoothed
from seqstan.surrogate.tails import Evidence, TailCurve

# Futures are independent given the parameters, but those come from correlated draws.
EFFECTIVE_SHARE = 0.8


@dataclass(frozen=True)
class Futures:
    """The final probits of the futures of some `rows`: `counts` of them each, end to end in `z`.

    `least_spread` is None when every row has futures of its own, so that nothing is regressed.
    `final_error` is the error that the final probits share, at each of `LEVELS`.
    """

    features: Array
    bounds: tuple[float, ...]
    rows: Array
    counts: Array
    z: Array
    least_spread: float | None
    final_error: Array

    @cached_property
    def _curves(self) -> list[TailCurve]:
        return list(map(TailCurve, np.split(self.z, np.cumsum(self.counts))[:-1]))

    def estimate(self, final: float, size: int | None = None) -> Estimates:
        """For the last threshold `final`, a probit. `size` limits it to the table's first rows."""
        share, z = np.array([curve.above(final) for curve in self._curves]).reshape(-1, 2).T
        evidence = Evidence(self.rows, share, z, EFFECTIVE_SHARE * self.counts)
        if self.least_spread is None:
            return direct(len(self.features), evidence)
        size = len(self.features) if size is None else max(size, self.rows.max(initial=0) + 1)
        found = smoothed(self.features[:size], self.bounds, evidence, self.least_spread)
        inherited = np.interp(final, LEVELS, self.final_error) / float(found.error.max())
        return Estimates(found.z, found.error, np.hypot(found.common, inherited))
