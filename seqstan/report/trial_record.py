"""What a trial's record adds to an analysis, as sentences and tables."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from seqstan.report import facts, wording
from seqstan.report.base import TextTable, from_rows
from seqstan.report.formats import (
    ABSENT,
    NOT_KNOWN,
    counted,
    decimals_of,
    exact,
    figures,
    listed,
    stable_decimals,
    with_error,
)

Summary = Mapping[str, Any]
_SIDES = {"success": "from", "failure": "below"}
_HOW = {
    "recalculated": "The thresholds are recalculated for the trial's actual sizes.",
    "planned": "The thresholds are the design's.",
    "fixed": "The design fixes the thresholds.",
}


def standing(result: Summary) -> Iterator[str]:
    """How this analysis relates to the earlier ones."""
    trial = result["trial"]
    if trial["repeats"]:
        yield f"This repeats {trial['repeats']}, whose record is kept beside it."
    for each in trial["went_on"]:
        who = listed(each["arms"]) if wording.has_several(result) else "The trial"
        rule = wording.rule(result, "failure")
        yield f"{who} went on after the {rule} rule was met at analysis {each['analysis']}."


def earlier_outcome(result: Summary, entry: Summary) -> str:
    """The decision of an entry in the history, which does not say what rule was met."""
    is_interim = entry["analysis"] < result["analyses"] and not entry["overrun"]
    return wording.outcome(result, entry["decision"], by_rule=is_interim)


def stop_overrun(result: Summary) -> Summary:
    """The history's entry for the stop that these data overran."""
    return [each for each in result["history"] if not each["overrun"]][-1]


def stages(result: Summary) -> list[Summary]:
    """The analyses that have been held, and any that may still be."""
    return [s for s in result["trial"]["schedule"] if s["held"] or result["decision"] != "success"]


def thresholds(result: Summary) -> TextTable:
    """Each analysis' thresholds: those that were used, and those that are now foreseen."""
    trial, rows = result["trial"], []
    reads: dict[str, dict[str, None]] = {}
    for stage in stages(result):
        mark = ", added" if stage["added"] else "" if stage["held"] else ", to come"
        row = {
            "Analysis": f"{stage['analysis']}{mark}",
            result["count"].capitalize(): f"{stage['n']:,}",
        }
        for name, rule in stage["rules"].items():
            if stage["held"] or name == "success":
                word, error = wording.rule(result, name), rule["error"].capitalize()
                heading = f"{word.capitalize()} {_SIDES[name]}"
                error = (
                    "Null stopped" if (name, error) == ("failure", "Alpha") else f"{error} spent"
                )
                reads.setdefault(word, {})[wording.statistic(result, rule["statistic"])] = None
                row[heading] = _threshold(rule["threshold"])
                if rule["threshold"] != rule["planned_threshold"]:
                    row[heading] += f" ({_threshold(rule['planned_threshold'])})"
                if rule["spent"] is not None:
                    row[error] = _small(rule["spent"])
        rows.append(row)
    notes = [_HOW[trial["thresholds"]]]
    if any("(" in cell for row in rows for cell in row.values()):
        notes.append("The design's are in brackets.")
    notes += [f"The {k} rule reads {', and then '.join(v)}." for k, v in reads.items()]
    notes.append("Errors are cumulative.")
    if trial["type_one_error"] is not None:
        kind = "familywise" if wording.has_several(result) else "type I"
        found = with_error(trial["type_one_error"], trial["type_one_error_se"], label="SE ")
        later = "" if trial["schedule"][-1]["held"] else ", with any later analyses as planned,"
        notes.append(f"At these sizes{later} the {kind} error is {found}.")
    return from_rows("Thresholds", rows, notes, ("Analysis",))


def _threshold(value: float | None) -> str:
    return "off" if value is None else exact(value)


def _small(value: float | None, digits: int = 3) -> str:
    """A probability to so many figures, without an exponent."""
    return ABSENT if value is None else exact(float(f"{value:.{digits}g}"))


def estimates(result: Summary) -> TextTable | None:
    """The posterior's estimate of delta, beside those that allow for stopping."""
    trial, delta, adjusted = result["trial"], result["delta"], result["adjusted"]
    if not (adjusted or result["repeated_interval"]):
        return None
    decimals = decimals_of(delta["interval"][1] - delta["interval"][0], 3)

    def shown(value: float | None) -> str:
        return NOT_KNOWN if value is None else f"{value:.{decimals}f}"

    def row(
        method: str, estimate: str, level: float, interval: list[float | None]
    ) -> dict[str, str]:
        low, high = map(shown, interval)
        return {
            "Method": method,
            "Estimate": estimate,
            "Interval": f"{low} to {high}",
            "Level": f"{100 * level:.3g}%",
        }

    rows = [row("Posterior, unadjusted", shown(delta["median"]), delta["level"], delta["interval"])]
    notes, errors = [], []
    if result["repeated_interval"]:
        rows.append(
            row("Repeated interval", "", trial["repeated_level"], result["repeated_interval"])
        )
        notes.append("The repeated interval holds whether or not the trial stops.")
        errors += trial["repeated_interval_se"]
    if adjusted:
        rows.append(
            row(
                "Adjusted for stopping",
                shown(adjusted["estimate"]),
                adjusted["level"],
                adjusted["interval"],
            )
        )
        rows[-1]["One-sided p"] = _p_value(adjusted)
        notes.append("The adjusted estimate is median-unbiased, by the stagewise ordering.")
        errors += [adjusted["estimate_se"], *adjusted["interval_se"]]
    if largest := max(filter(None, errors), default=None):
        notes.append(f"Monte Carlo standard errors are at most {_small(largest, 2)}.")
    return from_rows(f"Estimates of {wording.effect(result)}", rows, notes, ("Method",))


def _p_value(adjusted: Summary) -> str:
    value, error = adjusted["p_value"], adjusted["p_value_se"]
    if adjusted["p_value_is_limit"]:
        step = 10 ** np.floor(np.log10(value))
        return f"below {_small(np.ceil(value / step) * step)}"
    return with_error(value, error, max(stable_decimals(error), decimals_of(value, 1)), "SE ")


def next_analysis(result: Summary) -> str:
    if not result["next_n"]:
        return ""
    opening, due = (
        f"The next analysis is at {result['next_n']:,} {facts.unit(result)}",
        result["trial"]["next"],
    )
    if not due:
        return f"{opening}."
    wait = f"{opening}, about {figures(due['time'], 3)} from now in the spec's unit of time"
    if not due["interval"]:
        return f"{wait}, at the planned pace of enrolment."
    low, high = (figures(each, 3) for each in due["interval"])
    return f"{wait} (90% predictive interval {low} to {high})."


def changes(found: Summary | None, since: str) -> str:
    """A sentence on the earlier patients' data. It names no patient and no value."""
    if not found:
        return ""
    opening = f"Since {since}, the data have {counted(found['new'], 'new patient')}."
    if not found["identified"]:
        return (
            f"{opening} No identifier links the two files, so only complete rows were compared: "
            f"the file has lost or changed {found['changed']:,} of those. Name a column of "
            "identifiers with --patient to compare every patient."
        )
    if not (found["changed"] or found["missing"]):
        return f"{opening} Nothing has changed in what was known of the earlier ones."
    return (
        f"{opening} Among the earlier ones, a known value has changed for {found['changed']:,}, "
        f"and the file has lost {found['missing']:,}."
    )


def changed_values(result: Summary, most: int) -> TextTable | None:
    found = result["trial"]["changes"]
    if not (found and found["examples"]):
        return None
    rows = [
        {"Patient": each["patient"], "Column": each["column"] or "no longer in the file"}
        | {key.capitalize(): _cell(each[key]) for key in ("was", "now") if key in each}
        for each in found["examples"][:most]
    ]
    total = found["missing"] + sum(found["columns"].values())
    notes = [f"These are the first {len(rows)} of {total:,}."] if total > len(rows) else []
    return from_rows("Changes to earlier patients", rows, notes, ("Patient", "Column"))


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    return "blank" if value is None else value if isinstance(value, str) else f"{value:.10g}"


def history(result: Summary) -> TextTable | None:
    rows = [
        {
            "Record": each["name"],
            "Date": each["date"],
            result["count"].capitalize(): f"{each['n']:,}",
            "Enrolled": f"{each['enrolled']:,}",
            "Decision": earlier_outcome(result, each)
            + (", since repeated" if each["replaced"] else ""),
        }
        for each in result["history"]
    ]
    return from_rows("Earlier analyses", rows, [], ("Record", "Date", "Decision")) if rows else None


def patients(result: Summary) -> TextTable:
    """Each arm's patients by their status."""
    named = wording.arm_word(result).capitalize()
    rows = [
        {
            named: name,
            "Enrolled": f"{arm['enrolled']:,}",
            "Still followed": f"{arm['in_follow_up']:,}",
        }
        | ({} if arm["dropped_out"] is None else {"Dropped out": f"{arm['dropped_out']:,}"})
        for name, arm in result["trial"]["patients"].items()
    ]
    return from_rows("Patients", rows, [], (named,))


def covariates(groups: Mapping[str, Summary]) -> TextTable | None:
    """A column for each group of patients: means, and the patients at each level of a category."""
    cells = {name: dict(_described(group)) for name, group in groups.items()}
    if not (labels := list(next(iter(cells.values())))):
        return None
    columns = {name: list(own.values()) for name, own in cells.items()}
    return TextTable("Covariates", {"": labels} | columns, words=("",))


def _described(group: Summary) -> Iterator[tuple[str, str]]:
    for name, mean in group["covariates"].items():
        if counts := group.get("levels", {}).get(name):  # an older record has only the means
            for level, count in counts.items():
                yield f"{name}: {level}", f"{count:,} ({count / group['enrolled']:.0%})"
        else:
            yield f"Mean {name}", figures(mean)
