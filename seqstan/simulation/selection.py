"""Which data sets are worth a Stan fit."""

import numpy as np
from scipy.special import ndtr

from seqstan.arrays import Array
from seqstan.simulation.base import Target
from seqstan.simulation.ledger import Ledger
from seqstan.surrogate.regression import Basis, farthest_points
from seqstan.surrogate.surface import Estimates

NEAR = 0.2  # in probits
_CANDIDATES = 3000
_FUTURES_WEIGHT = 0.4
_SPENDER = {"success": "null", "failure": "alternative"}
_NEGLIGIBLE_STAKE = 5e-5
_PRECISE_ENOUGH = 100_000  # doubt that adds less error than this many trials have is left


def masses(ledger: Ledger, analysis: int, *, futures: bool = True) -> list[Array]:
    """The probability of each row under each scenario, and at the end among the futures too."""
    size = len(ledger.tables[analysis])
    groups = [scenario.rows[analysis] for scenario in ledger.scenarios.values()]
    found = [np.bincount(rows, minlength=size) / len(rows) for rows in groups]
    if futures and (rows := _future_rows(ledger, analysis)).size:
        found.append(np.bincount(rows, minlength=size) / len(rows))
    return found


def _future_rows(ledger: Ledger, analysis: int) -> Array:
    interims = ledger.fits if analysis == len(ledger.fits) - 1 else []
    rows = [each[:1000] for fits in interims for each in fits.futures.values()]
    return np.concatenate(rows) if rows else np.empty(0, dtype=int)


def spread(
    ledger: Ledger, analysis: int, count: int, rng: np.random.Generator, *, futures: bool = False
) -> Array:
    """Rows not yet fitted: half as they fall, half as far as can be from all the others."""
    table, fitted = ledger.tables[analysis], np.unique(ledger.fits[analysis]["row"])
    seen = _future_rows(ledger, analysis)
    if not futures:
        seen = np.column_stack([s.rows[analysis] for s in ledger.scenarios.values()]).ravel()
    if not seen.size:
        return seen
    drawn = seen[rng.integers(len(seen), size=_CANDIDATES)]
    candidates = drawn[np.sort(np.unique(drawn, return_index=True)[1])]
    candidates = candidates[~np.isin(candidates, fitted) & ~np.isnan(table.features[candidates, 0])]
    if len(candidates) <= count:
        return candidates
    typical, rest = np.split(candidates, [count // 2])
    basis = Basis.linear(table.features[candidates], ledger.job.scaled_bounds)
    taken = np.nan_to_num(basis.whitened(table.features[np.concatenate([fitted[:200], typical])]))
    far = farthest_points(basis.whitened(table.features[rest]), count - len(typical), taken)
    return np.concatenate([typical, rest[far]])


def nearness(ledger: Ledger, analysis: int, estimates: Estimates, z: float) -> Array:
    """Weights by row, summing to 1, on the trials near a threshold. Scenarios count alike."""
    width = max(NEAR, 1.5 * float(np.median(estimates.error)))
    size = len(estimates.z)
    kernel = (1 + ((estimates.z.astype(float) - z) / width) ** 2 / 3) ** -4
    near = [mass[:size] * kernel for mass in masses(ledger, analysis)]
    shares = [weights / (weights.sum() + 1e-4) for weights in near]
    scenarios = len(ledger.scenarios)
    weights = sum(shares[:scenarios]) + _FUTURES_WEIGHT * sum(shares[scenarios:])
    return np.asarray(weights / np.sum(weights))


def drawn_by(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Rows in proportion to `weights`, systematically, so that few repeat without need."""
    points = (np.arange(count) + rng.random()) / max(count, 1)
    return np.minimum(np.searchsorted(np.cumsum(weights), points), len(weights) - 1)


def spending_error(ledger: Ledger, target: Target, estimates: Estimates) -> float:
    """How far the error that rows share may move the alpha or beta that a threshold spends."""
    if (scenario := ledger.scenarios.get(_SPENDER[target.rule])) is None:
        return 0.0
    rows = scenario.rows[target.analysis]
    mass = np.bincount(rows, minlength=len(estimates.z)) / len(rows)
    margin, shift, own = estimates.z - target.z, estimates.shared_error, estimates.error
    # Two standard errors, so that a ridge of nearly tied outcomes is felt from a distance.
    return float(mass @ (ndtr((margin + 2 * shift) / own) - ndtr((margin - 2 * shift) / own)) / 4)


def in_doubt(ledger: Ledger, target: Target, estimates: Estimates, calibrating: bool) -> Array:
    """Rows likely enough to matter that may lie on the target's other side, weightiest first."""
    z, mass = target.z, np.array(masses(ledger, target.analysis))[:, : len(estimates.z)]
    spending = _SPENDER[target.rule]
    if calibrating and target.analysis < len(ledger.fits) - 1 and spending in ledger.scenarios:
        # An interim threshold is placed by one scenario's error. The rest wait for confirming.
        mass = mass[[list(ledger.scenarios).index(spending)]]
    doubt = ndtr(-np.abs(estimates.z - z) / estimates.error)
    above = mass @ (estimates.z >= z)
    if (mass**2 @ (doubt * (1 - doubt)) <= above * (1 - above) / _PRECISE_ENOUGH).all():
        return np.empty(0, dtype=int)
    stake = mass.max(axis=0) * doubt
    rows = np.flatnonzero(stake > _NEGLIGIBLE_STAKE)
    return rows[np.argsort(-stake[rows], kind="stable")]
