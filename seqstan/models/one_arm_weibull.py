"""Weibull times to an event in one arm, against a performance goal."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Parameters
from seqstan.models.shared import priors
from seqstan.models.shared.newton import in_blocks, variance_along
from seqstan.models.shared.performance_goal import LOG_2, PerformanceGoal, log_odds_of_event
from seqstan.models.shared.proportional_hazards import ANY_UNIT, ANY_UNIT_RANGE, progress
from seqstan.models.shared.scenarios import require, require_keys
from seqstan.models.shared.weibull_mode import FIXED_SD, weibull_mode
from seqstan.models.weibull import condensed, refuse_event_at_zero
from seqstan.software import STAN_MODELS
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Positive
from seqstan.trial.patients import Patients


class OneArmWeibull(PerformanceGoal):
    class Options(PerformanceGoal.Options):
        shape: Positive | None = None

    stan_file = STAN_MODELS / "one_arm_weibull.stan"

    @property
    def label(self) -> str:
        return "exponential" if self.options.shape == 1 else "Weibull"

    def default_priors(self) -> Mapping[str, str]:
        return {"median": ANY_UNIT} | ({} if self.options.shape else {"shape": "lognormal(0, 1)"})

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        if "event_probability" in scenario and not self.options.event_by:
            remedy = "by what time? Give event_by under [model], which makes this chance delta."
            raise BadKeyError("event_probability", None, remedy)
        level: Any = ("event_probability", "median") if self.options.event_by else "median"
        require_keys(scenario, [level] if self.options.shape else [level, "shape"], ["shape"])
        for key, values in scenario.items():
            require(key, values > 0, "keep it above 0")
        require("shape", scenario.get("shape", 1) <= 100, "keep it at 100 or less")
        require("event_probability", scenario.get("event_probability", 0) < 1, "keep it below 1")
        ordinary = np.abs(np.log(self._truth(scenario)["median"])) < ANY_UNIT_RANGE
        given = "median" if "median" in scenario else "event_probability"
        priors.require_weak_default(self, "median", given, ordinary)

    def _truth(self, scenario: Parameters) -> dict[str, Array]:
        # A design prior's far tail, too rare for the check to meet, may still be out of range.
        values = {key: np.maximum(v, 1e-30) for key, v in scenario.items()}
        shape = values.get("shape", np.asarray(self.options.shape))
        if "median" in values:
            return {"median": values["median"], "shape": shape}
        hazard = -np.log1p(-np.minimum(values["event_probability"], 1 - 1e-12))
        return {"median": self.options.event_by * (LOG_2 / hazard) ** (1 / shape), "shape": shape}

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        return self._truth(scenario)

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        known = {"shape": np.full(size, self.options.shape)} if self.options.shape else {}
        return known | {name: prior.sample(size, rng) for name, prior in self.priors.items()}

    @np.errstate(over="ignore")
    def delta(self, parameters: Parameters) -> Array:
        if not (time := self.options.event_by):
            return parameters["median"]
        return -np.expm1(-LOG_2 * (time / parameters["median"]) ** parameters["shape"])

    def cumulative_hazard(self, parameters: Parameters, patients: Patients, time: Array) -> Array:
        return LOG_2 * np.exp(parameters["shape"] * np.log(time / parameters["median"]))

    def time_at_hazard(self, parameters: Parameters, patients: Patients, hazard: Array) -> Array:
        return parameters["median"] * np.exp(np.log(hazard / LOG_2) / parameters["shape"])

    def prepare(self, patients: Patients) -> Patients:
        if self.options.shape != 1:
            refuse_event_at_zero(patients)
        return patients

    @property
    def _shape_prior(self) -> tuple[float, float]:
        if self.options.shape:
            return np.log(self.options.shape), FIXED_SD
        return tuple(self.priors["shape"].arguments[0])

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        followed = patients.select(patients["time"] > 0)
        time, known = followed["time"].astype(float), self.options.shape
        mu, sigma = self.priors["median"].arguments[0]
        typical = time @ np.log(time) / time.sum() if followed.size else mu
        log_time, shape = np.log(time) - typical, known or 1.0
        exposure = np.exp(shape * log_time).sum()
        nodes, weights = np.zeros(1), np.array([exposure])
        if not known:
            _, nodes, weights = condensed(np.ones((1, followed.size)), log_time)
        # Without follow-up it is the prior that bounds the hazard.
        least = np.exp(np.clip(shape * (mu - 3 * sigma - typical), -600, 600))
        return {
            "median_prior": np.array([mu, sigma]),
            "known_shape": known or 0.0,
            "shape_prior": np.array(self._shape_prior),
            "event_by": self.options.event_by or 0.0,
            "typical_log_time": typical,
            "log_exposure": np.log(exposure + least),
            "events": float(patients["event"].sum()),
            "log_time_by_event": log_time @ followed["event"],
            "rows": len(nodes),
            "log_time": nodes,
            "patients": weights,
        }

    def summaries(self, patients: Patients) -> Mapping[str, Any]:
        return in_blocks(lambda trials: self._summarise(patients.select(trials)), *patients.shape)

    def _summarise(self, patients: Patients) -> dict[str, Array]:
        """At the mode of the log shape and the log cumulative hazard at a typical time."""
        known, median_prior = self.options.shape, self.priors["median"].arguments[0]
        terms, covariance, typical, estimate, direction = weibull_mode(
            patients, np.empty((0, 1)), median_prior, np.array(self._shape_prior)
        )
        if self.options.event_by:
            beyond = np.exp(terms[:, 1]) * (np.log(self.options.event_by) - typical)
            estimate, slope = log_odds_of_event(terms[:, 0] + beyond)
            direction = np.column_stack([slope, slope * beyond])
        return {
            "estimate": estimate,
            "standard_error": np.sqrt(variance_along(covariance, direction)),
            **({} if known else {"log_shape": terms[:, 1]}),
            **progress(patients),
        }
