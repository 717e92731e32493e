"""Response rates in baskets that borrow from each other: a hierarchical model, or EXNEX."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from seqstan.arrays import Array
from seqstan.models.base import DeltaScale, Model, Parameters, Quadrature
from seqstan.models.shared.basket_grid import BasketGrid, Normal
from seqstan.models.shared.basket_quadrature import basket_quadrature
from seqstan.models.shared.guided import Bound, Guide, GuidedModel
from seqstan.models.shared.scenarios import require, require_keys
from seqstan.software import STAN_MODELS
from seqstan.spec import Spec
from seqstan.spec.arms import CONTROL
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Probability
from seqstan.special import expit, logit
from seqstan.trial.patients import Patients
from seqstan.trial.stages import trend_of

# Each is worth about one patient, at a rate of 0.2, 0.1 or 0.3 (Neuenschwander et al. 2016).
_VAGUE = "normal(-1.3863, 2.5)"
_TWO_MEANS = ("normal(-2.1972, 3.18)", "normal(-0.8473, 1.94)")
_BETWEEN = "normal(0, 1) T[0, ]"


class Basket(GuidedModel):
    class Options(Model.Options):
        borrowing: Literal["hierarchical", "exnex"] = "hierarchical"
        weights: Annotated[tuple[Probability, ...], Field(min_length=2, max_length=3)] = (
            0.25,
            0.25,
            0.5,
        )

    stan_file = STAN_MODELS / "basket.stan"
    vectorised = grouped = True
    default_trials = 150_000
    outcomes: ClassVar = {"outcome": "binary"}
    _spread_priors = ("between", "between_1", "between_2")
    _has_baskets = True
    _own_priors: tuple[str, ...]

    def _set_up(self, spec: Spec) -> None:
        options, taken = self.options, {"alone", "mean", "mean_1", "mean_2", *self._spread_priors}
        if not self.has_named_arms:
            remedy = 'name the baskets, as in arms = ["lung", "colon", "breast"].'
            raise BadKeyError("model.arms", spec.model.arms, remedy)
        if CONTROL in self.arms:
            remedy = (
                "each basket is judged against a fixed rate, so there is no control. Remove it."
            )
            raise BadKeyError("model.arms", self.arms, remedy)
        for name in sorted(taken & set(self.arms)):
            raise BadKeyError("model.arms", self.arms, f"{name} is the name of a prior. Rename it.")
        if "weights" in options.model_fields_set and not self._may_stand_alone:
            remedy = 'they are those of EXNEX. Add borrowing = "exnex", or remove them.'
            raise BadKeyError("model.weights", options.weights, remedy)
        if abs(sum(options.weights) - 1) > 1e-3:
            raise BadKeyError("model.weights", options.weights, "make them add up to 1.")
        self._own_priors = tuple(name for name in self.arms if name in spec.priors)
        super()._set_up(spec)

    @property
    def _may_stand_alone(self) -> bool:
        return bool(self.options.borrowing == "exnex")

    @property
    def _weights(self) -> tuple[float, ...]:
        """A basket's prior chance of each group, and last of standing alone."""
        return self.options.weights if self._may_stand_alone else (1.0, 0.0)

    @property
    def _groups(self) -> tuple[str, ...]:
        """What follows `mean` and `between` in the names of each group's priors."""
        return ("_1", "_2") if self._weights[2:] else ("",)

    @property
    def label(self) -> str:
        weights = " / ".join(f"{weight:g}" for weight in self._weights)
        return f"EXNEX with weights {weights}" if self._may_stand_alone else "hierarchical"

    @property
    def delta_scale(self) -> DeltaScale:
        return "logit"

    @property
    def delta_label(self) -> str:
        return "the response rate"

    def default_priors(self) -> Mapping[str, str]:
        priors: dict[str, str] = {}
        means = _TWO_MEANS if self._groups[1:] else (_VAGUE,)
        for group, mean in zip(self._groups, means, strict=True):
            priors |= {f"mean{group}": mean, f"between{group}": _BETWEEN}
        alone = ("alone", *self._own_priors) if self._may_stand_alone else ()
        return priors | dict.fromkeys(alone, _VAGUE)

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        require_keys(scenario, self.arms)
        for name, rate in scenario.items():
            require(name, (rate >= 0) & (rate <= 1), "keep each basket's rate between 0 and 1")

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        # A design prior's far tail, too rare for the check to meet, may still leave the range.
        return {"delta": np.hstack([scenario[name] for name in self.arms]).clip(0, 1)}

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        rate = np.take_along_axis(parameters["delta"], patients["arm"], axis=1)
        if (trend := trend_of(patients)) is not None:
            rate = expit(logit(rate) + trend)
        return {"outcome": rng.binomial(patients["count"], rate)}

    @cached_property
    def _grid(self) -> BasketGrid:
        def of(*names: str) -> tuple[Normal, ...]:
            return tuple(tuple(self.priors[name].arguments[0].tolist()) for name in names)

        alone = (name if name in self.priors else "alone" for name in self.arms)
        return BasketGrid(
            of(*(f"mean{group}" for group in self._groups)),
            of(*(f"between{group}" for group in self._groups)),
            of(*alone) if self._may_stand_alone else (),
            self._weights,
            self._bounds,
        )

    @property
    def _kinds_of_arm(self) -> tuple[int, ...]:
        return self._grid.kinds or (0,) * len(self.arms)

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        grid, data = self._grid, {}
        for name, priors in (("mean", grid.means), ("between", grid.sds), ("alone", grid.alone)):
            data[f"{name}_mu"], data[f"{name}_sigma"] = np.reshape(priors, (-1, 2)).T
        return data | {
            "baskets": len(self.arms),
            "patients": patients["count"].astype(float),
            "responses": patients["outcome"].astype(float),
            "groups": len(grid.means),
            "may_stand_alone": int(self._may_stand_alone),
            "prior_weight": [weight for weight in grid.weights if weight],
        }

    def _guide(self, patients: Patients) -> Guide:
        return self._grid.guide(patients["outcome"], patients["count"])

    def _quadrature(
        self, patients: Patients, arm: int, bounds: tuple[tuple[str, float], ...]
    ) -> Quadrature | None:
        if type(self) is not Basket:  # a subclass may have another program
            return None
        own = tuple(Bound(*bound) for bound in bounds)
        return basket_quadrature(self._grid, patients["outcome"], patients["count"], arm, own)

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        means, sds = (
            np.column_stack([self.priors[name + group].sample(size, rng) for group in self._groups])
            for name in ("mean", "between")
        )
        shape, weights = (size, len(self.arms)), np.divide(self._weights, sum(self._weights))
        component = rng.choice(len(weights), shape, p=weights)
        alone = np.reshape(self._grid.alone or (0, 1), (-1, 2)).T
        mean, sd = (
            np.choose(component, [*shared.T[..., np.newaxis], own])
            for shared, own in zip((means, sds), alone, strict=True)
        )
        delta = expit(mean + sd * rng.standard_normal(shape))
        return {"delta": delta, "mean_log_odds": means, "between": sds}
