"""A posterior's mode and curvature, on the unconstrained scale, and what they are good for."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.base import ImproperPosteriorError, SamplingError
from seqstan.engines.bound_model import BoundModel

MOST_PARAMETERS = 200  # beyond these, the curvature costs more than a fit, and is seldom a guide
_NUDGE = 1e-5
_ARRIVED = 0.1  # sds from the mode
_ROUNDING = 1e-12
_NEWTON_STEPS = 4
_VAGUE = 100.0  # an sd at which a direction may be flat
_FAR = 1e8  # proper priors, even normal(0, 1e7), have fallen by then
MOST_MISFIT = 1.0  # beyond it, NUTS from the mode fails


@dataclass(frozen=True)
class Mode:
    """A normal distribution, and the log of the posterior mass that it stands for."""

    centre: Array
    covariance: Array
    log_mass: float

    @cached_property
    def root(self) -> Array:
        return np.linalg.cholesky(self.covariance)

    @property
    def sd(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    @cached_property
    def whitening(self) -> Array:
        """Takes rows of differences from the centre to independent standard normal scores."""
        return np.linalg.inv(self.root).T

    @cached_property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self.root)).sum())

    def squared_distances(self, points: Array) -> Array:
        return np.square((points - self.centre) @ self.whitening).sum(axis=-1)


def mode_at(model: BoundModel, point: Array) -> Mode:
    """With the curvature at `point`, made positive."""
    size = len(point)
    gradients = model.gradients(point + _NUDGE * np.eye(size + 1, size, -1))
    precision = (gradients[0] - gradients[1:]) / _NUDGE
    if not np.isfinite(precision).all():
        raise SamplingError("the posterior has no curvature at its mode")
    values, vectors = np.linalg.eigh((precision + precision.T) / 2)
    values = np.maximum(np.abs(values), max(1e-12, 1e-12 * np.abs(values).max()))
    covariance = (vectors / values) @ vectors.T
    log_mass = model.log_densities(point[np.newaxis])[0] - np.log(values).sum() / 2
    return Mode(point, (covariance + covariance.T) / 2, float(log_mass))


def climb(model: BoundModel, start: Array | None) -> Mode:
    """The mode that the optimiser reaches. It also complains when it is already there."""
    point, complaint = model.maximum(start)
    if complaint and not np.isfinite(point).all():
        raise SamplingError(complaint)
    mode = mode_at(model, point)
    if complaint:
        gradient = model.gradients(point[np.newaxis])[0]
        if not gradient @ mode.covariance @ gradient < _ARRIVED**2:
            raise SamplingError(complaint)
    return mode


def peak_near(model: BoundModel, mode: Mode) -> Mode | None:
    """Where the density levels off, or None in a funnel, where only rounding stops a climb."""
    # Beside a very narrow direction the optimiser may stop short, where Newton's steps do not.
    with suppress(SamplingError), np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            gradient = model.gradients(mode.centre[np.newaxis])[0]
            if (step := mode.covariance @ gradient) @ gradient < 1:
                resolved = mode.sd > _ROUNDING * np.maximum(np.abs(mode.centre), 1)
                return mode if resolved.all() else None
            mode = mode_at(model, mode.centre + step)
    return None


@lru_cache(maxsize=4)
def first_mode(model: BoundModel) -> Mode:
    """The same data always give the same one. Raises ImproperPosteriorError along a flat ridge."""
    try:
        mode = climb(model, np.zeros(model.n_unconstrained))
    except SamplingError:
        mode = climb(model, None)
    if mode.sd.max() > _VAGUE:
        _check_proper(model, mode)
    return mode


def _check_proper(model: BoundModel, mode: Mode) -> None:
    softest = np.linalg.eigh(mode.covariance)[1][:, -1]
    height = model.log_densities(mode.centre[np.newaxis])[0]
    for sign in (1, -1):
        far = mode.centre + sign * _FAR * softest
        for _ in range(2):
            gone = np.linalg.norm(far - mode.centre) > _FAR / 2
            if gone and model.log_densities(far[np.newaxis])[0] > height - 1:
                raise ImproperPosteriorError.along(model.names_along(softest))
            far = model.maximum(far)[0]  # the direction is not exact, so climb back onto the ridge


def is_guide(model: BoundModel, mode: Mode) -> bool:
    """Whether the normal approximation fits. A hierarchical model's does not."""
    return misfit(model, mode) < MOST_MISFIT


def misfit(model: BoundModel, mode: Mode) -> float:
    """The normal approximation's error in the log density, which a third of its points exceed."""
    scores = _scores(len(mode.centre))
    heights = model.log_densities(np.vstack([mode.centre, mode.centre + scores @ mode.root.T]))
    errors = np.sort(np.abs(heights[1:] - heights[0] + np.square(scores).sum(axis=1) / 2))
    return float(errors[len(errors) * 2 // 3])


@lru_cache(maxsize=8)
def _scores(size: int) -> Array:
    half = np.random.default_rng(1).normal(size=(16, size))
    return np.vstack([half, -half])
