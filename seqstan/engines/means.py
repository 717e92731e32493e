"""A posterior mean, from weighted values of the quantity on the scale that it is summarised on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.quadrature import Panels
from seqstan.logits import LARGEST_PROBIT
from seqstan.scales import from_scale, to_scale

_LEAST_ERROR = 1e-9  # rounding


class MeanBounds(NamedTuple):
    """Values that the mean is held against, on the quantity's `scale`. There may be none."""

    bounds: Sequence[float] = ()
    scale: str = "identity"


NO_MEAN = MeanBounds()


class Mean(NamedTuple):
    """The mean in the quantity's own units, which is then put on its `scale`, as `centre`.

    `sd` is the posterior's on that scale, and the mean's standard `error` is in such sds.
    """

    centre: float
    sd: float
    error: float
    scale: str

    def above(self, bound: float) -> tuple[float, float]:
        """How many sds it lies above a bound, which serves as a probit, with the standard error."""
        z = float(np.clip((self.centre - bound) / self.sd, -LARGEST_PROBIT, LARGEST_PROBIT))
        error = self.error * (1 + z * z / 2) ** 0.5  # the sd is as uncertain as the mean
        return z, float(np.fmin(max(error, _LEAST_ERROR), LARGEST_PROBIT))

    @property
    def in_own_units(self) -> tuple[float, float]:
        """The mean and its standard error."""
        reach = max(self.error, _LEAST_ERROR) * self.sd
        low, mean, high = from_scale(self.scale, self.centre + reach * np.arange(-1.0, 2))
        return float(mean), float(high - low) / 2


def weighted_mean(values: Array, weights: Array, scale: str) -> tuple[Mean, Array]:
    """The mean, as yet without an error, and each value's distance from it, in the same sds."""
    weights, own = weights / weights.sum(), from_scale(scale, values)
    mean = float(np.vdot(weights, own))
    sd = max(float(np.vdot(weights, (values - np.vdot(weights, values)) ** 2)) ** 0.5, 1e-100)
    slope = {"log": mean, "logit": mean * (1 - mean)}.get(scale, 1.0)
    centre = float(to_scale(scale, np.array(mean)))
    return Mean(centre, sd, 0.0, scale), (own - mean) / max(slope * sd, 1e-150)


def scatter_of(pulls: Array) -> float:
    """The standard error of a mean, from each independent group's weighted distances."""
    # Dividing by fewer than the degrees of freedom allows for the scatter's own error.
    return float(np.sqrt(pulls @ pulls * len(pulls) / max(len(pulls) - 3, 1)))


def mean_of_panels(panels: Panels, weights: Array, scale: str) -> tuple[Mean, Array, Array, Array]:
    """The mean, with each panel's weighted distance from it, its error, and its open ends' errors.

    A cell stands as two points, which have its own mean and sd. Panels have `weights`.
    """
    rise, change = panels.rise, panels.right - panels.left
    steep = np.where(np.abs(rise) < 1e-3, 1e-3, rise).clip(-700, 700)
    middle = np.where(np.abs(rise) < 1e-3, 0.5 + rise / 12, -1 / np.expm1(-steep) - 1 / steep)
    places = middle + np.multiply.outer([-1, 1], (12 + rise**2) ** -0.5)
    values = panels.left + places * (change + 4 * panels.bulge * (1 - places))
    weights = weights[:, np.newaxis, np.newaxis]
    mass = panels.mass * weights
    mean, distances = weighted_mean(values, np.broadcast_to(mass, values.shape), scale)
    distances = distances.mean(axis=0)
    reach = 1 + np.abs(distances)
    misplaced = (panels.slack + np.abs(change * panels.arch) / 50) / mean.sd
    errors = (mass * misplaced + panels.mass_error * weights) * reach
    ends = (mass * reach)[..., [0, -1]].sum(axis=1)
    return mean, (mass * distances).sum(axis=(1, 2)), errors.sum(axis=(1, 2)), ends
