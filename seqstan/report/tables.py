"""A result's tables as finished text, for the terminal and the report."""

from collections.abc import Callable
from typing import Any

from seqstan.report import formats, reading
from seqstan.report.base import Reportable, Table
from seqstan.report.formats import ABSENT, exact, figures, region, size

_HEADINGS = {
    "success": "Success",
    "failure": "Failure",
    reading.UNHEEDED: "Success, failure rule ignored",
}
_COUNTS_NOTE = "Ranges cover the outcomes that some simulated trial had."


def decisions(result: Reportable) -> Table:
    number, sizes = len(result["sizes"]), result["sizes"]
    arms = result["model"]["arms"] if len(result["model"]["arms"]) > 1 else []
    columns, notes = _by_analysis(result), []
    if result["count"] == "events":
        each = formats.listed(f"{size(sizes[-1][arm])} on {arm}" for arm in arms) if arms else ""
        notes.append(f"Up to {sizes[-1]['total']:,} patients enrol{each and f', {each}'}.")
    else:
        columns |= {arm.capitalize(): [size(row[arm]) for row in sizes] for arm in arms}
    if arms and result["randomization"] == "simple":
        notes.append("Under simple randomization the sizes by arm are expected values.")
    rules = {"success": [ABSENT] * number, "failure": [ABSENT] * (number - 1) + ["otherwise"]}
    names = {"posterior": "Pr(H1)", "predictive": "Pr(final success)", "failure_posterior": "Pr(F)"}
    boundaries = reading.boundaries(result)
    for b in boundaries:
        sign = ">=" if b.rule == "success" else "<"
        rules[b.rule][b.analysis] = f"{names[b.statistic]} {sign} {exact(b.threshold)}"
    used = {boundary.statistic for boundary in boundaries}
    notes.append(f"Pr(H1) is the posterior probability that {region(result['hypothesis'])}.")
    if "failure_posterior" in used:
        notes.append(f"Pr(F) is the posterior probability that {region(result['failure'])}.")
    if "predictive" in used:
        notes.append(
            "Pr(final success) is the predictive probability that the last analysis would meet its "
            "success threshold."
        )
    if reading.can_fail_early(result):
        notes.append("Success is checked first.")
    if ABSENT in (*rules["success"], *rules["failure"]):
        notes.append("A dash is a rule that is off.")
    columns |= {"Success if": rules["success"], "Failure if": rules["failure"]}
    return Table("Decision rules", columns, notes, ("Success if", "Failure if"))


def _by_analysis(result: Reportable) -> dict[str, list[str]]:
    return {
        "Analysis": _analyses(result),
        result["count"].capitalize(): list(map(size, reading.triggers(result))),
    }


def _analyses(result: Reportable) -> list[str]:
    return [str(t + 1) for t in range(len(result["sizes"]))]


def counts(result: Reportable) -> Table | None:
    """One arm only: two arms' boundaries have a row for every count on control."""
    if not result["boundaries"] or len(result["model"]["arms"]) > 1:
        return None
    columns = _by_analysis(result)
    for decision in ("success", "continue", "failure"):
        columns[decision.capitalize()] = [
            ", ".join(_span(*run["treatment"]) for run in runs if run["decision"] == decision)
            or ABSENT
            for runs in result["boundaries"]
        ]
    notes = [_COUNTS_NOTE]
    notes += [
        f"Too close to call: {call['outcome']} at analysis {call['analysis']}."
        for call in result["close_calls"]
    ]
    return Table("Decisions by the number of responses", columns, notes)


def _span(low: int, high: int) -> str:
    return str(low) if low == high else f"{low} to {high}"


def stopping(result: Reportable, name: str, *, intervals: bool) -> Table:
    """With 95% intervals, or else with standard errors."""
    scenario = result["scenarios"][name]
    keys = ["success", "failure"]
    if name == "null" and reading.can_fail_early(result):
        keys.insert(1, reading.UNHEEDED)
    columns = {"Analysis": _analyses(result)}
    for key in keys:
        columns[_HEADINGS[key]] = _probabilities(result, scenario, key, intervals)
        targets = reading.targets(result, name, key)
        if any(target is not None for target in targets):
            error = "alpha" if name == "null" else "beta" if key == "failure" else "power"
            columns[f"Target {error}"] = [figures(target) for target in targets]
    delta = f"{'median ' * reading.has_design_prior(scenario)}delta = {figures(scenario['delta'])}"
    return Table(f"{name}: {formats.settings(scenario['values'])}; {delta}", columns)


def _probabilities(
    result: Reportable, scenario: dict[str, Any], key: str, intervals: bool
) -> list[str]:
    start = reading.first_possible(result, key)
    values, errors = scenario[key][start:], scenario[f"{key}_se"][start:]
    decimals = formats.decimals_for(errors)
    cells = ["0"] * start
    for value, error in zip(values, errors, strict=True):
        if intervals:
            low, high = formats.interval(value, error, result["trials"])
            cells.append(f"{value:.{decimals}f} ({low:.{decimals}f}, {high:.{decimals}f})")
        else:
            cells.append(formats.with_error(value, error, decimals))
    return cells


def _by_scenario(
    result: Reportable, cells: Callable[[dict[str, Any]], dict[str, str]]
) -> dict[str, list[str]]:
    rows = [cells(scenario) for scenario in result["scenarios"].values()]
    return {"Scenario": list(result["scenarios"])} | {h: [row[h] for row in rows] for h in rows[0]}


def sizes(result: Reportable) -> Table:
    arms = result["model"]["arms"]

    def cells(scenario: dict[str, Any]) -> dict[str, str]:
        row = {"Expected": f"{scenario['expected_n']:,.1f}"}
        if result["confirmed"]:  # an extrapolation knows only each analysis' mean size
            row = {"Expected (SE)": f"{row['Expected']} ({scenario['expected_n_se']:,.2f})"}
        for arm in arms if len(arms) > 1 else []:
            row[f"Expected {arm}"] = f"{scenario['expected_sizes'][arm]:,.1f}"
        row["Maximum"] = size(scenario["maximum_sizes"]["total"])
        for arm in arms if len(arms) > 1 else []:
            row[f"Maximum {arm}"] = size(scenario["maximum_sizes"][arm])
        return row

    notes = []
    if len(arms) > 1 and result["randomization"] == "simple":
        notes.append(
            "An arm's maximum is the largest in any simulated trial."
            if result["confirmed"]
            else "Without a confirming run, an arm's maximum is its expected final size."
        )
    return Table("Patients enrolled", _by_scenario(result, cells), notes, ("Scenario",))


def calendar(result: Reportable) -> Table | None:
    first = next(iter(result["scenarios"].values()))
    if "analysis_times" not in first and "analysis_events" not in first:
        return None
    measures = {
        "Time": ("analysis_times", "expected_duration"),
        "Events": ("analysis_events", "expected_events"),
        "Patients enrolled": ("analysis_patients", "expected_n"),
    }
    scenarios, stages = result["scenarios"], [*_analyses(result), "at stopping"]
    columns = {
        "Scenario": [cell for name in scenarios for cell in [name] + [""] * (len(stages) - 1)],
        "Analysis": stages * len(scenarios),
    }
    for heading, (by_analysis, at_stop) in measures.items():
        if by_analysis in first:
            values = [v for s in scenarios.values() for v in (*s[by_analysis], s[at_stop])]
            columns[heading] = [figures(v) if heading == "Time" else f"{v:,.1f}" for v in values]
    notes = ["Means by analysis are over all trials, as if none stopped early."]
    if "Time" in columns:
        notes.append("Time runs from the start of enrolment, in the spec's unit.")
    return Table("Expected course of the trial", columns, notes, ("Scenario",))


def estimates(result: Reportable) -> Table | None:
    if not any(scenario["estimate"] for scenario in result["scenarios"].values()):
        return None

    def cells(scenario: dict[str, Any]) -> dict[str, str]:
        found = scenario["estimate"] or {}
        return {
            "Bias": figures(found.get("bias"), 2),
            "RMSE": figures(found.get("rmse"), 3),
            "Coverage": f"{found['coverage']:.3f}" if found else ABSENT,
        }

    note = "Of the posterior median and the central 95% interval, with no adjustment for stopping."
    return Table(
        "Estimate of delta at stopping", _by_scenario(result, cells), [note], ("Scenario",)
    )
