"""Inference that allows for stopping: a repeated interval, and the stagewise estimates."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.special import gammaincinv, ndtr, ndtri

from seqstan.arrays import Array
from seqstan.calibration.inversion import LEAST_TRIALS, Curve
from seqstan.calibration.policy import Policy, Rule, ScenarioRun, Thresholds
from seqstan.errors import SeqstanError
from seqstan.models.shared import borrowing
from seqstan.monitoring.axis import Axis
from seqstan.monitoring.boundaries import is_plain, nominal_probit, posterior_boundaries
from seqstan.monitoring.ordering import Evidence, Ordered, order_trials
from seqstan.monitoring.recalculation import Recalculated
from seqstan.monitoring.schedule import Schedule, spec_at
from seqstan.monitoring.widths import NORMAL_WIDTH, sds_of
from seqstan.results.records import AdjustedRecord, AnalysisRecord
from seqstan.scales import from_scale
from seqstan.simulation.job import Job
from seqstan.simulation.samples import sample_of
from seqstan.simulation.simulator import Simulator
from seqstan.spec.criteria import DELTA
from seqstan.surrogate.predictive import density

LEVEL = 0.95
_TIE = 0.01  # in probits: several times the error of a count's own fit
_LARGEST_PROBIT = 7.5  # whose probability can still be told from 1
_OTHER_PRECISION = 1.5  # times the posterior sd that the design expects, or that share of it
_OFF_THE_BOUND = 0.02  # posterior sds


@dataclass
class Estimates:
    """What could be found. `notes` say why anything else could not be."""

    adjusted: AdjustedRecord | None = None
    repeated: list[float | None] | None = None
    repeated_se: list[float | None] | None = None
    repeated_level: float | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _why_undefined(job: Job) -> str | None:
    spec, rules = job.spec, [job.spec.success, job.spec.failure]
    deciding = [spec.success, *(r for r in rules[1:] if getattr(r, "binding", False))]
    regions = [each for rule in deciding if rule for each in (rule, *rule.criteria)]
    kind = "comparisons" if spec.compares == "named" else spec.compares
    reasons = {
        f"the design selects among several {kind}": len(spec.comparison_names) > 1,
        "the allocation adapts to the outcomes": spec.analyses.adaptive,
        "an interim's efficacy rule stops enrolment, and not the trial": spec.stops_enrolment,
        "the design has no efficacy rule": not spec.success.is_given,
        "the hypothesis has two bounds": np.isfinite(spec.hypothesis.interval).all(),
        "a rule reads an estimand other than the effect": any(
            getattr(each, "estimand", DELTA) != DELTA for each in regions
        ),
        "the spec has no scenario named null": not set(spec.success.under) <= set(spec.scenarios),
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def estimate(
    simulator: Simulator,
    schedule: Schedule,
    found: Recalculated,
    record: AnalysisRecord,
    *,
    has_stopped: bool,
    repeats: bool,
) -> Estimates:
    """The adjusted estimates if the trial `has_stopped`, and a repeated interval if `repeats`."""
    wanted = ["adjusted estimate"] * has_stopped + ["repeated interval"] * repeats
    opening = f"There is no {' or '.join(wanted)}"
    if reason := _why_undefined(schedule.job):
        return Estimates(notes=[f"{opening}, since {reason}."])
    try:
        return _estimates(simulator, schedule, found, record, has_stopped, repeats)
    except SeqstanError as error:  # a user's model need not work at values that nobody asked for
        return Estimates(notes=[f"{opening}. {error}"], warnings=[f"{opening}. {error}"])


def _estimates(
    simulator: Simulator,
    schedule: Schedule,
    found: Recalculated,
    record: AnalysisRecord,
    has_stopped: bool,
    repeats: bool,
) -> Estimates:
    assert found.trials is not None
    job, now, simulated, result = schedule.job, schedule.now, found.trials.simulated, Estimates()
    nulls = found.policy.spending_runs("success")
    run = max(nulls, key=lambda run: found.figures[run].overall("success")[0])
    quantiles = np.sort(np.array([record["delta"]["median"], *(record["delta"]["interval"] or ())]))
    axis, sample = Axis.of(job, run.scenario, quantiles), sample_of(simulated)
    fitted = simulated.groups[0].analyses[now].quantiles
    sd = float(np.median(sds_of(axis, from_scale(job.model.delta_scale, fitted))))
    if np.abs(axis.effect(sample[run.scenario].delta)).max() > _OFF_THE_BOUND * sd:
        raise SeqstanError(
            f"In the scenario {run.scenario}, the effect is not on the bound of the hypothesis."
        )
    boundaries, evidence = (
        posterior_boundaries(found, sample, now),
        _evidence(axis.effect(quantiles), record),
    )
    evidence = evidence._replace(tie=evidence.tie * simulated.discrete)
    if repeats and np.isnan(boundaries.success[now]):
        result.notes.append("There is no repeated interval, since no alpha is spent here.")
        repeats = False
    if not (repeats or has_stopped):
        return result
    limit = boundaries.logits("success")[now]
    reach, blur = nominal_probit(found, sample[run.scenario], now, limit) if repeats else (0, 0)
    stages = list(schedule.stages[0 if has_stopped else now : now + 1])
    # An interim that sees patients still in follow-up is unlike a last analysis.
    later = schedule.stages[-1:] if job.has_pending and not schedule.is_last else []
    spec = spec_at(job, [*stages, *later], record["enrolled"], schedule.is_last)
    earlier = boundaries if has_stopped else None
    if has_stopped:
        result.adjusted = _p_value(found, schedule, run, boundaries, evidence)
    ordered = order_trials(simulator, axis, spec, len(stages) - 1, evidence, sd, earlier, reach)
    if repeats:
        is_met = evidence.probit + evidence.tie >= ndtri(boundaries.success[now])
        limits = _limits(axis, ordered, *ordered.alone, reach, is_met, blur * evidence.sd)
        result.repeated, result.repeated_se = limits
        result.repeated_level = 1 - 2 * _alpha(found, schedule)
    if (adjusted := result.adjusted) and ordered.stagewise:
        at_least, stronger = ordered.stagewise
        middle = at_least._replace(chances=(at_least.chances + stronger.chances) / 2)
        adjusted["estimate"], adjusted["estimate_se"] = _delta(
            axis, *_crossing(axis, ordered, middle, 0)
        )
        excludes = adjusted["p_value"] <= (tail := (1 - LEVEL) / 2)
        limits = _limits(axis, ordered, at_least, stronger, -ndtri(tail), excludes)
        adjusted["interval"], adjusted["interval_se"] = limits
    result.notes += _notes(axis, result)
    result.warnings += _other_precision(ordered)
    return result


def _evidence(effects: Array, record: AnalysisRecord) -> Evidence:
    probability, error = record["posterior_probability"], record["posterior_probability_se"]
    assert probability is not None and error is not None
    probit = float(np.clip(ndtri(probability), -_LARGEST_PROBIT, _LARGEST_PROBIT))
    tie = float(np.clip(3 * error / density(np.array(probit)), _TIE, 5 * _TIE))
    return Evidence(probit, tie, float(effects[1]), float(np.ptp(effects) / NORMAL_WIDTH))


def _alpha(found: Recalculated, schedule: Schedule) -> float:
    """The error of the success thresholds in a trial that never stops for failure."""
    budget, policy = schedule.budget("success")[-1], found.policy
    if not (np.isnan(budget) or policy.binding):
        return budget
    runs = (ScenarioRun(name, obeys=not policy.failure) for name in policy.under("success"))
    return max(found.figures[run].overall("success")[0] for run in runs)


def _p_value(
    found: Recalculated,
    schedule: Schedule,
    run: ScenarioRun,
    boundaries: Thresholds,
    evidence: Evidence,
) -> AdjustedRecord:
    """The record with only its p-value, which comes from the trials that placed the thresholds."""
    assert found.trials is not None
    now, trials = schedule.now, found.trials.simulated.trials
    success, failure = np.full((2, len(schedule.stages)), np.nan)
    success[:now], failure[:now] = boundaries.success[:now], boundaries.failure[:now]
    success[now] = ndtr(evidence.probit - evidence.tie)
    policy = Policy(Rule(False, success), Rule(False, failure[:-1]), binding=True)
    run = ScenarioRun(run.scenario)
    p, error = found.trials.checked(policy, policy.first_thresholds, [run])[run].overall("success")
    if is_limit := bool(p * trials < LEAST_TRIALS):
        p = float(gammaincinv(p * trials + 1, 0.975)) / trials  # Poisson's upper limit
    # Monte Carlo error must not put it on the other side of the error that has been spent.
    spent = schedule.budget("success")[now]
    is_near = is_limit or abs(p - spent) < 3 * error
    if (
        is_near
        and is_plain(found, "success", now)
        and not np.isnan(spent + boundaries.success[now])
    ):
        is_met = evidence.probit + evidence.tie >= ndtri(boundaries.success[now])
        p = min(p, spent) if is_met else max(p, float(np.nextafter(spent, 1)))
    return {
        "estimate": None,
        "estimate_se": None,
        "interval": [None, None],
        "interval_se": [None, None],
        "level": LEVEL,
        "p_value": p,
        "p_value_se": None if is_limit else error,
        "p_value_is_limit": is_limit,
    }


def _crossing(axis: Axis, ordered: Ordered, curve: Curve, probit: float) -> tuple[float, float]:
    """NaN where the null's other values leave no room for the effect that it would take."""
    simulated = curve.crossing(ordered.simulated, probit)[0]
    if np.isnan(simulated) or axis.scenario(simulated) is None:
        return np.nan, np.nan
    (effect, error), (middle, _) = (curve.crossing(ordered.effects, each) for each in (probit, 0))
    stretch, own = (
        np.interp(simulated, ordered.simulated, v) for v in (ordered.stretch, ordered.errors)
    )
    return effect + float(np.nan_to_num(effect - middle) * (stretch - 1)), float(
        np.hypot(error, own)
    )


def _limits(
    axis: Axis,
    ordered: Ordered,
    at_least: Curve,
    stronger: Curve,
    probit: float,
    excludes: bool,
    shared: float = 0,
) -> tuple[list[float | None], list[float | None]]:
    """An interval for delta, and its limits' errors. It `excludes` H1's bound if the test does.

    `shared` is a further error of both limits, as an effect.
    """
    (low, low_error), (high, high_error) = (
        _crossing(axis, ordered, *each) for each in ((at_least, -probit), (stronger, probit))
    )
    low = float(np.maximum(low, 0) if excludes else np.minimum(low, 0))
    ends = [
        _delta(axis, low, np.hypot(low_error, shared)),
        _delta(axis, high, np.hypot(high_error, shared)),
    ]
    values, errors = zip(*(ends if axis.delta(1) > axis.delta(0) else ends[::-1]), strict=True)
    return list(values), list(errors)


def _delta(axis: Axis, effect: float, error: float) -> tuple[float | None, float | None]:
    if np.isnan(effect):
        return None, None
    return axis.delta(effect), abs(axis.delta(effect + error) - axis.delta(effect - error)) / 2


def _notes(axis: Axis, found: Estimates) -> Iterator[str]:
    job, adjusted = axis.job, found.adjusted
    values = [
        *(found.repeated or ()),
        *((*adjusted["interval"], adjusted["estimate"]) if adjusted else ()),
    ]
    if None in values:
        yield (
            "What is not known lies at the edge of the effects that the model allows with the "
            f"other values of scenarios.{axis.null}, or beyond."
        )
    control = borrowing.Control.of(job.model, job.spec)
    if control and borrowing.borrows(job.model, job.spec, control, job.n):
        value = control.value_in(job.spec.scenarios[axis.null])
        yield (
            "The design borrows. Like its type I error, the figures that allow for stopping hold "
            f"if the true {control.key} is {value:g}, as in scenarios.{axis.null}."
        )


def _other_precision(ordered: Ordered) -> Iterator[str]:
    ratio = np.ptp(ordered.effects) / np.ptp(ordered.simulated)
    if not 1 / _OTHER_PRECISION < ratio < _OTHER_PRECISION:
        yield (
            f"The effect's posterior is {ratio:.2g} times as wide as in trials simulated under "
            "the design's scenarios, so those describe this trial poorly. The intervals that allow "
            "for stopping are rescaled to its width, and are approximate."
        )
