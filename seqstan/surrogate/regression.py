"""A smooth function of a data set's features, learnt from a few hundred noisy values."""

from dataclasses import dataclass

import numpy as np
from sklearn import config_context
from sklearn.linear_model import RidgeCV

from seqstan.arrays import Array

_PENALTIES = 10.0 ** np.arange(-5.5, 2.5, 1.25)
_ROWS_AT_ONCE = 8192
_CURVED_DIMENSIONS = 6
_MAX_CENTRES = 90
_WORTH_COMPLEXITY = 0.96  # a richer basis must cut the leave-one-out error to this share


@dataclass(frozen=True)
class Basis:
    """A linear trend, then if `curved` its products, then Gaussian bumps if there are `centres`.

    Wald statistics against `bounds` lead the trend, nearly free of the penalty.
    """

    bounds: tuple[float, ...]
    mean: Array
    scale: Array
    whitening: Array
    curved: bool = False
    centres: Array | None = None
    width: float = 1.0

    @classmethod
    def linear(cls, features: Array, bounds: tuple[float, ...]) -> "Basis":
        columns = _with_wald(features, bounds).astype(float)
        mean, spread = columns.mean(axis=0), columns.std(axis=0)
        varies = spread > 1e-6 * np.abs(mean) + 1e-30
        scale = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
        standard = (columns - mean) * scale
        variance, directions = np.linalg.eigh(standard.T @ standard / len(standard))
        # Features are often nearly redundant. The floor keeps their differences from dominating.
        kept = np.flatnonzero(variance > 1e-3)[-_CURVED_DIMENSIONS:]
        whitening = directions[:, kept] / np.sqrt(variance[kept] + 0.15)
        mean, scale, whitening = (part.astype(np.float32) for part in (mean, scale, whitening))
        return cls(bounds, mean, scale, whitening)

    def standardised(self, features: Array) -> Array:
        return (_with_wald(features, self.bounds) - self.mean) * self.scale

    def whitened(self, features: Array) -> Array:
        return self.standardised(features) @ self.whitening

    def __call__(self, features: Array) -> Array:
        standard = self.standardised(features)
        leading = standard.shape[1] - features.shape[1] + 2
        blocks = [30 * standard[:, :leading], standard[:, leading:][:, self.scale[leading:] > 0]]
        if self.curved:
            # Held within the training range, so that only the trend extrapolates.
            white = np.clip(standard @ self.whitening, -4, 4)
            left, right = np.triu_indices(white.shape[1])
            blocks += [
                0.3 * white[:, left] * white[:, right],
                0.3 * white * standard[:, :1].clip(-4, 4),
            ]
            if self.centres is not None:
                near = (white / self.width**2) @ self.centres.T
                near -= (white**2).sum(axis=1, keepdims=True) / (2 * self.width**2)
                near -= (self.centres**2).sum(axis=1) / (2 * self.width**2)
                blocks.append(np.exp(np.maximum(near, -30, out=near), out=near))
        return np.hstack(blocks)


def _with_wald(features: Array, bounds: tuple[float, ...]) -> Array:
    precision = np.exp(-features[:, 1:2])
    wald = (features[:, :1] - np.array(bounds, dtype=np.float32)) * precision
    if len(bounds) == 2:  # of lying between them, which has a kink that no trend follows
        wald = np.column_stack([np.minimum(wald[:, 0], -wald[:, 1]), wald])
    return np.hstack([np.clip(wald, -60, 60), features])


@dataclass(frozen=True)
class Regression:
    """`squared_errors` are leave-one-out, for each training value."""

    basis: Basis
    coefficients: Array
    intercept: Array
    squared_errors: Array

    @classmethod
    def fit(cls, basis: Basis, features: Array, values: Array, weights: Array) -> "Regression":
        if len(values) < 3:
            coefficients = np.zeros((basis(features).shape[1], *values.shape[1:]), np.float32)
            return cls(basis, coefficients, values.mean(axis=0), np.ones(values.shape))
        weights = weights / weights.mean()
        with config_context(assume_finite=True, skip_parameter_validation=True):
            ridge = RidgeCV(_PENALTIES, store_cv_results=True, gcv_mode="svd")
            ridge.fit(basis(features).astype(float), values, sample_weight=weights)
        errors = ridge.cv_results_[..., np.argmin(np.abs(_PENALTIES - ridge.alpha_))]
        return cls(
            basis, ridge.coef_.T.astype(np.float32), ridge.intercept_, (errors.T / weights).T
        )

    @classmethod
    def best(
        cls, features: Array, bounds: tuple[float, ...], values: Array, weights: Array
    ) -> "Regression":
        """The simplest basis that no richer one clearly beats."""
        linear = Basis.linear(features, bounds)
        parts = (bounds, linear.mean, linear.scale, linear.whitening, True)
        bases = [linear]
        if dimensions := linear.whitening.shape[1]:
            white = np.clip(linear.whitened(features), -4, 4)
            centres = white[farthest_points(white, min(len(white) * 2 // 3, _MAX_CENTRES))]
            widths = (1.0 * dimensions**0.5, 0.45 * dimensions**0.5)
            bases += [Basis(*parts), *(Basis(*parts, centres, width) for width in widths)]
        fits, losses = [], []
        for basis in bases:
            fits.append(cls.fit(basis, features, values, weights))
            # The root keeps a few far-flung training points from deciding for the rest.
            losses.append(np.mean(np.sqrt(1 + weights * fits[-1].squared_errors.T) - 1))
            if basis.centres is not None and losses[-1] > min(losses):
                break  # wide bumps gain nothing, so narrow ones are not tried
        return fits[int(np.argmin(losses / _WORTH_COMPLEXITY ** np.arange(len(fits)).clip(0, 2)))]

    def __call__(self, features: Array) -> Array:
        pieces = np.split(features, range(_ROWS_AT_ONCE, len(features), _ROWS_AT_ONCE))
        fitted = np.concatenate([self.basis(piece) @ self.coefficients for piece in pieces])
        return fitted + np.float32(self.intercept)


def farthest_points(points: Array, count: int, taken: Array | None = None) -> Array:
    """Up to `count` positions, each as far as can be from those before it and from `taken`."""
    distance = np.full(len(points), np.inf, dtype=np.float32)
    for point in [] if taken is None else taken:
        distance = np.minimum(distance, np.square(points - point).sum(axis=1))
    chosen: list[int] = []
    while len(chosen) < count and distance.max(initial=0) > 0:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.square(points - points[chosen[-1]]).sum(axis=1))
    return np.array(chosen, dtype=int)
