"""The difference estimator, by which a sample of trials that Stan fitted corrects every figure.

A figure is the surrogate's mean over all trials, plus the sample's differences between Stan and
the surrogate, each divided by its trial's chance of being sampled. That is unbiased whatever the
surrogate does (Särndal, Swensson and Wretman 1992, chapter 6).
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.performance import Figures, Performance, binomial_error
from seqstan.calibration.policy import Policy, Rule, RuleName, ScenarioRun

Outcomes = Mapping[str, Array]  # each with a last axis of trials
_CUMULATIVE = {"success", "failure", "familywise_error", "power_lost", "dropped", "reversed"}
_CUMULATIVE |= {"arm_success", "arm_failure"}
_SURE = 3  # standard errors
_WORTH_REFINING = 1.5  # standard errors of a correction, and of the trials' own sampling


class Doubt(NamedTuple):
    """What the residuals so far suggest of the differences that Stan would make to a run.

    The first trials are sampled in proportion to the roots of their `weights`. `squares` are, by
    outcome, the expected squared differences of those among them that are listed in `trials`.
    """

    weights: Array
    trials: Array
    squares: Outcomes

    def variances(self, chances: Array, lengths: Mapping[str, int]) -> dict[str, Array]:
        """Each correction's variance. `lengths` are the trials that each outcome covers."""
        found = {}
        for name, squares in self.squares.items():
            pool = min(lengths[name], len(chances))
            odds = (1 / chances[self.trials] - pool / lengths[name]) * (self.trials < pool)
            found[name] = squares @ odds / pool**2
        return found


class Shift(NamedTuple):
    """A further correction of some outcomes' `means`, with its `variances`."""

    means: dict[str, Array]
    variances: dict[str, Array]


def corrected(
    figures: Figures,
    differences: Outcomes,
    chosen: Array,
    chances: Array,
    lengths: Mapping[str, int],
    doubts: Iterable[Doubt],
    smooth: Collection[str] = (),
    shift: Shift | None = None,
) -> Figures:
    """Correct the figures by Stan's outcomes less the surrogate's, in the `chosen` trials.

    They were drawn from the first trials, by those `chances`. A small sample may happen to hold no
    difference, so no variance is put below what the `doubts` give it. The `smooth` outcomes differ
    in every trial, so their weights are made to sum to 1.
    """
    means, errors, corrections, added = {}, {}, {}, {}
    expected = [doubt.variances(chances, lengths) for doubt in doubts]
    for name, values in differences.items():
        pool, own = min(lengths[name], len(chances)), chances[chosen[: values.shape[-1]]]
        weights, spared = 1 / (own * pool), 1 - own * pool / lengths[name]
        if name in smooth and own.size:
            weights /= weights.sum()
        corrections[name] = values @ weights
        if name in smooth:
            values = values - corrections[name][..., np.newaxis]
            spared = spared / (1 - weights).clip(0.05) ** 2  # as in a jackknife
        seen = values**2 @ (spared * weights**2)
        added[name] = np.maximum(seen, sum(each.get(name, 0) for each in expected)) ** 0.5
        if shift and name in shift.means:
            corrections[name] = corrections[name] + shift.means[name]
            added[name] = np.sqrt(added[name] ** 2 + shift.variances[name])
        means[name], sampling = figures.means[name] + corrections[name], figures.errors[name]
        if name in figures.shares:
            means[name] = means[name].clip(0, 1)
            # A correction's noise must not make an earlier chance the larger.
            if name in _CUMULATIVE:
                means[name] = np.flip(np.minimum.accumulate(np.flip(means[name], -1), -1), -1)
            sampling = binomial_error(means[name], lengths[name])
        errors[name] = np.hypot(sampling, added[name])
    return replace(figures, means=means, errors=errors, corrections=corrections, added=added)


def allowing_for(policy: Policy, found: Performance) -> Policy:
    """The policy that meets its targets on the surrogate once those corrections are added.

    A correction changes slowly with a threshold, so the target can be moved by it instead.
    """

    def allowing(name: RuleName, rule: Rule) -> Rule:
        if not all(run in found for run in policy.spending_runs(name)):
            return rule
        return replace(rule, allowance=_allowance(policy, name, found))

    runs = [found[run] for run in map(ScenarioRun, policy.power_under) if run in found]
    weakest = min(runs, key=lambda figures: figures.overall("power")[0], default=None)
    return replace(
        policy,
        success=allowing("success", policy.success),
        failure=policy.failure and allowing("failure", policy.failure),
        power_correction=float(weakest.corrections.get("power", 0)) if weakest else 0.0,
    )


def allowing_as(policy: Policy, other: Policy) -> Policy:
    """The policy with the allowances of another, which has the same rules but other errors."""
    rules = {
        k: replace(rule, allowance=other.rules[k].allowance, ceiling=other.rules[k].ceiling)
        for k, rule in policy.rules.items()
    }
    power = other.power_correction
    return replace(
        policy, success=rules["success"], failure=rules.get("failure"), power_correction=power
    )


def _allowance(policy: Policy, name: RuleName, found: Performance) -> Array:
    """By analysis, the surrogate's error rate as a multiple of the true one."""
    outcome, length = policy.error_outcome(name), len(policy.rules[name].active)
    runs = [found[run] for run in policy.spending_runs(name)]
    each = [[f.highest(outcome, v) for v in (f.means, f.corrections, f.added)] for f in runs]
    means, corrections, added = np.swapaxes(each, 0, 1)[..., :length]
    true, plain, error = (v.max(axis=0) for v in (means, means - corrections, added))
    floor = np.maximum(true, _SURE * error).clip(1e-9)
    ratios = (1 + (plain - true) / floor).clip(0.1, 10)
    # Where a rate is too small for the sample to show its ratio, the overall one stands in.
    return np.where(true > _SURE * error, ratios, ratios[-1])


def is_unallowed(policy: Policy, found: Performance, for_power: bool) -> bool:
    """Whether the corrections move a target by clearly more than the policy has allowed for."""

    def is_clear(move: Array | float, figures: Figures, outcome: str, t: int) -> bool:
        added, error = (
            figures.highest(outcome, each)[t] for each in (figures.added, figures.errors)
        )
        return bool(abs(move) > _WORTH_REFINING * max(added, (error**2 - added**2) ** 0.5))

    if not all(figures.added for figures in found.values()):
        return False
    moved, clear = allowing_for(policy, found), []
    for name in policy.open_rules:
        outcome, t = policy.error_outcome(name), int(np.flatnonzero(policy.rules[name].active)[-1])
        move = moved.rules[name].allowed[t] - policy.rules[name].allowed[t]
        clear.append(all(is_clear(move, found[r], outcome, t) for r in policy.spending_runs(name)))
    if for_power:
        move, runs = moved.power_correction - policy.power_correction, policy.power_under
        clear.append(all(is_clear(move, found[ScenarioRun(k)], "power", 0) for k in runs))
    return any(clear)
