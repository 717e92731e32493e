"""The [search] and [simulation] tables: what to look for, and how hard to work."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from seqstan.limits import MAX_DRAWS, MAX_FUTURES, MAX_GRID, MAX_TRIALS
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Count, Names, Number, Probability, Section


class SearchSettings(Section):
    power: Probability | None = None
    under: Names = ("alternative",)
    anchors: tuple[Count, ...] | None = None
    grid: Annotated[tuple[Count, ...], Field(max_length=MAX_GRID)] = ()
    max_n: Count | None = None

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
