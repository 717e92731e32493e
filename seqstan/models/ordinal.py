"""Ordered categories in two arms, with proportional odds."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.models.base import DeltaScale, Model, Parameters
from seqstan.models.shared.newton import find_modes, in_blocks, variance_along
from seqstan.models.shared.scenarios import require, require_keys
from seqstan.software import STAN_MODELS
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Count, Positive
from seqstan.special import expit, logit
from seqstan.trial.patients import Patients

_MAX_CATEGORIES = 50
_ROUNDING = 0.011  # published percentages often sum to 99 or 101
# Each arm's share of the log odds ratio, and then that of the distribution midway between them.
_SIDES = np.array([0.5, -0.5, 0.0])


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
    vectorised = grouped = True
    default_trials = 100_000  # each data set takes a search for its mode
    arm_counts, takes_named_arms = (2,), False
    outcomes: ClassVar = {"outcome": "category"}

    @property
    def label(self) -> str:
        return f"proportional odds, {self.options.categories} categories"

    @property
    def delta_scale(self) -> DeltaScale:
        return "log"

    @property
    def delta_label(self) -> str:
        return "the odds ratio of a higher category, treatment over control"

    @property
    def _columns(self) -> dict[int, str]:
        return {k: f"category_{k}" for k in range(1, self.options.categories + 1)}

    @property
    def _prior_counts(self) -> Array:
        return np.broadcast_to(self.options.prior_counts, self.options.categories)

    def default_priors(self) -> Mapping[str, str]:
        return {"log_odds_ratio": "normal(0, 2.5)"}

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        require_keys(scenario, ["control", ("treatment", "effect")], lists=self.arms)
        for arm in (arm for arm in self.arms if arm in scenario):
            shares, categories = scenario[arm], self.options.categories
            require(arm, shares.shape[1] == categories, f"give {categories} probabilities")
            require(arm, shares >= 0, "keep each probability at 0 or more")
            total = shares.sum(axis=1).mean()
            require(
                arm, abs(total - 1) < _ROUNDING, f"these sum to {total:.3g}. Make them sum to 1"
            )
            require(arm, (shares > 0).sum(axis=1) > 1, "give at least two categories a probability")
        if "effect" in scenario:
            require("effect", scenario["effect"] > 0, "keep the odds ratio above 0")

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        control = _normalised(scenario["control"])
        if "effect" in scenario:
            ratio = np.maximum(scenario["effect"], 1e-300)
            treatment = _shifted(control, np.log(ratio))
        else:
            treatment = _normalised(scenario["treatment"])
            ratio = _common_odds_ratio(treatment, control)
        return {"treatment": treatment, "control": control, "delta": ratio}

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        treated = patients.in_arm("treatment")[..., np.newaxis]
        shares = np.where(treated, *(_normalised(parameters[a])[:, np.newaxis] for a in self.arms))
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
        """Shape (arms, categories), after any axis of trials."""
        return np.stack([patients[name] for name in self._columns.values()], axis=-1).astype(float)

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        treatment, control = self._counts(patients)
        return {
            "categories": self.options.categories,
            "treatment_counts": treatment,
            "control_counts": control,
            "prior_counts": self._prior_counts.astype(float),
            "effect_prior": self.priors["log_odds_ratio"].arguments[0],
        }

    def summaries(self, patients: Patients) -> Mapping[str, Any]:
        counts = self._counts(patients)
        cells = self.options.categories**2
        return in_blocks(lambda trials: self._summarise(counts[trials]), len(counts), cells)

    def _summarise(self, by_arm: Array) -> dict[str, Array]:
        # The Dirichlet prior acts as a third arm, midway between the others.
        counts = np.concatenate(
            [by_arm, np.broadcast_to(self._prior_counts, by_arm[:, :1].shape)], 1
        )
        mean, sd = self.priors["log_odds_ratio"].arguments[0]

        def derivatives(point: Array, trials: Any) -> tuple[Array, Array]:
            gradient, curvature = _derivatives(point, counts[trials])
            gradient[:, -1] += (mean - point[:, -1]) / sd**2
            curvature[:, -1, -1] += sd**-2
            return gradient, curvature

        pooled = _normalised(counts.sum(axis=1))
        rank = 2 * pooled.cumsum(axis=1) - pooled - 1
        # Start from the rank test's estimate of the effect.
        sides = _SIDES - (counts.sum(axis=2) @ _SIDES / counts.sum(axis=(1, 2)))[:, np.newaxis]
        information = (
            (counts.sum(axis=2) * sides**2).sum(axis=1) * (1 - (pooled**3).sum(axis=1)) / 3
        )
        score = np.einsum("tak,ta,tk->t", counts, sides, rank)
        effect = ((score + mean / sd**2) / (information + sd**-2))[:, np.newaxis]
        start = np.hstack([_cutpoints(pooled) + effect * (_SIDES[0] - sides[:, :1]), effect])
        modes, curvature = find_modes(derivatives, start, _share_that_keeps_order)
        return {
            "estimate": modes[:, -1],
            "standard_error": np.sqrt(variance_along(curvature, np.eye(start.shape[1])[-1])),
            "lopsidedness": (pooled * rank**3).sum(axis=1),
            "treated": by_arm[:, 0].sum(axis=1),
        }

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        midway = rng.dirichlet(self._prior_counts, size)
        effect = self.priors["log_odds_ratio"].sample(size, rng)
        arms = {
            arm: _shifted(midway, side * effect[:, np.newaxis])
            for arm, side in zip(self.arms, _SIDES, strict=False)
        }
        return arms | {"log_odds_ratio": effect, "delta": np.exp(effect)}

    def prior_effective_sizes(self) -> Mapping[str, float]:
        return {"prior_counts": float(self._prior_counts.sum())}


def _normalised(shares: Array) -> Array:
    shares = np.maximum(shares, 0)
    return shares / shares.sum(axis=-1, keepdims=True)


def _cutpoints(shares: Array) -> Array:
    return logit(np.minimum(shares.cumsum(axis=-1)[..., :-1], 1))


def _shifted(shares: Array, log_odds_ratio: Array) -> Array:
    return np.diff(expit(_cutpoints(shares) - log_odds_ratio), prepend=0, append=1)


def _common_odds_ratio(treatment: Array, control: Array) -> Array:
    """What a very large trial with equal arms would estimate, even if odds are not proportional."""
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
    """Of the log likelihood, in the cutpoints and then the log odds ratio."""
    below = expit(point[:, np.newaxis, :-1] - _SIDES[:, np.newaxis] * point[:, np.newaxis, -1:])
    density = below * (1 - below)
    shares = np.maximum(np.diff(below, prepend=0, append=1), 1e-14)
    first = counts / shares
    second = first / shares
    slope = -density * np.diff(first)
    diagonal = density**2 * (second[..., :-1] + second[..., 1:]) - slope * (1 - 2 * below)
    beside = -density[..., :-1] * density[..., 1:] * second[..., 1:-1]
    # Moving all of an arm's cutpoints together has this curvature, by cutpoint.
    together = density * (counts[..., :-1] + counts[..., 1:])
    cut = np.arange(below.shape[-1])
    curvature = np.zeros((*point.shape, point.shape[1]))
    curvature[:, cut, cut] = diagonal.sum(axis=1) * (1 + 1e-12) + 1e-12
    curvature[:, cut[1:], cut[:-1]] = curvature[:, cut[:-1], cut[1:]] = beside.sum(axis=1)
    curvature[:, -1, :-1] = curvature[:, :-1, -1] = -_SIDES @ together
    curvature[:, -1, -1] = together.sum(axis=2) @ _SIDES**2
    return np.column_stack([slope.sum(axis=1), -slope.sum(axis=2) @ _SIDES]), curvature


def _share_that_keeps_order(point: Array, step: Array) -> Array:
    """No gap between cutpoints may lose more than three quarters of its width."""
    shrinkage = -np.diff(step[:, :-1]) / np.maximum(np.diff(point[:, :-1]), 1e-300)
    return 0.75 / shrinkage.max(axis=1, initial=0.75)
