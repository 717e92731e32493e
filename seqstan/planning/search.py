"""The search for the smallest n: a pilot, Algorithm 1 on two anchors, then refinement."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
from scipy.special import ndtri

from seqstan.calibration.correction import allowing_as
from seqstan.calibration.policy import Policy, Thresholds
from seqstan.calibration.power import (
    PowerCurve,
    growth_needed,
    last_rule_alone,
    one_analysis,
    power_of,
    smallest_n,
)
from seqstan.calibration.thresholds import calibrate
from seqstan.errors import SeqstanError
from seqstan.planning.anchors import Anchors
from seqstan.planning.bracket import REACH, Bracket, ratio
from seqstan.planning.obstacles import obstacle
from seqstan.planning.planner import Planner
from seqstan.simulation.base import Precision
from seqstan.simulation.samples import sample_of
from seqstan.trial.allocation import Allocation

_PILOT_SIZE = 75  # patients or events of each arm, at the last analysis
_MOST_PILOTS = 8  # each may move n eightfold, and the anchors go on from wherever they end
_MOST_SIMULATIONS = 40  # of one refinement
_REACH_BEYOND = 1.25  # the ratio to the nearest anchor that a first answer outside them may have
_LONGEST_LEVER = 2  # from farther on one side alone, a slope misses a power that levels off
_PARTNER = 0.8  # of a draft's n, for the slopes there
_SMALL_ARM = 100  # patients, among whom one more is worth a mention
# Without search.max_n: the last analysis' size at which simulating each patient stops being quick.
_LARGEST_SIZE = {True: 20_000, False: 5000}
_MANY_CLUSTERS, _PILOT_CLUSTERS = 400, 15


@dataclass(frozen=True)
class Answer:
    """A sample size with its thresholds. `base` is the anchor whose trials gave them."""

    n: int
    thresholds: Thresholds
    base: int
    warnings: tuple[str, ...] = ()


class Search:
    """The search for the smallest n with the power, on `stored` trials or the design's own kind."""

    def __init__(self, planner: Planner, stored: bool = False) -> None:
        self._planner, spec, planner.searches = planner, planner.spec, True
        assert spec.search.power is not None
        self.target = spec.search.power
        self.anchors = Anchors(planner.policy, planner.simulations, planner.advances and not stored)
        self.high = spec.search.max_n or default_max_n(planner)
        self._arms = 1 if spec.platform else len(planner.study.model.arms)  # that n is shared by
        self.low = max(spec.analyses.smallest_n, min(self._arms, self.high))
        self.first_anchors: list[int] = sorted(self.anchors.by_n)
        self.first_answer: int | None = None

    def from_known(self) -> Answer:
        """Answer from the anchors at hand, with no new simulation."""
        anchors = self.anchors
        # A coarse anchor has too few trials to place thresholds, however near it lies.
        most = max(each.trials for each in anchors.by_n.values())
        precise = sorted(m for m, each in anchors.by_n.items() if each.trials == most)
        # No line from other sizes overrules a size's own trials.
        short = takewhile(lambda m: anchors.direct(m)[1] < self.target, precise)
        low = self.clipped(max((m + 1 for m in short if anchors.reach(m) == 1), default=0))
        limits = self.target, low, self.high
        n, _ = anchors.answer(self._most_like_target(), *limits)
        base = min(precise, key=lambda m: ratio(m, n))
        n, reached = anchors.answer(base, *limits)
        if n in precise:  # it knows its own size best
            n, reached = anchors.answer(base := n, *limits)
        if not reached:
            raise SeqstanError(
                f"The stored simulations, at n = {self.first_anchors}, do not reach a power of "
                f"{self.target:g} by n = {n}. Run the design again, or confirm it, to add anchors."
            )
        self.first_answer = n
        return Answer(n, anchors.thresholds(base, n), base)

    def run(self) -> Answer:
        if (n := self._planner.drafted_n) and not self.anchors.by_n:
            self.first_anchors = [self.clipped(_PARTNER * n), n]
            if self.first_anchors[0] < n:  # which leaves the draft's n in place of a first answer
                self._simulate(self.first_anchors[0], "coarse", 2.5)
                return self.refine(n)
        self._place_anchors()
        n = self._first_answer()
        self._planner.progress.say(f"Provisional answer, still to be refined: n = {n:,}.")
        return self.refine(n)

    def allow_as(self, policy: Policy) -> None:
        """Go on with that policy's allowances for the surrogate's error."""
        own, steered = allowing_as(self.anchors.policy, policy), self.anchors.steered
        self.anchors = Anchors(own, self._planner.simulations, steered)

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
            self.first_anchors = sorted(
                self._planner.spec.search.anchors or self._around(self.pilot_size())
            )
            for n, later in zip(self.first_anchors, (2.8, 2.5), strict=True):
                self._simulate(n, "coarse", later)

    def _simulate(self, n: int, precision: Precision, later: float) -> None:
        known, steered = self.anchors.by_n.get(n), self.anchors.steered
        if steered or known is None or known.precision not in (precision, "full"):
            stored = None if steered else self._planner.policy
            self.anchors.add(self._planner.search(n, precision, later, stored))
        kept = self._planner.simulations
        if any(anchor not in kept for anchor in self.anchors.by_n.values()):
            self.anchors = Anchors(self._planner.policy, kept, steered)
            self._simulate(max(self.first_anchors, key=lambda m: ratio(m, n)), "coarse", later)

    def clipped(self, n: float) -> int:
        return min(max(round(n), self.low), self.high)

    @property
    def power_without_data(self) -> float:
        """About the chance of success in a trial too small to tell anything."""
        alpha, given = self._planner.spec.success.overall_error, self._planner.policy.success.given
        return alpha or float(
            np.nan_to_num(1 - (np.nan if given is None else given[-1]), nan=0.025)
        )

    def pilot_size(self) -> int:
        """About the n at which the last analysis alone has the power."""
        spec, alpha = self._planner.spec, self._planner.spec.success.overall_error
        policy = last_rule_alone(self._planner.policy, alpha, spec.analyses.number)
        arms = (
            1
            if spec.platform
            else max(self._arms, 2, 2 * len(self._planner.study.model._subgroup_shares))
        )
        size = _PILOT_CLUSTERS if spec.clusters else _PILOT_SIZE
        n = self.clipped(size * arms / float(spec.analyses.multiples[-1]))
        for _ in range(_MOST_PILOTS):
            sample = sample_of(self._planner.search(n, "pilot", 3.1, policy))
            power = power_of(policy, sample, calibrate(policy, sample))
            growth = growth_needed(power, self.power_without_data, self.target)
            if n == self.high and growth > 1.5:
                raise self.unreachable(power)
            previous, n = n, self.clipped(n * min(max(growth, 1 / 8), 8))
            if 0.4 < growth < 3 or n == previous or (growth < 1 and power < 0.99):
                break
        return n

    def _around(self, n: int) -> tuple[int, int]:
        """Anchors on either side of the size that one analysis would need."""
        smaller, larger = self.clipped(0.85 * n), self.clipped(1.35 * n + 1)
        if ratio(smaller, larger) < 1.2:  # squeezed against the largest n
            smaller = self.clipped(0.7 * larger)
        return smaller, max(larger, smaller + 1)

    def _most_like_target(self) -> int:
        powers = self.anchors.powers()
        return min(powers, key=lambda n: abs(powers[n].z - ndtri(self.target)))

    def _first_answer(self) -> int:
        """Add coarse anchors until the answer lies near one. Each narrows the range left."""
        base = self._most_like_target()
        while True:
            anchors = self.anchors
            n, reached = anchors.answer(base, self.target, self.low, self.high)
            self.first_answer = self.first_answer or n
            passing = [m for m in anchors.by_n if anchors.direct(m)[1] >= self.target]
            above = min(passing, default=math.inf)
            below = max((m for m in anchors.by_n if m < above), default=0)
            if below and passing:
                if not below < n <= above:  # the lines contradict an anchor
                    n = self.clipped(math.sqrt(below * above))
                if ratio(n, base) <= REACH or ratio(below, above) <= REACH:
                    return n
            else:
                end = below or int(above)
                if end >= self.high if below else end <= self.low:
                    return self.clipped(end)
                is_near = reached and below < n <= above and ratio(n, base) <= _REACH_BEYOND
                if is_near and ratio(base, anchors.partner(base, n)) <= _LONGEST_LEVER:
                    return n
                step = REACH if is_near else _REACH_BEYOND
                n = self.clipped(max(n, step * end + 1) if below else min(n, end // step))
            self._simulate(base := n, "coarse", 2.5)

    def refine(self, n: int) -> Answer:
        """Simulate in full from `n` on, until the smallest size with the power is bracketed."""
        bracket = Bracket(lambda: self.anchors.powers(), ndtri(self.target), self.low, self.high)
        warnings = []
        for done, (size, precision) in enumerate(bracket.sizes(n)):
            if done == _MOST_SIMULATIONS:
                warnings.append(self._unfinished(bracket, size))
                break
            self._simulate(size, precision, 1.4)
            # Thresholds for discrete outcomes must come from the outcomes at their very own n.
            if precision == "full" and (reach := self.anchors.reach(size)) > 1:
                n, reached = self.anchors.answer(size, self.target, self.low, self.high)
                if reached and ratio(n, size) <= reach:
                    thresholds = self.anchors.thresholds(size, n)
                    return Answer(n, thresholds, size, tuple(self._unequal_arms(n, bracket)))
        if (best := bracket.ends[1]) is None:
            raise self.unreachable(self.anchors.direct(self.high)[1])
        thresholds = self.anchors.direct(best)[0]
        return Answer(best, thresholds, best, (*warnings, *self._unequal_arms(best, bracket)))

    def _unfinished(self, bracket: Bracket, untried: int) -> str:
        """The warning for a search that is out of steps. Raises if no size has had the power."""
        failing, passing = bracket.ends
        text = f"The search did not finish in {_MOST_SIMULATIONS} simulations"
        if passing is None:
            raise SeqstanError(
                f"{text}: none up to n = {failing:,} has a power of {self.target:g}. Give larger "
                "search.anchors."
            )
        return (
            f"{text}. n = {passing:,} has the power, but a smaller size such as {untried:,} may "
            "have it too. Try some with search.grid."
        )

    def _unequal_arms(self, n: int, bracket: Bracket) -> Iterator[str]:
        """Among several small arms, the one that gets an odd patient has more of the power."""
        analyses, arms = self._planner.spec.analyses, self._planner.study.model.arms
        spec = self._planner.spec
        planned = spec.has_exact_arms and not (analyses.adaptive or spec.platform)
        if self._planner.policy.single or not planned or analyses.count != "patients":
            return

        def first_unequal(m: int) -> list[int] | None:
            plan = Allocation.of(analyses, arms, analyses.sizes_at(m))
            for sizes, due in zip(
                plan.planned(), replace(plan, blocked=False).planned(), strict=True
            ):
                if len(set(zip(sizes, due, strict=True))) > len(set(due)):
                    return sizes.tolist()
            return None

        if not (sizes := first_unequal(n)) or min(filter(None, sizes)) >= _SMALL_ARM:
            return
        each = ", ".join(f"{size} on {arm}" for arm, size in zip(arms, sizes, strict=True))
        text = (
            f"At n = {n:,} the arms are unequal: {sum(sizes):,} patients are {each}. The power and "
            "the errors are for exactly those sizes."
        )
        for m in filter(lambda m: not first_unequal(m), range(n, min(2 * n, self.high) + 1)):
            if self.anchors.reach(self.anchors.nearest(n)) == 1:  # more may have less power
                for size, precision in bracket.settled(m):
                    self._simulate(size, precision, 1.4)
                if self.anchors.direct(m)[1] < self.target:
                    continue
            text += f" Equal arms need n = {m:,}: `evaluate` with --n {m} gives that design."
            break
        yield text

    def unreachable(self, power: float) -> SeqstanError:
        can_grow = self.high < self._planner.spec.analyses.largest_n
        cause = obstacle(self._planner.spec, self._planner.simulations) or (
            "Lower search.power, move the alternative farther inside H1"
            + (", or raise search.max_n." if can_grow else ", or loosen the stopping rules.")
        )
        return SeqstanError(
            f"No n up to {self.high:,} reaches a power of {self.target:g}: there it is about "
            f"{power:.3f}. {cause}"
        )


def default_max_n(planner: Planner) -> int:
    analyses, model = planner.spec.analyses, planner.study.model
    if model.grouped:
        return analyses.largest_n
    rows = (
        max(clusters.sizes)
        if (clusters := planner.spec.clusters) and not model._sums_clusters
        else 1
    )
    largest = max(_LARGEST_SIZE[model.vectorised] // rows, _MANY_CLUSTERS)
    largest = math.floor(largest / analyses.multiples[-1])
    return max(largest, analyses.smallest_n + 1, *(planner.spec.search.anchors or ()))
