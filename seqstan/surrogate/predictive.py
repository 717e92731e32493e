"""The predictive probability for every row of an interim, at any last success threshold.

It is 0 or 1 over much of a late interim's range, where counting futures says nothing more. But the
mean and sd of the futures' last probit are smooth everywhere. So those give its shape, and the
counts correct that where they can.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr, ndtri

from seqstan.arrays import Array, rows_among
from seqstan.logits import LARGEST_PROBIT
from seqstan.surrogate.base import DataSets, Estimates, Futures
from seqstan.surrogate.basis import led_by
from seqstan.surrogate.posterior import blank, far_variance, informative, with_own_fits
from seqstan.surrogate.regression import Regression
from seqstan.surrogate.settings import BLUR, COPIES, FAR, LAST_COUNTED, LEAST_SD, PLENTY, ROUGH


def density(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def counted(share: Array, futures: Array) -> tuple[Array, Array]:
    """The probit of a share of futures, and its standard error."""
    share = np.clip(share, 0.5 / futures, 1 - 0.5 / futures)
    z = ndtri(share)
    return z, np.sqrt(share * (1 - share) / futures) / density(z)


def linearised(share: Array, futures: Array, expected: Array) -> tuple[Array, Array]:
    """Probits and their variances, given a good guess. Small counts do not bias their mean."""
    plenty = np.minimum(share, 1 - share) * futures >= PLENTY
    centre = np.where(plenty, counted(share, futures)[0], expected.clip(-FAR, FAR))
    chance, slope = ndtr(centre), density(centre)
    return centre + (share - chance) / slope, chance * (1 - chance) / slope**2 / futures


def _shares(futures: Futures, last_rows: int) -> csr_array:
    totals = np.add.reduceat(futures.counts, futures.starts[:-1], dtype=float)
    shares = futures.counts / np.repeat(totals, np.diff(futures.starts))
    return csr_array((shares, futures.rows, futures.starts), (len(totals), last_rows))


def future_shares(futures: Futures, chances: Array) -> Array:
    """The share of each parent's futures that succeed, from the chance of each of its entries."""
    totals = np.add.reduceat(futures.counts, futures.starts[:-1], dtype=float)
    return np.add.reduceat(futures.counts * chances, futures.starts[:-1]) / totals


@dataclass(frozen=True, eq=False)
class Predictor:
    """`now` is the interim's posterior probability, and `last` the last analysis'.

    `parents_z` is that posterior probit from each parent's own fits.
    """

    table: DataSets
    now: Estimates
    parents_z: Array
    futures: Futures
    last: Estimates
    salt: int

    @cached_property
    def _shares(self) -> csr_array:
        """Of each parent's futures that reach each last row."""
        return _shares(self.futures, len(self.last.z))

    def successes(self, final: float) -> Array:
        """The share of each parent's futures that succeed."""
        return self._shares @ (self.last.z >= final).astype(float)

    def moved_successes(self, final: float) -> Array:
        """Shape (parents, COPIES): how far the last analysis' error moves those shares."""
        last = self.last
        rows = last.within_reach(final, rows_among(self.futures.rows))
        copies, z = last.copies(rows), last.z[rows, np.newaxis]
        if last.discrete:
            change = (copies >= final).astype(np.float32) - (z >= final)
        else:
            change = ndtr((copies - final) / BLUR) - ndtr((z - final) / BLUR)
        return self._shares[:, rows] @ change

    def columns(self, rows: Array | slice, z: Array) -> Array:
        return led_by(z.clip(-3 * FAR, 3 * FAR), self.table.features[rows])

    @cached_property
    def _training(self) -> tuple[Array, Array]:
        """The positions of the parents that are worth learning from, and their features."""
        known = informative(self.parents_z, self.table.described[self.futures.parents])
        return known, self.columns(self.futures.parents[known], self.parents_z[known])

    @cached_property
    def moments(self) -> tuple[Regression, Regression]:
        """Of the futures' last probit: its mean, and the log of its sd."""
        (known, columns), z = self._training, self.last.z.astype(float)
        mean, futures = (self._shares @ z)[known], self.futures.effective[known]
        variance = np.maximum((self._shares @ z**2)[known] - mean**2, LEAST_SD**2)
        far = far_variance(self.parents_z[known])
        return (
            Regression.fit(columns, mean, variance / futures + far),
            Regression.fit(columns, np.log(variance) / 2, 1 / futures + far),
        )

    def mean_and_sd(self, columns: Array) -> tuple[Array, Array]:
        mean, log_sd = self.moments
        seen = log_sd(self._training[1])
        return mean(columns), np.exp(log_sd(columns).clip(seen.min(), seen.max()))

    @cached_property
    def _shapes(self) -> dict[int, tuple[Array, Array]]:
        """The mean and sd of the table's first so many rows, which no threshold changes."""
        return {}

    def regression(self, final: float) -> "PredictiveRegression":
        known, columns = self._training
        mean, sd = self.mean_and_sd(columns)
        normal = (mean - final) / sd
        share, futures = self.successes(final)[known], self.futures.effective[known]
        rough = bool(np.median(futures) < PLENTY / ndtr(-LAST_COUNTED))
        correction, expected, positions = None, normal, known[:0]
        for _ in range(1 + rough):  # the linearisation of rough counts needs a guess
            used = np.abs(expected) < LAST_COUNTED
            used |= np.minimum(share, 1 - share) * futures >= PLENTY
            if used.sum() < 3:
                break
            values, variances = linearised(share[used], futures[used], expected[used])
            led = _with_normal(normal, columns)
            correction = Regression.fit(led[used], values - normal[used], variances, plain=rough)
            expected = normal + correction(led)
            positions = known[used]
        return PredictiveRegression(self, final, correction, positions)

    def estimate(self, final: float, size: int | None = None) -> Estimates:
        """For the last threshold `final`. With `size`, only so many rows need be covered."""
        table, futures = self.table, self.futures
        own = np.flatnonzero(table.own_fits | ~table.described[futures.parents])
        rows, share = futures.parents[own], self.successes(final)[own]
        z, error = counted(share, futures.effective[own])
        guess = blank(table, self.salt)
        if len(rows) < len(table):
            size = len(table) if size is None or own.size else size
            if size not in self._shapes:
                first = slice(size)
                self._shapes[size] = self.mean_and_sd(self.columns(first, self.now.z[first]))
            guess = self.regression(final).estimate(*self._shapes[size])
            # When no future differs, the count is only a bound, and the regression may say more.
            z = np.where(share <= 0, np.minimum(z, guess.z[rows]), z)
            z = np.where(share >= 1 - 1e-12, np.maximum(z, guess.z[rows]), z)
        moved = cache(lambda: self.moved_successes(final)[own])

        def own_shifts(positions: Array) -> Array:
            before, count = share[positions, None], futures.effective[own[positions], None]
            return counted(before + moved()[positions], count)[0] - counted(before, count)[0]

        return with_own_fits(table, guess, rows, z, error, own_shifts)


def _with_normal(normal: Array, columns: Array) -> Array:
    return led_by(normal.clip(-FAR, FAR), columns[:, 1:])


@dataclass(frozen=True, eq=False)
class PredictiveRegression:
    """At one last threshold. The `correction` rests on the parents at `positions`."""

    predictor: Predictor
    final: float
    correction: Regression | None
    positions: Array

    def __call__(self, rows: Array, posterior_z: Array) -> Array:
        """For those rows of the table, had they that posterior probit."""
        columns = self.predictor.columns(rows, posterior_z)
        return self._corrected(columns, *self.predictor.mean_and_sd(columns))

    def _corrected(self, columns: Array, mean: Array, sd: Array) -> Array:
        z = (mean - np.float32(self.final)) / sd
        if self.correction:
            # Bounded, so that far from the counts it cannot turn the shape around.
            z = z + self.correction(_with_normal(z, columns)).clip(-1.5, 1.5)
        return z.clip(-LARGEST_PROBIT, LARGEST_PROBIT).astype(np.float32)

    def estimate(self, mean: Array, sd: Array) -> Estimates:
        """For the table's first rows, whose futures have those moments."""
        predictor, rows = self.predictor, slice(len(mean))
        z = self._corrected(predictor.columns(rows, predictor.now.z[rows]), mean, sd)
        error = np.full(len(z), self.correction.scatter if self.correction else ROUGH, np.float32)
        empty = blank(predictor.table, predictor.salt)
        fitted = empty.fitted[: len(z)]
        return Estimates(z, z, error, fitted, empty.discrete, self._shifts, empty.salt)

    def _normal_shifts(self, columns: Array) -> Array:
        mean, sd = (part[:, np.newaxis] for part in self.predictor.mean_and_sd(columns))
        by_mean, by_log_sd = (shifts(columns) for shifts in self._moment_shifts)
        return (by_mean - (mean - self.final) * by_log_sd) / sd

    @cached_property
    def _moment_shifts(self) -> list[Callable[[Array], Array]]:
        moments = enumerate(self.predictor.moments, start=self.predictor.salt + 1)
        return [regression.shifts(salt) for salt, regression in moments]

    @cached_property
    def _correction_shifts(self) -> Callable[[Array], Array]:
        predictor, positions = self.predictor, self.positions
        if self.correction is None:
            return lambda led: np.zeros((len(led), COPIES), np.float32)
        rows, z = predictor.futures.parents[positions], predictor.parents_z[positions]
        inherited = predictor.moved_successes(self.final)[positions]
        inherited /= density(self(rows, z).clip(-LAST_COUNTED, LAST_COUNTED))[:, np.newaxis]
        # The counts would have corrected an error in the shape, so that is taken off again.
        moved = inherited - self._normal_shifts(predictor.columns(rows, z))
        return self.correction.shifts(predictor.salt + 3, moved)

    def _shifts(self, rows: Array) -> Array:
        now = self.predictor.now
        columns = self.predictor.columns(rows, now.z[rows])
        mean, sd = self.predictor.mean_and_sd(columns)
        slope = (self(rows, now.z[rows] + BLUR) - self._corrected(columns, mean, sd)) / BLUR
        corrected = self._correction_shifts(_with_normal((mean - self.final) / sd, columns))
        return self._normal_shifts(columns) + corrected + slope[:, np.newaxis] * now.shifts(rows)
