"""Power as a function of n, with thresholds calibrated afresh at each n."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import ndtri

from seqstan.arrays import Array
from seqstan.calibration.base import Rules, Sample, Thresholds, Trials
from seqstan.calibration.extrapolation import Extrapolation
from seqstan.calibration.stopping import apply_rules
from seqstan.calibration.thresholds import calibrate

_NEIGHBOURS = 3


def power_of(rules: Rules, sample: Sample, thresholds: Thresholds) -> float:
    """The least, where several scenarios must have it."""
    stops = (apply_rules(sample[name], rules, thresholds) for name in rules.power_under)
    return min(float(each.succeeded.mean()) for each in stops)


class PowerCurve:
    """Between, and a little beyond, two anchors. The first supplies the dependence."""

    def __init__(self, rules: Rules, n_a: int, a: Sample, n_b: int, b: Sample) -> None:
        self.rules, self.anchors = rules, (n_a, n_b)
        final = calibrate(rules, a).final if rules.predictive else 0.0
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
        thresholds = calibrate(self.rules, sample)
        return thresholds, power_of(self.rules, sample, thresholds)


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
    return {
        name: Trials(
            t.posterior[-1:], t.delta, None, {k: v[-1:] for k, v in t.others.items()}, t.sharp
        )
        for name, t in sample.items()
    }


def last_rule_alone(rules: Rules, alpha: float | None, analyses: int = 1) -> Rules:
    """For trials of so many `analyses`. Without `alpha` it keeps its fixed threshold."""
    success, last = rules.success, np.full(analyses, np.nan)
    last[-1] = alpha or (np.nan if success.given is None else success.given[-1])
    alone = replace(
        success,
        predictive=False,
        given=None if alpha else last,
        budget=last if alpha else None,
        overall=None,
        criteria={analyses - 1: success.criteria.get(rules.last, ())},
    )
    return Rules(alone, power_under=rules.power_under)


def growth_needed(power_now: float, power_with_no_data: float, target: float) -> float:
    """The factor by which n must change, if the probit of power grows as the root of n."""
    start = min(ndtri(max(power_with_no_data, 1e-4)), ndtri(target) - 0.5)
    reached = ndtri(min(max(power_now, 1e-4), 1 - 1e-4)) - start
    return float(((ndtri(target) - start) / max(reached, 1e-3)) ** 2)


def slope_of_power(power: Callable[[float], float], n: int) -> float:
    """Per unit of n, over a span wide enough to smooth out jags."""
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
