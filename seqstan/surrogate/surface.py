"""One probability for every row of a table, from the fits of some of them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from seqstan.arrays import Array
from seqstan.logits import LARGEST_PROBIT, probit_to_logit
from seqstan.surrogate.tails import LAST_COUNTED, Evidence

_SPREADS = np.geomspace(0.004, 3, 50)
_INFORMATIVE = 4.0  # beyond this probit, draws say little about how well the regression fits
_UNKNOWN_ERROR = 3.0
_ERROR_DEGREES = 4
_LINE_BIAS = 0.12  # of a tail's line for a skewed posterior, per probit that it is extended
LEVELS = np.linspace(-4.5, 4.5, 37)  # the probits at which a shared error is stated
_REACH = 0.6  # in probits: how far a fit's evidence carries


@dataclass(frozen=True)
class Estimates:
    """Probits by row, with their own standard errors.

    Rows near each of `LEVELS` also share an error, which is `common` times their own.
    """

    z: Array
    error: Array
    common: Array = field(default_factory=lambda: np.zeros_like(LEVELS))

    def perturbed(self, rows: Array, own: float, rng: np.random.Generator) -> Array:
        """Those rows, as far from `z` as the truth may be. `own` scales each row's part."""
        # Against exact values, the errors have heavier tails than a normal's.
        noise = own * rng.standard_t(_ERROR_DEGREES, len(rows)).astype(np.float32)
        shift = self.shared_error[rows] * np.float32(rng.standard_t(2 * _ERROR_DEGREES))
        # The regression's error also varies from row to row.
        return self.z[rows] + self.whole_error[rows] * noise + shift

    @cached_property
    def logits(self) -> Array:
        return probit_to_logit(self.z)

    @cached_property
    def shared_error(self) -> Array:
        return self.error * np.interp(self.z, LEVELS, self.common).astype(np.float32)

    @cached_property
    def whole_error(self) -> Array:
        return np.hypot(self.error, self.shared_error)


def direct(size: int, evidence: Evidence) -> Estimates:
    """Each row by its own fits. A row without any gets a probability of one half."""
    z, error = np.zeros(size, np.float32), np.full(size, _UNKNOWN_ERROR, np.float32)
    z[evidence.rows] = evidence.z
    error[evidence.rows] = np.sqrt(evidence.variance)
    return Estimates(z, error)


def smoothed(
    features: Array, bounds: tuple[float, ...], evidence: Evidence, least_spread: float
) -> Estimates:
    """A regression on the features, which a row's own fits correct as far as they are precise.

    Rows scatter about the regression by a spread that is estimated, and at least `least_spread`.
    """
    from seqstan.surrogate.regression import Regression

    described = ~np.isnan(features[:, 0])
    own = direct(len(features), evidence)
    known = described[evidence.rows]
    if not known.any():
        return own
    training = Evidence(*(values[known] for values in vars(evidence).values()))
    x, variance = features[training.rows], training.variance
    first = Regression.best(x, bounds, training.z, 1 / (variance + max(least_spread, 0.03) ** 2))
    fitted = first(x)
    spread = max(_spread(first.squared_errors, variance, fitted), least_spread)
    expected = fitted + spread**2 / (spread**2 + variance) * (training.z - fitted)
    values, variance = training.unbiased(expected)
    weights = 1 / (variance + spread**2)
    second = Regression.fit(first.basis, x, values, weights)
    spread = max(_spread(second.squared_errors, variance, fitted), least_spread)

    z = second(features if described.all() else np.nan_to_num(features))
    error = np.full(len(z), spread, dtype=np.float32)
    trust = spread**2 / (spread**2 + variance)
    z[training.rows] += trust * (values - z[training.rows])
    error[training.rows] = np.sqrt(trust * variance)
    z[~described], error[~described] = own.z[~described], own.error[~described]
    common = _shared_error(fitted, weights) / spread
    return Estimates(np.clip(z, -LARGEST_PROBIT, LARGEST_PROBIT), error, common)


def _shared_error(fitted: Array, weights: Array) -> Array:
    """At each of `LEVELS`. Only the fits nearby count, and half of them are another scenario's."""
    near = np.exp(-(((fitted - LEVELS[:, np.newaxis]) / _REACH) ** 2) / 2)
    noise = np.sqrt(2 / (near @ weights + 2 / _REACH**2))
    return np.hypot(noise, _LINE_BIAS * (np.abs(LEVELS) - LAST_COUNTED).clip(0))


def _spread(squared_errors: Array, variance: Array, fitted: Array) -> float:
    """The scatter beyond Monte Carlo error. Student's t keeps outlying data sets from ruling it."""
    chosen = np.abs(fitted) < _INFORMATIVE
    if chosen.sum() < 5:
        chosen = np.abs(fitted) <= np.sort(np.abs(fitted))[:5][-1]
    total = variance[chosen] + _SPREADS[:, np.newaxis] ** 2
    likelihood = -(np.log(total) + 11 * np.log1p(squared_errors[chosen] / (9 * total))).sum(1) / 2
    weights = np.exp(likelihood - likelihood.max())
    return float(np.sqrt(weights @ _SPREADS**2 / weights.sum()))
