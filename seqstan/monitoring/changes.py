"""What has changed in the data of the patients whom an earlier analysis saw."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.results.records import ChangesRecord

Columns = Mapping[str, Array]
_EXAMPLES = 50
_DIGITS = 9  # so that another format's rounding is no change


def find_changes(
    since: str,
    old: Columns,
    new: Columns,
    names: tuple[Sequence[str] | None, Sequence[str] | None],
    arms: Sequence[str],
) -> ChangesRecord:
    """Compare two files' patients. An outcome that has come in since, or more follow-up, is none.

    Without `names` that both share, only the rows that were complete can be looked for.
    """
    shared = [column for column in old if column in new]
    sizes = len(old["arm"]), len(new["arm"])
    places = {name: row for row, name in enumerate(names[1] or ())}
    found = np.array([places.get(name, -1) for name in names[0] or ()], int)
    if not (found >= 0).any():
        lost = _complete_rows(old, shared) - _complete_rows(new, shared)
        counts = {"new": max(sizes[1] - sizes[0], 0), "missing": 0, "changed": lost.total()}
        return {"since": since, "identified": False, **counts, "columns": {}, "examples": []}  # type: ignore[typeddict-item]
    rows, known = np.flatnonzero(found >= 0), list(names[0] or ())
    before = {column: old[column][rows] for column in shared}
    after = {column: new[column][found[rows]] for column in shared}
    differs = {k: v for k in shared if (v := _differs(k, before, after)).any()}

    def shown(column: str, value: Any) -> Any:
        return arms[value] if column == "arm" else value

    examples = [{"patient": known[row], "column": None} for row in np.flatnonzero(found < 0)]
    examples += [
        {"patient": known[rows[i]], "column": column}
        | {"was": shown(column, before[column][i]), "now": shown(column, after[column][i])}
        for column, marked in differs.items()
        for i in np.flatnonzero(marked)[:_EXAMPLES]
    ]
    return {
        "since": since,
        "identified": True,
        "new": sizes[1] - len(rows),
        "missing": sizes[0] - len(rows),
        "changed": int(np.any([np.zeros(len(rows), bool), *differs.values()], axis=0).sum()),
        "columns": {column: int(marked.sum()) for column, marked in differs.items()},
        "examples": examples[:_EXAMPLES],
    }


def _is_followed(columns: Columns) -> Array:
    """Mark the patients who are censored, and whose time and event may therefore move on."""
    if "time" in columns and "event" in columns:
        return columns["event"] == 0
    return np.zeros(len(columns["arm"]), bool)


def _differs(column: str, before: Columns, after: Columns) -> Array:
    was, now = before[column], after[column]
    marked = ~np.isnan(was) & ~np.isclose(was, now, rtol=10.0**-_DIGITS, atol=0)
    if column == "dropped_out":
        marked &= was != 0
    elif column in ("time", "event"):
        marked &= ~(_is_followed(before) & (now > was))
    return marked.reshape(len(marked), -1).any(axis=1)


def _complete_rows(columns: Columns, names: Sequence[str]) -> Counter[tuple[str, ...]]:
    table = np.column_stack([columns[name] for name in names if name != "dropped_out"])
    complete = table[~np.isnan(table).any(axis=1) & ~_is_followed(columns)]
    return Counter(tuple(f"{value + 0:.{_DIGITS}g}" for value in row) for row in complete)


def warn_of(changes: ChangesRecord | None) -> Iterator[str]:
    if changes and (altered := changes["changed"] + changes["missing"]):
        yield (
            f"The data of {altered} earlier patient(s) have changed or gone since "
            f"{changes['since']}. Check that these are corrections, and that the file is read as "
            "it was then."
        )
