"""A beta distribution's quantile from a table, which is several times as fast as inverting."""

from functools import lru_cache
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.special import betaincinv

_LOG_SHAPES = np.linspace(-1.75, 11.75, 55)
_MARGIN = 3  # a spline is least accurate at its edges


def logit_quantile(log_a: Array, log_b: Array, probability: float) -> Array:
    """Within 1e-5 on the table, and exact beyond it."""
    values = _table(probability).ev(log_a, log_b)
    low, high = _LOG_SHAPES[[_MARGIN, -1 - _MARGIN]]
    beyond = ~((np.minimum(log_a, log_b) >= low) & (np.maximum(log_a, log_b) <= high))
    values[beyond] = _inverted(log_a[beyond], log_b[beyond], probability)
    return values


@lru_cache(maxsize=8)
def _table(probability: float) -> Any:
    from scipy.interpolate import RectBivariateSpline

    values = _inverted(_LOG_SHAPES[:, np.newaxis], _LOG_SHAPES, probability)
    return RectBivariateSpline(_LOG_SHAPES, _LOG_SHAPES, values, kx=5, ky=5)


def _inverted(log_a: Array, log_b: Array, probability: float) -> Array:
    # The complement is found by itself, since a quantile near 1 has lost its digits.
    a, b = np.exp(log_a), np.exp(log_b)
    sides = np.maximum([betaincinv(a, b, probability), betaincinv(b, a, 1 - probability)], 1e-300)
    return np.log(sides[0]) - np.log(sides[1])
