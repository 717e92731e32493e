"""Trials at any sample size from those at two: Algorithm 1 of Hagar, Golchi and Klein.

Each logit is matched by rank between the two anchors, and the matched pair defines a line in n.
The lines keep the first anchor's dependence across analyses. Under a design prior, ranks are
taken within bins of the true delta, since the slope depends on it. Where there is no effect
to find and the anchors agree, the lines are flat: a slope would only carry the second's noise.

Far beyond the anchors, lines of different slopes would cross. There every trial's probit moves on
by the same amount instead, in proportion to the root of n.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.trials import Trials
from seqstan.logits import logit_to_probit, probit_to_logit

BINS = 10
_ALIKE = 2.6  # standard errors, within which two anchors' logits agree
_OVERHANG = 0.5  # of the anchors' distance, which the lines run on beyond either
_SATURATED = 4.5  # in probits: beyond it, values may have been clipped, and so hide their shift
_NODE_SPACING = 0.25  # in logits of the last success threshold
_Ends = dict[str, tuple[Array, Array]]  # by statistic, its logits at each anchor


class Extrapolation:
    """Lines in n through two anchors' trials.

    Predictive probabilities are exact at the threshold `final`, and interpolated around it.
    """

    def __init__(self, n_a: int, a: Trials, n_b: int, b: Trials, final: float = 0.0) -> None:
        self._a, self._b = a, b
        self._n_a, self._n_b, self._origin = n_a, n_b, final
        binned = min(a.delta.shape[1], b.delta.shape[1]) >= BINS
        self._bins = [_bins(trials, binned) for trials in (a, b)]
        self._posteriors = self._ends(a.posteriors, b.posteriors)
        self._node = cache(self._predictive_ends)

    def at(self, n: float) -> Trials:
        n_a, n_b = self._n_a, self._n_b
        whole_way = (n - n_a) / (n_b - n_a)
        way = np.float32(min(max(whole_way, -_OVERHANG), 1 + _OVERHANG))
        edge = max(n_a + float(way) * (n_b - n_a), 0)
        onward = np.float32((max(n, 0) ** 0.5 - edge**0.5) / (n_b**0.5 - n_a**0.5))

        def lines(ends: _Ends) -> dict[str, Array]:
            found = {name: (1 - way) * a + way * b for name, (a, b) in ends.items()}
            if -_OVERHANG <= whole_way <= 1 + _OVERHANG:
                return found
            return {
                name: probit_to_logit(logit_to_probit(logits) + onward * self._shifts(*ends[name]))
                for name, logits in found.items()
            }

        @cache
        def predictions(final: float) -> dict[str, Array]:
            position = (final - self._origin) / _NODE_SPACING
            node = math.floor(position + 1e-9)
            beyond, below = np.float32(position - node), lines(self._node(node))
            if beyond < 1e-6:
                return below
            above = lines(self._node(node + 1))
            return {name: (1 - beyond) * below[name] + beyond * above[name] for name in below}

        return replace(
            self._a,
            posteriors=lines(self._posteriors),
            predictions=predictions if self._a.predictions and self._b.predictions else None,
        )

    def _shifts(self, a: Array, b: Array) -> Array:
        """For each trial, the mean change in probit between the anchors, over the trial's bin."""
        a, b = logit_to_probit(a), logit_to_probit(b)
        changes, shifts = np.nan_to_num(b - a), np.empty_like(a)
        weights = (np.abs(a + b) < 2 * _SATURATED) + 1e-6
        for comparison, bins in enumerate(self._bins[0]):
            for trials in bins:
                at = np.s_[:, comparison, trials]
                shifts[at] = np.average(changes[at], 1, weights[at], keepdims=True)
        return shifts

    def _predictive_ends(self, node: int) -> _Ends:
        assert self._a.predictions and self._b.predictions
        final = self._origin + node * _NODE_SPACING
        return self._ends(self._a.predictions(final), self._b.predictions(final))

    def _ends(self, a: Mapping[str, Array], b: Mapping[str, Array]) -> _Ends:
        return {name: (a[name], self._matched(a[name], b[name])) for name in a if name in b}

    def _matched(self, a: Array, b: Array) -> Array:
        """The values of `b`, rearranged to the ranks or quantiles of `a`."""
        matched = np.empty_like(a)
        effective = np.broadcast_to(self._a.effective.any(axis=1), a.shape[1])
        for comparison, both in enumerate(zip(*self._bins, strict=True)):
            for in_a, in_b in zip(*both, strict=True):
                for t in range(len(a)):
                    own, other = a[t, comparison, in_a], np.sort(b[t, comparison, in_b])
                    # NaN, for an arm with no outcomes yet, sorts last and takes no rank.
                    known, ranked = (int(np.sum(~np.isnan(each))) for each in (own, other))
                    if not effective[comparison] and _agree(own, other):
                        matched[t, comparison, in_a] = own
                        continue
                    ranks = ((np.arange(len(own)) + 0.5) * ranked / max(known, 1)).astype(int)
                    matched[t, comparison, in_a[_order(own)]] = other.take(ranks, mode="clip")
        return matched


def _agree(a: Array, b: Array) -> bool:
    """Whether two samples' means, and those of their squares, differ by no more than chance."""
    a, b = (each.compress(np.isfinite(each)).astype(float) for each in (a, b))
    return bool(a.size and b.size) and all(
        abs(x.mean() - y.mean()) <= _ALIKE * math.sqrt(x.var() / x.size + y.var() / y.size)
        for x, y in ((a, b), (a**2, b**2))
    )


def _order(values: Array) -> Array:
    """A stable argsort, which for 32-bit floats is several times faster as a sort of integers."""
    if values.dtype != np.float32:
        return np.argsort(values, kind="stable")
    bits = (values + np.float32(0)).view(np.int32).astype(np.int64)  # the sum makes -0 into 0
    keys = (bits ^ (bits >> 31 & 0x7FFFFFFF)) << 32 | np.arange(len(values))
    return np.sort(keys) & 0xFFFFFFFF


def _bins(trials: Trials, binned: bool) -> list[list[Array]]:
    """For each comparison, the trials of each bin."""
    return [
        np.array_split(np.argsort(delta, kind="stable"), BINS)
        if binned and np.ptp(delta) > 0
        else [np.arange(trials.size)]
        for delta in trials.delta
    ]
