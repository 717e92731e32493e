"""Draws without a chain, by importance sampling from a posterior's normal approximation."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from seqstan.arrays import Array
from seqstan.engines.base import ImproperPosteriorError, SamplingError
from seqstan.engines.bound_model import BoundModel
from seqstan.engines.laplace import Mode, first_mode
from seqstan.engines.lines import FEW_PARAMETERS, even_shares

_WIDTH = 1.1  # in sds, so that a heavier tail shows in the weights
_LEAST_EFFECTIVE = 0.7  # as a share of the points


class NearlyNormal(NamedTuple):
    """Draws on the unconstrained scale, with their log densities and their effective number."""

    mode: Mode
    points: Array
    log_densities: Array
    effective: float


def nearly_normal(model: BoundModel, draws: int, seed: int) -> NearlyNormal | None:
    """None if there are many parameters, or if the weights show a poor approximation."""
    if not 0 < model.n_unconstrained <= FEW_PARAMETERS:
        return None
    try:
        mode = first_mode(model)
    except ImproperPosteriorError:
        raise
    except SamplingError:
        return None
    scores = ndtri(even_shares(model.n_unconstrained, 0, draws, seed))
    points = mode.centre + _WIDTH * scores @ mode.root.T
    heights = model.log_densities(points)
    if not np.isfinite(heights).all():
        return None
    log_weights = heights + np.square(scores).sum(axis=1) / 2
    weights = np.exp(log_weights - log_weights.max())
    if (effective := weights.sum() ** 2 / (weights @ weights)) < _LEAST_EFFECTIVE * draws:
        return None
    rng = np.random.default_rng(seed)
    places = (rng.permutation(draws) + rng.random()) / draws
    chosen = (weights.cumsum() / weights.sum()).searchsorted(places).clip(max=draws - 1)
    return NearlyNormal(mode, points[chosen], heights[chosen], float(effective))
