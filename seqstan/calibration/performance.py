"""A design's stopping probabilities with standard errors, and whether they meet its targets."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.base import RuleName, Rules, Sample, Thresholds
from seqstan.calibration.stopping import in_force
from seqstan.calibration.uncertainty import binomial_error, stopping_probabilities

SUCCESS, FAILURE, SUCCESS_UNHEEDED, INCONCLUSIVE, REVERSED = range(5)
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
        succeeds, fails = (_has_been_on(rules, thresholds, name) for name in ("success", "failure"))
        neither = np.arange(len(fails)) == rules.last if rules.can_be_inconclusive else 0 * fails
        fails[-1] = fails[-1] if rules.can_be_inconclusive else succeeds[-1]
        errors = {
            name: np.hypot(binomial_error(found[name], trials.size), added[name])
            * [succeeds, fails, succeeds, neither, succeeds * rules.stops_enrolment]
            for name, trials in sample.items()
        }
        return cls(sample, found, errors, added)

    def misses(self, rules: Rules, power: float | None) -> Iterator[str]:
        checks = []
        if not rules.success.fixed:
            row, targets = SUCCESS if rules.binding else SUCCESS_UNHEEDED, rules.success.targets
            checks += [(s, row, targets, 1, "the type I error") for s in rules.under("success")]
        if rules.failure and not rules.failure.fixed:
            targets = rules.failure.targets
            checks += [(s, FAILURE, targets, 1, "failure") for s in rules.under("failure")]
        if power is not None:
            targets = np.append(np.full(rules.last, np.nan), power)
            checks += [(s, SUCCESS, targets, -1, "power") for s in rules.power_under]
        for scenario, row, targets, sign, label in checks:
            found, errors = self.probabilities[scenario][row], self.errors[scenario][row]
            yield from missed_targets(f"under {scenario} {label}", found, errors, targets, sign)


def missed_targets(
    label: str, found: Array, errors: Array, targets: Array, sign: int
) -> Iterator[str]:
    """In words, by analysis unless one number is `found`. `sign` is 1 if `targets` are ceilings."""
    values, errors = (np.atleast_1d(each)[: len(targets)] for each in (found, errors))
    for t in np.flatnonzero(sign * (values - targets) > _MISS * errors):
        when = f" by analysis {t + 1}" * np.ndim(found)
        yield f"{label}{when} is {values[t]:.4f}, against {targets[t]:.4g}"


def _has_been_on(rules: Rules, thresholds: Thresholds, name: RuleName) -> Array:
    on = np.zeros(rules.last + 1, bool)
    for t in range(len(thresholds.logits(name)) if name in rules.named else 0):
        on[t] = bool(in_force(rules, thresholds, name, t))
    return np.logical_or.accumulate(on)
