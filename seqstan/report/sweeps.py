"""A sweep's sentences and tables. Compared runs share those that set results side by side."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from seqstan.report import computation, facts, tables
from seqstan.report.base import Case, Reportable, Swept, TextTable, from_rows
from seqstan.report.formats import (
    ABSENT,
    capitalised,
    chance,
    counted,
    listed,
    mean_with_error,
    shown,
    size,
)

# A result, after the cells that name it in a table.
Labelled = tuple[dict[str, str], Reportable]
_MEANS = {"n": "Patients", "events": "Events", "duration": "Duration"}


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
        {"No.": str(number), **_varied(case)} | sizes(case.result) | _warnings(case.result)
        for number, case in enumerate(sweep.combinations, start=1)
    ]
    return from_rows("Combinations", rows, notes_on_sizes(results(sweep)), tuple(sweep.varied))


def _warnings(result: Reportable | None) -> dict[str, str]:
    return {"Warnings": str(len(result["warnings"]))} if result else {}


def sizes(result: Reportable | None) -> dict[str, str]:
    if result is None:
        return {"n": "FAILED"}
    row = {"n": size(result["n"])}
    if result["n_interval"]:
        row["95% interval"] = " to ".join(map(size, result["n_interval"]))
    return row | {"Maximum patients": size(facts.maximum_patients(result))}


def notes_on_sizes(found: Sequence[Reportable]) -> list[str]:
    notes = []
    if any(result["n_interval"] for result in found):
        notes.append("The interval is for the Monte Carlo error in n.")
    if any(result["count"] == "events" for result in found):
        notes.append("Where analyses are held at numbers of events, n counts events.")
    if any(map(facts.has_uneven_clusters, found)):
        notes.append("Where clusters differ in size, the maximum is the expected final size.")
    return notes


def characteristics(sweep: Swept) -> list[TextTable]:
    """The tables by scenario and then by combination."""
    labelled = [
        ({"No.": str(number)} | (_varied(case) if len(sweep.varied) == 1 else {}), case.result)
        for number, case in enumerate(sweep.combinations, start=1)
        if case.result
    ]
    return by_scenario(labelled, sweep.varied) if labelled else []


def by_scenario(labelled: Sequence[Labelled], words: Sequence[str]) -> list[TextTable]:
    """A table of probabilities and one of means. The labels in `words` are set left."""
    found, left = [result for _, result in labelled], ("Scenario", *words)
    cases = [
        ({"Scenario": name} | labels, result, result["scenarios"][name])
        for name in scenario_names(found)
        for labels, result in labelled
        if name in result["scenarios"]
    ]
    can_fail, several = any(map(facts.can_fail_early, found)), any(map(facts.has_several, found))
    chances = [row | _chances(r, scenario, can_fail, several) for row, r, scenario in cases]
    means = [row | _means(scenario) for row, _, scenario in cases]
    notes = []
    if several:
        kinds = dict.fromkeys(facts.comparison_word(r) for r in found if facts.has_several(r))
        notes.append(f"Success is that of any {listed(kinds, 'or')}.")
    elif any(map(facts.can_succeed, found)):
        notes.append(
            "The probability of success is the type I error under null, and the power under "
            "alternative."
        )
    notes.append("Standard errors are in brackets.")
    if can_fail:
        notes.append("The futility rule is obeyed, except where stated.")
    remarks = []
    if any("Duration" in row for row in means):
        remarks.append("Each duration is in its own spec's unit of time.")
    if any(f"({ABSENT})" in row.get(heading, "") for row in means for heading in _MEANS.values()):
        remarks.append(f"({ABSENT}) is a standard error that the run did not store.")
    return [
        from_rows("Operating characteristics", chances, notes, left),
        from_rows("Expected at stopping (standard error)", means, remarks, left),
    ]


def versions(found: Iterable[Reportable]) -> TextTable:
    """The table of software, with every version that made one of the results."""
    used: dict[str, dict[str, None]] = {}
    for result in found:
        for name, version in computation.software(result).items():
            used.setdefault(name, {})[version] = None
    return tables.pairs("Software", "Version", {k: "; ".join(v) for k, v in used.items()})


def scenario_names(found: Iterable[Reportable]) -> list[str]:
    return list(dict.fromkeys(name for result in found for name in result["scenarios"]))


def _chances(
    result: Reportable, scenario: dict[str, Any], can_fail: bool, several: bool
) -> dict[str, str]:
    """`can_fail` and `several` are true if they are of any result in the table."""
    overall = partial(chance, scenario)
    if not facts.can_succeed(result):
        return {"Stopped": overall("failure")}
    row, heading, key = {"Success": overall("success")}, "Success", "success"
    if several:
        heading, key = "Familywise error", "familywise_error"
        if facts.has_several(result):
            heading, key = capitalised(facts.error_name(result)), facts.error_key(result)
        row |= {heading: overall(key), "Power": overall("power")}
    if can_fail:
        ignored = overall(f"{key}_without_failure_rule") if facts.can_fail_early(result) else ABSENT
        row[f"{heading}, futility rule ignored"] = ignored
    if facts.fails_at_last(result):
        row["Inconclusive"] = overall("inconclusive")
    return row


def _means(scenario: dict[str, Any]) -> dict[str, str]:
    row = {}
    for name, heading in _MEANS.items():
        if scenario.get(f"expected_{name}") is not None:
            row[heading] = mean_with_error(scenario, f"expected_{name}")
    return row
