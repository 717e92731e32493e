"""The design and its performance in plain words, to be copied into a protocol."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from string import ascii_lowercase
from typing import Any

from seqstan.report import allocation, drift, facts, pending, sentences
from seqstan.report.base import Reportable
from seqstan.report.formats import capitalised, exact, listed, settings, size, stated
from seqstan.report.sentences import overall

_MOST_LISTED = 6


def rules_paragraph(result: Reportable) -> str:
    """The part that does not depend on the scenarios."""
    trial = (
        _plan,
        pending.timing_sentence,
        pending.visits_sentence,
        allocation.randomization,
        pending.dropout_sentence,
        _question,
    )
    rules = (_rules, sentences.consequences, allocation.changes, _binding)
    return " ".join(filter(None, (part(result) for part in (*trial, *rules))))


def _plan(result: Reportable) -> str:
    sizes = list(map(size, facts.triggers(result)))
    number = len(facts.enrolled_arms(result))
    arms = {1: "one arm", 2: "two arms"}.get(number, f"{number} arms")
    at = listed(sizes)
    last = size(result["sizes"][-1]["total"])
    timing = {
        "events": f"held at {at} events, among at most {last} patients",
        "time": f"held at {at} units of time from the start of enrolment, among {last} patients",
        "enrolled": f"of {at} enrolled patients",
    }.get(result["count"], f"of {'the first ' * (len(sizes) > 1)}{at} {result['count']}")
    if facts.can_leave(result) and result.spec.analyses.places == "lost":
        timing += " if no arm leaves"
    if len(sizes) == 1:
        return f"This Bayesian trial has {arms} and a single analysis, {timing}."
    analyses = f"up to {len(sizes)} analyses"
    return f"This Bayesian group sequential trial has {arms} and {analyses}, {timing}."


def _question(result: Reportable) -> str:
    about = result["model"]
    meaning = "the model's parameter of interest" if about["delta"] == "delta" else about["delta"]
    aim = f"The rules are about delta, which is {meaning}."
    if facts.seeks_best(result):
        aim = sentences.best_arm(result, f", where delta is {meaning}")
    elif facts.can_succeed(result):
        apart, h1 = sentences.judged_apart(result), facts.hypotheses(result)
        aim = f"{apart}The hypothesis to be shown is H1: {h1}, where delta is {meaning}."
    named = dict.fromkeys(each.estimand for each in result.spec.regions.values())
    others = ""
    if names := list(named)[1:]:
        others = f" The rules also read {listed(names)}, as defined in the Stan program."
    return f"{aim}{others} Inference uses the {about['name']} model and the priors in this report."


def _rules(result: Reportable) -> str:
    groups = facts.groups(result)
    said: list[str] = []
    for position, (group, names) in enumerate(groups.items(), start=1):
        who = "an arm" if facts.has_several(result) else "the trial"
        if len(groups) > 1:
            who = f"{'each of the arms' if names[1:] else 'the arm'} {listed(names)}"
        said += _interim_rules(result, group, who)
        if position == len(groups) and facts.predicts(result):
            going = "every arm still in the trial" if facts.has_several(result) else "the trial"
            said.append(
                "The predictive probability of final success is the probability, given the data so "
                f"far, that the last analysis would meet its success rule if {going} ran on."
            )
        said.append(_last_rule(result, group, who))
    return " ".join(said)


def _interim_rules(result: Reportable, group: Sequence[facts.Boundary], who: str) -> Iterator[str]:
    last, subject, then = len(result["sizes"]) - 1, capitalised(who), "It"
    success, failure = (
        [b for b in group if b.rule == rule and b.analysis < last] for rule in facts.RULES
    )
    if not facts.can_succeed(result):
        if failure:
            yield f"{subject} stops early if {_condition(result, failure)}."
        return
    if success and facts.stops_enrolment(result):
        then = f"If enrolment does not stop, {who}"
        whose = f", for {who}," if facts.has_several(result) else ""
        yield (
            f"Enrolment stops if{whose} {_condition(result, success)}. "
            f"That is {pending.ENROLLED}. They are then followed up, and that rule is applied to "
            "their complete data."
        )
    elif success:
        then = "It" if facts.seeks_best(result) else "Otherwise it"
        yield f"{subject} stops early for success if {_condition(result, success)}."
    elif last:
        yield f"{subject} does not stop early for success."
    if failure:
        yield f"{then} stops early for failure if {_condition(result, failure)}."
    elif last:
        yield "It does not stop early for failure."


def _condition(result: Reportable, boundaries: list[facts.Boundary], dated: bool = True) -> str:
    """One rule's conditions in words. Unless `dated`, the analyses are not named."""
    statistics = dict.fromkeys(b.statistic for b in boundaries)
    each = [_clause(result, [b for b in boundaries if b.statistic == s], dated) for s in statistics]
    if len(each) == 1:
        return each[0]
    join = result[boundaries[0].rule]["join"]
    lead = {
        "and": ("both of these hold", "all of these hold"),
        "or": ("either of these holds", "any of these holds"),
    }
    lettered = (
        f"({letter}) {clause}" for letter, clause in zip(ascii_lowercase, each, strict=False)
    )
    together = " at the same analysis" if dated and join == "and" else ""
    return f"{lead[join][len(each) > 2]}{together}: {f'; {join} '.join(lettered)}"


def _clause(result: Reportable, boundaries: list[facts.Boundary], dated: bool) -> str:
    statistic = facts.meaning(result, boundaries[0].statistic)
    side = "at least" if boundaries[0].rule == "success" else "below"
    limits = [
        exact(threshold) + (f" at {_analyses([b.analysis + 1 for b in same])}" if dated else "")
        for threshold, same in groupby(boundaries, key=lambda b: b.threshold)
    ]
    if len(limits) > _MOST_LISTED:
        where = _analyses([b.analysis + 1 for b in boundaries])
        limits = [f"its threshold in the table of decision rules at {where}"]
    return f"the {statistic} is {side} {listed(limits, 'or')}"


def _analyses(numbers: list[int]) -> str:
    if len(numbers) > 2 and numbers[-1] - numbers[0] == len(numbers) - 1:
        return f"any of analyses {numbers[0]} to {numbers[-1]}"
    return f"analysis {listed(numbers, 'or')}"


def _last_rule(result: Reportable, group: Sequence[facts.Boundary], who: str) -> str:
    last = len(result["sizes"]) - 1
    success, failure = (
        [b for b in group if b.rule == rule and b.analysis == last] for rule in facts.RULES
    )
    start = f"At the last analysis {who}" if last else capitalised(who)
    fails = f"fails if {_condition(result, failure, dated=False)}" if failure else ""
    if not facts.can_succeed(result):
        completes = (
            "A trial that is not stopped is completed; the design makes no claim of success."
        )
        return f"{start} {fails}. {completes}" if fails else completes
    succeeds = "cannot succeed: no threshold there keeps within alpha"
    if success:
        succeeds = f"succeeds if {_condition(result, success, dated=False)}"
    if facts.fails_at_last(result):
        otherwise = f"Otherwise it {fails}. If neither" if fails else "Unless that"
        return f"{start} {succeeds}. {otherwise} is so, the result is inconclusive."
    if not success:
        return f"{start} {succeeds}."
    return (
        f"{start} {succeeds}{'. Otherwise it fails' if success[1:] else ', and fails otherwise'}."
    )


def _binding(result: Reportable) -> str:
    if not (facts.can_fail_early(result) and facts.can_succeed(result)):
        return ""
    must, may = "the trial must stop when it is met", "the trial may continue when it is met"
    if facts.has_several(result):
        must, may = "an arm that meets it must be dropped", "an arm that meets it may be kept"
    if result["failure"]["binding"]:
        return f"The failure rule is binding: {must}."
    return f"The failure rule is non-binding: {may}."


def performance_paragraph(result: Reportable) -> str:
    scenarios, obeyed = result["scenarios"], facts.can_fail_early(result)
    source = f"come from {facts.trials_per_scenario(result)} simulated trials per scenario"
    if facts.is_draft(result):
        source = f"are a draft, and {source}"
    if not result["confirmed"]:
        source = (
            "are extrapolated from other simulations and have not been confirmed for this design"
        )
    said = [
        f"The following estimates, with Monte Carlo standard errors (SE), {source}"
        + ("; they assume that the failure rule is obeyed, except where stated." if obeyed else ".")
    ]
    main = result.spec.calibrating_scenarios if facts.can_succeed(result) else ()
    if facts.has_several(result):  # any scenario may have both errors and power
        main = tuple(scenarios)
    for name in main or list(scenarios)[:_MOST_LISTED]:
        said.append(_under(result, name, scenarios[name]))
    if facts.can_succeed(result) and not facts.nulls(result):
        error = facts.error_name(result)
        said.append(f"No null scenario was simulated, so the {error} is not estimated.")
    return " ".join(filter(None, [*said, drift.worst_case(result)]))


def _under(result: Reportable, name: str, scenario: dict[str, Any]) -> str:
    averaged = ", averaged over the design prior" if facts.has_design_prior(scenario) else ""
    found = []
    for quantity, value in _findings(result, name):
        quantity += averaged
        found.append(f"the {quantity}{',' if ',' in quantity else ''} is {value}")
    if facts.fails_at_last(result) and facts.can_succeed(result):
        found.append(
            f"the trial fails with probability {overall(result, name, 'failure')}, and is "
            f"inconclusive with probability {stated(scenario, 'inconclusive')}"
        )
    clusters = f" in {scenario['expected_clusters']:,.1f} clusters" if result.spec.clusters else ""
    return (
        f"Under the {name} scenario ({settings(scenario['values'])}), {'; '.join(found)}"
        f"{pending.reversal_clause(result, name)}; the expected enrolment is "
        f"{scenario['expected_n']:,.1f} patients{clusters}."
    )


def _findings(result: Reportable, name: str) -> list[tuple[str, str]]:
    """A scenario's main probabilities: what each is, and its value against any target."""
    if not facts.can_succeed(result):
        return [("probability of being stopped", overall(result, name, "failure"))]
    found, search = [], result.spec.search
    if name in facts.alternatives(result):
        power = overall(result, name, facts.power_key(result))
        if name in search.under and search.power is not None:
            power += f" against a target of {exact(search.power)}"
        found.append((f"power{sentences.power_meaning(result)}", power))
    if name in facts.nulls(result):
        found.append((facts.error_name(result), _error(result, name)))
    return found or [("probability of success", overall(result, name, "success"))]


def _error(result: Reportable, name: str) -> str:
    alpha = result["success"]["alpha"][-1] if name in result.spec.success.under else None
    limit = "" if alpha is None else f" against a nominal {exact(alpha)}"
    found = overall(result, name, facts.error_key(result))
    if not facts.can_fail_early(result):
        return found + limit
    ignored = overall(result, name, facts.error_key(result, ignored=True))
    if result["failure"]["binding"]:
        return f"{found}{limit}, and would be {ignored} if the failure rule were ignored"
    return f"{found}, and with the failure rule ignored it is {ignored}{limit}"
