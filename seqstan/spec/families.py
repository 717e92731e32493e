"""The distribution families of priors and scenarios, with Stan's names and parameter order."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from seqstan import special
from seqstan.arrays import Array
from seqstan.limits import MAX_LEVELS


@dataclass(frozen=True)
class Family:
    arguments: tuple[str, ...]
    requirement: str
    valid: Callable[..., bool]
    cdf: Callable[..., Array]
    quantile: Callable[..., Array]


def _positive(x: Array) -> Array:
    return np.maximum(x, 1e-300)


def _category_cdf(x: Array, *chances: float) -> Array:
    return np.append(0, np.cumsum(chances)).take(np.clip(x, 0, len(chances)).astype(int))


def _category(p: Array, *chances: float) -> Array:
    return 1.0 + np.searchsorted(np.cumsum(chances)[:-1], p)


CATEGORICAL = "categorical"
FAMILIES = {
    CATEGORICAL: Family(
        ("chance", "chance", "..."),
        f"2 to {MAX_LEVELS} chances above 0 that sum to 1",
        lambda *each: 1 < len(each) <= MAX_LEVELS and min(each) > 0 and abs(sum(each) - 1) < 1e-5,
        _category_cdf,
        _category,
    ),
    "normal": Family(
        ("mean", "sd"),
        "sd > 0",
        lambda mean, sd: sd > 0,
        lambda x, mean, sd: special.ndtr((x - mean) / sd),
        lambda p, mean, sd: mean + sd * special.ndtri(p),
    ),
    "lognormal": Family(
        ("mu", "sigma"),
        "sigma > 0",
        lambda mu, sigma: sigma > 0,
        lambda x, mu, sigma: special.ndtr((np.log(_positive(x)) - mu) / sigma),
        lambda p, mu, sigma: np.exp(mu + sigma * special.ndtri(p)),
    ),
    "student_t": Family(
        ("nu", "mu", "sigma"),
        "nu > 0 and sigma > 0",
        lambda nu, mu, sigma: nu > 0 and sigma > 0,
        lambda x, nu, mu, sigma: special.stdtr(nu, (x - mu) / sigma),
        lambda p, nu, mu, sigma: mu + sigma * special.stdtrit(nu, p),
    ),
    "beta": Family(
        ("a", "b"),
        "a > 0 and b > 0",
        lambda a, b: a > 0 and b > 0,
        lambda x, a, b: special.betainc(a, b, np.clip(x, 0, 1)),
        lambda p, a, b: special.betaincinv(a, b, p),
    ),
    "gamma": Family(
        ("shape", "rate"),
        "shape > 0 and rate > 0",
        lambda shape, rate: shape > 0 and rate > 0,
        lambda x, shape, rate: special.gammainc(shape, rate * _positive(x)),
        lambda p, shape, rate: special.gammaincinv(shape, p) / rate,
    ),
    "exponential": Family(
        ("rate",),
        "rate > 0",
        lambda rate: rate > 0,
        lambda x, rate: -np.expm1(-rate * _positive(x)),
        lambda p, rate: -np.log1p(-p) / rate,
    ),
    "uniform": Family(
        ("lower", "upper"),
        "lower < upper",
        lambda lower, upper: lower < upper,
        lambda x, lower, upper: np.clip((x - lower) / (upper - lower), 0, 1),
        lambda p, lower, upper: lower + p * (upper - lower),
    ),
    "bernoulli": Family(
        ("probability",),
        "0 <= probability <= 1",
        lambda probability: 0 <= probability <= 1,
        lambda x, probability: np.where(x < 0, 0.0, np.where(x < 1, 1 - probability, 1.0)),
        lambda p, probability: (p > 1 - probability).astype(float),
    ),
}
