"""The result's keys, from a design and the trials that it was measured on."""

from collections.abc import Iterator

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.base import Rules, Thresholds
from seqstan.calibration.performance import (
    FAILURE,
    INCONCLUSIVE,
    REVERSED,
    SUCCESS,
    SUCCESS_UNHEEDED,
    Performance,
)
from seqstan.calibration.power import last_rule_alone, one_analysis, power_of
from seqstan.calibration.stopping import apply_rules, first_met
from seqstan.calibration.thresholds import calibrate
from seqstan.engines.choice import engine_version
from seqstan.engines.fitting import sampler_settings
from seqstan.models.visits import visits_of
from seqstan.planning.boundaries import count_boundaries
from seqstan.planning.characteristics import (
    estimate_at_stop,
    example_trials,
    sizes_at_stop,
    true_successes,
)
from seqstan.planning.close_calls import close_call_warnings, close_calls
from seqstan.planning.estimate_boundaries import estimate_boundaries
from seqstan.planning.planner import Planner
from seqstan.planning.prior import summarise_prior
from seqstan.planning.reversals import reversals
from seqstan.planning.rules import failure_record, success_record
from seqstan.results.keys import FORMAT, plain
from seqstan.results.records import DesignRecord, HypothesisRecord, ScenarioRecord
from seqstan.simulation.base import FitDiagnostics, Simulation
from seqstan.simulation.effort import effort_for
from seqstan.spec import Spec
from seqstan.spec.criteria import DELTA

_FEW_TRIALS = 10
_NOTABLE = 0.001  # of a scenario's trials


def summarise(
    planner: Planner,
    n: int,
    thresholds: Thresholds,
    found: Performance,
    measures: dict[str, dict[str, Array]],
    simulation: Simulation | None,
) -> DesignRecord:
    """`simulation` is the confirming one. Without it, what only it can tell is None."""
    spec, rules, model = planner.spec, planner.rules, planner.study.model
    job = planner.simulator.job_at(n)
    scenarios: dict[str, ScenarioRecord] = {}
    overturned = reversals(planner, thresholds, found, simulation)
    for name, trials in found.sample.items():
        stops = apply_rules(trials, rules, thresholds)
        chances, errors = found.probabilities[name].tolist(), found.errors[name].tolist()
        added = np.hypot(*found.estimation_errors[name][[SUCCESS, FAILURE]])
        added = np.hypot(added, found.estimation_errors[name][REVERSED])
        scenarios[name] = {
            "values": spec.scenarios[name],
            "delta": float(np.median(trials.delta)),
            "success": chances[SUCCESS],
            "success_se": errors[SUCCESS],
            "failure": chances[FAILURE],
            "failure_se": errors[FAILURE],
            "success_without_failure_rule": chances[SUCCESS_UNHEEDED],
            "success_without_failure_rule_se": errors[SUCCESS_UNHEEDED],
            "inconclusive": chances[INCONCLUSIVE][-1],
            "inconclusive_se": errors[INCONCLUSIVE][-1],
            **overturned[name],
            **sizes_at_stop(stops, measures[name], model.arms, added),
            "estimate": estimate_at_stop(stops, simulation, name) if simulation else None,
            **true_successes(trials, stops, spec.hypothesis.interval),
            "example_trials": example_trials(trials, stops, thresholds.final, spec.predictions),
        }
    boundaries, estimates, calls = None, [], []
    if simulation is not None:
        calls = close_calls(simulation, rules, thresholds, model.arms)
        boundaries = count_boundaries(simulation, rules, thresholds, calls)
        estimates = estimate_boundaries(simulation, spec.regions, rules, thresholds)
    record = common_keys(
        planner,
        n,
        thresholds,
        min(trials.size for trials in found.sample.values()),
        [each.diagnostics for each in (*planner.simulations, *planner.extensions)],
        [
            *short_of_target(
                {k: {m: v[-1] for m, v in own.items()} for k, own in measures.items()}
            ),
            *close_call_warnings(calls),
            *_both_met(spec, rules, thresholds, found),
        ],
    )
    record = {
        **record,
        "scenarios": scenarios,
        "confirmed": simulation is not None,
        "prior": summarise_prior(job, simulation),
        "one_analysis_power": _one_analysis_power(rules, found),
        "boundaries": boundaries,
        "estimate_boundaries": estimates,
        "close_calls": calls,
        "audit": simulation.audit if simulation else [],
    }
    return plain(record)


def common_keys(
    planner: Planner,
    n: int,
    thresholds: Thresholds,
    trials: int,
    fits: list[FitDiagnostics],
    further_warnings: list[str],
) -> DesignRecord:
    """What every kind of design has, with the other keys empty."""
    spec, rules, model = planner.spec, planner.rules, planner.study.model
    job, diagnostics = planner.simulator.job_at(n), _diagnostics(fits)
    warnings = [
        *planner.warnings,
        *planner.simulator.warnings,
        *_too_few_trials(spec, rules, thresholds, trials),
        *_bad_fits(diagnostics),
        *further_warnings,
    ]
    hypothesis: HypothesisRecord = {"lower": spec.hypothesis.lower, "upper": spec.hypothesis.upper}
    if spec.hypothesis.best:
        hypothesis["best"] = spec.hypothesis.best
    return {
        "format": FORMAT,
        "title": spec.title,
        "n": n,
        "n_interval": None,
        "sizes": job.course.planned_sizes(),
        "success": success_record(spec, rules, thresholds),
        "failure": failure_record(spec, rules, thresholds),
        "scenarios": {},
        "confirmed": True,
        "model": {
            "name": model.label,
            "arms": list(model.arms),
            "delta": model.delta_label,
            "visits": list(visits_of(model)[0]) or None,
        },
        "hypothesis": hypothesis,
        "count": spec.analyses.count,
        "randomization": spec.analyses.randomization,
        "prior": {
            "distributions": {name: str(prior) for name, prior in model.priors.items()},
            "probability_h1": None,
            "effective_sample_size": {},
        },
        "power_by_effect": None,
        "drift": None,
        "drift_run": None,
        "one_analysis_n": None,
        "one_analysis_power": None,
        "search": None,
        "optimum": None,
        "boundaries": None,
        "estimate_boundaries": [],
        "close_calls": [],
        "engine": job.engine,
        "engine_version": engine_version(job.engine),
        "method": spec.simulation.method,
        "trials": trials,
        "futures": effort_for(job, "full").futures if rules.predictive else None,
        "seed": spec.simulation.seed,
        "sampler": sampler_settings(effort_for(job, "full").draws),
        "stan_fits": planner.simulator.fits,
        "diagnostics": diagnostics,
        "audit": [],
        "warnings": list(dict.fromkeys(warnings)),
    }


def compared_alpha(rules: Rules, found: Performance) -> float:
    """The type I error that a design with one analysis is allowed: the target, or else as found."""
    target = float(rules.success.targets[-1])
    row = SUCCESS if rules.binding else SUCCESS_UNHEEDED
    return float(found.probabilities["null"][row, -1]) if np.isnan(target) else target


def _one_analysis_power(rules: Rules, found: Performance) -> float | None:
    """Of the last analysis alone, on the very trials on which the type I error was found."""
    names = rules.scenarios
    if not (rules.last and rules.success.active.any() and set(names) <= found.sample.keys()):
        return None
    sample = one_analysis({name: found.sample[name] for name in names})
    alpha = compared_alpha(rules, found)
    if alpha * sample["null"].size < _FEW_TRIALS:
        return None
    single = last_rule_alone(rules, alpha)
    return power_of(single, sample, calibrate(single, sample))


def _diagnostics(each: list[FitDiagnostics]) -> FitDiagnostics:
    """Over every simulation that the design rests on."""
    return {
        "fits": sum(d["fits"] for d in each),
        "draws": sum(d["draws"] for d in each),
        "retried": sum(d["retried"] for d in each),
        "bad": sum(d["bad"] for d in each),
        "divergences": sum(d["divergences"] for d in each),
        "max_rhat": max(filter(None, (d["max_rhat"] for d in each)), default=None),
        "min_ess": min(filter(None, (d["min_ess"] for d in each)), default=None),
        "problem": next(filter(None, (d["problem"] for d in each)), None),
    }


def _bad_fits(diagnostics: FitDiagnostics) -> Iterator[str]:
    if diagnostics["bad"]:
        yield (
            f"{diagnostics['bad']:,} of {diagnostics['fits']:,} Stan fits stayed bad after harder "
            f"tries; in the first, {diagnostics['problem']}. Their trials are still counted, "
            "with probabilities from the regression where Stan gave none."
        )


def _too_few_trials(spec: Spec, rules: Rules, thresholds: Thresholds, trials: int) -> Iterator[str]:
    for name, rule in rules.named.items():
        if rule.fixed:
            continue
        error, values = spec.rules[name].error_key, getattr(thresholds, name)
        few = (rule.targets > 0) & (rule.targets * trials < _FEW_TRIALS)
        if few.any():
            off = (
                " Where there are too few to place it, it is off."
                if np.isnan(values[few]).any()
                else ""
            )
            yield (
                f"With {trials:,} trials, fewer than {_FEW_TRIALS} spend {error} by analysis "
                f"{np.flatnonzero(few)[-1] + 1}, so the threshold up to there is rough.{off} The "
                f"overall error rate is unaffected. Raise simulation.trials for a sharper one."
            )


def _both_met(
    spec: Spec, rules: Rules, thresholds: Thresholds, found: Performance
) -> Iterator[str]:
    """Efficacy can be shown in the very trial that a rule on toxicity would stop."""
    failure = spec.failure
    if not failure or {failure.estimand, *(c.estimand for c in failure.criteria)} == {DELTA}:
        return
    for name, trials in found.sample.items():
        first = first_met(trials, rules, "success", thresholds)
        both = (first == first_met(trials, rules, "failure", thresholds)) & (first <= rules.last)
        if both.mean() > _NOTABLE:
            yield (
                f"Under {name}, {both.mean():.1%} of trials meet both rules at one analysis. They "
                "count as successes, since success is checked first. If failure should prevail, "
                "add its criterion under [[success.and]]."
            )


def short_of_target(measures: dict[str, dict[str, Array]]) -> Iterator[str]:
    """From each scenario's measures at the last analysis."""
    for name, measured in measures.items():
        if (
            "short_of_target" in measured
            and (share := measured["short_of_target"].mean()) > _NOTABLE
        ):
            yield (
                f"Under {name}, {share:.1%} of trials never reach the last analysis' number of "
                "events. They are analysed when follow-up ends. Enrol more patients to avoid that."
            )
