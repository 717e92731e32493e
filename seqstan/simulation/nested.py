"""The paper's method: Stan fits every data set, and every future of each interim one."""

from collections.abc import Collection, Iterable
from itertools import pairwise

import numpy as np

from seqstan.simulation.builder import Builder, Order

_FIRST_FITS = 3  # by themselves, so that a model that Stan cannot fit fails at once
_FITS_AT_ONCE = 50_000


def fit_every_data_set(builder: Builder, predictive: Collection[int]) -> None:
    # In order, so that the last table holds every future by its turn, and each is fitted once.
    for t, index in enumerate(builder.indexes):
        size = len(rows := np.setdiff1d(np.arange(len(index)), builder.fits[t].tried()))
        starts = [0, *range(min(_FIRST_FITS, size), size, _FITS_AT_ONCE), size]
        for start, stop in pairwise(starts):
            builder.fit(_orders(builder, t, rows[start:stop].tolist(), predictive))


def _orders(
    builder: Builder, t: int, rows: Iterable[int], predictive: Collection[int]
) -> list[Order]:
    return [order for row in rows for order in builder.first_orders(t, row, t in predictive)]
