"""Standard errors of stopping probabilities, and a bootstrap interval for n."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.base import Rules, Sample, Thresholds, Trials
from seqstan.calibration.power import power_of
from seqstan.calibration.stopping import apply_rules
from seqstan.calibration.thresholds import calibrate

_RESAMPLES = 40
_RESAMPLE_SIZE = 20_000


def stopping_probabilities(trials: Trials, rules: Rules, thresholds: Thresholds) -> Array:
    """Cumulative, in rows: success, failure, success were failure never obeyed, neither, and a
    failure after enrolment was stopped."""
    stops = apply_rules(trials, rules, thresholds)
    unheeded = apply_rules(trials, rules, thresholds, obey_failure=False)
    overturned = stops.cumulative(stops.reversed)
    return np.array(
        [stops.success, stops.failure, unheeded.success, stops.inconclusive, overturned]
    )


def binomial_error(probability: Array, trials: int) -> Array:
    """Never 0, since what no trial did may yet happen about once in so many."""
    return np.sqrt((probability * (1 - probability)).clip(1 / trials) / trials)


def estimation_error(
    trials: Trials, perturbed: Iterable[Trials], rules: Rules, thresholds: Thresholds
) -> Array:
    """What error in the trials' own probabilities adds, from copies that are perturbed by it."""
    centre = stopping_probabilities(trials, rules, thresholds)
    moved = [stopping_probabilities(copy, rules, thresholds) - centre for copy in perturbed]
    return np.sqrt(np.mean(np.square(moved), axis=0))


def bootstrap_power_error(rules: Rules, sample: Sample, rng: np.random.Generator) -> float:
    """The standard error of power when the thresholds come from the same simulation.

    Resamples are kept small, and their spread is scaled to the whole sample.
    """
    trials = min(each.size for each in sample.values())
    size = min(trials, _RESAMPLE_SIZE)
    final = calibrate(rules, sample).final
    # Following every small move of the last threshold would cost a regression per resample.
    held = {name: _held_at(each, final) for name, each in sample.items()}
    powers = []
    for _ in range(_RESAMPLES):
        drawn = {name: each.take(rng.integers(trials, size=size)) for name, each in held.items()}
        powers.append(power_of(rules, drawn, calibrate(rules, drawn)))
    return float(np.std(powers, ddof=1) * math.sqrt(size / trials))


def _held_at(trials: Trials, final: float) -> Trials:
    if trials.predictive is None:
        return trials
    logits = trials.predictive(final)
    return replace(trials, predictive=lambda _: logits)


def interval_for_n(n: int, power_error: float, slope: float, low: int, high: int) -> list[int]:
    """95%: the values of n whose power the simulation cannot tell from that of `n`."""
    reach = 1.96 * power_error / slope if slope > 0 else math.inf
    return [math.floor(max(n - reach, low)), math.ceil(min(n + reach, high))]
