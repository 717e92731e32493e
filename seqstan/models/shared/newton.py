"""Posterior modes of many small data sets at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from seqstan.arrays import Array

# From parameters (trials, p) and the numbers of those trials, to the log posterior's gradient
# (trials, p) and its curvature (trials, p, p), which must be positive definite.
Derivatives = Callable[[Array, Any], tuple[Array, Array]]

_MAX_STEPS = 30
_CLOSE = 0.05  # in posterior sds. The step from there is still taken, and lands far closer.
_LONGEST_STEP = 1.5
_MOST_SWEPT = 12  # rows of a matrix, beyond which LAPACK is quicker
_CELLS = 120_000  # of a block's arrays, so that they stay in the processor's cache


def find_modes(
    derivatives: Derivatives,
    start: Array,
    allowed: Callable[[Array, Array], Array] | None = None,
) -> tuple[Array, Array]:
    """The modes and the covariances at them. Parameters should be on a scale of about 1.

    Each trial stops by itself, so its answer does not depend on the others. `allowed` gives the
    share of a step that keeps parameters valid.
    """
    modes = np.array(start, dtype=float, order="F")
    covariances = np.empty((*modes.shape, modes.shape[1]), order="F")
    active: Any = slice(None)
    for number in range(_MAX_STEPS):
        gradient, curvature = derivatives(modes[active], active)
        covariances[active] = covariance = inverse(curvature)
        step = times(covariance, gradient := np.asfortranarray(gradient))
        # The shrinking limit damps any oscillation.
        limit = _LONGEST_STEP / (1 + number / 6)
        share = limit / np.maximum(np.abs(step).max(axis=1), limit)
        if allowed is not None:
            share = np.minimum(share, allowed(modes[active], step))
        modes[active] += share[:, np.newaxis] * step
        far = (step * gradient).sum(axis=1) > _CLOSE**2
        if not far.any():
            break
        if not far.all():
            active = np.arange(len(modes))[active][far]
    return modes, covariances


def inverse(matrices: Array) -> Array:
    """The inverses of positive definite matrices, of shape (trials, p, p)."""
    trials, size, _ = matrices.shape
    if size > _MOST_SWEPT or trials < 4 * size:
        return np.linalg.inv(matrices)
    return inverse_and_pivots(matrices)[0]


def inverse_and_pivots(matrices: Array) -> tuple[Array, Array]:
    """The inverses, and with shape (trials, p) the factors of the determinants.

    Sweeping all trials together is several times as fast as calling LAPACK for each. Their axis
    is then the contiguous one, as suits any further work on such small arrays.
    """
    swept = np.array(matrices.T, dtype=float, order="C")
    pivots = np.empty(swept.shape[1:])
    for k in range(len(swept)):
        column, pivots[k] = swept[k].copy(), swept[k, k]
        scaled = column * (pivot := 1 / pivots[k])
        swept -= scaled[:, np.newaxis] * column
        swept[k] = swept[:, k] = scaled
        swept[k, k] = -pivot
    return np.negative(swept, out=swept).T, pivots.T


def times(matrices: Array, vectors: Array) -> Array:
    """Each trial's matrix times its vector."""
    return np.einsum("tij,tj->ti", matrices, vectors)


def variance_along(covariance: Array, direction: Array) -> Array:
    """The variance of the product of the parameters with `direction`."""
    direction = np.asfortranarray(np.broadcast_to(direction, covariance.shape[:2]))
    return np.maximum((times(covariance, direction) * direction).sum(axis=1), 1e-24)


def in_blocks(
    summarise: Callable[[slice], dict[str, Array]], trials: int, cells: int
) -> dict[str, Array]:
    """Join the summaries of successive slices of the trials, which have `cells` numbers each."""
    size = max(_CELLS // max(cells, 1), 1)
    blocks = [summarise(slice(first, first + size)) for first in range(0, trials, size)]
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
