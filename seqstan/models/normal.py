"""Normal outcomes in any number of arms, with a normal mixture prior on each arm's mean."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Model, Parameters
from seqstan.models.shared import arms, priors
from seqstan.models.shared.prior_information import normal_information
from seqstan.models.shared.scenarios import require, require_keys
from seqstan.software import STAN_MODELS
from seqstan.spec import Distribution
from seqstan.spec.section import Positive
from seqstan.special import softmax
from seqstan.trial.patients import Patients
from seqstan.trial.stages import trend_of

_LARGEST_MEAN = 1e6  # in sds: beyond it, rounding eats into a sum of squares


class Normal(Model):
    class Options(Model.Options):
        sd: Positive | None = None

    stan_file = STAN_MODELS / "normal.stan"
    vectorised = grouped = exchangeable = True
    control_scale = "identity"
    _other_arms = arms.OTHER_ARMS

    @property
    def mixture_priors(self) -> tuple[str, ...]:  # type: ignore[override]
        return arms.mixable_arms(self)

    @property
    def label(self) -> str:
        return "normal" if self.options.sd is None else f"normal, known sd {self.options.sd:g}"

    @property
    def delta_label(self) -> str:
        difference = f"the difference in means, {arms.subject(self)} minus control"
        return difference if arms.has_control(self) else "the mean"

    def default_priors(self) -> Mapping[str, str]:
        spread = {"sd": priors.VAGUE_SPREAD} if self.options.sd is None else {}
        return dict.fromkeys(self.arms, priors.VAGUE_MEAN) | spread

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        means, unknown = arms.arm_keys(self), self.options.sd is None
        require_keys(scenario, means + ["sd"] * unknown, ["sd"] * (not unknown))
        truth = self._truth(scenario)
        sd = truth["sd"]
        require("sd", sd > 0, "keep it above 0")
        for arm in self.arms:
            key = arm if arm in scenario else "effect"
            priors.require_weak_mean(self, arm, key, truth[arm], sd)
            self._require_digits(key, truth[arm], sd)
        if self.options.sd is None:
            priors.require_weak_spread(self, sd)

    def _require_digits(self, key: str, mean: Array, sd: Array) -> None:
        remedy = "the mean is over a million sds from 0. Subtract a constant from the outcome"
        require(key, float(np.median(np.abs(mean) / sd)) < _LARGEST_MEAN, remedy)

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        truth = self._truth(scenario)
        # A design prior's far tail, too rare for the check to meet, may still fall below 0.
        return {"sd": np.abs(truth["sd"]), **arms.as_parameters(self, truth)}

    def _truth(self, scenario: Parameters) -> dict[str, Array]:
        truth = {"sd": np.asarray(scenario.get("sd", self.options.sd))}
        if "effect" in scenario:
            truth[self.compared[0]] = scenario["control"] + scenario["effect"]
        return truth | {arm: scenario[arm] for arm in self.arms if arm in scenario}

    def delta(self, parameters: Parameters) -> Array:
        means = arms.compared_values(parameters, "treatment", "others")
        return means - (parameters["control"] if arms.has_control(self) else 0)

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        mean = arms.by_row(arms.by_arm(self, parameters), patients)
        if (trend := trend_of(patients)) is not None:
            mean = mean + trend
        return normal_sums(patients["count"], mean, parameters["sd"], rng, self.options.sd is None)

    def prepare(self, patients: Patients) -> Patients:
        if self.options.sd is not None:
            return patients
        return patients.with_columns({"outcome_squared": patients["outcome"] ** 2})

    def _statistics(self, patients: Patients) -> tuple[Array, Array, Array]:
        """Each arm's average, the summed squared deviations from them, and the sd."""
        count = patients["count"]
        average = patients["outcome"] / np.maximum(count, 1)
        if self.options.sd is not None:
            return average, np.zeros(()), np.asarray(self.options.sd)
        deviations = np.maximum(patients["outcome_squared"] - count * average**2, 0)
        squares, degrees = deviations.sum(axis=-1), np.maximum(count - 1, 0).sum(axis=-1)
        return average, squares, priors.sd_estimate(squares, degrees, self.priors["sd"])

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        average, squares, sd = self._statistics(patients)
        unknown, order = self.options.sd is None, arms.stan_order(self)
        return {
            "arms": len(self.arms),
            "patients": patients["count"][order].astype(float),
            "average": average[order],
            "squares": float(squares),
            "sd_unknown": int(unknown),
            "sd_guess": float(sd),
            "sd_prior": self.priors["sd"].arguments[0] if unknown else np.empty(0),
            **priors.mixture_data(arms.role_priors(self), ("mu", "sigma")),
            **dict(zip(("other_mu", "other_sigma"), arms.other_priors(self), strict=True)),
        }

    def summaries(self, patients: Patients) -> Mapping[str, Any]:
        average, _, sd = self._statistics(patients)
        count = patients["count"]
        means, variances = zip(
            *(
                _posterior_moments(self.priors[arm], average[:, i], count[:, i], sd)
                for i, arm in enumerate(self.arms)
            ),
            strict=True,
        )
        summaries = {
            "estimate": arms.less_control(self, np.column_stack(means)),
            "standard_error": np.sqrt(arms.less_control(self, np.column_stack(variances), 1)),
            "treated": count[:, self.arms.index(self.compared[0])],
        }
        # Under vague priors the outcomes' level has no bearing on delta.
        vague = all(priors.has_default_prior(self, arm) for arm in self.arms)
        if arms.has_control(self) and not vague:
            summaries["control_average"] = average[:, self.arms.index("control")]
        if self.options.sd is None and any(self.priors[arm].components[1:] for arm in self.arms):
            summaries["log_sd"] = np.log(sd)
        return summaries

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        known = {} if self.options.sd is None else {"sd": np.full(size, self.options.sd)}
        draws = known | {name: prior.sample(size, rng) for name, prior in self.priors.items()}
        return {"sd": draws["sd"], **arms.as_parameters(self, draws)}

    def one_comparison(self, arm: str) -> Model | None:
        return arms.alone(self, arm) if self.options.sd and type(self) is Normal else None

    def prior_effective_sizes(self) -> Mapping[str, float]:
        if self.options.sd is None:
            return {}
        return {arm: self.options.sd**2 * normal_information(self.priors[arm]) for arm in self.arms}


def normal_sums(
    count: Array, mean: Array, sd: Array, rng: np.random.Generator, squares: bool
) -> dict[str, Array]:
    """Draw the sum of so many normal outcomes in each row, and perhaps that of their `squares`."""
    count = count.astype(float)
    total = count * mean + sd * np.sqrt(count) * rng.standard_normal(count.shape)
    if not squares:
        return {"outcome": total}
    deviations = 2 * sd**2 * rng.standard_gamma(np.maximum(count - 1, 0) / 2)
    return {"outcome": total, "outcome_squared": deviations + total**2 / np.maximum(count, 1)}


def _posterior_moments(
    prior: Distribution, average: Array, count: Array, sd: Array
) -> tuple[Array, Array]:
    """The mean and variance of one arm's mean, given the sd."""
    mu, sigma = prior.arguments.T[..., np.newaxis]
    total = sd**2 + count * sigma**2
    means, variances = average + (mu - average) * sd**2 / total, (sd * sigma) ** 2 / total
    if len(mu) == 1:
        return means[0], variances[0]
    evidence = -0.5 * (np.log(total) + count * (average - mu) ** 2 / total)
    weights = softmax(np.log(prior.weights)[:, np.newaxis] + evidence, axis=0)
    mean = (weights * means).sum(axis=0)
    return mean, (weights * (variances + (means - mean) ** 2)).sum(axis=0)
