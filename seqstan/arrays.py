"""Array types shared by every layer, and quick ways to an array's distinct values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def rows_among(*rows: Array) -> Array:
    """The distinct row numbers, ascending. Counting them is many times as fast as sorting."""
    return np.flatnonzero(row_counts(np.concatenate([each.ravel() for each in rows], dtype=int)))


def row_counts(rows: Array, size: int = 0) -> Array:
    """How often each of at least `size` rows occurs, leaving out the -1 that stands for none."""
    return np.bincount(rows + 1, minlength=size + 1)[1:]


def distinct_keys(keys: Array) -> tuple[Array, Array, Array]:
    """The keys in order of appearance, where each first appears, and every key's number.

    `np.unique` would take a stable sort, which is several times as slow.
    """
    ordered = np.sort(keys)
    is_new = np.append(True, ordered[1:] != ordered[:-1])[: len(keys)]
    if is_new.all():
        return keys, np.arange(len(keys), dtype=np.int32), np.arange(len(keys), dtype=np.int32)
    order = keys.argsort()
    first = np.minimum.reduceat(order, np.flatnonzero(is_new))
    by_appearance, numbers = first.argsort(), np.empty(len(keys), np.int32)
    numbers[order] = by_appearance.argsort()[is_new.cumsum() - 1]
    return keys[first[by_appearance]], first[by_appearance].astype(np.int32), numbers
