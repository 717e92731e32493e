"""A pandas data frame as a table."""

from decimal import Decimal
from numbers import Real
from typing import Any

import pandas as pd

from seqstan.errors import InputError
from seqstan.inputs.cells import Cell, Row, Table, is_empty, tidy


def as_frame(source: object, what: str) -> pd.DataFrame:
    if not isinstance(source, pd.DataFrame):
        raise InputError(
            f"The {what} must be a path or a pandas DataFrame, not {type(source).__name__}."
        )
    return source


def read_frame(frame: pd.DataFrame, name: str) -> Table:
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
