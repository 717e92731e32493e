"""The design and its performance in plain words, to be copied into a protocol."""

from itertools import groupby
from string import ascii_lowercase
from typing import Any

from seqstan.report import drift, facts, pending
from seqstan.report.base import Reportable
from seqstan.report.formats import exact, listed, region, settings, size
from seqstan.report.sentences import inconclusive, overall

_MOST_LISTED = 6


def rules_paragraph(result: Reportable) -> str:
    """The part that does not depend on the scenarios."""
    parts = (
        _plan,
        pending.visits_sentence,
        _allocation,
        _question,
        _interim_rules,
        _last_rule,
        _binding,
    )
    return " ".join(filter(None, (part(result) for part in parts)))


def _plan(result: Reportable) -> str:
    sizes = list(map(size, facts.triggers(result)))
    arms = "one arm" if len(facts.enrolled_arms(result)) == 1 else "two arms"
    at = listed(sizes)
    if result["count"] == "events":
        timing = f"held at {at} events, among at most {result['sizes'][-1]['total']:,} patients"
    else:
        timing = f"of {'the first ' * (len(sizes) > 1)}{at} patients"
    if len(sizes) == 1:
        return f"This Bayesian trial has {arms} and a single analysis, {timing}."
    analyses = f"up to {len(sizes)} analyses"
    return f"This Bayesian group sequential trial has {arms} and {analyses}, {timing}."


def _allocation(result: Reportable) -> str:
    if len(result["model"]["arms"]) == 1:
        return ""
    if len(facts.enrolled_arms(result)) == 1:
        prior = result["prior"]["distributions"].get("control")
        return (
            "Every patient is treated, and no controls are enrolled. The comparator is the prior "
            f"for the control{f', {prior},' if prior else ','} so its uncertainty counts in "
            "every probability."
        )
    given = result.spec.analyses.allocation or "1:1"
    ratios = [given] if isinstance(given, str) else given
    ratio = ratios[0] if len(set(ratios)) == 1 else f"{listed(ratios)} in successive stages"
    treatment, control = (size(result["sizes"][-1][arm]) for arm in ("treatment", "control"))
    how, gives = "in blocks", "gives"
    if result["randomization"] == "simple":
        how, gives = "independently", "is expected to give"
    return (
        f"Patients are randomized {how} to treatment or control, {ratio}, which at full enrolment "
        f"{gives} {treatment} on treatment and {control} on control."
    )


def _question(result: Reportable) -> str:
    about = result["model"]
    meaning = "the model's parameter of interest" if about["delta"] == "delta" else about["delta"]
    start = "The rules are about delta, which is"
    if facts.can_succeed(result):
        start = f"The hypothesis to be shown is H1: {region(result['hypothesis'])}, where delta is"
    named = dict.fromkeys(each.estimand for each in result.spec.regions.values())
    others = ""
    if names := list(named)[1:]:
        others = f" The rules also read {listed(names)}, as defined in the Stan program."
    return (
        f"{start} {meaning}.{others} Inference uses the {about['name']} model and the priors in "
        "this report."
    )


def _interim_rules(result: Reportable) -> str:
    last = len(result["sizes"]) - 1
    success = [b for b in facts.boundaries(result, "success") if b.analysis < last]
    failure = [b for b in facts.boundaries(result, "failure") if b.analysis < last]
    if not facts.can_succeed(result):
        return f"The trial stops early if {condition(result, failure)}." if failure else ""
    said = []
    if success and facts.stops_enrolment(result):
        said.append(
            f"Enrolment stops if {condition(result, success)}. That is {pending.ENROLLED}. They "
            "are then followed up, and that rule is applied to their complete data."
        )
    elif success:
        said.append(f"The trial stops early for success if {condition(result, success)}.")
    elif last:
        said.append("The trial does not stop early for success.")
    if failure:
        start = "Otherwise it" if success else "It"
        if success and facts.stops_enrolment(result):
            start = "If enrolment does not stop, the trial"
        said.append(f"{start} stops early for failure if {condition(result, failure)}.")
    elif last:
        said.append("It does not stop early for failure.")
    if any(b.statistic == "predictive" for b in (*success, *failure)):
        said.append(
            "The predictive probability of final success is the probability, given the data so "
            "far, that the last analysis would meet its success rule if the trial ran on."
        )
    return " ".join(said)


def condition(result: Reportable, boundaries: list[facts.Boundary], dated: bool = True) -> str:
    """Of one rule. Unless `dated`, the analyses are not named."""
    statistics = dict.fromkeys(b.statistic for b in boundaries)
    each = [_clause(result, [b for b in boundaries if b.statistic == s], dated) for s in statistics]
    if len(each) == 1:
        return each[0]
    join = facts.join(result, boundaries[0].rule)
    lead = {
        "and": ("both of these hold", "all of these hold"),
        "or": ("either of these holds", "any of these holds"),
    }
    lettered = (
        f"({letter}) {clause}" for letter, clause in zip(ascii_lowercase, each, strict=False)
    )
    together = " at the same analysis" * (dated and join == "and")
    return f"{lead[join][len(each) > 2]}{together}: {f'; {join} '.join(lettered)}"


def _clause(result: Reportable, boundaries: list[facts.Boundary], dated: bool) -> str:
    statistic = facts.meaning(result, boundaries[0].statistic)
    side = "at least" if boundaries[0].rule == "success" else "below"
    limits = [
        exact(threshold) + f" at {_analyses([b.analysis + 1 for b in same])}" * dated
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


def _last_rule(result: Reportable) -> str:
    last = len(result["sizes"]) - 1
    success, failure = (
        [b for b in facts.boundaries(result, rule) if b.analysis == last]
        for rule in ("success", "failure")
    )
    start = "At the last analysis the trial" if last else "The trial"
    fails = f"fails if {condition(result, failure, dated=False)}" if failure else ""
    if not facts.can_succeed(result):
        completes = (
            "A trial that is not stopped is completed; the design makes no claim of success."
        )
        return f"{start} {fails}. {completes}" if fails else completes
    succeeds = "cannot succeed: no threshold there keeps within alpha"
    if success:
        succeeds = f"succeeds if {condition(result, success, dated=False)}"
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
    if result["failure"]["binding"]:
        return "The failure rule is binding: the trial must stop when it is met."
    return "The failure rule is non-binding: the trial may continue when it is met."


def performance_paragraph(result: Reportable) -> str:
    scenarios, obeyed = result["scenarios"], facts.can_fail_early(result)
    source = f"come from {result['trials']:,} simulated trials per scenario"
    if not result["confirmed"]:
        source = (
            "are extrapolated from other simulations and have not been confirmed for this design"
        )
    said = [
        f"The following estimates, with Monte Carlo standard errors (SE), {source}"
        + ("; they assume that the failure rule is obeyed, except where stated." if obeyed else ".")
    ]
    main = result.spec.calibrating_scenarios if facts.can_succeed(result) else ()
    for name in main or list(scenarios)[:_MOST_LISTED]:
        said.append(_under(result, name, scenarios[name]))
    if "null" not in scenarios and facts.can_succeed(result):
        said.append("No null scenario was simulated, so the type I error is not estimated.")
    return " ".join(filter(None, [*said, drift.worst_case(result)]))


def _under(result: Reportable, name: str, scenario: dict[str, Any]) -> str:
    spec, key = result.spec, "success"
    quantity = "probability of success"
    if not facts.can_succeed(result):
        quantity, key = "probability of being stopped", "failure"
    elif name in ("null", *spec.success.under):
        quantity = "type I error"
    elif name in ("alternative", *spec.search.under):
        quantity = "power"
    is_null = quantity == "type I error"
    if facts.has_design_prior(scenario):
        quantity += ", averaged over the design prior,"
    found = overall(result, name, key)
    alpha, power = result["success"]["alpha"][-1], result.spec.search.power
    if is_null:
        limit = (
            ""
            if alpha is None or name not in spec.success.under
            else f" against a nominal {exact(alpha)}"
        )
        ignored = overall(result, name, facts.UNHEEDED)
        if not facts.can_fail_early(result):
            found += limit
        elif result["failure"]["binding"]:
            found += f"{limit}, and would be {ignored} if the failure rule were ignored"
        else:
            found += f", and with the failure rule ignored it is {ignored}{limit}"
    elif name in spec.search.under and power is not None and key == "success":
        found += f" against a target of {exact(power)}"
    if facts.fails_at_last(result) and key == "success":
        found += (
            f"; the trial fails with probability {overall(result, name, 'failure')}, and is "
            f"inconclusive with probability {inconclusive(result, name)}"
        )
    found += pending.reversal_clause(result, name)
    return (
        f"Under the {name} scenario ({settings(scenario['values'])}), the {quantity} is {found}; "
        f"the expected enrolment is {scenario['expected_n']:,.1f} patients."
    )
