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
# With these, the grid of rates moves no chance by more than a few millionths.
_NODES, _NODES_PER_SD = np.arange(-2, 4), 5
_LAGRANGE = np.linalg.inv(np.vander(_NODES))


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
    treatment, *control = np.ix_(*(np.arange(size + 1) / max(size, 1) for size in remaining))
    variance = (_ROUNDING / scale) ** 2
    for places in (treatment, *(treatment - each for each in control)):
        bins = np.rint((places + 1) * remaining.max()).astype(int)
        bins = np.broadcast_to(bins, chances.shape).ravel()
        below, gap = (np.bincount(bins, v.ravel()).cumsum() for v in (chances, first - second))
        variance = max(variance, np.max(gap**2 / 4 / (below * (1 - below)).clip(1e-3)))
    # Rounding the running total keeps every region's sum, where rounding each would lose the tails.
    counts = np.diff(np.floor(chances.ravel().cumsum() * scale + rng.random()), prepend=0)
    reached = np.flatnonzero(counts)
    responses = np.column_stack(np.unravel_index(reached, chances.shape))
    return FutureCounts(responses, counts[reached].astype(np.int32), float(1 / variance))


def _chances(remaining: Array, rates: Array, weights: Array) -> Array:
    """Of each number of further responses, with an axis per arm.

    The points' weights are first shared among a grid of rates, which has far fewer to work out.
    """
    grids, cells, shares = [], np.zeros((1, len(weights)), int), weights[np.newaxis]
    for size, own in zip(remaining, rates.T, strict=True):
        grid, nodes, parts = _on_grid(size, own)
        grids.append(_binomial(size, grid))
        cells = (cells[:, np.newaxis] * len(grid) + nodes).reshape(-1, len(weights))
        shares = (shares[:, np.newaxis] * parts).reshape(-1, len(weights))
    masses = np.bincount(cells.ravel(), shares.ravel(), prod(map(len, grids))).astype(np.float32)
    if len(grids) == 1:
        chances = masses @ grids[0]
    else:
        chances = grids[0].T @ masses.reshape(len(grids[0]), -1) @ grids[1]
    chances = chances.astype(float).clip(0)
    return chances / chances.sum()


def _on_grid(size: int, rates: Array) -> tuple[Array, Array, Array]:
    """The grid's rates, and with shape (nodes, rates) those that stand for each, and their shares.

    They are Lagrange's, on the arcsine scale, where every binomial is equally smooth.
    """
    step = 1 / (2 * np.sqrt(size + 1) * _NODES_PER_SD)
    below, beyond = np.divmod(np.arcsin(np.sqrt(rates.clip(0, 1))) / step, 1)
    nodes = below.astype(int) - _NODES[0] + _NODES[:, np.newaxis]
    used = np.bincount(nodes.ravel()) > 0
    grid = np.sin((np.flatnonzero(used) + _NODES[0]) * step) ** 2
    return grid, (used.cumsum() - 1)[nodes], (np.vander(beyond, len(_NODES)) @ _LAGRANGE).T


def _binomial(size: int, rates: Array) -> Array:
    """Shape (rates, responses), in single precision, which is several times as fast."""
    responses, rates = np.arange(size + 1), rates.clip(1e-300, 1 - 1e-16)
    ways = gammaln(size + 1) - gammaln(responses + 1) - gammaln(size - responses + 1)
    logs = np.column_stack([np.log(rates), np.log1p(-rates), np.ones(len(rates))])
    log_chances = (logs @ [responses, size - responses, ways]).astype(np.float32)
    # The floor keeps products clear of the subnormal numbers, which are very slow.
    return np.exp(np.maximum(log_chances, -30, out=log_chances), out=log_chances)
