"""Where to put one threshold: within its budget, clear of attainable values, and printable."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from seqstan.arrays import Array
from seqstan.logits import logit_to_probit

# A value within its error of a threshold counts as equal to it. So an error of a margin, in logits,
# may raise the error rate by SLACK at most. Smooth distributions meet that unaided. It keeps a
# threshold off a ridge of outcomes that the fits cannot tell apart.
SHARP_MARGIN, ROUGH_MARGIN, SLACK = 0.0015, 0.03, 0.045
_SMALLEST_TAIL = 1e-14
_TAIL_START = 0.98
# Nearer than this to 0 or 1, a predictive probability cannot be told from a foregone conclusion.
SMALLEST_PREDICTIVE_THRESHOLD = 1e-4


class CutLimits(NamedTuple):
    """In logits. A cut is raised to the `floor`, and stops nothing if it is above the `ceiling`."""

    margin: float
    floor: float = -math.inf
    ceiling: float = math.inf

    @classmethod
    def of(cls, *, sharp: bool, predictive: bool, fails: bool) -> "CutLimits":
        if not predictive:
            return cls(SHARP_MARGIN if sharp else ROUGH_MARGIN)
        least = float(logit(SMALLEST_PREDICTIVE_THRESHOLD))
        return cls(ROUGH_MARGIN, least, -least if fails else math.inf)

    def at_least(self, floor: float) -> "CutLimits":
        return self._replace(floor=max(self.floor, floor))

    def applied(self, cuts: Sequence[float]) -> float:
        """The one that is safe for every scenario, given each one's own."""
        cut = max([self.floor, *cuts])
        return cut if cut <= self.ceiling else math.inf


def cut_above(
    values: Array, spent: int, budget: float, attainable: Sequence[Array], margin: float
) -> float:
    """A logit that so few `values` reach that, with `spent` others, they stay within `budget`.

    `budget` counts trials. The cut is midway between two `attainable` values, and infinite when
    the budget is too small to place it or nothing lies above it.
    """
    if budget < 1 - 1e-9:
        return math.inf
    if not values.size:  # no trial here hangs on the cut, which other scenarios' may
        lowest = min(float(v.min(where=np.isfinite(v), initial=np.inf)) for v in attainable)
        return _below(lowest)
    allowed, generous = (max(int(budget * x + 1e-9) - spent, 0) for x in (1, 1 + SLACK))
    if allowed >= values.size:
        return _below(float(values.min()))
    ranks = [values.size - 1 - min(k, values.size - 1) for k in (generous, allowed)]
    ordered = np.partition(values, ranks)
    barred = ordered[ranks[1]]
    least = float(ordered[ranks[0]]) + margin if generous > allowed else -math.inf
    edge = max(float(barred), least)
    # `compress` is several times as fast as a mask, when values fall either way by chance.
    low = max(float(v.compress(v <= edge).max(initial=barred)) for v in attainable)
    high = min(float(v.compress(v > edge).min(initial=np.inf)) for v in attainable)
    if math.isinf(high):
        return math.inf
    # Logits far apart would put the midpoint beyond anything that can be printed or estimated.
    middle = max(min((low + high) / 2, max(low, 0) + 3), min(high, 0) - 3, edge)
    return _printable(middle, low, high)


def cut_in_tail(values: Array, budget: float) -> float:
    """The logit that `budget` of the values would reach, if their probits had a normal tail."""
    if budget <= 0:
        return math.inf
    middle, spread = normal_tail(values)
    z = middle - spread * ndtri(budget / values.size)
    return float(logit(rounded(float(ndtr(z)), up=True)))


def normal_tail(logits: Array) -> tuple[float, float]:
    """The mean and the sd of normal probits that would have the same upper tail as these."""
    middle, high = logit_to_probit(np.quantile(logits.astype(float), [0.5, _TAIL_START]))
    return middle, (high - middle) / ndtri(_TAIL_START)


def _below(lowest: float) -> float:
    """A cut that every value reaches, short of one whose probability would print as 0 or 1."""
    return max(lowest - 1, float(logit(_SMALLEST_TAIL)))


def _printable(middle: float, low: float, high: float) -> float:
    """The logit of a short decimal near `middle`. It is always above `low`."""
    tail = float(expit(-abs(middle)))
    if tail < _SMALLEST_TAIL:
        return math.inf if middle > 0 else float(logit(_SMALLEST_TAIL))
    room = min(middle - low, high - middle) / 2
    for extra in range(3 if room > 1e-4 else 0):
        candidate = float(logit(round(float(expit(middle)), decimals(tail) + extra)))
        if abs(candidate - middle) <= room:
            return candidate
    # Values are packed too closely for a gap to matter: round to the safe side.
    scale = 10 ** decimals(tail)
    return float(logit((math.floor(float(expit(middle)) * scale) + 1) / scale))


def decimals(tail: float) -> int:
    """Four, or enough for three figures of the distance from 0 or 1."""
    return min(max(4, 2 - math.floor(math.log10(tail))), 15)


def as_threshold(cut: float) -> float:
    """A cut's probability, without the dust of the round trip. NaN when it can stop nothing."""
    if math.isinf(cut):
        return math.nan
    return round(float(expit(cut)), min(decimals(float(expit(-abs(cut)))) + 3, 15))


def rounded(probability: float, *, up: bool) -> float:
    """A scaled threshold as it is printed."""
    probability = min(max(probability, _SMALLEST_TAIL), 1 - _SMALLEST_TAIL)
    scale = 10 ** decimals(min(probability, 1 - probability))
    return (math.ceil if up else math.floor)(probability * scale) / scale
