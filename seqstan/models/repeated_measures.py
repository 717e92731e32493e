"""Normal outcomes at several visits in two arms or more, with an unstructured covariance."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Parameters
from seqstan.models.shared import arms, priors
from seqstan.models.shared.regression import INTERCEPT, RegressionModel
from seqstan.models.shared.scenarios import require, require_keys
from seqstan.models.shared.visit_sums import VisitFit, VisitSums, fit_visits, visit_sums
from seqstan.models.visits import VisitModel
from seqstan.software import STAN_MODELS
from seqstan.spec.messages import BadKeyError
from seqstan.trial.patients import Patients
from seqstan.trial.precision import normals
from seqstan.trial.stages import trend_of

_LEAST_EIGENVALUE = 1e-6  # of a correlation matrix
_ROUNDING = 1e-13  # below it, such an eigenvalue is taken for 0


class RepeatedMeasures(VisitModel, RegressionModel):
    stan_file = STAN_MODELS / "repeated_measures.stan"
    effect = "difference"
    prior_sds = (priors.VAGUE_SD,) * 3
    missed_visits = True
    control_scale = "identity"

    @property
    def label(self) -> str:
        return "repeated measures"

    @property
    def delta_label(self) -> str:
        adjusted = "adjusted " if self.covariates.names else ""
        contrast = f"{arms.subject(self)} minus control"
        return f"the {adjusted}difference in means at the last visit, {contrast}"

    @property
    def _visits(self) -> int:
        return len(self.options.visits)

    def default_priors(self) -> Mapping[str, str]:
        earlier = {"earlier_difference": priors.VAGUE_MEAN} if self._visits > 1 else {}
        return {**super().default_priors(), **earlier, "sd": priors.VAGUE_SPREAD}

    @cached_property
    def _prior(self) -> tuple[Array, Array]:
        """The standardised terms' means and sds, each of shape (visits, terms)."""
        mean, sd = (np.tile(each, (self._visits, 1)) for each in self.standardised_prior)
        if self._visits > 1:
            earlier = np.s_[:-1, self.effects]
            mean[earlier], sd[earlier] = self.priors["earlier_difference"].arguments[0]
        return mean, sd

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        keys: list[Any] = [*arms.arm_keys(self), "sd", *self.coefficient_keys]
        lists = [key for key, values in scenario.items() if values.ndim > 1]
        keys += ["correlation"] * (self._visits > 1)
        require_keys(scenario, keys, ["correlation"] * (self._visits == 1), lists, ["correlation"])
        for key in lists:
            if key != "correlation" and scenario[key].shape[1:] != (self._visits,):
                remedy = f"give {self._visits} values, one for each visit, or one value for all."
                raise BadKeyError(key, None, remedy)
        self._check_correlation(scenario)
        truth = self._truth(scenario)
        sd = truth["sd"]
        require("sd", sd > 0, "keep it above 0")
        priors.require_weak_spread(self, sd)
        priors.require_weak_mean(self, "intercept", "control", truth["intercept"], sd)
        parts = {"difference": np.s_[:, -1:], "earlier_difference": np.s_[:, :-1]}
        for arm, effect in zip(self.compared, self._effects_in(truth).swapaxes(0, 1), strict=True):
            given = arm if arm in scenario else "effect"
            for name in (name for name in parts if name in self.priors):
                priors.require_weak_mean(self, name, given, effect[parts[name]], sd[parts[name]])
        for i, key in enumerate(self.coefficient_keys):
            priors.require_weak_mean(
                self, key, key, truth["coefficients"][:, i] * self.scales[i], sd
            )

    def _check_correlation(self, scenario: Mapping[str, Any]) -> None:
        visits = self._visits
        if np.shape(scenario.get("correlation", 0))[1:] not in ((), (visits, visits)):
            remedy = f"give one number, or a matrix as {visits} lists of {visits} numbers."
            raise BadKeyError("correlation", None, remedy)
        matrix = self._correlation(scenario)
        if not (np.allclose(matrix, matrix.mT) and np.allclose(np.einsum("tii->ti", matrix), 1)):
            remedy = "give a symmetric matrix of numbers, with 1 on its diagonal."
            raise BadKeyError("correlation", None, remedy)
        remedy = "no outcomes can be so correlated, as the matrix is not positive definite"
        if np.ndim(scenario.get("correlation", 0)) == 1:
            remedy = f"keep it above {-1 / max(visits - 1, 1):.3g} and below 1"
        require("correlation", np.linalg.eigvalsh(matrix)[:, 0] > _LEAST_EIGENVALUE, remedy)

    def _correlation(self, scenario: Parameters) -> Array:
        given = np.asarray(scenario.get("correlation", 0), dtype=float)
        if given.ndim == 3:
            return given
        # A design prior's far tail, too rare for the check to meet, may still be impossible.
        least = -1 / max(self._visits - 1, 1)
        given = given.clip(least + _LEAST_EIGENVALUE / 100, 1 - _LEAST_EIGENVALUE / 100)
        return np.where(np.eye(self._visits) > 0, 1, given.reshape(-1, 1, 1))

    def _truth(self, scenario: Parameters) -> dict[str, Array]:
        shape = (len(scenario["control"]), self._visits)
        by_visit = {
            key: np.broadcast_to(values.reshape(shape[0], -1), shape).astype(float)
            for key, values in scenario.items()
            if key != "correlation"
        }
        coefficients = np.array([by_visit[key] for key in self.coefficient_keys])
        effects = [
            by_visit[arm] - by_visit["control"] if arm in by_visit else by_visit["effect"]
            for arm in self.compared
        ]
        return {
            "intercept": by_visit["control"],
            **self._as_effects(np.stack(effects, axis=1)),
            "coefficients": coefficients.reshape(-1, *shape).transpose(1, 0, 2),
            "sd": by_visit["sd"],
        }

    def _as_effects(self, values: Array) -> dict[str, Array]:
        """From shape (trials, compared arms, visits) to the Stan program's variables."""
        return {**self.as_effects(values), self.effect: values[:, 0]}

    def _effects_in(self, parameters: Parameters) -> Array:
        """The inverse of `_as_effects`."""
        first = parameters[self.effect][:, np.newaxis]
        return np.hstack([first, parameters["other_effects"]]) if self.others else first

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        truth = self._truth(scenario)
        return truth | {"sd": np.abs(truth["sd"]), "correlation": self._correlation(scenario)}

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        visits, (mean, sd) = self._visits, self._prior
        terms = rng.normal(mean.T, sd.T, (size, *mean.T.shape))
        # A Wishart matrix with one more degree of freedom than rows has uniform correlations.
        root = rng.standard_normal((size, visits, visits + 1))
        root /= np.linalg.norm(root, axis=2, keepdims=True)
        return {
            "intercept": terms[:, INTERCEPT],
            **self._as_effects(terms[:, self.effects]),
            "coefficients": terms[:, 2 : 2 + len(self.scales)] / self.scales[:, np.newaxis],
            "sd": self.priors["sd"].sample((size, visits), rng),
            "correlation": root @ root.mT,
        }

    def delta(self, parameters: Parameters) -> Array:
        return self._effects_in(parameters)[..., -1]

    def _means(self, parameters: Parameters, patients: Patients) -> Array:
        """Shape (trials, visits, rows)."""
        terms = [parameters[name][:, np.newaxis] for name in ("intercept", "difference")]
        if self.covariates.names:
            terms.append(parameters["coefficients"] * self.scales[:, np.newaxis])
        if self.others:
            terms.append(parameters["other_effects"])
        return np.concatenate(terms, axis=1).mT @ self.design(patients)

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        root = parameters["sd"][..., np.newaxis] * np.linalg.cholesky(parameters["correlation"])
        outcome = self._means(parameters, patients)
        outcome += root @ normals(outcome.shape, rng, self._precision).astype(float, copy=False)
        if (trend := trend_of(patients)) is not None:
            outcome += trend[:, np.newaxis]
        return {"outcome": outcome.mT}

    def complete(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        sd, mean = parameters["sd"][:, np.newaxis], self._means(parameters, patients).mT
        covariance = parameters["correlation"] * sd * sd.mT
        return {"outcome": self.complete_normal(patients["outcome"], mean, covariance, rng)}

    def _fit(self, patients: Patients) -> tuple[VisitSums, VisitFit]:
        outcomes = [patients[name] for name in patients.arrays["outcome"]]
        sums = visit_sums(self.design(patients), outcomes, patients["count"])
        return sums, fit_visits(sums, *self._prior, self.priors["sd"])

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        sums, fit = self._fit(patients.repeated(1))
        guess, covariance, scale, root = (values[0] for values in fit)
        (mean, sd), (visits, terms) = self._prior, guess.shape
        # The sampler moves the terms by `root` times a matrix, whose columns it lays end to end.
        whitening = np.kron(np.linalg.inv(root / scale[:, np.newaxis]), np.eye(terms))
        order = np.arange(guess.size).reshape(visits, terms).T.ravel()
        axes = _root((whitening @ covariance @ whitening.T)[np.ix_(order, order)], _ROUNDING)

        shift = guess.copy()
        shift[:, INTERCEPT] -= sums.level[0]
        to_residuals = np.tile(np.eye(terms + visits), (len(sums.seen), 1, 1))
        to_residuals[:, terms:, :terms] = -shift * sums.seen[..., np.newaxis]
        roots = _root(to_residuals @ sums.squares[:, 0] @ to_residuals.mT, 0)
        residuals = roots[:, terms:]
        patients_by_pattern, seen = sums.squares[:, 0, 0, 0], sums.seen.astype(float)
        gap = (np.diff(seen, axis=1) > 0).any(axis=1)
        design, unbroken = (
            each[~gap].transpose(1, 0, 2).reshape(each.shape[1], -1)
            for each in (roots[:, :terms], residuals)
        )
        return {
            "visits": visits,
            "terms": terms,
            "others": len(self.others),
            "prior_mean": mean.T,
            "prior_sd": sd.T,
            "scales": self.scales,
            "sd_prior": self.priors["sd"].arguments[0],
            "guess": guess.T,
            "root_guess": root,
            "axes": axes,
            "unbroken_patients": patients_by_pattern[~gap] @ seen[~gap],
            "columns": design.shape[1],
            "unbroken_design": design,
            "unbroken_residuals": unbroken,
            "counts": np.repeat(seen[~gap].T, terms + visits, axis=1),
            "patterns": int(gap.sum()),
            "patients": patients_by_pattern[gap],
            "seen": seen[gap],
            "design_root": roots[gap, :terms],
            "residual_root": residuals[gap],
        }

    def summarise(self, patients: Patients) -> dict[str, Array]:
        fit = self._fit(patients)[1]
        place = (self._visits - 1) * fit.terms.shape[2] + np.array(self.effects)
        # Rounding can spoil the variance when there are fewer patients than terms.
        per_sd = np.sqrt(np.maximum(np.abs(fit.covariance[:, place, place]), 1e-300))
        return {
            "estimate": fit.terms[:, -1, self.effects],
            "standard_error": per_sd * fit.scale[:, -1:],
            "log_sd": np.log(np.linalg.norm(fit.root[:, -1], axis=1)),
        }


def _root(square: Array, least: float) -> Array:
    """R with R R' = `square`, which may be singular, found on the scale of its diagonal."""
    units = np.sqrt(np.maximum(np.abs(np.einsum("...ii->...i", square)), 1e-300))[..., np.newaxis]
    values, vectors = np.linalg.eigh(square / units / units.mT)
    values = np.where(values > _ROUNDING, values, least)
    return units * (vectors * np.sqrt(values)[..., np.newaxis, :]) @ vectors.mT
