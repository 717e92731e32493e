"""From where the trial stands to the record of one analysis."""

from collections.abc import Iterator, Sequence

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.choice import engine_version, load_engine
from seqstan.interim.conflict import check_borrowing
from seqstan.interim.decision import (
    TableEntry,
    comparisons_at,
    decide,
    deciding,
    doubts,
    rulings_on,
    table_entry,
)
from seqstan.interim.probabilities import CHAINS, STRICT_RHAT, find_probabilities
from seqstan.interim.trial_state import TrialState
from seqstan.models.base import Model
from seqstan.models.shared.scales import from_scale
from seqstan.parallel.runner import Runner
from seqstan.results.keys import FORMAT, plain
from seqstan.results.records import AnalysisRecord, Decision, DesignRecord
from seqstan.simulation.fit_tasks import FitSummary, Observed
from seqstan.simulation.job import Job


def analyse(
    job: Job, runner: Runner, design: DesignRecord, state: TrialState, warnings: Sequence[str]
) -> tuple[AnalysisRecord, dict[str, Array]]:
    """The result's keys, and the posterior's draws. `warnings` are those known beforehand."""
    load_engine(job.engine, job.program)  # compiles once, before any worker tries
    rules, table = comparisons_at(design, state.analysis), _table_entry(design, state)
    final = None if state.is_last else design["success"]["thresholds"][-1]
    found = find_probabilities(job, runner, Observed(state.observed, state.pending), rules, final)
    rulings = rulings_on(design, [(c, found.of(c.statistic, c.rule)) for c in rules], table)
    outcomes = {ruling.name: ruling.outcome() for ruling in rulings}
    if "failure" in outcomes and design["failure"]:
        outcomes["failure"]["binding"] = design["failure"]["binding"]
    if "success" in outcomes:
        outcomes["success"]["stops"] = job.spec.success.stops
    enrolled = found.of("enrolled") if job.spec.stops_enrolment and not state.is_last else None
    posterior, fit, decision = (
        found.of("posterior"),
        found.fit,
        decide(rulings, _otherwise(job, state)),
    )
    predictive = found.of("predictive") if job.spec.success.is_given and not state.is_last else None
    low, median, high = from_scale(job.model.delta_scale, np.array(fit.quantiles)).tolist()
    borrowing, conflicts = check_borrowing(job, runner, design, state, rules)
    record: AnalysisRecord = {
        **common_keys(job, design, state, fit),
        "posterior_probability": posterior.value,
        "posterior_probability_se": posterior.error,
        "predictive_probability": predictive.value if predictive else None,
        "predictive_probability_se": predictive.error if predictive else None,
        "enrolled_probability": enrolled.value if enrolled else None,
        "enrolled_probability_se": enrolled.error if enrolled else None,
        "decision": decision,
        "too_close_to_call": any(ruling.tied for ruling in deciding(rulings)),
        "success": outcomes.get("success"),
        "failure": outcomes.get("failure"),
        "delta": {
            "label": job.model.delta_label,
            "median": median,
            "interval": [low, high],
            "level": 0.95,
        },
        "borrowing": borrowing,
        "prediction": found.prediction,
        "warnings": [
            *doubts(rulings, decision, table),
            *conflicts,
            *warnings,
            *state.warnings,
            *roughness(fit),
            *found.warnings,
        ],
    }
    return plain(record), fit.variables


def common_keys(
    job: Job, design: DesignRecord, state: TrialState, fit: FitSummary
) -> AnalysisRecord:
    """What an analysis of any design has, with the other keys empty."""
    return {
        "format": FORMAT,
        "title": design["title"],
        "analysis": state.analysis,
        "analyses": len(state.planned),
        "n": state.size,
        "planned_n": state.planned[state.analysis - 1],
        "final_n": state.planned[-1],
        "count": job.spec.analyses.count,
        "pending": sum(arm["pending"] for arm in state.arms.values()),
        "arms": state.arms,
        "hypothesis": design["hypothesis"],
        "posterior_probability": None,
        "posterior_probability_se": None,
        "predictive_probability": None,
        "predictive_probability_se": None,
        "enrolled": sum(arm["patients"] + arm["pending"] for arm in state.arms.values()),
        "enrolled_probability": None,
        "enrolled_probability_se": None,
        "decision": "continue",
        "too_close_to_call": False,
        "success": None,
        "failure": None,
        "delta": {"label": job.model.delta_label, "median": None, "interval": None, "level": 0.95},
        "mixture_weights": _mixture_weights(job.model, fit.variables),
        "borrowing": None,
        "diagnostics": {
            "chains": CHAINS,
            "draws": fit.draws,
            "rhat": fit.rhat,
            "ess": fit.ess,
            "divergences": fit.divergences,
        },
        "prediction": None,
        "engine": job.engine,
        "engine_version": engine_version(job.engine),
        "seed": job.spec.simulation.seed,
        "warnings": [],
    }


def _otherwise(job: Job, state: TrialState) -> Decision:
    """The decision when no rule is met."""
    if not state.is_last:
        return "continue"
    at_last = job.spec.failure and job.spec.failure.at_last
    return "inconclusive" if at_last or not job.spec.success.is_given else "failure"


def _table_entry(design: DesignRecord, state: TrialState) -> TableEntry | None:
    if not (design.get("boundaries") and state.pending_as_planned):
        return None
    patients, responses = (
        state.observed[name].astype(int).tolist() for name in ("count", "outcome")
    )
    return table_entry(design, state.analysis, patients, responses)


def _mixture_weights(
    model: Model, variables: dict[str, Array]
) -> dict[str, dict[str, list[float]]]:
    weights = {}
    for name in model.mixture_priors:
        prior, drawn = model.priors.get(name), variables.get(f"{name}_weight")
        if prior is not None and len(prior.components) > 1 and drawn is not None:
            after = drawn.mean(axis=(0, 1))
            weights[name] = {"prior": prior.weights.tolist(), "posterior": after.tolist()}
    return weights


def roughness(fit: FitSummary) -> Iterator[str]:
    if fit.divergences:
        yield (
            f"{fit.divergences} of {fit.draws:,} transitions diverged, even with small steps. Tail "
            "probabilities may be off by more than their standard errors."
        )
    if fit.rhat > STRICT_RHAT:
        yield f"R-hat is {fit.rhat:.3f}, so the chains mix slowly. Inspect their draws."
