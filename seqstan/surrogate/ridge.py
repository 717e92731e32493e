"""Weighted ridge regression with a free intercept, at any penalty from one decomposition.

A design solves thousands of small ones. A library's checks and import would cost more than they do.
"""

import numpy as np

from seqstan.arrays import Array
from seqstan.surrogate.settings import RANK


class Ridge:
    """Minimises the weighted sum of squared residuals, plus a penalty on the coefficients'."""

    def __init__(self, design: Array, weights: Array) -> None:
        self._shares, self._roots = weights / weights.sum(), np.sqrt(weights)[:, np.newaxis]
        self._means = self._shares @ design
        left, singular, right = np.linalg.svd((design - self._means) * self._roots, False)
        kept = singular > RANK * singular.max()
        self._left, self._singular, self._right = left[:, kept], singular[kept, None], right[kept]

    def solve(self, values: Array, penalty: float) -> tuple[Array, Array]:
        """The coefficients and the intercept, for each column of `values`."""
        gains = self._singular / (self._singular**2 + penalty)
        coefficients = self._right.T @ (gains * (self._left.T @ self._centred(values)))
        return coefficients, self._shares @ values - self._means @ coefficients

    def misses(self, values: Array, penalties: Array) -> Array:
        """Shape (values, penalties): each value less its fit from all the others."""
        centred, squares = self._centred(values[:, np.newaxis]), self._left**2
        along = self._left.T @ centred
        # Summed from what is left unfitted, since a leverage can round to 1.
        shrunk = penalties / (self._singular**2 + penalties)
        residuals = centred - self._left @ along + self._left @ (shrunk * along)
        outside = (1 - self._shares - squares.sum(axis=1)).clip(0)
        return residuals / (outside[:, np.newaxis] + squares @ shrunk) / self._roots

    def _centred(self, values: Array) -> Array:
        return (values - self._shares @ values) * self._roots
