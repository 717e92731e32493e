"""A prior that draws some contrasts of a regression's terms towards 0, by an unknown sd.

It lets subgroups borrow from each other, and smooths a platform's stages. `shrinkage.stan` has
Stan's side of it.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.software import STAN_MODELS
from seqstan.spec import Distribution
from seqstan.special import softmax

_BLOCKS = (
    "functions", "data", "transformed data", "parameters", "transformed parameters", "model",
    "generated quantities",
)  # fmt: skip
_GRID = np.linspace(0, 1, 20)  # from the least sd that matters to the greatest, on a log scale


def with_shrinkage(program: Any, terms: str) -> Any:
    """The `Program` in which that vector of parameters is given by the blocks of shrinkage.stan."""
    added = program.read(STAN_MODELS / "shrinkage.stan")

    def inside(source: Any, block: str) -> str:
        whole = source.code[slice(*source.blocks.get(block, (0, 0)))]
        return whole.partition("{")[2].rpartition("}")[0].rstrip()

    own = {block: inside(program, block) for block in _BLOCKS}
    own["parameters"], declared = re.subn(rf"\n *vector\[\w+\] {terms};.*", "", own["parameters"])
    assert declared == 1
    merged = {k: inside(added, k).replace("shrunk_terms", terms) + text for k, text in own.items()}
    comments = (each.code[: min(each.blocks.values())[0]] for each in (program, added))
    blocks = "".join(f"{block} {{{text}\n}}\n" for block, text in merged.items() if text)
    return type(program)(program.name, "//\n".join(comments) + blocks)


@dataclass(frozen=True)
class Shrinkage:
    """The `contrasts`, of shape (any, terms), are independent normals around 0.

    A normal `prior`, cut at 0, is on their sd, and a gamma one on their precision.
    `counted_twice` is the precision that the model's own prior already gives them.
    """

    contrasts: Array
    prior: Distribution | None = None
    counted_twice: float = 0.0

    @property
    def _log_prior(self) -> Array:
        """The log density of log sd, as coefficients of log sd, sd, sd² and 1 / sd²."""
        if self.prior is None:
            return np.zeros(4)
        first, second = self.prior.arguments[0]
        if self.prior.components[0].family == "gamma":
            return np.array([-2 * first, 0, 0, -second])
        return np.array([1, first / second**2, -0.5 / second**2, 0])

    def stan_data(self, mode: Array, covariance: Array) -> dict[str, Any]:
        """From the terms' approximate posterior without this prior, for one data set."""
        # The inflation keeps a root where terms are collinear, and only vague priors part them.
        axes = np.linalg.cholesky(covariance + 1e-12 * np.diag(np.diag(covariance)))
        units = scores = np.empty(0)
        if len(self.contrasts):
            left, units, right = np.linalg.svd(self.contrasts @ axes)
            axes, scores = axes @ right.T, left.T @ (self.contrasts @ mode) / units
        return {
            "axis_count": len(mode),
            "shrunk": len(units),
            "centre": mode,
            "axes": axes,
            "contrast_score": scores,
            "contrast_variance": units**2,
            "spread_prior": self._log_prior,
            "counted_twice": self.counted_twice,
        }

    def moments(self, modes: Array, covariances: Array) -> tuple[Array, Array, Array]:
        """The means and covariances under this prior, of normal posteriors without it.

        All have a first axis of trials. The third result is the posterior mean of log sd.
        """
        if not len(self.contrasts):
            return modes, covariances, np.zeros(len(modes))
        across = covariances @ self.contrasts.T
        variances, turns = np.linalg.eigh(self.contrasts @ across)
        variances, across = variances.clip(1e-300)[:, np.newaxis], across @ turns
        seen = (modes @ self.contrasts.T)[:, np.newaxis] @ turns
        sds = self._grid(np.abs(seen).max(axis=2))
        precisions = 1 / (variances + sds[..., np.newaxis] ** 2)
        pulls = seen * precisions
        prior = np.stack([np.log(sds), sds, sds**2, sds**-2.0], axis=2) @ self._log_prior
        weights = softmax(prior + (np.log(precisions) - seen * pulls).sum(axis=2) / 2, axis=1)
        mean = weights[:, np.newaxis] @ pulls
        spread = ((pulls - mean) * weights[..., np.newaxis]).mT @ (pulls - mean)
        np.einsum("tii->ti", spread)[:] -= (weights[:, np.newaxis] @ precisions)[:, 0]
        shrunk = modes - (across @ mean.mT)[..., 0], covariances + across @ spread @ across.mT
        return *shrunk, (weights * np.log(sds)).sum(axis=1)

    def _grid(self, largest: Array) -> Array:
        """Values of the sd for each trial, given its `largest` contrast. Shape (trials, any)."""
        assert self.prior is not None
        low, high = self.prior.components[0].quantile(np.array([0.005, 0.9999]))
        if self.prior.components[0].family == "gamma":
            low, high = (
                high**-0.5,
                np.minimum(30 * high**-0.5 + 5 * largest, max(low, 1e-30) ** -0.5),
            )
        return np.broadcast_to(low * (high / low) ** _GRID, (len(largest), len(_GRID)))


def deviations(places: list[int], terms: int) -> Array:
    """Orthonormal contrasts, whose squares sum to those of these terms about their mean."""
    contrasts = np.zeros((len(places) - 1, terms))
    for k, row in enumerate(contrasts, start=1):
        row[places[:k]], row[places[k]] = 1, -k
    return contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True)


def second_differences(places: list[int], terms: int) -> Array:
    """The steps of a second-order random walk over these terms, from two more that are 0."""
    steps = sum(weight * np.eye(len(places), k=-k) for k, weight in enumerate((1, -2, 1)))
    contrasts = np.zeros((len(places), terms))
    contrasts[:, places] = steps
    return contrasts
