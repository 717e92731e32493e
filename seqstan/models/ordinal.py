"""Ordered categories in two arms or more, with proportional odds."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.models.base import DeltaScale, Model, Parameters
from seqstan.models.shared import arms
from seqstan.models.shared.newton import find_modes, in_blocks, inverse, times
from seqstan.models.shared.scenarios import require, require_keys
from seqstan.software import STAN_MODELS
from seqstan.spec.arms import CONTROL
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Count, Positive
from seqstan.special import expit, logit
from seqstan.trial.patients import Patients
from seqstan.trial.stages import trend_of

_MAX_CATEGORIES = 50
_ROUNDING = 0.011  # published percentages often sum to 99 or 101


class Ordinal(Model):
    class Options(Model.Options):
        categories: Annotated[Count, Field(ge=2, le=_MAX_CATEGORIES)]
        prior_counts: tuple[Positive, ...] | Positive = 1.0

        @model_validator(mode="after")
        def _check_length(self) -> Self:
            if isinstance(self.prior_counts, tuple) and len(self.prior_counts) != self.categories:
                remedy = f"give one number, or one for each of the {self.categories} categories."
                raise BadKeyError("prior_counts", self.prior_counts, remedy)
            return self

    stan_file = STAN_MODELS / "ordinal.stan"
    vectorised = grouped = exchangeable = needs_control = True
    default_trials = 100_000  # each data set takes a search for its mode
    arm_counts = (2,)
    _other_arms = arms.OTHER_ARMS | {"log_odds_ratio": "other_effects"}
    outcomes: ClassVar = {"outcome": "category"}

    @property
    def label(self) -> str:
        return f"proportional odds, {self.options.categories} categories"

    @property
    def delta_scale(self) -> DeltaScale:
        return "log"

    @property
    def delta_label(self) -> str:
        return f"the odds ratio of a higher category, {arms.subject(self)} over control"

    @property
    def _columns(self) -> dict[int, str]:
        return {k: f"category_{k}" for k in range(1, self.options.categories + 1)}

    @property
    def _prior_counts(self) -> Array:
        return np.broadcast_to(self.options.prior_counts, self.options.categories)

    def default_priors(self) -> Mapping[str, str]:
        return {"log_odds_ratio": "normal(0, 2.5)"}

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        lists = [arm for arm in self.arms if arm == CONTROL or np.ndim(scenario.get(arm, 0)) > 1]
        require_keys(scenario, arms.arm_keys(self), lists=lists)
        for arm in lists:
            shares, categories = scenario[arm], self.options.categories
            require(arm, shares.shape[1] == categories, f"give {categories} probabilities")
            require(arm, shares >= 0, "keep each probability at 0 or more")
            total = shares.sum(axis=1).mean()
            require(
                arm, abs(total - 1) < _ROUNDING, f"these sum to {total:.3g}. Make them sum to 1"
            )
            require(arm, (shares > 0).sum(axis=1) > 1, "give at least two categories a probability")
        for key in sorted(scenario.keys() - lists):
            require(key, scenario[key] > 0, "keep the odds ratio above 0")

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        control = _normalised(scenario[CONTROL])

        def truth(given: Array) -> tuple[Array, Array]:
            """An arm's probabilities and its odds ratio, from either."""
            if given.shape[1] > 1:
                return _normalised(given), _common_odds_ratio(_normalised(given), control)
            ratio = np.maximum(given, 1e-300)
            return _shifted(control, np.log(ratio)), ratio

        given = (scenario.get(arm, scenario.get("effect")) for arm in self.compared)
        shares, ratios = zip(*map(truth, given), strict=True)
        by_arm = dict(zip((*self.compared, CONTROL), (*shares, control), strict=True))
        return {**arms.as_parameters(self, by_arm), "delta": np.hstack(ratios)}

    def delta(self, parameters: Parameters) -> Array:
        return arms.compared_values(parameters, "delta", "other_deltas")

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        by_arm = [_normalised(each)[:, np.newaxis] for each in arms.by_arm(self, parameters)]
        shares = arms.by_row(by_arm, patients)
        if (trend := trend_of(patients)) is not None:  # on the odds of a higher category
            below = expit(_cutpoints(shares) - trend[..., np.newaxis])
            shares = np.diff(below, prepend=0, append=1).clip(0)
        counts = rng.multinomial(patients["count"], shares)
        columns = {name: counts[..., k - 1] for k, name in self._columns.items()}
        return {"outcome": counts @ list(self._columns), **columns}

    def prepare(self, patients: Patients) -> Patients:
        outcome, categories = patients["outcome"], self.options.categories
        if (outcome > categories).any():
            raise InputError(
                f"The data have an outcome of {outcome.max():g}, but model.categories = "
                f"{categories}. Number the categories from 1 to {categories}."
            )
        return patients.with_columns({name: outcome == k for k, name in self._columns.items()})

    def _counts(self, patients: Patients) -> Array:
        """Shape (arms, categories), after any axis of trials. The control comes last."""
        counts = np.stack([patients[name] for name in self._columns.values()], axis=-1)
        return counts[..., list(map(self.arms.index, (*self.compared, CONTROL))), :].astype(float)

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        counts = self._counts(patients)
        return {
            "categories": self.options.categories,
            "treatment_counts": counts[0],
            "control_counts": counts[-1],
            "other_arms": len(counts) - 2,
            "other_counts": counts[1:-1],
            "prior_counts": self._prior_counts.astype(float),
            "effect_prior": self.priors["log_odds_ratio"].arguments[0],
        }

    def summaries(self, patients: Patients) -> Mapping[str, Any]:
        counts = self._counts(patients)
        cells = (self.options.categories + len(self.arms) - 2) ** 2
        return in_blocks(lambda trials: self._summarise(counts[trials]), len(counts), cells)

    def _summarise(self, by_arm: Array) -> dict[str, Array]:
        # The Dirichlet prior acts as one more arm, midway between the others.
        prior = np.broadcast_to(self._prior_counts, by_arm[:, :1].shape)
        counts = np.asfortranarray(np.concatenate([by_arm, prior], 1))
        mean, sd = self.priors["log_odds_ratio"].arguments[0]
        compared = len(self.compared)
        sides, effects = _sides(compared), np.arange(-compared, 0)

        def derivatives(point: Array, trials: Any) -> tuple[Array, Array]:
            gradient, curvature = _derivatives(point, counts[trials])
            gradient[:, effects] += (mean - point[:, effects]) / sd**2
            curvature[:, effects, effects] += sd**-2
            return gradient, curvature

        pooled, sizes = _normalised(counts.sum(axis=1)), counts.sum(axis=2)
        rank = 2 * pooled.cumsum(axis=1) - pooled - 1
        # Start from the rank test's estimates of the effects.
        average = _normalised(sizes) @ sides
        centred = sides - average[:, np.newaxis]
        weights = sizes * (1 - (pooled**2 * pooled).sum(axis=1, keepdims=True)) / 3
        information = np.einsum("tai,taj,ta->tij", centred, centred, weights)
        score = times(centred.mT, times(counts, rank)) + mean / sd**2
        rough = times(inverse(information + np.eye(compared) / sd**2), score)
        start = np.hstack([_cutpoints(pooled) + (rough * average).sum(1, keepdims=True), rough])
        allowed = partial(_share_that_keeps_order, effects=compared)
        modes, covariance = find_modes(derivatives, start, allowed)
        return {
            "estimate": modes[:, effects],
            "standard_error": np.sqrt(covariance[:, effects, effects]),
            "lopsidedness": (pooled * rank**2 * rank).sum(axis=1),
            "treated": sizes[:, :compared],
        }

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        midway = rng.dirichlet(self._prior_counts, size)
        effects = self.priors["log_odds_ratio"].sample((size, len(self.compared)), rng)
        shifts = zip((*self.compared, CONTROL), _sides(effects.shape[1]) @ effects.T, strict=False)
        shares = {arm: _shifted(midway, shift[:, np.newaxis]) for arm, shift in shifts}
        first = {"log_odds_ratio": effects[:, 0], "delta": np.exp(effects[:, 0])}
        others = {"other_effects": effects[:, 1:], "other_deltas": np.exp(effects[:, 1:])}
        return arms.as_parameters(self, shares) | first | (others if self.compared[1:] else {})

    def prior_effective_sizes(self) -> Mapping[str, float]:
        return {"prior_counts": float(self._prior_counts.sum())}


def _sides(compared: int) -> Array:
    """From the log odds ratios to each arm's shift from the distribution midway between the arms.

    The rows are the compared arms, the control, and that distribution itself.
    """
    return np.vstack([np.eye(compared + 1, compared) - 1 / (compared + 1), np.zeros(compared)])


def _normalised(shares: Array) -> Array:
    shares = np.maximum(shares, 0)
    return shares / shares.sum(axis=-1, keepdims=True)


def _cutpoints(shares: Array) -> Array:
    return logit(np.minimum(shares.cumsum(axis=-1)[..., :-1], 1))


def _shifted(shares: Array, log_odds_ratio: Array) -> Array:
    return np.diff(expit(_cutpoints(shares) - log_odds_ratio), prepend=0, append=1)


def _common_odds_ratio(treatment: Array, control: Array) -> Array:
    """What a very large trial of these two equal arms would estimate, whatever their odds."""
    counts = 1e6 * np.stack([treatment, control, np.full_like(control, 1e-9)], axis=1)
    fixed = (counts == counts[0]).all()
    counts = counts[:1] if fixed else counts
    start = np.column_stack([_cutpoints(_normalised(counts.sum(axis=1))), np.zeros(len(counts))])
    modes, _ = find_modes(
        lambda point, trials: _derivatives(point, counts[trials]), start, _share_that_keeps_order
    )
    same = (treatment == control).all(axis=1, keepdims=True)
    return np.where(same, 1.0, np.exp(modes[:, -1:]))


def _derivatives(point: Array, counts: Array) -> tuple[Array, Array]:
    """The log likelihood's gradient and curvature, in the cutpoints and then the log odds ratios.

    The rows of `counts` are as in `_sides`.
    """
    # Within this function the trials are on the last axis, as sums over short ones are slow.
    sides, cuts = _sides(counts.shape[1] - 2), counts.shape[2] - 1
    point, counts = np.ascontiguousarray(point.T), np.ascontiguousarray(counts.T)
    edges = np.ones((cuts + 2, *counts.shape[1:]))
    edges[0], odds = 0, np.exp(-point[:cuts, np.newaxis]) * np.exp(sides @ point[cuts:])
    below = np.divide(1, 1 + odds, out=edges[1:-1])
    density = below * (1 - below)
    shares = np.diff(edges, axis=0).clip(1e-14, 1)
    first = counts / shares
    second = first / shares
    slope = density * (first[:-1] - first[1:])
    diagonal = density**2 * (second[:-1] + second[1:]) - slope * (1 - 2 * below)
    beside = density[:-1] * density[1:] * second[1:-1]
    # Moving all of an arm's cutpoints together has this curvature, by cutpoint.
    together = density * (counts[:-1] + counts[1:])
    cut, curvature = np.arange(cuts), np.zeros((len(point), *point.shape))
    curvature[cut, cut] = diagonal.sum(axis=1) * (1 + 1e-12) + 1e-12
    curvature[cut[1:], cut[:-1]] = curvature[cut[:-1], cut[1:]] = -beside.sum(axis=1)
    curvature[:cuts, cuts:] = across = -sides.T @ together
    curvature[cuts:, :cuts] = across.swapaxes(0, 1)
    curvature[cuts:, cuts:] = np.einsum("ai,aj,at->ijt", sides, sides, together.sum(axis=0))
    return np.vstack([slope.sum(axis=1), -sides.T @ slope.sum(axis=0)]).T, curvature.T


def _share_that_keeps_order(point: Array, step: Array, effects: int = 1) -> Array:
    """No gap between cutpoints may lose more than three quarters of its width."""
    shrinkage = -np.diff(step[:, :-effects]) / np.maximum(np.diff(point[:, :-effects]), 1e-300)
    return 0.75 / shrinkage.max(axis=1, initial=0.75)
