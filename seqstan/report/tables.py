"""A result's tables as finished text, for the terminal and the report."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from seqstan.report import facts, formats, platform
from seqstan.report.base import Reportable, TextTable, from_rows
from seqstan.report.formats import ABSENT, NOT_KNOWN, figures, size

_QUALITIES = {"bias": "Bias", "rmse": "RMSE", "coverage": "Coverage", "width": "Mean width"}


def stopping_words(result: Reportable) -> str:
    """What a stopping table's probabilities are of. One arm's success need not stop the trial."""
    if result.spec.platform:
        return "probability for the whole platform, by each arm's own analysis"
    return f"probability {'for the whole trial' if facts.has_several(result) else 'of stopping'}"


def stopping(result: Reportable, name: str, *, intervals: bool) -> TextTable:
    """The whole trial's cumulative probabilities, with 95% intervals or else standard errors."""
    scenario, columns = result["scenarios"][name], {"Analysis": _analyses(result)}
    for key, heading in _headings(result, name).items():
        if key in ("familywise_error", "each_error", "power_lost"):
            columns[heading] = _without_errors(scenario, key)
        else:
            columns[heading] = _probabilities(result, scenario, key, intervals)
        targets = facts.targets(result, name, key)
        if any(target is not None for target in targets):
            columns[f"Target {_aim(result, name, key)}"] = [figures(target) for target in targets]
    if facts.fails_at_last(result) and facts.can_succeed(result):
        neither = {key: [scenario[key]] for key in ("inconclusive", "inconclusive_se")}
        last = _probabilities(result, scenario | neither, "inconclusive", intervals)
        columns["Inconclusive"] = [ABSENT] * (len(result["sizes"]) - 1) + last
    title = f"{name}: {formats.settings(scenario['values'])}"
    if intervals:  # a report has a table of the scenarios' values
        title = f"Under the {name} scenario"
    elif not facts.has_several(result):
        title += f"; {_median(scenario)}delta = {_deltas(scenario)}"
    notes = ["Power lost is the chance that drops put the power out of reach."]
    return TextTable(title, columns, notes if "Power lost" in columns else [])


def _without_errors(scenario: dict[str, Any], key: str) -> list[str]:
    """Cumulative probabilities without errors by analysis, for which binomial ones stand in."""
    values, trials = scenario.get(f"{key}_by_analysis") or scenario[key], scenario["trials"]
    errors = [(value * (1 - value) / trials) ** 0.5 for value in values]
    errors[-1] = scenario.get(f"{key}_se") or errors[-1]
    return [formats.stable(v, e) if v else "0" for v, e in zip(values, errors, strict=True)]


def _headings(result: Reportable, name: str) -> dict[str, str]:
    """The heading of each probability that is shown for a scenario, by its key."""
    if not facts.can_succeed(result):
        return {"failure": "Stopped"}
    is_null, several = name in facts.nulls(result), facts.has_several(result)
    ignored = is_null and not several and facts.can_fail_early(result)
    columns = [
        ("success", "Any success" if several else "Success", True),
        (facts.UNHEEDED, "Success, futility rule ignored", ignored),
        ("familywise_error", "False success", is_null and several),
        (
            "each_error",
            f"Per {facts.comparison_word(result)}",
            is_null and facts.is_of_each(result),
        ),
        ("failure", "Ends with no success" if several else "Futility", not result.spec.platform),
        ("power_lost", "Power lost", any(facts.targets(result, name, "power_lost"))),
    ]
    return {key: heading for key, heading, shown in columns if shown}


def true_effect(scenario: dict[str, Any]) -> str:
    return _median(scenario) + _deltas(scenario)


def _median(scenario: dict[str, Any]) -> str:
    return "median " if facts.has_design_prior(scenario) else ""


def _deltas(scenario: dict[str, Any]) -> str:
    return " / ".join(_delta(arm) for arm in scenario["arms"].values())


def _delta(arm: dict[str, Any]) -> str:
    return figures(arm["delta"] and round(arm["delta"], 12) + 0.0)


def arms(result: Reportable) -> TextTable | None:
    """What becomes of each arm. With one comparison, the trial's own tables say the same."""
    if not facts.has_several(result):
        return None
    truth = "Best" if facts.seeks_best(result) else "Effective"
    dropped_by = -1 if facts.fails_at_last(result) else -2

    def cells(scenario: dict[str, Any], name: str) -> dict[str, str]:
        row = {}
        if arm := scenario["arms"].get(name):
            row["True effect"] = _delta(arm)
            row[truth] = {0: "no", 1: "yes"}.get(arm["effective"], f"{arm['effective']:.0%}")
            if facts.can_succeed(result):
                row["Succeeds (SE)"] = formats.chance(arm, "success")
            if facts.boundaries(result, "failure"):
                value, error = arm["failure"][dropped_by], arm["failure_se"][dropped_by]
                row["Dropped (SE)"] = formats.with_error(value, error)
        if spec.subgroups:
            return row | {"Patients": formats.mean(scenario["subgroups"][name], "expected_n")}
        if spec.compares == "named":
            return row
        row["Patients"] = _expected(scenario, name)
        return row | ({} if spec.platform else {"Most": size(scenario["maximum_sizes"][name])})

    spec, notes = result.spec, ["Patients is the expected number enrolled."]
    if spec.compares == "arms" and not spec.platform:
        notes = [f"Patients is the expected number enrolled. Most is {_maximum(result)}."]
    elif spec.compares == "named":
        notes = []
    if not facts.seeks_best(result):
        notes.append(
            f"{facts.a_comparison(result).capitalize()} is effective if its success would be true."
        )
    if any(map(facts.has_design_prior, result["scenarios"].values())):
        notes.append("Under a design prior, the true effect is its median.")
    names = result["model"]["arms"] if spec.compares == "arms" else list(result["comparisons"])
    rows, word = _by_arm(result, names, cells), facts.comparison_word(result)
    return from_rows(f"Each {word}", rows, notes, ("Scenario", word.capitalize(), truth))


def timing(result: Reportable) -> TextTable | None:
    if not (result.spec.platform and facts.first_scenario(result)["platform"]):
        return None
    rows = _by_arm(result, list(result["comparisons"]), platform.timing)
    notes = ["An arm enrols from the first to the last of its stages, here on average."]
    return from_rows("When each arm is open", rows, notes, ("Scenario", "Arm"))


def _expected(scenario: dict[str, Any], arm: str) -> str:
    """An arm's expected patients. Where only the whole trial's error is kept, that stands in."""
    error = (scenario["expected_sizes_se"] or {}).get(arm, scenario["expected_n_se"])
    return formats.stable(scenario["expected_sizes"][arm], error, 0, 1)


def _by_arm(
    result: Reportable, names: list[str], cells: Callable[[dict[str, Any], str], dict[str, str]]
) -> list[dict[str, str]]:
    """A row for each scenario and arm. A single arm is not named."""
    return [
        {"Scenario": name if arm == names[0] else ""}
        | ({facts.comparison_word(result).capitalize(): arm} if names[1:] else {})
        | cells(scenario, arm)
        for name, scenario in result["scenarios"].items()
        for arm in names
    ]


def _aim(result: Reportable, scenario: str, key: str) -> str:
    if key in ("failure", "power_lost"):
        return "beta" if scenario == "alternative" else "failure"
    return "alpha" if scenario in result.spec.success.under else "power"


def _analyses(result: Reportable) -> list[str]:
    return [str(t + 1) for t in range(len(result["sizes"]))]


def _probabilities(
    result: Reportable, scenario: dict[str, Any], key: str, intervals: bool
) -> list[str]:
    start = 0 if key == "inconclusive" else facts.first_possible(result, key)
    values, errors = scenario[key][start:], scenario[f"{key}_se"][start:]
    cells = ["0"] * start
    for value, error in zip(values, errors, strict=True):
        decimals = formats.stable_decimals(error)
        if intervals:
            low, high = formats.interval(value, error, scenario["trials"])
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
    """Two arms' sizes are here too. Several have the table `arms`."""
    arms = facts.enrolled_arms(result)
    are_tabled = facts.has_several(result) and result.spec.compares == "arms"
    arms = arms if arms[1:] and not are_tabled else []

    def cells(scenario: dict[str, Any]) -> dict[str, str]:
        row = {"Expected": formats.mean(scenario, "expected_n")}
        if result["confirmed"]:  # an extrapolation knows only each analysis' mean size
            row = {"Expected (SE)": formats.mean_with_error(scenario, "expected_n")}
        most = scenario["maximum_sizes"]
        row["Expected by arm"] = " / ".join(_expected(scenario, arm) for arm in arms)
        row["Maximum"] = size(most["total"])
        row["Maximum by arm"] = " / ".join(size(most[arm]) for arm in arms)
        return {heading: cell for heading, cell in row.items() if cell}

    notes = [f"By arm is {' / '.join(arms)}."] if arms else []
    planned, scenarios = result["sizes"][-1], result["scenarios"].values()
    if not result["confirmed"] or any(own["maximum_sizes"] != planned for own in scenarios):
        notes.append(f"A maximum is {_maximum(result)}.")
    return TextTable("Patients enrolled", _by_scenario(result, cells), notes, ("Scenario",))


def _maximum(result: Reportable) -> str:
    if result["confirmed"]:
        return "the largest in any simulated trial"
    return "extrapolated from mean sizes, so a trial whose sizes vary by chance can exceed it"


def calendar(result: Reportable) -> TextTable | None:
    first = facts.first_scenario(result)
    if result.spec.platform:
        return platform.sizes(result)
    if not {"analysis_times", "analysis_events", "analysis_clusters"} & first.keys():
        return None
    measures = {
        "Time": ("analysis_times", "expected_duration"),
        "Events": ("analysis_events", "expected_events"),
        "Clusters enrolled": ("analysis_clusters", "expected_clusters"),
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
            most = formats.decimals_of(max(v or 0 for v in values), 4) if heading == "Time" else 1
            error = max(scenario.get(f"{at_stop}_se") or 0 for scenario in scenarios.values())
            decimals = formats.stable_decimals(error, 0, most)
            columns[heading] = [ABSENT if v is None else f"{v:,.{decimals}f}" for v in values]
            if heading == "Time" and any(spreads := _time_spreads(result, decimals)):
                columns["In 90% of trials"] = spreads
    notes = ["Means by analysis are over all trials, as if none stopped early."]
    if facts.has_several(result) or result.spec.analyses.adaptive:
        notes = ["Means by analysis are over the trials that reach it."]
    if "Time" in columns:
        notes.append("Time runs from the start of enrolment, in the spec's unit.")
    if facts.stops_enrolment(result):
        notes.append("A trial whose enrolment stops ends with its follow-up.")
    return TextTable("Expected course of the trial", columns, notes, ("Scenario",))


def _time_spreads(result: Reportable, decimals: int) -> list[str]:
    """The cells beside the analyses' mean times. They are empty where a time does not vary."""
    unknown = [None] * len(result["sizes"])
    each = (
        scenario["analysis_time_intervals"] or unknown for scenario in result["scenarios"].values()
    )
    return [
        " to ".join(f"{end:,.{decimals}f}" for end in ends) if ends and ends[0] < ends[1] else ""
        for intervals in each
        for ends in (*intervals, None)
    ]


def scenarios(result: Reportable) -> TextTable:
    def cells(scenario: dict[str, Any]) -> dict[str, str]:
        return {
            "True values": formats.settings(scenario["values"]),
            "True effect": true_effect(scenario),
        }

    notes = []
    if facts.has_several(result):
        notes.append(f"The true effect is for {' / '.join(result['comparisons'])}.")
    if any(map(facts.has_design_prior, result["scenarios"].values())):
        notes.append("A distribution is a design prior: each simulated trial draws its own value.")
    notes += changing_truth(result)
    return TextTable("", _by_scenario(result, cells), notes, ("Scenario", "True values"))


def changing_truth(result: Reportable) -> list[str]:
    """What the true effect is where the effect changes with time on study."""
    scenarios, said = result["scenarios"].values(), list[str]()
    if result.spec.model.options.get("delta") == "restricted_mean" and result.spec.model.name:
        return said
    if any(map(facts.has_changing_effect, scenarios)):
        said.append(
            "Where the effect changes with time on study, the true one is its average over the "
            "periods, each weighted by its expected information at the last analysis."
        )
    if any("effect_delay" in scenario["values"] for scenario in scenarios):
        said.append("Where the effect is delayed, the true one is that after the delay.")
    return said


def priors(result: Reportable) -> TextTable | None:
    rows = [
        {"Parameter": name, "Analysis prior": prior}
        | {"From": "the spec" if name in result.spec.priors else "the model's default"}
        for name, prior in result["prior"]["distributions"].items()
    ]
    notes = ["Distributions have Stan's names and arguments.", *result["prior"]["notes"]]
    return from_rows("", rows, notes, tuple(rows[0])) if rows else None


def assumptions(result: Reportable) -> TextTable | None:
    """What the spec sets for every scenario, and no other table shows."""
    given = result.spec.to_dict()
    given["model"] = result.spec.model.options
    values = {
        f"{table}.{key}": formats.setting(value)
        for table in ("model", "covariates", "clusters", "accrual")
        for key, value in given.get(table, {}).items()
    }
    if "covariates.file" in values:
        values["covariates.file"] = Path(values["covariates.file"]).name
    return pairs("Common to every scenario", "Value", values) if values else None


def pairs(left: str, right: str, values: dict[str, str]) -> TextTable:
    return TextTable("", {left: list(values), right: list(values.values())}, words=(left, right))


def savings(result: Reportable) -> TextTable | None:
    """Expected sizes against the one analysis of equal power, which only a search finds."""
    single, unit = result["one_analysis_n"], result["count"].replace("enrolled", "patients")
    if single is None:
        return None

    def cells(scenario: dict[str, Any]) -> dict[str, str]:
        key = f"expected_{unit}" if f"expected_{unit}" in scenario else "expected_n"
        return {
            f"Expected {unit}": formats.mean(scenario, key),
            "With one analysis": size(single),
            "Difference": f"{scenario[key] / single - 1:+.0%}",
        }

    return TextTable("", _by_scenario(result, cells), words=("Scenario",))


def estimates(result: Reportable) -> TextTable | None:
    found = [arm["estimate"] for s in result["scenarios"].values() for arm in s["arms"].values()]
    if not any(found):
        return None
    word = facts.comparison_word(result)
    rows = _by_arm(
        result,
        list(result["comparisons"]),
        lambda scenario, arm: _estimate(scenario["arms"][arm]["estimate"] or {}),
    )
    notes = [
        "Of the posterior median and the central 95% interval, on the effect's own scale, with no "
        "adjustment for stopping."
    ]
    if facts.has_several(result):
        notes.append(f"Each {word}'s is from the analysis at which it leaves or the trial ends.")
    notes += changing_truth(result)
    if any("(" in row[heading] for row in rows for heading in _QUALITIES.values()):
        notes.append("Brackets hold standard errors.")
    if any(NOT_KNOWN in row.values() for row in rows):
        notes.append("A figure is not known where the simulation could not fix it closely enough.")
    return from_rows(
        "The estimated effect at stopping", rows, notes, ("Scenario", word.capitalize())
    )


def _estimate(found: dict[str, float | None]) -> dict[str, str]:
    scale = found.get("rmse") or found.get("width") or found.get("bias") or 1
    cells = {}
    for key, heading in _QUALITIES.items():
        value, error = found.get(key), found.get(f"{key}_se")
        decimals = 3 if key == "coverage" else formats.decimals_of(scale, 3)
        decimals = formats.stable_decimals(error, 0, decimals) if error else decimals
        sign = "+" if key == "bias" else ""
        cells[heading] = NOT_KNOWN if value is None else f"{value:{sign}z,.{decimals}f}"
        if value is not None and error is not None:
            cells[heading] += f" ({max(error, 10**-decimals if error else 0):,.{decimals}f})"
    return cells
