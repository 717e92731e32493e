"""Proportions in one arm, from a beta distribution, with one of its quantiles as delta."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.models.base import DeltaScale, Model, Parameters
from seqstan.models.shared import priors
from seqstan.models.shared.beta_table import logit_quantile
from seqstan.models.shared.newton import find_modes, in_blocks, variance_along
from seqstan.models.shared.scenarios import require, require_keys
from seqstan.software import STAN_MODELS
from seqstan.spec.section import Probability
from seqstan.special import betainc, digamma, expit
from seqstan.trial.patients import Patients

_SHAPES = ("a", "b")
_DEFAULT_LIMIT = 10_000
_NUDGE = 1e-3  # in the log of a shape


class BetaQuantile(Model):
    class Options(Model.Options):
        probability: Probability

    stan_file = STAN_MODELS / "beta_quantile.stan"
    vectorised = grouped = True
    default_trials = 100_000  # its sums are drawn patient by patient
    arm_counts, takes_named_arms = (1,), False
    outcomes: ClassVar = {"outcome": "proportion"}

    @property
    def label(self) -> str:
        return "beta quantile"

    @property
    def delta_scale(self) -> DeltaScale:
        return "logit"

    @property
    def delta_label(self) -> str:
        return f"the {self.options.probability:g} quantile of the outcome"

    def default_priors(self) -> Mapping[str, str]:
        return dict.fromkeys(_SHAPES, f"uniform(0, {_DEFAULT_LIMIT})")

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        require_keys(scenario, ["quantile", "concentration"])
        quantile, concentration = scenario["quantile"], scenario["concentration"]
        require("quantile", (quantile > 0) & (quantile < 1), "keep it strictly between 0 and 1")
        require("concentration", concentration > 0, "keep it above 0")
        shapes = self._shapes(quantile, concentration)
        for name, values in zip(_SHAPES, shapes, strict=True):
            priors.require_weak_default(self, name, "concentration", values < _DEFAULT_LIMIT / 3)
            if self.priors[name].arguments[0, 0] < 0:
                raise InputError(
                    f'priors.{name} = "{self.priors[name]}": a beta distribution\'s shapes are '
                    "positive. Start the range at 0 or more."
                )

    def _shapes(self, quantile: Array, concentration: Array) -> tuple[Array, Array]:
        """By bisection in the logit of the mean, and then a straight line."""

        def excess(level: Array) -> Array:
            a, b = (concentration * expit(level), concentration * expit(-level))
            return betainc(a, b, quantile) - self.options.probability

        low, width = np.full(quantile.shape, -32.0), 64.0
        for _ in range(22):
            width /= 2
            low += width * (excess(low + width) > 0)
        before, after = excess(low), excess(low + width)
        level = low + width * np.clip(before / np.maximum(before - after, 1e-300), 0, 1)
        return concentration * expit(level), concentration * expit(-level)

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        quantile = np.clip(scenario["quantile"], 1e-12, 1 - 1e-12)
        concentration = np.maximum(scenario["concentration"], 1e-6)
        fixed = np.ptp(quantile) == 0 and np.ptp(concentration) == 0
        needed = slice(1 if fixed else None)
        a, b = self._shapes(quantile[needed], concentration[needed])
        return {"a": a, "b": b, "delta": quantile}

    def delta(self, parameters: Parameters) -> Array:
        if "delta" in parameters:
            return parameters["delta"]
        log_a, log_b = (np.log(parameters[name]) for name in _SHAPES)
        return expit(logit_quantile(log_a, log_b, self.options.probability))

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        count = patients["count"]
        a, b = (np.broadcast_to(parameters[name], patients.shape) for name in _SHAPES)

        # These sums have no distribution of their own to draw from, so draw every patient.
        def block(trials: slice) -> dict[str, Array]:
            sizes = count[trials]
            row = np.repeat(np.arange(sizes.size), sizes.ravel())
            outcome = rng.beta(a[trials].ravel()[row], b[trials].ravel()[row])
            return {
                name: np.bincount(row, values, sizes.size).reshape(sizes.shape)
                for name, values in _columns(np.clip(outcome, 1e-300, 1 - 1e-16)).items()
            }

        return in_blocks(block, len(count), int(count[0].sum()))

    def prepare(self, patients: Patients) -> Patients:
        return patients.with_columns(_columns(patients["outcome"]))

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        return {
            "patients": int(patients["count"][0]),
            "log_outcome": float(patients["log_outcome"][0]),
            "log_complement": float(patients["log_complement"][0]),
            **{f"{name}_limits": self.priors[name].arguments[0] for name in _SHAPES},
        }

    def summaries(self, patients: Patients) -> Mapping[str, Any]:
        # These two are a one-to-one function of the sufficient statistics, whatever the priors.
        size = patients["count"].astype(float)
        sums = np.array([patients["log_outcome"][:, 0], patients["log_complement"][:, 0]]).T

        def derivatives(logs: Array, trials: Any) -> tuple[Array, Array]:
            shapes, n = np.exp(logs), size[trials]
            all_three = np.vstack([shapes.T, shapes.sum(axis=1)]).T
            first = digamma(all_three)
            second = _trigamma(all_three)
            gradient = shapes * (sums[trials] - n * (first[:, :2] - first[:, 2:]))
            # A slight pull towards Beta(1, 1) keeps one patient's estimate finite.
            own = (n * shapes**2 * (second[:, :2] - second[:, 2:]) + 1 / 100).T
            across = -n[:, 0] * shapes.prod(axis=1) * second[:, 2]
            return gradient - logs / 100, np.array([[own[0], across], [across, own[1]]]).T

        geometric = np.exp(sums / np.maximum(size, 1))
        spread = np.maximum(1 - geometric.sum(axis=1, keepdims=True), 1e-9)
        logs, covariance = find_modes(derivatives, np.log(0.5 + geometric / (2 * spread)))
        estimate, *nudged = (
            logit_quantile(logs[:, 0] + in_a, logs[:, 1] + in_b, self.options.probability)
            for in_a, in_b in ((0, 0), (_NUDGE, 0), (0, _NUDGE))
        )
        direction = np.column_stack([value - estimate for value in nudged]) / _NUDGE
        error = np.sqrt(variance_along(covariance, direction))
        return {"estimate": estimate, "standard_error": error}

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        return {name: self.priors[name].sample(size, rng) for name in _SHAPES}


def _columns(outcome: Array) -> dict[str, Array]:
    logs = {"log_outcome": np.log(outcome), "log_complement": np.log1p(-outcome)}
    return {"outcome": outcome, **logs}


def _trigamma(x: Array) -> Array:
    """Good to four digits, in a small fraction of SciPy's time."""
    y = x + 2
    return x**-2 + (x + 1) ** -2 + (1 + (0.5 + (1 / 6 - 1 / (30 * y**2)) / y) / y) / y
