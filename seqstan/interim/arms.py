"""One analysis of a running trial with several arms: each arm's decision, and what comes next."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.choice import load_engine
from seqstan.errors import InputError, suggest
from seqstan.interim.analysis import common_keys, roughness
from seqstan.interim.decision import (
    Comparison,
    Ruling,
    comparisons_at,
    deciding,
    doubts,
    rulings_on,
)
from seqstan.interim.probabilities import Probabilities, find_probabilities
from seqstan.interim.trial_state import TrialState, planned_without
from seqstan.models.shared.comparisons import Question
from seqstan.models.shared.scales import from_scale
from seqstan.parallel.runner import Runner
from seqstan.results.keys import plain
from seqstan.results.records import AnalysisRecord, Decision, DesignRecord
from seqstan.simulation.arm_questions import Kind, groups_of
from seqstan.simulation.arm_tasks import finals_of
from seqstan.simulation.fit_tasks import Observed
from seqstan.simulation.job import Job
from seqstan.spec import Spec
from seqstan.spec.arms import CONTROL
from seqstan.trial.steering import adaptive_shares, shares_of

Names = str | Sequence[str] | None
_PROBABILITIES = ("posterior", "predictive", "best")


def earlier_decisions(spec: Spec, dropped: Names, succeeded: Names) -> dict[str, str]:
    """By arm, why it has left the trial."""
    left: dict[str, str] = {}
    for reason, given in (("dropped", dropped), ("succeeded", succeeded)):
        for arm in [given] if isinstance(given, str) else given or ():
            if not spec.named_arms:
                raise InputError(f"--{reason} {arm}: this design has no named arms.")
            if arm not in spec.judged_arms:
                remedy = suggest(str(arm), spec.judged_arms)
                raise InputError(f"--{reason} {arm}: no such arm can leave the trial. {remedy}")
            if left.setdefault(arm, reason) != reason:
                raise InputError(f"{arm} is given as both dropped and succeeded. Keep one.")
    if "succeeded" in left.values() and spec.success.stops == "trial":
        raise InputError("--succeeded: in this design, a success ends the whole trial.")
    if left and len(spec.judged_arms) - len(left) < 1 + bool(spec.hypothesis.best):
        raise InputError("With those arms gone the trial has ended, and nothing is left to decide.")
    return left


class _Arms:
    """`decisions` fill up as the rules are applied. `answers` are about the real data."""

    def __init__(self, job: Job, runner: Runner, design: DesignRecord, state: TrialState) -> None:
        self.job, self.runner, self.design, self.state = job, runner, design, state
        self.decisions: dict[str, str] = dict(state.left)
        self.entries: dict[str, dict[str, Any]] = {arm: {} for arm in job.model.arms}
        self.rulings: dict[str, list[Ruling]] = {arm: [] for arm in job.model.arms}
        self.joint: Probabilities | None = None
        self.best: dict[str, float] = {}
        self.answers: dict[tuple[Kind, Question, int], Probabilities] = {}

    @property
    def open(self) -> list[str]:
        return [arm for arm in self.job.spec.judged_arms if arm not in self.decisions]

    @property
    def in_trial(self) -> Array:
        return np.array([arm not in self.decisions for arm in self.job.model.arms])

    def ask(self, kind: Kind, arm: str, among: Array, rules: list[Comparison]) -> Probabilities:
        job, state, place = self.job, self.state, self.job.model.arms.index(arm)
        group = next(each for each in groups_of(job, kind) if place in each.arms)
        final, sizes = None, np.empty(0, int)
        if any(rule.statistic == "predictive" for rule in rules):
            final, analysed = self.design["success"]["thresholds"][-1], state.observed.by_arm()
            sizes = finals_of(job, state.analysis - 1, analysed[np.newaxis], among[np.newaxis])[0]
            sizes = np.maximum(sizes, analysed + state.pending.by_arm()).astype(int)
        observed = Observed(state.observed, state.pending, group.question(place, among, sizes))
        if group.is_alone:
            seen = group.seen_by_stan(
                state.observed.repeated(1), np.zeros(1, int), np.array([place])
            )
            observed = Observed(seen.select(0), None, observed.question)
        assert observed.question is not None
        if (key := (kind, observed.question, place)) not in self.answers:
            self.answers[key] = find_probabilities(group.job, self.runner, observed, rules, final)
            self.joint = self.joint or (None if group.is_alone else self.answers[key])
        return self.answers[key]

    def note(self, arm: str, name: str, found: Probabilities, statistic: str) -> None:
        value = found.of(statistic)
        self.entries[arm] |= {
            f"{name}_probability": value.value,
            f"{name}_probability_se": value.error,
        }

    def apply(self, arm: str, found: Probabilities, rules: list[Comparison]) -> None:
        each = [(rule, found.of(rule.statistic, rule.rule)) for rule in rules]
        for ruling in rulings_on(self.design, each, None):
            self.rulings[arm].append(ruling)
            self.entries[arm][ruling.name] = ruling.outcome()
            if ruling.met:
                self.decisions.setdefault(arm, ruling.name)

    def against_bounds(self, rules: list[Comparison]) -> None:
        among = self.in_trial
        for arm in self.open:
            found = self.ask("delta", arm, among, rules)
            self.note(arm, "posterior", found, "posterior")
            if found.prediction:
                self.note(arm, "predictive", found, "predictive")
            quantiles = from_scale(self.job.model.delta_scale, np.array(found.fit.quantiles))
            self.entries[arm]["delta"] = _delta_record(quantiles)
            self.apply(arm, found, rules)

    def against_each_other(self, arms: list[str], rules: list[Comparison], name: str) -> None:
        """Their chances of being the best of them, and what the rules of that `name` decide."""
        among, self.best = np.isin(self.job.model.arms, arms), {}
        if len(arms) == 1:
            self.best = {arms[0]: np.inf}
            self.entries[arms[0]] |= {"best_probability": 1.0, "best_probability_se": 0.0}
            return
        for arm in arms:
            found = self.ask("best", arm, among, rules)
            self.best[arm] = found.of("posterior").z
            self.note(arm, "best", found, "posterior")
            self.apply(arm, found, [rule for rule in rules if rule.rule == name])


def analyse_arms(
    job: Job, runner: Runner, design: DesignRecord, state: TrialState, warnings: Sequence[str]
) -> tuple[AnalysisRecord, dict[str, Array]]:
    """As `analyse`. Each arm's findings are under `arms`."""
    load_engine(job.engine, job.program)  # compiles once, before any worker tries
    spec, model, found = job.spec, job.model, _Arms(job, runner, design, state)
    rules = comparisons_at(design, state.analysis)
    if spec.hypothesis.best:
        found.against_each_other(found.open, rules, "failure")
        found.against_each_other(rest := found.open, rules, "success")
        found.decisions |= dict.fromkeys(rest, "success") if len(rest) == 1 else {}
    else:
        found.against_bounds(rules)
    decision = _trial_decision(spec, found, state.is_last)
    allocation = next_n = None
    if decision == "continue":
        allocation = _next_allocation(job, found)
        next_n = planned_without(job, found.decisions, state.arms)[state.analysis]
        found.decisions |= dict.fromkeys(found.open, "continue")
    whole = Observed(state.observed, state.pending)
    fit = (found.joint or find_probabilities(job, runner, whole, [], None)).fit
    draws = fit.variables["delta"].reshape(-1, len(model.compared))
    for arm, own in zip(model.compared, draws.T, strict=True):
        found.entries[arm].setdefault("delta", _delta_record(np.quantile(own, [0.025, 0.5, 0.975])))
    empty = dict.fromkeys(
        f"{name}_probability{se}" for name in _PROBABILITIES for se in ("", "_se")
    )
    empty |= dict.fromkeys(("delta", "success", "failure"))
    arms = {
        arm: {
            **state.arms[arm],
            "decision": found.decisions.get(arm),
            **empty,
            **found.entries[arm],
        }
        for arm in model.arms
    }
    close = _deciding_by_arm(spec, found.rulings)
    answers = found.answers.values()
    said = [
        *(f"{arm}: {text}" for arm, own in close.items() for text in doubts(own, decision, None)),
        *warnings,
        *state.warnings,
        *(text for each in (fit, *(answer.fit for answer in answers)) for text in roughness(each)),
        *(text for answer in answers for text in answer.warnings),
    ]
    record: AnalysisRecord = {
        **common_keys(job, design, state, fit),
        "arms": arms,
        "decision": decision,
        "too_close_to_call": any(ruling.tied for rulings in close.values() for ruling in rulings),
        "next_allocation": allocation,
        "next_n": next_n,
        "warnings": list(dict.fromkeys(said)),
    }
    return plain(record), fit.variables


def _deciding_by_arm(spec: Spec, rulings: dict[str, list[Ruling]]) -> dict[str, list[Ruling]]:
    """Once a clear success has ended the trial, dropping another arm decides nothing."""
    successes = [r for own in rulings.values() for r in own if r.name == "success"]
    is_over = any(r.met and not r.tied for r in successes) and spec.success.stops == "trial"
    is_moot = is_over and not spec.hypothesis.best  # with `best`, drops come first
    return {
        arm: list(deciding([r for r in own if r.name == "success" or not is_moot]))
        for arm, own in rulings.items()
    }


def _delta_record(quantiles: Array) -> dict[str, Any]:
    return {"median": quantiles[1], "interval": quantiles[[0, 2]]}


def _trial_decision(spec: Spec, found: _Arms, is_last: bool) -> Decision:
    """It also settles the arms that met no rule."""
    succeeds = bool({"success", "succeeded"} & {*found.decisions.values()})
    undecided = found.open
    if undecided and not (is_last or (succeeds and spec.success.stops == "trial")):
        return "continue"
    ending = "inconclusive" if spec.failure and spec.failure.at_last else "failure"
    found.decisions |= dict.fromkeys(undecided, ending if is_last else "stopped")
    if succeeds:
        return "success"
    return "inconclusive" if undecided and ending == "inconclusive" else "failure"


def _next_allocation(job: Job, found: _Arms) -> dict[str, float]:
    """Each arm's share of the patients who enrol from now on."""
    analyses, arms, in_trial = job.spec.analyses, job.model.arms, found.in_trial
    planned = analyses.shares(len(arms))[found.state.analysis]
    shares = shares_of(in_trial[np.newaxis], planned, analyses.places)
    if adaptive := analyses.adaptive:
        control = None if adaptive.control is None else arms.index(CONTROL)
        if not job.spec.hypothesis.best:
            competing = (arm for i, arm in enumerate(arms) if in_trial[i] and i != control)
            found.against_each_other(list(competing), [], "")
        best = np.array([[found.best.get(arm, np.nan) for arm in arms]])
        shares = adaptive_shares(best, in_trial[np.newaxis], adaptive, control)
    return dict(zip(arms, shares[0].tolist(), strict=True))
