"""Applying thresholds to trials."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from seqstan.arrays import Array
from seqstan.calibration.base import FOLLOWED, Condition, RuleName, Rules, Thresholds, Trials

_CERTAIN = np.float32(np.inf)


@dataclass(frozen=True)
class Stops:
    """For each trial, the analysis where it stopped and why. It may end with neither reason.

    A trial that `closed` stopped enrolling there, and the follow-up decided it.
    """

    analysis: Array
    succeeded: Array
    failed: Array
    analyses: int
    closed: Array

    def first(self, trials: int) -> "Stops":
        each = (values[:trials] for values in (self.analysis, self.succeeded, self.failed))
        analysis, succeeded, failed = each
        return Stops(analysis, succeeded, failed, self.analyses, self.closed[:trials])

    @property
    def early(self) -> Array:
        return self.analysis < self.analyses - 1

    @property
    def reversed(self) -> Array:
        return self.closed & self.failed

    def cumulative(self, chosen: Array) -> Array:
        counts = [np.count_nonzero(chosen & (self.analysis <= t)) for t in range(self.analyses)]
        return np.array(counts) / chosen.size

    @property
    def success(self) -> Array:
        return self.cumulative(self.succeeded)

    @property
    def failure(self) -> Array:
        """The last rule made the reversed trials fail, so they count at the last analysis."""
        found = self.cumulative(self.failed & ~self.closed)
        found[-1] = np.count_nonzero(self.failed) / self.failed.size
        return found

    @property
    def inconclusive(self) -> Array:
        return self.cumulative(~(self.succeeded | self.failed))

    def at_stop(self, values: Array) -> Array:
        """From shape (analyses, trials or 1) to each trial's value when it stopped."""
        trials = np.arange(self.analysis.size) if values.shape[1] > 1 else 0
        return values[self.analysis, trials]


def joined(rules: Rules, name: RuleName, analysis: int, read: Callable[[str], Array]) -> Array:
    """All of a rule's conditions as one logit, to hold against the rule's own threshold.

    `read` gives a statistic's logits. Where a fixed criterion settles the rule, it is infinite.
    """
    own, *criteria = rules.conditions(name, analysis)
    join = np.minimum if rules.named[name].every == (name == "success") else np.maximum
    values = read(own.statistic)
    for criterion in criteria:
        other = read(criterion.statistic)
        if criterion.threshold is not None:
            other = np.where(other >= logit(criterion.threshold), _CERTAIN, -_CERTAIN)
        values = join(values, other)
    return values


def meets(values: Array, name: RuleName, limit: float) -> Array:
    """A `limit` that is off still leaves what a fixed criterion has settled."""
    if name == "success":
        return values >= limit
    return values == limit if limit == -np.inf else values < limit


def in_force(
    rules: Rules, thresholds: Thresholds, name: RuleName, analysis: int
) -> list[tuple[Condition, float]]:
    """The conditions that can decide there, each with its threshold."""
    own = float(getattr(thresholds, name)[analysis])
    if np.isnan(own) and rules.named[name].every:
        return []
    pairs = ((c, c.threshold or own) for c in rules.conditions(name, analysis))
    return [(condition, threshold) for condition, threshold in pairs if not np.isnan(threshold)]


def rule_statistic(trials: Trials, rules: Rules, name: RuleName, final: float) -> list[Array]:
    """The joined logits at each analysis where the rule could apply."""

    def at(t: int) -> Array:
        return joined(rules, name, t, lambda statistic: trials.of(statistic, final)[t])

    return list(map(at, range(len(rules.named[name].active))))


def followed_statistic(trials: Trials, rules: Rules) -> list[Array]:
    """By analysis, the last success rule's logits once those enrolled are followed up."""

    def at(t: int) -> Array:
        return joined(rules, "success", rules.last, lambda name: trials.others[FOLLOWED + name][t])

    return list(map(at, range(rules.last + 1)))


def first_met(trials: Trials, rules: Rules, name: RuleName, thresholds: Thresholds) -> Array:
    """The first analysis that meets the rule; the number of analyses if none does."""
    first = np.full(trials.size, rules.last + 1, dtype=np.int8)
    limits = thresholds.logits(name)
    if name in rules.named and (np.isfinite(limits).any() or rules.named[name].criteria):
        values = rule_statistic(trials, rules, name, thresholds.final)
        for t in reversed(range(len(values))):
            # Arithmetic is many times as fast as np.where, when trials fall either way by chance.
            first -= (first - np.int8(t)) * meets(values[t], name, limits[t])
    return first


def apply_rules(
    trials: Trials, rules: Rules, thresholds: Thresholds, *, obey_failure: bool = True
) -> Stops:
    success = first_met(trials, rules, "success", thresholds)
    failure: Array | int = rules.last + 1
    if obey_failure:
        failure = first_met(trials, rules, "failure", thresholds)
    analysis = np.minimum(np.minimum(success, failure), rules.last)
    succeeded = success == analysis
    closed = np.zeros_like(succeeded)
    if rules.stops_enrolment:
        closed = succeeded & (analysis < rules.last)
        followed = np.array(followed_statistic(trials, rules))[analysis, np.arange(trials.size)]
        succeeded &= followed >= thresholds.success_logits[-1]
    failed = ~succeeded & (failure == analysis) if rules.can_be_inconclusive else ~succeeded
    return Stops(analysis, succeeded, failed, rules.last + 1, closed)
