"""Distributions from which to take evenly spread points, with independent coordinates.

They are mixtures of t distributions with 2 degrees of freedom, whose tails no posterior outlasts.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from seqstan.arrays import Array

_KERNELS = 8
_LEAST_EFFECTIVE = 12  # points that kernels are fitted to, whose weights are flattened until so


def t2_quantile(shares: Array) -> Array:
    shares = shares.clip(1e-12, 1 - 1e-12)
    return (2 * shares - 1) / np.sqrt(2 * shares * (1 - shares))


def t2_density(scores: Array) -> Array:
    base = 2 + scores * scores
    return 1 / (base * np.sqrt(base))


_KNOTS = t2_quantile(expit(np.sinh(np.linspace(-3, 3, 25))))


@dataclass(frozen=True)
class Kernels:
    """`centres` and `scales` have shape (kernels, coordinates). `weights` default to equal."""

    centres: Array
    scales: Array
    weights: Array | None = None

    @property
    def shares(self) -> Array:
        weights = np.ones(len(self.centres)) if self.weights is None else self.weights
        return weights / weights.sum()

    @classmethod
    def mixed(cls, *parts: tuple["Kernels", float]) -> "Kernels":
        """Of several sets, each with its weight."""
        return cls(
            np.vstack([kernels.centres for kernels, _ in parts]),
            np.vstack([kernels.scales for kernels, _ in parts]),
            np.concatenate([weight * kernels.shares for kernels, weight in parts]),
        )

    @classmethod
    def through(cls, points: Array, log_weights: Array) -> "Kernels":
        """At each coordinate's weighted quantiles, and narrow where those are close."""
        for power in 0.5 ** np.arange(30):
            weights = softmax(power * log_weights)
            if weights @ weights < 1 / _LEAST_EFFECTIVE:
                break
        quantiles = np.empty((2 * _KERNELS + 1, points.shape[1]))
        shares = np.linspace(0, 1, len(quantiles)).clip(0.01, 0.99)
        for column, values in zip(quantiles.T, points.T, strict=True):
            order = values.argsort()
            column[:] = np.interp(
                shares, (weights[order].cumsum() - weights[order] / 2), values[order]
            )
        middles = np.arange(1, len(quantiles), 2)
        above, below = (quantiles[(middles + side).clip(0, 2 * _KERNELS)] for side in (2, -2))
        return cls(quantiles[middles], (above - below) / 3 + 1e-12)


@dataclass(frozen=True)
class Proposal:
    """For each coordinate, a distribution function that is straight between its knots."""

    knots: list[Array]
    shares: list[Array]

    @classmethod
    def of(cls, kernels: Kernels) -> "Proposal":
        knots, shares = [], []
        for centre, scale in zip(kernels.centres.T, kernels.scales.T, strict=True):
            places = np.unique(centre + np.outer(_KNOTS, scale))
            scores = (places[:, np.newaxis] - centre) / scale
            passed = np.maximum.accumulate(scores / np.sqrt(2 + scores**2) @ kernels.shares)
            knots.append(places)
            shares.append((passed - passed[0]) / (passed[-1] - passed[0]))
        return cls(knots, shares)

    def at(self, shares: Array) -> tuple[Array, Array]:
        """The points at rows of shares, strictly between 0 and 1, and their log density."""
        points, log_density = np.empty(shares.shape), np.zeros(len(shares))
        for column, (knots, passed) in enumerate(zip(self.knots, self.shares, strict=True)):
            piece = passed.searchsorted(shares[:, column]) - 1
            density = np.diff(passed)[piece] / np.diff(knots)[piece]
            points[:, column] = knots[piece] + (shares[:, column] - passed[piece]) / density
            log_density += np.log(density)
        return points, log_density
