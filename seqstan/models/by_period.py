"""The linear and the logistic model with an effect of each stage, free or smoothed.

The smoothed one is the Bayesian time machine of Saville et al. (2022): counting back from the
latest stage, whose effect is 0, the effects follow a second-order random walk.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Parameters
from seqstan.models.inner_regressions import SumsLinear, as_means, sibling, slope_of_delta
from seqstan.models.linear import Linear
from seqstan.models.logistic import Logistic
from seqstan.models.normal import normal_sums
from seqstan.models.shared.regression import INTERCEPT, RegressionModel, Regressor
from seqstan.models.shared.shrinkage import Shrinkage, second_differences, with_shrinkage
from seqstan.software import STAN_MODELS
from seqstan.spec import parse_distribution
from seqstan.spec.platform import STAGE
from seqstan.special import expit
from seqstan.trial.patients import Patients

_BACK = "stages back"  # a column: 1 for the latest stage, 2 for the one before, and so on
_FLAT = 1e3  # times the sd of a stage's usual prior, where the random walk stands in for that


class ByPeriod(RegressionModel):
    """A regression whose analysis has a further term for each stage but the latest.

    Without covariates it is `grouped`, with a row for each stage and arm.
    """

    _reads_stages, default_trials = True, 200_000
    smooths: ClassVar[bool] = False
    _analysed_by: ClassVar[type[Any]]

    @property
    def grouped(self) -> bool:  # type: ignore[override]
        return hasattr(self, "covariates") and not self.covariates.names

    @property
    def label(self) -> str:
        return f"{super().label} with {'a smoothed trend' if self.smooths else 'period effects'}"

    def default_priors(self) -> Mapping[str, str]:
        if self.smooths:
            return {**super().default_priors(), "trend_precision": "gamma(0.1, 0.01)"}
        return {**super().default_priors(), "period_effect": f"normal(0, {self.prior_sds[-1]:.3g})"}

    def _adapted_program(self, program: Any) -> Any:
        return with_shrinkage(program, "standardised")

    @cached_property
    def _regressions(self) -> dict[int, Any]:
        return {}

    def _analysis(self, patients: Patients) -> tuple[Any, Patients, Shrinkage]:
        """The regression with a term for each stage so far, its data, and those terms' prior."""
        now = int(patients[STAGE].max(where=patients["count"] > 0, initial=1))
        if now not in self._regressions:
            earlier = [Regressor(_BACK, back) for back in range(2, now + 1)]
            prior = self.priors.get("period_effect") or parse_distribution(
                f"normal(0, {self.prior_sds[-1]})"
            )
            self._regressions[now] = sibling(
                self,
                self._analysed_by,
                regressors=[*self.regressors, *earlier],
                centres=np.append(self.centres, np.zeros(now - 1)),
                scales=np.append(self.scales, np.ones(now - 1)),
                priors=self.priors | {f"{each.name}_coefficient": prior for each in earlier},
            )
        regression, first = self._regressions[now], 2 + len(self.regressors)
        rows = as_means(patients) if self.grouped else patients
        walk = second_differences(
            [*range(first, first + now - 1)] * self.smooths, regression.term_count
        )
        smoothing = Shrinkage(walk, self.priors.get("trend_precision"))
        return regression, rows.with_columns({_BACK: now + 1 - patients[STAGE]}), smoothing

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        regression, rows, smoothing = self._analysis(patients)
        data = dict(regression.stan_data(rows))
        data["prior_sd"] = data["prior_sd"] * np.where(smoothing.contrasts.any(axis=0), _FLAT, 1)
        modes, covariances = regression.normal_posterior(rows.repeated(1))
        return data | smoothing.stan_data(modes[0], covariances[0])

    def summarise(self, patients: Patients) -> dict[str, Array]:
        regression, rows, smoothing = self._analysis(patients)
        modes, covariances = regression.normal_posterior(rows)
        means, mixed, log_spread = smoothing.moments(modes, covariances)
        effects = regression.effects
        errors = np.sqrt(np.abs(mixed[:, effects, effects]))
        slopes, found = self._further_summaries(means[:, [INTERCEPT]] + means[:, effects] / 2)
        if self.smooths:
            unsmoothed = np.sqrt(np.abs(covariances[:, effects, effects]))
            pulls = (means - modes)[:, effects] / unsmoothed
            found |= {"log_spread": log_spread, "pull": pulls, "narrowing": errors / unsmoothed}
        found["log_patients"] = np.log(patients["count"].sum(axis=1) + 1.0)
        return {"estimate": slopes * means[:, effects], "standard_error": slopes * errors, **found}

    def _further_summaries(self, levels: Array) -> tuple[Array | float, dict[str, Array]]:
        """What takes the effects to delta's scale at those levels, and any summaries of them."""
        return 1.0, {}

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        draws = super().sample_prior(size, rng).items()
        return {name: v for name, v in draws if name not in ("period_effect", "trend_precision")}


class PeriodLinear(ByPeriod, Linear):
    stan_file, _analysed_by = STAN_MODELS / "sums_linear.stan", SumsLinear

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        if not self.grouped:
            return super().simulate(parameters, patients, rng)
        mean = self.predictor(parameters, patients)
        return normal_sums(patients["count"], mean, parameters["sd"], rng, squares=True)

    def prepare(self, patients: Patients) -> Patients:
        squares = {"outcome_squared": patients["outcome"] ** 2}
        return patients.with_columns(squares) if self.grouped else patients


class PeriodLogistic(ByPeriod, Logistic):
    _analysed_by = Logistic

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        if not self.grouped:
            return super().simulate(parameters, patients, rng)
        return {
            "outcome": rng.binomial(patients["count"], expit(self.predictor(parameters, patients)))
        }

    def _further_summaries(self, levels: Array) -> tuple[Array | float, dict[str, Array]]:
        return slope_of_delta(expit(levels), self.options.delta), {"level": levels}


class SmoothedLinear(PeriodLinear):
    smooths = True


class SmoothedLogistic(PeriodLogistic):
    smooths = True
