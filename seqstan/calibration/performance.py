"""A design's stopping probabilities with standard errors, and whether they meet its targets."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.base import Rules, Thresholds
from seqstan.calibration.power import Sample
from seqstan.calibration.uncertainty import binomial_error, stopping_probabilities

SUCCESS, FAILURE, SUCCESS_UNHEEDED = 0, 1, 2
_MISS = 3  # standard errors


@dataclass(frozen=True)
class Performance:
    """By scenario, with rows as in `stopping_probabilities`. `errors` are standard errors.

    `estimation_errors` are their part that is due to the fits and the surrogate.
    """

    sample: Sample
    probabilities: dict[str, Array]
    errors: dict[str, Array]
    estimation_errors: dict[str, Array]

    @classmethod
    def of(
        cls, sample: Sample, rules: Rules, thresholds: Thresholds, added: dict[str, Array]
    ) -> "Performance":
        found = {name: stopping_probabilities(t, rules, thresholds) for name, t in sample.items()}
        # Until a rule has been on, its probability is known without any trials.
        succeeds = np.logical_or.accumulate(~np.isnan(thresholds.success))
        fails = np.append(np.logical_or.accumulate(~np.isnan(thresholds.failure)), succeeds[-1])
        errors = {
            name: np.hypot(binomial_error(found[name], trials.size), added[name])
            * [succeeds, fails, succeeds]
            for name, trials in sample.items()
        }
        return cls(sample, found, errors, added)

    def misses(self, rules: Rules, power: float | None) -> Iterator[str]:
        checks = []
        if not rules.success.fixed:
            row = SUCCESS if rules.binding else SUCCESS_UNHEEDED
            checks.append(("null", row, rules.success.targets, 1, "the type I error"))
        if rules.failure and not rules.failure.fixed:
            checks.append(("alternative", FAILURE, rules.failure.targets, 1, "failure under H1"))
        if power is not None:
            targets = np.full(len(rules.success.targets), np.nan)
            targets[-1] = power
            checks.append(("alternative", SUCCESS, targets, -1, "power"))
        for scenario, row, targets, sign, label in checks:
            found = self.probabilities[scenario][row, : len(targets)]
            errors = self.errors[scenario][row, : len(targets)]
            for t in np.flatnonzero(sign * (found - targets) > _MISS * errors):
                yield f"{label} by analysis {t + 1} is {found[t]:.4f}, against {targets[t]:.4g}"
