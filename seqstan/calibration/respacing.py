"""Trials at other analysis times, from those that were simulated.

A posterior's probit times the root of the information behaves as a Brownian motion, so a bridge
joins its simulated values. That is close enough to choose a spacing, which is then simulated.
"""

from dataclasses import replace

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.trials import Trials
from seqstan.logits import logit_to_probit, probit_to_logit

_STEPS = 50


class Respacing:
    """Bridges for one scenario's `trials`, whose analyses are at those `fractions` of the last."""

    def __init__(self, fractions: Array, trials: Trials, rng: np.random.Generator) -> None:
        self._knots, shape = np.append(0, fractions), (_STEPS + 1, len(trials.delta), trials.size)
        steps = rng.standard_normal(shape, dtype=np.float32) / np.float32(_STEPS**0.5)
        self._path = steps.cumsum(axis=0).reshape(_STEPS + 1, -1)

    def at(self, trials: Trials, fractions: Array) -> Trials:
        """The trials at other fractions, with no predictions. The same bridges serve every call."""
        grid, knots = np.linspace(0, 1, _STEPS + 1), self._knots
        between = _weights(fractions, knots)
        bridges = (_weights(fractions, grid) - between @ _weights(knots, grid)) @ self._path
        scores = between[:, 1:] * np.sqrt(knots[1:], dtype=np.float32)
        roots = np.sqrt(fractions, dtype=np.float32)[:, np.newaxis]

        def moved(logits: Array) -> Array:
            probits = logit_to_probit(np.nan_to_num(logits)).reshape(len(logits), -1)
            found = probit_to_logit((scores @ probits + bridges) / roots).reshape(logits.shape)
            return np.where(np.isnan(logits), logits, found)

        posteriors = {name: moved(logits) for name, logits in trials.posteriors.items()}
        return replace(trials, posteriors=posteriors, predictions=None)


def _weights(points: Array, knots: Array) -> Array:
    """The weights of linear interpolation, with shape (points, knots)."""
    return np.column_stack([np.interp(points, knots, unit) for unit in np.eye(len(knots))]).astype(
        np.float32
    )
