"""Limits by inverting a test: the effect at which a simulated chance has some value."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from seqstan.arrays import Array

LEAST_TRIALS = 10  # on the rarer side of a chance, for its probit to mean anything
_FARTHEST = 2.5  # in probits, beyond the last point
_FAR = 2.6
_BENT = 0.02  # the chance that points on a straight line are taken to show a bend


class Curve(NamedTuple):
    """A chance that rises with the effect: its value and its error at each, from so many trials."""

    chances: Array
    errors: Array
    trials: int

    @property
    def is_known(self) -> Array:
        return np.minimum(self.chances, 1 - self.chances) * self.trials >= LEAST_TRIALS

    @property
    def probits(self) -> Array:
        least = 0.5 / self.trials
        return ndtri(self.chances.clip(least, 1 - least))

    def crossing(self, effects: Array, probit: float) -> tuple[float, float]:
        """The effect at which the chance has that probit, and its standard error. NaN if unknown.

        The probit is nearly straight in the effect. So the points nearby give a parabola, or a
        line where they all lie to one side. Far out the points are rough, and one line through all
        of them serves unless they show a bend.
        """
        x, y = effects[self.is_known], self.probits[self.is_known]
        if len(y) < 2 or not np.ptp(y) or not y.min() - _FARTHEST < probit < y.max() + _FARTHEST:
            return np.nan, np.nan
        noise = self.errors[self.is_known] * np.sqrt(2 * np.pi) * np.exp(y**2 / 2)
        terms = np.vander(y - probit, 3, increasing=True)
        weights = _least_squares(terms[:, :2], 1 / noise)
        misses = (terms[:, :2] @ (line := weights @ x) - x) / (line[1] * noise)
        if abs(probit) < _FAR or misses @ misses > chdtri(max(len(y) - 2, 1), _BENT):
            centre = np.clip(probit, y.min(), y.max())
            is_among = centre == probit and len(y) > 3
            nearness = np.exp(-((y - centre) ** 2) / 2)
            weights = _least_squares(terms[:, : 2 + is_among], nearness / noise)
        effect, slope = (weights @ x)[:2]
        # Far out a bend may be only noise, so the truth may lie towards the line.
        doubt = (effect - line[0]) / 2 if abs(probit) >= _FAR else 0
        return float(effect), float(np.hypot(slope * np.linalg.norm(weights[0] * noise), doubt))


def _least_squares(terms: Array, roots: Array) -> Array:
    """The matrix that gives the terms' coefficients. `roots` are those of the points' weights."""
    return np.linalg.pinv(terms * roots[:, np.newaxis]) * roots
