"""Piecewise exponential times to an event in one arm, against a performance goal."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Parameters
from seqstan.models.shared import priors
from seqstan.models.shared.intervals import CutPoints, Intervals
from seqstan.models.shared.performance_goal import LOG_2, PerformanceGoal, log_odds_of_event
from seqstan.models.shared.proportional_hazards import ANY_UNIT, ANY_UNIT_RANGE, progress
from seqstan.models.shared.scenarios import require, require_keys
from seqstan.software import STAN_MODELS
from seqstan.spec import Spec
from seqstan.trial.course import Course
from seqstan.trial.patients import Patients

_ENDLESS = 1e100  # for Stan, the width of the last interval


class OneArmPiecewise(PerformanceGoal):
    class Options(PerformanceGoal.Options):
        cut_points: CutPoints = ()

    stan_file = STAN_MODELS / "one_arm_piecewise.stan"

    @property
    def label(self) -> str:
        return "piecewise exponential"

    @cached_property
    def _intervals(self) -> Intervals:
        return Intervals(self.options.cut_points)

    @property
    def _prior(self) -> Array:
        """The means and sds of the log hazards."""
        return np.vstack([prior.arguments for prior in self.priors.values()]).T

    def default_priors(self) -> Mapping[str, str]:
        return {f"hazard_{k + 1}": ANY_UNIT for k in range(len(self._intervals))}

    def course(self, spec: Spec, n: int) -> Course:
        self._intervals.check_follow_up(spec)
        return super().course(spec, n)

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        require_keys(scenario, ["hazards"], lists=["hazards"])
        hazards, intervals = scenario["hazards"], len(self._intervals)
        remedy = f"give {intervals}, one more than the cut_points under [model]"
        require("hazards", hazards.shape[1] == intervals, remedy)
        require("hazards", hazards > 0, "keep it above 0")
        for key, values in zip(self.priors, hazards.T, strict=True):
            priors.require_weak_default(
                self, key, "hazards", np.abs(np.log(values)) < ANY_UNIT_RANGE
            )

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        # A design prior's far tail, too rare for the check to meet, may still be negative.
        return {"hazards": np.maximum(scenario["hazards"], 1e-30)}

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        return {"hazards": np.column_stack([p.sample(size, rng) for p in self.priors.values()])}

    def delta(self, parameters: Parameters) -> Array:
        hazards = parameters["hazards"]
        if time := self.options.event_by:
            return -np.expm1(-self._intervals.cumulative(hazards, np.array(time)))
        return self._intervals.time_at(hazards, np.full((len(hazards), 1), LOG_2))

    def cumulative_hazard(self, parameters: Parameters, patients: Patients, time: Array) -> Array:
        return self._intervals.cumulative(parameters["hazards"], time)

    def time_at_hazard(self, parameters: Parameters, patients: Patients, hazard: Array) -> Array:
        return self._intervals.time_at(parameters["hazards"], hazard)

    def _totals(self, patients: Patients) -> tuple[Array, Array]:
        """The events and the exposure, with a last axis of intervals."""
        time, event = patients["time"], patients["event"] > 0
        interval = self._intervals.holding(time)
        events = [(event & (interval == k)).sum(axis=-1) for k in range(len(self._intervals))]
        exposure = [spent.sum(axis=-1) for spent in self._intervals.exposures(time)]
        return np.stack(events, axis=-1).astype(float), np.stack(exposure, axis=-1)

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        (events, exposure), (mu, sigma) = self._totals(patients), self._prior
        return {
            "intervals": len(mu),
            "widths": np.minimum(self._intervals.widths, _ENDLESS),
            "hazard_mu": mu,
            "hazard_sigma": sigma,
            "until_goal": np.array(self._intervals.exposures(np.array(self.options.event_by or 0))),
            "events": events,
            "exposure": exposure,
        }

    def summaries(self, patients: Patients) -> Mapping[str, Any]:
        """With each hazard's prior taken for the gamma that is like it in the logarithm."""
        (events, exposure), (mu, sigma) = self._totals(patients), self._prior
        shape = events + sigma**-2 + 1 / 3
        hazards = shape / (exposure + (sigma**-2 + 1 / 3) * np.exp(-mu))
        delta = self.delta({"hazards": hazards})[:, 0]
        time = np.full(len(delta), self.options.event_by) if self.options.event_by else delta
        parts = hazards * np.column_stack(self._intervals.exposures(time))
        total, error = parts.sum(axis=1), np.sqrt((parts**2 / shape).sum(axis=1))
        if self.options.event_by:
            estimate, slope = log_odds_of_event(np.log(total))
        else:
            at_median = np.take_along_axis(hazards, self._intervals.holding(time)[:, None], axis=1)
            estimate, slope = np.log(time), total / (at_median[:, 0] * time)
        return {
            "estimate": estimate,
            "standard_error": slope * error / total,
            **{f"log_hazard_{k + 1}": np.log(each) for k, each in enumerate(hazards.T)},
            **progress(patients),
        }
