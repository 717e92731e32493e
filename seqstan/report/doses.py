"""Doses and which of them is selected. Each part is empty for a model without doses."""

from collections.abc import Iterator, Mapping
from typing import Any

from seqstan.report.base import Reportable, TextTable, from_rows
from seqstan.report.document import Blocks, Plot
from seqstan.report.formats import ABSENT, exact, listed, with_error

Summary = Mapping[str, Any]
_ROLES = {"best": "Best", "minimum_effective": "Minimum effective", "ed90": "ED90"}
_DECIMALS = 3


def given(result: Reportable) -> str:
    about = result["model"]
    if not about["doses"]:
        return ""
    each = zip(about["arms"], about["doses"], strict=True)
    return f"The doses are {listed(f'{exact(dose)} for {arm}' for arm, dose in each if dose)}."


def no_effect(result: Reportable) -> float:
    """The control's own delta."""
    return float(
        result.spec.model.options.get("delta", "difference").strip().lower() != "difference"
    )


def common_probability(result: Reportable) -> str:
    """Without this, a low dose's success would read as evidence about that dose."""
    bounds = (own[side] for own in result["comparisons"].values() for side in ("lower", "upper"))
    if result["model"]["curve"] in (None, "smooth") or no_effect(result) not in bounds:
        return ""
    return (
        "On this curve all doses have the same probability of any benefit. It tells whether the "
        "treatment works, but not which dose does."
    )


def selections(result: Reportable) -> TextTable | None:
    """A design's chance of selecting each dose, by scenario."""
    rows = [
        {"Scenario": "" if position else name} | row
        for name, scenario in result["scenarios"].items()
        for position, row in enumerate(_rows(scenario))
    ]
    notes = [
        "A trial selects, for each role, what its last data make likeliest, whether or not any "
        "dose succeeds.",
        *_meanings(result["model"]["relevant"]),
    ]
    title = "The chance of selecting each dose (standard error)"
    return from_rows(title, rows, notes, ("Scenario", "Role")) if rows else None


def probabilities(analysis: Summary) -> TextTable | None:
    """A real trial's posterior probability that each dose has each role."""
    if not analysis.get("selected"):
        return None
    title = "Each dose's posterior probability of each role (standard error)"
    return from_rows(
        title, list(_rows(analysis)), _meanings(analysis["curve"]["relevant"]), ("Role",)
    )


def design_section(result: Reportable) -> Blocks:
    if result["model"]["doses"]:
        yield given(result)
        yield Plot(
            "The true and the fitted dose-response",
            result.plot_dose_response,
            "The fitted effect is the posterior median where that dose is decided, averaged over "
            "the trials. It parts from the truth where that is off the curve, and by stopping.",
        )
        yield selections(result)


def _rows(record: Summary) -> Iterator[dict[str, str]]:
    for role, chances in (record["selected"] or {}).items():
        if chances:
            errors, rest = record["selected_se"][role], max(1 - sum(chances.values()), 0)
            # The space keeps an arm's name apart from the other headings.
            cells = {f"{k} ": with_error(v, errors[k], _DECIMALS) for k, v in chances.items()}
            none = ABSENT if role == "best" else f"{rest:.{_DECIMALS}f}"
            yield {"Role": _ROLES[role], **cells, "No dose": none}


def _meanings(relevant: float | None) -> list[str]:
    notes = [
        "The best dose has the largest benefit over control, and the ED90 is the lowest with 90% "
        "of that."
    ]
    if relevant is not None:
        notes.append(
            f"The minimum effective dose is the lowest whose effect reaches {exact(relevant)}."
        )
    return [*notes, "All are among the doses of the trial, including any that was dropped."]
