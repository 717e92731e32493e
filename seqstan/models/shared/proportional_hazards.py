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
from seqstan.trial.patients import Patients

# So wide that no unit of time, from seconds to centuries, is at odds with it.
ANY_UNIT = "lognormal(0, 10)"
ANY_UNIT_RANGE = 22.0  # of the logarithm
_EFFECT_SD = 2.5


class ProportionalHazards(SurvivalModel, RegressionModel):
    """The `slopes` are the log hazard ratio, then standardised coefficients and interactions.

    With named arms, a scenario gives each compared arm's hazard ratio under that arm's name.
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
        return [f"{self.covariates.names[i]}_interaction" for i in self.interacting]

    @cached_property
    def slope_scales(self) -> dict[str, float]:
        """For each slope after the first, its key and the sd of its covariate."""
        keys = [*self.coefficient_keys, *self.interaction_keys]
        return dict(zip(keys, [*self.scales, *self.scales[self.interacting]], strict=True))

    @cached_property
    def slope_prior(self) -> tuple[Array, Array]:
        """The mean and sd of each slope."""
        keys = ["hazard_ratio", *self.slope_scales, *["hazard_ratio"] * len(self.others)]
        arguments = np.vstack([self.priors[key].arguments for key in keys])
        mean, sd = arguments.T * np.array([1, *self.slope_scales.values(), *[1] * len(self.others)])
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
        require_keys(scenario, [*baseline, *ratios, *self.slope_scales], ["effect_delay"], lists)
        for key in (*baseline, *self.compared, self.effect):
            require(key, scenario.get(key, 1) > 0, "keep it above 0")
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
        vectors = {"coefficients": self.coefficient_keys, "interactions": self.interaction_keys}
        return values | {
            name: np.column_stack([scenario[key] for key in keys])
            for name, keys in vectors.items()
            if keys
        }

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        draws = {name: prior.sample(size, rng) for name, prior in self.priors.items()}
        return self.parameters(draws | self.other_draws(size, rng), rng)

    def relative_hazard(self, parameters: Parameters, patients: Patients) -> Array:
        ratio = self.by_patient(parameters, patients, 1.0)
        if not (names := self.covariates.names):
            return ratio
        centred = [
            patients[name] - centre for name, centre in zip(names, self.centres, strict=True)
        ]
        shift = sum(parameters["coefficients"][:, [i]] * x for i, x in enumerate(centred))
        for place, i in enumerate(self.interacting):
            shift += parameters["interactions"][:, [place]] * (
                centred[i] * patients.in_arm(self.compared[0])
            )
        return ratio * np.exp(np.clip(shift, -300, 300))

    def slope_design(self, patients: Patients, dtype: type = np.float64) -> Array:
        """Shape (slopes, rows), after any axis of trials."""
        design = self.design(patients, dtype)[..., 1:, :]
        if not self.interacting:
            return design
        products = design[..., :1, :] * design[..., 1:, :][..., self.interacting, :]
        return np.concatenate([design, products], axis=-2)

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
        name: np.broadcast_to(np.sqrt(flag.sum(axis=1, dtype=float)), patients.shape[0])
        for name, flag in columns.items()
    }
