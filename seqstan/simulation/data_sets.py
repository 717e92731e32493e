"""The distinct data sets that one analysis has seen, as they come in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array, distinct_keys
from seqstan.simulation.features import Description


class Arrival(NamedTuple):
    """Some trials or futures of one source, of which the first has the number `start`."""

    source: int
    start: int
    description: Description


class DataSetIndex:
    """A row per distinct data set. `source` and `number` say where it first appeared."""

    def __init__(self) -> None:
        self.key = np.empty(0, dtype=np.uint64)
        self.source = self.number = np.empty(0, dtype=np.int32)
        self.features = np.empty((0, 0), dtype=np.float32)
        self.tallies = np.empty((0, 0), dtype=np.int32)

    def __len__(self) -> int:
        return len(self.key)

    def add(self, arrivals: Sequence[Arrival]) -> list[Array]:
        """Every trial's row, arrival by arrival. Rows already here keep their place."""
        if not arrivals:
            return []
        parts, known = [arrival.description for arrival in arrivals], len(self)
        keys = np.concatenate([self.key, *(part.key for part in parts)])
        self.key, first, rows = distinct_keys(keys)

        def extended(old: Array, pieces: list[Array]) -> Array:
            added = np.concatenate(pieces)
            if len(first) < len(keys):
                added = added.take(first[known:] - known, axis=0)
            added = np.asfortranarray(added)  # regressions read a feature at a time
            return np.concatenate([old, added]) if known else added

        sources = [np.full(len(a.description.key), a.source, dtype=np.int32) for a in arrivals]
        self.source = extended(self.source, sources)
        self.number = extended(self.number, [a.description.first + a.start for a in arrivals])
        self.features = extended(self.features, [part.features for part in parts])
        self.tallies = extended(self.tallies, [part.tallies for part in parts])
        starts = known + np.cumsum([0] + [len(part.key) for part in parts])
        return [rows[start + part.row] for start, part in zip(starts, parts, strict=False)]

    def only(self, rows: Array, later: int) -> "DataSetIndex":
        """Those rows, in that order, with their sources so many places later."""
        kept = DataSetIndex()
        kept.key, kept.number, kept.features = (
            self.key[rows],
            self.number[rows],
            self.features[rows],
        )
        kept.source, kept.tallies = self.source[rows], self.tallies[rows]
        kept.source[kept.source >= 0] += later
        return kept
