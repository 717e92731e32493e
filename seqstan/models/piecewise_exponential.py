"""Times to an event with a baseline hazard that is constant between cut points."""

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import suggest
from seqstan.models.base import Parameters
from seqstan.models.shared.intervals import CutPoints, Intervals
from seqstan.models.shared.mixed_terms import pulled, widest
from seqstan.models.shared.newton import find_modes, variance_along
from seqstan.models.shared.proportional_hazards import ANY_UNIT, progress
from seqstan.models.shared.regression import distinct_rows
from seqstan.models.shared.restricted_mean import ParametricHazards
from seqstan.models.shared.scenarios import require
from seqstan.software import STAN_MODELS
from seqstan.spec import Spec
from seqstan.spec.messages import BadKeyError
from seqstan.special import softmax
from seqstan.trial.course import Course
from seqstan.trial.patients import Patients

_MAX_POOLED_COVARIATES = 4


class PiecewiseExponential(ParametricHazards):
    class Options(ParametricHazards.Options):
        cut_points: CutPoints = ()
        interactions: tuple[str, ...] = ()

    stan_file = STAN_MODELS / "piecewise_exponential.stan"
    drift_key, control_scale = "control_hazards", "log"

    @property
    def label(self) -> str:
        return "piecewise exponential"

    @property
    def _kind_of_ratio(self) -> str:
        return "marginal " if self.interacting else ""

    @property
    def _kinks(self) -> tuple[float, ...]:
        return self.options.cut_points

    @cached_property
    def interacting(self) -> list[int]:
        names, given = self.covariates.names, self.options.interactions
        for name in given:
            if name not in names:
                remedy = f"'{name}' is not under [covariates]. {suggest(name, names)}"
                raise BadKeyError("model.interactions", given, remedy)
        return [i for i, (name, _) in enumerate(self.regressors) if name in given]

    @cached_property
    def _intervals(self) -> Intervals:
        return Intervals(self.options.cut_points)

    @property
    def _starts(self) -> Array:
        return self._intervals.starts

    @property
    def _hazard_keys(self) -> list[str]:
        return [f"control_hazard_{k + 1}" for k in range(len(self._starts))]

    @cached_property
    def _hazard_prior(self) -> Array:
        """The means and sds of the log hazards, under a mixture's widest component."""
        return np.vstack([widest(self.priors[key]) for key in self._hazard_keys]).T

    @property
    def mixture_priors(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self._hazard_keys)

    control_priors = mixture_priors  # type: ignore[assignment]

    @cached_property
    def _mixture_data(self) -> dict[str, Any]:
        """A shorter mixture repeats its components, which share their weights."""
        priors = [self.priors[key] for key in self._hazard_keys]
        most, columns = max(len(prior.components) for prior in priors), []
        for prior in priors:
            chosen = np.arange(most) % len(prior.components)
            weights = prior.weights / np.bincount(chosen)
            columns.append(np.column_stack([weights, prior.arguments])[chosen])
        names = ("component_weight", "component_mu", "component_sigma")
        single = np.array([not prior.components[1:] for prior in priors], float)
        return {
            "single": single,
            "components": most,
            **dict(zip(names, np.array(columns).T, strict=True)),
        }

    def default_priors(self) -> Mapping[str, str]:
        return {**dict.fromkeys(self._hazard_keys, ANY_UNIT), **super().default_priors()}

    def course(self, spec: Spec, n: int) -> Course:
        self._intervals.check_follow_up(spec)
        return super().course(spec, n)

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        self.check_keys(scenario, "control_hazards", lists=("control_hazards",))
        hazards, intervals = scenario["control_hazards"], len(self._starts)
        remedy = f"give {intervals}, one more than the cut_points under [model]"
        require("control_hazards", hazards.shape[1] == intervals, remedy)
        for key, values in zip(self._hazard_keys, hazards.T, strict=True):
            self.require_ordinary_unit(key, "control_hazards", values)

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        draws = dict(super().sample_prior(size, rng))
        hazards = np.column_stack([draws.pop(key) for key in self._hazard_keys])
        return draws | {"control_hazards": hazards}

    def _hazard_ratios(self, parameters: Parameters) -> Array:
        if not self.interacting:
            return self.effects_in(parameters)

        def log_average(shifts: Array) -> Array:
            top = shifts.max(axis=1)
            return top + np.log(np.exp(shifts - top[:, np.newaxis]).mean(axis=1))

        control = parameters["coefficients"]
        treated = []
        for own in self.interactions_in(parameters):
            coefficients = np.array(control)
            coefficients[:, self.interacting] += own
            treated.append(self.over_population(log_average, coefficients))
        untreated = self.over_population(log_average, control)
        return self.effects_in(parameters) * np.exp(np.hstack(treated) - untreated)

    def _baseline(self, parameters: Parameters, time: Array) -> Array:
        return self._intervals.cumulative(parameters["control_hazards"], time)

    def time_at_hazard(self, parameters: Parameters, patients: Patients, hazard: Array) -> Array:
        baseline = hazard / self.relative_hazard(parameters, patients)
        return self._intervals.time_at(parameters["control_hazards"], baseline)

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        design, time = self.slope_design(patients), patients["time"]
        event, starts = patients["event"].astype(float), self._starts[:, np.newaxis]
        exposure = np.clip(time - starts, 0, np.diff(starts, axis=0, append=np.inf))
        rows, *exposure = distinct_rows(design, *exposure)
        covariates = len(self.regressors)
        profiles, sizes = np.ones((1, covariates)), np.ones(1)
        if self.interacting and patients.size:
            profiles, sizes = distinct_rows(design[1 : 1 + covariates], patients["count"])
        return {
            **self.slope_data(design, event),
            "intervals": len(starts),
            "hazard_mu": self._hazard_prior[0],
            "hazard_sigma": self._hazard_prior[1],
            **self._mixture_data,
            "events": np.bincount(self._intervals.holding(time), event, len(starts)),
            "rows": len(rows),
            "design": rows,
            "exposure": np.column_stack(exposure),
            "covariates": covariates,
            "modifiers": len(self.interacting),
            "profiles": len(profiles),
            "profile_design": profiles,
            "interacting_profile": profiles[:, self.interacting],
            "profile_patients": sizes,
        }

    def summarise(self, patients: Patients) -> dict[str, Array]:
        if pooled := self._pooled(patients):
            return self._modes(*pooled) | progress(patients)
        time, event, sizes = (patients[name].T.copy() for name in ("time", "event", "count"))
        last = self._intervals.holding(time)
        events = np.array([event * (last == k) for k in range(len(self._starts))])
        design = self.slope_design(patients).transpose(1, 2, 0).copy()
        exposure = np.array(self._intervals.exposures(time), float)
        return self._modes(design, sizes, events, exposure) | progress(patients)

    @cached_property
    def _patterns(self) -> Patients | None:
        """Every combination of arm and covariates, if those are few and all yes or no."""
        source = self.covariates
        stated = [part.family for d in source.distributions.values() for part in d.components]
        earlier = [np.isin(values, (0, 1)).all() for values in source.earlier_patients.values()]
        if len(source.names) > _MAX_POOLED_COVARIATES or {*stated} - {"bernoulli"}:
            return None
        names = ("arm", *source.names)
        columns = np.array(list(product(range(len(self.arms)), *[(0, 1)] * len(source.names)))).T
        return Patients(self.arms, dict(zip(names, columns, strict=True))) if all(earlier) else None

    def _pooled(self, patients: Patients) -> tuple[Array, Array, Array, Array] | None:
        """The arguments of `_modes` with a row for each pattern, unless patients are fewer."""
        if self._patterns is None or self._patterns.size > patients.size / 2:
            return None
        time, row = patients["time"], patients["arm"].astype(np.int16)
        for name in self.covariates.names:
            flag = patients[name] == 1
            if not (flag | (patients[name] == 0)).all():  # as in a real trial
                return None
            row = 2 * row + flag
        trials, intervals = len(time), len(self._starts)
        design = self.slope_design(self._patterns)[..., np.newaxis].repeat(trials, axis=2)
        # A patient's fate is 1 if censored and 2 after an event. It is 0 in a row of padding.
        fate = patients["count"].astype(np.int8) + patients["event"].astype(np.int8)
        shape = (trials, design.shape[1], intervals, 3)
        cell = (row * intervals + self._intervals.holding(time)) * 3 + fate
        cell = (cell + np.arange(trials)[:, np.newaxis] * math.prod(shape[1:])).ravel()
        counts, durations = (
            np.bincount(cell, weights, math.prod(shape)).reshape(shape).T.astype(float, order="C")
            for weights in (None, time.ravel())
        )
        leavers, starts = counts[1] + counts[2], self._starts[:, np.newaxis, np.newaxis]
        sizes = leavers.sum(axis=0)
        beyond = (sizes - leavers.cumsum(axis=0)) * np.diff(starts, axis=0, append=starts[-1:])
        exposure = np.maximum(durations.sum(axis=0) - leavers * starts, 0) + beyond
        return design, sizes, counts[2], exposure

    def _modes(
        self, design: Array, sizes: Array, events: Array, exposure: Array
    ) -> dict[str, Array]:
        """From the design, and each row's patients, and its events and exposure by interval.

        Trials are on the last axis, after (slopes, rows), (rows,) or (intervals, rows). The terms
        are the log hazards and then the slopes.
        """
        k, by_interval, total = len(self._starts), events.sum(axis=1), exposure.sum(axis=1)
        mean, sd = np.hstack([self._hazard_prior, self.slope_prior])[..., np.newaxis]
        by_event = np.vstack([by_interval, _over_rows(design, events.sum(axis=0))])

        def derivatives(point: Array, trials: Any) -> tuple[Array, Array]:
            terms, rows = np.ascontiguousarray(point.T), design[..., trials]
            relative = np.exp(np.minimum(np.einsum("irt,it->rt", rows, terms[k:]), 50))
            expected = exposure[..., trials] * relative * np.exp(terms[:k, np.newaxis])
            across, totals = np.einsum("irt,krt->ikt", rows, expected), expected.sum(axis=1)
            curvature = np.zeros((len(sd), *terms.shape))
            curvature[k:, :k], curvature[:k, k:] = across, across.swapaxes(0, 1)
            curvature[k:, k:] = np.einsum("irt,jrt->ijt", rows * expected.sum(axis=0), rows)
            diagonal = np.einsum("iit->it", curvature)
            diagonal[:k] = totals
            diagonal += 1e-12 * diagonal + sd**-2
            gradient = by_event[:, trials] - np.concatenate([totals, across.sum(axis=1)])
            return (gradient + (mean - terms) / sd**2).T, curvature.T

        start = np.zeros(by_event.shape)
        crude = np.log(np.maximum(by_interval, 0.1) / np.maximum(total, 1e-300))
        precision, prior_precision = np.where(total > 0, by_interval + 0.1, 0), sd[:k] ** -2
        start[:k] = (precision * crude + prior_precision * mean[:k]) / (precision + prior_precision)
        hazard_priors = dict(enumerate(self.priors[key] for key in self._hazard_keys))
        terms, covariance = pulled(hazard_priors, *find_modes(derivatives, start.T))
        found = [self._log_delta(terms.T[k:], design, sizes, i) for i in range(len(self.compared))]
        variances = [variance_along(covariance[:, k:, k:], way.T) + more for _, way, more in found]
        overall = (by_interval.sum(axis=0) + 0.5) / (total.sum(axis=0) + 1e-30)
        summaries = {
            "estimate": np.column_stack([each for each, _, _ in found]),
            "standard_error": np.sqrt(np.column_stack(variances)),
            "log_event_rate": np.log(overall),
        }
        return self._with_restricted_means(
            summaries, terms, covariance, lambda point: {"control_hazards": np.exp(point[:, :k])}
        )

    def _log_delta(
        self, slopes: Array, design: Array, sizes: Array, arm: int
    ) -> tuple[Array, Array, Any]:
        """A compared arm's log delta, its gradient, and the Bayesian bootstrap's added variance."""
        place = self.effects[arm] - 1
        if not self.interacting:
            return slopes[place], np.eye(len(slopes))[place], 0.0
        covariates, modifiers = slice(1, 1 + len(self.regressors)), len(self.interacting)
        first = len(slopes) - (len(self.compared) - arm) * modifiers
        treated, untreated = both = np.zeros((2, *design.shape))
        treated[covariates] = untreated[covariates] = design[covariates]
        treated[place] = 1
        treated[first : first + modifiers] = design[covariates][self.interacting]
        log_terms = np.einsum("airt,it->art", both, slopes) + np.log(sizes + 1e-12)
        shares = softmax(log_terms, axis=1)
        levels = log_terms.max(axis=1) - np.log(shares.max(axis=1))
        gradient = _over_rows(treated, shares[0]) - _over_rows(untreated, shares[1])
        resampling = ((shares[0] - shares[1]) ** 2 / np.maximum(sizes, 1)).sum(axis=0)
        return levels[0] - levels[1], gradient, resampling


def _over_rows(design: Array, weights: Array) -> Array:
    return np.einsum("irt,rt->it", design, weights)
