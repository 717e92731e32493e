"""Trials of a normal mean under a flat prior, whose probabilities have closed forms."""

from types import SimpleNamespace

import numpy as np
from scipy.special import log_ndtr

from seqstan.calibration.loop import replay
from seqstan.calibration.performance import Figures
from seqstan.calibration.policy import ScenarioRun
from seqstan.calibration.trials import Trials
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

    return one_comparison(logit_of(z), drift, predictive)


def one_comparison(posterior, delta=0.0, predictive=None):
    """From logits of shape (analyses, trials)."""
    predictions = predictive and (lambda final: {"predictive": predictive(final)[:, np.newaxis]})
    posteriors, delta = {"posterior": posterior[:, np.newaxis]}, np.atleast_2d(delta)
    return Trials(posteriors, delta, predictions, effective=delta > 0)


def chances(trials, policy, thresholds, obey_failure=True):
    """The mean of each outcome, as an attribute."""
    run = ScenarioRun("", obey_failure)
    status = replay(policy, {"": trials}, thresholds, [run])[run]
    return SimpleNamespace(**Figures.of(status.outcomes()).means, status=status)
