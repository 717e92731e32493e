"""A result's tables as finished text, for the terminal and the report."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from seqstan.report import facts, formats
from seqstan.report.base import Reportable, TextTable, from_rows
from seqstan.report.formats import ABSENT, figures, size

_HEADINGS = {
    "success": "Success",
    facts.UNHEEDED: "Success, failure rule ignored",
    "failure": "Failure",
}


def stopping(result: Reportable, name: str, *, intervals: bool) -> TextTable:
    """With 95% intervals, or else with standard errors."""
    scenario = result["scenarios"][name]
    headings = dict(_HEADINGS) if facts.can_succeed(result) else {"failure": "Stopped"}
    if not (name in ("null", *result.spec.success.under) and facts.can_fail_early(result)):
        headings.pop(facts.UNHEEDED, None)
    columns = {"Analysis": _analyses(result)}
    for key, heading in headings.items():
        columns[heading] = _probabilities(result, scenario, key, intervals)
        targets = facts.targets(result, name, key)
        if any(target is not None for target in targets):
            columns[f"Target {_aim(result, name, key)}"] = [figures(target) for target in targets]
    if facts.fails_at_last(result) and facts.can_succeed(result):
        neither = {key: [scenario[key]] for key in ("inconclusive", "inconclusive_se")}
        last = _probabilities(result, neither, "inconclusive", intervals)
        columns["Inconclusive"] = [ABSENT] * (len(result["sizes"]) - 1) + last
    delta = f"{'median ' * facts.has_design_prior(scenario)}delta = {figures(scenario['delta'])}"
    return TextTable(f"{name}: {formats.settings(scenario['values'])}; {delta}", columns)


def _aim(result: Reportable, scenario: str, key: str) -> str:
    if key == "failure":
        return "beta" if scenario == "alternative" else "failure"
    return "alpha" if scenario in result.spec.success.under else "power"


def _analyses(result: Reportable) -> list[str]:
    return [str(t + 1) for t in range(len(result["sizes"]))]


def _probabilities(
    result: Reportable, scenario: dict[str, Any], key: str, intervals: bool
) -> list[str]:
    start = 0 if key == "inconclusive" else facts.first_possible(result, key)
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


def sizes(result: Reportable) -> TextTable:
    arms = facts.enrolled_arms(result)

    def cells(scenario: dict[str, Any]) -> dict[str, str]:
        row = {"Expected": f"{scenario['expected_n']:,.1f}"}
        if result["confirmed"]:  # an extrapolation knows only each analysis' mean size
            row = {"Expected (SE)": f"{row['Expected']} ({scenario['expected_n_se']:,.2f})"}
        if len(arms) > 1:
            row["Expected by arm"] = " / ".join(
                f"{scenario['expected_sizes'][a]:,.1f}" for a in arms
            )
        row["Maximum"] = size(scenario["maximum_sizes"]["total"])
        if len(arms) > 1:
            row["Maximum by arm"] = " / ".join(size(scenario["maximum_sizes"][a]) for a in arms)
        return row

    notes = [f"By arm is {' / '.join(arms)}."] if len(arms) > 1 else []
    if len(arms) > 1 and result["randomization"] == "simple":
        notes.append(
            "An arm's maximum is the largest in any simulated trial."
            if result["confirmed"]
            else "Without a confirming run, an arm's maximum is its expected final size."
        )
    return TextTable("Patients enrolled", _by_scenario(result, cells), notes, ("Scenario",))


def calendar(result: Reportable) -> TextTable | None:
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
            decimals = (
                formats.decimals_of(max(v or 0 for v in values), 4) if heading == "Time" else 1
            )
            columns[heading] = [ABSENT if v is None else f"{v:,.{decimals}f}" for v in values]
    notes = ["Means by analysis are over all trials, as if none stopped early."]
    if result.spec.named_arms:
        notes = ["Means by analysis are over the trials that reach it."]
    if "Time" in columns:
        notes.append("Time runs from the start of enrolment, in the spec's unit.")
    if facts.stops_enrolment(result):
        notes.append("A trial whose enrolment stops ends with its follow-up.")
    return TextTable("Expected course of the trial", columns, notes, ("Scenario",))


def scenarios(result: Reportable) -> TextTable:
    def cells(scenario: dict[str, Any]) -> dict[str, str]:
        median = "median " * facts.has_design_prior(scenario)
        return {
            "True values": formats.settings(scenario["values"]),
            "True delta": f"{median}{figures(scenario['delta'])}",
        }

    notes = []
    if any(map(facts.has_design_prior, result["scenarios"].values())):
        notes.append("A distribution is a design prior: each simulated trial draws its own value.")
    return TextTable("", _by_scenario(result, cells), notes, ("Scenario", "True values"))


def priors(result: Reportable) -> TextTable | None:
    distributions = result["prior"]["distributions"]
    if not distributions:
        return None
    given = result.spec.priors
    columns = {
        "Parameter": list(distributions),
        "Analysis prior": list(distributions.values()),
        "From": ["the spec" if name in given else "the model's default" for name in distributions],
    }
    return TextTable(
        "", columns, ["Distributions have Stan's names and arguments."], tuple(columns)
    )


def assumptions(result: Reportable) -> TextTable | None:
    """What the spec sets for every scenario, and no other table shows."""
    given = result.spec.to_dict()
    given["model"] = result.spec.model.options
    values = {
        f"{table}.{key}": formats.setting(value)
        for table in ("model", "covariates", "accrual")
        for key, value in given.get(table, {}).items()
    }
    if "covariates.file" in values:
        values["covariates.file"] = Path(values["covariates.file"]).name
    return pairs("Common to every scenario", "Value", values) if values else None


def pairs(left: str, right: str, values: dict[str, str]) -> TextTable:
    return TextTable("", {left: list(values), right: list(values.values())}, words=(left, right))


def savings(result: Reportable) -> TextTable | None:
    """Expected sizes against the one analysis of equal power, which only a search finds."""
    single, unit = result["one_analysis_n"], result["count"]
    if single is None:
        return None

    def cells(scenario: dict[str, Any]) -> dict[str, str]:
        expected = scenario["expected_events" if unit == "events" else "expected_n"]
        return {
            f"Expected {unit}": f"{expected:,.1f}",
            "With one analysis": size(single),
            "Difference": f"{expected / single - 1:+.0%}",
        }

    return TextTable("", _by_scenario(result, cells), words=("Scenario",))


def diagnostics(result: Reportable) -> TextTable:
    found = result["diagnostics"]
    values = {
        "Stan fits that the result rests on": f"{found['fits']:,}",
        "Posterior draws in all": f"{found['draws']:,}",
        "Fits that were tried again with more effort": f"{found['retried']:,}",
        "Fits that stayed bad": f"{found['bad']:,}",
        "Divergent transitions": f"{found['divergences']:,}",
    }
    if found["max_rhat"] is not None:
        values["Largest R-hat of a sound fit"] = f"{found['max_rhat']:.3f}"
        values["Least effective sample size of a sound fit"] = f"{found['min_ess']:,.0f}"
    return replace(pairs("Diagnostic", "Value", values), words=("Diagnostic",))


def software(result: Reportable) -> dict[str, str]:
    names = {"seqstan_source": "seqstan's source digest", "engine": f"{result['engine']} engine"}
    return {names.get(key, key): version for key, version in result.versions.items()}


def provenance(result: Reportable) -> TextTable:
    values = {
        "seed": str(result["seed"]),
        "method": result["method"],
        "trials per scenario": f"{result['trials']:,}",
    }
    if result["futures"]:
        values["futures per predictive probability"] = f"{result['futures']:,}"
    return pairs("Setting or software", "Value", values | software(result))


def audit(checks: list[dict[str, Any]]) -> TextTable | None:
    if not checks:
        return None
    rows = [
        {
            "Analysis": str(check["analysis"]),
            "Threshold": check["rule"],
            "Probability": "predictive" if check["statistic"] == "predictive" else "posterior",
            "Fresh fits": f"{check['fits']:,}",
            "Bias (SE)": f"{check['bias']:+.3f} ({check['bias_se']:.3f})"
            if check["bias_se"]
            else ABSENT,
            "Spread": f"{check['spread']:.3f}" if check["bias_se"] else ABSENT,
            "Visible bias": f"{seen:.3f}" if (seen := check.get("visible_bias")) else ABSENT,
            "Verdict": "passed" if check["passed"] else f"not passed: {check['problem']}",
        }
        for check in sorted(checks, key=lambda check: check["analysis"])
    ]
    notes = [
        "Bias is Stan's probit of the probability less the surrogate's, near the threshold. Spread "
        "is the standard deviation of that difference, beyond the fits' own Monte Carlo noise. "
        "The audit would have caught the visible bias 19 times in 20."
    ]
    if len({(row["Analysis"], row["Threshold"]) for row in rows}) < len(rows):
        notes.append(
            "A threshold has several rows if it is audited for several criteria, or again for "
            "the predictions from an interim analysis."
        )
    if any(row["Spread"] == ABSENT for row in rows):
        notes.append("A dash means that every fresh fit lay far from the threshold.")
    return from_rows("", rows, notes, ("Threshold", "Probability", "Verdict"))


def estimates(result: Reportable) -> TextTable | None:
    if not any(scenario["estimate"] for scenario in result["scenarios"].values()):
        return None

    def cells(scenario: dict[str, Any]) -> dict[str, str]:
        found = scenario["estimate"] or {}
        if found.get("rmse") is None:
            return dict.fromkeys(("Bias", "RMSE", "Coverage", "Mean width"), ABSENT)
        decimals = formats.decimals_of(found["rmse"], 3)
        return {
            "Bias": f"{found['bias']:+z,.{decimals}f}",
            "RMSE": f"{found['rmse']:,.{decimals}f}",
            "Coverage": f"{found['coverage']:.3f}",
            "Mean width": f"{width:,.{decimals}f}" if (width := found.get("width")) else ABSENT,
        }

    note = (
        "Of the posterior median and the central 95% interval, on delta's own scale, with no "
        "adjustment for stopping."
    )
    return TextTable(
        "Estimate of delta at stopping", _by_scenario(result, cells), [note], ("Scenario",)
    )
