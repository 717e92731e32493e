"""The distinct data sets that one analysis has seen, as they come in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array, distinct_keys
from seqstan.simulation.features import Description


class Arrival(NamedTuple):
    """Some trials or futures, and the number of the source that they came from."""

    source: int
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
        """Enter data sets, and give every trial's row or -1. Known rows keep their place."""
        everything = [arrival.description for arrival in arrivals]
        if not (arrivals := [arrival for arrival in arrivals if len(arrival.description.key)]):
            return [part.row for part in everything]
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
        self.number = extended(self.number, [part.first for part in parts])
        self.features = extended(self.features, [part.features for part in parts])
        self.tallies = extended(self.tallies, [part.tallies for part in parts])
        each = np.split(
            rows[known:], np.cumsum([len(part.key) for part in everything[:-1]], dtype=int)
        )
        pairs = zip(each, everything, strict=True)
        return [np.append(own, np.int32(-1))[part.row] for own, part in pairs]

    def only(self, rows: Array) -> "DataSetIndex":
        """An index of those rows, in that order."""
        kept = DataSetIndex()
        vars(kept).update({name: values[rows] for name, values in vars(self).items()})
        return kept
