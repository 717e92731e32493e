"""Simulated sample sizes, and the power curves that pairs of them give."""

import math
from functools import cache

from seqstan.calibration.base import Rules, Sample, Thresholds
from seqstan.calibration.power import PowerCurve, power_of, smallest_n
from seqstan.calibration.thresholds import calibrate
from seqstan.planning.samples import sample_of
from seqstan.simulation.base import Simulation

CURVE_TRIALS = 100_000
_LEAST_LEVER = 1.15  # closer anchors give a slope that is mostly noise


def ratio(a: float, b: float) -> float:
    return max(a / b, b / a)


class Anchors:
    """The most precise and most recent simulation at each n."""

    def __init__(self, rules: Rules, simulations: list[Simulation]) -> None:
        self.rules = rules
        self.by_n: dict[int, Simulation] = {}
        self._direct: dict[int, tuple[Thresholds, float]] = {}
        self._curves: dict[tuple[int, int], PowerCurve] = {}
        self._whole: dict[tuple[int, int], PowerCurve] = {}
        for simulation in simulations:
            if simulation.precision != "pilot":
                self.add(simulation)

    def add(self, simulation: Simulation) -> None:
        n, known = simulation.n, self.by_n.get(simulation.n)
        if known is simulation or (known and known.precision == "full" != simulation.precision):
            return
        self.by_n[n] = simulation
        self._direct.pop(n, None)
        self._curves = {pair: curve for pair, curve in self._curves.items() if n not in pair}
        self._whole = {}

    def sample(self, n: int, trials: int | None = None) -> Sample:
        return sample_of(self.by_n[n], trials, self.rules.scenarios)

    def nearest(self, n: float) -> int:
        """Of anchors about as near as each other, a full one."""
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
            sample = self.sample(n)
            thresholds = calibrate(self.rules, sample)
            self._direct[n] = thresholds, power_of(self.rules, sample, thresholds)
        return self._direct[n]

    def curve(self, base: int, towards: float) -> PowerCurve:
        pair = (base, self.partner(base, towards))
        if pair not in self._curves:
            if len(self._curves) > 2:
                del self._curves[next(iter(self._curves))]
            self._curves[pair] = self._curve(*pair, CURVE_TRIALS)
        return self._curves[pair]

    def thresholds(self, base: int, n: int) -> Thresholds:
        """At `n`, from all of the trials at `base`."""
        if n == base:
            return self.direct(n)[0]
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
        return PowerCurve(self.rules, base, a, partner, b)

    def answer(self, base: int, target: float, low: int, high: int) -> tuple[int, bool]:
        """The smallest n that the lines from `base` give that power, and whether any does.

        It stays within reach of the anchors.
        """
        at_base = self.direct(base)[1]
        curve = self.curve(base, base + (1 if at_base < target else -1))
        # The curve rests on fewer trials than the anchor has, and away from it smooths over
        # discrete outcomes that leave errors unspent. So it is moved to pass through the anchor.
        step = 0.02 * base * self.by_n[base].discrete
        offset = at_base - (curve.power(base - step) + curve.power(base + step)) / 2
        power = cache(lambda n: at_base if n == base else curve.power(n) + offset)
        low = max(low, math.floor(min(curve.anchors) / 2.5))
        high = min(high, math.ceil(max(curve.anchors) * 2.5))
        n = smallest_n(power, target, base, min(low, high), high)
        return n, power(n) >= target
