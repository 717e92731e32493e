"""Normal outcomes in two arms or more, adjusted for covariates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Parameters
from seqstan.models.shared import arms, priors
from seqstan.models.shared.newton import inverse
from seqstan.models.shared.regression import (
    INTERCEPT,
    RegressionModel,
    predict,
    weighted_square,
    weighted_sum,
)
from seqstan.models.shared.scenarios import require
from seqstan.software import STAN_MODELS
from seqstan.trial.patients import Patients
from seqstan.trial.precision import normals

WITHIN = "squares within"  # a column, where a row is several patients with their mean outcome


class _Fit(NamedTuple):
    """The terms' normal posterior given `sd`, and the likelihood around its mean."""

    terms: Array
    covariance: Array
    sd: Array
    design_square: Array
    residuals: Array


class Linear(RegressionModel):
    stan_file = STAN_MODELS / "linear.stan"
    effect = "difference"
    control_scale = "identity"
    prior_sds = (priors.VAGUE_SD,) * 3

    @property
    def label(self) -> str:
        return "linear regression"

    @property
    def delta_label(self) -> str:
        return f"the adjusted difference in means, {arms.subject(self)} minus control"

    def default_priors(self) -> Mapping[str, str]:
        return {**super().default_priors(), "sd": priors.VAGUE_SPREAD}

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        self.require_scenario_keys(scenario, "sd")
        sd = scenario["sd"]
        require("sd", sd > 0, "keep it above 0")
        priors.require_weak_spread(self, sd)
        priors.require_weak_mean(self, "intercept", "control", scenario["control"], sd)
        for key in scenario.keys() & {"effect", *self.compared}:
            difference = scenario[key] - scenario["control"] * (key in self.compared)
            priors.require_weak_mean(self, "difference", key, difference, sd)
        for key, scale in zip(self.coefficient_keys, self.scales, strict=True):
            priors.require_weak_mean(self, key, key, scenario[key] * scale, sd)

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        if self.compared[0] in scenario:
            differences = self.treated_values(scenario) - scenario["control"]
        else:
            differences = scenario["effect"]
        return {
            "intercept": scenario["control"],
            **self.as_effects(differences),
            "coefficients": self.coefficients_of(scenario, len(scenario["control"])),
            "sd": np.abs(scenario["sd"]),
        }

    def delta(self, parameters: Parameters) -> Array:
        return self.effects_in(parameters)

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        noise = parameters["sd"] * normals(patients.shape, rng, self._precision)
        return {"outcome": self.predictor(parameters, patients) + noise}

    def _fit(self, patients: Patients) -> _Fit:
        # The first release's runs know a subclass by Stan's data, and so by this very rounding.
        design, count = self.design(patients), patients["count"].astype(float)
        outcome, size = patients["outcome"], count.sum(axis=1)
        square = weighted_square(design, count)
        # Starting from the average keeps large outcomes from cancelling.
        start = np.zeros(square.shape[:2])
        start[:, INTERCEPT] = (count * outcome).sum(axis=1) / np.maximum(size, 1)
        centred = outcome - start[:, [INTERCEPT]]
        slope = weighted_sum(design, count * centred)
        squares, degrees = (count * centred**2).sum(axis=1), size - 1
        total = squares = squares + np.sum(patients.get(WITHIN, np.zeros((1, 1))), axis=1)
        # The sd and the terms depend on each other only through the priors, so this soon settles.
        for _ in range(3):
            sd = self._sd(squares, degrees)
            variance = sd[:, np.newaxis] ** 2
            precision = square / variance[..., np.newaxis]
            gradient, curvature = self.with_prior(start, slope / variance, precision)
            covariance = inverse(curvature)
            step = weighted_sum(covariance, gradient)
            explained = (step * (2 * slope - weighted_sum(square, step))).sum(axis=1)
            squares = np.maximum(total - explained, 1e-12 * total)
            degrees = size - np.round((precision * covariance).sum(axis=(1, 2)), 4)
        return _Fit(start + step, covariance, sd, square, centred - predict(design, step))

    def _sd(self, squares: Array, degrees: Array) -> Array:
        return priors.sd_estimate(squares, degrees, self.priors["sd"])

    def normal_posterior(self, patients: Patients) -> tuple[Array, Array]:
        """The standardised terms' means and covariances, by trial."""
        return self._fit(patients)[:2]

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        fit = _Fit(*(values[0] for values in self._fit(patients.repeated(1))))
        weighted = patients["count"] * fit.residuals
        variances, axes = np.linalg.eigh(fit.covariance)
        return {
            **self.prior_data(),
            "sd_prior": self.priors["sd"].arguments[0],
            "patients": int(patients["count"].sum()),
            "guess": fit.terms,
            "sd_guess": float(fit.sd),
            "axes": axes * np.sqrt(np.maximum(variances, 1e-15 * variances.max())),
            "design_square": fit.design_square,
            "design_by_residual": self.design(patients) @ weighted,
            "residual_square": float(weighted @ fit.residuals),
        }

    def summarise(self, patients: Patients) -> dict[str, Array]:
        fit = self._fit(patients)
        # Rounding can spoil the variance when there are fewer patients than terms.
        error = np.sqrt(np.maximum(np.abs(fit.covariance[:, self.effects, self.effects]), 1e-300))
        return {
            "estimate": fit.terms[:, self.effects],
            "standard_error": error,
            "log_error_per_sd": np.log(error / fit.sd[:, np.newaxis]),
        }
