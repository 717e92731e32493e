"""Binary outcomes in two arms or more, adjusted for covariates."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import DeltaScale, Parameters
from seqstan.models.shared import arms, priors
from seqstan.models.shared.newton import find_modes, inverse, times, variance_along
from seqstan.models.shared.regression import (
    INTERCEPT,
    RegressionModel,
    distinct_rows,
    predict,
    row_sums,
    weighted_square,
    weighted_sum,
)
from seqstan.models.shared.scenarios import require
from seqstan.software import STAN_MODELS
from seqstan.special import logit
from seqstan.trial.patients import Patients
from seqstan.trial.precision import narrowed, uniforms

# By so much of their variance normal shifts flatten a logistic curve, were it a normal one.
FLATTENING = 0.346
_EDGE = 1e-9
_FARTHEST_START = 3


class Logistic(RegressionModel):
    class Options(RegressionModel.Options):
        delta: Literal["difference", "odds_ratio"] = "difference"

    stan_file = STAN_MODELS / "logistic.stan"
    outcomes: ClassVar = {"outcome": "binary"}
    effect = "log_odds_ratio"
    control_scale = "logit"
    prior_sds = (5, 2.5, 2.5)

    @property
    def _marginal(self) -> bool:
        return self.options.delta == "difference"

    @property
    def label(self) -> str:
        return "logistic regression"

    @property
    def delta_scale(self) -> DeltaScale:
        return "identity" if self._marginal else "log"

    @property
    def delta_label(self) -> str:
        if self._marginal:
            return f"the marginal difference in response rates, {arms.subject(self)} minus control"
        return f"the adjusted odds ratio of response, {arms.subject(self)} over control"

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        self.require_scenario_keys(scenario)
        rates = {key: scenario[key] for key in self.arms[::-1] if key in scenario}
        if "effect" in scenario and self._marginal:
            rates["effect"] = scenario["control"] + scenario["effect"]
        elif "effect" in scenario:
            require("effect", scenario["effect"] > 0, "keep the odds ratio above 0")
        for key, rate in rates.items():
            require(key, (rate > 0) & (rate < 1), "keep each arm's rate strictly between 0 and 1")
        for key, scale in zip(self.coefficient_keys, self.scales, strict=True):
            weak = np.abs(scenario[key]) * scale < 2 * self.prior_sds[-1]
            priors.require_weak_default(self, key, key, weak)

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        control = scenario["control"]
        coefficients = self.coefficients_of(scenario, len(control))
        spreads = self._spreads(scenario, coefficients)
        intercept = self.over_population(_intercept_for, control, spreads)
        if "effect" in scenario and not self._marginal:
            delta = np.maximum(scenario["effect"], _EDGE)
            effect = np.log(delta)
        else:
            rates = (
                control + scenario["effect"]
                if "effect" in scenario
                else self.treated_values(scenario)
            )
            levels = [self.over_population(_intercept_for, rate, spreads) for rate in rates.T]
            effect = np.hstack(levels) - intercept
            difference = scenario.get("effect", rates - control)
            delta = difference if self._marginal else np.exp(effect)
        values = {"intercept": intercept, **self.as_effects(effect), "coefficients": coefficients}
        return values | {"delta": delta}

    def _spreads(self, values: Parameters, coefficients: Array) -> Array:
        """What each of the `deviations` is multiplied by."""
        return coefficients

    def delta(self, parameters: Parameters) -> Array:
        if "delta" in parameters:
            return arms.compared_values(parameters, "delta", "other_deltas")
        intercept, effect = parameters["intercept"], self.effects_in(parameters)
        if not self._marginal:
            return np.exp(effect)
        spreads = self._spreads(parameters, parameters["coefficients"])
        control, *treated = (
            self.over_population(_average_rate, level, spreads)
            for level in (intercept, *(intercept + effect).T)
        )
        return np.hstack(treated) - control

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        rate = _rate(self.predictor(narrowed(parameters, self._precision), patients))
        responded = uniforms(patients.shape, rng, self._precision) < rate
        return {"outcome": responded.view(np.int8)}

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        design, count = self.design(patients), patients["count"]
        rows, sizes = distinct_rows(design, count)
        untreated = design.copy()
        untreated[self.effects] = 0
        profiles, profile_sizes = distinct_rows(untreated, count)
        return {
            **self.prior_data(),
            "rows": len(rows),
            "design": rows,
            "patients": sizes,
            "design_by_response": design @ (count * patients["outcome"]),
            "marginal": int(self._marginal),
            "profiles": len(profiles),
            "untreated_design": profiles,
            "profile_patients": profile_sizes,
        }

    def normal_posterior(self, patients: Patients) -> tuple[Array, Array]:
        """The standardised terms' modes and covariances, by trial."""
        terms, covariance, *_ = self._modes(patients)
        return terms, covariance

    def _modes(self, patients: Patients) -> tuple[Array, ...]:
        """The modes and covariances, and then the design, its rows' weights and its square."""
        design, count = self.design(patients, np.float32), patients["count"].astype(np.float32)
        observed = weighted_sum(design, count * patients["outcome"].astype(np.float32))
        square = weighted_square(design, count)

        def derivatives(terms: Array, trials: Any) -> tuple[Array, Array]:
            rows = design[trials]
            rate = _rate(predict(rows, terms))
            expected = count[trials] * rate
            gradient = observed[trials] - weighted_sum(rows, expected)
            return self.with_prior(terms, gradient, weighted_square(rows, expected * (1 - rate)))

        return *find_modes(derivatives, self._discriminant(observed, square)), design, count, square

    def summarise(self, patients: Patients) -> dict[str, Array]:
        terms, covariance, design, count, square = self._modes(patients)
        effects, size = self.effects, square[:, INTERCEPT, INTERCEPT]
        if self._marginal:
            weights = np.divide(count, np.maximum(size, 1)[:, np.newaxis], out=count)
            found = _rate_differences(design, terms, weights, effects)
        else:
            found = [(terms[:, place], np.eye(terms.shape[1])[place]) for place in effects]
        variances = np.column_stack([variance_along(covariance, along) for _, along in found])
        summaries = {
            "estimate": np.column_stack([estimate for estimate, _ in found]),
            "standard_error": np.sqrt(variances),
            "level": terms[:, [INTERCEPT]] + terms[:, effects] / 2,
            "treated": square[:, INTERCEPT, effects],
        }
        if slopes := len(self.regressors):
            summaries["covariate_strength"] = np.linalg.norm(terms[:, 2 : 2 + slopes], axis=1)
        return summaries

    def _discriminant(self, observed: Array, square: Array) -> Array:
        """The terms of Fisher's linear discriminant, which are close to the mode."""
        size = square[:, INTERCEPT, [INTERCEPT]] + 1
        rate, level = (observed[:, [INTERCEPT]] + 0.5) / size, np.zeros(observed.shape)
        level[:, [INTERCEPT]], variance = logit(rate), rate * (1 - rate)
        gradient, curvature = self.with_prior(
            level, observed - rate * square[:, INTERCEPT], square * variance[..., np.newaxis]
        )
        step = times(inverse(curvature), gradient)
        explained = ((step * gradient).sum(axis=1, keepdims=True) / size).clip(0, 0.5)
        step[:, [INTERCEPT]] += (rate - 0.5) * explained / variance
        return level + (step / (1 - explained)).clip(-_FARTHEST_START, _FARTHEST_START)


def _rate(predictor: Array) -> Array:
    """The inverse logit, several times faster than SciPy's."""
    with np.errstate(over="ignore"):
        odds = np.exp(-predictor)
    odds += 1
    return np.divide(1, odds, out=odds)


def _rate_differences(
    design: Array, terms: Array, weights: Array, effects: list[int]
) -> list[tuple[Array, Array]]:
    """With everyone in an arm, less on control; and its gradient. Overwrites the design's arms."""
    design[:, effects], found = 0, []
    untreated = predict(design, terms)
    for place in (None, *effects):
        rate = _rate(untreated + terms[:, [place]].astype(design.dtype) if place else untreated)
        shares = weights * rate
        gradient = weighted_sum(design, shares * (1 - rate)).astype(float)
        gradient[:, place or INTERCEPT] = gradient[:, INTERCEPT]
        found.append((row_sums(shares).astype(float), gradient))
    return [(rate - found[0][0], gradient - found[0][1]) for rate, gradient in found[1:]]


def _average_rate(shifts: Array, intercept: Array) -> Array:
    return _rate(intercept[:, np.newaxis] + shifts).mean(axis=1)


def _intercept_for(shifts: Array, rate: Array) -> Array:
    """The intercept at which the population's average rate is `rate`."""
    wanted = logit(np.clip(rate, _EDGE, 1 - _EDGE))
    intercept = wanted * np.sqrt(1 + FLATTENING * shifts.var(axis=1))
    for number in range(200):
        each = _rate(intercept[:, np.newaxis] + shifts)
        average = np.clip(each.mean(axis=1), 1e-15, 1 - 1e-15)
        slope = (each * (1 - each)).mean(axis=1) / (average * (1 - average))
        miss = wanted - logit(average)
        limit = 8 / (4 + number)
        intercept += np.clip(miss / np.maximum(slope, 1e-9), -limit, limit)
        if np.abs(miss).max() < 1e-4:
            break
    return intercept
