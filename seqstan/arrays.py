"""Array types shared by every layer, and quick forms of a few array operations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# A product with it spreads a key over the high bits. Being odd, it keeps different keys apart.
SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)
_QUICK_TO_SORT = 4096


def rows_among(*rows: Array) -> Array:
    """The distinct row numbers, ascending. Counting them is many times as fast as sorting."""
    return np.flatnonzero(row_counts(np.concatenate([each.ravel() for each in rows], dtype=int)))


def row_counts(rows: Array, size: int = 0) -> Array:
    """How often each of at least `size` rows occurs, leaving out the -1 that stands for none."""
    return np.bincount(rows + 1, minlength=size + 1)[1:]


def distinct_keys(keys: Array) -> tuple[Array, Array, Array]:
    """The 64-bit keys in order of appearance, where each first appears, and every key's number.

    Sorting is slow for many keys, and pandas' hash table would cost each worker its import.
    """
    places = np.arange(len(keys), dtype=np.int32)
    if len(keys) < _QUICK_TO_SORT and np.diff(np.sort(keys)).all():
        return keys, places, places.copy()
    earliest = _first_places(keys, places)
    first = places.compress(earliest == places)
    numbers = np.empty_like(places)
    numbers[first] = places[: len(first)]
    return keys.take(first), first, numbers.take(earliest)


def _first_places(keys: Array, places: Array) -> Array:
    """Where each key first appears. Keys that lose their slot of a hash table try a new table."""
    keys, bits = keys * SCRAMBLER, len(keys).bit_length() + 1
    slots = (keys >> np.uint64(64 - bits)).view(np.int64)
    table = np.full(1 << bits, len(keys), np.int32)
    np.minimum.at(table, slots, places)
    found = table.take(slots)
    if (lost := np.flatnonzero(keys.take(found) != keys)).size:
        found[lost] = lost.take(_first_places(keys.take(lost), places[: len(lost)]))
    return found


def fractional(values: Array) -> Array:
    """The fractional part of each value: 0.25 for 3.25."""
    return values - np.floor(values)  # quicker than `% 1`
