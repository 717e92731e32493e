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
