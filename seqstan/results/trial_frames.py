"""The table of trials, put together a piece at a time."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

if TYPE_CHECKING:
    import pandas as pd

# Columns by name. A single value stands for every row, and the column `trial` gives the length.
Piece = Mapping[str, Any]


def as_frame(pieces: Iterable[Piece]) -> "pd.DataFrame":
    return pa.concat_tables(arrow_tables(pieces)).to_pandas(split_blocks=True, self_destruct=True)


def arrow_tables(pieces: Iterable[Piece]) -> Iterator[pa.Table]:
    for piece in pieces:
        rows = len(piece["trial"])
        yield pa.table({name: _column(values, rows) for name, values in piece.items()})


def _column(values: Any, rows: int) -> pa.Array:
    if isinstance(values, str):
        return pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), [values])
    return pa.array(np.ascontiguousarray(np.broadcast_to(values, rows)))
