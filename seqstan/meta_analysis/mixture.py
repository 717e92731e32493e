"""The mixture that comes closest to a prediction, and its text for a spec."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln, expit, log_expit, log_softmax

from seqstan.arrays import Array
from seqstan.meta_analysis.hierarchy import Prediction
from seqstan.spec import Distribution, parse_distribution

MOST_COMPONENTS = 4
# A further component is not worth its cost in a design once both are met.
_CLOSE_IN_PROBABILITY, _CLOSE_IN_SD = 0.01, 0.01
_LEAST_WEIGHT = 0.001


@dataclass(frozen=True)
class Mixture:
    """`arguments` has shape (components, 2)."""

    family: str
    weights: Array
    arguments: Array

    def with_component(self, weight: float, arguments: tuple[float, float]) -> "Mixture":
        weights = np.append((1 - weight) * self.weights, weight)
        return Mixture(self.family, weights, np.vstack([self.arguments, arguments]))

    def written(self) -> Distribution:
        """Rounded, with weights that sum to 1. The last weight keeps any digits that it has."""
        weights = np.append(self.weights[:-1].round(4), self.weights[-1].round(9))
        weights[weights.argmax()] += 1 - weights.sum()
        merged: defaultdict[str, float] = defaultdict(float)
        for weight, pair in zip(weights, self.arguments, strict=True):
            merged[f"{self.family}({self._pair(*pair)})"] += weight
        shares = {text: _plain(weight, 9) for text, weight in merged.items() if weight > 1e-10}
        parts = [text if share == "1" else f"{share} * {text}" for text, share in shares.items()]
        return parse_distribution(" + ".join(parts))

    def _pair(self, first: float, second: float) -> str:
        scale = first if self.family == "beta" else second
        return f"{_plain(first, _decimals(scale))}, {_plain(second, _decimals(second))}"


def _decimals(scale: float) -> int:
    return 3 - math.floor(math.log10(scale))


def _plain(value: float, decimals: int) -> str:
    return np.format_float_positional(round(float(value), decimals) + 0.0, trim="-")


def fit_mixture(family: str, target: Prediction, components: int | None) -> Mixture:
    """By Kullback-Leibler divergence. The points are logits for betas, and logs for lognormals.

    Without a number of `components`, it takes the fewest that come close.
    """
    for number in [components] if components else range(1, MOST_COMPONENTS + 1):
        mixture = _closest(family, target, number)
        written = mixture.written()
        sd_ratio = moments(written)[1] / target.moments(summarised(family, target.points))[1]
        if distance(written, target) < _CLOSE_IN_PROBABILITY and abs(sd_ratio - 1) < _CLOSE_IN_SD:
            break
    return mixture


def summarised(family: str, points: Array) -> Array:
    """On the scale of `moments`. A lognormal's own would hang on its far tail."""
    return expit(points) if family == "beta" else points


def natural(family: str, points: Array) -> Array:
    return np.exp(points.clip(-700, 700)) if family == "lognormal" else summarised(family, points)


def moments(prior: Distribution) -> tuple[float, float]:
    """The mean and sd, of the logarithm for lognormals."""
    means, sds = prior.arguments.T
    if prior.components[0].family == "beta":
        total = means + sds
        means = means / total
        sds = np.sqrt(means * (1 - means) / (total + 1))
    mean = prior.weights @ means
    return float(mean), float(np.sqrt(prior.weights @ (sds**2 + (means - mean) ** 2)))


def distance(prior: Distribution, target: Prediction) -> float:
    """The largest difference between their distribution functions."""
    shares = prior.cdf(natural(prior.components[0].family, target.points))
    return float(np.abs(shares - target.shares_below).max())


def _closest(family: str, target: Prediction, number: int) -> Mixture:
    low, centre, high = target.quantiles((0.16, 0.5, 0.84))
    spread, points = (high - low) / 2, target.points
    log_rate, log_rest, scores = log_expit(points), log_expit(-points), (points - centre) / spread

    def loss(values: Array) -> float:
        log_weights, first, second = values.reshape(3, number, 1)
        if family == "beta":
            a, b = np.exp(first), np.exp(second)
            density = a * log_rate + b * log_rest - betaln(a, b)
        else:
            density = -second - ((scores - first) * np.exp(-second)) ** 2 / 2
        joint = log_softmax(log_weights) + density
        return -float(target.weights @ np.logaddexp.reduce(joint, axis=0))

    def start(shifts: Array, log_scales: Array) -> Array:
        if family == "beta":
            rate = expit(centre + spread * shifts).clip(1e-9, 1 - 1e-9)
            variance = (spread * np.exp(log_scales)) ** 2
            shifts, log_scales = -np.log(variance * np.array([1 - rate, rate])).clip(max=0)
        return np.concatenate([np.zeros(number), shifts, log_scales])

    # A beta with a shape below 1 has a pole, and its mixtures have no effective sample size.
    first, second = [(0, 25)] * 2 if family == "beta" else [(-1e3, 1e3), (-6, 10)]
    bounds = [(-10, 10)] * number + [first] * number + [second] * number
    steps = np.linspace(-1, 1, number) * (number > 1)
    starts = [start(0 * steps, steps), start(steps, 0 * steps - 0.3), start(steps / 2, steps / 2)]
    tries = [minimize(loss, s, method="L-BFGS-B", bounds=bounds, tol=1e-11) for s in starts]
    log_weights, one, other = min(tries, key=lambda found: found.fun).x.reshape(3, number)
    weights = np.exp(log_softmax(log_weights))
    arguments = np.column_stack([centre + spread * one, spread * np.exp(other)])
    if family == "beta":
        arguments = np.exp(np.column_stack([one, other]))
    kept = [i for i in np.argsort(-weights) if weights[i] >= _LEAST_WEIGHT]
    rounded = (weights[kept] / weights[kept].sum()).round(3)
    rounded[0] += 1 - rounded.sum()
    return Mixture(family, rounded, arguments[kept])
