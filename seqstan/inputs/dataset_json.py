"""CDISC Dataset-JSON: version 1.1, whole or with a line for each row, and version 1.0."""

import json
import re
from collections.abc import Iterator
from typing import Any

from seqstan.errors import InputError
from seqstan.inputs.cells import Table
from seqstan.inputs.dates import SAS, stored_dates, stored_unit
from seqstan.inputs.frames import read_records
from seqstan.inputs.numerals import parse_number

_SPACE = re.compile(r"\s*")


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(\{\s*"|\[\s*[\[{])', text))


def read_dataset_json(text: str, name: str) -> Table:
    try:
        data, *lines = _documents(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is JSON that is cut short or damaged: {error}.") from None
    try:
        if older := data.get("clinicalData") or data.get("referenceData"):
            (data,) = older["itemGroupData"].values()
            columns, rows = data["items"], data["itemData"]
        else:
            columns, rows = data["columns"], [*data.get("rows", []), *lines]
        header, stated = [column["name"] for column in columns], data["records"]
        if len(rows) != stated or any(len(row) != len(columns) for row in rows):
            raise InputError(
                f"{name} should have {stated} rows of {len(columns)} values, and its {len(rows)} "
                "rows are not those. It may be cut short: export it again."
            )
        values = [_typed([row[i] for row in rows], each, name) for i, each in enumerate(columns)]
        units = [stored_unit(column.get("displayFormat"), SAS) for column in columns]
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{name} is JSON, but not one data set in CDISC's Dataset-JSON, the only kind that "
            "seqstan reads. Export the table as CSV."
        ) from None
    labels = [str(column.get("label") or "") for column in columns]
    return read_records(name, header, zip(*values, strict=True), labels, units)


def _documents(text: str) -> Iterator[Any]:
    decoder, end = json.JSONDecoder(), 0
    while (gap := _SPACE.match(text, end)) and gap.end() < len(text):
        document, end = decoder.raw_decode(text, gap.end())
        yield document


def _decimal(value: Any, header: str, name: str) -> float:
    """The standard's decimal mark is a point, and commas may group the thousands."""
    try:
        return parse_number(str(value), ".") or float(value)
    except ValueError:
        raise InputError(
            f"{name}, column '{header}': {value!r:.40} is not a decimal as Dataset-JSON writes "
            "one, like 1234.5 or 1,234.5. Export it again."
        ) from None


def _typed(values: list[Any], column: dict[str, Any], name: str) -> list[Any]:
    if column.get("dataType") == "decimal":  # sent as text, to keep its digits
        values = [None if v in (None, "") else _decimal(v, column["name"], name) for v in values]
    return stored_dates(values, column.get("displayFormat"), SAS)
