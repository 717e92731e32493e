"""The result's keys, from a design and the trials that it was measured on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from seqstan.calibration.correction import allowing_for
from seqstan.calibration.loop import Stored, fresh_statuses, run_trials
from seqstan.calibration.performance import alpha_run, at_analysis
from seqstan.calibration.policy import Policy, ScenarioRun
from seqstan.calibration.power import last_rule_alone, one_analysis, power_of
from seqstan.calibration.thresholds import calibrate
from seqstan.engines.choice import engine_version, engines_in_use
from seqstan.engines.fitting import sampler_settings
from seqstan.models.visits import visits_of
from seqstan.planning.boundaries import count_boundaries
from seqstan.planning.characteristics import scenario_record
from seqstan.planning.close_calls import close_call_warnings, close_calls
from seqstan.planning.confirmation import Measured
from seqstan.planning.estimate_boundaries import estimate_boundaries
from seqstan.planning.planner import Planner
from seqstan.planning.poorly_known import poorly_known
from seqstan.planning.prior import summarise_prior
from seqstan.planning.rules import comparison_records, failure_record, success_record
from seqstan.planning.selection import dose_description, selection_findings
from seqstan.results.keys import FORMAT, plain
from seqstan.results.records import DesignRecord, HypothesisRecord
from seqstan.simulation.base import FitDiagnostics
from seqstan.simulation.comparisons import has_one_question
from seqstan.simulation.effort import effort_for
from seqstan.simulation.fits import fits_by_engine
from seqstan.spec import Spec
from seqstan.spec.criteria import DELTA

_FEW_TRIALS = 10
_NOTABLE = 0.001  # of a scenario's trials


def summarise(planner: Planner, found: Measured) -> DesignRecord:
    """The result's keys. What only a confirming simulation can tell is empty without one."""
    spec, policy, model = planner.spec, planner.policy, planner.study.model
    job, thresholds, simulated = (
        planner.simulator.job_at(found.n),
        found.thresholds,
        found.simulated,
    )
    scenarios = {name: scenario_record(spec, model.arms, name, found) for name in found.sample}
    for name, scenario in scenarios.items():
        scenario.update(selection_findings(model, found.figures[ScenarioRun(name)]))
    # Boundaries are of one comparison, whose data sets then have tables to themselves.
    group = simulated.groups[0] if simulated and has_one_question(job) else None
    boundaries, estimates, calls = None, [], []
    if group:
        calls = close_calls(group, policy, thresholds, model.arms)
        boundaries = count_boundaries(group, policy, thresholds, calls)
        estimates = estimate_boundaries(group, spec.regions, policy, thresholds)
    trials, sizes = max(s.trials for s in found.statuses.values()), job.course.planned_sizes()
    made = (*planner.simulations, *planner.extensions)
    diagnostics = _diagnostics([each for simulation in made for each in simulation.diagnostics])
    warnings = [
        *planner.warnings,
        *planner.simulator.warnings,
        *_too_few_trials(spec, policy, found),
        *_bad_fits(diagnostics),
        *_counted_fits(diagnostics),
        *(() if spec.simulation.draft else poorly_known(found, scenarios)),
        *_short_of_target(found),
        *close_call_warnings(calls),
        *_both_met(spec, policy, found),
    ]
    hypothesis: HypothesisRecord = {"lower": spec.hypothesis.lower, "upper": spec.hypothesis.upper}
    if spec.hypothesis.best:
        hypothesis["best"] = spec.hypothesis.best
    effort = effort_for(job, "full")
    engines = engines_in_use(job.engine, diagnostics["engines"])
    record: DesignRecord = {
        "format": FORMAT,
        "title": spec.title,
        "n": found.n,
        "n_interval": None,
        "sizes": sizes,
        "success": success_record(spec, policy, thresholds),
        "failure": failure_record(spec, policy, thresholds),
        "comparisons": comparison_records(spec, policy, thresholds),
        "scenarios": scenarios,
        "confirmed": simulated is not None,
        "draft": bool(spec.simulation.draft),
        "model": {
            "name": model.label,
            "arms": list(model.arms),
            "delta": model.delta_label,
            "visits": list(visits_of(model)[0]) or None,
            **dose_description(model),
            "baskets": model._has_baskets,
        },
        "hypothesis": hypothesis,
        "count": spec.analyses.count,
        "randomization": spec.analyses.randomization,
        "prior": summarise_prior(job, group),
        "power_by_effect": None,
        "drift": None,
        "drift_run": None,
        "trends": None,
        "controls": spec.controls,
        "mixed": None,
        "one_analysis_n": None,
        "one_analysis_power": None if planner.advances else _one_analysis_power(policy, found),
        "search": None,
        "optimum": None,
        "boundaries": boundaries,
        "estimate_boundaries": estimates,
        "close_calls": calls,
        "engine": engines[0],
        "engine_version": engine_version(*engines),
        "method": spec.simulation.method,
        "trials": trials,
        "futures": effort.futures if policy.predictive else None,
        "seed": spec.simulation.seed,
        "sampler": sampler_settings(effort.draws),
        "stan_fits": planner.simulator.fits,
        "diagnostics": diagnostics,
        "audit": simulated.audit if simulated else [],
        "warnings": list(dict.fromkeys(warnings)),
    }
    return plain(record)


def compared_alpha(policy: Policy, found: Measured) -> float:
    """The type I error that a design with one analysis is allowed: the target, or else as found."""
    if np.isnan(target := float(policy.success.targets[-1])):
        return found.figures[alpha_run(policy, "null")].overall(policy.error_outcome("success"))[0]
    return target


def _one_analysis_power(policy: Policy, found: Measured) -> float | None:
    """The power of the last analysis alone, on the very trials that gave the type I error."""
    names = policy.scenarios
    if not (policy.last and policy.success.active.any() and set(names) <= found.sample.keys()):
        return None
    sample = one_analysis({name: found.sample[name] for name in names})
    alpha = compared_alpha(policy, found)
    if alpha * sample["null"].size < _FEW_TRIALS:
        return None
    single = last_rule_alone(allowing_for(policy, found.figures), alpha)
    return power_of(single, sample, calibrate(single, sample))


def _diagnostics(each: list[FitDiagnostics]) -> FitDiagnostics:
    """The diagnostics of every simulation that the design rests on."""
    return {
        "fits": sum(d["fits"] for d in each),
        "draws": sum(d["draws"] for d in each),
        "retried": sum(d["retried"] for d in each),
        "bad": sum(d["bad"] for d in each),
        "divergences": sum(d["divergences"] for d in each),
        "max_rhat": max(filter(None, (d["max_rhat"] for d in each)), default=None),
        "min_ess": min(filter(None, (d["min_ess"] for d in each)), default=None),
        "problem": next(filter(None, (d["problem"] for d in each)), None),
        # Simulations that an earlier release stored lack these.
        "counted": sum(d.get("counted", 0) for d in each),
        "why_counted": next(filter(None, (d.get("why_counted") for d in each)), None),
        "engines": fits_by_engine(d.get("engines", {}) for d in each),
    }


def _bad_fits(diagnostics: FitDiagnostics) -> Iterator[str]:
    if diagnostics["bad"]:
        yield (
            f"{diagnostics['bad']:,} of {diagnostics['fits']:,} Stan fits stayed bad after harder "
            f"tries; in the first, {diagnostics['problem']}. Their trials take probabilities "
            "from the regression, unless Stan also found no mode for it to start from."
        )


def _counted_fits(diagnostics: FitDiagnostics) -> Iterator[str]:
    """A few such fits only weigh less in the regression, so the diagnostics suffice for them."""
    if 2 * diagnostics["counted"] > diagnostics["fits"]:
        yield (
            f"In {diagnostics['counted']:,} of {diagnostics['fits']:,} Stan fits the probabilities "
            f"are counts of draws, not integrals, since {diagnostics['why_counted']}. They are "
            "rougher, and say little about a threshold beyond about 0.9995."
        )


def _too_few_trials(spec: Spec, policy: Policy, found: Measured) -> Iterator[str]:
    for name, rule in policy.rules.items():
        if rule.fixed:
            continue
        error, values = spec.rules[name].error_key, found.thresholds.of(name)
        trials = min(found.sample[scenario].size for scenario in policy.under(name))
        trials *= min(map(len, policy.alike)) if policy.alike and name == "success" else 1
        few = (rule.targets > 0) & (rule.targets * trials < _FEW_TRIALS)
        if few.any() and not spec.simulation.draft:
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


def _both_met(spec: Spec, policy: Policy, found: Measured) -> Iterator[str]:
    """Efficacy can be shown in the very trial that a rule on toxicity would stop."""
    failure = spec.failure
    estimands = {failure.estimand, *(c.estimand for c in failure.criteria)} if failure else {DELTA}
    if estimands == {DELTA} or policy.drops_first:
        return
    never = replace(policy.success, given=policy.success.targets * np.nan, criteria={}, own={})
    unmet = replace(found.thresholds, success=found.thresholds.success * np.nan, apart={})
    failing = replace(policy, success=never, stops="arm")
    statuses = fresh_statuses(failing, found.sample, map(ScenarioRun, found.sample))
    run_trials(failing, Stored(found.sample, found.thresholds.final), statuses, unmet)
    for run, alone in statuses.items():
        status = found.statuses[run]
        met = status.succeeded | (status.closed & (status.left >= status.ended))
        both = (met & alone.dropped & (alone.left == status.decided_at)).any(axis=0).mean()
        if both > _NOTABLE:
            yield (
                f"Under {run.scenario}, {both:.1%} of trials meet both rules at one analysis. They "
                "count as successes, since success is checked first. If failure should prevail, "
                "add its criterion under [[success.and]]."
            )


def _short_of_target(found: Measured) -> Iterator[str]:
    for name in found.sample:
        run = ScenarioRun(name)
        if (short := found.measures[run].get("short_of_target")) is None:
            continue
        steered = found.simulated and found.simulated.steered
        at_end = at_analysis(short, found.statuses[run].ended) if steered else short[-1]
        if (share := at_end.mean()) > _NOTABLE:
            yield (
                f"Under {name}, {share:.1%} of trials never reach the last analysis' number of "
                "events. They are analysed when follow-up ends. Enrol more patients to avoid that."
            )
