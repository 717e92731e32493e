"""Probabilities are carried as probits or logits, since they round to 0 or 1."""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from seqstan.arrays import Array

LARGEST_PROBIT = 35.0


def probit_to_logit(z: Array) -> Array:
    depth = np.abs(z, dtype=float)
    tail = ndtr(-np.minimum(depth, LARGEST_PROBIT))
    logit = np.log((1 - tail) / tail)
    if (depth > LARGEST_PROBIT).any():  # log_ndtr reaches farther, in twice the time
        logit = np.array(logit)
        logit[depth > LARGEST_PROBIT] = -log_ndtr(-depth[depth > LARGEST_PROBIT])
    return np.copysign(logit, z).astype(np.result_type(z, np.float32))


def logit_to_probit(logit: Array | float) -> Array:
    return -np.sign(logit) * ndtri_exp(-np.logaddexp(0, np.abs(logit)))


def probit_between(above_lower: Array, above_upper: Array) -> Array:
    """The probit of lower < delta < upper, from those of delta > lower and delta > upper."""
    outside = np.logaddexp(log_ndtr(-above_lower), log_ndtr(above_upper))
    # The same interval as a difference of two small tails, for when it is itself unlikely.
    near = log_ndtr(np.minimum(above_lower, -above_upper))
    far = log_ndtr(np.minimum(above_upper, -above_lower))
    inside = near + np.log1p(-np.exp(np.minimum(far - near, -1e-6)))
    likely = outside < np.log(0.5)
    return np.where(likely, -ndtri_exp(np.minimum(outside, 0)), ndtri_exp(inside))
