"""The table of trials, written to Parquet a piece at a time."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from seqstan.store.files import damaged

if TYPE_CHECKING:
    import pandas as pd

# Columns by name. A single value stands for every row, and the column `trial` gives the length.
Piece = Mapping[str, Any]


def write_trials(path: Path, pieces: Iterable[Piece]) -> None:
    tables = _tables(pieces)
    first = next(tables)
    with pq.ParquetWriter(
        path,
        first.schema,
        use_dictionary=[name for name in first.column_names if name != "trial"],
        column_encoding={"trial": "DELTA_BINARY_PACKED"},
        write_statistics=["n", "analysis"],  # so that a filter on them can skip row groups
    ) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def read_trials(path: Path) -> "pd.DataFrame":
    try:
        with pq.ParquetFile(path) as file:
            return file.read().to_pandas(split_blocks=True, self_destruct=True)
    except (OSError, pa.ArrowException) as error:
        raise damaged(path, error) from None


def as_frame(pieces: Iterable[Piece]) -> "pd.DataFrame":
    return pa.concat_tables(_tables(pieces)).to_pandas(split_blocks=True, self_destruct=True)


def _tables(pieces: Iterable[Piece]) -> Iterator[pa.Table]:
    for piece in pieces:
        rows = len(piece["trial"])
        yield pa.table({name: _column(values, rows) for name, values in piece.items()})


def _column(values: Any, rows: int) -> pa.Array:
    if isinstance(values, str):
        return pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), [values])
    return pa.array(np.ascontiguousarray(np.broadcast_to(values, rows)))
