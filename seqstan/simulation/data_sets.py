"""The distinct data sets that one analysis has seen, as they come in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqstan.arrays import SCRAMBLER, Array, distinct_keys
from seqstan.simulation.features import Description


class Arrival(NamedTuple):
    """Some trials or futures, and the number of the source that they came from."""

    source: int
    description: Description


class DataSetIndex:
    """A row per distinct data set. `source` and `number` say where it first appeared.

    The first rows may be inherited from simulations at other sizes. `sizes` has the n of those.
    """

    def __init__(self, n: int) -> None:
        self.n, self.sizes = n, np.empty(0, dtype=np.int32)
        self._unmet = np.empty(0, dtype=bool)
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
        numbers = [part.first for part in parts]
        self.source, self.number = extended(self.source, sources), extended(self.number, numbers)
        if self._unmet.any():
            self._meet(rows[known:], np.concatenate(sources), np.concatenate(numbers))
        self.features = extended(self.features, [part.features for part in parts])
        self.tallies = extended(self.tallies, [part.tallies for part in parts])
        each = np.split(
            rows[known:], np.cumsum([len(part.key) for part in everything[:-1]], dtype=int)
        )
        pairs = zip(each, everything, strict=True)
        return [np.append(own, np.int32(-1))[part.row] for own, part in pairs]

    def _meet(self, rows: Array, sources: Array, numbers: Array) -> None:
        """An inherited row now belongs to the first of this simulation's trials that has it."""
        places = np.flatnonzero((rows < len(self._unmet)) & (sources >= 0))
        met, first = np.unique(rows[places], return_index=True)
        met, places = met[self._unmet[met]], places[first][self._unmet[met]]
        self.source[met], self.number[met] = sources[places], numbers[places]
        self._unmet[met] = False

    @property
    def is_foreign(self) -> Array:
        """Marks the rows that no trial of this size can have."""
        return self.size_of(np.arange(len(self))) != self.n

    def size_of(self, rows: Array) -> Array:
        return np.append(self.sizes, [self.n])[np.minimum(rows, len(self.sizes))]

    def only(self, rows: Array, n: int) -> "DataSetIndex":
        """An index of those rows, in that order, for a simulation of size `n`."""
        kept = DataSetIndex(n)
        for name in ("source", "number", "features", "tallies"):
            setattr(kept, name, getattr(self, name)[rows])
        # Equal data have other futures at another size, so a key matches only at its own.
        kept.key, kept.sizes = self.key[rows] ^ _salt(self.n) ^ _salt(n), self.size_of(rows)
        kept._unmet = np.ones(len(rows), bool)
        return kept


def _salt(n: int) -> np.uint64:
    return np.uint64(n * int(SCRAMBLER) % 2**64)
