"""What the surrogate is given, and what it gives. Probabilities are probits throughout."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtr

from seqstan.arrays import Array
from seqstan.logits import probit_to_logit
from seqstan.surrogate.settings import COPIES, JUST_ABOVE, MISS_DEGREES, NEAR, NOISE_ROWS


@dataclass(frozen=True)
class DataSets:
    """The distinct data sets of one analysis, a row each.

    The first two `features` are delta's estimate and the log of its standard error, or 0 where
    unknown. A row without features has NaN. In a `discrete` table many trials share a row. Rows
    keep their own fits' values if `own_fits`. `tallies` are each arm's responses and then its
    patients, or have no columns. `grid` lays rows out by control and then treatment responses,
    and is empty unless the decisions are to be printed as counts.
    """

    features: Array
    discrete: bool
    own_fits: bool
    tallies: Array
    grid: Array

    def __len__(self) -> int:
        return len(self.features)

    @cached_property
    def described(self) -> Array:
        return ~np.isnan(self.features[:, 0])


@dataclass(frozen=True)
class Evidence:
    """What fits say of exceeding a bound, for some `rows`. `shared` is an error common to all.

    `bound` is on the scale of the first feature, and NaN for an estimand other than delta.
    With `columns`, only those features are read, and the first of them approximates the probit.
    """

    bound: float
    rows: Array
    z: Array
    error: Array
    shared: Array
    columns: tuple[int, ...] = ()

    @classmethod
    def pooled(cls, bound: float, rows: Array, z: Array, error: Array) -> "Evidence":
        """From an entry per fit to one per row."""
        distinct, entry = np.unique(rows, return_inverse=True)
        precision = np.bincount(entry, error**-2.0)
        mean = np.bincount(entry, z / error**2) / precision
        return cls(bound, distinct, mean, precision**-0.5, np.zeros(len(distinct)))


@dataclass(frozen=True)
class Interval:
    """The evidence at each finite end of a region. Both are of the same rows.

    A region `of_mean` has the probit of its nearer end, and may be all that lies `outside` them.
    """

    lower: Evidence | None
    upper: Evidence | None
    estimand: str = "delta"
    of_mean: bool = False
    outside: bool = False

    @property
    def rows(self) -> Array:
        return next(end.rows for end in (self.lower, self.upper) if end)


@dataclass(frozen=True)
class Futures:
    """How some rows of an interim, the `parents`, went on to rows of the last analysis.

    Parent i reached `rows[starts[i]:starts[i + 1]]`, each `counts` times. They are worth
    `effective[i]` independent futures.
    """

    parents: Array
    effective: Array
    starts: Array
    rows: Array
    counts: Array


@dataclass(frozen=True, eq=False)
class Estimates:
    """One probability for every row of a table.

    `z` decides. It is `expected`, but for close calls, which count as equal to their threshold.
    `error` is a row's own standard error, and 0 where its neighbours' fits settle its side.
    `fitted` marks the rows whose value is their own fits'. `shifts` gives how far some rows move
    in each of `COPIES` refits of the regression.
    """

    z: Array
    expected: Array
    error: Array
    fitted: Array
    discrete: bool
    shifts: Callable[[Array], Array]
    salt: int = 0

    @cached_property
    def logits(self) -> Array:
        return probit_to_logit(self.z)

    @cached_property
    def whole_error(self) -> Array:
        """`error`, and for fitted rows also what they inherit from other fits."""
        error, rows = self.error.copy(), np.flatnonzero(self.fitted)
        error[rows] = np.sqrt(error[rows] ** 2 + np.mean(self.shifts(rows) ** 2, axis=1))
        return error

    def probability(self, row: int) -> tuple[float, float]:
        """A row's own, with its standard error."""
        depth, error = abs(float(self.expected[row])), float(self.whole_error[row])
        return float(ndtr(float(self.expected[row]))), float(
            ndtr(error - depth) - ndtr(-error - depth)
        ) / 2

    def within_reach(self, threshold: float, rows: Array) -> Array:
        """Those of `rows` that an error could carry across the threshold."""
        return rows[np.abs(self.z[rows] - threshold) < 2 * NEAR + 5 * self.error[rows]]

    def copies(self, rows: Array) -> Array:
        """Shape (rows, COPIES): values as far from the estimates as the truth may be."""
        copies = self.expected[rows] if self.discrete else self.z[rows]
        copies = copies[:, np.newaxis] + self.shifts(rows)
        # Where a row is one trial, its own error is part of the trials' sampling error.
        if self.discrete:
            noise, regressed = row_noise(rows, self.salt), ~self.fitted[rows]
            noise[regressed] = row_noise(rows[regressed], self.salt, heavy=True)
            copies += self.error[rows, np.newaxis] * noise
        return copies

    def with_ties(self, rows: Array, threshold: float, exact: Array) -> "Estimates":
        """Those rows count as equal to the threshold. The `exact` ones are taken to be so."""
        z, expected, error = self.z.copy(), self.expected.copy(), self.error.copy()
        z[rows] = expected[rows[exact]] = threshold + JUST_ABOVE
        error[rows[exact]] = 0
        return replace(self, z=z, expected=expected, error=error)


def row_noise(rows: Array, salt: int, *, heavy: bool = False) -> Array:
    """Shape (rows, COPIES), and the same wherever a row is used again.

    It is standard normal, or has the `heavy` tails of a regression's errors.
    """
    return _noise(heavy)[(rows.astype(np.int64) * (2 * salt + 1) + 977 * salt) % NOISE_ROWS]


@cache
def _noise(heavy: bool) -> Array:
    rng, shape = np.random.default_rng(0), (NOISE_ROWS, COPIES)
    if heavy:
        return rng.standard_t(MISS_DEGREES, shape).astype(np.float32)
    return rng.standard_normal(shape, dtype=np.float32)
