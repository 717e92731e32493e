"""The scales on which delta may be summarised."""

import numpy as np

from seqstan.arrays import Array
from seqstan.special import expit, logit

RANGES = {"identity": (-np.inf, np.inf), "log": (0.0, np.inf), "logit": (0.0, 1.0)}


def to_scale(scale: str, delta: Array) -> Array:
    if scale == "log":
        return np.log(np.maximum(delta, 1e-300))
    return logit(np.clip(delta, 1e-300, 1 - 1e-16)) if scale == "logit" else delta


def from_scale(scale: str, values: Array) -> Array:
    if scale == "log":
        return np.exp(np.minimum(values, 300))
    return expit(values) if scale == "logit" else values
