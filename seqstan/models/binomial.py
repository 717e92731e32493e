"""Binary outcomes in one or two arms, with a beta mixture prior on each arm's rate."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import DeltaScale, Model, Parameters
from seqstan.models.shared.prior_information import beta_information
from seqstan.models.shared.scenarios import require, require_keys
from seqstan.software import STAN_MODELS
from seqstan.spec.messages import BadKeyError
from seqstan.special import betaln, logit, softmax, xlog1py, xlogy
from seqstan.trial.even_draws import EvenGenerator
from seqstan.trial.patients import Patients

_CONTRASTS = ("difference", "ratio", "odds_ratio")


class Binomial(Model):
    class Options(Model.Options):
        delta: Literal["difference", "ratio", "odds_ratio"] = "difference"

    stan_file = STAN_MODELS / "binomial.stan"
    vectorised = grouped = True
    control_scale = "logit"
    mixture_priors = ("treatment", "control")
    outcomes: ClassVar = {"outcome": "binary"}

    @property
    def _contrast(self) -> str:
        return self.options.delta if len(self.arms) == 2 else "rate"

    @property
    def label(self) -> str:
        return "binomial"

    @property
    def delta_scale(self) -> DeltaScale:
        scales: dict[str, DeltaScale] = {"rate": "logit", "difference": "identity"}
        return scales.get(self._contrast, "log")

    @property
    def delta_label(self) -> str:
        return {
            "rate": "the response rate",
            "difference": "the difference in response rates, treatment minus control",
            "ratio": "the ratio of response rates, treatment over control",
            "odds_ratio": "the odds ratio of response, treatment over control",
        }[self._contrast]

    def default_priors(self) -> Mapping[str, str]:
        if len(self.arms) == 1 and "delta" in self.options.model_fields_set:
            remedy = "with one arm, delta is that arm's rate. Remove the key."
            raise BadKeyError("model.delta", self.options.delta, remedy)
        return dict.fromkeys(self.arms, "beta(1, 1)")

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        one_arm = len(self.arms) == 1
        require_keys(scenario, ["treatment"] if one_arm else ["control", ("treatment", "effect")])
        for key in sorted(scenario):
            rate = self._treatment_rate(scenario) if key == "effect" else scenario[key]
            require(key, (rate >= 0) & (rate <= 1), "keep each arm's rate between 0 and 1")

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        rates = {**scenario, "treatment": self._treatment_rate(scenario)}
        # A design prior's far tail, too rare for the check to meet, may still leave the range.
        return {arm: np.clip(rates[arm], 0, 1) for arm in self.arms}

    def _treatment_rate(self, scenario: Parameters) -> Array:
        if "effect" not in scenario:
            return scenario["treatment"]
        control, effect = scenario["control"], scenario["effect"]
        if self._contrast == "odds_ratio":
            return effect * control / (1 - control + effect * control)
        return control * effect if self._contrast == "ratio" else control + effect

    def delta(self, parameters: Parameters) -> Array:
        treatment = parameters["treatment"]
        if self._contrast == "rate":
            return treatment
        if self._contrast == "difference":
            return treatment - parameters["control"]
        with np.errstate(divide="ignore", invalid="ignore"):
            if self._contrast == "ratio":
                return treatment / parameters["control"]
            return np.exp(logit(treatment) - logit(parameters["control"]))

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        rate = np.choose(patients["arm"], [parameters[arm] for arm in self.arms])
        shape = rate.T.shape
        uniforms = (
            rng.even_uniforms(*shape) if isinstance(rng, EvenGenerator) else rng.random(shape)
        )
        columns = zip(patients["count"].T, rate.T, uniforms, strict=True)
        return {"outcome": np.column_stack([_responses(*column, rng) for column in columns])}

    def response_rates(self, parameters: Parameters) -> Mapping[str, Array] | None:
        # A subclass may simulate something else.
        plain = type(self).simulate is Binomial.simulate
        return {arm: parameters[arm] for arm in self.arms} if plain else None

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        data: dict[str, Any] = {
            "arms": len(self.arms),
            "patients": patients["count"].astype(int),
            "responses": patients["outcome"].astype(int),
            "contrast": _CONTRASTS.index(self.options.delta) + 1,
        }
        for arm in self.mixture_priors:
            prior = self.priors.get(arm)
            rows = np.column_stack([prior.weights, prior.arguments]) if prior else np.empty((0, 3))
            data[f"{arm}_components"] = len(rows)
            for name, column in zip(("prior_weight", "a", "b"), rows.T, strict=True):
                data[f"{arm}_{name}"] = column
        return data

    def summaries(self, patients: Patients) -> Mapping[str, Any]:
        size = patients["count"].T + 1.0
        rate = (patients["outcome"].T + 0.5) / size
        spread = rate * (1 - rate)
        if self._contrast == "difference":
            value, variance = rate, spread / size
        elif self._contrast == "ratio":
            value, variance = np.log(rate), (1 - rate) / (rate * size)
        else:
            value, variance = logit(rate), 1 / (spread * size)
        return {
            "estimate": value[0] - value[1:].sum(axis=0),
            "standard_error": np.sqrt(variance.sum(axis=0)),
            **{
                f"{arm}_rate": np.arcsin(np.sqrt(r)) for arm, r in zip(self.arms, rate, strict=True)
            },
            "treated": size[0],
        }

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        return {arm: self.priors[arm].sample(size, rng) for arm in self.arms}

    def prior_effective_sizes(self) -> Mapping[str, float]:
        return {arm: beta_information(self.priors[arm]) for arm in self.arms}


def _responses(count: Array, rate: Array, uniform: Array, rng: np.random.Generator) -> Array:
    """Binomial draws. Many of one distribution come faster from its distribution function."""
    size, chance = int(count[0]), rate[0]
    if 4 * size > len(count) or np.ptp(count) or np.ptp(rate):
        return rng.binomial(count, rate)
    values = np.arange(size + 1)
    log_mass = xlogy(values, chance) + xlog1py(size - values, -chance)
    mass = softmax(log_mass - betaln(values + 1, size - values + 1))
    return np.searchsorted(mass.cumsum()[:-1], uniform, side="right")
