"""What calibration works on. Analyses are counted from 0, and probabilities are logits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from seqstan.arrays import Array


@dataclass(frozen=True)
class Trials:
    """One scenario's trials at one sample size, run to the end without stopping.

    `posterior` has shape (analyses, trials). `predictive` takes the last success threshold, as a
    logit, and gives (analyses - 1, trials). `harm` is the posterior probability of the failure
    rule's own bounds. `delta` is each trial's truth, or one value for all. `sharp` posterior
    probabilities can be told apart when they all but tie.
    """

    posterior: Array
    delta: Array
    predictive: Callable[[float], Array] | None = None
    harm: Array | None = None
    sharp: bool = False

    @property
    def size(self) -> int:
        return self.posterior.shape[1]

    def take(self, index: Array | slice) -> "Trials":
        predictive = self.predictive
        return Trials(
            self.posterior[:, index],
            self.delta if self.delta.size == 1 else self.delta[index],
            None if predictive is None else lambda final: predictive(final)[:, index],
            None if self.harm is None else self.harm[:, index],
            self.sharp,
        )


@dataclass(frozen=True)
class Rule:
    """Arrays have an entry for each analysis where the rule could apply, and NaN where it is off.

    With `budget` alone, thresholds are calibrated to those cumulative errors. With `given` alone
    they are fixed. With `given` and `overall`, they are scaled together to that error.
    """

    predictive: bool
    given: Array | None = None
    budget: Array | None = None
    overall: float | None = None

    @property
    def fixed(self) -> bool:
        return self.budget is None and self.overall is None

    @property
    def active(self) -> Array:
        values = self.budget if self.given is None else self.given
        assert values is not None
        return ~np.isnan(values)

    @property
    def targets(self) -> Array:
        """The cumulative error allowed at each analysis, NaN where none is set."""
        if self.budget is not None:
            return self.budget
        targets = np.full(len(self.active), np.nan)
        if self.overall is not None:
            targets[np.flatnonzero(self.active)[-1]] = self.overall
        return targets


@dataclass(frozen=True)
class Rules:
    success: Rule
    failure: Rule | None = None
    binding: bool = False

    @property
    def predictive(self) -> bool:
        return self.success.predictive or bool(self.failure and self.failure.predictive)

    @property
    def fixed(self) -> bool:
        return self.success.fixed and (self.failure is None or self.failure.fixed)


@dataclass(frozen=True)
class Thresholds:
    """Probabilities exactly as they are printed. NaN is a rule that is off.

    A trial succeeds at or above `success`, which is checked first, and fails below `failure`,
    which covers the interim analyses only.
    """

    success: Array
    failure: Array

    @property
    def success_logits(self) -> Array:
        return np.nan_to_num(logit(self.success), nan=np.inf)

    @property
    def failure_logits(self) -> Array:
        return np.nan_to_num(logit(self.failure), nan=-np.inf)

    @property
    def final(self) -> float:
        """The logit that predictive probabilities look ahead to."""
        return float(min(self.success_logits[-1], 1e3))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Thresholds)
            and np.array_equal(self.success, other.success, equal_nan=True)
            and np.array_equal(self.failure, other.failure, equal_nan=True)
        )
