"""The fits that a check orders of chosen rows, and what those alone say of each."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.fitting import AFRESH, QUICK
from seqstan.simulation.builder import Builder, Order
from seqstan.simulation.fits import RowFit, evidence_of
from seqstan.surrogate.posterior import own_errors, own_probits
from seqstan.surrogate.settings import Statistic

_FROM_RANDOM_STARTS = 4  # of each table's first fits, which so test the quick chains too
_SHARPENINGS = 3
_GROWTH = 4  # of the futures or the draws, at each sharpening


class OwnFits:
    """Orders and reads the fits of one builder's rows. Rows are given in ascending order.

    `distrusts_quick_chains` makes every further fit begin at random starts.
    """

    def __init__(self, builder: Builder) -> None:
        self.builder, self.distrusts_quick_chains = builder, False
        self._ordered: Counter[int] = Counter()
        self._sharpenings: Counter[tuple[int, int, Statistic]] = Counter()

    def sound(self, table: int, rows: Iterable[int]) -> list[RowFit]:
        by_row = self.builder.fits[table].by_row
        each = (fit for row in rows for fit in by_row.get(row, ()))
        return [fit for fit in each if fit.summary.z and not fit.summary.problem]

    def fit_missing(
        self, table: int, rows: Array, predicts: Array | bool = False, scatter: Array | float = 0.0
    ) -> None:
        """Give a first fit to the rows that lack one, with futures where it `predicts`.

        Each need only be sharp beside the `scatter` of what it is compared with.
        """
        builder, by_row, orders = self.builder, self.builder.fits[table].by_row, []
        wanted = zip(
            *(each.tolist() for each in np.broadcast_arrays(rows, predicts, scatter)), strict=True
        )
        first = (
            order._replace(tolerance=builder.effort.tolerance_beside(sd))
            for row, has_futures, sd in wanted
            for order in builder.first_orders(table, row, has_futures)
        )
        for order in first:
            statistic = order.predicts if order.futures else "posterior"
            if not any(fit.serves(statistic) for fit in by_row.get(order.row, ())):
                self._ordered[table] += 1
                afresh = self.distrusts_quick_chains or self._ordered[table] <= _FROM_RANDOM_STARTS
                orders.append(order._replace(level=AFRESH if afresh else QUICK))
        self.builder.fit(orders, "check")

    def from_random_starts(self, table: int, rows: Array) -> Array:
        """Mark the rows that had such a fit."""
        each = (self.sound(table, [row]) for row in rows.tolist())
        return np.array([any(fit.request.level >= AFRESH for fit in fits) for fits in each], bool)

    def probits(self, table: int, statistic: Statistic, rows: Array) -> tuple[Array, Array]:
        """Each row's posterior probit, with its standard error. NaN if it has no sound fit."""
        z, error = np.full((2, len(rows)), np.nan)
        if fits := self.sound(table, rows.tolist()):
            job = self.builder.job
            region = evidence_of(job, fits, job.spec.regions[statistic])
            own = np.searchsorted(rows, region.rows)
            z[own], error[own] = own_probits(region, region.rows), own_errors(region)
        return z, error

    def quantiles(self, table: int, rows: Array) -> Array:
        """Delta's three quantiles for each row, on the scale that it is summarised on."""
        self.fit_missing(table, rows, scatter=np.inf)
        latest = {fit.row: fit.summary.quantiles for fit in self.sound(table, rows.tolist())}
        return np.array([latest.get(row, [np.nan] * 3) for row in rows.tolist()]).reshape(-1, 3)

    def sharpen(self, table: int, rows: Array, errors: Array) -> bool:
        """Fit those rows again, to well below their present errors. Returns whether any was."""
        orders = []
        for row, error in zip(rows.tolist(), errors.tolist(), strict=True):
            if self._may_sharpen(table, row, "posterior"):
                fits = self.sound(table, [row])
                draws = _GROWTH * sum(fit.request.draws for fit in fits)
                sharper = Order(table, row, tolerance=error / _GROWTH)
                orders.append(sharper if fits[-1].summary.sharp else Order(table, row, draws=draws))
        return bool(self.builder.fit(orders, "check"))

    def add_futures(self, table: int, statistic: Statistic, rows: Array) -> bool:
        """Give those rows their first futures, or several times more. Returns whether any was."""
        effort, orders = self.builder.effort, []
        for row in rows.tolist():
            had = sum(
                f.request.futures_for(statistic) for f in self.builder.fits[table].by_row[row]
            )
            if had < effort.most_futures // _GROWTH and self._may_sharpen(table, row, statistic):
                futures = (_GROWTH - 1) * had or effort.futures
                orders.append(Order(table, row, futures, predicts=statistic))
        return bool(self.builder.fit(orders, "check"))

    def _may_sharpen(self, *key: int | Statistic) -> bool:
        self._sharpenings[key] += 1  # type: ignore[index]
        return self._sharpenings[key] <= _SHARPENINGS  # type: ignore[index]
