"""From where the trial stands to the record of one analysis."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.policy import BEST, Thresholds
from seqstan.calibration.status import Status
from seqstan.engines.choice import engine_version, load_engine
from seqstan.interim.conflict import check_borrowing
from seqstan.interim.decision import Probability, Ruling, TableEntry, deciding, doubts, table_entry
from seqstan.interim.diagnostics import parameter_diagnostics, poorly_sampled
from seqstan.interim.doses import dose_findings
from seqstan.interim.patients import patients_of
from seqstan.interim.probabilities import CHAINS, STRICT_RHAT
from seqstan.interim.real_trial import RealTrial
from seqstan.interim.trial_state import TrialState, planned_without
from seqstan.models.base import Model
from seqstan.models.calls.user_code import is_ours
from seqstan.models.shared.arms import TREATMENT
from seqstan.parallel.runner import Runner
from seqstan.report import facts
from seqstan.results.keys import FORMAT, plain
from seqstan.results.records import AnalysisRecord, Decision, DesignRecord
from seqstan.scales import from_scale
from seqstan.simulation.enrolling import next_weights
from seqstan.simulation.fit_tasks import FitSummary
from seqstan.simulation.job import Job
from seqstan.simulation.policies import policy_of, thresholds_of
from seqstan.spec.platform import controls_per_stage
from seqstan.trial.platform import PlatformCourse
from seqstan.trial.steering import Shares, shares_of

_PROBABILITIES = ("posterior", "predictive", "enrolled")


def analyse(
    job: Job,
    runner: Runner,
    design: DesignRecord,
    state: TrialState,
    warnings: Sequence[str],
    thresholds: Thresholds | None = None,
) -> tuple[AnalysisRecord, dict[str, Array]]:
    """Analyse the trial, for its record and draws. `warnings` are those known beforehand.

    The `thresholds` are by default the design's.
    """
    load_engine(job.engine, job.program)  # compiles once, before any worker tries
    policy, planned = policy_of(job.spec), thresholds_of(design)
    thresholds = thresholds or planned
    table = _table_entry(design, state) if thresholds == planned else None
    trial = RealTrial(job, runner, policy, thresholds, state, table)
    entries = {arm: _probabilities(trial, arm) for arm in trial.due}
    status = trial.decide()
    words = status.decisions(state.analysis - 1)[:, 0]
    decisions = dict(zip(policy.comparisons, words, strict=True))
    decisions |= {arm: "waiting" for arm in trial.waiting if decisions[arm] == "continue"}
    decisions |= state.left
    decision, allocation, next_n = _trial_decision(status, decisions, state.is_last), None, None
    if decision == "continue":
        allocation = _next_allocation(trial)
        next_n = _next_size(trial)
    fit = trial.whole_fit()

    def findings(name: str | None) -> dict[str, Any]:
        found = {"decision": decisions.get(name or ""), **_arm_keys(trial, name, fit, planned)}
        reached = {"analysis": trial.due[name] + 1 if name in trial.due else None}
        return found | entries.get(name or "", {}) | (reached if policy.lineup else {})

    of_arms = policy.compares == "arms"
    arms = {k: state.arms[k] | findings(k if of_arms else None) for k in job.model.arms}
    compared = None if of_arms else {name: findings(name) for name in policy.comparisons}
    # With one comparison, its findings are the trial's.
    only = policy.comparisons[0] if policy.single else None
    own = (compared or arms)[only] if only else _arm_keys(trial, None, fit, planned)
    close = _deciding(trial)
    borrowing, conflicts = check_borrowing(job, runner, thresholds, state)
    answers = list(trial.answers.values())
    parameters = parameter_diagnostics(job.program, fit.variables)
    reason = None
    if job.spec.success.is_given:
        reason = facts.failure_reason(design["failure"], design["hypothesis"])
    said = [
        *(
            text if only else f"{arm}: {text}"
            for arm, rulings in close.items()
            for text in doubts(rulings, decision, table, reason)
        ),
        *conflicts,
        *warnings,
        *state.warnings,
        *(text for each in (fit, *(answer.fit for answer in answers)) for text in _roughness(each)),
        *poorly_sampled(parameters),
        *(text for answer in answers for text in (*_counting(answer.fit), *answer.warnings)),
    ]
    record: AnalysisRecord = {
        "format": FORMAT,
        "title": design["title"],
        "analysis": state.analysis,
        "analyses": len(state.planned),
        "n": state.size,
        "planned_n": state.planned[state.analysis - 1],
        "final_n": state.planned[-1],
        "count": job.spec.analyses.count,
        "pending": sum(arm["pending"] for arm in state.arms.values()),
        "arms": arms,
        "comparisons": compared,
        "subgroups": compared if job.spec.subgroups else None,
        "pooled": _pooled(trial),
        "opens_next": _opening(status) if policy.lineup else None,
        "hypothesis": design["hypothesis"],
        "posterior_probability": own["posterior_probability"],
        "posterior_probability_se": own["posterior_probability_se"],
        "predictive_probability": own["predictive_probability"],
        "predictive_probability_se": own["predictive_probability_se"],
        "enrolled": sum(map(patients_of, state.arms.values())),
        "enrolled_probability": own["enrolled_probability"],
        "enrolled_probability_se": own["enrolled_probability_se"],
        "decision": decision,
        "too_close_to_call": any(r.tied for rulings in close.values() for r in deciding(rulings)),
        "success": own["success"],
        "failure": own["failure"],
        "failure_reason": reason,
        "delta": {
            "label": job.model.delta_label,
            "median": own["delta"] and own["delta"]["median"],
            "interval": own["delta"] and own["delta"]["interval"],
            "level": 0.95,
        },
        "mixture_weights": _mixture_weights(job.model, fit.variables),
        "borrowing": borrowing,
        "baskets": job.model._has_baskets,
        **dose_findings(job.model, fit.variables, state.observed),
        "diagnostics": {
            "chains": CHAINS,
            "draws": fit.draws,
            "rhat": fit.rhat,
            "ess": fit.ess,
            "divergences": fit.divergences,
            "parameters": parameters,
        },
        "prediction": trial.ask("delta", only).prediction if only else None,
        "next_allocation": allocation,
        "next_n": next_n,
        "engine": fit.engine,
        "engine_version": engine_version(fit.engine),
        "seed": job.spec.simulation.seed,
        "warnings": list(dict.fromkeys(said)),
        "repeated_interval": None,
        "adjusted": None,
        "history": None,
        "trial": None,
    }
    return plain(record), fit.variables


def _keys(name: str, found: Probability | None) -> dict[str, float | None]:
    key = f"{name}_probability"
    return {key: found.value if found else None, f"{key}_se": found.error if found else None}


def _probabilities(trial: RealTrial, arm: str) -> dict[str, Any]:
    """An open comparison's probabilities and estimate, whether or not a rule reads them."""
    spec, interim = trial.job.spec, not trial.state.is_last
    if trial.policy.picks_best:
        trial.probability(arm, BEST)
        return {}
    found = trial.ask("delta", arm)
    predicts = interim and spec.success.is_given and (trial.policy.single or found.prediction)
    names = _PROBABILITIES[: 2 + spec.stops_enrolment if predicts else 1]
    quantiles = from_scale(trial.job.model.delta_scale, np.array(found.fit.quantiles))
    each = (_keys(name, found.of(name)).items() for name in names)
    return {key: value for items in each for key, value in items} | {"delta": _delta(quantiles)}


def _arm_keys(
    trial: RealTrial, arm: str | None, fit: FitSummary, planned: Thresholds
) -> dict[str, Any]:
    """The keys that every arm has, with what the rules and the whole fit say of this one."""
    keys: dict[str, Any] = {k: v for name in _PROBABILITIES for k, v in _keys(name, None).items()}
    keys |= _keys(BEST, trial.best.get(arm or "")) | dict.fromkeys(("delta", "success", "failure"))
    rulings = trial.rulings.get(arm or "", ())
    keys |= {each.name: each.outcome(trial.job.spec, planned) for each in rulings}
    is_unopened = trial.policy.lineup and arm in trial.waiting
    if not is_unopened and arm in (compared := trial.job.model._delta_entries):
        draws = fit.variables["delta"].reshape(-1, len(compared))[:, compared.index(arm)]
        keys["delta"] = _delta(np.quantile(draws, [0.025, 0.5, 0.975]))
    return keys


def _delta(quantiles: Array) -> dict[str, Any]:
    return {"median": quantiles[1], "interval": quantiles[[0, 2]].tolist()}


def _trial_decision(status: Status, decisions: dict[str, str], is_last: bool) -> Decision:
    if status.running.all() and (status.policy.lineup or not is_last):
        return "stop_enrolment" if status.closed.all() else "continue"
    if status.succeeded.any():
        return "success"
    return "inconclusive" if "inconclusive" in decisions.values() else "failure"


def _next_allocation(trial: RealTrial) -> dict[str, float]:
    """Each arm's share of the patients who enrol from now on."""
    analyses, arms, course = trial.job.spec.analyses, trial.job.model.arms, trial.job.course
    weights = next_weights(trial.job, trial.status, trial.ranking)[:, : len(arms)]
    if isinstance(course, PlatformCourse):
        planned: Shares = course.per_stage
    else:
        planned = analyses.shares(len(arms))[trial.state.next_stage]
    return dict(zip(arms, shares_of(weights, planned, analyses.places)[0].tolist(), strict=True))


def _next_size(trial: RealTrial) -> int:
    job, state, status = trial.job, trial.state, trial.status
    if job.spec.platform:
        arms = int(status.enrolling.sum())
        return state.size + arms * job.n + bool(arms) * controls_per_stage(job.spec, job.n)
    left = list(compress(trial.policy.comparisons, ~status.open[:, 0]))
    return planned_without(job, left, state.arms)[state.next_stage]


def _opening(status: Status) -> list[str]:
    """The arms of a platform that take a place in its next stage."""
    return list(compress(status.policy.comparisons, status.opened[:, 0] == status.stage))


def _pooled(trial: RealTrial) -> dict[str, Any] | None:
    """The subgroups that the success rule read together, and the posterior of their mean delta."""
    if trial.pooled is None:
        return None
    quantiles = from_scale(trial.job.model.delta_scale, np.array(trial.pooled.fit.quantiles))
    members = [k for k, own in trial.rulings.items() if any(r.name == "success" for r in own)]
    return {"subgroups": members, "delta": _delta(quantiles)} | _keys(
        "posterior", trial.pooled.of("posterior")
    )


def _deciding(trial: RealTrial) -> dict[str, list[Ruling]]:
    """The rulings that matter. Once a clear success ends the trial, others' drops do not."""
    policy = trial.policy
    successes = {arm: [r for r in own if r.name == "success"] for arm, own in trial.rulings.items()}
    clear = {arm for arm, own in successes.items() if any(r.met and not r.tied for r in own)}
    if not clear or policy.stops != "trial" or policy.picks_best:
        return trial.rulings
    return {arm: own if arm in clear else successes[arm] for arm, own in trial.rulings.items()}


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
        # The built-in programs know the first compared arm as the treatment, whatever its name.
        role = TREATMENT if name == model.compared[0] and is_ours(type(model)) else name
        prior, drawn = model.priors.get(name), variables.get(f"{role}_weight")
        if prior is not None and len(prior.components) > 1 and drawn is not None:
            after = drawn.mean(axis=(0, 1))
            weights[name] = {"prior": prior.weights.tolist(), "posterior": after.tolist()}
    return weights


def _counting(fit: FitSummary) -> Iterator[str]:
    if fit.why_counted:
        yield (
            f"Posterior probabilities are counts of draws, not integrals, since {fit.why_counted}. "
            "Their standard errors allow for that."
        )


def _roughness(fit: FitSummary) -> Iterator[str]:
    if fit.divergences:
        yield (
            f"{fit.divergences} of {fit.draws:,} transitions diverged, even with small steps. Tail "
            "probabilities may be off by more than their standard errors."
        )
    if fit.rhat > STRICT_RHAT:
        yield f"R-hat is {fit.rhat:.3f}, so the chains mix slowly. Inspect their draws."
