"""A sweep's sentences and tables, for the terminal and the report."""

from functools import partial
from typing import Any

from seqstan.report import computation, facts, tables
from seqstan.report.base import Case, Reportable, Swept, TextTable, from_rows
from seqstan.report.formats import ABSENT, chance, counted, listed, shown, size


def results(sweep: Swept) -> list[Reportable]:
    return [case.result for case in sweep.combinations if case.result]


def title(sweep: Swept) -> str:
    return sweep.title or "Bayesian group sequential designs"


def purpose(sweep: Swept) -> str:
    found, number = results(sweep), len(sweep.combinations)
    said = f"A sweep over {listed(sweep.varied)}, in {counted(number, 'combination')}."
    if sweep.held:
        said += " One design's sizes and thresholds are held fixed, and evaluated under each."
    elif found and all(result["search"] for result in found):
        said += " Each has its own design: the smallest n with the power, and its thresholds."
    elif found and not any(result["search"] for result in found):
        said += " Each is evaluated at a given size, after calibrating any threshold left open."
    if failed := number - len(found):
        said += f" {failed:,} of them {'has' if failed == 1 else 'have'} no result."
    return said


def _varied(case: Case) -> dict[str, str]:
    return {key: str(shown(value)) for key, value in case.values.items()}


def designs(sweep: Swept) -> TextTable:
    """A row per combination, numbered as in the sweep's table."""
    rows = [
        {"No.": str(number), **_varied(case)} | _design(case.result)
        for number, case in enumerate(sweep.combinations, start=1)
    ]
    notes = []
    if any("95% interval" in row for row in rows):
        notes.append("The interval is for the Monte Carlo error in n.")
    if any(result["count"] == "events" for result in results(sweep)):
        notes.append("Where analyses are held at numbers of events, n counts events.")
    return from_rows("Combinations", rows, notes, tuple(sweep.varied))


def _design(result: Reportable | None) -> dict[str, str]:
    if result is None:
        return {"n": "FAILED"}
    row = {"n": size(result["n"])}
    if result["n_interval"]:
        row["95% interval"] = " to ".join(map(size, result["n_interval"]))
    return row | {
        "Maximum patients": size(result["sizes"][-1]["total"]),
        "Warnings": str(len(result["warnings"])),
    }


def characteristics(sweep: Swept) -> TextTable | None:
    """The table of operating characteristics, by scenario and then by combination."""
    found = results(sweep)
    if not found:
        return None
    can_fail = any(map(facts.can_fail_early, found))
    rows = [
        {"Scenario": name, "No.": str(number)}
        | (_varied(case) if len(sweep.varied) == 1 else {})
        | _performance(case.result, case.result["scenarios"][name], can_fail)
        for name in scenario_names(sweep)
        for number, case in enumerate(sweep.combinations, start=1)
        if case.result and name in case.result["scenarios"]
    ]
    notes = [
        "The probability of success is the type I error under null, and the power under "
        "alternative. Standard errors are in brackets."
    ] * any(map(facts.can_succeed, found))
    if any(map(facts.has_several, found)):
        notes = ["Success is that of any arm. Standard errors are in brackets."]
    if can_fail:
        notes.append("The failure rule is obeyed, except where stated.")
    return from_rows("Operating characteristics", rows, notes, ("Scenario", *sweep.varied))


def versions(sweep: Swept) -> TextTable:
    """The table of software, with every version that a resumed or extended sweep has used."""
    found: dict[str, dict[str, None]] = {}
    for result in results(sweep):
        for name, version in computation.software(result).items():
            found.setdefault(name, {})[version] = None
    return tables.pairs("Software", "Version", {k: "; ".join(v) for k, v in found.items()})


def scenario_names(sweep: Swept) -> list[str]:
    return list(dict.fromkeys(name for result in results(sweep) for name in result["scenarios"]))


def _performance(result: Reportable, scenario: dict[str, Any], can_fail: bool) -> dict[str, str]:
    overall = partial(chance, scenario)
    succeeds = facts.can_succeed(result)
    row = {"Success": overall("success")} if succeeds else {"Stopped": overall("failure")}
    if facts.has_several(result):
        row |= {"Familywise error": overall("familywise_error"), "Power": overall("power")}
    if facts.fails_at_last(result) and succeeds:
        row["Inconclusive"] = overall("inconclusive")
    if can_fail and succeeds:
        ignored = overall(facts.UNHEEDED) if facts.can_fail_early(result) else ABSENT
        row["Success, failure rule ignored"] = ignored
    row["Expected patients"] = f"{scenario['expected_n']:,.1f}"
    if "expected_duration" in scenario:
        row["Expected duration"] = f"{scenario['expected_duration']:,.1f}"
    return row
