"""The [accrual] table: calendar time. Every time is in one unit, of the user's choosing."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from seqstan.limits import MAX_SAMPLE_SIZE
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Count, Number, Positive, Section

NonNegative = Annotated[Number, Field(ge=0)]
Chance = Annotated[NonNegative, Field(lt=1)]
PACE_KEYS = ("duration", "rate", "relative_rate", "rate_changes", "random")
DROPOUT_KEYS = ("dropout", "dropout_per", "dropout_at")


class Accrual(Section):
    patients: Annotated[Count, Field(ge=2, le=MAX_SAMPLE_SIZE)] | None = None
    patients_per_event: Annotated[Number, Field(ge=1)] | None = None

    duration: Positive | None = None
    rate: Positive | tuple[Positive, ...] | None = None
    relative_rate: tuple[Positive, ...] | None = None
    rate_changes: tuple[Positive, ...] | None = None
    random: bool | None = None

    delay: NonNegative | None = None
    follow_up: Positive | None = None
    final_follow_up: NonNegative | None = None
    visit_every: Positive | None = None

    dropout: Chance | tuple[Chance, ...] | None = None
    dropout_per: Positive | None = None
    dropout_at: tuple[NonNegative, ...] | None = None

    @property
    def paced(self) -> bool:
        """Whether patients enter over calendar time."""
        return self.duration is not None or self.rate is not None

    @property
    def rates(self) -> tuple[float, ...]:
        """The enrolment rate in each period. With `duration`, only their ratios count."""
        given = self.rate or self.relative_rate or 1.0
        return given if isinstance(given, tuple) else (given,)

    def refuse(self, keys: Iterable[str], reason: str) -> None:
        """Raise for the first of `keys` that the spec gives."""
        for key in keys:
            if (value := getattr(self, key)) is not None:
                raise BadKeyError(f"accrual.{key}", value, f"{reason}. Remove the key.")

    def _require(self, holds: object, key: str, remedy: str) -> None:
        if not holds:
            raise BadKeyError(key, getattr(self, key), remedy)

    @model_validator(mode="after")
    def _check_enrolment(self) -> Self:
        for key, other in (("patients_per_event", "patients"), ("rate", "duration")):
            both = getattr(self, key) is not None and getattr(self, other) is not None
            self._require(not both, key, f"give either {other} or {key}, not both.")
        for key in ("rate", "relative_rate", "rate_changes", "dropout", "dropout_at"):
            self._require(getattr(self, key) != (), key, "the list is empty. Remove the key.")
        for key in ("rate_changes", "dropout_at"):
            ordered = all(a < b for a, b in pairwise(getattr(self, key) or ()))
            self._require(ordered, key, "list each time once, in increasing order.")
        remedy = "it shapes enrolment over a duration. Give duration, or a list as rate instead."
        self._require(self.duration or not self.relative_rate, "relative_rate", remedy)
        changes = self.rate_changes or ()
        remedy = (
            "give the times at which the rate changes, one fewer than the values in rate or "
            "relative_rate, as in rate = [10, 30] with rate_changes = [6]."
        )
        self._require(len(changes) == len(self.rates) - 1, "rate_changes", remedy)
        if self.duration and changes:
            remedy = f"enrolment ends at duration = {self.duration:g}. Use earlier times."
            self._require(changes[-1] < self.duration, "rate_changes", remedy)
        for key in ("delay", "final_follow_up", *(["random"] if self.random else [])):
            remedy = "this needs the pace of enrolment. Add duration or rate."
            self._require(self.paced or getattr(self, key) is None, key, remedy)
        return self

    @model_validator(mode="after")
    def _check_follow_up(self) -> Self:
        remedy = (
            "it is the time in which the share `dropout` is lost: dropout = 0.05 with dropout_per "
            "= 12 loses 5% of patients in every 12 units. Give dropout, and no dropout_at."
        )
        is_rate = self.dropout is not None and not self.dropout_at
        self._require(is_rate or not self.dropout_per, "dropout_per", remedy)
        chances = self.dropout if isinstance(self.dropout, tuple) else ()
        remedy = "give one time here for each value in a list as dropout."
        self._require(len(self.dropout_at or chances) == len(chances), "dropout_at", remedy)
        if self.follow_up and self.dropout_at:
            remedy = f"follow-up ends at {self.follow_up:g}. Use earlier times."
            self._require(self.dropout_at[-1] < self.follow_up, "dropout_at", remedy)
        if self.follow_up and self.visit_every:
            visits = self.follow_up / self.visit_every
            remedy = f"follow-up ends at a visit. Use a multiple of {self.visit_every:g}."
            self._require(abs(visits - round(visits)) < 1e-9 * visits, "follow_up", remedy)
        if self.delay and self.final_follow_up is not None:
            remedy = f"the last analysis cannot precede an interim. Use {self.delay:g} or more."
            self._require(self.final_follow_up >= self.delay, "final_follow_up", remedy)
        return self
