"""The contents of a monitoring committee's two reports."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from seqstan.report import doses, figures, interim, trial_record, wording
from seqstan.report.base import TextTable, from_rows
from seqstan.report.document import Alert, Blocks, Document, Plot, Verdict, paragraph
from seqstan.report.formats import figures as digits
from seqstan.report.formats import size

Summary = Mapping[str, Any]
_MOST_CHANGES = 50


def closed_report(analysis: Any) -> Document:
    """Of an `Analysis` that is part of a trial's record."""
    result, warnings = analysis.to_dict(), analysis["warnings"]
    trial, (verdict, *reasons) = result["trial"], interim.decision(result)
    since = trial["changes"] and trial["changes"]["since"]
    sections: dict[str, Blocks] = {
        "This analysis": [
            Verdict(verdict),
            " ".join([*interim.standing(result), *reasons]),
            interim.arms(result),
            interim.rules(result),
            paragraph(trial_record.next_analysis(result), interim.allocation(result)),
            Alert(warnings),
        ],
        "Boundaries": [
            Plot(
                "The trial's path",
                analysis.plot_path,
                "Filled marks are the thresholds that were used. Open ones are still to come.",
            ),
            trial_record.thresholds(result),
            trial_record.history(result),
        ],
        "The effect": [
            *interim.findings(result),
            trial_record.estimates(result),
            *trial["notes"],
            Plot(
                f"Posterior of {wording.effect(result)}",
                analysis.plot_posterior,
                "It is not adjusted for stopping.",
            ),
            Plot(
                "The fitted dose-response",
                analysis.plot_dose_response,
                "The interval is for each dose by itself.",
            ),
            doses.probabilities(result),
        ],
        "The prior and the data": interim.prior(result),
        "Data by arm": [
            trial_record.patients(result),
            trial_record.covariates(trial["patients"]),
            interim.data_by_arm(result),
            Plot(
                "Kaplan-Meier curves",
                analysis.plot_survival,
                "Ticks mark censored patients, and the numbers below are those still at risk.",
            ),
            trial_record.changes(trial["changes"], since),
            trial_record.changed_values(result, _MOST_CHANGES),
        ],
        "Computation": [
            " ".join(interim.data_source(result["data"])),
            " ".join(interim.computation(result)),
            _diagnostics(result),
        ],
    }
    audience = (
        f"Closed report of {trial['date']}, recorded as {trial['name']}. It is unblinded, and only "
        "for the monitoring committee."
    )
    return Document(result["title"] or "A running trial", sections, audience=audience)


def _diagnostics(result: Summary) -> TextTable | None:
    rows = [
        {"Parameter": name, "R-hat": f"{own['rhat']:.3f}"}
        | {f"{kind} ESS": size(round(own[f"ess_{kind.lower()}"])) for kind in ("Bulk", "Tail")}
        for name, own in result["diagnostics"]["parameters"].items()
        if None not in own.values()
    ]
    note = (
        "The names are the Stan program's, in which delta is the effect. ESS is the effective "
        "sample size. A vector has the worst of its elements."
    )
    return from_rows("Convergence", rows, [note], ("Parameter",)) if rows else None


def open_report(trial: Summary) -> Document:
    """Of the figures that `monitoring.description.pooled` allows, and of no others."""
    count = trial["count"].capitalize()
    counted_as = {"Enrolled": "Enrolled", "Time": "Held at time"}.get(count, f"{count} analysed")
    status = {
        "Enrolled": trial["enrolled"],
        "Planned in all": trial["planned_patients"],
        "Still followed": trial["in_follow_up"],
        "Dropped out": trial["dropped_out"],
    }
    patients = {name: f"{value:,}" for name, value in status.items() if value is not None}
    held = [
        {"Analysed on": each["date"], "Enrolled": f"{each['enrolled']:,}"}
        | ({counted_as: f"{each['n']:,}"} if each["n"] else {})
        for each in trial["cuts"]
    ]
    plan = [
        {"Analysis": str(number), counted_as: f"{each['n']:,}"}
        | {"Enrolled": size(round(each["enrolled"]))}
        | ({"Time from the start": digits(each["time"], 3)} if each["time"] else {})
        for number, each in enumerate(trial["plan"], start=1)
    ]
    expected = "What the design expects under its first scenario, with times in the spec's unit."
    so_far = from_rows("Analyses so far", held, [], ("Analysed on",))
    sections: dict[str, Blocks] = {
        "Patients": [
            from_rows("All arms together", [patients], [], ()),
            trial_record.covariates({"All arms": trial}),
            trial_record.changes(trial["changes"], "the last analysis"),
        ],
    }
    if plan:
        draw = partial(figures.monitoring.plot_accrual, trial)
        notes = [expected] if trial["plan"][0]["time"] else []
        sections["Accrual against the plan"] = [
            Plot("Enrolment", draw, "All arms together."),
            so_far,
            from_rows("The plan", plan, notes, ("Analysis",)),
        ]
    else:
        sections["Accrual"] = [so_far]
    audience = (
        f"Open report of {trial['date']}. It pools the arms, and gives no result and no decision."
    )
    return Document(trial["title"] or "A running trial", sections, audience=audience)
