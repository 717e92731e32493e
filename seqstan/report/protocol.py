"""The design and its performance in plain words, to be copied into a protocol."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from string import ascii_lowercase
from typing import Any

from seqstan.report import (
    allocation,
    assumed,
    baskets,
    doses,
    drift,
    facts,
    pending,
    platform,
    sentences,
    spending,
    subgroups,
    trends,
)
from seqstan.report.base import Reportable
from seqstan.report.document import paragraph
from seqstan.report.formats import capitalised, exact, listed, mean, size, stated, within
from seqstan.report.sentences import overall
from seqstan.spec.section import as_list

_MOST_LISTED = 6


def rules_paragraph(result: Reportable) -> str:
    """All that does not depend on the scenarios, for a report on several designs."""
    return paragraph(conduct(result), question(result), inference(result), *decisions(result))


def conduct(result: Reportable) -> str:
    """How the trial is run."""
    parts = (
        plan,
        subgroups.population,
        pending.timing_sentence,
        pending.visits_sentence,
        allocation.randomization,
        doses.given,
        assumed.enrolment,
        pending.dropout_sentence,
    )
    return paragraph(*(part(result) for part in parts))


def decisions(result: Reportable) -> list[str]:
    """A paragraph for each set of rules, and one on what follows when a rule is met."""
    parts = (sentences.consequences, allocation.changes, _binding)
    return [*_rules(result), paragraph(*(part(result) for part in parts))]


def plan(result: Reportable) -> str:
    if result.spec.platform:
        return platform.plan(result)
    sizes = list(map(size, facts.triggers(result)))
    number = len(facts.enrolled_arms(result))
    arms = {1: "one arm", 2: "two arms"}.get(number, f"{number} arms")
    arms = f"{number} baskets" if result["model"]["baskets"] else arms
    at = listed(sizes)
    last = size(result["sizes"][-1]["total"])
    timing = {
        "events": f"held at {at} events, among at most {last} patients",
        "time": f"held at {at} units of time from the start of enrolment, among {last} patients",
        "enrolled": f"of {at} enrolled patients",
    }.get(result["count"], f"of {'the first ' * (len(sizes) > 1)}{at} {result['count']}")
    if facts.can_leave(result) and result.spec.analyses.places == "lost":
        timing += f" if no {facts.comparison_word(result)} leaves"
    if len(sizes) == 1:
        return f"This Bayesian trial has {arms} and a single analysis, {timing}."
    analyses = f"up to {len(sizes)} analyses"
    return f"This Bayesian group sequential trial has {arms} and {analyses}, {timing}."


def question(result: Reportable) -> str:
    """What the trial is to show, and what its effect is."""
    effect = f"The effect of interest is {facts.effect_in_full(result)}."
    if facts.seeks_best(result):
        return f"{effect} The trial is to find the best arm. {sentences.best_arm(result)}"
    if not facts.can_succeed(result):
        return f"{effect} The design says only when to stop, and makes no claim of success."
    aim = f"The trial is to show {facts.claim(result)}."
    return paragraph(effect, aim, sentences.judged_apart(result))


def inference(result: Reportable) -> str:
    """The model that analyses the trial, and its covariates."""
    spec, name = result.spec, result["model"]["name"]
    covariates = spec.covariates.names
    said = [
        f"Inference uses a Bayesian model ({name.replace('_', ' ')}), with this report's priors."
        if spec.model.name
        else f"Inference uses the {name} model, as the Stan program in this report defines it."
    ]
    if spec.model.name:
        strata = as_list(spec.model.options.get("strata"))
        if adjusted := [each for each in covariates if each not in strata]:
            said.append(f"It adjusts for {listed(adjusted)}.")
        if strata:
            said.append(f"It is stratified by {listed(strata)}, with a baseline for each stratum.")
        if modifiers := as_list(spec.model.options.get("interactions")):
            said.append(f"The treatment's effect may vary with {listed(modifiers)}.")
        said += [] if covariates or spec.subgroups else ["It has no covariates."]
    elif covariates:
        said.append(f"It is given each patient's {listed(covariates)}.")
    if names := list(dict.fromkeys(each.estimand for each in spec.regions.values()))[1:]:
        said.append(f"The rules also read {listed(names)}, as defined in the Stan program.")
    return paragraph(*said, platform.controls(result), subgroups.borrowing(result))


def _rules(result: Reportable) -> Iterator[str]:
    groups = facts.groups(result)
    word = facts.comparison_word(result)
    for position, (group, names) in enumerate(groups.items(), start=1):
        who = facts.a_comparison(result) if facts.has_several(result) else "the trial"
        if len(groups) > 1:
            who = f"{f'each of the {word}s' if names[1:] else f'the {word}'} {listed(names)}"
        elif result.spec.pools:
            who = "the trial"
        said = list(_interim_rules(result, group, names, who))
        if position == len(groups) and facts.predicts(result):
            going = f"every {word} still in the trial" if facts.has_several(result) else "the trial"
            said.append(
                "The predictive probability of final success is the probability, given the data so "
                f"far, that the last analysis would show efficacy if {going} ran on."
            )
        yield paragraph(*said, _last_rule(result, group, names, who))


def _interim_rules(
    result: Reportable, group: Sequence[facts.Boundary], names: list[str], who: str
) -> Iterator[str]:
    last, subject, then = len(result["sizes"]) - 1, capitalised(who), "It"
    success, failure = (
        [b for b in group if b.rule == rule and b.analysis < last] for rule in facts.RULES
    )
    if not facts.can_succeed(result):
        if failure:
            yield f"{subject} stops early if {_condition(result, names, failure)}."
        return
    if success and facts.stops_enrolment(result):
        then = f"If enrolment does not stop, {who}"
        whose = f", for {who}," if facts.has_several(result) else ""
        yield (
            f"Enrolment stops if{whose} {_condition(result, names, success)}. "
            f"That is {pending.ENROLLED}. They are then followed up, and that rule is applied to "
            "their complete data."
        )
    elif success:
        then = "It" if facts.seeks_best(result) or result.spec.pools else "Otherwise it"
        yield f"{subject} stops early for efficacy if {_condition(result, names, success)}."
    elif last:
        yield f"{subject} does not stop early for efficacy."
    if failure:
        reason = facts.rule_word(result, "failure")
        then = "A subgroup" if result.spec.pools and who == "the trial" else then
        yield f"{then} stops early for {reason} if {_condition(result, names, failure)}."
    elif last:
        yield "It does not stop early for futility."


def _condition(
    result: Reportable, names: list[str], boundaries: list[facts.Boundary], dated: bool = True
) -> str:
    """One rule's conditions in words. Unless `dated`, the analyses are not named."""
    statistics = dict.fromkeys(b.statistic for b in boundaries)
    each = [
        _clause(result, names, [b for b in boundaries if b.statistic == s], dated)
        for s in statistics
    ]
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


def _clause(
    result: Reportable, names: list[str], boundaries: list[facts.Boundary], dated: bool
) -> str:
    if own := facts.mean_criterion(result, boundaries[0]):
        subject = facts.effect(result) if own["estimand"] == "delta" else own["estimand"]
        where = f" at {_analyses([b.analysis + 1 for b in boundaries])}" if dated else ""
        return f"the posterior mean of {subject} is {within(own)}{where}"
    statistic = facts.meaning(result, boundaries[0].statistic, names)
    side = "at least" if boundaries[0].rule == "success" else "less than"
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


def _last_rule(
    result: Reportable, group: Sequence[facts.Boundary], names: list[str], who: str
) -> str:
    last = len(result["sizes"]) - 1
    success, failure = (
        [b for b in group if b.rule == rule and b.analysis == last] for rule in facts.RULES
    )
    start = f"At the last analysis {who}" if last else capitalised(who)
    reason = f" for {facts.rule_word(result, 'failure')}" if facts.can_succeed(result) else ""
    fails = f"stops{reason} if {_condition(result, names, failure, dated=False)}" if failure else ""
    if not facts.can_succeed(result):
        completes = "A trial that is not stopped is completed."
        return f"{start} {fails}. {completes}" if fails else completes
    succeeds = "cannot show efficacy: no threshold there keeps within alpha"
    if success:
        succeeds = f"shows efficacy if {_condition(result, names, success, dated=False)}"
    if facts.fails_at_last(result):
        otherwise = f"Otherwise it {fails}. If neither" if fails else "Unless that"
        return f"{start} {succeeds}. {otherwise} is so, the result is inconclusive."
    return f"{start} {succeeds}." + (" Otherwise it ends without success." if success else "")


def _binding(result: Reportable) -> str:
    if not (facts.can_fail_early(result) and facts.can_succeed(result)):
        return ""
    must, may = "the trial must stop when it is met", "the trial may continue when it is met"
    if facts.has_several(result):
        one = facts.a_comparison(result)
        must, may = f"{one} that meets it must be dropped", f"{one} that meets it may be kept"
    if result["failure"]["binding"]:
        return f"The futility rule is binding: {must}."
    return f"The futility rule is non-binding: {may}."


def performance(result: Reportable) -> list[str]:
    """The paragraphs on what was simulated and found, with one for each scenario."""
    source = f"come from {facts.trials_per_scenario(result)} simulated trials per scenario"
    if facts.is_draft(result):
        source = f"are a draft, and {source}"
    if not result["confirmed"]:
        source = (
            "are extrapolated from other simulations and have not been confirmed for this design"
        )
    if facts.can_fail_early(result):
        source += (
            f"; they assume that the {facts.futility_rule(result)} is obeyed, except where stated"
        )
    opening = paragraph(
        f"The following estimates, with Monte Carlo standard errors (SE), {source}.",
        assumed.covariates(result),
        assumed.common_truth(result),
    )
    each = (_under(result, name, scenario) for name, scenario in result["scenarios"].items())
    closing = paragraph(
        sentences.no_null(result),
        spending.against_alpha(result),
        drift.worst_case(result),
        trends.worst_case(result),
        baskets.worst_case(result),
    )
    return list(filter(None, (opening, *each, closing)))


def performance_paragraph(result: Reportable) -> str:
    return paragraph(*performance(result))


def _under(result: Reportable, name: str, scenario: dict[str, Any]) -> str:
    averaged = ", averaged over those draws" if facts.has_design_prior(scenario) else ""
    said = [assumed.truth(result, name)]
    for quantity, value in _findings(result, name):
        quantity += averaged
        said.append(f"The {quantity}{',' if ',' in quantity else ''} is {value}.")
    if facts.fails_at_last(result) and facts.can_succeed(result):
        said.append(
            f"The trial stops for {facts.rule_word(result, 'failure')} with probability "
            f"{overall(result, name, 'failure')}, and is inconclusive with probability "
            f"{stated(scenario, 'inconclusive')}."
        )
    clusters = f" in {mean(scenario, 'expected_clusters')} clusters" if result.spec.clusters else ""
    enrolment = f"The expected enrolment is {mean(scenario, 'expected_n')} patients{clusters}."
    return paragraph(*said, pending.reversal_sentence(result, name), enrolment)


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
        return f"{found}{limit}, and would be {ignored} if the futility rule were ignored"
    return f"{found}, and with the futility rule ignored it is {ignored}{limit}"
