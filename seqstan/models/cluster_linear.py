"""Normal outcomes in a trial that randomizes clusters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Parameters
from seqstan.models.linear import Linear
from seqstan.models.shared import priors
from seqstan.models.shared.clustered import Clustered, ClusterSums
from seqstan.models.shared.newton import inverse, times
from seqstan.models.shared.regression import INTERCEPT
from seqstan.software import STAN_MODELS
from seqstan.trial.patients import Patients

_PRIOR_RANGE = 8  # of the log of the clusters' sd, in draws from a prior that has no upper end


class ClusterLinear(Clustered, Linear):
    """`sd` is within a cluster. A row has the sum of its outcomes, and their `squares` about it.

    The default prior for the clusters' sd is the reference one: flat in the log variance of a
    cluster's mean. With clusters of one size it gives the t test on their means.
    """

    stan_file = STAN_MODELS / "cluster_linear.stan"
    cluster_prior = priors.VAGUE_MEAN

    @property
    def _has_reference_prior(self) -> bool:
        return priors.has_default_prior(self, "cluster_sd")

    @property
    def _prior_notes(self) -> list[str]:
        note = (
            "The prior for cluster_sd is flat in the log variance of a cluster's mean. The normal "
            "factor that is shown only makes it proper."
        )
        return [note] if self._has_reference_prior else []

    def _log_prior(self, sds: Array, typical_variance: Array) -> Array:
        reference = np.log(sds / (sds**2 + typical_variance)) if self._has_reference_prior else 0
        return super()._log_prior(sds, typical_variance) + reference

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        draws = dict(super().sample_prior(size, rng))
        if self._has_reference_prior:
            draws["cluster_sd"] = draws["sd"] * np.exp(rng.uniform(0, _PRIOR_RANGE, size))
        return draws

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        mean, sd = self.clustered_predictor(parameters, patients, rng), parameters["sd"]
        count, noise = patients["count"].astype(float), sd * rng.standard_normal(patients.shape)
        if not self._sums_clusters:
            return {"outcome": mean + noise}
        squares = 2 * sd**2 * rng.standard_gamma(np.maximum(count - 1, 0) / 2)
        return {"outcome": count * mean + np.sqrt(count) * noise, "squares": squares}

    def prepare(self, patients: Patients) -> Patients:
        return patients.with_columns({"squares": 0.0}) if self._sums_clusters else patients

    def _within(self, patients: Patients) -> tuple[ClusterSums, Array]:
        """The sums with a weight of 1 for each person, and the sd within clusters."""
        count = patients["count"].astype(float)
        sums = self.sums(patients, patients["outcome"] / np.maximum(count, 1), count)
        squares = sums.response_square + (patients.get("squares", 0) * (count > 0)).sum(axis=1)
        ridge = 1e-9 * np.eye(sums.design.shape[1])  # the cluster's own terms do not vary within it
        slopes = times(inverse(sums.design_square + ridge), sums.design_by_response)
        left = np.maximum(squares - (slopes * sums.design_by_response).sum(axis=1), 1e-12 * squares)
        degrees = count.sum(axis=1) - sums.clusters - len(self.regressors)
        sd = priors.sd_estimate(left, degrees, self.priors["sd"])
        return sums._replace(response_square=squares), sd

    def _likely_sd(self, sums: ClusterSums) -> Array:
        first = self.likely_sd(sums, np.sqrt(sums.typical_variance))[0]
        return self.likely_sd(sums, first)[0]

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        sums, sd = self._within(patients.repeated(1))
        weighted = sums.scaled(sd**-2)
        likely = self._likely_sd(weighted)
        given = self.given_sds(weighted, likely[:, np.newaxis])
        guess, (variances, axes) = given.terms[0, 0], np.linalg.eigh(given.covariance[0, 0])
        square, slope = sums.design_square[0], sums.design_by_response[0]
        return {
            **self.cluster_data(weighted, likely),
            "sd_prior": self.priors["sd"].arguments[0],
            "reference": int(self._has_reference_prior),
            "sizes": sums.weight[0],
            "cluster_residual": (sums.response[0] - guess @ sums.design[0]) * (sums.weight[0] > 0),
            "guess": guess,
            "sd_guess": sd.item(),
            "axes": axes * np.sqrt(np.maximum(variances, 1e-15 * variances.max())),
            "design_square": square,
            "design_by_residual": slope - square @ guess,
            "residual_square": max(
                sums.response_square[0] - guess @ (2 * slope - square @ guess), 0
            ),
        }

    def summarise(self, patients: Patients) -> dict[str, Array]:
        sums, sd = self._within(patients)
        sums = sums.scaled(sd**-2)
        terms, found = self.over_sds(sums, self._likely_sd(sums))
        found["cluster_sd"] = found["cluster_sd"] / sd
        is_vague = priors.has_default_prior(self, "intercept")
        return found if is_vague else found | {"level": terms[:, INTERCEPT]}
