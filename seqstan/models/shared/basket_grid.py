"""An approximate posterior of baskets that borrow, by sums over a grid of each group's mean and sd.

With one group the sums are exact but for the grid. Several groups take turns, each seeing the
others only through the chance that they hold a basket (belief propagation).
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from seqstan.arrays import SCRAMBLER, Array, distinct_keys
from seqstan.models.shared.guided import Bound, Guide, probit_of
from seqstan.scales import to_scale
from seqstan.special import expit, ndtr

Normal = tuple[float, float]
_SD_NODES, _SD_REACH = 7, 3.6  # in the prior's sds
_MEAN_REACH, _WIDEST = 4.0, 12.0  # in the prior's sds, and in log odds
_FINEST, _COARSER_FROM = 0.2, 3.0  # the step in the mean, and the log odds beyond which it grows
_SCORES = np.sinh(np.linspace(-2.9, 2.9, 72))
_NEWTON_STEPS, _TURNS = 8, 4
_TRIALS_AT_ONCE = 256
_FLOOR = np.float32(1e-30)


@dataclass(frozen=True)
class BasketGrid:
    """The priors on each group's mean and sd, and each basket's own if it may stand `alone`.

    `weights` are a basket's chances of each group, and last of standing alone.
    """

    means: tuple[Normal, ...]
    sds: tuple[Normal, ...]
    alone: tuple[Normal, ...]
    weights: tuple[float, ...]
    bounds: tuple[Bound, ...]

    @cached_property
    def _nodes(self) -> list[Array]:
        return [_nodes(mean, sd) for mean, sd in zip(self.means, self.sds, strict=True)]

    @property
    def kinds(self) -> tuple[int, ...]:
        """For each basket that may stand alone, the first one that has the same prior there."""
        return tuple(self.alone.index(prior) for prior in self.alone)

    def guide(self, responses: Array, patients: Array) -> Guide:
        """From counts of shape (trials, baskets)."""
        kinds = list(self.kinds or [0])
        codes = (patients.astype(np.int64) << 30 | responses.astype(np.int64)) << 4 | kinds
        # Baskets that are alike may come in any order, so few data sets are truly distinct.
        order = codes.argsort(axis=1)
        codes = np.take_along_axis(codes, order, axis=1)
        cases, case = np.unique(codes, return_inverse=True)
        case = case.reshape(codes.shape)
        keys = np.zeros(len(case), np.uint64)
        for column in case.T.astype(np.uint64):
            keys = keys * SCRAMBLER + column
        _, first, row = distinct_keys(keys)
        each = (_tables(self, c >> 34, c >> 4 & 2**30 - 1, c & 15) for c in cases.tolist())
        tables = [np.array(own) for own in zip(*each, strict=True)]
        parts = np.split(case[first], range(_TRIALS_AT_ONCE, len(first), _TRIALS_AT_ONCE))
        sums = np.concatenate([self._expectations(tables, part) for part in parts]).astype(float)
        mean, square, cube, rate, *tails = np.moveaxis(sums, 2, 0)
        sd = np.sqrt((square - mean**2).clip(1e-6))
        found = [mean, sd, (cube - 3 * mean * sd**2 - mean**3) / sd**3]
        for bound, above, below in zip(self.bounds, tails[::2], tails[1::2], strict=True):
            gap = to_scale("logit", rate) - to_scale("logit", np.array(bound.value))
            found.append(gap / sd if bound.is_of_mean else probit_of(above, below))
        places = row[:, np.newaxis], order.argsort(axis=1)
        mean, sd, skew, *probits = (values[places] for values in found)
        return Guide(mean, sd, skew, probits, {})

    def _expectations(self, tables: list[Array], case: Array) -> Array:
        """Shape (trials, baskets, quantities), from the cases that each trial's baskets are."""
        *groups, alone = tables
        masses = [table[:, 0][case] for table in groups]
        outside = alone[:, 0, 0][case] + _FLOOR
        priors = [nodes[3].astype(np.float32) for nodes in self._nodes]
        claims = [mass @ prior for mass, prior in zip(masses, priors, strict=True)]
        given = list(masses)
        for _ in range(_TURNS if groups[1:] else 1):
            for g, (mass, prior) in enumerate(zip(masses, priors, strict=True)):
                others = outside + sum(claim for h, claim in enumerate(claims) if h != g)
                either = mass + others[..., np.newaxis]
                either /= either.max(axis=2, keepdims=True)
                # Each node's weight, given all the baskets but one.
                rest = (prior * either.prod(axis=1))[:, np.newaxis] / either + _FLOOR
                given[g] = mass * (rest / rest.sum(axis=2, keepdims=True))
                claims[g] = given[g].sum(axis=2)
        sums = alone[:, 1:, 0][case] * alone[:, :1, 0][case]
        for table, weights in zip(groups, given, strict=True):
            sums += np.einsum("tkqg,tkg->tkq", table[:, 1:][case], weights)
        return sums / (outside + sum(claims))[..., np.newaxis]


def _nodes(mean: Normal, sd: Normal) -> Array:
    """Rows of a group's mean, its sd, the step between means, and the prior's weight."""
    places, widths = np.polynomial.legendre.leggauss(_SD_NODES)
    low, high = max(sd[0] - _SD_REACH * sd[1], 0), max(sd[0], 0) + _SD_REACH * sd[1]
    high = min(high, low + _WIDEST)
    sds = low + (high - low) * (places + 1) / 2
    reach = min(_MEAN_REACH * mean[1], _WIDEST)
    first, last = np.arcsinh((mean[0] + np.array([-reach, reach])) / _COARSER_FROM)
    rows = []
    for own, width in zip(sds, widths * np.exp(-0.5 * ((sds - sd[0]) / sd[1]) ** 2), strict=True):
        step = min(np.hypot(_FINEST, 0.4 * own), mean[1] / 2) / _COARSER_FROM
        even, step = np.linspace(first, last, int((last - first) / step) + 2, retstep=True)
        means, steps = _COARSER_FROM * np.sinh(even), _COARSER_FROM * np.cosh(even) * step
        weights = steps * np.exp(-0.5 * ((means - mean[0]) / mean[1]) ** 2)
        rows.append([means, np.full(len(means), own), steps, width * weights / weights.sum()])
    nodes = np.hstack(rows)
    nodes[3] /= nodes[3].sum()
    return nodes


@lru_cache(maxsize=4096)
def _tables(grid: BasketGrid, patients: int, responses: int, kind: int) -> list[Array]:
    """One basket's `_moments` in each group, and last alone, with the masses on one footing."""
    own = np.array([*(grid.alone[kind] if grid.alone else (0.0, 1.0)), 0.0])[:, np.newaxis]
    tables = [_moments(grid, patients, responses, *nodes[:3]) for nodes in (*grid._nodes, own)]
    highest = max(table[0].max() for table in tables[: len(grid.means) + bool(grid.alone)])
    for table, weight in zip(tables, grid.weights, strict=True):
        table[0] = weight * np.exp((table[0] - highest).clip(max=0))
    return [table.astype(np.float32) for table in tables]


def _moments(grid: BasketGrid, n: int, r: int, mean: Array, sd: Array, step: Array) -> Array:
    """By node: the log likelihood, the log odds' first three moments, the rate and the tails."""
    centre = (
        mean + sd**2 * (seen := n * (p := (r + 0.5) / (n + 1)) * (1 - p)) * np.log(p / (1 - p))
    ) / (1 + sd**2 * seen)
    for _ in range(_NEWTON_STEPS):
        rate = expit(centre)
        precision = sd**-2 + n * rate * (1 - rate)
        centre += ((r - n * rate - (centre - mean) / sd**2) / precision).clip(-1, 1)
    scale, widths = precision[:, np.newaxis] ** -0.5, np.gradient(_SCORES)
    values = centre[:, np.newaxis] + scale * _SCORES
    heights = r * values - n * np.logaddexp(0, values)
    heights -= 0.5 * ((values - mean[:, np.newaxis]) / sd[:, np.newaxis]) ** 2
    top = heights.max(axis=1, keepdims=True)
    weights = np.exp(heights - top) * widths
    total = weights.sum(axis=1, keepdims=True)
    weights /= total
    rows = [(top + np.log(total * scale))[:, 0] - np.log(sd)]
    rows += [(weights * v).sum(axis=1) for v in (values, values**2, values**3, expit(values))]
    # A tail is cut softly, over about one step of the scores, or of the means where that is wider.
    blur = np.maximum(0.3 * scale * widths, np.sqrt((step**2 / 6 - sd**2).clip(0))[:, np.newaxis])
    for bound in grid.bounds:
        gaps = (values - to_scale("logit", np.array(bound.value))) / blur
        rows += [(weights * ndtr(side * gaps)).sum(axis=1) for side in (1, -1)]
    return np.array(rows)
