"""Simulated sample sizes, and what they say of the power at other sizes."""

import math
from functools import cache, partial

import numpy as np
from scipy.special import logit, ndtr, ndtri

from seqstan.calibration.policy import Policy, Thresholds
from seqstan.calibration.power import PowerCurve, jaggedness, least_power, power_of, smallest_n
from seqstan.calibration.thresholds import calibrate
from seqstan.calibration.trials import Sample
from seqstan.planning.bracket import LEAST_LEVER, Power, Trend, ratio
from seqstan.simulation.base import SimulatedTrials
from seqstan.simulation.samples import sample_of
from seqstan.surrogate.predictive import density

_CURVE_TRIALS = 100_000
_FALSE_SUCCESSES = 20  # among a curve's null trials, for it to place the last threshold
# The ratios of n over which thresholds for continuous outcomes may be extrapolated, or be kept.
_SHORT_EXTRAPOLATION, _SAME_THRESHOLDS = 1.06, 1.04
_FARTHEST = 2.5  # the ratio to the outermost anchor at which a curve ends


class Anchors:
    """The most precise and most recent simulation at each n, of trials that are `steered` or not.

    Algorithm 1 joins stored trials by lines. Steered ones follow their own thresholds, so only
    their power can be carried to another n, by its trend. Curves rest on `curve_trials` trials.
    """

    def __init__(self, policy: Policy, simulations: list[SimulatedTrials], steered: bool) -> None:
        self.policy, self.steered = policy, steered
        self._alpha = float(np.nan_to_num(policy.success.targets[-1]))  # 0 if nothing spends it
        self.curve_trials = max(_CURVE_TRIALS, round(_FALSE_SUCCESSES / (self._alpha or 1)))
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
        """The anchor that gives `base` its slope: the nearest to `towards` that has leverage.

        With none on that side, it is one that lies twice as far away on the other.
        """

        def drawbacks(m: int) -> tuple[bool, bool, float]:
            lever, behind = ratio(m, base), (m - base) * (towards - base) < 0
            wanted, close = ratio(max(towards, 1), base) ** (1 + behind), lever < LEAST_LEVER
            return close, behind, -lever if close else ratio(lever, wanted)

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

    def powers(self) -> dict[int, Power]:
        """Every anchor's own power."""
        found = {}
        for n, simulated in self.by_n.items():
            z = _probit(self.direct(n)[1], simulated.fewest_trials)
            error, jump = self.error(z, n), partial(self._jump, n, z)
            found[n] = Power(z, error, simulated.precision == "full", jump)
        return found

    def error(self, z: float, n: int) -> float:
        """The standard error of an anchor's power, a probit, with that of its thresholds."""
        return self.error_on(z, self.by_n[n].fewest_trials, self.by_n[n].trials)

    def error_on(self, z: float, for_power: int, for_alpha: int) -> float:
        """The same, from the binomial errors of so many trials."""
        each = np.array([z, ndtri(self._alpha)] if self._alpha else [z])
        trials = [for_power, for_alpha][: len(each)]
        return math.sqrt(np.sum(ndtr(each) * ndtr(-each) / density(each) ** 2 / trials))

    def _jump(self, n: int, z: float) -> float:
        """The probits of power that hang on one cluster of outcomes at the last analysis."""
        if not self.by_n[n].discrete:
            return 0.0
        if self.steered:  # only the powers themselves show their roughness
            return Trend.near(self.powers(), n).roughness
        policy, final = self.policy, self.direct(n)[0].final
        sample = self.sample(n, self.curve_trials)
        jumps = (
            jaggedness(logits, final if each.threshold is None else float(logit(each.threshold)))
            for name in policy.power_under
            for each in policy.conditions("success", policy.last)
            for logits in sample[name].of(each.statistic, final)[-1]
        )
        return max(jumps) / float(density(np.array(z)))

    def curve(self, base: int, towards: float) -> PowerCurve:
        pair = (base, self.partner(base, towards))
        if pair not in self._curves:
            if len(self._curves) > 2:
                del self._curves[next(iter(self._curves))]
            self._curves[pair] = self._curve(*pair, self.curve_trials)
        return self._curves[pair]

    def thresholds(self, base: int, n: int) -> Thresholds:
        """The thresholds at `n`, from all of the trials at `base`."""
        if n == base or self.steered:
            return self.direct(base)[0]
        return self.whole_curve(base, n).thresholds(n)

    def whole_curve(self, base: int, towards: float) -> PowerCurve:
        if self.by_n[base].trials <= self.curve_trials:
            return self.curve(base, towards)
        pair = (base, self.partner(base, towards))
        if pair not in self._whole:
            self._whole = {pair: self._curve(*pair, None)}
        return self._whole[pair]

    def _curve(self, base: int, partner: int, trials: int | None) -> PowerCurve:
        a, b = self.sample(base, trials), self.sample(partner, self.curve_trials)
        return PowerCurve(self.policy, base, a, partner, b)

    def power(self, base: int, n: float) -> float:
        """The power at any n, on a curve through that anchor's own."""
        if n == base:
            return self.direct(base)[1]
        powers, trials = self.powers(), min(self.curve_trials, self.by_n[base].trials)
        if self.steered:
            return float(ndtr(powers[base].z + Trend.near(powers, base).rise(base, n)))
        curve = self.curve(base, n)
        # The curve rests on fewer trials than the anchor has, and away from it smooths over
        # discrete outcomes that leave errors unspent. So it is moved to pass through the anchor.
        step = 0.02 * base * self.by_n[base].discrete
        around = (curve.power(base - step) + curve.power(base + step)) / 2
        rise = _probit(curve.power(n), trials) - _probit(around, trials)
        return float(ndtr(powers[base].z + rise))

    def answer(self, base: int, target: float, low: int, high: int) -> tuple[int, bool]:
        """The smallest n that the curve from `base` gives that power, and whether any does.

        It stays within reach of the anchors.
        """
        power = cache(partial(self.power, base))
        low = max(low, math.floor(min(self.by_n) / _FARTHEST))
        high = min(high, math.ceil(max(self.by_n) * _FARTHEST))
        n = smallest_n(power, target, base, min(low, high), high)
        return n, power(n) >= target


def _probit(share: float, trials: int) -> float:
    return float(ndtri(min(max(share, 0.5 / trials), 1 - 0.5 / trials)))
