"""A result's tables as finished text, for the terminal and the report."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from seqstan.report import facts, formats, sentences
from seqstan.report.base import Reportable, TextTable, from_rows
from seqstan.report.formats import ABSENT, exact, figures, region, size

_HEADINGS = {
    "success": "Success",
    "failure": "Failure",
    facts.UNHEEDED: "Success, failure rule ignored",
}


def decisions(result: Reportable, at_least: str = ">=") -> TextTable:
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
    boundaries = facts.boundaries(result)
    for b in boundaries:
        sign = at_least if b.rule == "success" else "<"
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
    if facts.can_fail_early(result):
        notes.append("Success is checked first.")
    if ABSENT in (*rules["success"], *rules["failure"]):
        notes.append("A dash is a rule that is off.")
    columns |= {"Success if": rules["success"], "Failure if": rules["failure"]}
    return TextTable("Decision rules", columns, notes, ("Success if", "Failure if"))


def _by_analysis(result: Reportable) -> dict[str, list[str]]:
    return {
        "Analysis": _analyses(result),
        result["count"].capitalize(): list(map(size, facts.triggers(result))),
    }


def _analyses(result: Reportable) -> list[str]:
    return [str(t + 1) for t in range(len(result["sizes"]))]


def counts(result: Reportable) -> TextTable | None:
    """One arm only: two arms' boundaries have a row for every count on control."""
    if not result["boundaries"] or len(result["model"]["arms"]) > 1:
        return None
    columns = _by_analysis(result)
    by_analysis = result["boundaries"]
    for decision in ("success", "continue", "failure"):
        columns[decision.capitalize()] = [
            ", ".join(_span(*run["treatment"]) for run in runs if run["decision"] == decision)
            or ABSENT
            for runs in by_analysis
        ]
    calls = dict.fromkeys(
        f"{call['outcome']} at analysis {call['analysis']}"
        for call in sorted(result["close_calls"], key=lambda call: call["analysis"])
    )
    notes = [f"Too close to call: {formats.listed(calls)}."] if calls else []
    if not facts.counts_rest_on_fits(result):
        notes.append(sentences.OLD_COUNTS)
    elif calls:
        notes.append("A close call counts as equal to its threshold.")
    return TextTable("Decisions by the number of responses", columns, notes)


def _span(low: int, high: int) -> str:
    return str(low) if low == high else f"{low} to {high}"


def stopping(result: Reportable, name: str, *, intervals: bool) -> TextTable:
    """With 95% intervals, or else with standard errors."""
    scenario = result["scenarios"][name]
    keys = ["success", "failure"]
    if name == "null" and facts.can_fail_early(result):
        keys.insert(1, facts.UNHEEDED)
    columns = {"Analysis": _analyses(result)}
    for key in keys:
        columns[_HEADINGS[key]] = _probabilities(result, scenario, key, intervals)
        targets = facts.targets(result, name, key)
        if any(target is not None for target in targets):
            error = "alpha" if name == "null" else "beta" if key == "failure" else "power"
            columns[f"Target {error}"] = [figures(target) for target in targets]
    delta = f"{'median ' * facts.has_design_prior(scenario)}delta = {figures(scenario['delta'])}"
    return TextTable(f"{name}: {formats.settings(scenario['values'])}; {delta}", columns)


def _probabilities(
    result: Reportable, scenario: dict[str, Any], key: str, intervals: bool
) -> list[str]:
    start = facts.first_possible(result, key)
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
    arms = result["model"]["arms"]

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
            decimals = formats.decimals_of(max(values), 4) if heading == "Time" else 1
            columns[heading] = [f"{value:,.{decimals}f}" for value in values]
    notes = ["Means by analysis are over all trials, as if none stopped early."]
    if "Time" in columns:
        notes.append("Time runs from the start of enrolment, in the spec's unit.")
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


def audit(result: Reportable) -> TextTable | None:
    if not result["audit"]:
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
        for check in sorted(result["audit"], key=lambda check: check["analysis"])
    ]
    notes = [
        "Bias is Stan's probit of the probability less the surrogate's, near the threshold. Spread "
        "is the standard deviation of that difference, beyond the fits' own Monte Carlo noise. "
        "The audit would have caught the visible bias 19 times in 20."
    ]
    if any(row["Spread"] == ABSENT for row in rows):
        notes.append("A dash means that every fresh fit lay far from the threshold.")
    return from_rows("", rows, notes, ("Threshold", "Probability", "Verdict"))


def estimates(result: Reportable) -> TextTable | None:
    if not any(scenario["estimate"] for scenario in result["scenarios"].values()):
        return None

    def cells(scenario: dict[str, Any]) -> dict[str, str]:
        found = scenario["estimate"] or {}
        if found.get("rmse") is None:
            return dict.fromkeys(("Bias", "RMSE", "Coverage"), ABSENT)
        decimals = formats.decimals_of(found["rmse"], 3)
        return {
            "Bias": f"{found['bias']:+z,.{decimals}f}",
            "RMSE": f"{found['rmse']:,.{decimals}f}",
            "Coverage": f"{found['coverage']:.3f}",
        }

    note = (
        "Of the posterior median and the central 95% interval, on delta's own scale, with no "
        "adjustment for stopping."
    )
    return TextTable(
        "Estimate of delta at stopping", _by_scenario(result, cells), [note], ("Scenario",)
    )
