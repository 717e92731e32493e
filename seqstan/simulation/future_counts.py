"""The futures of a binary outcome, enumerated instead of simulated.

Many outcomes of an interim can crowd at a predictive threshold, and telling them apart would take
millions of simulated futures each.
"""

from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.special import gammaln

from seqstan.arrays import Array

_MOST_OUTCOMES = 1_000_000
_ROUNDING = 200  # rounding to `scale` whole futures is as rough as simulating (scale / this)^2


@dataclass(frozen=True)
class FutureCounts:
    """Further responses by arm, each `counts` times, and worth `effective` simulated futures."""

    responses: Array
    counts: Array
    effective: float


def can_enumerate(remaining: Array) -> bool:
    return prod((remaining + 1).tolist()) <= _MOST_OUTCOMES and remaining.max() < 20_000


def enumerate_futures(
    remaining: Array, rates: list[Array], weights: list[Array], scale: int, rng: np.random.Generator
) -> FutureCounts:
    """From two independent sets of weighted points, whose `rates` have a column per arm.

    `scale` futures stand for the whole distribution. More of them reach more outcomes.
    """
    first, second = (_chances(remaining, *each) for each in zip(rates, weights, strict=True))
    chances = (first + second) / 2
    # Success lies beyond some line through the outcomes. The sets' gap there is its error.
    places = np.indices(chances.shape).reshape(len(remaining), -1).T / np.maximum(remaining, 1)
    variance = (_ROUNDING / scale) ** 2
    for direction in ([1.0, -1.0], [1.0, 0.0])[: len(remaining)]:
        bins = np.rint((places @ direction[: len(remaining)] + 1) * remaining.max()).astype(int)
        below, gap = (np.bincount(bins, v.ravel()).cumsum() for v in (chances, first - second))
        variance = max(variance, np.max(gap**2 / 4 / (below * (1 - below)).clip(1e-3)))
    # Rounding the running total keeps every region's sum, where rounding each would lose the tails.
    counts = np.diff(np.floor(chances.ravel().cumsum() * scale + rng.random()), prepend=0)
    reached = np.flatnonzero(counts)
    responses = np.column_stack(np.unravel_index(reached, chances.shape))
    return FutureCounts(responses, counts[reached].astype(np.int32), float(1 / variance))


def _chances(remaining: Array, rates: Array, weights: Array) -> Array:
    """Of each number of further responses, with an axis per arm."""
    by_arm = [_binomial(size, rate) for size, rate in zip(remaining, rates.T, strict=True)]
    weights = weights.astype(np.float32)
    chances = weights @ by_arm[0] if len(by_arm) == 1 else (by_arm[0].T * weights) @ by_arm[1]
    return chances.astype(float) / chances.sum(dtype=float)


def _binomial(size: int, rates: Array) -> Array:
    """Shape (rates, responses), in single precision, which is several times as fast."""
    responses, rates = np.arange(size + 1), rates.clip(1e-300, 1 - 1e-16)
    ways = gammaln(size + 1) - gammaln(responses + 1) - gammaln(size - responses + 1)
    logs = np.column_stack([np.log(rates), np.log1p(-rates), np.ones(len(rates))])
    log_chances = (logs @ [responses, size - responses, ways]).astype(np.float32)
    # The floor keeps products clear of the subnormal numbers, which are very slow.
    return np.exp(np.maximum(log_chances, -30, out=log_chances), out=log_chances)
