"""One way in for tables: tell the format from the content, and hand over to its reader."""

from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from seqstan.errors import InputError
from seqstan.inputs.cells import Table
from seqstan.inputs.delimited import read_delimited
from seqstan.inputs.text import decode, describe, read_bytes

if TYPE_CHECKING:
    import pandas as pd

_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_TRANSPORT = (b"HEADER RECORD*******LIB", b"**COMPRESSED**")


def read_table(
    source: "PathLike[str] | str | pd.DataFrame",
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
    # pandas and openpyxl are imported late, since checking a spec may read its covariate file.
    if not isinstance(source, str | PathLike):
        from seqstan.inputs.frames import as_frame, read_frame

        return read_frame(as_frame(source, what), "The data frame (rows counted from 1)")
    path = Path(source)
    content, name = read_bytes(path, what=what), describe(path, what)
    if content.startswith(_ZIP):
        from seqstan.inputs.workbook import read_workbook

        return read_workbook(content, name, required, sheet, flags=flags)
    if content.startswith(_OLD_OFFICE):
        raise InputError(f"{name} is an old .xls file or has a password. Save it as .xlsx or CSV.")
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Leave out --sheet.")
    if content.startswith(_TRANSPORT):
        from seqstan.inputs.frames import read_frame
        from seqstan.inputs.transport import read_transport

        return read_frame(read_transport(content, name, encoding), name)
    return read_delimited(decode(content, name, encoding), name, [*required, *optional])
