"""The regressions that other built-in models hand their analysis to, on patients or on sums."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Model
from seqstan.models.linear import WITHIN, Linear
from seqstan.spec import Distribution
from seqstan.trial.patients import Patients

Kind = TypeVar("Kind", bound=Model)
_FROM_SPEC = ("arms", "options", "covariates", "priors", "has_named_arms", "_has_stages")


def sibling(model: Model, kind: type[Kind], **changes: Any) -> Kind:
    """A model of that kind with the same settings from the spec, but for those changes."""
    other = kind()
    vars(other).update({k: v for k, v in vars(model).items() if k in _FROM_SPEC} | changes)
    return other


def widened(prior: Distribution, factor: float) -> Distribution:
    """A normal or lognormal prior with its sd so many times as large."""
    (part,) = prior.components
    return Distribution(
        "", (replace(part, arguments=(part.arguments[0], factor * part.arguments[1])),)
    )


def as_means(sums: Patients) -> Patients:
    """Rows of sums as a regression takes them: a mean outcome, and the squares about it."""
    mean = sums["outcome"] / np.maximum(sums["count"], 1e-30)
    columns = {"outcome": mean}
    if "outcome_squared" in sums:
        columns[WITHIN] = np.maximum(sums["outcome_squared"] - mean * sums["outcome"], 0)
    return sums.with_columns(columns)


class SumsLinear(Linear):
    """A linear regression whose sd may be known, and whose priors may be on any `combinations`.

    Those are a square matrix, which times the terms is normal, with the means and the sds.
    """

    known_sd: float | None = None
    combinations: tuple[Array, Array, Array] | None = None

    @property
    def _prior(self) -> tuple[Array, Array, Array]:
        mean, sd = self.combinations[1:] if self.combinations else self.standardised_prior
        return self.combinations[0] if self.combinations else np.eye(len(mean)), mean, sd

    def _sd(self, squares: Array, degrees: Array) -> Array:
        return (
            np.full(len(squares), self.known_sd) if self.known_sd else super()._sd(squares, degrees)
        )

    def with_prior(self, terms: Array, gradient: Array, curvature: Array) -> tuple[Array, Array]:
        if self.combinations is None:
            return super().with_prior(terms, gradient, curvature)
        rows, mean, sd = self.combinations
        curvature = curvature * (1 + 1e-14 * np.eye(len(rows))) + rows.T / sd**2 @ rows
        return gradient + (mean - terms @ rows.T) / sd**2 @ rows, curvature

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        fit, (rows, mean, sd) = self._fit(patients.repeated(1)), self._prior
        residuals = fit.residuals[0]
        weighted, within = patients["count"] * residuals, np.sum(patients.get(WITHIN, 0))
        return {
            "terms": len(mean),
            "others": len(self.others),
            "scales": self.scales,
            "prior_design": rows,
            "prior_mean": mean,
            "prior_sd": sd,
            "sd_unknown": int(not self.known_sd),
            "sd_guess": float(fit.sd[0]),
            "sd_prior": np.empty(0) if self.known_sd else self.priors["sd"].arguments[0],
            "patients": float(patients["count"].sum()),
            "guess": fit.terms[0],
            "design_square": fit.design_square[0],
            "design_by_residual": self.design(patients) @ weighted,
            "residual_square": float(weighted @ residuals + within),
        }


def slope_of_delta(rate: Array, contrast: str) -> Array:
    """How far delta, on its scale, moves with the log odds ratio around those rates."""
    return {"difference": rate * (1 - rate), "ratio": 1 - rate}.get(contrast, np.ones_like(rate))
