"""A mixture of normal priors on one term of a model, for summaries that rest on a mode.

The mode is found under the mixture's widest component, and then pulled as the whole would pull it.
"""

import numpy as np

from seqstan.arrays import Array
from seqstan.spec import Distribution
from seqstan.special import softmax


def widest(prior: Distribution) -> Array:
    """That component's two arguments."""
    return prior.arguments[prior.arguments[:, 1].argmax()]


def under_mixture(prior: Distribution, mean: Array, variance: Array) -> tuple[Array, Array]:
    """The term's posterior mean and variance, from those under the widest component."""
    mu, sigma = widest(prior)
    centres, sds = prior.arguments.T[..., np.newaxis]
    precision = np.maximum(1 / variance - sigma**-2, 0) + sds**-2
    means = (mean / variance - mu / sigma**2 + centres / sds**2) / precision
    evidence = (precision * means**2 - (centres / sds) ** 2 - np.log(precision * sds**2)) / 2
    weights = softmax(np.log(prior.weights)[:, np.newaxis] + evidence, axis=0)
    mixed = (weights * means).sum(axis=0)
    return mixed, (weights * (1 / precision + (means - mixed) ** 2)).sum(axis=0)


def pulled(priors: dict[int, Distribution], terms: Array, covariance: Array) -> tuple[Array, Array]:
    """All terms, (trials, p), and their covariance. `priors` are by their terms' positions."""
    mixtures = {place: prior for place, prior in priors.items() if prior.components[1:]}
    for place, prior in mixtures.items():
        mean, variance = terms[:, place], covariance[:, place, place]
        mixed, mixed_variance = under_mixture(prior, mean, variance)
        pull = covariance[:, place] / variance[:, np.newaxis]
        terms = terms + pull * (mixed - mean)[:, np.newaxis]
        covariance = covariance + np.einsum("t,ti,tj->tij", mixed_variance - variance, pull, pull)
    return terms, covariance
