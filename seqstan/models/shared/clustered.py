"""What the regressions of a cluster trial share: a normal intercept for each cluster."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Parameters
from seqstan.models.shared.newton import inverse_and_pivots
from seqstan.models.shared.regression import RegressionModel, predict
from seqstan.models.shared.scenarios import require
from seqstan.special import softmax
from seqstan.trial.clusters import CLUSTER, cluster_effects
from seqstan.trial.patients import Patients

_NODES = (np.arange(8) + 0.5) / 8  # over the plausible range of the clusters' sd
_BELOW, _ABOVE = 3.2, 4.2  # that range, in standard errors of the log variance of a cluster's mean


class ClusterSums(NamedTuple):
    """A regression's weighted sums, by trial. A weight is the precision of a row's response.

    Each cluster has its total `weight`, and its means of the `design` and of the `response`.
    The other sums are of the rows' departures from their cluster's means.
    """

    weight: Array
    design: Array
    response: Array
    design_square: Array
    design_by_response: Array
    response_square: Array

    @classmethod
    def of(cls, cluster: Array, design: Array, response: Array, weight: Array) -> "ClusterSums":
        """`cluster` counts from 0, and `design` has shape (trials, terms, rows)."""
        trials, terms, rows = design.shape
        if np.array_equal(cluster[0], np.arange(rows)):
            nothing = np.zeros((trials, terms, terms)), np.zeros((trials, terms)), np.zeros(trials)
            return cls(weight, design, response, *nothing)
        clusters = int(cluster.max(initial=0)) + 1
        cells = (cluster + clusters * np.arange(trials)[:, np.newaxis]).ravel()

        def summed(values: Array) -> Array:
            return np.bincount(cells, values.ravel(), trials * clusters).reshape(trials, clusters)

        total, columns = summed(weight), [*design.swapaxes(0, 1), response]
        means = (
            np.stack([summed(weight * v) for v in columns], axis=1) / total.clip(1e-300)[:, None]
        )
        each = zip(columns, means.swapaxes(0, 1), strict=True)
        apart = np.stack([v - mean.take(cells).reshape(v.shape) for v, mean in each], axis=1)
        square = (apart * weight[:, np.newaxis]) @ apart.mT
        within = square[:, :-1, :-1], square[:, :-1, -1], square[:, -1, -1]
        return cls(total, means[:, :-1], means[:, -1], *within)

    def scaled(self, precision: Array) -> "ClusterSums":
        """With each trial's weights so many times as large."""
        each = precision[:, np.newaxis]
        within = self.design_square * each[..., np.newaxis], self.design_by_response * each
        return ClusterSums(
            self.weight * each,
            self.design,
            self.response,
            *within,
            self.response_square * precision,
        )

    @property
    def clusters(self) -> Array:
        return np.count_nonzero(self.weight, axis=1)

    @property
    def typical_variance(self) -> Array:
        """Of a cluster's mean response, from its own rows alone."""
        return np.maximum(self.clusters, 1) / np.maximum(self.weight.sum(axis=1), 1e-300)


class Conditional(NamedTuple):
    """The terms' normal posterior, given each of several sds of the clusters.

    Each has shape (trials, sds, ...). `precision` is of each cluster's mean response.
    """

    terms: Array
    covariance: Array
    precision: Array
    log_likelihood: Array


class Clustered(RegressionModel):
    """To be mixed into a regression model. Without covariates, a row holds a cluster's sums."""

    cluster_prior: ClassVar[str]
    """The default for the sd between clusters. It is cut at 0."""
    _spread_priors = ("cluster_sd",)

    @property
    def _sums_clusters(self) -> bool:
        return not self.covariates.names

    @property
    def label(self) -> str:
        return f"random-intercept {super().label}"

    def default_priors(self) -> Mapping[str, str]:
        return {**super().default_priors(), "cluster_sd": f"{self.cluster_prior} T[0, ]"}

    def require_scenario_keys(self, scenario: Mapping[str, Any], *more: str) -> None:
        super().require_scenario_keys(scenario, *more, "cluster_sd")
        require("cluster_sd", scenario["cluster_sd"] >= 0, "use 0 or more")

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        return {**super().parameters(scenario, rng), "cluster_sd": np.abs(scenario["cluster_sd"])}

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        spread = self.priors["cluster_sd"].sample(size, rng)
        return {**super().sample_prior(size, rng), "cluster_sd": spread}

    def clustered_predictor(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Array:
        known = parameters.get("cluster_effects")
        effects = cluster_effects(patients, parameters["cluster_sd"], rng, known)
        return self.predictor(parameters, patients) + effects

    def sums(self, patients: Patients, response: Array, weight: Array) -> ClusterSums:
        return ClusterSums.of(patients[CLUSTER] - 1, self.design(patients), response, weight)

    def given_sds(self, sums: ClusterSums, sds: Array) -> Conditional:
        """`sds` has shape (trials, any)."""
        (mean, sd), weight = self.standardised_prior, sums.weight[:, np.newaxis]
        precision = weight / (1 + weight * sds[..., np.newaxis] ** 2)
        trials, terms, _ = sums.design.shape
        products = (sums.design[:, np.newaxis] * sums.design[:, :, np.newaxis]).reshape(
            trials, terms**2, -1
        )
        curvature = (precision @ products.mT).reshape(trials, -1, terms, terms)
        curvature += (sums.design_square * (1 + 1e-12) + np.diag(sd**-2))[:, np.newaxis]
        slope = precision @ (sums.design * sums.response[:, np.newaxis]).mT
        slope += (sums.design_by_response + mean / sd**2)[:, np.newaxis]
        covariance, pivots = inverse_and_pivots(
            curvature.reshape(-1, terms, terms) * (1 + 1e-12 * np.eye(terms))
        )
        covariance = covariance.reshape(curvature.shape)
        found = np.einsum("tsij,tsj->tsi", covariance, slope)
        squares = np.einsum("tsc,tc->ts", precision, sums.response**2) - (found * slope).sum(axis=2)
        volume = np.log1p(weight * sds[..., np.newaxis] ** 2).sum(axis=2)
        volume += np.log(np.abs(pivots)).sum(axis=1).reshape(volume.shape)
        return Conditional(found, covariance, precision, -0.5 * (squares + volume))

    def likely_sd(self, sums: ClusterSums, sd: Array) -> tuple[Array, Array, Array]:
        """One step from `sd` towards the sd that the clusters' scatter suggests.

        Also gives the terms, and the clusters' effects, at the first.
        """
        given = self.given_sds(sums, sd[:, np.newaxis])
        terms, precision = given.terms[:, 0], given.precision[:, 0]
        residuals = sums.response - predict(sums.design, terms)
        excess = ((precision * residuals**2).sum(axis=1) + 0.1) / self._degrees(sums)
        variance = excess * (sd**2 + sums.typical_variance) - sums.typical_variance
        effects = sd[:, np.newaxis] ** 2 * precision * residuals
        return np.sqrt(np.maximum(variance, 0.05 * sums.typical_variance)), terms, effects

    def _degrees(self, sums: ClusterSums) -> Array:
        return np.maximum(sums.clusters - len(self.arms), 1)

    def _log_prior(self, sds: Array, typical_variance: Array) -> Array:
        mean, sd = self.priors["cluster_sd"].arguments[0]
        return -0.5 * ((sds - mean) / sd) ** 2

    def over_sds(self, sums: ClusterSums, likely: Array) -> tuple[Array, dict[str, Array]]:
        """The terms' posterior means, and the effects' summaries, with the sd integrated out."""
        typical, error = sums.typical_variance, np.sqrt(2 / self._degrees(sums))
        total = 1 + likely**2 / typical
        mean, sd = self.priors["cluster_sd"].arguments[0]
        # The nodes are even in the sd while it is small, and in its logarithm once it is large.
        highest = np.minimum(
            total * np.exp(_ABOVE * error), 1 + (abs(mean) + 5 * sd) ** 2 / typical
        )
        high = np.arccosh(np.sqrt(highest))
        low = np.minimum(np.arccosh(np.sqrt((total * np.exp(-_BELOW * error)).clip(1))), 0.9 * high)
        nodes = low[:, np.newaxis] + (high - low)[:, np.newaxis] * _NODES
        sds = np.sinh(nodes) * np.sqrt(typical)[:, np.newaxis]
        given, widths = self.given_sds(sums, sds), np.log(np.cosh(nodes))
        log_weights = given.log_likelihood + widths + self._log_prior(sds, typical[:, np.newaxis])
        weights = softmax(log_weights, axis=1)

        def average(values: Array) -> Array:
            return np.einsum("ts,ts...->t...", weights, values)

        effects, terms = self.effects, average(given.terms)
        log_errors = 0.5 * np.log(np.abs(given.covariance[:, :, effects, effects]))
        error, apart = np.exp(average(log_errors)), log_errors - average(log_errors)[:, np.newaxis]
        return terms, {
            "estimate": terms[:, effects],
            "standard_error": error,
            "error_spread": average(apart**2),
            "skew": average(apart * given.terms[:, :, effects]) / error,
            "design_effect": average(widths),
            "cluster_sd": average(sds),
            "log_clusters": np.log(sums.clusters + 0.5),
        }

    def cluster_data(self, sums: ClusterSums, likely: Array) -> dict[str, Any]:
        """The Stan data that both programs have, from one trial's sums."""
        typical = sums.typical_variance.item()
        return {
            **self.prior_data(),
            "cluster_sd_prior": self.priors["cluster_sd"].arguments[0],
            "clusters": sums.weight.size,
            "cluster_design": sums.design[0].T,
            "inflation_guess": float(np.log1p(likely.item() ** 2 / typical)),
            "inflation_error": float(np.sqrt(2 / self._degrees(sums).item())),
        }
