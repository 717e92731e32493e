"""What a rule reads of a posterior: bounds on delta, or on another variable of the program."""

import math
import re
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Number, Probability, Section

DELTA = "delta"
_EVEN = 0.5
_ESTIMAND = re.compile(r"([A-Za-z]\w*)(?:\[([1-9]\d*(?:,[1-9]\d*)*)\])?")


def parse_estimand(text: str) -> tuple[str, tuple[int, ...]]:
    """A variable's name, and any index into it, counted from 0."""
    if not (match := _ESTIMAND.fullmatch(text)):
        raise ValueError(
            'name a variable of the Stan program, such as "toxicity", or an element counted from '
            '1, such as "beta[2]".'
        )
    return match[1], tuple(int(i) - 1 for i in match[2].split(",")) if match[2] else ()


def _checked_estimand(text: str) -> str:
    parse_estimand(text := re.sub(r"\s*([][,])\s*", r"\1", text.strip()))
    return text


Estimand = Annotated[str, AfterValidator(_checked_estimand)]


def mean_of(estimand: str) -> str:
    """The name of its posterior mean, which no Stan variable can have."""
    return f"mean({estimand})"


class Region(NamedTuple):
    """The open interval lower < estimand < upper. An end that is not given is infinite.

    One that is `of_mean` asks whether the posterior mean lies there. Its probit is the mean's
    distance from the nearer end in posterior sds, which is positive inside. Only such a region can
    have its lower end above its upper, and is then all that lies outside the two.
    """

    estimand: str
    lower: float
    upper: float
    of_mean: bool = False

    @property
    def subject(self) -> str:
        """What the ends are bounds on."""
        return mean_of(self.estimand) if self.of_mean else self.estimand

    def __str__(self) -> str:
        if math.isinf(self.upper):
            return f"{self.subject} > {self.lower:.15g}"
        if self.lower > self.upper:
            return f"{self.subject} < {self.upper:.15g} or > {self.lower:.15g}"
        above = f"{self.lower:.15g} < " if math.isfinite(self.lower) else ""
        return f"{above}{self.subject} < {self.upper:.15g}"


class Bounds(Section):
    lower: Number | None = None
    upper: Number | None = None

    @property
    def interval(self) -> tuple[float, float]:
        return (
            -math.inf if self.lower is None else self.lower,
            math.inf if self.upper is None else self.upper,
        )

    @property
    def region(self) -> Region:
        return Region(getattr(self, "estimand", DELTA), *self.interval)

    @property
    def has_own_bounds(self) -> bool:
        return self.lower is not None or self.upper is not None

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.interval[0] >= self.interval[1]:
            raise BadKeyError("lower", self.lower, f"make it less than upper = {self.upper}.")
        return self


class Hypothesis(Bounds):
    """H1: bounds on delta, or with `best` that the arm leads all the others."""

    best: Literal["highest", "lowest"] | None = None

    @property
    def interval(self) -> tuple[float, float]:
        return (0.0, math.inf) if self.best else super().interval

    @model_validator(mode="after")
    def _check_bounded(self) -> Self:
        if self.best and self.has_own_bounds:
            remedy = "the arms are compared with each other or with bounds, not both. Remove one."
            raise BadKeyError("best", self.best, remedy)
        if not (self.best or self.has_own_bounds):
            raise BadKeyError("lower", None, "give lower, upper or both: H1 lies between them.")
        return self

    def __str__(self) -> str:
        return f"the arm is the {self.best}" if self.best else str(self.region)


class Criterion(Bounds):
    """A further condition of a rule. Without `thresholds` it shares the rule's own.

    One that is `on` the mean is met when the posterior mean lies within its bounds.
    """

    on: Literal["posterior", "mean"] = "posterior"
    estimand: Estimand = DELTA
    given: tuple[Probability, ...] | Probability | None = Field(None, alias="thresholds")

    @property
    def thresholds(self) -> tuple[float, ...] | float | None:
        """Those of its region's statistic, which for a mean passes a half at a bound."""
        return _EVEN if self.on == "mean" else self.given

    @property
    def region(self) -> Region:
        return Region(self.estimand, *self.interval, of_mean=self.on == "mean")

    @model_validator(mode="after")
    def _check_bounded(self) -> Self:
        if not self.has_own_bounds:
            remedy = f"give lower, upper or both: the criterion is that {self.estimand} lies there."
            raise BadKeyError("lower", None, remedy)
        if self.on == "mean" and self.given is not None:
            remedy = (
                'on = "mean" holds the posterior mean against the bounds alone. Remove the key.'
            )
            raise BadKeyError("thresholds", self.given, remedy)
        return self


class FailureCriterion(Criterion):
    """A failure rule is met by a low statistic, so a mean's is that of lying outside the bounds."""

    @property
    def region(self) -> Region:
        if self.on != "mean":
            return super().region
        lower = -math.inf if self.upper is None else self.upper
        return Region(self.estimand, lower, math.inf if self.lower is None else self.lower, True)
