"""The survival models whose delta may be a restricted mean: the area under a survival curve."""

from collections.abc import Callable
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from seqstan.arrays import Array
from seqstan.models.base import DeltaScale, Parameters
from seqstan.models.shared import arms
from seqstan.models.shared.newton import variance_along
from seqstan.models.shared.proportional_hazards import ProportionalHazards
from seqstan.spec import Spec
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Positive
from seqstan.trial.course import Course
from seqstan.trial.patients import Patients
from seqstan.trial.periods import CHANGES, WEIGHTS, periods_of
from seqstan.trial.precision import SINGLE, narrowed

_NODES = {True: 12, False: 6}  # for the first stretch of time, which may bend most, and any other
_STEP = 0.02  # in the terms of a model, whose scale is about 1
_POPULATION, _SUMMARISED_POPULATION = 128, 8  # patients, over whom a restricted mean is averaged


class ParametricHazards(ProportionalHazards):
    """Proportional hazards with a modelled baseline, which gives the restricted mean survival too.

    That is averaged over the design's population of covariates.
    """

    class Options(ProportionalHazards.Options):
        delta: Literal["hazard_ratio", "restricted_mean"] = "hazard_ratio"
        horizon: Positive | None = None

        @model_validator(mode="after")
        def _check_horizon(self) -> Self:
            if (self.delta == "restricted_mean") != bool(self.horizon):
                remedy = 'give it together with delta = "restricted_mean", as the time it runs to.'
                raise BadKeyError("horizon", self.horizon, remedy)
            return self

    @property
    def _derives_delta(self) -> bool:
        return bool(self.options.horizon)

    @property
    def delta_scale(self) -> DeltaScale:
        return "identity" if self.options.horizon else "log"

    @property
    def delta_label(self) -> str:
        if horizon := self.options.horizon:
            what = f"restricted mean survival up to time {horizon:g}"
            return f"the difference in {what}, {arms.subject(self)} minus control"
        return f"the {self._kind_of_ratio}hazard ratio, {arms.subject(self)} over control"

    @property
    def _kind_of_ratio(self) -> str:
        return ""

    @property
    def _kinks(self) -> tuple[float, ...]:
        """The times at which the baseline hazard jumps."""
        return ()

    def _baseline(self, parameters: Parameters, time: Array) -> Array:
        """The cumulative hazard of a control patient with average covariates."""
        raise NotImplementedError

    def _hazard_ratios(self, parameters: Parameters) -> Array:
        return self.effects_in(parameters)

    def cumulative_hazard(self, parameters: Parameters, patients: Patients, time: Array) -> Array:
        return self._baseline(parameters, time) * self.relative_hazard(parameters, patients)

    def course(self, spec: Spec, n: int) -> Course:
        if (cap := spec.accrual and spec.accrual.follow_up) and (self.options.horizon or 0) > cap:
            remedy = f"follow-up ends at {cap:g}, and the data say nothing of later times."
            raise BadKeyError("model.horizon", self.options.horizon, remedy)
        return super().course(spec, n)

    def delta(self, parameters: Parameters) -> Array:
        if not self.options.horizon:
            return self._hazard_ratios(parameters)
        return self._restricted_means(parameters, _POPULATION)

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def _restricted_means(self, parameters: Parameters, patients: int) -> Array:
        """Each compared arm's, less the control's, over so many of the population."""
        horizon, ratios = self.options.horizon, self.effects_in(parameters)
        starts, by_period = [np.zeros((1, 1))], [ratios]
        if np.any(delay := parameters.get("effect_delay", 0)):
            starts, by_period = [*starts, delay], [np.ones_like(ratios), ratios]
        elif WEIGHTS in parameters:
            starts += np.hsplit(parameters[CHANGES], parameters[CHANGES].shape[1])
            by_period = [self.effects_in(each) for each in periods_of(parameters)]
        edges = np.broadcast_arrays(*starts[1:], *np.reshape([*self._kinks, horizon], (-1, 1, 1)))
        times, weights = _time_nodes(np.sort(np.hstack(edges).clip(0, horizon), axis=1))
        times, weights = times.astype(ratios.dtype), weights.astype(ratios.dtype)
        untreated = self._baseline(parameters, times)
        ends = [self._baseline(parameters, np.minimum(times, start)) for start in starts[1:]]
        passed = [0 * untreated, *ends, untreated]
        centred = self.deviations[: patients if self.regressors else 1].T
        shift = parameters["coefficients"] @ centred if self.regressors else np.zeros((1, 1))
        shift, found = shift.astype(ratios.dtype), []
        for arm in range(len(self.compared)):
            each = zip(by_period, pairwise(passed), strict=True)
            spent = [ratio[:, [arm]] * (end - start) for ratio, (start, end) in each]
            own = shift
            if self.interacting:
                own = own + self.interactions_in(parameters)[arm] @ centred[self.interacting]
            found.append(_area_under(np.sum(spent, axis=0), weights, np.exp(own)))
        return (
            np.column_stack(found) - _area_under(untreated, weights, np.exp(shift))[:, np.newaxis]
        )

    def _with_restricted_means(
        self,
        summaries: dict[str, Array],
        terms: Array,
        covariance: Array,
        baseline: Callable[[Array], Parameters],
    ) -> dict[str, Array]:
        """The hazard ratio's summaries, led by the restricted mean's if that is delta.

        The `terms` end with the slopes, and `baseline` gives the parameters of the others.
        """
        if not self.options.horizon:
            return summaries
        regressors, scales = len(self.regressors), np.array([*self.slope_scales.values()])
        effects = [place - 1 for place in self.effects]

        def means_at(point: Array) -> Array:
            slopes = point[:, -len(self.slope_prior[0]) :]
            values = {**baseline(point), **self.as_effects(np.exp(slopes[:, effects]))}
            values["coefficients"] = slopes[:, 1 : 1 + regressors] / scales[:regressors]
            if self.interacting:
                own = slopes[:, regressors + len(effects) :].reshape(len(point), len(effects), -1)
                own = own / scales[regressors:]
                values |= {"interactions": own[:, 0], "other_interactions": own[:, 1:]}
            found = self._restricted_means(narrowed(values, SINGLE), _SUMMARISED_POPULATION)
            return np.nan_to_num(found.astype(float))

        ratio = {"ratio_score": summaries["estimate"] / summaries["standard_error"]}
        return summaries | _by_delta_method(means_at, terms, covariance) | ratio


def _time_nodes(edges: Array) -> tuple[Array, Array]:
    """Times and weights that integrate from 0 to the last of each trial's `edges`, which rise.

    A survival curve may have a kink at each edge. Near 0 the times crowd, as for a Weibull's.
    """
    times, weights, start = [], [], np.zeros((len(edges), 1))
    for number, end in enumerate(edges.T[..., np.newaxis]):
        nodes, shares = np.polynomial.legendre.leggauss(_NODES[not number])
        nodes, power = (nodes + 1) / 2, 1 if number else 2
        times.append(start + (end - start) * nodes**power)
        weights.append((end - start) * shares / 2 * power * nodes ** (power - 1))
        start = end
    return np.hstack(times), np.hstack(weights)


def _area_under(hazard: Array, weights: Array, relative: Array) -> Array:
    """The mean area over patients with those `relative` hazards, shape (trials, patients).

    `hazard` is the cumulative one at the nodes, for a relative hazard of 1.
    """
    surviving = sum(np.exp(-hazard * each[:, np.newaxis]) for each in relative.T)
    return (surviving * weights).sum(axis=1) / relative.shape[1]


def _by_delta_method(
    value_at: Callable[[Array], Array], terms: Array, covariance: Array
) -> dict[str, Array]:
    """The summaries of a function of the `terms`, which has shape (trials, comparisons)."""
    estimate = value_at(terms)
    slopes = [
        (value_at(terms + _STEP * unit) - estimate) / _STEP for unit in np.eye(terms.shape[1])
    ]
    variances = [variance_along(covariance, each) for each in np.transpose(slopes, (2, 1, 0))]
    return {"estimate": estimate, "standard_error": np.sqrt(np.column_stack(variances))}
