"""The [analyses] table: when the data are looked at, and how patients are allocated."""

import math
import re
from fractions import Fraction
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from seqstan.limits import MAX_ANALYSES, MAX_SAMPLE_SIZE
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Count, Number, Positive, Probability, Section

_RATIO = re.compile(r"\s*\d+(\.\d+)?\s*(:\s*\d+(\.\d+)?\s*)+")
TWO_PARTS = 'write treatment:control, such as "2:1".'


def unit_of(count: str) -> str:
    """The words for what a number is of, under that value of analyses.count."""
    return {"enrolled": "patients enrolled", "time": "units of time"}.get(count, count)


class Adaptive(Section):
    """After each analysis, arms get shares in proportion to Pr(best) to this `power`."""

    power: Annotated[Number, Field(ge=0, le=10)] = 1.0
    least: Annotated[Number, Field(ge=0, le=0.5)] = 0.0
    control: Probability | None = None


class Analyses(Section):
    spacing: tuple[Positive, ...] | None = None
    sizes: tuple[Count, ...] | None = None
    allocation: tuple[str, ...] | str | None = None
    randomization: Literal["blocked", "simple"] = "blocked"
    strata: tuple[str, ...] | None = None
    count: Literal["patients", "events", "enrolled", "time", "clusters"] = "patients"
    dropped_places: Literal["lost", "shared"] | None = None
    adaptive: Adaptive | None = None
    controls: Literal["concurrent", "all", "period", "smoothed"] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.spacing is None) == (self.sizes is None):
            remedy = "give either spacing, such as [1, 2, 3], or sizes, such as [32, 62, 92]."
            raise BadKeyError("spacing", self.spacing, remedy)
        key, values = ("sizes", self.sizes) if self.spacing is None else ("spacing", self.spacing)
        if self.count == "time" and self.spacing:
            remedy = 'with count = "time" there is no n to find. Give the times as sizes.'
            raise BadKeyError(key, values, remedy)
        if not values or len(values) > MAX_ANALYSES:
            raise BadKeyError(key, values, f"list 1 to {MAX_ANALYSES} analyses.")
        if any(later <= earlier for earlier, later in pairwise(values)):
            raise BadKeyError(key, values, "these are cumulative. Make each exceed the last.")
        if values[-1] > MAX_SAMPLE_SIZE:
            raise BadKeyError(key, values, f"the limit is {MAX_SAMPLE_SIZE:,}. Use less.")
        if self.spacing and not self._has_room():
            remedy = "the analyses are too close for any n. Use multiples of n, such as [1, 2, 3]."
            raise BadKeyError(key, values, remedy)
        if len(self._ratios) not in (1, len(values)):
            remedy = f"give one ratio, or one for each of the {len(values)} stages."
            raise BadKeyError("allocation", self.allocation, remedy)
        for ratio in self._ratios:
            if not _RATIO.fullmatch(ratio) or not any(map(float, ratio.split(":"))):
                raise BadKeyError("allocation", self.allocation, TWO_PARTS)
        if self.parts == {2} and not any(self.treatment_shares):
            remedy = 'nobody would be treated. Write treatment first, as in "1:0" or "2:1".'
            raise BadKeyError("allocation", self.allocation, remedy)
        return self

    def _has_room(self) -> bool:
        distinct = all(a < b for a, b in pairwise((Fraction(0), *self.multiples)))
        return distinct and self.smallest_n <= self.largest_n

    @property
    def _ratios(self) -> tuple[str, ...]:
        given = "1:1" if self.allocation is None else self.allocation
        return (given,) if isinstance(given, str) else given

    @property
    def multiples(self) -> tuple[Fraction, ...]:
        """c_t, exact, so that 1.1 x 10 is 11 and 4/3 written in decimals does not overshoot."""
        if self.sizes:
            return tuple(Fraction(size, self.sizes[0]) for size in self.sizes)
        return tuple(Fraction(value).limit_denominator(10**6) for value in self.spacing or ())

    @property
    def unit(self) -> str:
        return unit_of(self.count)

    @property
    def has_exact_arms(self) -> bool:
        """Whether blocks give each arm just its planned share of every stage."""
        return self.randomization == "blocked" and not self.strata

    @property
    def number(self) -> int:
        return len(self.sizes or self.spacing or ())

    @property
    def parts(self) -> set[int]:
        """How many arms the ratios speak of."""
        return {ratio.count(":") + 1 for ratio in self._ratios}

    def shares(self, arms: int) -> tuple[tuple[Fraction, ...], ...]:
        """Each arm's share of the patients, by stage and then by arm."""
        ratios = [[Fraction(part.strip()) for part in ratio.split(":")] for ratio in self._ratios]
        if self.allocation is None or arms == 1:
            ratios = [[Fraction(1)] * arms]
        shares = tuple(tuple(part / sum(parts) for part in parts) for parts in ratios)
        return shares * (self.number // len(shares))

    @property
    def treatment_shares(self) -> tuple[Fraction, ...]:
        """The first arm's share of each stage."""
        return tuple(shares[0] for shares in self.shares(2))

    @property
    def places(self) -> Literal["lost", "shared", "adaptive"]:
        """What becomes of the places of an arm that has left the trial."""
        return "adaptive" if self.adaptive else self.dropped_places or "lost"

    @property
    def enrols_controls(self) -> bool:
        """Whether any stage has controls. If none has, the control's prior is the comparator."""
        return min(self.treatment_shares) < 1

    def sizes_at(self, n: int) -> tuple[int, ...]:
        return tuple(math.ceil(n * multiple) for multiple in self.multiples)

    @property
    def smallest_n(self) -> int:
        """The n from which every stage adds someone, and the first has two."""
        if self.count == "time":
            return 1
        first, *_ = steps = [b - a for a, b in pairwise((Fraction(0), *self.multiples))]
        return max(math.floor(1 / first) + 1, math.ceil(1 / max(min(steps), Fraction(1, 10**6))))

    @property
    def largest_n(self) -> int:
        return math.floor(MAX_SAMPLE_SIZE / self.multiples[-1])
