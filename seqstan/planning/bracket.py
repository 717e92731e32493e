"""Which sample size to simulate next, given the powers found so far. Powers are probits here."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqstan.simulation.base import Precision

LEAST_LEVER = 1.15  # closer sizes give a slope that is mostly noise
REACH = 1.6  # the ratio of n over which a trend is trusted
_CLOSE_ENOUGH = 0.007  # a share of n that is not worth another simulation
_WORTH_A_SCAN = 0.02  # the same, for the several simulations that look for an earlier peak
_SURE = 2  # standard errors
_PEAK = 1.5  # times the roughness seen so far, which a size that is yet untried may show


def ratio(a: float, b: float) -> float:
    return max(a / b, b / a)


class Power(NamedTuple):
    """A simulated size's power and its standard error. Only a `full` simulation can be the answer.

    `jump` gives how far the power may move between neighbouring sizes, by its discrete outcomes.
    """

    z: float
    error: float
    full: bool
    jump: Callable[[], float] = lambda: 0.0


@dataclass(frozen=True)
class Trend:
    """Power as a straight line in the root of n. `roughness` is the largest departure from it."""

    slope: float
    intercept: float
    roughness: float

    @classmethod
    def near(cls, powers: Mapping[int, Power], n: int) -> "Trend":
        """Fit the line to the sizes around `n`, which must span enough to show a slope."""
        ratios = sorted(ratio(m, n) for m in powers)
        reach = max(REACH, next((r for r in ratios if r >= LEAST_LEVER), ratios[-1]))
        near = [(m**0.5, each.z, each.error) for m, each in powers.items() if ratio(m, n) <= reach]
        roots, z, errors = np.array(near).T
        # No line is exact, so even the most precise sizes do not outweigh the others by much.
        weights = 1 / np.hypot(errors, 0.03)
        slope = max(np.polyfit(roots, z, 1, w=weights)[0] if len(near) > 1 else 0, 1e-9)
        intercept = np.average(z - slope * roots, weights=weights**2)
        departures = np.abs(z - intercept - slope * roots) - errors
        return cls(slope, intercept, max(departures.max(), 0))

    def at(self, n: float) -> float:
        return self.intercept + self.rise(0, n)

    def rise(self, start: float, end: float) -> float:
        return self.slope * (end**0.5 - start**0.5)

    def size_after(self, start: float, rise: float) -> float:
        """The size at which the power is so much higher than at `start`, within its reach."""
        n = max(start**0.5 + rise / self.slope, 0) ** 2
        return min(max(n, start / REACH), start * REACH)


@dataclass(frozen=True)
class Bracket:
    """The search from `low` to `high` for a `target` power. `powers` gives all that is known.

    Its methods yield sizes, each of which must be simulated before the next is asked for.
    """

    powers: Callable[[], Mapping[int, Power]]
    target: float
    low: int
    high: int

    @property
    def ends(self) -> tuple[int | None, int | None]:
        """The smallest size that has the power, preceded by the largest below it that has not."""
        full = {n: each.z for n, each in self.powers().items() if each.full}
        full = {n: z for n, z in full.items() if self.low <= n <= self.high}
        passing = min((n for n, z in full.items() if z >= self.target), default=None)
        return max((n for n in full if n < (passing or math.inf)), default=None), passing

    def sizes(self, start: int) -> Iterator[tuple[int, Precision]]:
        """Close in from `start`. Unless `high` falls short, it ends with the answer in `ends`."""
        yield from self._narrowed(start)
        yield from self._scanned()
        if self.ends[1] is None and self.ends[0] != self.high:  # the simulations were set aside
            yield from self.sizes(start)

    def _narrowed(self, n: int) -> Iterator[tuple[int, Precision]]:
        """Follow the trend, but by steps that grow on one side and shrink between two.

        So the steps are at worst logarithmic in number, whatever the shape of the power.
        """
        repeats, rose = 0, None
        while True:
            yield n, "full"
            failing, passing = self.ends
            if passing is None and failing == self.high:
                return
            if passing and (
                self._is_close(failing or self.low - 1, passing) or self._teeth(passing)
            ):
                return
            n = min(filter(None, (failing, passing)), key=lambda end: ratio(end, n))
            repeats, rose = (repeats + 1) * (rose == (n == failing)), n == failing
            step: float = abs(self._aimed(n) - n)
            least = max(_CLOSE_ENOUGH * n / 2, 1) * 2**repeats
            if failing and passing:
                width = passing - failing
                step = min(max(step, min(least, width / 2)), 0.75 * width, width - 1)
            else:
                step = max(step, least)
            n = min(max(n + max(round(step), 1) * (1 if rose else -1), self.low), self.high)

    def _leeway(self, n: int, trend: Trend) -> float:
        """The excess of power that is not worth another simulation, or that none could show."""
        return max(_SURE * self.powers()[n].error, trend.rise((1 - _CLOSE_ENOUGH) * n, n))

    def _is_close(self, failing: int, passing: int) -> bool:
        trend = Trend.near(self.powers(), passing)
        excess = self.powers()[passing].z - self.target
        if passing - failing - 1 <= _CLOSE_ENOUGH * passing:
            return True
        return excess <= max(self._leeway(passing, trend), trend.rise(passing - 1, passing))

    def _aimed(self, base: int) -> int:
        """A size that misses either way costs another simulation, so aim between the two."""
        trend = Trend.near(self.powers(), base)
        rise = self.target - self.powers()[base].z
        first = math.ceil(trend.size_after(base, rise))
        return max(first, round(trend.size_after(base, rise + self._leeway(base, trend) / 2)))

    def _teeth(self, n: int) -> float:
        """How far above its trend a size near `n` may lie, or 0 if that could save too little."""
        if not (jump := self.powers()[n].jump()):
            return 0.0
        trend = Trend.near(self.powers(), n)
        height = max(jump / 2, _PEAK * trend.roughness)
        return height if height > trend.rise((1 - _WORTH_A_SCAN) * n, n) else 0.0

    def _scanned(self) -> Iterator[tuple[int, Precision]]:
        """Where power is a sawtooth in n, try each size from the least that a tooth could serve."""
        first = self.ends[1] or self.high
        step, height = max(first // 100, 1), 0.0
        while height := max(height, self._teeth(first)) if first in self.powers() else 0.0:
            best = self.ends[1] or self.high
            trend = Trend.near(self.powers(), best)
            lowest = trend.size_after(best, self.target - height - trend.at(best))
            lowest = max(min(math.ceil(lowest), best - step), self.low)
            sizes = (n for n in range(lowest, best) if n % step == 0 and not self._falls_short(n))
            if (n := next(sizes, None)) is None:
                return
            yield n, "full" if n in self.powers() else "coarse"

    def _falls_short(self, n: int) -> bool:
        known = self.powers().get(n)
        return known is not None and (known.full or known.z < self.target - _SURE * known.error)

    def settled(self, n: int) -> Iterator[tuple[int, Precision]]:
        """The simulations that show whether `n` has the power."""
        if n not in self.powers():
            yield n, "coarse"
        known = self.powers()[n]
        if not known.full and abs(known.z - self.target) < _SURE * known.error:
            yield n, "full"
