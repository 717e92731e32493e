"""The [search] and [simulation] tables: what to look for, and how hard to work."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from seqstan.limits import MAX_DRAWS, MAX_DRIFT, MAX_FUTURES, MAX_GRID, MAX_TRIALS
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Count, Names, Number, Probability, Section

MINIMISING_KEYS = (
    "minimise",
    "measure",
    "choose",
    "inflation",
    "first_alpha",
    "first_beta",
    "earliest",
)


class SearchSettings(Section):
    power: Probability | None = None
    under: Names = ("alternative",)
    power_of: str | None = None
    anchors: tuple[Count, ...] | None = None
    grid: Annotated[tuple[Count, ...], Field(max_length=MAX_GRID)] = ()
    max_n: Count | None = None

    minimise: Names | None = None
    measure: Literal["patients", "events", "duration"] | None = None
    choose: tuple[Literal["thresholds", "spacing"], ...] = ("thresholds",)
    inflation: Number | None = None
    first_alpha: Probability | None = None
    first_beta: Probability | None = None
    earliest: Probability | None = None

    @property
    def least_first_share(self) -> float:
        """The least size of a chosen first analysis, as a share of the last."""
        return self.earliest or 0.1

    @model_validator(mode="after")
    def _check_minimising(self) -> Self:
        for key in MINIMISING_KEYS if self.minimise is None else ():
            if key in self.model_fields_set and getattr(self, key) is not None:
                remedy = 'this needs search.minimise, such as ["null", "alternative"].'
                raise BadKeyError(key, getattr(self, key), remedy)
        if "thresholds" not in self.choose:
            raise BadKeyError("choose", self.choose, 'list "thresholds", and perhaps "spacing".')
        if self.inflation is not None and self.inflation < 1:
            remedy = "no design has the power with fewer patients than one analysis. Use 1 or more."
            raise BadKeyError("inflation", self.inflation, remedy)
        return self

    @model_validator(mode="after")
    def _check_anchors(self) -> Self:
        if self.anchors is not None and (len(self.anchors) != 2 or len(set(self.anchors)) != 2):
            raise BadKeyError("anchors", self.anchors, "give two different values of n.")
        return self


class SimulationSettings(Section):
    method: Literal["surrogate", "mcmc"] = "surrogate"
    engine: Literal["auto", "embedded", "cmdstan"] = "auto"
    trials: Annotated[Count, Field(ge=10, le=MAX_TRIALS)] | None = None
    futures: Annotated[Count, Field(ge=10, le=MAX_FUTURES)] | None = None
    draws: Annotated[Count, Field(ge=500, le=MAX_DRAWS)] | None = None
    training: Annotated[Number, Field(ge=0.1, le=20)] = 1.0
    seed: Annotated[int, Field(strict=True, ge=0, lt=2**63)] = 1
    drift: tuple[Number, ...] | bool | None = None
    trends: tuple[Number, ...] | bool | None = None
    draft: Annotated[bool, Field(strict=True)] | None = None

    @field_validator("draft")
    @classmethod
    def _full_by_default(cls, given: bool | None) -> bool | None:
        return given or None

    @model_validator(mode="after")
    def _check_draft(self) -> Self:
        if self.draft and self.method == "mcmc":
            raise BadKeyError(
                "method", self.method, "a draft needs the surrogate. Drop one of them."
            )
        return self

    @field_validator("drift", "trends", mode="before")
    @classmethod
    def _check_curve(cls, given: Any, about: ValidationInfo) -> Any:
        if isinstance(given, bool | None):
            return given
        listed = isinstance(given, list | tuple) and 0 < len(given) <= MAX_DRIFT
        if not (listed and all(type(v) in (int, float) and math.isfinite(v) for v in given)):
            what = "true control values" if about.field_name == "drift" else "trends per stage"
            raise ValueError(f"list 1 to {MAX_DRIFT} {what}, or give true or false.")
        if len(set(given)) < len(given):
            raise ValueError("list each value once.")
        return given
