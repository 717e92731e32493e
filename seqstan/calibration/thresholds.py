"""Thresholds that hold a design's error rates on simulated trials."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from seqstan.arrays import Array
from seqstan.calibration.base import Rule, RuleName, Rules, Sample, Thresholds
from seqstan.calibration.cuts import CutLimits, as_threshold, cut_above, rounded
from seqstan.calibration.stopping import first_met, followed_statistic, rule_statistic

_FREE_ROUNDS = 6
# Stopping enrolment in a trial that will fail spends no alpha, so alpha alone does not forbid it.
_LEAST_TO_STOP_ENROLMENT = 0.5


class _Spending(NamedTuple):
    """A scenario in which error is spent. High `values` stop a trial, up to its `last_chance`.

    If that only stops enrolment, it is an error only where `followed` meets the last threshold.
    """

    values: Sequence[Array]
    last_chance: Array
    followed: Sequence[Array] | None = None


def calibrate(rules: Rules, sample: Sample) -> Thresholds:
    """Each open rule's thresholds spend its error, under every scenario that it names.

    With a binding or predictive rule each set depends on the other, so they are iterated to a
    fixed point. Discrete outcomes can make that cycle: after a few rounds thresholds may only
    move to the safe side, which ends with every budget kept.
    """
    current = _starting(rules)
    coupled = rules.success.predictive or rules.binding
    for round_ in range(1000):
        safe = current if round_ >= _FREE_ROUNDS else None
        success, failure = current.success, current.failure
        if not rules.success.fixed:
            success = _calibrated(rules, "success", sample, current, safe)
        if rules.failure and not rules.failure.fixed:
            failure = _calibrated(rules, "failure", sample, Thresholds(success, failure), safe)
        previous, current = current, Thresholds(success, failure)
        if not coupled or current == previous:
            return current
    raise RuntimeError("the thresholds did not settle")


def _starting(rules: Rules) -> Thresholds:
    success = 1 - rules.success.targets if rules.success.given is None else rules.success.given
    failure = np.full(len(rules.failure.active) if rules.failure else rules.last, np.nan)
    if rules.failure and rules.failure.given is not None:
        failure = rules.failure.given
    return Thresholds(success, failure)


def _calibrated(
    rules: Rules, name: RuleName, sample: Sample, now: Thresholds, safe: Thresholds | None
) -> Array:
    """Failure is success in a mirror: low logits become high ones."""
    rule, fails = rules.named[name], name == "failure"
    sign = -1 if fails else 1

    def values(scenario: str) -> list[Array]:
        found = rule_statistic(sample[scenario], rules, name, now.final)
        return [-each for each in found] if fails else found

    def last_chance(scenario: str) -> Array:
        if fails:
            return first_met(sample[scenario], rules, "success", now) - 1
        if rules.binding:
            return first_met(sample[scenario], rules, "failure", now)
        return np.full(sample[scenario].size, rules.last, dtype=np.int8)

    def followed(scenario: str) -> list[Array] | None:
        return followed_statistic(sample[scenario], rules) if closes else None

    closes = rules.stops_enrolment and not fails
    spending = {s: _Spending(values(s), last_chance(s), followed(s)) for s in rules.under(name)}
    if rule.given is not None:
        found = _scaled_together(rule, fails, spending.values())
        return (
            found if safe is None else sign * np.maximum(sign * found, sign * getattr(safe, name))
        )
    pools = [spending[s].values if s in spending else values(s) for s in sample]
    sharp = sample[rules.under(name)[0]].sharp
    floors = np.full(len(rule.active), -np.inf) if safe is None else sign * safe.logits(name)
    if closes:
        pools = [
            [*pool[:-1], np.concatenate(followed(s) or ())]
            for s, pool in zip(sample, pools, strict=True)
        ]
        floors[:-1] = floors[:-1].clip(logit(_LEAST_TO_STOP_ENROLMENT))
    limits = [
        CutLimits.of(
            sharp=sharp, predictive=rule.predictive and t < rules.last, fails=fails
        ).at_least(floor)
        for t, floor in enumerate(floors)
    ]
    cuts = _sequential(rule.targets, list(spending.values()), pools, limits, now.final)
    return np.array([as_threshold(sign * cut) for cut in cuts])


def _sequential(
    budgets: Array,
    scenarios: Sequence[_Spending],
    pools: Sequence[Sequence[Array]],
    limits: Sequence[CutLimits],
    final: float,
) -> Array:
    """At each analysis in turn, the lowest cut that keeps every cumulative error within budget."""
    cuts = np.full(len(budgets), np.inf)
    stopped = [np.zeros(each.last_chance.size, dtype=bool) for each in scenarios]
    decided = [np.full(each.last_chance.size * bool(each.followed), -np.inf) for each in scenarios]
    for t in np.flatnonzero(~np.isnan(budgets)).tolist():
        attainable, each_cut = [pool[t] for pool in pools], []
        running = [~done & (s.last_chance >= t) for s, done in zip(scenarios, stopped, strict=True)]
        for each, done, still, ends in zip(scenarios, stopped, running, decided, strict=True):
            if each.followed is None:
                values, errors = each.values[t].compress(still), np.count_nonzero(done)
            elif t < len(budgets) - 1:
                values = each.values[t][still & (each.followed[t] >= final)]
                errors = np.count_nonzero(ends >= final)
            else:  # this cut also decides the trials that stopped enrolling
                values, errors = np.append(each.values[t][still], ends[done]), np.intp(0)
            spent = int(errors + np.count_nonzero(values == np.inf))
            values, budget = values[np.isfinite(values)], budgets[t] * still.size
            each_cut.append(cut_above(values, spent, budget, attainable, limits[t].margin))
        cuts[t] = limits[t].applied(each_cut)
        for each, done, still, ends in zip(scenarios, stopped, running, decided, strict=True):
            done |= (stops := still & (each.values[t] >= cuts[t]))
            if each.followed is not None:
                ends[stops] = each.followed[t][stops]
    return cuts


def scaled_success(rule: Rule, logits: Iterable[Mapping[int, Array]]) -> Array:
    """For sets of trials that never stop, each with its logits by the rule's analyses."""

    def spending(own: Mapping[int, Array]) -> _Spending:
        values = [own.get(t, own[max(own)]) for t in range(len(rule.active))]
        return _Spending(values, np.full(len(values[-1]), len(values)))

    return _scaled_together(rule, False, map(spending, logits))


def _scaled_together(rule: Rule, fails: bool, scenarios: Iterable[_Spending]) -> Array:
    assert rule.given is not None
    given = rule.given if fails else 1 - rule.given
    tails = np.min([_scaled(rule, given, each) for each in scenarios], axis=0)
    scaled = tails if fails else 1 - tails
    return np.array([np.nan if np.isnan(p) else rounded(p, up=not fails) for p in scaled])


def _scaled(rule: Rule, tails: Array, trials: _Spending) -> Array:
    """`tails` times the largest factor that keeps the overall error within budget.

    A trial stops once its tail probability is below the factor times that analysis' `tails`, so
    each trial has one critical factor, and the answer is a quantile of them.
    """
    assert rule.overall is not None

    def log_factor(values: Array, t: int) -> Array:
        logits = values.astype(float).clip(-700, 700)
        return -np.log1p(np.exp(logits)) - np.log(tails[t])

    at, size = np.flatnonzero(rule.active).tolist(), trials.last_chance.size
    stopping = [
        np.where(trials.last_chance >= t, log_factor(trials.values[t], t), np.inf) for t in at
    ]
    largest, allowed = -np.log(np.nanmax(tails)), min(int(rule.overall * size + 1e-9), size - 1)
    if trials.followed is None:
        critical = np.min(stopping, axis=0)
        barred = min(np.partition(critical, allowed)[allowed], largest)
    else:
        confirming = [log_factor(trials.followed[t], -1) for t in at]
        critical, barred = _first_excess(np.array(stopping), np.array(confirming), allowed)
        barred = min(barred, largest)
    below = np.max(critical, where=critical < barred, initial=barred - 2)
    return np.minimum(np.exp((below + barred) / 2 - 1e-9) * tails, expit(30))


def _first_excess(stopping: Array, confirming: Array, allowed: int) -> tuple[Array, float]:
    """Every factor at which the errors change, and the first at which they exceed `allowed`.

    Both have shape (analyses, trials). A trial is an error at an analysis from where it both stops
    and is confirmed there, until a larger factor stops it sooner.
    """
    starts = np.maximum(stopping, confirming)
    sooner = np.minimum.accumulate(stopping, axis=0)[:-1]
    ends = np.vstack([np.full((1, stopping.shape[1]), np.inf), sooner])
    starts, ends = np.sort(starts[starts < ends]), np.sort(ends[starts < ends])
    errors = np.arange(1, len(starts) + 1) - np.searchsorted(ends, starts, side="right")
    return np.append(starts, ends), float(starts[errors > allowed].min(initial=np.inf))
