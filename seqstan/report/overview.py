"""A report's first page, apart from its figure: the design in brief, and how it performs."""

from typing import Any

from seqstan.report import baskets, drift, facts, formats, sentences, spending, tables, trends
from seqstan.report.base import Reportable, TextTable, from_rows
from seqstan.report.formats import chance, listed


def stopping(result: Reportable) -> str:
    """One sentence on what an interim analysis can decide."""
    last = len(result["sizes"]) - 1
    if not last:
        return ""
    early = [
        rule
        for rule in facts.RULES
        if any(b.analysis < last for b in facts.boundaries(result, rule))
    ]
    if not early:
        return "No interim analysis can stop it."
    if not facts.can_succeed(result):
        return "An interim analysis can stop it."
    word = facts.rule_word(result, "failure")
    stops_one = result["success"]["stops"] == "arm" and not result.spec.pools
    acts = {
        "success": f"stop {_whom(result, stops_one)} for efficacy",
        "failure": f"stop {_whom(result, True)} for {word}",
    }
    if facts.stops_enrolment(result):
        acts["success"] = "stop enrolment for expected success"
    elif early[1:] and not facts.has_several(result):
        acts["failure"] = f"for {word}"
    return f"An interim analysis can {listed((acts[rule] for rule in early), 'or')}."


def _whom(result: Reportable, stops_one: bool) -> str:
    return facts.a_comparison(result) if stops_one and facts.has_several(result) else "the trial"


def characteristics(result: Reportable) -> TextTable:
    rows = [{"Scenario": name} | _cells(result, each) for name, each in result["scenarios"].items()]
    notes = ["Brackets hold Monte Carlo standard errors."]
    if facts.has_several(result):
        notes.append(f"The true effect is for {' / '.join(result['comparisons'])}.")
    notes += tables.changing_truth(result)
    if facts.can_fail_early(result):
        notes.append(f"The {facts.futility_rule(result)} is obeyed.")
    return from_rows("Main operating characteristics", rows, notes, ("Scenario",))


def _cells(result: Reportable, scenario: dict[str, Any]) -> dict[str, str]:
    last, row = len(result["sizes"]) - 1, {"True effect": tables.true_effect(scenario)}
    if not facts.can_succeed(result):
        row["Stopped"] = chance(scenario, "failure")
    elif facts.has_several(result):
        row["Power"] = chance(scenario, facts.power_key(result))
        row[formats.capitalised(facts.error_name(result))] = chance(
            scenario, facts.error_key(result)
        )
    else:
        row["Success"] = chance(scenario, "success")
    early = {"success": "Early success"}
    early |= {} if facts.has_several(result) else {"failure": "Early futility"}
    for rule, heading in early.items():
        if facts.can_succeed(result) and facts.first_possible(result, rule) < last:
            row[heading] = formats.with_error(scenario[rule][-2], scenario[f"{rule}_se"][-2])
    row["Expected patients"] = formats.mean(scenario, "expected_n")
    if "expected_duration" in scenario:
        row["Expected duration"] = formats.mean(scenario, "expected_duration", most=3)
    return row


def findings(result: Reportable) -> list[str]:
    """The power and the error where the design sets them, and whatever qualifies that error."""
    if not facts.can_succeed(result):
        return []
    spec, alpha = result.spec, result["success"]["alpha"][-1]
    limit = f"Alpha, the limit on the {facts.error_name(result)}, is {alpha:g}." if alpha else ""
    return [
        *(sentences.power(result, k) for k in facts.alternatives(result) if k in spec.search.under),
        *(
            sentences.false_success(result, k)
            for k in facts.nulls(result)
            if k in spec.success.under
        ),
        sentences.no_null(result),
        sentences.binding(result) if facts.can_fail_early(result) else limit,
        spending.against_alpha(result),
        sentences.excess_elsewhere(result),
        drift.excess(result),
        trends.excess(result),
        baskets.worst_case(result),
    ]
