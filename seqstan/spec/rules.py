"""The [hypothesis], [success] and [failure] tables: what is tested, and when the trial stops."""

import math
import re
from itertools import pairwise
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, StrictBool, model_validator

from seqstan.errors import suggest
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Count, Number, Probability, Section

Spent = Annotated[Number, Field(ge=0, lt=1)]
_SPENDING = re.compile(r"\s*([a-z_' -]+?)\s*(?:\(\s*([-+]?\d*\.?\d+)\s*\))?\s*")
_SPENDING_FORMS = {"obrien-fleming": "", "pocock": "", "hsd": "(-4)", "power": "(2)"}


class Bounds(Section):
    """The open interval lower < delta < upper."""

    lower: Number | None = None
    upper: Number | None = None

    @property
    def interval(self) -> tuple[float, float]:
        return (
            -math.inf if self.lower is None else self.lower,
            math.inf if self.upper is None else self.upper,
        )

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.interval[0] >= self.interval[1]:
            raise BadKeyError("lower", self.lower, f"make it less than upper = {self.upper}.")
        return self


class Hypothesis(Bounds):
    @model_validator(mode="after")
    def _check_bounded(self) -> Self:
        if self.lower is None and self.upper is None:
            raise BadKeyError("lower", None, "give lower, upper or both: H1 lies between them.")
        return self

    def __str__(self) -> str:
        if self.upper is None:
            return f"delta > {self.lower:g}"
        return ("" if self.lower is None else f"{self.lower:g} < ") + f"delta < {self.upper:g}"


class RuleTable(Section):
    """Thresholds are fixed, or calibrated to cumulative errors, or scaled to one overall error."""

    error_key: ClassVar[str]
    on: Literal["posterior", "predictive"] = "posterior"
    at: tuple[Count, ...] | None = None
    thresholds: tuple[Probability, ...] | Probability | None = None
    spending: str | None = None

    @property
    def error(self) -> tuple[float, ...] | float | None:
        return getattr(self, self.error_key)

    @property
    def overall_error(self) -> float | None:
        return self.error[-1] if isinstance(self.error, tuple) else self.error

    @property
    def calibrated(self) -> bool:
        return self.thresholds is None or self.error is not None

    @property
    def spending_function(self) -> tuple[str, float | None]:
        match = _SPENDING.fullmatch((self.spending or "").lower())
        name = re.sub("[_ ]", "-", match[1].replace("'", "")) if match else str(self.spending)
        if not match or name not in _SPENDING_FORMS:
            remedy = suggest(name, _SPENDING_FORMS)
            raise BadKeyError("spending", self.spending, f"there is no such function. {remedy}")
        argument = None if match[2] is None else float(match[2])
        if (argument is None) == bool(_SPENDING_FORMS[name]):
            remedy = f'write it like "{name}{_SPENDING_FORMS[name]}".'
            raise BadKeyError("spending", self.spending, remedy)
        if argument is not None and (abs(argument) > 40 or (name == "power" and argument <= 0)):
            remedy = "use an argument up to 40 in size, and above 0 for power."
            raise BadKeyError("spending", self.spending, remedy)
        return name, argument

    def analyses(self, number: int) -> tuple[int, ...]:
        """Where the rule applies, counted from 1, in a trial of `number` analyses."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _check_rule(self) -> Self:
        key, error = self.error_key, self.error
        if self.at is not None and any(b <= a for a, b in pairwise(self.at)):
            raise BadKeyError("at", self.at, "list each analysis once, in increasing order.")
        if isinstance(error, tuple) and any(b < a for a, b in pairwise(error)):
            raise BadKeyError(key, error, "errors are cumulative, so they must not decrease.")
        if error is not None and not any(error if isinstance(error, tuple) else [error]):
            raise BadKeyError(key, error, "the rule could never stop a trial. Allow more than 0.")
        if self.spending is not None:
            _ = self.spending_function
            if self.thresholds is not None or isinstance(error, tuple):
                remedy = f"remove it, or else remove thresholds and give {key} as one number."
                raise BadKeyError("spending", self.spending, remedy)
        if self.thresholds is not None and isinstance(error, tuple):
            remedy = f"remove thresholds, or give one overall {key} to scale them to."
            raise BadKeyError(key, error, remedy)
        return self

    def check_lengths(self, table: str, number: int) -> None:
        analyses = self.analyses(number)
        for key, value in (("thresholds", self.thresholds), (self.error_key, self.error)):
            if isinstance(value, tuple) and len(value) != len(analyses):
                remedy = f"give {len(analyses)} values, one for each of analyses {list(analyses)}."
                raise BadKeyError(f"{table}.{key}", value, remedy)
        alone = self.spending is None and self.thresholds is None
        if alone and isinstance(self.error, float) and len(analyses) > 1:
            remedy = (
                f'add spending = "obrien-fleming" or another function, or list {len(analyses)} '
                "cumulative values."
            )
            raise BadKeyError(f"{table}.{self.error_key}", self.error, remedy)


class Success(RuleTable):
    error_key = "alpha"
    alpha: tuple[Spent, ...] | Spent | None = None

    def analyses(self, number: int) -> tuple[int, ...]:
        return tuple(range(1, number + 1) if self.at is None else sorted({*self.at, number}))

    @model_validator(mode="after")
    def _check_given(self) -> Self:
        if self.alpha is None and self.thresholds is None:
            raise BadKeyError("alpha", None, "give alpha, such as 0.025, or fixed thresholds.")
        return self


class Failure(RuleTable, Bounds):
    error_key = "beta"
    beta: tuple[Spent, ...] | Spent | None = None
    binding: StrictBool = False

    def analyses(self, number: int) -> tuple[int, ...]:
        return tuple(t for t in (self.at or range(1, number)) if t != number)

    @property
    def has_own_bounds(self) -> bool:
        return self.lower is not None or self.upper is not None

    @model_validator(mode="after")
    def _check_given(self) -> Self:
        if self.beta is None and self.thresholds is None and self.spending is None:
            remedy = "give beta, spending or thresholds, or leave [failure] out."
            raise BadKeyError("beta", None, remedy)
        if self.at == ():
            raise BadKeyError("at", self.at, "list an analysis, or leave [failure] out.")
        if self.has_own_bounds and self.on == "predictive":
            remedy = 'that predicts final success, which has the bounds of H1. Use "posterior".'
            raise BadKeyError("on", self.on, remedy)
        return self
