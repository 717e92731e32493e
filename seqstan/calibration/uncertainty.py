"""A bootstrap interval for n."""

import math
from dataclasses import replace

import numpy as np

from seqstan.calibration.policy import Policy
from seqstan.calibration.power import power_of
from seqstan.calibration.thresholds import calibrate
from seqstan.calibration.trials import Sample, Trials

_RESAMPLES = 40
_RESAMPLE_SIZE = 20_000
LEAST_RESAMPLED_ALPHA = 20 / _RESAMPLE_SIZE  # fewer false successes cannot place a threshold


def bootstrap_power_error(policy: Policy, sample: Sample, rng: np.random.Generator) -> float:
    """The standard error of power when the thresholds come from the same simulation.

    Resamples are kept small, and their spread is scaled to the whole sample.
    """
    trials = min(each.size for each in sample.values())
    size = min(trials, _RESAMPLE_SIZE)
    final = calibrate(policy, sample).final
    # Following every small move of the last threshold would cost a regression per resample.
    held = {name: _held_at(each, final) for name, each in sample.items()}
    powers = []
    for _ in range(_RESAMPLES):
        drawn = {name: each.take(rng.integers(trials, size=size)) for name, each in held.items()}
        powers.append(power_of(policy, drawn, calibrate(policy, drawn)))
    return float(np.std(powers, ddof=1) * math.sqrt(size / trials))


def _held_at(trials: Trials, final: float) -> Trials:
    if trials.predictions is None:
        return trials
    logits = trials.predictions(final)
    return replace(trials, predictions=lambda _: logits)


def interval_for_n(n: int, power_error: float, slope: float, low: int, high: int) -> list[int]:
    """The 95% interval: the values of n whose power the simulation cannot tell from that of `n`."""
    reach = 1.96 * power_error / slope if slope > 0 else math.inf
    return [math.floor(max(n - reach, low)), math.ceil(min(n + reach, high))]
