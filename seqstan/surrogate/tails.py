"""Tail probabilities from draws, as probits, also where few draws or none fall."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from seqstan.arrays import Array
from seqstan.logits import LARGEST_PROBIT

LAST_COUNTED = 3.0  # the probit beyond which a fit has hardly a draw to count
_OUTER_DRAWS = 100
_BEYOND_CHANCE = 1.5  # in probits
_PLENTY = 50  # draws beyond a bound, for their plain share to need no help


class TailCurve:
    """The distribution of some draws. Each tail is a line through its outer normal scores."""

    def __init__(self, draws: Array) -> None:
        self._sorted = np.sort(draws)
        scores = _outer_scores(len(draws))
        self._score = scores.mean()
        ends = (self._sorted[: len(scores)], self._sorted[-len(scores) :])
        # Discrete draws can tie all through a tail. The whole spread then sets the slope.
        least = max(0.05 * float(self._sorted.std()), 1e-12)
        self._lines = [(float(e.mean()), scores.std() / max(float(e.std()), least)) for e in ends]

    def above(self, bound: float) -> tuple[float, float]:
        """The share of draws at or above `bound`, and the probit of that probability."""
        size = len(self._sorted)
        share = 1 - int(self._sorted.searchsorted(bound)) / size
        side = 1 if share > 0.5 else -1
        beyond = round(min(share, 1 - share) * size)
        if beyond >= _PLENTY:
            z = float(ndtri(share))
            return share, z * (1 - float(share_variance(np.array(z))) / (2 * size))
        centre, slope = self._lines[side < 0]
        depth = self._score + side * (centre - bound) * slope
        # The line may not contradict the count, as it can for lumpy draws.
        leeway = 1.5 * math.sqrt(beyond) + 0.5
        nearest = -ndtri(min((beyond + leeway) / size, 0.5))
        farthest = -ndtri(max(beyond - leeway, 0.05) / size) if beyond else LARGEST_PROBIT
        return share, side * float(min(max(depth, nearest), farthest))


@lru_cache(maxsize=32)
def _outer_scores(size: int) -> Array:
    ranks = np.arange(1, min(_OUTER_DRAWS, max(size // 4, 2)) + 1)
    return -ndtri((ranks - 0.375) / (size + 0.25))


def share_variance(z: Array) -> Array:
    """The variance of a share's probit, times the effective number of draws."""
    z = np.minimum(np.abs(z), 6)
    return ndtr(z) * ndtr(-z) * 2 * np.pi * np.exp(z**2)


@dataclass(frozen=True)
class Evidence:
    """What draws say of one probability, for each of some `rows` of a table."""

    rows: Array
    share: Array
    z: Array
    effective_draws: Array

    @property
    def variance(self) -> Array:
        """Of `z`. The line's is fitted to its measured errors."""
        line = 1.57 + 0.33 * self.z**4
        plenty = ndtr(-np.abs(self.z)) * self.effective_draws >= _PLENTY
        return np.where(plenty, share_variance(self.z), line) / self.effective_draws

    def unbiased(self, expected: Array) -> tuple[Array, Array]:
        """Probits and their variances, given a good guess at each.

        The line errs a little for skewed posteriors, and averaging many fits does not cure that.
        The share, linearised about the guess, has no such bias, wherever it has draws to count.
        """
        near = np.clip(expected, -6, 6)
        variance = share_variance(near) / self.effective_draws
        linearised = near + (self.share - ndtr(near)) * math.sqrt(2 * np.pi) * np.exp(near**2 / 2)
        count = ndtr(-np.abs(expected)) * self.effective_draws
        usable = (count >= 1.5) & (count < 4 * _PLENTY)
        # Judged by the count: a chain that chances to miss a thin tail puts the line far out.
        usable &= np.abs(linearised - near) < 4 * np.sqrt(variance)
        usable &= np.abs(self.z - expected) < _BEYOND_CHANCE
        otherwise = Evidence(self.rows, self.share, expected, self.effective_draws).variance
        return np.where(usable, linearised, self.z), np.where(usable, variance, otherwise)

    def pooled(self) -> "Evidence":
        """One entry per row, in order of row."""
        rows, entry = np.unique(self.rows, return_inverse=True)
        total = np.bincount(entry, self.effective_draws)
        share, z = (
            np.bincount(entry, v * self.effective_draws) / total for v in (self.share, self.z)
        )
        plenty = np.minimum(share, 1 - share) * total >= _PLENTY
        repeated = np.bincount(entry) > 1
        return Evidence(rows, share, np.where(plenty & repeated, ndtri(share), z), total)
