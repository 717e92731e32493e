"""What a mixture is worth: its expected local information ratio (Neuenschwander et al. 2020)."""

import numpy as np

from seqstan.spec import Distribution
from seqstan.special import betaln, expit, log_expit, logsumexp, ndtri, softmax


def beta_information(prior: Distribution) -> float:
    """In patients, on the logit scale.

    It is a + b for one beta. A mixture loses the variance of its components' scores.
    """
    a, b = prior.arguments.T[..., np.newaxis]
    grid = np.linspace(-30, 30, 60_001)
    log_density = a * log_expit(grid) + b * log_expit(-grid) - betaln(a, b)
    weighted = np.log(prior.weights)[:, np.newaxis] + log_density
    total = logsumexp(weighted, axis=0)
    membership, score = np.exp(weighted - total), a - (a + b) * expit(grid)
    variance = (membership * (score - (membership * score).sum(axis=0)) ** 2).sum(axis=0)
    lost = np.trapezoid(np.exp(total) * variance / (expit(grid) * expit(-grid)), grid)
    return float(max(prior.weights @ (a + b).ravel() - lost, 0))


def normal_information(prior: Distribution) -> float:
    """The expected curvature of the log density, that of the logarithm for lognormals."""
    mu, sigma = prior.arguments.T[..., np.newaxis]
    points = mu + sigma * ndtri((np.arange(20_000) + 0.5) / 20_000)
    scores = (points[:, np.newaxis] - mu) / sigma
    membership = softmax(np.log(prior.weights[:, np.newaxis] / sigma) - scores**2 / 2, axis=1)
    slopes = scores / sigma
    lost = (membership * slopes**2).sum(axis=1) - (membership * slopes).sum(axis=1) ** 2
    return float(prior.weights @ (1 / sigma.ravel() ** 2 - lost.mean(axis=1)))
