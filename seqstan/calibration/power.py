"""Power as a function of n, with thresholds calibrated afresh at each n."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import ndtri

from seqstan.arrays import Array
from seqstan.calibration.extrapolation import Extrapolation
from seqstan.calibration.loop import Statuses, replay
from seqstan.calibration.policy import Policy, ScenarioRun, Thresholds
from seqstan.calibration.thresholds import calibrate
from seqstan.calibration.trials import Sample

_NEIGHBOURS = 3


def power_of(policy: Policy, sample: Sample, thresholds: Thresholds) -> float:
    """The power of stored trials under those thresholds."""
    runs = map(ScenarioRun, policy.power_under)
    return least_power(policy, replay(policy, sample, thresholds, runs))


def least_power(policy: Policy, statuses: Statuses) -> float:
    """The least power among the scenarios that must have it."""
    least = min(statuses[ScenarioRun(name)].has_power.mean() for name in policy.power_under)
    return float(np.clip(least + policy.power_correction, 0, 1))


class PowerCurve:
    """Stored trials and their power between two anchors, and a little beyond.

    The first anchor supplies the dependence between analyses and between comparisons.
    """

    def __init__(self, policy: Policy, n_a: int, a: Sample, n_b: int, b: Sample) -> None:
        self.policy, self.anchors = policy, (n_a, n_b)
        final = calibrate(policy, a).final if policy.predictive else 0.0
        self._lines = {name: Extrapolation(n_a, a[name], n_b, b[name], final) for name in a}
        self._design = cache(self._calibrated)

    def sample(self, n: float) -> Sample:
        return {name: lines.at(n) for name, lines in self._lines.items()}

    def thresholds(self, n: float) -> Thresholds:
        return self._design(n)[0]

    def power(self, n: float) -> float:
        return self._design(n)[1]

    def _calibrated(self, n: float) -> tuple[Thresholds, float]:
        sample = self.sample(n)
        thresholds = calibrate(self.policy, sample)
        return thresholds, power_of(self.policy, sample, thresholds)


def smallest_n(
    power: Callable[[int], float], target: float, start: int, low: int, high: int
) -> int:
    """The smallest n from `low` to `high` with that power, or `high` if there is none.

    It steps out from `start` before bisecting, since an extrapolation is sound only near its
    anchors. Power is not quite monotone, so the neighbours below the answer are tried too.
    """
    start = min(max(start, low), high)
    step = max(1, start // 25)
    failing = passing = start
    while power(passing) < target:
        if passing == high:
            return high
        failing, passing, step = passing, min(passing + step, high), step * 2
    while power(failing) >= target:
        if failing == low:
            return low
        passing, failing, step = failing, max(failing - step, low), step * 2
    while passing - failing > 1:
        middle = (passing + failing) // 2
        failing, passing = (failing, middle) if power(middle) >= target else (middle, passing)
    below = range(max(passing - _NEIGHBOURS, low), passing + 1)
    return next(n for n in below if power(n) >= target)


def one_analysis(sample: Sample) -> Sample:
    """The same trials with their last analysis alone."""
    return {
        name: replace(t, posteriors={k: v[-1:] for k, v in t.posteriors.items()}, predictions=None)
        for name, t in sample.items()
    }


def last_rule_alone(policy: Policy, alpha: float | None, analyses: int = 1) -> Policy:
    """A policy for so many analyses that decides only at the last, at `alpha` or its threshold."""
    success = policy.success

    def at_last(value: float) -> Array:
        return np.append(np.full(analyses - 1, np.nan), value)

    alone = replace(
        success,
        predictive=False,
        given=None if alpha else at_last(np.nan if success.given is None else success.given[-1]),
        budget=at_last(alpha) if alpha else None,
        overall=None,
        allowance=np.ravel(success.allowance)[-1],
        criteria={analyses - 1: success.criteria.get(policy.last, ())},
        own={position: at_last(own[-1]) for position, own in success.own.items()},
    )
    return replace(policy, success=alone, failure=None, binding=False, stops="trial", lineup=None)


def growth_needed(power_now: float, power_with_no_data: float, target: float) -> float:
    """The factor by which n must change, if the probit of power grows as the root of n."""
    start = min(ndtri(max(power_with_no_data, 1e-4)), ndtri(target) - 0.5)
    reached = ndtri(min(max(power_now, 1e-4), 1 - 1e-4)) - start
    return float(((ndtri(target) - start) / max(reached, 1e-3)) ** 2)


def slope_of_power(power: Callable[[float], float], n: int) -> float:
    """The rise in power per unit of n, over a span wide enough to smooth out jags."""
    span = max(0.1 * n, 1.0)
    return (power(n + span) - power(n - span)) / (2 * span)


def jaggedness(final_logits: Array, final: float) -> float:
    """How far power may jump between neighbouring n: the excess mass of the tightest cluster."""
    if not math.isfinite(final):
        return 0.0
    mass = np.histogram(final_logits, bins=60, range=(final - 1.5, final + 1.5))[0]
    position = np.arange(len(mass))
    trend = np.polyval(np.polyfit(position, mass, 1), position)
    excess = (mass - trend).max() - 3 * math.sqrt(mass.mean())
    return float(max(excess, 0) / final_logits.size)
