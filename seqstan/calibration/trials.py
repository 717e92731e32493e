"""Simulated trials that never stop, on which any thresholds can be replayed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from seqstan.arrays import Array


@dataclass(frozen=True)
class Trials:
    """One scenario's trials at one sample size, as the logits that the rules read.

    `posteriors` has each statistic, with shape (analyses, comparisons, trials), and NaN for a
    comparison that has no outcomes yet. `predictions` takes the last success threshold, as a
    logit, and gives the predictive statistics at the interims. `delta` is the truth, and
    `effective` marks where a success would be true. Both have shape (comparisons, trials or 1).
    `sharp` posterior probabilities can be told apart when they all but tie.
    """

    posteriors: Mapping[str, Array]
    delta: Array
    predictions: Callable[[float], Mapping[str, Array]] | None = None
    sharp: bool = False
    effective: Array = field(default_factory=lambda: np.zeros((1, 1), bool))

    @property
    def size(self) -> int:
        return next(iter(self.posteriors.values())).shape[-1]

    def of(self, statistic: str, final: float) -> Array:
        if statistic in self.posteriors:
            return self.posteriors[statistic]
        assert self.predictions is not None
        return self.predictions(final)[statistic]

    def take(self, index: Array | slice) -> "Trials":
        """Select some of the trials."""

        def taken(logits: Mapping[str, Array]) -> dict[str, Array]:
            return {name: values[..., index] for name, values in logits.items()}

        predictions = self.predictions
        return replace(
            self,
            posteriors=taken(self.posteriors),
            predictions=predictions and (lambda final: taken(predictions(final))),
            delta=of_trials(self.delta, index),
            effective=of_trials(self.effective, index),
        )


Sample = Mapping[str, Trials]  # by scenario


def of_trials(values: Array, index: Array | slice) -> Array:
    """Index the last axis, unless it has one value that stands for every trial."""
    return values if values.shape[-1] == 1 else values[..., index]
