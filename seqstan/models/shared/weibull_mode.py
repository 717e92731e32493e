"""The posterior mode of a Weibull model with proportional hazards, for many trials at once.

Its terms are the level, the log shape and the slopes. The level is the baseline's log cumulative
hazard at a typical time, which leaves it nearly uncorrelated with the shape.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.models.shared.newton import find_modes
from seqstan.models.shared.regression import predict, row_sums, weighted_square, weighted_sum
from seqstan.trial.patients import Patients, tally
from seqstan.trial.precision import SINGLE

LEVEL, LOG_SHAPE = 0, 1
FIXED_SD = 1e-4  # of the log of a known shape
_LOG_LOG_2 = math.log(math.log(2))
_REACH = 0.15  # in the log shape, over which two nodes stand for an arm's patients


class WeibullMode(NamedTuple):
    """`terms` has shape (trials, terms). The log median's `direction` is its gradient in them."""

    terms: Array
    covariance: Array
    typical_log_time: Array
    log_median: Array
    direction: Array


def weibull_mode(
    patients: Patients, slopes: Array, median_prior: Array, other_priors: Array
) -> WeibullMode:
    """`slopes` is the design of each arm (slopes, arms), or else of each patient, by trial.

    The priors are normal: the log median's, and a column for the log shape and for each slope.
    """
    time, event = patients["time"].astype(SINGLE, copy=False), patients["event"].astype(SINGLE)
    followed, events = time > 0, tally(patients["event"])
    log_time, total = np.log(time + ~followed), np.maximum(row_sums(time), 1e-35)
    typical = np.vecdot(time, log_time) / total
    log_time -= typical[:, np.newaxis]
    by_time = np.vecdot(log_time, event).astype(float)
    (mu, sigma), (mean, sd) = median_prior, np.column_stack([(0, np.inf), other_priors])

    # From the exponential model, one step of Newton's towards the shape.
    spread = np.vecdot(time * log_time, log_time) / total
    precision = events * (1 + spread) + sd[LOG_SHAPE] ** -2
    start = np.zeros((len(time), len(sd)), order="F")
    step = (events + by_time) / precision
    start[:, LOG_SHAPE] = step.clip(-1, 1) + mean[LOG_SHAPE] / sd[LOG_SHAPE] ** 2 / precision
    if slopes.ndim == 2:
        sums: _ArmSums | _PatientSums = _ArmSums(patients, slopes, log_time, followed, start)
    else:
        sums = _PatientSums(slopes, log_time, followed)
    by_event = np.array([events, by_time, *sums.by_event(event, start)]).T

    def log_median(terms: Array, trials: Any) -> tuple[Array, Array]:
        inverse_shape, direction = np.exp(-terms[:, LOG_SHAPE]), np.zeros(terms.shape, order="F")
        offset = (_LOG_LOG_2 - terms[:, LEVEL]) * inverse_shape
        direction[:, LEVEL], direction[:, LOG_SHAPE] = -inverse_shape, -offset
        return typical[trials] + offset, direction

    def derivatives(terms: Array, trials: Any) -> tuple[Array, Array]:
        linear, count = terms.copy(order="F"), events[trials]
        shape = np.exp(terms[:, LOG_SHAPE], out=linear[:, LOG_SHAPE])
        curvature = sums.square(linear, trials)
        gradient = by_event[trials] - curvature[:, LEVEL]
        for values in (gradient.T, curvature.T, curvature.T.swapaxes(0, 1)):
            values[LOG_SHAPE] *= shape
        gradient[:, LOG_SHAPE] += count - 1  # the 1 is the level's Jacobian
        curvature[:, LOG_SHAPE, LOG_SHAPE] += count
        median, direction = log_median(terms, trials)
        gradient += direction * ((mu - median) / sigma**2)[:, np.newaxis] + (mean - terms) / sd**2
        curvature += direction[:, np.newaxis] * (direction / sigma**2)[..., np.newaxis]
        diagonal = np.einsum("tii->ti", curvature)
        diagonal += 1e-6 * diagonal + sd**-2
        return gradient, curvature

    terms, covariance = find_modes(derivatives, start)
    return WeibullMode(terms, covariance, typical, *log_median(terms, slice(None)))


def _hazards(log_hazards: Array) -> Array:
    return np.exp(np.clip(log_hazards, -60, 40, out=log_hazards), out=log_hazards)


def _log_rate(events: Array, exposure: Array) -> Array:
    return np.log(np.maximum(events, 0.5) / np.where(exposure > 1e-20, exposure, 0.5))


class _PatientSums:
    """Sums over the patients of their cumulative hazards, times each pair of terms."""

    def __init__(self, slopes: Array, log_time: Array, followed: Array) -> None:
        columns = np.array([followed, log_time, *slopes.swapaxes(0, 1)], SINGLE)
        columns[1:] *= columns[0]
        self._design = columns.swapaxes(0, 1)

    def by_event(self, event: Array, start: Array) -> Array:
        """Each slope's sum over the events. This also sets the level from which to `start`."""
        followed, log_time = self._design[:, LEVEL], self._design[:, LOG_SHAPE]
        powers = _hazards(log_time * np.exp(start[:, [LOG_SHAPE]], dtype=SINGLE))
        sums = weighted_sum(self._design, event).T
        start[:, LEVEL] = _log_rate(sums[LEVEL], np.vecdot(powers, followed))
        return sums[LOG_SHAPE + 1 :]

    def square(self, linear: Array, trials: Any) -> Array:
        rows = self._design[trials]
        return weighted_square(rows, _hazards(predict(rows, linear))).astype(float, order="F")


class _ArmSums:
    """The same sums without covariates, from one pass over the patients.

    Two weighted nodes stand for an arm's log times. They have the same first three moments at one
    shape, and are placed again for a trial whose shape moves out of their reach.
    """

    def __init__(
        self, patients: Patients, slopes: Array, log_time: Array, followed: Array, start: Array
    ) -> None:
        arms = patients.arms
        self._members = np.array([patients.in_arm(arm) & followed for arm in arms], SINGLE)
        self._slopes, self._log_time, self._shape = slopes, log_time, np.exp(start[:, LOG_SHAPE])
        self._design = np.ones((start.shape[1], 2, len(arms), len(start)))
        self._design[LOG_SHAPE + 1 :] = slopes[:, np.newaxis, :, np.newaxis]
        self._weights = np.empty(self._design.shape[1:])
        self._exposure = self._place_nodes(slice(None))

    def by_event(self, event: Array, start: Array) -> Array:
        """Each slope's sum over the events. This also sets the terms from which to `start`."""
        events = np.vecdot(self._members, event)
        by_arm = np.vstack([np.ones(len(events)), self._slopes])
        terms = np.linalg.inv(by_arm.T) @ _log_rate(events, self._exposure)
        start[:, LEVEL], start[:, LOG_SHAPE + 1 :] = terms[0], terms[1:].T
        return self._slopes @ events

    def square(self, linear: Array, trials: Any) -> Array:
        shape = linear[:, LOG_SHAPE]
        if (moved := np.abs(np.log(shape / self._shape[trials])) > _REACH).any():
            chosen = np.arange(len(self._shape))[trials][moved]
            self._shape[chosen] = shape[moved]
            self._place_nodes(chosen)
        rows, exponents = self._design[..., trials], linear.T.copy()
        exponents[LOG_SHAPE] -= self._shape[trials]
        hazards = _hazards(np.einsum("inat,it->nat", rows, exponents)) * self._weights[..., trials]
        return np.einsum("inat,jnat->ijt", rows * hazards, rows, order="C").T

    def _place_nodes(self, trials: Any) -> Array:
        """Returns each arm's sum of the powers of time."""
        log_time, members = self._log_time[trials], self._members[:, trials]
        powers = _hazards(log_time * self._shape[trials, np.newaxis].astype(SINGLE))
        total = np.vecdot(members, powers).astype(float)
        mean, square, cube = (
            np.vecdot(members, np.multiply(powers, log_time, out=powers)) / (total + 1e-300)
            for _ in range(3)
        )
        variance = np.maximum(square - mean**2, 1e-5 * square + 1e-12)
        skew = (cube - mean * (3 * square - 2 * mean**2)) / (2 * variance)
        half_gap, sides = np.sqrt(skew**2 + variance), np.array([-1, 1]).reshape(2, 1, 1)
        self._design[LOG_SHAPE][..., trials] = mean + skew + sides * half_gap
        self._weights[..., trials] = total * (1 - sides * skew / half_gap) / 2
        return total
