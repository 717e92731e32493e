"""The [success] and [failure] tables: when the trial stops."""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from seqstan.errors import suggest
from seqstan.limits import MAX_CRITERIA
from seqstan.spec.criteria import DELTA, Bounds, Criterion, Estimand, FailureCriterion
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Count, Names, Number, Probability, Section

# [success.and], with single brackets, can only mean a list of one.
_LISTED = BeforeValidator(lambda given: [given] if isinstance(given, Mapping) else given)
Criteria = Annotated[tuple[Criterion, ...], _LISTED, Field(max_length=MAX_CRITERIA)]
FailureCriteria = Annotated[tuple[FailureCriterion, ...], _LISTED, Field(max_length=MAX_CRITERIA)]
Spent = Annotated[Number, Field(ge=0, lt=1)]
_SPENDING = re.compile(r"\s*([a-z_' -]+?)\s*(?:\(\s*([-+]?\d*\.?\d+)\s*\))?\s*")
_SPENDING_FORMS = {"obrien-fleming": "", "pocock": "", "hsd": "(-4)", "power": "(2)"}


class RuleTable(Section):
    """Thresholds are fixed, or calibrated to cumulative errors, or scaled to one overall error."""

    on: Literal["posterior", "predictive"] = "posterior"
    at: tuple[Count, ...] | None = None
    thresholds: tuple[Probability, ...] | Probability | None = None
    spending: str | None = None
    alpha: tuple[Spent, ...] | Spent | None = None
    all_of: Criteria = Field((), alias="and")
    any_of: Criteria = Field((), alias="or")

    @property
    def criteria(self) -> tuple[Criterion, ...]:
        return self.all_of or self.any_of

    @property
    def join(self) -> Literal["and", "or"]:
        return "or" if self.any_of else "and"

    @property
    def error_key(self) -> str:
        return "alpha"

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
    def is_open(self) -> bool:
        """Whether nothing says how its error is shared among the analyses."""
        return (
            self.spending is None and self.thresholds is None and not isinstance(self.error, tuple)
        )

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
        """The analyses at which the rule applies, counted from 1, in a trial with `number`."""
        raise NotImplementedError

    def criteria_analyses(self, number: int) -> tuple[int, ...]:
        """The analyses at which the rule's further criteria are checked."""
        return self.analyses(number)

    @model_validator(mode="after")
    def _check_rule(self) -> Self:
        key, error = self.error_key, self.error
        if self.all_of and self.any_of:
            raise BadKeyError("or", None, "one rule joins its criteria by `and` or `or`, not both.")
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
        analyses, checked = self.analyses(number), self.criteria_analyses(number)
        lists = [("thresholds", self.thresholds, analyses), (self.error_key, self.error, analyses)]
        lists += [(f"{self.join}.thresholds", c.thresholds, checked) for c in self.criteria]
        for key, value, at in lists:
            if isinstance(value, tuple) and len(value) != len(at):
                remedy = f"give {len(at)} values, one for each of analyses {list(at)}."
                if table == "failure" and len(value) == number > len(at) and number not in at:
                    remedy += " For a rule at the last analysis too, add at_last = true."
                raise BadKeyError(f"{table}.{key}", value, remedy)

    def check_not_open(self, table: str, number: int) -> None:
        if self.is_open and self.error is None:
            raise BadKeyError(f"{table}.beta", None, "give beta, alpha, spending or thresholds.")
        if self.is_open and len(analyses := self.analyses(number)) > 1:
            remedy = (
                f'add spending = "obrien-fleming" or another function, or list {len(analyses)} '
                "cumulative values."
            )
            raise BadKeyError(f"{table}.{self.error_key}", self.error, remedy)


class Success(RuleTable):
    under: Names = ("null",)
    stops: Literal["trial", "enrolment", "arm"] = "trial"
    alpha_limit: Literal["estimate", "upper"] | None = None
    alpha_of: Literal["any", "each"] = "any"

    @classmethod
    def left_out(cls) -> "Success":
        return cls.model_construct()

    @property
    def is_given(self) -> bool:
        return self.alpha is not None or self.thresholds is not None

    @property
    def calibrated(self) -> bool:
        return self.alpha is not None

    def analyses(self, number: int) -> tuple[int, ...]:
        if not self.is_given:
            return ()
        return tuple(range(1, number + 1) if self.at is None else sorted({*self.at, number}))

    def criteria_analyses(self, number: int) -> tuple[int, ...]:
        """A predictive probability already takes in the last rule's criteria."""
        return (number,) if self.on == "predictive" else self.analyses(number)

    @model_validator(mode="after")
    def _check_given(self) -> Self:
        if not self.is_given:
            raise BadKeyError("alpha", None, "give alpha, such as 0.025, or fixed thresholds.")
        if "under" in self.model_fields_set and not self.calibrated:
            remedy = "it says where alpha is held, and there is no alpha: the thresholds are fixed."
            raise BadKeyError("under", self.under, remedy)
        if self.alpha_limit and not self.calibrated:
            remedy = "it says how alpha is held, and there is no alpha: the thresholds are fixed."
            raise BadKeyError("alpha_limit", self.alpha_limit, remedy)
        if self.stops == "enrolment" and self.on != "predictive":
            remedy = 'enrolment stops on a prediction for those enrolled. Add on = "predictive".'
            raise BadKeyError("stops", self.stops, remedy)
        return self


class Failure(RuleTable, Bounds):
    beta: tuple[Spent, ...] | Spent | None = None
    binding: StrictBool = False
    at_last: StrictBool = False
    estimand: Estimand = DELTA
    all_of: FailureCriteria = Field((), alias="and")
    any_of: FailureCriteria = Field((), alias="or")

    @property
    def error_key(self) -> str:
        return "beta" if self.alpha is None else "alpha"

    @property
    def under(self) -> tuple[str, ...]:
        """The scenario in which its error is spent."""
        return ("alternative",) if self.alpha is None else ("null",)

    def analyses(self, number: int) -> tuple[int, ...]:
        listed = range(1, number) if self.at is None else self.at
        return (*(t for t in listed if t != number), *([number] if self.at_last else []))

    @model_validator(mode="after")
    def _check_given(self) -> Self:
        if self.alpha is not None and self.beta is not None:
            remedy = (
                "one set of thresholds can spend only one error: alpha under the null, or beta "
                "under the alternative."
            )
            raise BadKeyError("alpha", self.alpha, remedy)
        if self.at == () and not self.at_last:
            raise BadKeyError("at", self.at, "list the analyses at which the rule applies.")
        if self.estimand != DELTA and not self.has_own_bounds:
            remedy = "H1's bounds are for delta. Give this estimand its own lower or upper."
            raise BadKeyError("estimand", self.estimand, remedy)
        return self
