"""Which data sets are worth a Stan fit. `masses` have shape (scenarios, rows), and are chances."""

import numpy as np
from scipy.special import ndtr

from seqstan.arrays import Array
from seqstan.surrogate.audit import heavy_tail
from seqstan.surrogate.base import Estimates
from seqstan.surrogate.basis import Basis, farthest_points
from seqstan.surrogate.settings import AUDIT_WINDOW, BLUR, CANDIDATES, NEAR


def spread(
    features: Array, seen: Array, fitted: Array, count: int, rng: np.random.Generator
) -> Array:
    """Of the rows `seen` and not yet `fitted`: half as they fall, and half far from all others."""
    drawn = seen[rng.integers(len(seen), size=CANDIDATES)]
    candidates = drawn[np.sort(np.unique(drawn, return_index=True)[1])]
    candidates = candidates[~np.isin(candidates, fitted) & ~np.isnan(features[candidates, 0])]
    if len(candidates) <= count:
        return candidates
    typical, rest = np.split(candidates, [count // 2])
    whitened = Basis.linear(features[candidates]).whitened
    taken = whitened(features[np.concatenate([fitted[:200], typical])])
    far = farthest_points(whitened(features[rest]), count - len(typical), taken)
    return np.concatenate([typical, rest[far]])


def nearness(estimates: Estimates, threshold: float, masses: Array, shares: Array) -> Array:
    """Weights by row on the trials near a threshold, with each scenario's share of the whole."""
    width = max(NEAR, 1.5 * float(np.median(estimates.error)))
    near = masses * (1 + ((estimates.expected.astype(float) - threshold) / width) ** 2 / 3) ** -4
    return (shares / (near.sum(axis=1) + 1e-4)) @ near


def drawn_by(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Up to `count` distinct rows, by chances in proportion to `weights`."""
    rows = np.flatnonzero(weights > 0)
    race = rng.standard_exponential(len(rows)) / weights[rows]
    first = np.argpartition(race, count)[:count] if count < len(rows) else np.arange(len(rows))
    return rows[first[np.argsort(race[first], kind="stable")]]


def shared_error(estimates: Estimates, threshold: float, masses: Array) -> Array:
    """By scenario: how far the regression's error moves the chance of reaching the threshold."""
    rows = estimates.within_reach(threshold, np.flatnonzero(masses.any(axis=0)))
    # Discrete outcomes can crowd at a threshold, and only their own errors blur that.
    blur = estimates.error[rows, np.newaxis] + 1e-6 if estimates.discrete else BLUR
    gaps = estimates.z[rows, np.newaxis] - np.float32(threshold)
    change = ndtr((gaps + estimates.shifts(rows)) / blur) - ndtr(gaps / blur)
    return np.sqrt(np.mean((masses[:, rows] @ change) ** 2, axis=1))


def unclear(estimates: Estimates, threshold: float, clear: float) -> Array:
    """Marks the rows whose own fits cannot tell them from the threshold."""
    gaps = np.abs(estimates.expected - threshold)
    return estimates.fitted & (gaps < np.minimum(clear * estimates.whole_error, AUDIT_WINDOW))


def in_doubt(
    estimates: Estimates, threshold: float, masses: Array, goals: Array, tied: Array, open_: Array
) -> Array:
    """Rows that may lie on the other side, weightiest first, leaving no more doubt than `goals`.

    The `tied` ones would all count as equal to the threshold, and the regression may err one way
    for many, so those errors add up. Only the `open_` ones can be refined.
    """
    scores = np.abs(estimates.expected - threshold) / (estimates.error + 1e-9)
    doubt = np.where(estimates.fitted, ndtr(-scores), heavy_tail(scores))
    together = np.where(tied, 0.5, doubt * ~estimates.fitted)
    wanted = np.zeros(len(scores))
    for mass, goal in zip(masses, goals, strict=True):
        stakes = mass * np.where(tied, 0.5, np.sqrt(doubt * (1 - doubt))) * open_
        rows = np.flatnonzero(stakes > goal / 100)
        rows = rows[np.argsort(stakes[rows], kind="stable")]
        added, apart = mass[rows] * together[rows], stakes[rows] * ~tied[rows]
        rows = rows[added.cumsum() ** 2 + (apart**2).cumsum() > goal**2]
        wanted[rows] += stakes[rows] / goal
    rows = np.flatnonzero(wanted)
    return rows[np.argsort(-wanted[rows], kind="stable")]


def at_boundary(estimates: Estimates, threshold: float, grid: Array) -> Array:
    """The rows whose fits settle a table: each side of every change, in each line of the grid.

    A line without one shows it by its ends and by its row nearest to the threshold.
    """
    gaps = estimates.z[grid] - threshold
    changes = (gaps[:, 1:] >= 0) != (gaps[:, :-1] >= 0)
    plain = ~changes.any(axis=1)
    nearest = grid[np.arange(len(grid)), np.abs(gaps).argmin(axis=1)]
    ends = grid[plain | (len(grid) == 1)][:, [0, -1]]
    parts = (grid[:, 1:][changes], grid[:, :-1][changes], nearest[plain], ends.ravel())
    return np.unique(np.concatenate(parts))


def tail(z: float) -> float:
    """The chance of the rarer side."""
    return float(ndtr(-abs(z)))
