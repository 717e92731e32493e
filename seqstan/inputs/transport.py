"""SAS transport files (.xpt, version 5), read by pandas with its known misreads put right."""

from io import BytesIO

import pandas as pd
from pandas.io.sas.sas_xport import XportReader

from seqstan.errors import InputError
from seqstan.inputs.text import narrow_encoding

_CARD = 80  # the format pads everything to this many bytes
_MEMBER = b"HEADER RECORD*******MEMBER  HEADER RECORD"
_ZERO = 16.0**-65  # what pandas makes of an IBM floating-point zero


def read_transport(content: bytes, name: str, encoding: str | None) -> pd.DataFrame:
    """The file's one data set. SAS's missing values, special ones included, become NaN."""
    if content.count(_MEMBER) > 1:
        raise InputError(f"{name} holds several SAS data sets. Export the one to analyse alone.")
    unreadable = InputError(
        f"{name} is cut short, or is not a version 5 SAS transport file. "
        "Export it again with SAS's XPORT engine, or as CSV."
    )
    if len(content) % _CARD:
        raise unreadable
    try:
        with XportReader(BytesIO(content), encoding="latin-1") as reader:
            reader.nobs = _count_records(content[reader.record_start :], reader.record_length)
            frame = reader.read() if reader.nobs else pd.DataFrame(columns=reader.columns)
    except Exception as error:  # pandas has no one error for a malformed header
        raise unreadable from error

    for column in frame:
        if pd.api.types.is_float_dtype(frame[column]):
            frame[column] = frame[column].mask(frame[column].abs() == _ZERO, 0.0)
        else:
            frame[column] = _decode([text.encode("latin-1") for text in frame[column]], encoding)
    return frame


def _count_records(records: bytes, length: int) -> int:
    """pandas takes any blank text near the end for padding, and so drops the last patients."""
    count = len(records) // length
    if records[count * length :].strip(b" "):
        raise ValueError("the last record is incomplete")
    while count and len(tail := records[(count - 1) * length :]) < _CARD and not tail.strip(b" "):
        count -= 1
    return count


def _decode(values: list[bytes], encoding: str | None) -> list[str]:
    codec = encoding or narrow_encoding(b" ".join(values))
    try:
        # SAS cuts text at a fixed number of bytes, even within a character.
        return [value.rstrip(b"\0").decode(codec, errors="replace") for value in values]
    except LookupError:
        raise InputError(
            f"'{codec}' is not a text encoding. Give --encoding a name such as utf-8 or cp1252."
        ) from None
