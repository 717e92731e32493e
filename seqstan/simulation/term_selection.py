"""Stepwise regression of several targets on terms that have a coefficient for each arm.

`sums` have shape (data sets, arms, terms), and `targets` (data sets, targets).
"""

import numpy as np

from seqstan.arrays import Array
from seqstan.simulation.gradient_features import with_intercept

_RANK = 1e-5  # of the largest singular value: the sums come from single precision
_WORTH_A_TERM = 0.95  # it must cut the leave-one-out error to this share
_PATIENCE = 3  # terms that gain little, since some gain only together


def select_terms(sums: Array, targets: Array, most: int, enough: float) -> list[int]:
    """The first term, and those others that bring the error down towards `enough`."""
    chosen, errors = [0], []
    left = np.ascontiguousarray((sums - sums.mean(axis=0)).reshape(len(sums), -1), np.float32)
    least = _RANK * np.einsum("ij,ij->j", left, left) + np.float32(1e-20)
    while True:
        errors.append(fit_terms(sums[..., chosen], targets)[1])
        stalled = len(errors) > _PATIENCE and errors[-1] > _WORTH_A_TERM * errors[-1 - _PATIENCE]
        if errors[-1] <= enough or stalled or len(chosen) == min(most, sums.shape[2]):
            break
        basis = _decomposed(sums[..., chosen])[0]
        residuals = (targets - basis @ (basis.T @ targets)).astype(np.float32)
        basis = basis.astype(np.float32)
        left -= basis @ (basis.T @ left)
        gains = np.square(residuals.T @ left).sum(axis=0)
        gains = (gains / (np.einsum("ij,ij->j", left, left) + least)).reshape(sums.shape[1:])
        gains[:, chosen] = -1
        chosen.append(int(gains.sum(axis=0).argmax()))
    # An early term often stood in for later ones that do its work exactly.
    error = min(errors)
    chosen = chosen[: errors.index(error) + 1]
    for term in chosen[1:]:
        others = [each for each in chosen if each != term]
        without = fit_terms(sums[..., others], targets)[1]
        if without <= max(enough, error / _WORTH_A_TERM**0.5):
            chosen, error = others, without
    return chosen


def fit_terms(sums: Array, targets: Array) -> tuple[Array, float]:
    """The coefficients, and the root mean square length of a data set's leave-one-out error."""
    basis, inverse = _decomposed(sums)
    along = basis.T @ targets
    misses = (targets - basis @ along) / (1 - np.square(basis).sum(axis=1, keepdims=True)).clip(
        1e-3
    )
    return inverse @ along, float(np.sqrt(np.square(misses).sum(axis=1).mean()))


def _decomposed(sums: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the design, and what takes coordinates in it to coefficients."""
    design = with_intercept(sums)
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths == 0] = 1
    left, singular, right = np.linalg.svd(design / lengths, full_matrices=False)
    kept = singular > _RANK * singular[0]
    return left[:, kept], right[kept].T / singular[kept] / lengths[:, np.newaxis]
