"""Binary outcomes in any number of arms, with a beta mixture prior on each arm's rate."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import DeltaScale, Model, Parameters
from seqstan.models.shared import arms
from seqstan.models.shared.prior_information import beta_information
from seqstan.models.shared.priors import mixture_data
from seqstan.models.shared.scenarios import require, require_keys
from seqstan.software import STAN_MODELS
from seqstan.spec.messages import BadKeyError
from seqstan.special import betaln, expit, logit, softmax, xlog1py, xlogy
from seqstan.trial.even_draws import EvenGenerator
from seqstan.trial.patients import Patients
from seqstan.trial.stages import trend_of

_CONTRASTS = ("difference", "ratio", "odds_ratio")


class Binomial(Model):
    class Options(Model.Options):
        delta: Literal["difference", "ratio", "odds_ratio"] = "difference"

    stan_file = STAN_MODELS / "binomial.stan"
    vectorised = grouped = exchangeable = True
    control_scale = "logit"
    _other_arms = arms.OTHER_ARMS
    outcomes: ClassVar = {"outcome": "binary"}

    @property
    def mixture_priors(self) -> tuple[str, ...]:  # type: ignore[override]
        return arms.mixable_arms(self)

    @property
    def _contrast(self) -> str:
        return self.options.delta if arms.has_control(self) else "rate"

    @property
    def label(self) -> str:
        return "binomial"

    @property
    def delta_scale(self) -> DeltaScale:
        scales: dict[str, DeltaScale] = {"rate": "logit", "difference": "identity"}
        return scales.get(self._contrast, "log")

    @property
    def delta_label(self) -> str:
        subject = arms.subject(self)
        return {
            "rate": "the response rate",
            "difference": f"the difference in response rates, {subject} minus control",
            "ratio": f"the ratio of response rates, {subject} over control",
            "odds_ratio": f"the odds ratio of response, {subject} over control",
        }[self._contrast]

    def default_priors(self) -> Mapping[str, str]:
        if not arms.has_control(self) and "delta" in self.options.model_fields_set:
            lack = "with no control" if self.arms[1:] else "with one arm"
            remedy = f"{lack}, delta is that arm's rate. Remove the key."
            raise BadKeyError("model.delta", self.options.delta, remedy)
        return dict.fromkeys(self.arms, "beta(1, 1)")

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        require_keys(scenario, arms.arm_keys(self))
        for key in sorted(scenario):
            rate = scenario[key] if key in self.arms else self._treatment_rate(scenario)
            require(key, (rate >= 0) & (rate <= 1), "keep each arm's rate between 0 and 1")

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        rates = {
            a: scenario[a] if a in scenario else self._treatment_rate(scenario) for a in self.arms
        }
        # A design prior's far tail, too rare for the check to meet, may still leave the range.
        return arms.as_parameters(self, {arm: np.clip(rate, 0, 1) for arm, rate in rates.items()})

    def _treatment_rate(self, scenario: Parameters) -> Array:
        control, effect = scenario["control"], scenario["effect"]
        if self._contrast == "odds_ratio":
            return effect * control / (1 - control + effect * control)
        return control * effect if self._contrast == "ratio" else control + effect

    def delta(self, parameters: Parameters) -> Array:
        treatment = arms.compared_values(parameters, "treatment", "others")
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
        rate = arms.by_row(arms.by_arm(self, parameters), patients)
        if (trend := trend_of(patients)) is not None:
            rate = expit(logit(rate) + trend)
        shape = rate.T.shape
        uniforms = (
            rng.even_uniforms(*shape) if isinstance(rng, EvenGenerator) else rng.random(shape)
        )
        columns = zip(patients["count"].T, rate.T, uniforms, strict=True)
        return {"outcome": np.column_stack([_responses(*column, rng) for column in columns])}

    def response_rates(self, parameters: Parameters) -> Mapping[str, Array] | None:
        # A subclass may simulate something else.
        plain = type(self).simulate is Binomial.simulate
        return dict(zip(self.arms, arms.by_arm(self, parameters), strict=True)) if plain else None

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        order = arms.stan_order(self)
        return {
            "arms": len(self.arms),
            "patients": patients["count"][order].astype(int),
            "responses": patients["outcome"][order].astype(int),
            "contrast": _CONTRASTS.index(self.options.delta) + 1,
            **mixture_data(arms.role_priors(self), ("a", "b")),
            **dict(zip(("other_a", "other_b"), arms.other_priors(self), strict=True)),
        }

    def summaries(self, patients: Patients) -> Mapping[str, Any]:
        responses, size = patients["outcome"] + 0.5, patients["count"] + 1.0
        if self.compared[1:]:  # one regression cannot learn a prior for each rival
            a, b = np.array(
                [self.priors[k].weights @ self.priors[k].arguments for k in self.arms]
            ).T
            responses, size = responses + (a - 1).clip(0), size + (a - 1).clip(0) + (b - 1).clip(0)
        rate = responses / size
        spread = rate * (1 - rate)
        if self._contrast == "difference":
            value, variance = rate, spread / size
        elif self._contrast == "ratio":
            value, variance = np.log(rate), (1 - rate) / (rate * size)
        else:
            value, variance = logit(rate), 1 / (spread * size)
        summaries = {
            "estimate": arms.less_control(self, value),
            "standard_error": np.sqrt(arms.less_control(self, variance, 1)),
        }
        angles = np.arcsin(np.sqrt(rate))
        if self.compared[1:]:
            return summaries | {"rate": angles}
        order = arms.stan_order(self)
        rates = dict(zip(("treatment_rate", "control_rate"), angles.T[order], strict=False))
        return summaries | rates | {"treated": size[:, order[0]]}

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        return arms.as_parameters(self, {a: self.priors[a].sample(size, rng) for a in self.arms})

    def one_comparison(self, arm: str) -> Model | None:
        return arms.alone(self, arm) if type(self) is Binomial else None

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
