"""One way in for tables: tell the format from the content, and hand over to its reader."""

from collections.abc import Collection
from decimal import Decimal
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from seqstan.errors import InputError
from seqstan.inputs.cells import Cell, Row, Table, is_empty, tidy
from seqstan.inputs.delimited import read_delimited
from seqstan.inputs.text import decode, describe, read_bytes
from seqstan.inputs.transport import read_transport
from seqstan.inputs.workbook import read_workbook

_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_TRANSPORT = (b"HEADER RECORD*******LIB", b"**COMPRESSED**")


def read_table(
    source: Path | str | pd.DataFrame,
    *,
    what: str,
    required: Collection[str],
    optional: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | int | None = None,
    flags: bool = True,
) -> Table:
    """A table from a file or a data frame.

    `required` and `optional` are the headers sought: they tell the header from a title, and the
    data's sheet from the others. `flags` says whether messages may offer command-line flags.
    """
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "The data frame (rows counted from 1)")
    if not isinstance(source, str | PathLike):
        raise InputError(
            f"The {what} must be a path or a pandas DataFrame, not {type(source).__name__}."
        )
    path = Path(source)
    content, name = read_bytes(path, what=what), describe(path, what)
    if content.startswith(_ZIP):
        return read_workbook(content, name, required, sheet, flags=flags)
    if content.startswith(_OLD_OFFICE):
        raise InputError(f"{name} is an old .xls file or has a password. Save it as .xlsx or CSV.")
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Leave out --sheet.")
    if content.startswith(_TRANSPORT):
        return _from_frame(read_transport(content, name, encoding), name)
    return read_delimited(decode(content, name, encoding), name, [*required, *optional])


def _from_frame(frame: pd.DataFrame, name: str) -> Table:
    if all(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()  # a named index is data, such as the patient's identifier
    records = frame.itertuples(index=False, name=None)
    rows = [Row(i, [_cell(value) for value in record]) for i, record in enumerate(records, start=1)]
    return Table(
        name,
        header=[tidy(str(column)) for column in frame.columns],
        rows=[row for row in rows if not is_empty(row)],
        blanks=[row for row in rows if is_empty(row)],
    )


def _cell(value: Any) -> Cell:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        return float(value)
    return tidy(str(value))
