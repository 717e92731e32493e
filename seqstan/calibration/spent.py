"""Thresholds that spend a rule's error: one at a time to a budget, or all scaled by one factor.

Failure is success in a mirror, so here high values are errors for both rules.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from seqstan.arrays import Array
from seqstan.calibration.cuts import CutLimits, as_threshold, cut_above, cut_in_tail, rounded
from seqstan.calibration.policy import Policy, RuleName, Thresholds
from seqstan.calibration.status import Status, any_of

# Stopping enrolment in a trial that will fail spends no alpha, so alpha alone does not forbid it.
_LEAST_TO_STOP_ENROLMENT = 0.5
_NEVER = np.float32(-np.inf)


class Evidence(NamedTuple):
    """A rule's joined logits. If it only closes enrolment, `followed` are the last rule's."""

    logits: Array
    followed: Array | None


def budgeted_threshold(
    policy: Policy,
    name: RuleName,
    analysis: int,
    spending: Sequence[tuple[Status, Evidence]],
    attainable: Sequence[Array],
    sharp: bool,
    final: float,
    safest: Thresholds | None,
) -> float:
    """The most lenient threshold that keeps the cumulative error of each run within its budget."""
    rule, sign, is_interim = policy.rules[name], _sign(name), analysis < policy.last
    limits = CutLimits.of(sharp=sharp, predictive=rule.predictive and is_interim, fails=sign < 0)
    if safest is not None:
        limits = limits.at_least(sign * safest.logits(name)[analysis])
    if name == "success" and policy.stops_enrolment and is_interim:
        limits = limits.at_least(logit(_LEAST_TO_STOP_ENROLMENT))
    pools, cuts = [(each if sign > 0 else -each).ravel() for each in attainable], []
    stakes = (_at_stake(status, name, analysis, own, final) for status, own in spending)
    for values, erred in chain.from_iterable(stakes):
        spent, trials = int(np.count_nonzero(erred | (values == np.inf))), len(values)
        values = values.compress(np.isfinite(values) & ~erred)
        budget = rule.allowed[analysis] * trials
        if is_interim and 0 < budget < policy.least_errors < values.size / 10:
            earlier = np.nanmax([0, *rule.allowed[:analysis]]) * trials
            cuts.append(cut_in_tail(values, budget - earlier))
            # A tail that is heavier than a normal one may spend no more than chance explains.
            most = budget + 2 * budget**0.5 + 2
            cuts.append(cut_above(values, spent, most, pools, limits.margin))
        else:
            cuts.append(cut_above(values, spent, budget, pools, limits.margin))
    return as_threshold(sign * limits.applied(cuts))


def _at_stake(
    status: Status, name: RuleName, analysis: int, evidence: Evidence, final: float
) -> list[tuple[Array, Array]]:
    """Find which thresholds would make each trial an error of the rule at this analysis.

    Each error rate that must be held gets a pair of arrays: the highest cut at which a trial errs
    now, and whether it has erred already.
    """
    (logits, followed), judged = evidence, status.judged(analysis)
    if name == "failure":
        # A comparison that was dropped before stays so at any cut.
        values = np.where(status.dropped, -_NEVER, _masked(-logits, judged))
        return [(_failure_value(status, values), status.failure_error(status.dropped))]
    false = ~status.effective
    if followed is None:
        if status.policy.alike:
            each = (_of_false(status, v) for v in (_masked(logits, judged), status.succeeded))
            return list(zip(*each, strict=True))
        return [(_highest(_masked(logits, judged & false)), any_of(status.succeeded & false))]
    confirmed = any_of(judged & false & (followed >= final))
    erred = any_of(status.open & false & (status.followed["success"] >= final))
    return [(_highest(_masked(logits, judged & confirmed)), erred)]


def _of_false(status: Status, values: Array) -> list[Array]:
    """Gather the ineffective comparisons' values, in one array for each shared type I error."""
    false = np.broadcast_to(~status.effective, values.shape)
    return [values[own][false[own]] for own in map(list, status.policy.alike) if false[own].any()]


def _failure_value(status: Status, values: Array) -> Array:
    """From the cut that drops each comparison, to the cut at which the drops are an error."""
    policy, wanted = status.policy, status.wanted
    if policy.error_outcome("failure") == "dropped":
        return _highest(values)
    if policy.power_of == "all":
        return _highest(_masked(values, wanted))
    return _masked(reduce(np.minimum, np.where(wanted, values, -_NEVER)), any_of(wanted))


def _sign(name: RuleName) -> int:
    return 1 if name == "success" else -1


def _masked(values: Array, kept: Array) -> Array:
    """The values, with minus infinity where they are not kept or are NaN."""
    # A minimum with either infinity is several times as fast as np.where.
    return np.fmax(np.minimum(values, (kept.view(np.int8) - np.float32(0.5)) * -_NEVER), _NEVER)


def _highest(values: Array) -> Array:
    return reduce(np.maximum, values)


def scaled_thresholds(
    policy: Policy, name: RuleName, runs: Sequence[Status], safest: Thresholds | None
) -> Array:
    """The given thresholds, with their tails scaled to the overall error in runs that overlook."""
    rule, sign = policy.rules[name], _sign(name)
    assert rule.given is not None
    given = 1 - rule.given if sign > 0 else rule.given
    tails = np.min([_scaled_tails(status, name, given) for status in runs], axis=0)
    scaled = 1 - tails if sign > 0 else tails
    found = np.array([np.nan if np.isnan(p) else rounded(p, up=sign > 0) for p in scaled])
    return found if safest is None else sign * np.maximum(sign * found, sign * safest.of(name))


def _scaled_tails(status: Status, name: RuleName, tails: Array) -> Array:
    """`tails` times the largest factor that keeps the overall error within budget.

    A comparison is decided once its tail probability is below the factor times that analysis'
    `tails`. So each trial has one critical factor, and the answer is a quantile of them.
    """
    rule, false, size = status.policy.rules[name], ~status.effective, status.trials
    overall = np.nanmax(rule.allowed)

    def allowed(trials: int) -> int:
        return min(int(overall * trials + 1e-9), trials - 1)

    def log_factor(logits: Array, t: int) -> Array:
        values = _sign(name) * logits.astype(float)
        factor = -np.log1p(np.exp(values.clip(-700, 700))) - np.log(tails[t])
        return np.where(values > -np.inf, factor, np.inf)

    seen = {t: each for t, each in status.overlooked.items() if not np.isnan(tails[t])}
    deciding = np.array([log_factor(logits, t) for t, (logits, _) in seen.items()])
    if name == "success" and status.policy.stops_enrolment:
        confirming = [
            np.where(false & ~np.isnan(own), log_factor(own if last is None else last, -1), np.inf)
            for own, last in seen.values()
        ]
        found = [_first_excess(deciding.min(axis=1), np.min(confirming, axis=1), allowed(size))]
    else:
        soonest = -deciding.min(axis=0)
        if name == "failure":
            each = [_failure_value(status, soonest)]
        else:
            each = _of_false(status, soonest) or [_highest(_masked(soonest, false))]
        found = [(-v, np.partition(-v, allowed(len(v)))[allowed(len(v))]) for v in each]
    critical, barred = min(found, key=lambda pair: pair[1])
    barred = min(barred, -np.log(np.nanmax(tails)))
    below = np.max(critical, where=critical < barred, initial=barred - 2)
    return np.minimum(np.exp((below + barred) / 2 - 1e-9) * tails, expit(30))


def _first_excess(stopping: Array, confirming: Array, allowed: int) -> tuple[Array, float]:
    """The factors at which the errors change, up to the first that exceeds `allowed`, and that one.

    Both have shape (analyses, trials). A trial is an error at an analysis from where it both stops
    and is confirmed there, until a larger factor stops it sooner.
    """
    starts = np.maximum(stopping, confirming)
    sooner = np.minimum.accumulate(stopping, axis=0)[:-1]
    ends = np.vstack([np.full((1, stopping.shape[1]), np.inf), sooner])
    starts, ends = starts[starts < ends], ends[starts < ends]
    # The first excess nearly always comes soon, and sorting only that far is many times as fast.
    soon = min(2 * allowed, len(starts) - 1)
    for reach in (np.partition(starts, soon)[soon] if starts.size else np.inf, np.inf):
        begun, over = (np.sort(each[each <= reach]) for each in (starts, ends))
        errors = np.arange(1, len(begun) + 1) - np.searchsorted(over, begun, side="right")
        if (errors > allowed).any():
            break
    return np.append(begun, over), float(begun[errors > allowed].min(initial=np.inf))
