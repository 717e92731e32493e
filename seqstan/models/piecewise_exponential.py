"""Times to an event with a baseline hazard that is constant between cut points."""

from collections.abc import Mapping
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import suggest
from seqstan.models.base import Parameters
from seqstan.models.shared import arms
from seqstan.models.shared.intervals import CutPoints, Intervals
from seqstan.models.shared.mixed_terms import pulled, widest
from seqstan.models.shared.newton import find_modes, in_blocks, variance_along
from seqstan.models.shared.proportional_hazards import ANY_UNIT, ProportionalHazards, progress
from seqstan.models.shared.regression import distinct_rows, predict, weighted_square, weighted_sum
from seqstan.models.shared.scenarios import require
from seqstan.software import STAN_MODELS
from seqstan.spec import Spec
from seqstan.spec.messages import BadKeyError
from seqstan.special import softmax
from seqstan.trial.course import Course
from seqstan.trial.patients import Patients

_MAX_POOLED_COVARIATES = 4


class PiecewiseExponential(ProportionalHazards):
    class Options(ProportionalHazards.Options):
        cut_points: CutPoints = ()
        interactions: tuple[str, ...] = ()

    stan_file = STAN_MODELS / "piecewise_exponential.stan"
    drift_key, control_scale = "control_hazards", "log"

    @property
    def label(self) -> str:
        return "piecewise exponential"

    @property
    def delta_label(self) -> str:
        marginal = "marginal " * bool(self.interacting)
        return f"the {marginal}hazard ratio, {arms.subject(self)} over control"

    @cached_property
    def interacting(self) -> list[int]:
        names, given = self.covariates.names, self.options.interactions
        for name in given:
            if name not in names:
                remedy = f"'{name}' is not under [covariates]. {suggest(name, names)}"
                raise BadKeyError("model.interactions", given, remedy)
        return [i for i, name in enumerate(names) if name in given]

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

    def delta(self, parameters: Parameters) -> Array:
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

    def cumulative_hazard(self, parameters: Parameters, patients: Patients, time: Array) -> Array:
        baseline = self._intervals.cumulative(parameters["control_hazards"], time)
        return baseline * self.relative_hazard(parameters, patients)

    def time_at_hazard(self, parameters: Parameters, patients: Patients, hazard: Array) -> Array:
        baseline = hazard / self.relative_hazard(parameters, patients)
        return self._intervals.time_at(parameters["control_hazards"], baseline)

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        design, time = self.slope_design(patients), patients["time"]
        event, starts = patients["event"].astype(float), self._starts[:, np.newaxis]
        exposure = np.clip(time - starts, 0, np.diff(starts, axis=0, append=np.inf))
        rows, *exposure = distinct_rows(design, *exposure)
        covariates = len(self.covariates.names)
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

    def summaries(self, patients: Patients) -> Mapping[str, Any]:
        trials, size = patients.shape
        if self._patterns is None:
            return super().summaries(patients)
        pooled = in_blocks(lambda chosen: self._pooled(patients.select(chosen)), trials, size)
        return in_blocks(
            lambda chosen: self._modes(**{name: v[chosen] for name, v in pooled.items()}),
            trials,
            pooled["exposure"][0].size,
        ) | progress(patients)

    def summarise(self, patients: Patients) -> dict[str, Array]:
        return self._modes(**self._pooled(patients)) | progress(patients)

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

    def _pooled(self, patients: Patients) -> dict[str, Array]:
        """The design (trials, slopes, rows), and totals for each row and interval."""
        (trials, rows), intervals = patients.shape, len(self._starts)
        row: Any = np.arange(rows)
        names = ("arm", *self.covariates.names)
        # A real trial's covariates may take values that the spec's do not.
        binary = all(((patients[n] == 0) | (patients[n] == 1)).all() for n in names[1:])
        if self._patterns is not None and binary:
            row = sum(patients[n].astype(np.int16) << i for i, n in enumerate(reversed(names)))
            design, rows = self.slope_design(self._patterns), self._patterns.size
        else:
            design = self.slope_design(patients)
        time = patients["time"]
        cell = ((np.arange(trials)[:, np.newaxis] * rows + row) * intervals).ravel()
        cell += self._intervals.holding(time).ravel()
        leavers, events, times = (
            np.bincount(cell, weights.ravel(), trials * rows * intervals).reshape(trials, rows, -1)
            for weights in (patients["count"], patients["event"], time)
        )
        sizes = leavers.sum(axis=2)
        beyond = sizes[..., np.newaxis] - leavers.cumsum(axis=2)
        widths = np.diff(self._starts, append=self._starts[-1])
        design = np.broadcast_to(design, (trials, *design.shape[-2:]))
        return {
            "design": design,
            "sizes": sizes,
            "events": np.hstack([events.sum(axis=1), weighted_sum(design, events.sum(axis=2))]),
            "exposure": np.maximum(times - leavers * self._starts, 0) + beyond * widths,
        }

    def _modes(
        self, design: Array, sizes: Array, events: Array, exposure: Array
    ) -> dict[str, Array]:
        """The terms are the log hazards and then the slopes. `events` is summed for each."""
        k = len(self._starts)
        mean, sd = np.hstack([self._hazard_prior, self.slope_prior])

        def derivatives(terms: Array, trials: Any) -> tuple[Array, Array]:
            rows = design[trials]
            relative = np.exp(np.minimum(predict(rows, terms[:, k:]), 50))
            expected = exposure[trials] * relative[..., np.newaxis] * np.exp(terms[:, None, :k])
            across, by_interval = rows @ expected, np.einsum("trk->tk", expected)
            curvature = np.zeros((len(terms), len(sd), len(sd)))
            curvature[:, range(k), range(k)] = by_interval
            curvature[:, k:, :k], curvature[:, :k, k:] = across, across.transpose(0, 2, 1)
            curvature[:, k:, k:] = weighted_square(rows, np.einsum("trk->tr", expected))
            gradient = events[trials] - np.hstack([by_interval, across.sum(axis=2)])
            curvature = curvature * (1 + 1e-12 * np.eye(len(sd))) + np.diag(sd**-2)
            return gradient + (mean - terms) / sd**2, curvature

        start, total = np.zeros(events.shape), exposure.sum(axis=1)
        crude = np.log(np.maximum(events[:, :k], 0.1) / np.maximum(total, 1e-300))
        prior_precision = sd[:k] ** -2
        precision = np.where(total > 0, events[:, :k] + 0.1, 0)
        start[:, :k] = (precision * crude + prior_precision * mean[:k]) / (
            precision + prior_precision
        )
        hazard_priors = dict(enumerate(self.priors[key] for key in self._hazard_keys))
        terms, curvature = pulled(hazard_priors, *find_modes(derivatives, start))
        found = [self._log_delta(terms[:, k:], design, sizes, i) for i in range(len(self.compared))]
        estimate = np.column_stack([each for each, _, _ in found])
        variance = np.column_stack(
            [
                variance_along(curvature, np.hstack([0 * total, way])) + more
                for _, way, more in found
            ]
        )
        overall = (events[:, :k].sum(axis=1) + 0.5) / (total.sum(axis=1) + 1e-30)
        return {
            "estimate": estimate,
            "standard_error": np.sqrt(np.maximum(variance, 1e-24)),
            "log_event_rate": np.log(overall),
        }

    def _log_delta(
        self, slopes: Array, design: Array, sizes: Array, arm: int
    ) -> tuple[Array, Array, Any]:
        """A compared arm's log delta, its gradient, and the Bayesian bootstrap's added variance."""
        place = self.effects[arm] - 1
        if not self.interacting:
            return slopes[:, place], np.eye(slopes.shape[1])[[place] * len(slopes)], 0.0
        covariates, modifiers = slice(1, 1 + len(self.covariates.names)), len(self.interacting)
        first = slopes.shape[1] - (len(self.compared) - arm) * modifiers
        sizes, untreated = sizes + 1e-12, np.zeros(design.shape)
        untreated[:, covariates] = design[:, covariates]
        treated = untreated.copy()
        treated[:, place] = 1
        treated[:, first : first + modifiers] = design[:, covariates][:, self.interacting]
        levels, gradients, shares = [], [], []
        for rows in (treated, untreated):
            log_terms = predict(rows, slopes) + np.log(sizes)
            shares.append(softmax(log_terms, axis=1))
            levels.append(log_terms.max(axis=1) - np.log(shares[-1].max(axis=1)))
            gradients.append(weighted_sum(rows, shares[-1]))
        resampling = ((shares[0] - shares[1]) ** 2 / np.maximum(sizes, 1)).sum(axis=1)
        return levels[0] - levels[1], gradients[0] - gradients[1], resampling
