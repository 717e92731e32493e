"""A sweep's folder: sweep.json, its table as CSV, and a run's folder for each combination."""

import csv
import io
import json
from pathlib import Path
from typing import Any

from seqstan.software import checksum
from seqstan.store import FORMAT
from seqstan.store.files import as_json, damaged, write_file
from seqstan.store.locks import saving
from seqstan.store.manifest import read_versioned, with_fields

SWEEP, TABLE = "sweep.json", "sweep.csv"
_FIELDS = {"format": int, "title": str, "held": bool, "combinations": list}
_COMBINATION_FIELDS = {"values": dict, "folder": str, "error": str | None}
_STARTS_A_FORMULA = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def run_name(values: dict[str, Any]) -> str:
    """By its values and not its position, so that a sweep can be given more of them."""
    return f"run-{checksum(json.dumps(values, sort_keys=True).encode())[:10]}"


def write_sweep(
    folder: Path,
    title: str,
    held: bool,
    combinations: list[tuple[dict[str, Any], str | None]],
    rows: list[dict[str, Any]],
) -> None:
    """`combinations` are each one's values and error."""
    listed = [{"values": v, "folder": run_name(v), "error": error} for v, error in combinations]
    manifest = {"format": FORMAT, "title": title, "held": held, "combinations": listed}
    with saving(folder):
        write_file(folder / SWEEP, as_json(manifest))
        write_file(folder / TABLE, as_csv(rows))


def read_sweep(folder: Path) -> tuple[str, bool, list[tuple[dict[str, Any], str | None]]]:
    """What `write_sweep` was given, but for the rows."""
    path = folder / SWEEP
    stored = with_fields(path, read_versioned(path), _FIELDS)
    listed = [with_fields(path, entry, _COMBINATION_FIELDS) for entry in stored["combinations"]]
    if not listed or any(entry["folder"] != run_name(entry["values"]) for entry in listed):
        raise damaged(path, "its combinations do not match their folders")
    return stored["title"], stored["held"], [(entry["values"], entry["error"]) for entry in listed]


def as_csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    csv.writer(text).writerows(map(_inert, line) for line in lines)
    return text.getvalue()


def _inert(cell: Any) -> Any:
    """A spreadsheet would run such text as a formula, and shows it as text after an apostrophe."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(_STARTS_A_FORMULA)
    return f"'{cell}" if risky else cell
