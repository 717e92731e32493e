"""The smallest n for several arms.

The trials at one n follow that n's own thresholds, so no lines join them to those at another.
The probit of the power is extrapolated instead, in the root of n.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from seqstan.calibration.arms import outcomes
from seqstan.calibration.base import Thresholds
from seqstan.calibration.power import growth_needed
from seqstan.calibration.uncertainty import interval_for_n
from seqstan.errors import SeqstanError
from seqstan.planning.anchors import ratio
from seqstan.planning.arms.planner import ArmPlanner, Walked
from seqstan.planning.search import default_max_n
from seqstan.results.keys import plain
from seqstan.results.records import CurvePoint, SearchFindings
from seqstan.simulation.base import Precision
from seqstan.surrogate.predictive import density

_PILOT_SIZE = 75  # for each arm, at the last analysis
_MAX_STEPS = 14
_NEAR: dict[Precision, float] = {
    "pilot": 2.0,
    "coarse": 1.15,
}  # the ratio to the answer at which more effort is due
_SAME_THRESHOLDS = 1.04  # within this ratio of n, those of continuous outcomes hardly move
_CLOSE_ENOUGH = 0.018  # a share of n that is not worth another simulation


@dataclass(frozen=True)
class Tried:
    power: float
    thresholds: Thresholds
    discrete: bool
    trials: int


class ArmSearch:
    def __init__(self, planner: ArmPlanner) -> None:
        self._planner, self._rules, spec = planner, planner.design.rules, planner.spec
        assert spec.search.power is not None
        self.target = spec.search.power
        self.low = max(spec.analyses.smallest_n, min(len(spec.named_arms), spec.search.max_n or 99))
        self.high = spec.search.max_n or default_max_n(planner.planner)
        self._full: dict[int, Tried] = {}
        self._points: dict[tuple[str, int], CurvePoint] = {}
        self._first_answer: int | None = None

    def run(self) -> tuple[int, Thresholds]:
        spec = self._planner.spec
        start = _PILOT_SIZE * len(spec.named_arms) / float(spec.analyses.multiples[-1])
        n = self._clipped(sum(spec.search.anchors or ()) / 2 or start)
        for precision in list(_NEAR)[bool(spec.search.anchors) :]:
            for _ in range(_MAX_STEPS):
                power = self._try(n, precision, 2.5).power
                previous, n = n, self._next(n, power)
                if previous == self.high and self._growth(power) > 1.5:
                    raise self._unreachable(power)
                if ratio(previous, n) <= _NEAR[precision]:
                    break
        self._first_answer = n
        return self.refine(n)

    def refine(self, n: int) -> tuple[int, Thresholds]:
        """Simulate in full at `n`, and search again from there."""
        failure = self._rules.failure
        for step in range(_MAX_STEPS):
            found = self._full[n] = self._full.get(n) or self._try(n, "full", 1.3)
            if n == self.high and found.power < self.target:
                raise self._unreachable(found.power)
            answer = self._next(n, found.power)
            steady = not found.discrete and (failure is None or failure.fixed)
            if steady and ratio(answer, n) <= _SAME_THRESHOLDS:
                return answer, found.thresholds
            best = min((m for m, t in self._full.items() if t.power >= self.target), default=None)
            failing = max((m for m in self._full if best is None or m < best), default=0)
            if best is not None:
                n = max(self._next(best, self._full[best].power), failing + 1)
                if best - n <= _CLOSE_ENOUGH * best or step > _MAX_STEPS // 3:
                    return best, self._full[best].thresholds
            # A size that just misses the power costs another simulation, so aim a little high.
            margin = _CLOSE_ENOUGH / 2 * (1 if best else 1 + step)
            n = min(
                self._clipped(max(n if best else answer, failing + 1) * (1 + margin)),
                (best or self.high + 1) - 1,
            )
        raise self._unreachable(found.power, max(self._full))

    def discard(self) -> None:
        """After a missed target, the sizes are simulated again, on other trials."""
        self._full.clear()

    def _try(self, n: int, precision: Precision, later: float, role: str = "anchor") -> Tried:
        walked = self._planner.calibrate(n, precision, later)
        if precision != "pilot":
            self._points[role, n] = self._point(walked, role)
        power = walked.power(self._rules.power_under)
        return Tried(power, walked.thresholds, walked.discrete, walked.trials)

    def _point(self, walked: Walked, role: str) -> CurvePoint:
        keys = ("success", "failure", "familywise_error", "power")
        found = {k.scenario: outcomes(p.fates) for k, p in walked.paths.items() if k.obey}
        return plain(
            {
                "n": walked.n,
                "success_thresholds": walked.thresholds.success,
                "failure_thresholds": walked.thresholds.failure if self._rules.failure else None,
                "scenarios": {
                    name: {key: each[key].mean(axis=0) for key in keys}
                    for name, each in found.items()
                },
                "role": role,
                "trials": walked.trials,
            }
        )

    @property
    def _chance(self) -> float:
        """Roughly the power of a trial with no data."""
        last = self._planner.thresholds.success[-1]
        return float(1 - last)

    def _growth(self, power: float) -> float:
        return growth_needed(power, self._chance, self.target)

    def _next(self, n: int, power: float) -> int:
        return self._clipped(math.ceil(n * min(max(self._growth(power), 1 / 6), 6)))

    def _clipped(self, n: float) -> int:
        return min(max(round(n), self.low), self.high)

    def _unreachable(self, power: float, n: int | None = None) -> SeqstanError:
        return SeqstanError(
            f"No n up to {n or self.high:,} reaches a power of {self.target:g}: there it is about "
            f"{power:.3f}. Lower search.power, move the alternative farther inside H1, loosen the "
            "failure rule, or raise search.max_n."
        )

    def findings(self, n: int, power_error: float) -> SearchFindings:
        """`power_error` is the confirming run's, which has as many trials as the search had."""
        anchors = sorted(m for _, m in self._points)
        grid = self._planner.spec.search.grid
        for done, size in enumerate(grid, start=1):
            self._try(size, "full", len(grid) - done, "grid")
        z, trials = ndtri(self.target), max(each.trials for each in self._full.values())
        if (alpha := self._planner.spec.success.overall_error) is not None:
            threshold_error = np.sqrt(2 * np.pi * alpha / trials) * np.exp(ndtri(alpha) ** 2 / 2)
            power_error = math.hypot(power_error, density(z) * threshold_error)
        slope = float(density(z)) * max(z - ndtri(max(self._chance, 1e-4)), 0.5) / (2 * n)
        return {
            "n_interval": interval_for_n(n, power_error, slope, self.low, self.high),
            "one_analysis_n": None,
            "search": {
                "power": self.target,
                "anchors": anchors,
                "first_answer": self._first_answer,
                "curve": [],
                "simulated": [point for _, point in sorted(self._points.items())],
            },
        }
