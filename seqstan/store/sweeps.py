"""A sweep's folder: sweep.json, its table as CSV, and a run's folder for each combination."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from seqstan.software import checksum
from seqstan.store import FORMAT
from seqstan.store.files import as_csv, as_json, damaged, write_file
from seqstan.store.locks import saving
from seqstan.store.manifest import read_versioned, with_fields

SWEEP, TABLE = "sweep.json", "sweep.csv"
_SPARE = "sweep-{}.csv"
_FIELDS = {"format": int, "title": str, "held": bool, "combinations": list}
_COMBINATION_FIELDS = {"values": dict, "folder": str, "error": str | None}


def run_name(values: dict[str, Any]) -> str:
    """Name a combination's folder by its values, so that a sweep can be given more of them."""
    return f"run-{checksum(json.dumps(values, sort_keys=True).encode())[:10]}"


def write_sweep(
    folder: Path,
    title: str,
    held: bool,
    combinations: list[tuple[dict[str, Any], str | None]],
    rows: list[dict[str, Any]],
) -> Path:
    """Save each combination's values and error, and the table. Returns where the table went."""
    listed = [{"values": v, "folder": run_name(v), "error": error} for v, error in combinations]
    manifest = {"format": FORMAT, "title": title, "held": held, "combinations": listed}
    with saving(folder):
        write_file(folder / SWEEP, as_json(manifest))
        return _write_table(folder, as_csv(rows))


def _write_table(folder: Path, text: str) -> Path:
    """Windows cannot replace a file that Excel has open, so the table then takes another name."""
    spares = [folder / _SPARE.format(number) for number in range(2, 10)]
    for path in (folder / TABLE, *spares):
        try:
            write_file(path, text)
            break
        except PermissionError:
            if path == spares[-1]:
                raise
    for outdated in set(spares) - {path}:
        with suppress(PermissionError):
            outdated.unlink(missing_ok=True)
    return path


def read_sweep(folder: Path) -> tuple[str, bool, list[tuple[dict[str, Any], str | None]]]:
    """What `write_sweep` was given, but for the rows."""
    path = folder / SWEEP
    stored = with_fields(path, read_versioned(path), _FIELDS)
    listed = [with_fields(path, entry, _COMBINATION_FIELDS) for entry in stored["combinations"]]
    if not listed or any(entry["folder"] != run_name(entry["values"]) for entry in listed):
        raise damaged(path, "its combinations do not match their folders")
    return stored["title"], stored["held"], [(entry["values"], entry["error"]) for entry in listed]
