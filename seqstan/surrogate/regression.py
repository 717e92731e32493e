"""A smooth function of a data set's features, learnt from some fits, with its own error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqstan.arrays import Array
from seqstan.surrogate.base import row_noise
from seqstan.surrogate.basis import Basis, candidate_bases
from seqstan.surrogate.ridge import Ridge
from seqstan.surrogate.settings import DEGREES, PENALTIES, ROWS_AT_ONCE, SCATTERS, WORTH_COMPLEXITY


@dataclass(frozen=True, eq=False)
class Regression:
    """Ridge regression, with its basis and penalty chosen by leave-one-out error.

    `misses` are the training values' leave-one-out errors. `scatter` is the sd of what the
    features leave unexplained, beyond the values' own noise.
    """

    basis: Basis
    ridge: Ridge
    penalty: float
    coefficients: Array
    intercept: float
    features: Array
    residuals: Array
    misses: Array
    scatter: float = 0.0

    @classmethod
    def fit(
        cls, features: Array, values: Array, variances: Array, *, plain: bool = False
    ) -> "Regression":
        """The first feature leads the trend. `variances` are the values' own.

        A `plain` one has no bumps and gives outliers their full weight, as skewed noise needs.
        """
        linear = Basis.linear(features)
        best = _ridge(linear, features, values, 1 / (variances + SCATTERS[0] + variances.min()))
        for round_ in range(2):  # the weights need the scatter, and that needs a fit
            total = variances + _scatter(best, variances) ** 2
            weights = 1 / total
            if not plain:
                weights *= (DEGREES + 1) / (DEGREES + best.misses**2 / total)
            if round_ or len(values) < 8:
                best = _ridge(best.basis, features, values, weights)
                continue
            least = np.inf
            for basis in candidate_bases(linear, features, best.coefficients, bumps=not plain):
                fit = _ridge(basis, features, values, weights)
                # The root keeps a few far-flung training points from deciding for the rest.
                loss = float(np.mean(np.sqrt(0.01 + fit.misses**2 / total)))
                if loss < WORTH_COMPLEXITY * least:
                    best, least = fit, loss
                elif basis.centres is not None:
                    break  # these bumps gain nothing, so narrower ones are not tried
        return replace(best, scatter=_scatter(best, variances))

    def __call__(self, features: Array) -> Array:
        """It departs from a line in the first feature by little more than it did in training."""
        slope, low, high = self._departures
        line = slope * np.nan_to_num(features[:, 0]).astype(np.float32)
        fitted = self._apply(features, self.coefficients) + np.float32(self.intercept)
        return line + np.clip(fitted - line, low, high)

    @cached_property
    def _departures(self) -> list[float]:
        lead, design = self.features[:, 0], self.basis(self.features).astype(float)
        fitted = design @ self.coefficients + self.intercept
        slope = np.cov(lead, fitted)[0, 1] / lead.var(ddof=1) if np.ptp(lead) else 0.0
        low, high = np.quantile(fitted - slope * lead, [0, 1])
        return [float(slope), float(low - (high - low) / 2), float(high + (high - low) / 2)]

    def shifts(self, salt: int, moved: Array | float = 0.0) -> Callable[[Array], Array]:
        """From features to (rows, COPIES): how far refits on resampled values move the function.

        This is the wild bootstrap. `moved` is what each copy's values inherit from upstream.
        """
        noise = row_noise(np.arange(len(self.misses)), salt)
        changes = self.misses[:, np.newaxis] * noise + moved
        coefficients, intercepts = self.ridge.solve(changes, self.penalty)
        return lambda features: self._apply(features, coefficients) + intercepts.astype(np.float32)

    def _apply(self, features: Array, coefficients: Array) -> Array:
        pieces = np.split(features, range(ROWS_AT_ONCE, len(features), ROWS_AT_ONCE))
        single = coefficients.astype(np.float32)
        return np.concatenate([self.basis(piece) @ single for piece in pieces])


def _ridge(basis: Basis, features: Array, values: Array, weights: Array) -> Regression:
    design, weights = basis(features).astype(float), weights / weights.mean()
    ridge = Ridge(design, weights)
    if len(values) < 3:
        flat, unknown = np.zeros(design.shape[1]), np.ones(len(values))
        return Regression(basis, ridge, 1e12, flat, values.mean(), features, unknown, unknown)
    misses = np.abs(ridge.misses(values, PENALTIES))
    best = np.argmin(weights @ misses**2)
    coefficients, intercept = ridge.solve(values[:, np.newaxis], PENALTIES[best])
    found = (float(PENALTIES[best]), coefficients[:, 0], float(intercept[0]))
    residuals = values - design @ found[1] - found[2]
    return Regression(basis, ridge, *found, features, residuals, misses[:, best])


def _scatter(regression: Regression, variances: Array) -> float:
    """Its posterior root mean square. A residual is as much too small as a miss is too large."""
    squares = np.abs(regression.residuals) * regression.misses
    total = (variances + SCATTERS[:, np.newaxis] ** 2) * (DEGREES - 1.25) / DEGREES
    log_density = np.log(total) + (DEGREES + 1) * np.log1p(squares / (DEGREES * total))
    likelihood = -log_density.sum(axis=1) / 2
    chance = np.exp(likelihood - likelihood.max())
    return float(np.sqrt(chance @ SCATTERS**2 / chance.sum()))
