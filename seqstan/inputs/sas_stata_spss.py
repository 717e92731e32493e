"""SAS, Stata and SPSS data sets, read by ReadStat, with their labels and dates."""

import re
from collections.abc import Callable, Iterable
from io import BytesIO
from typing import Any

import pyreadstat

from seqstan.errors import InputError
from seqstan.inputs.cells import Table, check_size, labelled
from seqstan.inputs.dates import SAS, SPSS, STATA, stored_dates, stored_unit
from seqstan.inputs.frames import read_records
from seqstan.inputs.text import known_encoding, narrow_encoding
from seqstan.limits import MAX_TABLE_CELLS

_READERS: dict[str, tuple[Callable[..., Any], Any]] = {
    "SAS transport": (pyreadstat.read_xport, SAS),
    "SAS": (pyreadstat.read_sas7bdat, SAS),
    "Stata": (pyreadstat.read_dta, STATA),
    "SPSS": (pyreadstat.read_sav, SPSS),
}
_FAULTS = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError)
_CARD = 80  # a transport file pads everything to this many bytes


def read_data_set(content: bytes, kind: str, name: str, encoding: str | None) -> Table:
    """Every missing value, those that the file's author defined too, is blank."""
    reader, calendar = _READERS[kind]
    if kind == "SAS transport" and len(re.findall(rb"HEADER RECORD\*{7}MEMB", content)) > 1:
        raise InputError(f"{name} holds several SAS data sets. Export the one to analyse alone.")
    recode = known_encoding(encoding) is not None
    try:
        try:
            data, about = _read(reader, content, name, recode)
        except (pyreadstat.ReadstatError, UnicodeDecodeError):
            data, about = _read(reader, content, name, recode := True)
        if kind == "SAS transport":
            _check_whole(content, sum(about.variable_storage_width.values()))
    except InputError:
        raise
    except _FAULTS as error:
        raise InputError(
            f"{name} is a {kind} file that is cut short or damaged ({error}). Export it again."
        ) from None

    meanings = about.variable_value_labels
    texts = [about.column_labels, *data.values(), *(m.values() for m in meanings.values())]
    text = _recoder(texts, encoding) if recode else lambda value: value
    columns, formats = [], about.original_variable_types
    for header, values in data.items():
        codes = {c: labelled(text(c), text(label)) for c, label in meanings.get(header, {}).items()}
        values = stored_dates(list(values), formats[header], calendar)
        columns.append([codes.get(value, text(value)) for value in values])
    labels = [text(label or "") for label in about.column_labels]
    units = [stored_unit(formats[header], calendar) for header in data]
    return read_records(name, map(text, data), zip(*columns, strict=True), labels, units)


def _read(reader: Callable[..., Any], content: bytes, name: str, recode: bool) -> Any:
    """Latin-1 keeps every byte, for text whose encoding the file does not state or keep to."""
    options = {"encoding": "latin1" if recode else None, "output_format": "dict"}
    _, about = reader(BytesIO(content), metadataonly=True, **options)
    width = max(about.number_columns, 1)
    check_size((about.number_rows or 0) * width, name)
    data, about = reader(
        BytesIO(content),
        disable_datetime_conversion=True,
        row_limit=MAX_TABLE_CELLS // width + 1,  # some files do not state their rows
        **options,
    )
    check_size(sum(map(len, data.values())), name)
    return data, about


def _check_whole(content: bytes, record_length: int) -> None:
    """A transport file does not count its rows, and ReadStat drops a torn one in silence."""
    records = len(content) - content.find(b"HEADER RECORD*******OBS") - _CARD
    torn = content[len(content) - records % max(record_length, 1) :]
    if len(content) % _CARD or torn.strip(b" \0"):
        raise ValueError("its last row is incomplete")


def _recoder(texts: Iterable[Iterable[Any]], encoding: str | None) -> Callable[[Any], Any]:
    words = {value for values in texts for value in values if isinstance(value, str)}
    codec = encoding or narrow_encoding(" ".join(sorted(words)).encode("latin-1"))

    def recode(value: Any) -> Any:
        # SAS cuts text at a fixed number of bytes, even within a character.
        return value.encode("latin-1").decode(codec, "replace") if isinstance(value, str) else value

    return recode
