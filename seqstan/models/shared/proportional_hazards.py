"""What the built-in survival models share: a baseline hazard times each patient's relative hazard.

The baseline is that of a control patient whose covariates are the population's averages.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import DeltaScale, Parameters
from seqstan.models.shared import priors
from seqstan.models.shared.regression import RegressionModel
from seqstan.models.shared.scenarios import require, require_keys
from seqstan.models.survival import SurvivalModel
from seqstan.spec.messages import BadKeyError
from seqstan.trial.patients import Patients, tally
from seqstan.trial.periods import CHANGES
from seqstan.trial.precision import LARGEST, SMALLEST
from seqstan.trial.stages import trend_of

# So wide that no unit of time, from seconds to centuries, is at odds with it.
ANY_UNIT = "lognormal(0, 10)"
ANY_UNIT_RANGE = 22.0  # of the logarithm
_EFFECT_SD = 2.5


class ProportionalHazards(SurvivalModel, RegressionModel):
    """A survival model whose log relative hazard is linear in the `slopes`.

    Those are the first arm's log hazard ratio, the standardised coefficients, the other arms' log
    hazard ratios, and then each compared arm's interactions. With named arms, a scenario gives each
    compared arm's hazard ratio under that arm's name.
    """

    effect = "hazard_ratio"

    @property
    def delta_scale(self) -> DeltaScale:
        return "log"

    @property
    def interacting(self) -> list[int]:
        """The positions of the covariates that modify the treatment's effect."""
        return []

    @property
    def interaction_keys(self) -> list[str]:
        return [f"{self.regressors[i].name}_interaction" for i in self.interacting]

    @cached_property
    def slope_scales(self) -> dict[str, float]:
        """The key of each coefficient and interaction, and the sd of its covariate."""
        keys = [*self.coefficient_keys, *self.interaction_keys]
        return dict(zip(keys, [*self.scales, *self.scales[self.interacting]], strict=True))

    @cached_property
    def slope_prior(self) -> tuple[Array, Array]:
        """The mean and sd of each slope."""
        keys = ["hazard_ratio", *self.coefficient_keys, *["hazard_ratio"] * len(self.others)]
        keys += self.interaction_keys * len(self.compared)
        arguments = np.vstack([self.priors[key].arguments for key in keys])
        mean, sd = arguments.T * np.array([self.slope_scales.get(key, 1) for key in keys])
        return mean, sd

    def default_priors(self) -> Mapping[str, str]:
        slopes = {key: f"normal(0, {_EFFECT_SD / sd:.3g})" for key, sd in self.slope_scales.items()}
        return {"hazard_ratio": f"lognormal(0, {_EFFECT_SD})", **slopes}

    def check_keys(
        self, scenario: Mapping[str, Any], *baseline: str, lists: tuple[str, ...] = ()
    ) -> None:
        """`baseline` are the model's own keys, whose values are all positive."""
        ratios: list[Any] = list(self.compared)
        if not self.others:
            # Unless the spec names it, `treatment` could be meant as a median or a hazard.
            ratios = [(*ratios, self.effect) if self.has_named_arms else self.effect]
        by_arm = [key for key in self.interaction_keys if np.ndim(scenario.get(key, 0)) > 1]
        required = [*baseline, *ratios, *self.slope_scales]
        require_keys(scenario, required, ["effect_delay"], [*lists, *by_arm])
        for key in by_arm:
            remedy = f"give one value, or a list with one for each of {', '.join(self.compared)}"
            require(key, scenario[key].shape[1] == len(self.compared), remedy)
        for key in (*baseline, *self.compared, self.effect):
            require(key, scenario.get(key, 1) > 0, "keep it above 0")
        if self.interacting and self._derives_delta and "effect_delay" in scenario:
            remedy = f"with interactions and a restricted mean, write it with {CHANGES} instead."
            raise BadKeyError("effect_delay", None, remedy)
        require("effect_delay", scenario.get("effect_delay", 0) >= 0, "use a time of 0 or more")
        for key, scale in self.slope_scales.items():
            weak = np.abs(scenario[key]) * scale < 2 * _EFFECT_SD
            priors.require_weak_default(self, key, key, weak)

    def require_ordinary_unit(self, prior: str, key: str, values: Array) -> None:
        priors.require_weak_default(self, prior, key, np.abs(np.log(values)) < ANY_UNIT_RANGE)

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        """Values for each covariate are gathered into vectors, as Stan has them."""
        values = {key: v for key, v in scenario.items() if key not in self.slope_scales}
        # A design prior's far tail, too rare for the check to meet, may still be negative.
        values = {k: np.maximum(v, 0 if k == "effect_delay" else 1e-30) for k, v in values.items()}
        if self.effect not in values:
            ratios = self.as_effects(self.treated_values(values))
            values = {key: v for key, v in values.items() if key not in self.compared} | ratios
        if self.coefficient_keys:
            values["coefficients"] = np.column_stack([scenario[k] for k in self.coefficient_keys])
        if self.interacting:
            shape = (len(values[self.effect]), len(self.compared))
            given = (scenario[key].reshape(shape[0], -1) for key in self.interaction_keys)
            by_arm = np.stack([np.broadcast_to(each, shape) for each in given], axis=2)
            values["interactions"] = by_arm[:, 0]
            values |= {"other_interactions": by_arm[:, 1:]} if self.others else {}
        return values

    def interactions_in(self, parameters: Parameters) -> list[Array]:
        """Each compared arm's, of shape (trials, interacting covariates)."""
        others = parameters["other_interactions"].swapaxes(0, 1) if self.others else ()
        return [parameters["interactions"], *others]

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        shapes = dict.fromkeys(self.interaction_keys, (size, len(self.compared)))
        draws = {k: prior.sample(shapes.get(k, size), rng) for k, prior in self.priors.items()}
        return self.parameters(draws | self.other_draws(size, rng), rng)

    def relative_hazard(self, parameters: Parameters, patients: Patients) -> Array:
        ratio = self.by_patient(parameters, patients, 1.0)
        if (trend := trend_of(patients)) is not None:
            ratio *= np.exp(trend)
        if not self.regressors:
            return ratio
        centred = [self.centred(patients, i, ratio.dtype) for i in range(len(self.regressors))]
        shift = sum(parameters["coefficients"][:, [i]] * x for i, x in enumerate(centred))
        if self.interacting:
            for arm, own in zip(self.compared, self.interactions_in(parameters), strict=True):
                for place, i in enumerate(self.interacting):
                    shift += own[:, [place]] * (centred[i] * patients.in_arm(arm))
        return (ratio * np.exp(np.clip(shift, -300, 300))).clip(SMALLEST, LARGEST)

    def slope_design(self, patients: Patients, dtype: type = np.float64) -> Array:
        """Shape (slopes, rows), after any axis of trials."""
        design = self.design(patients, dtype)[..., 1:, :]
        if not self.interacting:
            return design
        modifiers = design[..., 1:, :][..., self.interacting, :]
        products = [design[..., [place - 1], :] * modifiers for place in self.effects]
        return np.concatenate([design, *products], axis=-2)

    def slope_data(self, design: Array, event: Array) -> dict[str, Any]:
        mean, sd = self.slope_prior
        return {
            "slopes": len(mean),
            "others": len(self.others),
            "slope_mean": mean,
            "slope_sd": sd,
            "scales": np.array([*self.slope_scales.values()]),
            "design_by_event": design @ event,
        }


def progress(patients: Patients) -> dict[str, Array]:
    """Summaries of how much a trial has seen, and how much is still to come."""
    columns = {"events": patients["event"], "at_risk": patients.get("at_risk", np.zeros((1, 1)))}
    return {
        name: np.broadcast_to(np.sqrt(tally(flag)), patients.shape[0])
        for name, flag in columns.items()
    }
