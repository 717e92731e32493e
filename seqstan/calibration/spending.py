"""Error spending functions."""

import numpy as np
from scipy.special import ndtr, ndtri

from seqstan.arrays import Array


def spend(name: str, argument: float | None, total: float, time: Array) -> Array:
    """The cumulative error at each information fraction in `time`."""
    if name == "obrien-fleming":
        spent = 2 * ndtr(ndtri(total / 2) / np.sqrt(time))
    elif name == "pocock":
        spent = total * np.log1p((np.e - 1) * time)
    elif name == "hsd" and argument is not None:
        share = np.expm1(-argument * time) / np.expm1(-argument) if argument else time
        spent = total * share
    elif name == "power" and argument is not None:
        spent = total * time**argument
    else:
        raise ValueError(f"unknown spending function {name}({argument})")
    return np.where(time >= 1, total, spent)
