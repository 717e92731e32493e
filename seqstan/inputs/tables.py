"""One way in for tables: tell the format from the content, and hand over to its reader."""

import hashlib
import re
import zlib
from collections.abc import Collection
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from seqstan.errors import InputError
from seqstan.inputs.cells import Table
from seqstan.inputs.dataset_json import is_json, read_dataset_json
from seqstan.inputs.delimited import read_delimited
from seqstan.inputs.formats import check_readable, format_of
from seqstan.inputs.text import SIZE_LIMIT, decode, describe, read_bytes

if TYPE_CHECKING:
    import pandas as pd

_MARKUP = re.compile(r"\s*<(\?xml|!doctype|html|table)", re.IGNORECASE)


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
    # The readers' libraries are imported late, since checking a spec may read its covariate file.
    if not isinstance(source, str | PathLike):
        from seqstan.inputs.frames import as_frame, read_frame

        table = read_frame(as_frame(source, what), "The data frame (rows counted from 1)")
        cells = repr([table.header, *sorted([*table.rows, *table.blanks])])
        return replace(table, sha256=hashlib.sha256(cells.encode()).hexdigest())

    path = Path(source)
    stored, name = read_bytes(path, what=what), describe(path, what)
    content = _unpacked(stored, name) if format_of(stored) == "gzip" else stored
    kind = format_of(content)
    check_readable(kind, name)
    if kind == "zip":
        from seqstan.inputs.workbook import read_workbook

        table = read_workbook(content, name, required, sheet, flags=flags)
    elif sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Leave out --sheet.")
    elif kind == "Parquet":
        from seqstan.inputs.frames import read_parquet

        table = read_parquet(content, name)
    elif kind:
        from seqstan.inputs.sas_stata_spss import read_data_set

        table = read_data_set(content, kind, name, encoding)
    elif is_json(text := decode(content, name, encoding).text):
        table = read_dataset_json(text, name)
    else:
        check_readable("markup" if _MARKUP.match(text) else None, name)
        table = read_delimited(text, name, [*required, *optional])
    return replace(table, sha256=hashlib.sha256(stored).hexdigest())


def _unpacked(content: bytes, name: str) -> bytes:
    stream = zlib.decompressobj(wbits=zlib.MAX_WBITS | 32)  # with either header
    try:
        unpacked = stream.decompress(content, SIZE_LIMIT + 1)
    except zlib.error:
        unpacked = b""
    if len(unpacked) > SIZE_LIMIT:
        raise InputError(f"{name} unpacks to more than the limit of {SIZE_LIMIT / 1e6:g} MB.")
    if not stream.eof or stream.unused_data or format_of(unpacked) == "gzip":
        raise InputError(f"{name} is compressed, and is damaged or in parts. Unpack it first.")
    return unpacked
