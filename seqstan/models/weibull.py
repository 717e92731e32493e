"""Times to an event with a Weibull baseline and proportional hazards."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.models.base import Parameters
from seqstan.models.shared import priors
from seqstan.models.shared.mixed_terms import under_mixture, widest
from seqstan.models.shared.newton import times
from seqstan.models.shared.proportional_hazards import ANY_UNIT, progress
from seqstan.models.shared.restricted_mean import ParametricHazards
from seqstan.models.shared.scenarios import require
from seqstan.models.shared.weibull_mode import FIXED_SD, LEVEL, LOG_SHAPE, weibull_mode
from seqstan.software import STAN_MODELS
from seqstan.spec.section import Positive
from seqstan.special import softmax
from seqstan.trial.patients import Patients

_LOG_2 = math.log(2)


class Weibull(ParametricHazards):
    class Options(ParametricHazards.Options):
        shape: Positive | None = None

    stan_file = STAN_MODELS / "weibull.stan"
    mixture_priors = control_priors = ("control_median",)
    drift_key, control_scale = "control_median", "log"

    @property
    def label(self) -> str:
        return "Weibull proportional hazards"

    @property
    def _kind_of_ratio(self) -> str:
        return "adjusted " if self.regressors else ""

    def default_priors(self) -> Mapping[str, str]:
        shape = {} if self.options.shape else {"shape": "lognormal(0, 1)"}
        return {"control_median": ANY_UNIT, **shape, **super().default_priors()}

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        optional = self.options.shape and "shape" not in scenario
        self.check_keys(scenario, "control_median", *([] if optional else ["shape"]))
        self.require_ordinary_unit("control_median", "control_median", scenario["control_median"])
        require("shape", scenario.get("shape", 1) <= 100, "keep it at 100 or less")

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        if "shape" not in scenario:
            scenario = {**scenario, "shape": 0 * scenario["control_median"] + self.options.shape}
        return super().parameters(scenario, rng)

    def _baseline(self, parameters: Parameters, time: Array) -> Array:
        return _LOG_2 * _power(time / parameters["control_median"], parameters["shape"])

    def time_at_hazard(self, parameters: Parameters, patients: Patients, hazard: Array) -> Array:
        baseline = hazard / (_LOG_2 * self.relative_hazard(parameters, patients))
        return parameters["control_median"] * _power(baseline, 1 / parameters["shape"])

    def prepare(self, patients: Patients) -> Patients:
        refuse_event_at_zero(patients)
        return patients

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        patients = patients.select(patients["time"] > 0)
        design, event = self.slope_design(patients), patients["event"].astype(float)
        log_time = np.log(patients["time"])
        typical = log_time @ softmax(log_time) if patients.size else 0.0
        rows, nodes, weights = condensed(design, log_time - typical)
        known = self.options.shape
        exposure = weights @ np.exp((known or 1) * nodes)
        return {
            **self.slope_data(design, event),
            **priors.mixture_data(
                {"control_median": self.priors["control_median"]}, ("mu", "sigma")
            ),
            "known_shape": known or 0.0,
            "shape_prior": np.array(self._shape_prior),
            "typical_log_time": typical,
            "rough_level": np.log((event.sum() + 0.5) / (exposure or 1)),
            "events": event.sum(),
            "log_time_by_event": (log_time - typical) @ event,
            "rows": len(nodes),
            "design": rows,
            "log_time": nodes,
            "patients": weights,
        }

    @property
    def _shape_prior(self) -> tuple[float, float]:
        if self.options.shape:
            return np.log(self.options.shape), FIXED_SD
        return tuple(self.priors["shape"].arguments[0])

    def summarise(self, patients: Patients) -> dict[str, Array]:
        """The posterior's mode under the median's widest component, then the mixture's pull."""
        medians, by_arm = self.priors["control_median"], {"arm": np.arange(len(self.arms))}
        rows = patients if self.covariates.names else Patients(self.arms, by_arm)
        slopes = self.slope_design(rows, np.float32)
        others = np.column_stack([self._shape_prior, self.slope_prior])
        terms, covariance, typical, median, direction = weibull_mode(
            patients, slopes, widest(medians), others
        )
        effects = [place + 1 for place in self.effects]  # after the shape
        estimate, variance = terms[:, effects], covariance[:, effects, effects]
        if medians.components[1:]:
            with_median = times(covariance, direction)
            spread = (with_median * direction).sum(axis=1)
            mixed, mixed_spread = under_mixture(medians, median, spread)
            pull = with_median[:, effects] / spread[:, np.newaxis]
            estimate = estimate + pull * (mixed - median)[:, np.newaxis]
            variance = variance + pull**2 * (mixed_spread - spread)[:, np.newaxis]

        def baseline(point: Array) -> Parameters:
            level, shape = point[:, [LEVEL]], np.exp(point[:, [LOG_SHAPE]])
            log_median = typical[:, np.newaxis] + (math.log(_LOG_2) - level) / shape
            return {"control_median": np.exp(log_median.clip(-60, 60)), "shape": shape}

        summaries = {
            "estimate": estimate,
            "standard_error": np.sqrt(np.maximum(variance, 1e-24)),
            "log_control_median": median,
            **({} if self.options.shape else {"log_shape": terms[:, LOG_SHAPE]}),
            **progress(patients),
        }
        return self._with_restricted_means(summaries, terms, covariance, baseline)


def refuse_event_at_zero(patients: Patients) -> None:
    if ((patients["time"] == 0) & (patients["event"] > 0)).any():
        raise InputError(
            "The data have an event at time 0, which a Weibull model rules out. Give it a "
            "time above 0, such as half a day."
        )


def _power(base: Array, exponent: Array) -> Array:
    """Faster than NumPy's own, when the exponent is an array."""
    return np.exp(exponent * np.log(base))


def condensed(design: Array, log_time: Array) -> tuple[Array, Array, Array]:
    """Rows of the design, log times and weights. Patients who share a row need only a few."""
    from seqstan.models.shared.gauss_nodes import NODES, gauss_nodes

    order = np.lexsort(design)
    design, log_time = design.T[order], log_time[order]
    starts = np.flatnonzero(np.diff(design, axis=0).any(axis=1)) + 1
    if (len(starts) + 1) * NODES >= len(log_time):
        return design, log_time, np.ones(len(log_time))
    nodes, weights = zip(*map(gauss_nodes, np.split(log_time, starts)), strict=True)
    rows = np.repeat(design[np.append(0, starts)], list(map(len, nodes)), axis=0)
    return rows, np.concatenate(nodes), np.concatenate(weights)
