"""A hazard that is constant between cut points.

`hazards` have shape (trials, intervals), or (trials, rows or 1, intervals).
"""

from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from seqstan.arrays import Array
from seqstan.spec import Spec
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Positive
from seqstan.trial.precision import ROUNDING

_MAX_CUT_POINTS = 50


def increasing(times: tuple[float, ...]) -> tuple[float, ...]:
    if any(later <= earlier for earlier, later in pairwise(times)):
        raise ValueError("list each time once, in increasing order.")
    return times


CutPoints = Annotated[
    tuple[Positive, ...], Field(max_length=_MAX_CUT_POINTS), AfterValidator(increasing)
]


class Intervals:
    def __init__(self, cut_points: tuple[float, ...]) -> None:
        self._cut_points = cut_points
        self.starts = np.array([0, *cut_points], dtype=float)
        self.widths = np.diff(self.starts, append=np.inf)

    def __len__(self) -> int:
        return len(self.starts)

    def check_follow_up(self, spec: Spec) -> None:
        cap = spec.accrual and spec.accrual.follow_up
        if cap and self.starts[-1] >= cap:
            remedy = f"follow-up ends at {cap:g}. List only the times before that."
            raise BadKeyError("model.cut_points", self._cut_points, remedy)

    def holding(self, time: Array) -> Array:
        """Each interval includes its end, even when rounding has put a visit just past it."""
        interval = np.zeros(time.shape, np.int8)
        for cut in self._cut_points:
            interval += time > cut * (1 + ROUNDING)
        return interval

    def exposures(self, time: Array) -> list[Array]:
        edges = zip(self.starts.tolist(), self.widths.tolist(), strict=True)
        return [np.clip(time - start, 0, width) for start, width in edges]

    def cumulative(self, hazards: Array, time: Array) -> Array:
        each = zip(_by_interval(hazards), self.exposures(time), strict=True)
        first, *later = (hazard * spent for hazard, spent in each)
        return sum(later, first)

    def time_at(self, hazards: Array, cumulative: Array) -> Array:
        time, left = np.zeros_like(cumulative), cumulative
        for hazard, width in zip(_by_interval(hazards), self.widths.tolist(), strict=True):
            time += np.clip(left / hazard, 0, width)
            if np.isfinite(width):
                left = left - width * hazard
        return time


def _by_interval(hazards: Array) -> Array:
    return np.moveaxis(hazards.reshape(len(hazards), -1, hazards.shape[-1]), -1, 0)
