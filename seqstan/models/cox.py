"""Cox's proportional hazards model, whose posterior comes from the partial likelihood."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Literal

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Parameters
from seqstan.models.shared import arms
from seqstan.models.shared.intervals import CutPoints, Intervals
from seqstan.models.shared.newton import find_modes
from seqstan.models.shared.proportional_hazards import ProportionalHazards, progress
from seqstan.models.shared.regression import Regressor, against_first, predict
from seqstan.models.shared.risk_sets import RiskSets
from seqstan.models.shared.scenarios import require
from seqstan.software import STAN_MODELS
from seqstan.spec import Spec
from seqstan.trial.course import Batch, Course
from seqstan.trial.covariates import Strata, even_sample
from seqstan.trial.patients import Patients

# A prediction's baseline hazard is constant over stretches of time with equal numbers of events.
_MOST_INTERVALS, _LEAST_EVENTS = 5, 10
_PRIOR_EVENTS = 0.5  # in each stratum and interval, at the rate of all strata together
# From the slopes to each event's means of the design, and of its products, over the risk set.
_Moments = Callable[[Array], tuple[Array, Array]]


class Cox(ProportionalHazards):
    """True hazards are those of the piecewise exponential model, and may differ by stratum."""

    class Options(ProportionalHazards.Options):
        cut_points: CutPoints = ()
        strata: tuple[str, ...] = ()
        ties: Literal["efron", "breslow"] = "efron"

    stan_file = STAN_MODELS / "cox.stan"
    control_priors = ()

    @property
    def label(self) -> str:
        return "stratified Cox" if self.options.strata else "Cox"

    @property
    def delta_label(self) -> str:
        adjusted = "adjusted " if self.regressors else ""
        return f"the {adjusted}hazard ratio, {arms.subject(self)} over control"

    @cached_property
    def strata(self) -> Strata:
        return self.covariates.strata(self.options.strata, "model.strata")

    @cached_property
    def regressors(self) -> list[Regressor]:
        return [each for each in super().regressors if each.covariate not in self.strata.levels]

    @cached_property
    def _intervals(self) -> Intervals:
        return Intervals(self.options.cut_points)

    def course(self, spec: Spec, n: int) -> Course:
        self._intervals.check_follow_up(spec)
        return super().course(spec, n)

    def _spelt_out(self, scenario: Batch) -> Batch:
        """The strata's coefficients, which are 0 unless given, become each one's hazard ratio."""
        found, logs = (
            super()._spelt_out(scenario),
            np.zeros((len(next(iter(scenario.values()))), 1)),
        )
        for name, shares in self._stratum_shares.items():
            key = f"{name}_coefficient"
            own = against_first(key, found.pop(key, 0 * logs[:, 0]), len(shares))
            own = own - own @ shares[:, np.newaxis]
            logs = (logs[..., np.newaxis] + own[:, np.newaxis]).reshape(len(own), -1)
        return found | {"stratum_ratios": np.exp(logs)}

    @cached_property
    def _stratum_shares(self) -> dict[str, Array]:
        sample = dict(zip(self.covariates.names, even_sample(self.covariates).T, strict=True))
        each = self.strata.levels.items()
        return {name: (sample[name][:, np.newaxis] == levels).mean(axis=0) for name, levels in each}

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        given = {key: values for key, values in scenario.items() if key != "stratum_ratios"}
        self.check_keys(given, "control_hazards", lists=("control_hazards",))
        remedy = f"give {len(self._intervals)}, one more than the cut_points under [model]"
        require(
            "control_hazards", given["control_hazards"].shape[1] == len(self._intervals), remedy
        )

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        """The partial likelihood has no baseline, so any will do."""
        level = rng.lognormal(0, 1, (size, 1))
        hazards = level * rng.lognormal(0, 0.5, (size, len(self._intervals)))
        ratios = rng.lognormal(0, 0.5, (size, self.strata.number))
        return {
            **super().sample_prior(size, rng),
            "control_hazards": hazards,
            "stratum_ratios": ratios,
        }

    def delta(self, parameters: Parameters) -> Array:
        return self.effects_in(parameters)

    def _baseline(
        self, parameters: Parameters, patients: Patients
    ) -> tuple[Intervals, Array, Array]:
        """A scenario's or a posterior's intervals and hazards, and each patient's relative one."""
        stratum = np.broadcast_to(self.strata.of(patients), patients.shape).astype(np.intp)
        relative = self.relative_hazard(parameters, patients)
        if "baseline_hazards" in parameters:
            intervals = Intervals(tuple(parameters["baseline_starts"][0, 1:].tolist()))
            hazards = parameters["baseline_hazards"]
            if self.strata.levels:
                hazards = hazards[np.arange(len(hazards))[:, np.newaxis], stratum]
            return intervals, hazards, relative
        if self.strata.levels:
            relative *= np.take_along_axis(parameters["stratum_ratios"], stratum, axis=1)
        return self._intervals, parameters["control_hazards"], relative

    def cumulative_hazard(self, parameters: Parameters, patients: Patients, time: Array) -> Array:
        intervals, hazards, relative = self._baseline(parameters, patients)
        return intervals.cumulative(hazards, time) * relative

    def time_at_hazard(self, parameters: Parameters, patients: Patients, hazard: Array) -> Array:
        intervals, hazards, relative = self._baseline(parameters, patients)
        return intervals.time_at(hazards, hazard / relative)

    def _risk_sets(self, patients: Patients) -> RiskSets:
        return RiskSets(patients, self.strata.of(patients), self.options.ties == "efron")

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        sets = self._risk_sets(patients.repeated(1))
        patients = patients.select(sets.order[0])
        design, event = self.slope_design(patients), patients["event"].astype(float)
        return {
            **self.slope_data(design, event),
            "rows": patients.size,
            "design": design.T,
            "events": len(sets.row),
            "risk_start": sets.start + 1,
            "risk_end": sets.end + 1,
            "ties_start": sets.tied + 1,
            "ties_gone": sets.share.astype(float),
            **self._baseline_data(patients, design),
        }

    def _baseline_data(self, patients: Patients, design: Array) -> dict[str, Any]:
        """Patients who share a stratum and a column of the design are taken together."""
        time, event = patients["time"].astype(float), patients["event"] > 0
        number = min(max(int(event.sum()) // _LEAST_EVENTS, 1), _MOST_INTERVALS)
        cuts = np.unique(np.sort(time[event])[np.arange(1, number) * event.sum() // number - 1])
        intervals = Intervals(
            tuple(cuts[(cuts > 0) & (cuts < time[event].max(initial=0))].tolist())
        )
        stratum = np.broadcast_to(self.strata.of(patients), time.shape)
        exposure = np.column_stack(intervals.exposures(time))
        events = np.zeros((self.strata.number, len(intervals)))
        np.add.at(events, (stratum, intervals.holding(time)), event)
        rates = np.maximum(events.sum(axis=0), _PRIOR_EVENTS) / np.maximum(
            exposure.sum(axis=0), 1e-9
        )
        # The last interval need not end at an event, so it gets the half event of Jeffreys' prior.
        events[:, -1] += 0.5 / self.strata.number
        kinds, kind = np.unique(np.vstack([stratum, design]), axis=1, return_inverse=True)
        by_kind = np.zeros((kinds.shape[1], len(intervals)))
        np.add.at(by_kind, kind.ravel(), exposure)
        edges = 1 + np.searchsorted(kinds[0], np.arange(self.strata.number + 1))
        return {
            "strata": self.strata.number,
            "stratum_start": edges[:-1],
            "stratum_end": edges[1:],
            "intervals": len(intervals),
            "interval_starts": intervals.starts,
            "kinds": len(by_kind),
            "kind_design": kinds[1:].T,
            "exposure": by_kind,
            "shapes": events + _PRIOR_EVENTS,
            "prior_exposure": _PRIOR_EVENTS / rates,
        }

    def summarise(self, patients: Patients) -> dict[str, Array]:
        """The posterior's mode and curvature."""
        sets, (mean, sd) = self._risk_sets(patients), self.slope_prior
        columns = self.slope_design(patients, np.float32).swapaxes(0, 1)
        design = np.array([sets.in_order(np.ascontiguousarray(each)) for each in columns])
        observed = sets.by_trial(design[:, sets.trial, sets.row]).T
        moments = (_by_patient if self.regressors else _by_arm)(sets, design)
        slopes = np.zeros(observed.shape)

        def derivatives(own: Array, trials: Any) -> tuple[Array, Array]:
            slopes[trials] = own
            first, second = moments(slopes.astype(np.float32))
            curvature = sets.by_trial(second - first * first[:, np.newaxis]).T.astype(float)
            gradient = observed - sets.by_trial(first).T + (mean - slopes) / sd**2
            return gradient[trials], curvature[trials] + np.diag(sd**-2 + 1e-4)

        modes, covariance = find_modes(derivatives, slopes.copy())
        effects = [place - 1 for place in self.effects]
        errors = np.sqrt(np.abs(covariance[:, effects, effects]))
        score, log_rate = self._smooth_score(patients, modes)
        return {
            "estimate": modes[:, effects],
            "standard_error": errors,
            "smooth_score": score * errors,
            "log_event_rate": log_rate,
            **progress(patients),
        }

    def _smooth_score(self, patients: Patients, slopes: Array) -> tuple[Array, Array]:
        """Each compared arm's excess of events over a constant hazard by stratum, and the log rate.

        The risk sets at late times are still small at an interim. As they fill up, the estimate
        moves towards that of a smooth baseline, which a prediction must foresee.
        """
        exposure, trials = patients["time"].astype(np.float32, copy=False), len(slopes)
        if self.regressors:
            own = slice(1, 1 + len(self.regressors))
            design = self.slope_design(patients, np.float32)[:, own]
            exposure = exposure * np.exp(predict(design, slopes[:, own]).clip(-30, 30))
        shape = (trials, self.strata.number, len(self.arms))
        cells = np.arange(trials)[:, np.newaxis] * shape[1] + self.strata.of(patients)
        cells = (cells * shape[2] + patients["arm"]).ravel()
        events, exposed = (
            np.bincount(cells, values.ravel(), math.prod(shape)).reshape(shape)
            for values in (patients["event"], exposure)
        )
        compared = list(map(self.arms.index, self.compared))
        exposed[..., compared] *= np.exp(slopes[:, np.newaxis, np.subtract(self.effects, 1)])
        rates = events.sum(axis=2, keepdims=True) / (exposed.sum(axis=2, keepdims=True) + 1e-30)
        overall = (events.sum(axis=(1, 2)) + 0.5) / (exposed.sum(axis=(1, 2)) + 1e-30)
        return (events - rates * exposed).sum(axis=1)[:, compared], np.log(overall)


def _by_arm(sets: RiskSets, design: Array) -> _Moments:
    """Where the design only marks the compared arms, the numbers at risk need counting once."""
    treated = np.array([sets.at_risk(arm) for arm in design])
    controls = sets.at_risk(1 - design.sum(axis=0))
    diagonal = np.eye(len(design), dtype=np.float32)[..., np.newaxis]

    def moments(slopes: Array) -> tuple[Array, Array]:
        weighted = treated * np.exp(slopes.T).take(sets.trial, axis=1)
        weighted /= weighted.sum(axis=0) + controls
        return weighted, diagonal * weighted

    return moments


def _by_patient(sets: RiskSets, design: Array) -> _Moments:
    def moments(slopes: Array) -> tuple[Array, Array]:
        relative = np.exp(predict(design.swapaxes(0, 1), slopes).clip(-30, 30))
        weighted, total = design * relative, np.maximum(sets.at_risk(relative), 1e-20)
        second = np.empty((len(design), len(design), len(total)), np.float32)
        for i, j in zip(*np.triu_indices(len(design)), strict=True):
            second[i, j] = second[j, i] = sets.at_risk(weighted[i] * design[j]) / total
        return np.array([sets.at_risk(each) for each in weighted]) / total, second

    return moments
