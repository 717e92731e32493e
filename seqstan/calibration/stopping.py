"""Applying thresholds to trials."""

from dataclasses import dataclass

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.base import Rules, Thresholds, Trials


@dataclass(frozen=True)
class Stops:
    """For each trial, the analysis where it stopped and whether that was for success."""

    analysis: Array
    succeeded: Array
    analyses: int

    def _cumulative(self, chosen: Array) -> Array:
        return np.bincount(self.analysis[chosen], minlength=self.analyses).cumsum() / chosen.size

    @property
    def success(self) -> Array:
        return self._cumulative(self.succeeded)

    @property
    def failure(self) -> Array:
        return self._cumulative(~self.succeeded)

    def at_stop(self, values: Array) -> Array:
        """From shape (analyses, trials or 1) to each trial's value when it stopped."""
        trials = np.arange(self.analysis.size) if values.shape[1] > 1 else 0
        return values[self.analysis, trials]


def success_statistic(trials: Trials, rules: Rules, final: float) -> list[Array]:
    """The logits that the success rule reads at each analysis."""
    if rules.success.predictive and len(trials.posterior) > 1:
        assert trials.predictive is not None
        return [*trials.predictive(final), trials.posterior[-1]]
    return list(trials.posterior)


def failure_statistic(trials: Trials, rules: Rules, final: float) -> list[Array]:
    """The logits that the failure rule reads at each interim analysis."""
    if rules.failure is None:
        return []
    if rules.failure.predictive:
        assert trials.predictive is not None
        return list(trials.predictive(final))
    return list((trials.posterior if trials.harm is None else trials.harm)[:-1])


def first_success(trials: Trials, rules: Rules, thresholds: Thresholds, final: float) -> Array:
    """The first analysis that meets the success rule; the number of analyses if none does."""
    values = success_statistic(trials, rules, final)
    met = [v >= limit for v, limit in zip(values, thresholds.success_logits, strict=True)]
    return _first(met, trials.size, len(values))


def first_failure(trials: Trials, rules: Rules, thresholds: Thresholds, final: float) -> Array:
    """The first analysis that meets the failure rule; the last analysis if none does."""
    values = [] if np.isnan(thresholds.failure).all() else failure_statistic(trials, rules, final)
    met = [v < limit for v, limit in zip(values, thresholds.failure_logits, strict=False)]
    return _first(met, trials.size, len(trials.posterior) - 1)


def _first(met: list[Array], trials: int, otherwise: int) -> Array:
    first = np.full(trials, otherwise, dtype=np.int8)
    for analysis in reversed(range(len(met))):
        first = np.where(met[analysis], np.int8(analysis), first)
    return first


def apply_rules(
    trials: Trials, rules: Rules, thresholds: Thresholds, *, obey_failure: bool = True
) -> Stops:
    analyses = len(trials.posterior)
    success = first_success(trials, rules, thresholds, thresholds.final)
    failure: Array | int = analyses - 1
    if obey_failure:
        failure = first_failure(trials, rules, thresholds, thresholds.final)
    return Stops(np.minimum(success, failure), success <= failure, analyses)
