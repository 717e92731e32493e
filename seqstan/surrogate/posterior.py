"""A posterior probability for every row of a table, from the fits of some of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from seqstan.arrays import Array
from seqstan.logits import LARGEST_PROBIT, probit_between
from seqstan.surrogate.base import DataSets, Estimates, Evidence, Interval, row_noise
from seqstan.surrogate.basis import led_by
from seqstan.surrogate.regression import Regression
from seqstan.surrogate.settings import COPIES, FAR, LEAST_FITS, ROUGH


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The probit of exceeding a bound, as a function of any data set's features."""

    evidence: Evidence
    regression: Regression

    @classmethod
    def fit(cls, features: Array, evidence: Evidence) -> "Surrogate":
        """`features` are the whole table's."""
        known = informative(evidence.z, ~np.isnan(features[evidence.rows, 0]))
        z, columns = evidence.z[known], _led(features[evidence.rows[known]], evidence)
        variances = evidence.error[known] ** 2 + far_variance(z)
        return cls(evidence, Regression.fit(columns, z, variances))

    def __call__(self, features: Array) -> Array:
        z = self.regression(_led(features, self.evidence))
        return z.clip(-LARGEST_PROBIT, LARGEST_PROBIT)

    def shifts(self, salt: int) -> Callable[[Array], Array]:
        shifts = self.regression.shifts(salt)
        return lambda features: shifts(_led(features, self.evidence))


def informative(z: Array, described: Array) -> Array:
    """The positions of the fits worth learning from. Far ones would only distort the basis."""
    depth = np.where(described, np.abs(z), np.inf)
    reach = max(1.5 * FAR, np.sort(depth[described])[:LEAST_FITS][-1])
    return np.flatnonzero(depth <= reach)


def far_variance(z: Array) -> Array:
    return (0.05 * (np.abs(z) - FAR).clip(0) ** 2) ** 2


def _led(features: Array, evidence: Evidence) -> Array:
    """The features, led by a guess at the probit: the model's own, or else Wald's statistic."""
    if evidence.columns:
        return features.T[list(evidence.columns)].T
    wald = (features[:, 0] - np.float32(evidence.bound)) * np.exp(-features[:, 1])
    return led_by(np.nan_to_num(wald).clip(-60, 60), features)


def estimate(table: DataSets, interval: Interval, salt: int) -> Estimates:
    """Of the interval's probability. `salt` keeps its errors apart from other tables'."""
    lower, upper = (
        _above(table, end, salt) if end else None for end in (interval.lower, interval.upper)
    )
    if upper is None:
        assert lower is not None
        return lower
    if lower is None:
        z, shifts = -upper.z, upper.shifts
        return replace(upper, z=z, expected=z, shifts=lambda r: -shifts(r))
    return _nearer(lower, upper, interval) if interval.of_mean else _between(lower, upper)


def _nearer(lower: Estimates, upper: Estimates, interval: Interval) -> Estimates:
    z = _of_ends(interval, lower.z, upper.z)
    is_lower = z == lower.z

    def shifts(rows: Array) -> Array:
        return np.where(is_lower[rows, np.newaxis], lower.shifts(rows), -upper.shifts(rows))

    error = np.where(is_lower, lower.error, upper.error)
    return replace(lower, z=z, expected=z, error=error, shifts=shifts)


def _between(lower: Estimates, upper: Estimates) -> Estimates:
    low, high = lower.z.astype(float), upper.z.astype(float)
    z = probit_between(low, high).clip(-LARGEST_PROBIT, LARGEST_PROBIT)
    # The slopes of z in each end's probit. A narrow interval is capped, as it decides nothing.
    by_low, by_high = (np.exp(((z**2 - end**2) / 2).clip(-30, 2)) for end in (low, high))
    by_low, by_high, z = (values.astype(np.float32) for values in (by_low, by_high, z))

    def shifts(rows: Array) -> Array:
        moved = by_low[rows, np.newaxis] * lower.shifts(rows)
        return moved - by_high[rows, np.newaxis] * upper.shifts(rows)

    error = np.hypot(by_low * lower.error, by_high * upper.error)
    return replace(lower, z=z, expected=z, error=error, shifts=shifts)


def _above(table: DataSets, evidence: Evidence, salt: int) -> Estimates:
    own = table.own_fits | ~table.described[evidence.rows]
    rows, guess = evidence.rows[own], blank(table, salt)
    if len(rows) < len(table):
        surrogate = Surrogate.fit(table.features, evidence)
        z, shifts = surrogate(table.features), cache(lambda: surrogate.shifts(salt))
        scatter = np.full(len(z), surrogate.regression.scatter, np.float32)
        guess = replace(guess, z=z, expected=z, error=scatter)
        guess = replace(guess, shifts=lambda chosen: shifts()(table.features[chosen]))
    shared = evidence.shared[own].astype(np.float32)

    def own_shifts(positions: Array) -> Array:
        return shared[positions, np.newaxis] * row_noise(np.zeros(1), salt + 1)

    return with_own_fits(table, guess, rows, evidence.z[own], evidence.error[own], own_shifts)


def blank(table: DataSets, salt: int) -> Estimates:
    """For a table whose rows all have fits of their own."""
    zeros, fitted = np.zeros(len(table), np.float32), np.zeros(len(table), bool)

    def shifts(rows: Array) -> Array:
        return np.zeros((len(rows), COPIES), np.float32)

    return Estimates(zeros, zeros, zeros, fitted, table.discrete, shifts, salt)


def with_own_fits(
    table: DataSets,
    guess: Estimates,
    rows: Array,
    own_z: Array,
    own_error: Array,
    own_shifts: Callable[[Array], Array],
) -> Estimates:
    """A row's own fits have the last word. `rows` ascend, and `own_shifts` takes positions."""
    if not rows.size:
        return guess
    z, error = guess.z.copy(), guess.error.copy()
    fitted, residual = np.zeros(len(z), bool), np.zeros(len(z), np.float32)
    fitted[rows], residual[rows] = True, own_z - z[rows]
    # Neighbouring counts share the regression's error, so a boundary is found in few steps.
    for line in table.grid:
        if (known := np.flatnonzero(fitted[line] & (np.abs(z[line] + residual[line]) < FAR))).size:
            z[line] += np.interp(np.arange(len(line)), known, residual[line[known]])
    # There, fits on both sides of every change will settle the rest, which so have no error to add.
    settled = np.zeros(len(z), bool)
    settled[table.grid] = True
    error[settled] = 0
    # Far out, a fit may hardly know its own depth, but it does know its side of any threshold.
    own_error = np.minimum(own_error, np.where(np.abs(own_z) > 2 * FAR, ROUGH, np.inf))
    z[rows], error[rows] = own_z, own_error

    def shifts(chosen: Array) -> Array:
        found, own = np.zeros((len(chosen), COPIES), np.float32), fitted[chosen]
        found[own] = own_shifts(np.searchsorted(rows, chosen[own]))
        if (regressed := ~own & ~settled[chosen]).any():
            found[regressed] = guess.shifts(chosen[regressed])
        return found

    return Estimates(z, z, error, fitted, table.discrete, shifts, guess.salt)


def quantiles(table: DataSets, fitted: Array, values: Array) -> Callable[[Array], Array]:
    """From rows to delta's, given the `values` of the `fitted` ones, which ascend."""

    @cache
    def regressions() -> tuple[float, list[Regression]]:
        known = table.described[fitted]
        features = table.features[fitted[known]]
        # Measured from the estimate in standard errors, quantiles hardly vary.
        scores = (values[known] - features[:, :1]) / np.exp(features[:, 1:2])
        unit = max(float(np.median(scores[:, -1] - scores[:, 0])) / 4, 1e-30)
        variances = np.full(len(scores), 1e-4)
        return unit, [Regression.fit(features, v / unit, variances) for v in scores.T]

    def of(rows: Array) -> Array:
        position = np.searchsorted(fitted, rows).clip(max=len(fitted) - 1)
        found, others = values[position].astype(float), fitted[position] != rows
        if others.any():
            (unit, each), wanted = regressions(), table.features[rows[others]]
            scores = np.column_stack([regression(wanted) for regression in each])
            found[others] = wanted[:, :1] + np.exp(wanted[:, 1:2]) * unit * scores
        return found

    return of


def own_probits(interval: Interval, rows: Array) -> Array:
    """The interval's probit for rows that have fits, from those alone."""
    ends = (interval.lower, interval.upper)
    each = (end.z[np.searchsorted(end.rows, rows)] if end else None for end in ends)
    return _of_ends(interval, *each)


def regression_of(table: DataSets, interval: Interval) -> Callable[[Array], Array]:
    """From the features of data sets that are not in the table, to the interval's probit."""
    ends = [end and Surrogate.fit(table.features, end) for end in (interval.lower, interval.upper)]
    return lambda features: _of_ends(interval, *(end(features) if end else None for end in ends))


def _of_ends(interval: Interval, lower: Array | None, upper: Array | None) -> Array:
    if upper is None:
        assert lower is not None
        return lower
    if lower is None:
        return -upper
    if interval.of_mean:
        return (np.maximum if interval.outside else np.minimum)(lower, -upper)
    return probit_between(lower.astype(float), upper).clip(-LARGEST_PROBIT, LARGEST_PROBIT)


def own_errors(interval: Interval) -> Array:
    """For each row that has fits: that of the end which lies nearer to the posterior."""
    ends = [end for end in (interval.lower, interval.upper) if end]
    return np.choose(np.argmin([np.abs(end.z) for end in ends], axis=0), [e.error for e in ends])
