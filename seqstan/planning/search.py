"""The search for the smallest n: a pilot, Algorithm 1 on two anchors, then refinement."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from seqstan.calibration.policy import Thresholds
from seqstan.calibration.power import (
    PowerCurve,
    growth_needed,
    jaggedness,
    last_rule_alone,
    one_analysis,
    power_of,
    smallest_n,
)
from seqstan.calibration.thresholds import calibrate
from seqstan.calibration.trials import Trials
from seqstan.errors import SeqstanError
from seqstan.planning.anchors import CURVE_TRIALS, Anchors, ratio
from seqstan.planning.obstacles import obstacle
from seqstan.planning.planner import Planner
from seqstan.simulation.base import Precision
from seqstan.simulation.samples import sample_of

_PILOT_SIZE = 75  # patients or events of each arm, at the last analysis
_MAX_STEPS = 25
MAX_REFINEMENTS = 8
# The ratios to the nearest anchor that a first answer may have.
_REACH_BETWEEN, _REACH_BEYOND = 1.6, 1.25
_CLOSE_ENOUGH = 0.007  # a share of n that is not worth another simulation
_STEERED_LEEWAY = 2.5  # times that, since steered trials are fewer and cost more
_SMOOTH_ENOUGH = 0.01  # smaller jumps in power are worth under 3% of n, and no scan
# Without search.max_n: the last analysis' size at which simulating each patient stops being quick.
_LARGEST_SIZE = {True: 20_000, False: 5000}


@dataclass(frozen=True)
class Answer:
    """A sample size with its thresholds. `base` is the anchor whose trials gave them."""

    n: int
    thresholds: Thresholds
    base: int


class Search:
    """The search for the smallest n with the power, on `stored` trials or the design's own kind."""

    def __init__(self, planner: Planner, stored: bool = False) -> None:
        self._planner, spec, planner.searches = planner, planner.spec, True
        assert spec.search.power is not None
        self.target = spec.search.power
        self.anchors = Anchors(planner.policy, planner.simulations, planner.advances and not stored)
        self.high = spec.search.max_n or default_max_n(planner)
        self.low = max(spec.analyses.smallest_n, min(len(planner.study.model.arms), self.high))
        self.first_anchors: list[int] = sorted(self.anchors.by_n)
        self.first_answer: int | None = None

    def from_known(self) -> Answer:
        """Answer from the anchors at hand, with no new simulation."""
        base = min(self.anchors.by_n, key=lambda n: abs(self.anchors.direct(n)[1] - self.target))
        n, _ = self.anchors.answer(base, self.target, self.low, self.high)
        base = self.anchors.nearest(n)
        n, reached = self.anchors.answer(base, self.target, self.low, self.high)
        if not reached:
            raise SeqstanError(
                f"The stored simulations, at n = {self.first_anchors}, do not reach a power of "
                f"{self.target:g} by n = {n}. Run the design again, or confirm it, to add anchors."
            )
        self.first_answer = n
        return Answer(n, self.anchors.thresholds(base, n), base)

    def run(self) -> Answer:
        self._place_anchors()
        n = self._first_answer()
        return self.refine(
            self._aimed(n) if self.anchors.reach(self.anchors.nearest(n)) == 1 else n
        )

    def one_analysis_size(self, base: int, alpha: float | None, trials: int) -> int | None:
        """The size that the last analysis alone needs for the power, by the lines from `base`."""
        if self.anchors.steered:
            return None
        pair = (base, self.anchors.partner(base, base - 1))
        totals = [self._planner.spec.analyses.sizes_at(n)[-1] for n in pair]
        a, b = (one_analysis(self.anchors.sample(n, trials)) for n in pair)
        curve = PowerCurve(last_rule_alone(self.anchors.policy, alpha), totals[0], a, totals[1], b)
        low, high = max(totals[0] // 3, 1), 2 * totals[0]
        size = smallest_n(curve.power, self.target, totals[0], low, high)
        return size if low < size < high else None

    def _place_anchors(self) -> None:
        if len(self.anchors.by_n) < 2:
            self.first_anchors = sorted(self._planner.spec.search.anchors or self._pilot())
            for n, later in zip(self.first_anchors, (2.8, 2.5), strict=True):
                self._simulate(n, "coarse", later)

    @property
    def _close_enough(self) -> float:
        return _CLOSE_ENOUGH * (_STEERED_LEEWAY if self.anchors.steered else 1)

    def _aimed(self, n: int) -> int:
        """A size that misses either way costs another simulation, so aim between the two."""
        return self._clipped(n * (1 + self._close_enough / 2))

    def _simulate(self, n: int, precision: Precision, later: float) -> float:
        known, steered = self.anchors.by_n.get(n), self.anchors.steered
        if steered or known is None or known.precision not in (precision, "full"):
            stored = None if steered else self._planner.policy
            self.anchors.add(self._planner.search(n, precision, later, stored))
        kept = self._planner.simulations
        if any(anchor not in kept for anchor in self.anchors.by_n.values()):
            self.anchors = Anchors(self._planner.policy, kept, steered)
            self._simulate(max(self.first_anchors, key=lambda m: ratio(m, n)), "coarse", later)
        return self.anchors.direct(n)[1]

    def _clipped(self, n: float) -> int:
        return min(max(round(n), self.low), self.high)

    def _pilot(self) -> tuple[int, int]:
        """Anchors on either side of the size that one analysis would need."""
        spec, alpha = self._planner.spec, self._planner.spec.success.overall_error
        policy = last_rule_alone(self._planner.policy, alpha, spec.analyses.number)
        given = policy.success.given
        chance = alpha or 1 - (np.nan if given is None else given[-1])
        arms = max(len(self._planner.study.model.arms), 2)
        n = self._clipped(_PILOT_SIZE * arms / float(spec.analyses.multiples[-1]))
        for _ in range(_MAX_STEPS):
            sample = sample_of(self._planner.search(n, "pilot", 3.1, policy))
            power = power_of(policy, sample, calibrate(policy, sample))
            growth = growth_needed(power, chance, self.target)
            if n == self.high and growth > 1.5:
                raise self._unreachable(power)
            previous, n = n, self._clipped(n * min(max(growth, 1 / 8), 8))
            if 0.4 < growth < 3 or n == previous or (growth < 1 and power < 0.99):
                break
        smaller, larger = self._clipped(0.85 * n), self._clipped(1.35 * n + 1)
        if ratio(smaller, larger) < 1.2:  # squeezed against the largest n
            smaller = self._clipped(0.7 * larger)
        return smaller, max(larger, smaller + 1)

    def _first_answer(self) -> int:
        anchors = self.anchors
        base = min(anchors.by_n, key=lambda n: abs(anchors.direct(n)[1] - self.target))
        for _ in range(_MAX_STEPS):
            n, reached = anchors.answer(base, self.target, self.low, self.high)
            self.first_answer = self.first_answer or n
            between = min(anchors.by_n) <= n <= max(anchors.by_n)
            if reached and ratio(n, base) <= (_REACH_BETWEEN if between else _REACH_BEYOND):
                return n
            if n == self.high and n in anchors.by_n:
                return n
            if n in anchors.by_n and n != base:  # the lines disagree: look between their anchors
                n = self._clipped(math.sqrt(n * base))
            self._simulate(base := n, "coarse", 2.5)
        raise self._unreachable(anchors.direct(base)[1], base)

    def refine(self, n: int) -> Answer:
        """Simulate in full at `n`, and search again from there."""
        powers: dict[int, float] = {}
        for _ in range(MAX_REFINEMENTS):
            powers[n] = self._simulate(n, "full", 1.4)
            full = [m for m, anchor in self.anchors.by_n.items() if anchor.precision == "full"]
            powers = {m: power for m, power in powers.items() if m in full}
            if n == self.high and powers[n] < self.target:
                raise self._unreachable(powers[n])
            passing = [m for m, power in powers.items() if power >= self.target]
            if (reach := self.anchors.reach(n)) > 1:
                answer, reached = self.anchors.answer(n, self.target, self.low, self.high)
                if reached and ratio(answer, n) <= reach:
                    return Answer(answer, self.anchors.thresholds(n, answer), n)
            # Thresholds for discrete outcomes must come from the outcomes at their very own n.
            best = min(passing, default=None)
            failing = max((m for m in powers if best is None or m < best), default=0)
            answer, _ = self.anchors.answer(best or failing, self.target, self.low, self.high)
            if best and answer < failing and answer not in powers and self._is_dip(failing):
                n = answer
                continue
            n = max(answer, failing + 1)
            if best is not None and best - n <= self._close_enough * best:
                break
            n = self._aimed(n) if best is None else min(self._aimed(n), best - 1)
        if not passing:
            best = self._step_up(n)
        assert best is not None
        best = self._scan_below(best)
        return Answer(best, self.anchors.direct(best)[0], best)

    def _is_dip(self, n: int) -> bool:
        """Whether it misses the power so narrowly that a smaller size may reach it."""
        return self.target - self.anchors.direct(n)[1] < _jaggedness(self.anchors, n)

    def _step_up(self, n: int) -> int:
        """For a power that keeps just short of the target: ever longer steps until it is met."""
        step = 1
        while (power := self._simulate(n, "full", 1.0)) < self.target:
            if n == self.high:
                raise self._unreachable(power)
            n, step = self._clipped(n + step), 2 * step
        return n

    def _scan_below(self, best: int) -> int:
        """Power is a sawtooth in n for few discrete outcomes, and an earlier tooth may suffice."""
        jag = _jaggedness(self.anchors, best)
        if jag < _SMOOTH_ENOUGH:
            return best
        step, above, failed_teeth = max(best // 100, 1), self.anchors.direct(best)[1], 0
        for scanned, n in enumerate(range(best - step, self.low - 1, -step)):
            power = self._simulate(n, "coarse", 2.0)
            noise = 3 * math.sqrt(power * (1 - power) / self.anchors.by_n[n].trials)
            if power >= self.target - noise:
                power = self._simulate(n, "full", 2.0)
            if power >= self.target:
                best, failed_teeth = n, 0
            elif power > above + noise:
                failed_teeth += 1
            if failed_teeth == 3 or power < self.target - jag:
                break
            if scanned == _MAX_STEPS:
                self._planner.warnings.append(
                    f"Power is very jagged in n, and sizes below {n} were not tried. One of them "
                    "may also reach the target."
                )
                break
            above = power
        return best

    def _unreachable(self, power: float, n: int | None = None) -> SeqstanError:
        can_grow = self.high < self._planner.spec.analyses.largest_n
        cause = obstacle(self._planner.spec, self._planner.simulations) or (
            "Lower search.power, move the alternative farther inside H1"
            + (", or raise search.max_n." if can_grow else ", or loosen the stopping rules.")
        )
        return SeqstanError(
            f"No n up to {n or self.high:,} reaches a power of {self.target:g}: there it is about "
            f"{power:.3f}. {cause}"
        )


def default_max_n(planner: Planner) -> int:
    analyses, model = planner.spec.analyses, planner.study.model
    if model.grouped:
        return analyses.largest_n
    largest = math.floor(_LARGEST_SIZE[model.vectorised] / analyses.multiples[-1])
    return max(largest, analyses.smallest_n + 1, *(planner.spec.search.anchors or ()))


def _jaggedness(anchors: Anchors, n: int) -> float:
    if anchors.steered or not anchors.by_n[n].discrete:
        return 0.0
    policy, final, sample = (
        anchors.policy,
        anchors.direct(n)[0].final,
        anchors.sample(n, CURVE_TRIALS),
    )

    def of(trials: Trials) -> float:
        conditions = policy.conditions("success", policy.last)
        limits = [final if c.threshold is None else float(logit(c.threshold)) for c in conditions]
        each = zip(conditions, limits, strict=True)
        return max(
            jaggedness(trials.of(c.statistic, final)[-1].ravel(), limit) for c, limit in each
        )

    return max(of(sample[name]) for name in policy.power_under)
