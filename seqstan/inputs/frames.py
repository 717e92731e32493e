"""Tables whose columns have types: pandas data frames, Parquet, and records from other readers."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any, cast

from seqstan.errors import InputError
from seqstan.inputs.cells import Cell, Labelled, Row, Table, check_size, is_empty, tidy

if TYPE_CHECKING:
    import pandas as pd

_R_INTEGER_NA = -(2**31)  # which reticulate passes as that number


def as_frame(source: object, what: str) -> "pd.DataFrame":
    import pandas as pd

    if not isinstance(source, pd.DataFrame):
        raise InputError(
            f"The {what} must be a path or a pandas DataFrame, not {type(source).__name__}."
        )
    return source


def read_frame(frame: "pd.DataFrame", name: str) -> Table:
    if all(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()  # a named index is data, such as the patient's identifier
    filled = frame.astype(object).where(frame.notna(), None)
    for position, kind in enumerate(frame.dtypes):
        if kind == "int32":
            filled.iloc[(frame.iloc[:, position] == _R_INTEGER_NA).to_numpy(), position] = None
    table = read_records(name, frame.columns, filled.itertuples(index=False, name=None))
    if "rpytools" not in sys.modules:  # reticulate's own module
        return table
    return replace(table, logical_in_r=[i for i, kind in enumerate(frame.dtypes) if kind == "bool"])


def read_parquet(content: bytes, name: str) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        check_size(file.metadata.num_rows * file.metadata.num_columns, name)
        table = file.read()
        columns = [column.to_pylist() for column in table.columns]
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Export it again.") from None
    return read_records(name, table.column_names, zip(*columns, strict=True))


def read_records(
    name: str,
    header: Iterable[Any],
    records: Iterable[Iterable[Any]],
    labels: Sequence[str] = (),
    units: Sequence[str] = (),
) -> Table:
    """None and NaN are blank."""
    rows = [Row(i, [_cell(value) for value in record]) for i, record in enumerate(records, start=1)]
    return Table(
        name,
        header=[tidy(str(column)) for column in header],
        rows=[row for row in rows if not is_empty(row)],
        blanks=[row for row in rows if is_empty(row)],
        labels=labels,
        units=units,
    )


def _cell(value: Any) -> Cell:
    if value is None:
        return ""
    if isinstance(value, Labelled):
        return cast(Cell, value)
    if isinstance(value, bytes):
        return tidy(value.decode(errors="replace"))
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return tidy(str(value))
    if isinstance(value, int) and abs(value) > 2**53:
        return str(value)  # as floats, two long identifiers could become one
    return float(value) if value == value else ""
