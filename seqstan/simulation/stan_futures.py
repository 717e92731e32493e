"""Predictive probabilities from a row's own futures, with the surrogate's errors taken out.

A fit of every future would cost hundreds of fits for each probability. So the surrogate judges
them, and Stan fits some of those near the last threshold. Each future then counts by its chance
of success, given how far those fits lay from the surrogate.
"""

from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.simulation.base import Simulation
from seqstan.simulation.fits import futures_of
from seqstan.simulation.own_fits import OwnFits
from seqstan.surrogate import selection
from seqstan.surrogate.audit import Residuals
from seqstan.surrogate.base import Futures
from seqstan.surrogate.predictive import counted, future_shares
from seqstan.surrogate.settings import AUDIT_WINDOW, BLUR, EXACT, Statistic

_FIRST_FITS = 10
_ROUGH_SHARE = 0.04  # of a check's fits, where the first ones show that the surrogate is rough
_STEEPEST = 2  # the most by which a residual can grow from an interim to its futures


class Counted(NamedTuple):
    """By row, the `share` of its futures that succeed and their `effective` number.

    The share is NaN without futures. `error` is what all rows' probits inherit from the residuals.
    """

    share: Array
    effective: Array
    error: float


class StanFutures:
    """The futures of one group's rows. `final` is the last success threshold's probit."""

    def __init__(self, fits: OwnFits, surrogate: Simulation, final: float) -> None:
        self._fits, self._surrogate, self._final = fits, surrogate, final
        self._last = fits.builder.last
        # By fitted future: the surrogate's probit, and its parent's residual.
        self._fitted: dict[int, tuple[float, float]] = {}
        self._rng = fits.builder.job.rng("checked futures")

    def last_rule(self, table: int, rows: Array) -> Array:
        """The last success rule's probit on those rows' own fits, as in `LastRule`."""
        information = self._fits.builder.information[table] if table < self._last else 1.0
        return self._surrogate.last_rule.probit(
            lambda name: self._fits.probits(table, name, rows)[0], self._final, information
        )

    @property
    def residuals(self) -> Residuals:
        """Of the futures that Stan has fitted, by ascending row."""
        rows = np.array(sorted(self._fitted), int)
        predicted = np.array([self._fitted[row][0] for row in rows.tolist()])
        variances = self._fits.probits(self._last, "posterior", rows)[1] ** 2
        return Residuals(self._final, predicted, self.last_rule(self._last, rows), variances)

    def count(self, table: int, statistic: Statistic, rows: Array, surprises: Array) -> Counted:
        """`surprises` are the rows' own residuals, which their futures may inherit."""
        share, effective = np.full(len(rows), np.nan), np.ones(len(rows))
        futures = futures_of(self._fits.sound(table, rows.tolist()), statistic)
        if futures is None:
            return Counted(share, effective, 0.0)
        own = np.searchsorted(rows, futures.parents)
        inherited = surprises[own].repeat(np.diff(futures.starts))
        z, is_regressed = self._probits(futures.rows)
        self._fit_some(futures, z, is_regressed, inherited)
        slope, misses = self._misses()
        gaps = self._final - z - is_regressed * slope * inherited

        def shares(shift: float) -> Array:
            chances = 1 - np.searchsorted(misses + shift, gaps) / len(misses)
            return future_shares(futures, np.where(is_regressed, chances, gaps <= 0))

        share[own], effective[own] = shares(0), futures.effective
        low, high = (counted(shares(shift), futures.effective)[0] for shift in (-BLUR, BLUR))
        # Rows whose futures all agree do not move, and say nothing of those that do.
        gain = np.median(moves) / (2 * BLUR) if (moves := (high - low)[high > low]).size else 0.0
        return Counted(share, effective, float(gain * misses.std() / len(misses) ** 0.5))

    def _probits(self, rows: Array) -> tuple[Array, Array]:
        """The surrogate's last rule for those rows, and which of them rest on its regression."""
        last, distinct = self._surrogate.last_success(self._final), np.unique(rows)
        known, new = np.split(distinct, [np.searchsorted(distinct, len(last.z))])
        features = self._fits.builder.indexes[-1].features[new]
        z = np.append(last.z[known], self._surrogate.last_success_of(features, self._final))
        is_regressed = np.append(~last.fitted[known] & (last.error[known] > 0), new >= 0)
        if (undescribed := np.isin(distinct, new[np.isnan(features[:, 0])])).any():
            self._fits.fit_missing(self._last, distinct[undescribed])
            z[undescribed] = np.nan_to_num(self.last_rule(self._last, distinct[undescribed]))
        position = np.searchsorted(distinct, rows)
        return z[position], (is_regressed & ~undescribed)[position]

    def _fit_some(self, futures: Futures, z: Array, is_regressed: Array, inherited: Array) -> None:
        totals = np.add.reduceat(futures.counts, futures.starts[:-1], dtype=float)
        weights = futures.counts / totals.repeat(np.diff(futures.starts))
        weights *= is_regressed & (np.abs(z - self._final) < AUDIT_WINDOW / 2)
        most = round(_ROUGH_SHARE * self._fits.builder.effort.check_fits)
        for wanted in (_FIRST_FITS, most):
            weights[np.isin(futures.rows, list(self._fitted))] = 0
            chosen = selection.drawn_by(weights, max(wanted - len(self._fitted), 0), self._rng)
            self._fits.fit_missing(self._last, np.unique(futures.rows[chosen]))
            self._fitted |= {int(futures.rows[i]): (z[i], inherited[i]) for i in chosen}
            if self.residuals.spread <= EXACT / 2:
                break

    def _misses(self) -> tuple[float, Array]:
        """How a future's residual follows its parent's, and the rest of each, in order."""
        residuals = self.residuals
        misses = residuals.observed - residuals.predicted
        inherited = np.array([self._fitted[row][1] for row in sorted(self._fitted)])
        misses, inherited, slope = misses[~np.isnan(misses)], inherited[~np.isnan(misses)], 0.0
        if len(misses) > _FIRST_FITS and inherited.std() > EXACT:
            slope = float(np.clip(np.polyfit(inherited, misses, 1)[0], 0, _STEEPEST))
        return slope, np.sort(misses - slope * inherited) if misses.size else np.zeros(1)
