"""Binary outcomes in a trial that randomizes clusters."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Parameters
from seqstan.models.logistic import FLATTENING, Logistic
from seqstan.models.shared.clustered import Clustered, ClusterSums
from seqstan.models.shared.regression import INTERCEPT, distinct_rows, predict
from seqstan.software import STAN_MODELS
from seqstan.spec import parse_distribution
from seqstan.special import expit, logit
from seqstan.trial.clusters import CLUSTER
from seqstan.trial.covariates import even_sample
from seqstan.trial.patients import Patients

_NODES = 9  # of the quadrature over each cluster's effect
_STEPS = 3


class ClusterLogistic(Clustered, Logistic):
    """Rates are averages over clusters, and an odds ratio is that within one cluster.

    A row's `outcome` is its number of responses.
    """

    stan_file = STAN_MODELS / "cluster_logistic.stan"
    cluster_prior = "normal(0, 1)"

    @property
    def delta_label(self) -> str:
        return super().delta_label.replace("adjusted", "cluster-specific")

    @cached_property
    def deviations(self) -> Array:
        """A cluster's effect varies over the population as a further covariate would."""
        normal = {**self.covariates.distributions, CLUSTER: parse_distribution("normal(0, 1)")}
        scores = even_sample(replace(self.covariates, distributions=normal))[:, -1]
        return np.column_stack([super().deviations, scores])

    def _spreads(self, values: Parameters, coefficients: Array) -> Array:
        return np.hstack([coefficients, np.abs(values["cluster_sd"])])

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        rate = expit(self.clustered_predictor(parameters, patients, rng))
        if self._sums_clusters:
            return {"outcome": rng.binomial(patients["count"], rate)}
        return {"outcome": (rng.random(patients.shape) < rate).view(np.int8)}

    def _linearised(self, patients: Patients) -> tuple[ClusterSums, Array]:
        """The normal regression that is like this near its mode, and the clusters' likely sd."""
        count, cluster = patients["count"].astype(float), patients[CLUSTER] - 1
        responses, design = patients["outcome"] * (count > 0), self.design(patients)
        overall = (responses.sum(axis=1, keepdims=True) + 0.5) / (
            count.sum(axis=1, keepdims=True) + 1
        )
        linear, sd = np.broadcast_to(logit(overall), count.shape), np.full(len(count), 0.5)
        for step in range(_STEPS):
            rate = expit(linear.clip(-8, 8))
            weight = count * rate * (1 - rate)
            response = linear + (responses - count * rate) / np.maximum(weight, 1e-9)
            sums = ClusterSums.of(cluster, design, response, weight)
            sd, terms, effects = self.likely_sd(sums, sd)
            if step < _STEPS - 1:
                moved = predict(design, terms) + np.take_along_axis(effects, cluster, axis=1)
                linear = linear + (moved - linear).clip(-2, 2)
        return sums, sd

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        sums, likely = self._linearised(patients.repeated(1))
        design, count = self.design(patients), patients["count"]
        rows, sizes, responses = distinct_rows(
            np.vstack([patients[CLUSTER], design]), count, patients["outcome"]
        )
        design[self.effects] = 0
        profiles, profile_sizes = distinct_rows(design, count)
        edges = 1 + np.searchsorted(rows[:, 0], 1 + np.arange(sums.weight.size + 1))
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        return {
            **self.cluster_data(sums, likely),
            "typical_variance": sums.typical_variance.item(),
            "cluster_level": sums.response[0],
            "cluster_precision": sums.weight[0],
            "cluster_start": edges[:-1],
            "cluster_end": edges[1:],
            "rows": len(rows),
            "cluster": rows[:, 0].astype(int),
            "design": rows[:, 1:],
            "patients": sizes,
            "responses": responses,
            "nodes": _NODES,
            "node": nodes,
            "node_weight": weights / weights.sum(),
            "marginal": int(self._marginal),
            "profiles": len(profiles),
            "untreated_design": profiles,
            "profile_share": profile_sizes / profile_sizes.sum(),
        }

    def summarise(self, patients: Patients) -> dict[str, Array]:
        terms, found = self.over_sds(*self._linearised(patients))
        level, effect = terms[:, [INTERCEPT]], found["estimate"]
        strength = np.linalg.norm(terms[:, 2 : 2 + len(self.regressors)], axis=1)
        found |= {"level": level + effect / 2} | ({"strength": strength} if self.regressors else {})
        if self._marginal:
            flattening = np.sqrt(1 + FLATTENING * (found["cluster_sd"] ** 2 + strength**2))[:, None]
            step = np.where(np.abs(effect) > 1e-6, effect, 1e-6)
            slope = (expit((level + step) / flattening) - expit(level / flattening)) / step
            found |= {name: slope * found[name] for name in ("estimate", "standard_error")}
        return found
