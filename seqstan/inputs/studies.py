"""A table of earlier studies, a row for each, as arrays."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError, suggest
from seqstan.inputs.cells import Table, as_text, header_key, is_missing, label_key, quote
from seqstan.inputs.dates import check_no_unit
from seqstan.inputs.durations import AS_PLAIN_NUMBERS
from seqstan.inputs.flags import Flags
from seqstan.inputs.notes import Notes
from seqstan.inputs.numerals import infer_mark, is_number, stated_mark
from seqstan.inputs.patients import SUMMARY_LABEL
from seqstan.inputs.pooled_arms import check_control_rows
from seqstan.inputs.selection import choose_rows
from seqstan.inputs.tables import read_table
from seqstan.inputs.values import Kind, read_column
from seqstan.limits import MAX_STUDIES

if TYPE_CHECKING:
    from pandas import DataFrame

_KINDS: dict[str, Kind] = {
    "patients": "count",
    "responses": "count",
    "mean": "number",
    "sd": "positive",
    "events": "count",
    "exposure": "positive",
    "dispersion": "nonnegative",
}
_SUMMED = ("patients", "responses", "events", "exposure")


@dataclass(frozen=True)
class Studies:
    """Each column has shape (studies,). `record` is a prior's key `data`."""

    names: list[str]
    columns: dict[str, Array]
    record: dict[str, Any]
    warnings: list[str]


def read_studies(
    source: "PathLike[str] | str | DataFrame",
    required: Collection[str],
    optional: Collection[str],
    flags: Flags,
) -> Studies:
    """A column `study` names the rows. Without one, the first column of text does."""
    known = [*required, *optional, "study"]
    for name in flags.columns.keys() - set(known):
        raise InputError(f"--column: this prior reads no '{name}'. {suggest(name, known)}")
    headers = {name: flags.columns.get(name, name) for name in known}
    if len(set(map(header_key, headers.values()))) < len(headers):
        raise InputError("--column: two names would be read from one column. Give each its own.")
    if flags.sd is not None and "sd" not in required:
        raise InputError("--sd: only the normal model's studies have an sd. Leave it out.")
    needed = [name for name in required if name != "sd" or flags.sd is None]
    needed += [name for name in flags.columns if name not in required]
    mark = None if flags.decimal is None else stated_mark(flags.decimal)
    whole = read_table(
        source,
        what="table of studies",
        required=[*(headers[name] for name in needed), *flags.where],
        optional=[headers[name] for name in known if name not in needed],
        encoding=flags.encoding,
        sheet=flags.sheet,
    )
    positions = {n: place for n, h in headers.items() if (place := whole.find(h)) is not None}
    if absent := [name for name in needed if name not in positions]:
        known_sd = " For one known sd, give --sd NUMBER." if "sd" in absent else ""
        raise InputError(
            f"{whole.lacks(headers[name] for name in absent)} Each row is one study. Name another "
            f"header with --column {absent[0]}=HEADER.{known_sd}"
        )
    named, notes = positions.pop("study", None), Notes()
    ours = list(positions.values())
    if flags.sd is not None:
        unread = "" if positions.pop("sd", None) is None else " The column sd was not read."
        notes.reading.append(f"Every study's sd is {flags.sd:g}, as --sd says.{unread}")
    _check_rows(whole, positions.values())
    table = choose_rows(whole, flags.where, notes)
    if len(table.rows) > MAX_STUDIES:
        raise InputError(
            f"{table.name} has {len(table.rows):,} rows, and the limit is {MAX_STUDIES} studies. "
            "Give a row for each study, and not for each patient."
        )
    _check_cells(table, positions.values())
    mark = mark or infer_mark(table, positions.values(), flags=True)
    columns = {name: read_column(table, i, _KINDS[name], mark) for name, i in positions.items()}
    _check_counts(table, positions, columns)
    if flags.sd is not None:
        columns["sd"] = np.full(len(table.rows), flags.sd)
    if not flags.rows_are_controls:
        chosen = [table.locate(header, "--where") for header in flags.where]
        check_control_rows(table, ours, named, chosen, notes)
    names = _names(table, named, ours)
    record = {
        "file": Path(fspath(source)).name if isinstance(source, str | PathLike) else None,
        "sha256": whole.sha256,
        "flags": flags.given(),
        "rows": len(whole.rows),
        "rows_used": len(table.rows),
        "reading": notes.reading,
    }
    return Studies(names, columns, record, [*notes.warnings, *_doubts(table, names, columns)])


def _check_rows(table: Table, values: Collection[int]) -> None:
    if not table.rows:
        raise InputError(f"{table.name} has no studies below its header.")
    for row in table.titles:
        if all(i < len(row.cells) and is_number(row.cells[i]) for i in values):
            problem = "this row looks like a study but is above the header. Move it below."
            raise table.error(row, min(values), problem)


def _check_cells(table: Table, values: Collection[int]) -> None:
    for column in values:
        table.check_saved(column)
        check_no_unit(table, column, AS_PLAIN_NUMBERS)
    for row in table.rows:
        column, cell = next((i, cell) for i, cell in enumerate(row.cells) if cell != "")
        if column < len(table.header) and SUMMARY_LABEL.fullmatch(label_key(cell)):
            problem = "looks like a row of totals, which would count every patient twice."
            raise table.error(row, column, f"{quote(cell)} {problem} Delete it.")
        for column in values:
            if is_missing(row.cells[column]):
                raise table.error(row, column, "the value is missing. Every study needs one.")


def _check_counts(table: Table, positions: Mapping[str, int], columns: Mapping[str, Array]) -> None:
    for i, row in enumerate(table.rows if "patients" in columns else ()):
        if not (patients := columns["patients"][i]):
            raise table.error(row, positions["patients"], "a study needs at least one patient.")
        if "responses" in columns and (responses := columns["responses"][i]) > patients:
            problem = f"{responses:.0f} responses are more than its {patients:.0f} patients."
            raise table.error(row, positions["responses"], problem)


def _names(table: Table, named: int | None, values: Collection[int]) -> list[str]:
    if named is None:
        others = (i for i in range(len(table.header)) if i not in values)
        worded = (i for i in others if not any(map(is_number, table.column(i))))
        named = next((i for i in worded if len(set(table.column(i))) == len(table.rows)), None)
    cells = [""] * len(table.rows) if named is None else table.column(named)
    return [as_text(cell) or f"Study {number}" for number, cell in enumerate(cells, start=1)]


def _doubts(table: Table, names: list[str], columns: Mapping[str, Array]) -> Iterator[str]:
    """Rows that may not each be another study."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        yield f"{quote(repeated[0])} has several rows, and each was taken for another study."
    summed = np.column_stack([columns[name] for name in _SUMMED if name in columns])
    totals = np.isclose(2 * summed, summed.sum(axis=0), rtol=1e-3).all(axis=1)
    if "mean" in columns:
        overall = np.average(columns["mean"], weights=columns["patients"])
        totals &= np.abs(columns["mean"] - overall) < 0.01 * columns["sd"]
    for place in np.flatnonzero(totals)[-1:] if len(names) > 2 else ():
        yield (
            f"Row {table.rows[place].number} is the sum of the others, and was taken for a study. "
            "Delete it if it is their total."
        )
