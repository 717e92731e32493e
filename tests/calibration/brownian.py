"""Trials of a normal mean under a flat prior, whose probabilities have closed forms."""

import numpy as np
from scipy.special import log_ndtr

from seqstan.calibration.base import Trials
from seqstan.logits import logit_to_probit


def logit_of(z):
    return (log_ndtr(z) - log_ndtr(-z)).astype(np.float32)


def brownian(drift, analyses, trials, seed, step=None):
    """`drift` is the mean of the last z, one value or one per trial. `step` makes z discrete."""
    time = np.arange(1, analyses + 1)[:, np.newaxis] / analyses
    noise = np.random.default_rng(seed).normal(size=(analyses, trials)) / analyses**0.5
    z = (drift * time + noise.cumsum(axis=0)) / time**0.5
    if step:
        z = np.round(z / step) * step

    def predictive(final):
        early = time[:-1]
        return logit_of((z[:-1] - logit_to_probit(final) * early**0.5) / (1 - early) ** 0.5)

    return Trials(logit_of(z), np.atleast_1d(drift), predictive)
