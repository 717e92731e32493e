"""Small models whose posteriors are known exactly, written as users write them: no summaries.

In each, H1 is delta > 0. Those in `AWKWARD` were written to be hard for the surrogate.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

import seqstan
from seqstan.arrays import Array

Rng = np.random.Generator
_GRID = np.linspace(-6, 6, 361, dtype=np.float32)


@dataclass(frozen=True)
class Case:
    """A Stan program, with a design for it and its exact posterior.

    `draw` takes a scenario, whether each patient is treated, and a generator. `cdf` takes outcomes
    of shape (trials, patients), of which every second is treated, and gives Pr(delta < each value).
    """

    program: str
    arms: int
    sizes: tuple[int, int]
    effect: float
    draw: Callable[[Mapping[str, float], Array, Rng], Array]
    cdf: Callable[[Array, Array], Array]
    further: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    failure: Mapping[str, Any] = field(default_factory=lambda: {"thresholds": 0.4})

    @property
    def scenarios(self) -> dict[str, dict[str, float]]:
        changes = {"null": {}, "alternative": {"delta": self.effect}, **self.further}
        return {name: {"delta": 0.0, **own} for name, own in changes.items()}

    def model(self) -> seqstan.Model:
        program, draw, arms = self.program, self.draw, self.arms

        class Exact(seqstan.Model):
            stan_file = f"{program}.stan"

            def simulate(self, parameters: Any, patients: Any, rng: Rng) -> dict[str, Array]:
                return {"outcome": draw(parameters, patients.in_arm("treatment"), rng)}

            def stan_data(self, patients: Any) -> dict[str, Any]:
                treated = {"treated": patients.in_arm("treatment")} if arms == 2 else {}
                return {"N": patients.size, "y": patients["outcome"], **treated}

            def delta(self, parameters: Any) -> Any:
                return parameters["delta"]

        return Exact()


def _shifted(noise: Callable[[Rng, tuple[int, ...]], Array]) -> Callable[..., Array]:
    def draw(truth: Mapping[str, float], treated: Array, rng: Rng) -> Array:
        level, sd = truth.get("control", 0), truth.get("sd", 1)
        return level + truth["delta"] * treated + sd * noise(rng, treated.shape)

    return draw


def _scaled(noise: Callable[[Rng, tuple[int, ...]], Array]) -> Callable[..., Array]:
    def draw(truth: Mapping[str, float], treated: Array, rng: Rng) -> Array:
        return np.exp(truth["delta"] * treated) * noise(rng, treated.shape)

    return draw


def _student(y: Array, values: Array) -> Array:
    a, b = y[:, ::2], y[:, 1::2]
    error = ((a.var(axis=1, ddof=1) + b.var(axis=1, ddof=1)) / a.shape[1]) ** 0.5
    return stats.t.cdf((values[:, np.newaxis] - (a - b).mean(axis=1)) / error, y.shape[1] - 2)


def _ratio_of_sums(power: int) -> Callable[[Array, Array], Array]:
    """Where each arm's sum of that power of the outcomes is a scaled gamma variable."""

    def cdf(y: Array, values: Array) -> Array:
        a, b = (np.sum(each**power, axis=1) for each in (y[:, ::2], y[:, 1::2]))
        degrees = y.shape[1] / power
        return stats.f.cdf(np.exp(power * values[:, np.newaxis]) * b / a, degrees, degrees)

    return cdf


def _on_grid(log_density: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """By the trapezoid rule, under a normal(0, 2) prior. The values must lie on the grid."""

    def cdf(y: Array, values: Array) -> Array:
        total = -(_GRID**2) / 8 + sum(log_density(v[:, np.newaxis], _GRID) for v in y.astype("f").T)
        density = np.exp(total - total.max(axis=1, keepdims=True), dtype=float)
        below = (density.cumsum(axis=1) - density / 2) / density.sum(axis=1, keepdims=True)
        return below[:, np.abs(_GRID - values[:, np.newaxis]).argmin(axis=1)].T

    return cdf


def _either_sign(y: Array, delta: Array) -> Array:
    return np.log(0.7 * np.exp(y * delta) + 0.3 * np.exp(-y * delta)) - delta**2 / 2


def _reversed_at_random(truth: Mapping[str, float], treated: Array, rng: Rng) -> Array:
    return rng.normal(truth["delta"] * rng.choice([1, -1], treated.shape, p=[0.7, 0.3]))


_NORMAL = _shifted(lambda rng, shape: rng.standard_normal(shape))
PLAIN = {
    "known_sd": Case(
        "known_sd", 1, (15, 30), 0.5, _NORMAL,
        lambda y, v: stats.norm.cdf((v[:, np.newaxis] - y.mean(axis=1)) * y.shape[1] ** 0.5),
        failure={"on": "predictive", "thresholds": 0.1},
    ),
    "t_test": Case("t_test", 2, (20, 40), 0.9, _NORMAL, _student),
    "exponential": Case(
        "exponential", 2, (20, 40), 0.9,
        _scaled(lambda rng, shape: rng.standard_exponential(shape)), _ratio_of_sums(1),
    ),
    "spread": Case(
        "spread", 2, (20, 40), 0.6,
        _scaled(lambda rng, shape: rng.standard_normal(shape)), _ratio_of_sums(2),
    ),
    "poisson": Case(
        "poisson", 1, (12, 24), 0.35,
        lambda truth, treated, rng: rng.poisson(2 * np.exp(truth["delta"]), treated.shape),
        lambda y, v: stats.gamma.cdf(2 * np.exp(v[:, np.newaxis]) * y.shape[1], y.sum(axis=1)),
    ),
    "logistic": Case(
        "logistic", 1, (10, 20), 1.0, _shifted(lambda rng, shape: rng.logistic(size=shape)),
        _on_grid(lambda y, delta: -2 * np.log(np.cosh((y - delta) / 2))),
    ),
}  # fmt: skip
AWKWARD = {
    "skewed": Case(
        "gumbel", 1, (8, 16), 0.7, _shifted(lambda rng, shape: rng.gumbel(size=shape)),
        lambda y, v: stats.gamma.cdf(np.exp(v[:, np.newaxis]) * np.exp(-y).sum(axis=1), y.shape[1]),
    ),
    "heavy_tailed": Case(
        "cauchy", 1, (8, 16), 1.0, _shifted(lambda rng, shape: rng.standard_cauchy(shape)),
        _on_grid(lambda y, delta: -np.log1p((y - delta) ** 2)),
    ),
    "kinked": Case(
        "laplace", 1, (8, 16), 0.8, _shifted(lambda rng, shape: rng.laplace(size=shape)),
        _on_grid(lambda y, delta: -np.abs(y - delta)),
    ),
    "two_modes": Case("two_modes", 1, (8, 16), 1.5, _reversed_at_random, _on_grid(_either_sign)),
    "far_scenario": Case(
        "log_t_test", 2, (20, 40), 0.9, lambda *given: np.exp(_NORMAL(*given)),
        lambda y, values: _student(np.log(y), values),
        further={"far": {"control": 12.0, "delta": 2.0, "sd": 3.0}},
    ),
    "outliers": Case(
        "t_test", 2, (20, 40), 1.8, _shifted(lambda rng, shape: rng.standard_t(1.5, shape)),
        _student,
    ),
}  # fmt: skip
