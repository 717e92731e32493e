"""One basket's posterior by quadrature, summed over every way to group the baskets.

Integrating Stan's density of several groups takes seconds to reach 0.002 probits, and a small trial
has many likely outcomes nearer than that to a threshold. These sums take milliseconds.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from seqstan.arrays import Array
from seqstan.logits import LARGEST_PROBIT
from seqstan.models.base import Quadrature
from seqstan.models.shared.basket_grid import BasketGrid, Normal
from seqstan.models.shared.guided import Bound, probit_of
from seqstan.special import expit, logit, ndtr

_STEP, _SD_CELLS = 0.04, 15  # of the coarser grid; the step is in asinh(log odds / _EVEN_WITHIN)
_EVEN_WITHIN, _REACH = 2.0, 7.0  # in log odds, and in a prior's sds
_LEAST_ERROR, _LEAST_MEAN_ERROR = 5e-5, 1e-5  # in probits, and in the rate
_TINY = 1e-300


def basket_quadrature(
    model: BasketGrid, responses: Array, patients: Array, basket: int, bounds: tuple[Bound, ...]
) -> Quadrature:
    """Errors fall with the square of the step, so two grids give a better value, and its error."""
    cuts = tuple(sorted({float(logit(b.value)) for b in bounds if not b.is_of_mean}))
    coarse, fine = (
        _cells(model, cuts, k).values(responses, patients, basket, bounds) for k in (1, 2)
    )
    found, errors = fine + (fine - coarse) / 3, np.abs(fine - coarse) / 10
    probits = found[1:].clip(-LARGEST_PROBIT, LARGEST_PROBIT).tolist()
    each = zip(probits, (errors[1:] + _LEAST_ERROR).tolist(), strict=True)
    mean = float(found[0]), float(errors[0]) + _LEAST_MEAN_ERROR
    return Quadrature(dict(zip(bounds, each, strict=True)), mean)


@dataclass(frozen=True)
class _Cells:
    """Cells of log odds, for the baskets and for each group's mean. The outer two are open."""

    model: BasketGrid
    edges: Array
    middles: Array
    fineness: int

    def _chances(self, mean: Array | float, sd: Array | float) -> Array:
        """Each cell's under a normal, along a last axis. Either tail keeps its digits."""
        z = (np.concatenate([[-np.inf], self.edges[1:-1], [np.inf]]) - mean) / sd
        above = z[..., :-1] > 0
        return np.where(above, -np.diff(ndtr(-z)), np.diff(ndtr(z)))

    @cached_property
    def _groups(self) -> list[tuple[Array, Array]]:
        """By node of a group's mean and sd: its prior chance, and that of each cell given it."""
        return [self._group(*own) for own in zip(self.model.means, self.model.sds, strict=True)]

    def _group(self, mean: Normal, sd: Normal) -> tuple[Array, Array]:
        low, high = max(sd[0] - _REACH * sd[1], 0), max(sd[0], 0) + _REACH * sd[1]
        # Cells are narrow where the sd is small, since the likelihood changes fastest there.
        unit, count = min(sd[1], 1) / 2, _SD_CELLS * self.fineness
        ends = np.arcsinh(np.array([low, high]) / unit)
        points = unit * np.sinh(np.linspace(ends[0], ends[1], 2 * count + 1))
        chances = np.outer(-np.diff(ndtr((sd[0] - points[::2]) / sd[1])), self._chances(*mean))
        given = self._chances(self.middles[:, np.newaxis], points[1::2].reshape(-1, 1, 1))
        return chances.ravel() / chances.sum(), given.reshape(chances.size, -1)

    def values(
        self, responses: Array, patients: Array, basket: int, bounds: tuple[Bound, ...]
    ) -> Array:
        """The basket's mean rate, and then its probit at each bound."""
        x, masses = self.middles, self._posterior(responses, patients, basket)
        rate, sd = masses @ expit(x), np.sqrt(masses @ (x - masses @ x) ** 2)
        found = [rate]
        for bound in bounds:
            above = x > (cut := logit(bound.value))
            tails = masses[above].sum(), masses[~above].sum()
            found.append((logit(rate) - cut) / sd if bound.is_of_mean else probit_of(*tails))
        return np.array(found, float)

    def _posterior(self, responses: Array, patients: Array, basket: int) -> Array:
        x, (*weights, apart) = self.middles, self.model.weights
        logs = np.outer(responses, x) - np.outer(patients, np.logaddexp(0, x))
        likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True))
        alone = apart * np.array([self._chances(*prior) for prior in self.model.alone] or [0 * x])
        others = np.arange(len(likelihoods)) != basket
        terms = [
            w * likelihoods[others] @ g.T for w, (_, g) in zip(weights, self._groups, strict=True)
        ]
        # A basket that is not in the first of two groups is in the last, or else stands alone.
        terms[-1] += (alone * likelihoods).sum(axis=1)[others, np.newaxis]
        if terms[1:]:
            first, last = _by_subset(terms[0]), _by_subset(terms[1])[::-1]
            each = [(last @ self._groups[1][0]) @ first, (first @ self._groups[0][0]) @ last]
        else:
            each = [terms[0].prod(axis=0)]
        # The prior that the other baskets' data leave for this one.
        prior = (each[0] @ self._groups[0][0]) * alone[basket % len(alone)]
        for weight, own, (chances, given) in zip(weights, each, self._groups, strict=True):
            prior += weight * (own * chances) @ given
        masses = prior * likelihoods[basket] + _TINY
        return masses / masses.sum()


def _by_subset(terms: Array) -> Array:
    """The product of the rows in each subset. Reversed, they are those of the complements."""
    products = np.ones((1, terms.shape[1]))
    for row in terms:
        products = np.vstack([products, products * row])
    return products


@lru_cache(maxsize=4)
def _cells(model: BasketGrid, cuts: tuple[float, ...], fineness: int) -> _Cells:
    """Every cut is an edge, and the cells reach as far as any prior's mean may."""
    reach = max(15.0, *(abs(mean) + _REACH * sd for mean, sd in model.means))
    knots = np.arcsinh(np.array([-reach, *cuts, reach]) / _EVEN_WITHIN)
    parts = [
        np.linspace(low, high, 2 * fineness * int((high - low) / _STEP + 1), endpoint=False)
        for low, high in pairwise(knots)
    ]
    points = _EVEN_WITHIN * np.sinh(np.concatenate([*parts, knots[-1:]]))
    return _Cells(model, points[::2], points[1::2], fineness)
