"""Thresholds that hold a design's error rates on simulated trials."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, log_expit, logit

from seqstan.arrays import Array
from seqstan.calibration.base import Rule, Rules, Thresholds, Trials
from seqstan.calibration.cuts import ROUGH_MARGIN, SHARP_MARGIN, as_threshold, cut_above, rounded
from seqstan.calibration.stopping import (
    failure_statistic,
    first_failure,
    first_success,
    success_statistic,
)

_FREE_ROUNDS = 6
# Below this, a predictive probability cannot be told from an outcome with no chance at all.
SMALLEST_PREDICTIVE_THRESHOLD = 1e-4


def calibrate(rules: Rules, null: Trials | None, alternative: Trials | None) -> Thresholds:
    """Success thresholds spend alpha under `null`, failure thresholds beta under `alternative`.

    With a binding or predictive rule each set depends on the other, so they are iterated to a
    fixed point. Discrete outcomes can make that cycle: after a few rounds thresholds may only
    move to the safe side, which ends with every budget kept.
    """
    current = _starting(rules)
    samples = [trials for trials in (null, alternative) if trials is not None]
    coupled = rules.success.predictive or rules.binding
    for round_ in range(1000):
        safe = current if round_ >= _FREE_ROUNDS else None
        success, failure = current.success, current.failure
        if not rules.success.fixed:
            assert null is not None
            success = _success(rules, null, samples, current, safe)
        if rules.failure and not rules.failure.fixed:
            assert alternative is not None
            failure = _failure(rules, alternative, samples, Thresholds(success, failure), safe)
        previous, current = current, Thresholds(success, failure)
        if not coupled or current == previous:
            return current
    raise RuntimeError("the thresholds did not settle")


def _starting(rules: Rules) -> Thresholds:
    success = 1 - rules.success.targets if rules.success.given is None else rules.success.given
    failure = np.full(len(success) - 1, np.nan)
    if rules.failure and rules.failure.given is not None:
        failure = rules.failure.given
    return Thresholds(success, failure)


def _success(
    rules: Rules, null: Trials, samples: list[Trials], now: Thresholds, safe: Thresholds | None
) -> Array:
    rule = rules.success
    values = success_statistic(null, rules, now.final)
    last_chance = np.full(null.size, len(values) - 1, dtype=np.int8)
    if rules.binding:
        last_chance = first_failure(null, rules, now, now.final)
    if rule.given is not None:
        complement = _scaled(rule, 1 - rule.given, values, last_chance)
        found = np.array([np.nan if np.isnan(c) else rounded(1 - c, up=True) for c in complement])
        return found if safe is None else np.maximum(found, safe.success)
    pools = [success_statistic(trials, rules, now.final) for trials in samples]
    floor = None if safe is None else safe.success_logits
    return np.array(
        list(map(as_threshold, _sequential(rule, values, last_chance, pools, floor, null)))
    )


def _failure(
    rules: Rules, trials: Trials, samples: list[Trials], now: Thresholds, safe: Thresholds | None
) -> Array:
    """Failure is success in a mirror: low logits become high ones."""
    rule = rules.failure
    assert rule is not None
    last_chance = first_success(trials, rules, now, now.final) - 1
    values = [-v for v in failure_statistic(trials, rules, now.final)]
    if rule.given is not None:
        scaled = _scaled(rule, rule.given, values, last_chance)
        found = np.array([np.nan if np.isnan(p) else rounded(p, up=False) for p in scaled])
        return found if safe is None else np.minimum(found, safe.failure)
    pools = [[-v for v in failure_statistic(other, rules, now.final)] for other in samples]
    floor = None if safe is None else -safe.failure_logits
    ceiling = -logit(SMALLEST_PREDICTIVE_THRESHOLD) if rule.predictive else np.inf
    cuts = _sequential(rule, values, last_chance, pools, floor, trials, ceiling)
    return np.array([as_threshold(-cut) for cut in cuts])


def _sequential(
    rule: Rule,
    values: Sequence[Array],
    last_chance: Array,
    pools: Sequence[Sequence[Array]],
    floor: Array | None,
    trials: Trials,
    ceiling: float = np.inf,
) -> list[float]:
    """At each analysis in turn, the lowest cut that keeps the cumulative error within budget."""
    cuts, stopped = [], np.zeros(last_chance.size, dtype=bool)
    for t, budget in enumerate(rule.targets):
        cut = np.inf
        if not np.isnan(budget):
            running = ~stopped & (last_chance >= t)
            attainable = [pool[t] for pool in pools]
            spent = int(np.count_nonzero(stopped))
            sharp = trials.sharp and not (rule.predictive and t < len(trials.posterior) - 1)
            margin = SHARP_MARGIN if sharp else ROUGH_MARGIN
            cut = cut_above(values[t][running], spent, budget * running.size, attainable, margin)
            cut = cut if floor is None else max(cut, floor[t])
            cut = cut if cut <= ceiling else np.inf
            stopped |= running & (values[t] >= np.float64(cut))
        cuts.append(cut)
    return cuts


def _scaled(rule: Rule, tails: Array, values: Sequence[Array], last_chance: Array) -> Array:
    """`tails` times the largest factor that keeps the overall error within budget.

    A trial stops once its tail probability is below the factor times that analysis' `tails`, so
    each trial has one critical factor, and the answer is a quantile of them.
    """
    assert rule.overall is not None
    critical = np.full(last_chance.size, np.inf)
    for t in np.flatnonzero(rule.active).tolist():
        log_factor = log_expit(-values[t].astype(float)) - np.log(tails[t])
        critical = np.minimum(critical, np.where(last_chance >= t, log_factor, np.inf))
    largest = -np.log(np.nanmax(tails))
    allowed = min(int(rule.overall * critical.size + 1e-9), critical.size - 1)
    barred = min(np.partition(critical, allowed)[allowed], largest)
    below = np.max(critical, where=critical < barred, initial=barred - 2)
    return np.minimum(np.exp((below + barred) / 2 - 1e-9) * tails, expit(30))
