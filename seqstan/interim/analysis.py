"""From where the trial stands to the result: fit, predict, draw more where it is close, decide."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from seqstan.arrays import Arrays
from seqstan.engines.base import Draws
from seqstan.engines.choice import engine_version, load_engine
from seqstan.engines.diagnostics import Diagnostics
from seqstan.interim.decision import RuleInForce, decide, deciding, doubts, rules_at
from seqstan.interim.effort import Effort
from seqstan.interim.futures import Futures
from seqstan.interim.posterior import Posterior
from seqstan.interim.probability import Probability
from seqstan.interim.tasks import STRICT_RHAT, scaled_interval
from seqstan.interim.trial_state import TrialState
from seqstan.models.base import Model
from seqstan.parallel.runner import Runner
from seqstan.results.keys import FORMAT, plain
from seqstan.results.tables import Findings
from seqstan.simulation.job import Job

if TYPE_CHECKING:
    from seqstan.interim.predictive import Prediction

_LEVEL = 0.95


def analyse(
    job: Job,
    runner: Runner,
    design: Findings,
    state: TrialState,
    effort: Effort,
    warnings: Sequence[str],
) -> tuple[dict[str, Any], Arrays]:
    """The result's keys, and the posterior's draws. `warnings` are those known beforehand."""
    hypothesis, rules = job.spec.hypothesis.interval, rules_at(design, state.analysis)
    load_engine(job.engine, job.program)  # compiles once, before any worker tries
    posterior = Posterior(job, runner, state.observed, effort)
    posterior.sharpen(hypothesis)
    posterior.diagnose()
    prediction, final = None, design["success"]["thresholds"][-1]
    # With no last threshold, no future can succeed.
    predictive = None if state.is_last else Probability(0.0, 0.0)
    if predictive and final is not None:
        from seqstan.interim.predictive import Prediction  # its regression is slow to import

        futures = Futures(job, runner, state, posterior.draws())
        interval, rng = scaled_interval(job, hypothesis), job.rng("analysis selection")
        prediction = Prediction(futures, interval, final, effort, rng)
        prediction.sharpen()

    def current(rule: RuleInForce) -> Probability:
        if rule.interval is not None:
            return posterior.share(rule.interval)
        return prediction.probability if prediction else Probability(0.0, 0.0)

    def settled(rule: RuleInForce) -> Probability:
        if rule.interval is not None:
            posterior.settle(rule.interval, rule.threshold)
        elif prediction:
            prediction.settle(rule.threshold)
        return current(rule)

    list(deciding(rules, settled))
    # Draws made for one rule move the other's probability too.
    found = {rule: current(rule) for rule in rules}
    decisive = list(deciding(rules, found.__getitem__))
    predictive = prediction.probability if prediction else predictive
    share, diagnostics, draws = posterior.share(hypothesis), posterior.diagnose(), posterior.draws()
    delta = posterior.delta
    median, *interval_ends = np.quantile(delta, [0.5, (1 - _LEVEL) / 2, (1 + _LEVEL) / 2])
    outcomes = {rule.name: _outcome(rule, probability) for rule, probability in found.items()}
    if "failure" in outcomes:
        outcomes["failure"]["binding"] = design["failure"]["binding"]
    summary = {
        "format": FORMAT,
        "title": design["title"],
        "analysis": state.analysis,
        "analyses": len(state.planned),
        "n": state.size,
        "planned_n": state.planned[state.analysis - 1],
        "final_n": state.planned[-1],
        "count": job.spec.analyses.count,
        "pending": state.pending.size if state.pending else 0,
        "arms": state.arms,
        "hypothesis": design["hypothesis"],
        "posterior_probability": share.value,
        "posterior_probability_se": share.error,
        "predictive_probability": predictive and predictive.value,
        "predictive_probability_se": predictive and predictive.error,
        "decision": decide(found, state.is_last),
        "too_close_to_call": not all(found[r].is_clear_of(r.threshold) for r in decisive),
        "success": outcomes.get("success"),
        "failure": outcomes.get("failure"),
        "delta": {
            "label": job.model.delta_label,
            "median": median,
            "interval": interval_ends,
            "level": _LEVEL,
        },
        "mixture_weights": _mixture_weights(job.model, draws),
        "diagnostics": {
            "chains": len(delta),
            "draws": diagnostics.draws,
            "rhat": diagnostics.rhat,
            "ess": diagnostics.ess,
            "divergences": diagnostics.divergences,
        },
        "prediction": prediction and prediction.summary(),
        "engine": job.engine,
        "engine_version": engine_version(job.engine),
        "seed": job.spec.simulation.seed,
        "warnings": [
            *(doubt for rule in decisive for doubt in doubts(rule, found[rule])),
            *warnings,
            *state.warnings,
            *_roughness(diagnostics, prediction),
        ],
    }
    statistics = {"lp__": draws.log_density, "divergent__": draws.divergent}
    return plain(summary), {**draws.variables, **statistics}


def _outcome(rule: RuleInForce, probability: Probability) -> dict[str, Any]:
    lower, upper = rule.interval or (None, None)
    return {
        "on": rule.on,
        "lower": lower,
        "upper": upper,
        "threshold": rule.threshold,
        "probability": probability.value,
        "probability_se": probability.error,
        "met": rule.is_met(probability),
    }


def _mixture_weights(model: Model, draws: Draws) -> dict[str, Any]:
    weights = {}
    for name in model.mixture_priors:
        prior, drawn = model.priors.get(name), draws.variables.get(f"{name}_weight")
        if prior is not None and len(prior.components) > 1 and drawn is not None:
            weights[name] = {"prior": prior.weights, "posterior": drawn.mean(axis=(0, 1))}
    return weights


def _roughness(diagnostics: Diagnostics, prediction: "Prediction | None") -> Iterator[str]:
    if diagnostics.divergences:
        yield (
            f"{diagnostics.divergences} of {diagnostics.draws:,} transitions diverged, even with "
            "small steps. Tail probabilities may be off by more than their standard errors."
        )
    if diagnostics.rhat > STRICT_RHAT:
        yield f"R-hat is {diagnostics.rhat:.3f}, so the chains mix slowly. Inspect their draws."
    if prediction and prediction.fallback:
        yield (
            f"{prediction.fallback}. Stan fitted each of fewer futures instead, so the predictive "
            "probability has a larger standard error."
        )
