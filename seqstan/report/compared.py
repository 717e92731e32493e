"""The sentences and tables of compared runs, for the terminal and the page."""

from typing import Any

from seqstan.report import facts, sweeps
from seqstan.report.base import Compared, Reportable, TextTable, from_rows
from seqstan.report.formats import ABSENT, counted, setting, shown

_WIDTH, _WIDEST_CELL = 100, 18  # letters in a table of differences; a longer cell is wrapped
MARK = "*"


def title(runs: Compared) -> str:
    return f"{counted(len(runs.results), 'run')} side by side"


def cautions(result: Reportable) -> list[str]:
    """Why a result is not to be used as it stands."""
    warnings = len(result["warnings"])
    applies = {
        "draft": facts.is_draft(result),
        "unconfirmed": not result["confirmed"],
        counted(warnings, "warning"): warnings,
    }
    return [caution for caution, found in applies.items() if found]


def marked(runs: Compared) -> dict[str, Reportable]:
    """The results by name, with a mark on each that has a caution."""
    return {f"{name} {MARK}" if cautions(r) else name: r for name, r in runs.results.items()}


def every_table(runs: Compared) -> list[TextTable]:
    return [designs(runs), *differences(runs), *characteristics(runs)]


def designs(runs: Compared) -> TextTable:
    found = list(runs.results.values())
    rows = [
        {"Run": name, "Model": result["model"]["name"]}
        | sweeps.sizes(result)
        | {"Analyses at": _schedule(result)}
        | ({f"Caution {MARK}": ", ".join(cautions(result))} if any(map(cautions, found)) else {})
        for name, result in marked(runs).items()
    ]
    notes = sweeps.notes_on_sizes(found)
    if any(not result["search"] for result in found):
        notes.append("A run without an interval was evaluated at a given size.")
    if len({result.versions["seqstan"] for result in found}) > 1:
        made = (f"{name} by {r.versions['seqstan']}" for name, r in runs.results.items())
        notes.append(f"Different releases made them: {', '.join(made)}.")
    return from_rows("Runs", rows, notes, ("Run", "Model", "Analyses at", f"Caution {MARK}"))


def _schedule(result: Reportable) -> str:
    return f"{', '.join(f'{size:.0f}' for size in facts.triggers(result))} {facts.unit(result)}"


def differences(runs: Compared) -> list[TextTable]:
    """A row for each key that differs and a column for each run, a few runs to a table."""
    found, names, title = runs.differences, list(runs.results), "What differs in the specs"
    if not found:
        return [TextTable(title, {"Key": ["Nothing, but for any title"]}, words=("Key",))]
    room = _WIDTH - max(map(len, found))
    cells = {name: [_cell(values[name]) for values in found.values()] for name in names}
    widest = max(len(cell) for name in names for cell in (name, *cells[name]))
    across, tables = max(room // (min(widest, _WIDEST_CELL) + 2), 2), []
    for start in range(0, len(names), across):
        columns = {"": list(found)} | {name: cells[name] for name in names[start : start + across]}
        tables.append(TextTable(title + (", continued" if start else ""), columns, [], (*columns,)))
    return tables


def _cell(value: Any) -> str:
    if value is None:
        return ABSENT
    return setting(value) if isinstance(value, bool) else str(shown(value))


def characteristics(runs: Compared) -> list[TextTable]:
    chances, means = sweeps.by_scenario([({"Run": k}, r) for k, r in marked(runs).items()], ["Run"])
    if any(key.startswith("scenarios.") for key in runs.differences):
        chances.notes.append("Scenarios are matched by name, and their true values may differ.")
    return [chances, means]
