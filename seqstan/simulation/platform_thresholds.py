"""A platform's thresholds, which its arms meet in different stages and so cannot be set on the way.

The trials are steered by a guess, and the thresholds are then calibrated on what they gave.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtr, ndtri

from seqstan.arrays import Array
from seqstan.calibration.loop import replay
from seqstan.calibration.policy import Policy, ScenarioRun, Thresholds
from seqstan.calibration.thresholds import calibrate, calibrate_apart
from seqstan.simulation.base import SimulatedTrials, Steered
from seqstan.simulation.samples import sample_of

_MARGIN = 0.08  # in probits: about as far as a threshold moves from a settled guess


def cautious(policy: Policy, guess: Thresholds) -> Thresholds:
    """Thresholds that stop only the arms which the calibrated ones are sure to stop too."""
    margins = dict.fromkeys(policy.open_rules, _MARGIN)
    return Thresholds(
        ndtr(ndtri(guess.success) + margins.get("success", 0)),
        ndtr(ndtri(guess.failure) - margins.get("failure", 0)),
    )


def calibrated_platform(
    policy: Policy, simulated: SimulatedTrials, runs: Sequence[ScenarioRun], apart: bool
) -> Steered:
    """The thresholds, and how those runs end under them. Late arms may get theirs `apart`."""
    sample = {
        key: replace(trials, posteriors={k: _carried_on(v) for k, v in trials.posteriors.items()})
        for key, trials in sample_of(simulated, None, [run.key for run in runs]).items()
    }
    thresholds = (calibrate_apart if apart else calibrate)(policy, sample)
    return Steered(thresholds, replay(policy, sample, thresholds, runs), {})


def _carried_on(logits: Array) -> Array:
    """An arm that the guess stopped keeps its last value, in case it should have gone on."""
    for earlier, later in pairwise(logits):
        np.copyto(later, earlier, where=np.isnan(later))
    return logits
