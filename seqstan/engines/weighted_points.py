"""A posterior with few parameters as weighted points, whose averages are far sharper than draws'.

The points lie on a randomly shifted lattice, spread around each mode by a logistic distribution.
"""

from dataclasses import dataclass
from math import isqrt

import numpy as np

from seqstan.arrays import Array, fractional
from seqstan.engines.base import StanData
from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import Fit
from seqstan.engines.integrand import by_component
from seqstan.engines.laplace import Mode
from seqstan.engines.program import Program

_PRIMES = (2, 3, 7, 11)  # whose roots spread the parameters after the first two; more are too many
_WIDTH = 1.3  # in sds: wide enough for the density to vanish smoothly at the lattice's edges
_NEGLIGIBLE = 17.0  # below the greatest log weight


@dataclass(frozen=True)
class WeightedPoints:
    """Each variable has an entry per point. The `weights` sum to 1."""

    variables: dict[str, Array]
    weights: Array


def weighted_points(
    engine: str, program: Program, data: StanData, fit: Fit, *, count: int, seeds: list[int]
) -> list[WeightedPoints]:
    """An independent set of about `count` for each seed, or none where it cannot be done."""
    model = load_engine(engine, program).density(data, fit.seed)
    if fit.draws is None or model is None or not 0 < model.n_unconstrained <= 2 + len(_PRIMES):
        return []
    if (draws := fit.draws.points) is None or fit.lines:  # a lattice would miss their funnels
        return []
    draws = draws.reshape(-1, model.n_unconstrained)
    modes = fit.modes or [fit.normal or Mode(draws.mean(axis=0), np.atleast_2d(np.cov(draws.T)), 0)]
    found = []
    for seed in seeds:
        shares = _lattice(count, model.n_unconstrained, np.random.default_rng(seed))
        offsets = _WIDTH * np.log(shares / (1 - shares))
        points = np.vstack([mode.centre + offsets @ mode.root.T for mode in modes])
        spread = np.logaddexp.reduce([_log_density(mode, points) for mode in modes])
        log_weights = model.log_densities(points) - spread
        kept = log_weights > log_weights.max() - _NEGLIGIBLE
        variables, chances = by_component(model.variables_at(points[kept], seed=seed))
        weights = (np.exp(log_weights[kept] - log_weights.max())[:, np.newaxis] * chances).ravel()
        if not np.isfinite(weights).all() or not weights.size:
            return []
        found.append(WeightedPoints(variables, weights / weights.sum()))
    return found


def _lattice(count: int, dimensions: int, rng: np.random.Generator) -> Array:
    """In the unit cube. In two dimensions it is Fibonacci's, which is the most even there is."""
    step, size = 1, 2
    while size < (count if dimensions > 1 else 4 * isqrt(count)):
        step, size = size, step + size
    steps = [1, step, *(round(size * prime**0.5) for prime in _PRIMES)][:dimensions]
    shares = fractional(np.outer(np.arange(size), steps) / size + rng.random(dimensions))
    return shares.clip(1e-12, 1 - 1e-12)


def _log_density(mode: Mode, points: Array) -> Array:
    distance = np.abs((points - mode.centre) @ mode.whitening) / _WIDTH
    return -(distance + 2 * np.log1p(np.exp(-distance))).sum(axis=1) - mode.log_volume
