"""Simulated sample sizes, and what they say of the power at other sizes."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from seqstan.calibration.policy import Policy, Thresholds
from seqstan.calibration.power import PowerCurve, least_power, power_of, smallest_n
from seqstan.calibration.thresholds import calibrate
from seqstan.calibration.trials import Sample
from seqstan.simulation.base import SimulatedTrials
from seqstan.simulation.samples import sample_of

CURVE_TRIALS = 100_000
_LEAST_LEVER = 1.15  # closer anchors give a slope that is mostly noise
# The ratios of n over which thresholds for continuous outcomes may be extrapolated, or be kept.
_SHORT_EXTRAPOLATION, _SAME_THRESHOLDS = 1.06, 1.04


def ratio(a: float, b: float) -> float:
    return max(a / b, b / a)


class Anchors:
    """The most precise and most recent simulation at each n, of trials that are `steered` or not.

    Algorithm 1 joins stored trials by lines. Steered ones follow their own thresholds, so only
    their power can be carried to another n, and its probit is taken to be linear in the root of n.
    """

    def __init__(self, policy: Policy, simulations: list[SimulatedTrials], steered: bool) -> None:
        self.policy, self.steered = policy, steered
        self.by_n: dict[int, SimulatedTrials] = {}
        self._direct: dict[int, tuple[Thresholds, float]] = {}
        self._curves: dict[tuple[int, int], PowerCurve] = {}
        self._whole: dict[tuple[int, int], PowerCurve] = {}
        for simulated in simulations:
            if simulated.precision != "pilot" and bool(simulated.steered) == steered:
                self.add(simulated)

    def add(self, simulated: SimulatedTrials) -> None:
        n, known = simulated.n, self.by_n.get(simulated.n)
        if known is simulated or (known and known.precision == "full" != simulated.precision):
            return
        self.by_n[n] = simulated
        self._direct.pop(n, None)
        self._curves = {pair: curve for pair, curve in self._curves.items() if n not in pair}
        self._whole = {}

    def sample(self, n: int, trials: int | None = None) -> Sample:
        return sample_of(self.by_n[n], trials, self.policy.scenarios)

    def reach(self, base: int) -> float:
        """The ratio of n within which an anchor gives thresholds. Discrete outcomes allow none."""
        failure = self.policy.failure
        if self.by_n[base].discrete or (self.steered and failure and not failure.fixed):
            return 1.0
        return _SAME_THRESHOLDS if self.steered else _SHORT_EXTRAPOLATION

    def nearest(self, n: float) -> int:
        """The nearest anchor, or a full one that is about as near."""
        return min(
            self.by_n, key=lambda m: ratio(m, n) / (1.1 if self.by_n[m].precision == "full" else 1)
        )

    def partner(self, base: int, towards: float) -> int:
        """The anchor that gives `base` its slope: the nearest far enough away, on that side."""

        def drawbacks(m: int) -> tuple[bool, bool, float]:
            close = ratio(m, base) < _LEAST_LEVER
            return close, (m - base) * (towards - base) < 0, (-1 if close else 1) * ratio(m, base)

        return min((m for m in self.by_n if m != base), key=drawbacks)

    def direct(self, n: int) -> tuple[Thresholds, float]:
        """The thresholds calibrated on all of an anchor's own trials, and their power."""
        if n not in self._direct:
            if steered := self.by_n[n].steered:
                self._direct[n] = steered.thresholds, least_power(self.policy, steered.statuses)
            else:
                thresholds = calibrate(self.policy, sample := self.sample(n))
                self._direct[n] = thresholds, power_of(self.policy, sample, thresholds)
        return self._direct[n]

    def curve(self, base: int, towards: float) -> PowerCurve:
        pair = (base, self.partner(base, towards))
        if pair not in self._curves:
            if len(self._curves) > 2:
                del self._curves[next(iter(self._curves))]
            self._curves[pair] = self._curve(*pair, CURVE_TRIALS)
        return self._curves[pair]

    def thresholds(self, base: int, n: int) -> Thresholds:
        """The thresholds at `n`, from all of the trials at `base`."""
        if n == base or self.steered:
            return self.direct(base)[0]
        return self.whole_curve(base, n).thresholds(n)

    def whole_curve(self, base: int, towards: float) -> PowerCurve:
        if self.by_n[base].trials <= CURVE_TRIALS:
            return self.curve(base, towards)
        pair = (base, self.partner(base, towards))
        if pair not in self._whole:
            self._whole = {pair: self._curve(*pair, None)}
        return self._whole[pair]

    def _curve(self, base: int, partner: int, trials: int | None) -> PowerCurve:
        a, b = self.sample(base, trials), self.sample(partner, CURVE_TRIALS)
        return PowerCurve(self.policy, base, a, partner, b)

    def power(self, base: int, towards: float) -> Callable[[float], float]:
        """The power at any n on that side of an anchor, on a curve through the anchor's own."""
        at_base = self.direct(base)[1]
        if self.steered:
            other = self.partner(base, towards)
            start, end = (ndtri(np.clip(self.direct(n)[1], 1e-4, 1 - 1e-4)) for n in (base, other))
            # Noise or saturation must not flatten it below what a z statistic's growth implies.
            slope = max((end - start) / (other**0.5 - base**0.5), (start + 2) / 3 / base**0.5, 1e-9)
            return lambda n: float(ndtr(start + slope * (n**0.5 - base**0.5)))
        curve = self.curve(base, towards)
        # The curve rests on fewer trials than the anchor has, and away from it smooths over
        # discrete outcomes that leave errors unspent. So it is moved to pass through the anchor.
        step = 0.02 * base * self.by_n[base].discrete
        offset = at_base - (curve.power(base - step) + curve.power(base + step)) / 2
        return lambda n: curve.power(n) + offset

    def answer(self, base: int, target: float, low: int, high: int) -> tuple[int, bool]:
        """The smallest n that the curve from `base` gives that power, and whether any does.

        It stays within reach of the anchors.
        """
        at_base = self.direct(base)[1]
        towards = base + (1 if at_base < target else -1)
        curve, pair = self.power(base, towards), (base, self.partner(base, towards))
        power = cache(lambda n: at_base if n == base else curve(n))
        low = max(low, math.floor(min(pair) / 2.5))
        high = min(high, math.ceil(max(pair) * 2.5))
        n = smallest_n(power, target, base, min(low, high), high)
        return n, power(n) >= target
