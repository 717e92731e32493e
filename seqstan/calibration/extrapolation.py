"""Trials at any sample size from those at two: Algorithm 1 of Hagar, Golchi and Klein.

Each logit is matched by rank between the two anchors, and the matched pair defines a line in n.
The lines keep the first anchor's dependence across analyses. Under a design prior, ranks are
taken within bins of the true delta, since the slope depends on it.
"""

import math
from functools import cache

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.base import Trials

BINS = 10
_NODE_SPACING = 0.25  # in logits of the last success threshold


class Extrapolation:
    """Predictive probabilities are exact at the threshold `final`, and interpolated around it."""

    def __init__(self, n_a: int, a: Trials, n_b: int, b: Trials, final: float = 0.0) -> None:
        self._a, self._b = a, b
        self._n_a, self._n_b, self._origin = n_a, n_b, final
        binned = min(a.delta.size, b.delta.size) >= BINS
        self._bins = [_bins(trials, binned) for trials in (a, b)]
        self._posterior = self._ends(self._a.posterior, self._b.posterior)
        self._others = {name: self._ends(a.others[name], b.others[name]) for name in a.others}
        self._node = cache(self._predictive_ends)

    def at(self, n: float) -> Trials:
        way = np.float32((n - self._n_a) / (self._n_b - self._n_a))

        def line(ends: tuple[Array, Array]) -> Array:
            return (1 - way) * ends[0] + way * ends[1]

        @cache
        def predictive(final: float) -> Array:
            position = (final - self._origin) / _NODE_SPACING
            node = math.floor(position + 1e-9)
            beyond = np.float32(position - node)
            if beyond < 1e-6:
                return line(self._node(node))
            return (1 - beyond) * line(self._node(node)) + beyond * line(self._node(node + 1))

        return Trials(
            line(self._posterior),
            self._a.delta,
            predictive if self._a.predictive and self._b.predictive else None,
            {name: line(ends) for name, ends in self._others.items()},
            self._a.sharp,
        )

    def _predictive_ends(self, node: int) -> tuple[Array, Array]:
        assert self._a.predictive and self._b.predictive
        final = self._origin + node * _NODE_SPACING
        return self._ends(self._a.predictive(final), self._b.predictive(final))

    def _ends(self, a: Array, b: Array) -> tuple[Array, Array]:
        """`a`, and the values of `b` rearranged to the same ranks, or quantiles."""
        matched = np.empty_like(a)
        for in_a, in_b in zip(*self._bins, strict=True):
            ranks = ((np.arange(len(in_a)) + 0.5) * len(in_b) / len(in_a)).astype(int)
            for t in range(len(a)):
                matched[t, in_a[_order(a[t, in_a])]] = np.sort(b[t, in_b])[ranks]
        return a, matched


def _order(values: Array) -> Array:
    """A stable argsort, which for 32-bit floats is several times faster as a sort of integers."""
    if values.dtype != np.float32:
        return np.argsort(values, kind="stable")
    bits = (values + np.float32(0)).view(np.int32).astype(np.int64)  # the sum makes -0 into 0
    keys = (bits ^ (bits >> 31 & 0x7FFFFFFF)) << 32 | np.arange(len(values))
    return np.sort(keys) & 0xFFFFFFFF


def _bins(trials: Trials, binned: bool) -> list[Array]:
    if not binned:
        return [np.arange(trials.size)]
    return np.array_split(np.argsort(trials.delta, kind="stable"), BINS)
