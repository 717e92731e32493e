"""Overdispersed counts over a period of exposure, in two arms or more, with any covariates."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import field_validator

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.models.base import DeltaScale, Parameters
from seqstan.models.shared import arms, priors
from seqstan.models.shared.mixed_terms import pulled
from seqstan.models.shared.newton import find_modes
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
from seqstan.spec import Distribution, parse_distribution
from seqstan.spec.section import Positive
from seqstan.special import digamma, logsumexp
from seqstan.trial.covariates import sampled
from seqstan.trial.patients import Patients
from seqstan.trial.precision import SINGLE, narrowed, uniforms

_LARGEST_MEAN = 1e12  # a draw from a wide prior must not overflow the Poisson generator
_LARGEST_PREDICTOR = 40
_FEW_EVENTS = 40  # of a patient, up to which counting them one by one is quicker
_COUNTED_TOGETHER = 6


class NegativeBinomial(RegressionModel):
    class Options(RegressionModel.Options):
        exposure: Positive | str | None = None

        @field_validator("exposure")
        @classmethod
        def _check_positive(cls, value: float | str | None) -> float | str | None:
            if isinstance(value, str) and parse_distribution(value).cdf(np.zeros(())) > 1e-12:
                raise ValueError("exposure must be above 0. Truncate it with T[lower, upper].")
            return value

    stan_file = STAN_MODELS / "negative_binomial.stan"
    effect = "log_rate_ratio"
    control_scale = "log"
    prior_sds = (10, 2.5, 2.5)
    mixture_priors = ("intercept",)

    @property
    def outcomes(self) -> Mapping[str, Any]:  # type: ignore[override]
        exposure = {} if self.options.exposure is None else {"exposure": "positive"}
        return {"outcome": "count", **exposure}

    @property
    def optional_columns(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("exposure",) if self.options.exposure is None else ()

    @property
    def label(self) -> str:
        return "negative binomial"

    @property
    def delta_scale(self) -> DeltaScale:
        return "log"

    @property
    def delta_label(self) -> str:
        return f"the ratio of event rates, {arms.subject(self)} over control"

    @cached_property
    def _exposure(self) -> Distribution | float:
        given = self.options.exposure or 1.0
        return parse_distribution(given) if isinstance(given, str) else given

    def default_priors(self) -> Mapping[str, str]:
        return {**super().default_priors(), "dispersion": "lognormal(-1, 2)"}

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        self.require_scenario_keys(scenario, "dispersion")
        for key in sorted({*self.arms, "effect"} & set(scenario)):
            require(key, scenario[key] > 0, "keep it above 0")
        require("dispersion", scenario["dispersion"] >= 0, "use 0, for Poisson counts, or more")
        weak = np.abs(np.log(scenario["control"])) < 2 * self.prior_sds[0]
        priors.require_weak_default(self, "intercept", "control", weak)
        for key, scale in zip(self.coefficient_keys, self.scales, strict=True):
            weak = np.abs(scenario[key]) * scale < 2 * self.prior_sds[-1]
            priors.require_weak_default(self, key, key, weak)

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        control = np.maximum(scenario["control"], 1e-300)
        ratio = (
            scenario["effect"] if "effect" in scenario else self.treated_values(scenario) / control
        )
        ratio = np.maximum(ratio, 1e-300)
        coefficients = self.coefficients_of(scenario, len(control))
        return {
            "intercept": np.log(control) - self.over_population(_log_average_rate, coefficients),
            **self.as_effects(np.log(ratio)),
            "coefficients": coefficients,
            "dispersion": scenario["dispersion"],
            "delta": ratio,
        }

    def delta(self, parameters: Parameters) -> Array:
        if "delta" in parameters:
            return arms.compared_values(parameters, "delta", "other_deltas")
        return np.exp(self.effects_in(parameters))

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        exposure: Any = self._exposure
        if isinstance(exposure, Distribution):
            exposure = sampled(exposure, patients.shape, rng, self._precision)
        dispersion = np.maximum(parameters["dispersion"], 1e-12)
        predictor = self.predictor(narrowed(parameters, self._precision), patients)
        mean = exposure * np.exp(predictor.clip(-np.inf, _LARGEST_PREDICTOR))
        if self._precision is SINGLE and mean.max(initial=0) * (1 + dispersion.max()) < _FEW_EVENTS:
            counts = _inverted(mean.astype(SINGLE), dispersion.astype(SINGLE), rng)
        else:
            frailty = dispersion * rng.standard_gamma(1 / dispersion, patients.shape)
            counts = rng.poisson(np.minimum(mean * frailty, _LARGEST_MEAN))
        return {"outcome": counts} | ({"exposure": exposure} if "exposure" in self.outcomes else {})

    def prepare(self, patients: Patients) -> Patients:
        if self.options.exposure is not None or "exposure" not in patients:
            return patients
        if (np.abs(patients["exposure"] - 1) > 0).any():
            raise InputError(
                "The data have exposures other than 1, but the design gave every patient 1. Set "
                "exposure under [model] in the same units, or remove the column."
            )
        return Patients(patients.arms, {k: v for k, v in patients.items() if k != "exposure"})

    def _log_exposure(self, patients: Patients) -> Array:
        if "exposure" not in self.outcomes:
            return np.zeros(patients.shape)
        return np.log(patients["exposure"].clip(1e-30, np.inf))

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        count, log_exposure = patients["count"], self._log_exposure(patients)
        events = count * patients["outcome"]
        columns = np.vstack([self.design(patients), log_exposure])
        rows, sizes, totals = distinct_rows(columns, count, events)
        values, frequencies = distinct_rows(patients["outcome"][np.newaxis], count)
        return {
            **self.prior_data(),
            **priors.mixture_data({"intercept": self.priors["intercept"]}, ("mu", "sigma")),
            "dispersion_prior": self.priors["dispersion"].arguments[0],
            "intercept_guess": float(_crude_log_rate(events, count * np.exp(log_exposure))),
            "rows": len(rows),
            "design": rows[:, :-1],
            "log_exposure": rows[:, -1],
            "patients": sizes,
            "events": totals,
            "distinct": len(values),
            "value": values[:, 0].astype(float),
            "frequency": frequencies,
        }

    def summarise(self, patients: Patients) -> dict[str, Array]:
        design = self.design(patients, np.float32)
        count, outcome = (patients[name].astype(np.float32) for name in ("count", "outcome"))
        exposure = patients.get("exposure", count > 0).astype(np.float32)
        values, frequencies = _tally(patients["outcome"], count)
        prior_mean, prior_sd = self.priors["dispersion"].arguments[0]

        def derivatives(point: Array, trials: Any) -> tuple[Array, Array]:
            # The terms and the log dispersion are orthogonal, so each gets a block of its own.
            terms, log_dispersion = point[:, :-1], point[:, -1]
            rows, weight, counts = design[trials], count[trials], outcome[trials]
            shape = np.exp(-np.maximum(log_dispersion, -14))[:, np.newaxis]
            dispersion = (1 / shape).astype(np.float32)
            mean = _mean(rows, terms, exposure[trials])
            excess = dispersion * mean
            damping = 1 / (1 + excess)
            expected = weight * damping
            residual = expected * (counts - mean)
            expected *= mean
            observed = expected + (damped := residual * excess * damping)
            gradient, curvature = np.zeros_like(point), np.zeros((*point.shape, point.shape[1]))
            gradient[:, :-1], curvature[:, :-1, :-1] = self.with_prior(
                terms, weighted_sum(rows, residual), weighted_square(rows, observed)
            )
            # In the dispersion, through the part with gamma functions and then the rest.
            rise, nudged = (
                (frequencies[trials] * s * (digamma(values[trials] + s) - digamma(s))).sum(axis=1)
                for s in (shape, shape * np.exp(-0.01))
            )
            growth = shape[:, 0] * np.vecdot(weight, np.log1p(excess))
            gradient[:, -1] = growth + _total(residual) - rise
            bend = (nudged - rise) / 0.01 + growth - _total(expected) + _total(damped)
            gradient[:, -1] += (prior_mean - log_dispersion) / prior_sd**2
            curvature[:, -1, -1] = np.maximum(bend, 0) + prior_sd**-2
            return gradient, curvature

        start = _moment_estimates(design, count, outcome, exposure, effects := self.effects)
        modes, covariance = find_modes(derivatives, start)
        level = modes[:, [INTERCEPT]] + modes[:, effects] / 2
        modes, covariance = pulled({INTERCEPT: self.priors["intercept"]}, modes, covariance)
        return {
            "estimate": modes[:, effects],
            "standard_error": np.sqrt(covariance[:, effects, effects]),
            "level": level,
            "log_dispersion": modes[:, -1],
            "treated": _total(count[:, np.newaxis] * design[:, effects]),
        }


def _inverted(mean: Array, dispersion: Array, rng: np.random.Generator) -> Array:
    """Draw negative binomial counts by taking the chance of 0, 1, 2, ... from a uniform number."""
    excess = dispersion * mean
    chance = np.exp(np.log1p(excess) / -dispersion).ravel()
    # The chance of k + 1 events is that of k, times (first + k * growth) / (k + 1).
    first, growth = (mean / (1 + excess)).ravel(), (excess / (1 + excess)).ravel()
    left, counts = uniforms(chance.shape, rng, SINGLE), np.zeros(mean.size, np.int16)
    going, done = np.arange(mean.size), 0
    while going.size:
        more = np.zeros(going.size, np.int8)
        for k in range(done, done := done + _COUNTED_TOGETHER):
            left -= chance
            more += (left > 0).view(np.int8)
            chance *= (first + k * growth) * (1 / (k + 1))
        counts[going] += more
        # Rounding can leave more than the whole tail holds.
        kept = np.flatnonzero((left > 0) & ((chance > 1e-9) | (first + done * growth > done)))
        going, left, chance, first, growth = (
            each.take(kept) for each in (going, left, chance, first, growth)
        )
    return counts.reshape(mean.shape)


def _mean(design: Array, terms: Array, exposure: Array) -> Array:
    rate = predict(design, terms)
    np.exp(rate.clip(-_LARGEST_PREDICTOR, _LARGEST_PREDICTOR, out=rate), out=rate)
    return np.multiply(rate, exposure, out=rate)


def _total(values: Array) -> Array:
    return row_sums(values).astype(float)


def _log_average_rate(shifts: Array) -> Array:
    return logsumexp(shifts, axis=1) - np.log(shifts.shape[1])


def _crude_log_rate(events: Array, exposure: Array) -> Array:
    exposed = _total(exposure)
    return np.log((_total(events) + 0.5) / np.where(exposed > 0, exposed, 0.5))


def _moment_estimates(
    design: Array, count: Array, outcome: Array, exposure: Array, effects: list[int]
) -> Array:
    """Of the terms and then the log dispersion, leaving the covariates out."""
    in_arms = [count * design[:, place] for place in effects]
    control, *treated = (
        _crude_log_rate(members * outcome, members * exposure)
        for members in (count - sum(in_arms), *in_arms)
    )
    start = np.zeros((len(design), design.shape[1] + 1))
    start[:, INTERCEPT], start[:, effects] = control, np.transpose(treated - control)
    mean = _mean(design, start[:, :-1], exposure)
    excess = _total(count * ((outcome - mean) ** 2 - mean))
    start[:, -1] = np.log(np.clip(excess / (_total(count * mean**2) + 1e-9), 0.05, 20))
    return start


def _tally(outcome: Array, count: Array) -> tuple[Array, Array]:
    """Values and their frequencies by trial: a histogram, where that is shorter than the rows."""
    trials, rows = outcome.shape
    bins = int(outcome.max()) + 1
    if bins >= rows:
        return outcome, count
    cells = outcome.astype(int) + bins * np.arange(trials)[:, np.newaxis]
    frequencies = np.bincount(cells.ravel(), count.ravel(), trials * bins).reshape(trials, bins)
    return np.broadcast_to(np.arange(bins), frequencies.shape), frequencies
