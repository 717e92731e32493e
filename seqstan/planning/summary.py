"""The result's keys, from a design and the trials that it was measured on."""

from collections.abc import Iterator

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.base import Rules, Thresholds
from seqstan.calibration.performance import FAILURE, SUCCESS, SUCCESS_UNHEEDED, Performance
from seqstan.calibration.power import calibrate_sample, one_analysis, one_analysis_rules, power_of
from seqstan.calibration.stopping import apply_rules
from seqstan.engines.choice import engine_version
from seqstan.planning.boundaries import count_boundaries
from seqstan.planning.characteristics import estimate_at_stop, example_trials, sizes_at_stop
from seqstan.planning.close_calls import close_call_warnings, close_calls
from seqstan.planning.planner import Planner
from seqstan.planning.prior import summarise_prior
from seqstan.results.keys import FORMAT, plain
from seqstan.results.records import DesignRecord, FailureRecord, ScenarioRecord
from seqstan.simulation.base import FitDiagnostics, Simulation
from seqstan.simulation.effort import effort_for

_FEW_TRIALS = 10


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
    for name, trials in found.sample.items():
        stops = apply_rules(trials, rules, thresholds)
        chances, errors = found.probabilities[name].tolist(), found.errors[name].tolist()
        added = np.hypot(*found.estimation_errors[name][[SUCCESS, FAILURE]])
        scenarios[name] = {
            "values": spec.scenarios[name],
            "delta": float(np.median(trials.delta)),
            "success": chances[SUCCESS],
            "success_se": errors[SUCCESS],
            "failure": chances[FAILURE],
            "failure_se": errors[FAILURE],
            "success_without_failure_rule": chances[SUCCESS_UNHEEDED],
            "success_without_failure_rule_se": errors[SUCCESS_UNHEEDED],
            **sizes_at_stop(stops, measures[name], model.arms, added),
            "estimate": estimate_at_stop(stops, simulation, name) if simulation else None,
            "example_trials": example_trials(
                trials, stops, thresholds.final, spec.predictive_analyses
            ),
        }
    boundaries, calls = None, []
    if simulation is not None:
        calls = close_calls(simulation, rules, thresholds, model.arms)
        boundaries = count_boundaries(simulation, rules, thresholds)
    trials_made = min(trials.size for trials in found.sample.values())
    diagnostics = _diagnostics(planner.simulations)
    warnings = [
        *planner.warnings,
        *planner.simulator.warnings,
        *_too_few_trials(rules, thresholds, trials_made),
        *_bad_fits(diagnostics),
        *_short_of_target(measures),
        *close_call_warnings(calls),
    ]
    failure: FailureRecord | None = None
    if spec.failure and rules.failure:
        failure = {
            "on": spec.failure.on,
            "thresholds": plain(thresholds.failure),
            "beta": plain(rules.failure.targets),
            "binding": rules.binding,
            "lower": spec.failure.lower,
            "upper": spec.failure.upper,
        }
    record: DesignRecord = {
        "format": FORMAT,
        "title": spec.title,
        "n": n,
        "n_interval": None,
        "sizes": job.course.planned_sizes(),
        "success": {
            "on": spec.success.on,
            "thresholds": plain(thresholds.success),
            "alpha": plain(rules.success.targets),
        },
        "failure": failure,
        "scenarios": scenarios,
        "confirmed": simulation is not None,
        "model": {"name": model.label, "arms": list(model.arms), "delta": model.delta_label},
        "hypothesis": {"lower": spec.hypothesis.lower, "upper": spec.hypothesis.upper},
        "count": spec.analyses.count,
        "randomization": spec.analyses.randomization,
        "prior": summarise_prior(job, simulation),
        "one_analysis_n": None,
        "one_analysis_power": _one_analysis_power(rules, found),
        "search": None,
        "boundaries": boundaries,
        "close_calls": calls,
        "engine": job.engine,
        "engine_version": engine_version(job.engine),
        "method": spec.simulation.method,
        "trials": trials_made,
        "futures": effort_for(job, "full").futures if rules.predictive else None,
        "seed": spec.simulation.seed,
        "stan_fits": planner.simulator.fits,
        "diagnostics": diagnostics,
        "audit": simulation.audit if simulation else [],
        "warnings": list(dict.fromkeys(warnings)),
    }
    return plain(record)


def compared_alpha(rules: Rules, found: Performance) -> float:
    """The type I error that a design with one analysis is allowed: the target, or else as found."""
    target = float(rules.success.targets[-1])
    row = SUCCESS if rules.binding else SUCCESS_UNHEEDED
    return float(found.probabilities["null"][row, -1]) if np.isnan(target) else target


def _one_analysis_power(rules: Rules, found: Performance) -> float | None:
    """Of the last analysis alone, on the very trials on which the type I error was found."""
    names = ("null", "alternative")
    if len(rules.success.targets) == 1 or not set(names) <= found.sample.keys():
        return None
    sample = one_analysis({name: found.sample[name] for name in names})
    alpha = compared_alpha(rules, found)
    if alpha * sample["null"].size < _FEW_TRIALS:
        return None
    single = one_analysis_rules(alpha)
    return power_of(single, sample, calibrate_sample(single, sample))


def _diagnostics(simulations: list[Simulation]) -> FitDiagnostics:
    """Over every simulation that the design rests on."""
    each = [simulation.diagnostics for simulation in simulations]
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


def _too_few_trials(rules: Rules, thresholds: Thresholds, trials: int) -> Iterator[str]:
    named = [
        ("alpha", rules.success, thresholds.success),
        ("beta", rules.failure, thresholds.failure),
    ]
    for error, rule, values in named:
        if rule is None or rule.fixed:
            continue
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


def _short_of_target(measures: dict[str, dict[str, Array]]) -> Iterator[str]:
    for name, measured in measures.items():
        if (
            "short_of_target" in measured
            and (share := measured["short_of_target"][-1].mean()) > 0.001
        ):
            yield (
                f"Under {name}, {share:.1%} of trials never reach the last analysis' number of "
                "events. They are analysed when follow-up ends. Enrol more patients to avoid that."
            )
