"""The table of trials, written to Parquet a piece at a time."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

from seqstan.results.trial_frames import Piece, arrow_tables
from seqstan.store.files import damaged

if TYPE_CHECKING:
    import pandas as pd


def write_trials(path: Path, pieces: Iterable[Piece]) -> None:
    tables = arrow_tables(pieces)
    first = next(tables)
    # Counts give a few probabilities again and again. Other data give each trial its own.
    encodings = {"trial": "DELTA_BINARY_PACKED"} | {
        name: "BYTE_STREAM_SPLIT"
        for name, values in zip(first.column_names, first.columns, strict=True)
        if pa.types.is_floating(values.type) and 2 * len(values.unique()) > len(values)
    }
    with pq.ParquetWriter(
        path,
        first.schema,
        compression="zstd",
        use_dictionary=[name for name in first.column_names if name not in encodings],
        column_encoding=encodings,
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
