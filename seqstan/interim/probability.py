"""Probabilities that know their Monte Carlo error, and so their side of a threshold."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from seqstan.arrays import Array
from seqstan.engines.diagnostics import effective_size
from seqstan.logits import LARGEST_PROBIT, probit_between
from seqstan.surrogate.tails import TailCurve, share_variance

CLEAR = 3.0  # standard errors from a threshold
_PLENTY = 50  # draws on the rarer side, for their plain share to serve
_SLOPE_ERROR = 0.2  # relative, of a line through a tail's outer draws


@dataclass(frozen=True)
class Probability:
    value: float
    error: float

    def reaches(self, threshold: float) -> bool:
        return self.value >= threshold

    def is_clear_of(self, threshold: float) -> bool:
        return abs(self.value - threshold) >= CLEAR * self.error


@dataclass(frozen=True)
class Share(Probability):
    """The share of draws in an interval. `z` is its probit, which does not round to 1."""

    z: float
    draws: int
    effective_draws: float

    @classmethod
    def of(cls, delta: Array, interval: tuple[float, float]) -> "Share":
        """`delta` has shape (chains, draws), and is on the scale of `interval`."""
        inside = ((delta >= interval[0]) & (delta < interval[1])).astype(float)
        share = float(inside.mean())
        if min(share, 1 - share) * delta.size >= _PLENTY:
            z, effective = float(ndtri(share)), _effective_draws(inside)
        else:
            z = interval_probit(delta.ravel(), interval)[1]
            outer = np.quantile(delta, [0.02, 0.98])
            sides = (delta <= outer[0], delta >= outer[1])
            effective = min(_effective_draws(side.astype(float)) for side in sides)
        step, depth = _probit_error(z, delta.size, effective), abs(z)
        error = float(ndtr(step - depth) - ndtr(-step - depth)) / 2
        return cls(float(ndtr(z)), max(error, 1 / delta.size), z, delta.size, effective)

    def is_clear_of(self, threshold: float) -> bool:
        """By the error that the share would have if the truth lay on the threshold."""
        z = float(ndtri(threshold))
        return abs(self.z - z) >= CLEAR * _probit_error(z, self.draws, self.effective_draws)

    def is_extrapolated_to(self, threshold: float) -> bool:
        """Whether too few draws were made for a count to tell its side of the threshold."""
        return max(min(p, 1 - p) for p in (self.value, threshold)) * self.draws < CLEAR


def interval_probit(delta: Array, interval: tuple[float, float]) -> tuple[float, float]:
    """The share of some draws that lie in an interval, and that probability's probit."""
    curve, (lower, upper) = TailCurve(delta), interval
    if upper == np.inf:
        return curve.above(lower)
    share_above, z_above = curve.above(upper)
    if lower == -np.inf:
        return 1 - share_above, -z_above
    share, z = curve.above(lower)
    between = probit_between(np.array(z), np.array(z_above))
    return share - share_above, float(np.clip(between, -LARGEST_PROBIT, LARGEST_PROBIT))


def _effective_draws(inside: Array) -> float:
    """Chains that disagree count for less than their autocorrelation shows."""
    within = effective_size(inside) or float(inside.size)
    scatter = inside.mean(axis=1).var(ddof=1) / len(inside)
    return min(within, float(inside.var() / scatter)) if scatter > 0 else within


def _probit_error(z: float, draws: int, effective_draws: float) -> float:
    counted = min(abs(z), -float(ndtri(_PLENTY / draws)))
    variance = float(share_variance(np.array(counted))) / effective_draws
    return math.hypot(math.sqrt(variance), _SLOPE_ERROR * (abs(z) - counted))
