"""The [subgroups] table: parts of a two-arm trial's population that each have a decision."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from seqstan.limits import MAX_SUBGROUPS
from seqstan.spec.arms import CONTROL, AnySpec, check_names
from seqstan.spec.distributions import Component, Distribution, parse_distribution
from seqstan.spec.families import CATEGORICAL
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Probability, Section

SUBGROUP = "subgroup"  # the patients' column, which numbers them from 1
_ROUNDING = 0.002  # thirds written to three places still sum to 1


class Subgroups(Section):
    """Each one's share of those who arrive, and a prior on the sd `between` their effects."""

    shares: Annotated[dict[str, Probability], Field(min_length=2, max_length=MAX_SUBGROUPS)]
    between: str | None = None
    claim: Literal["each", "pooled"] = "each"

    @property
    def fractions(self) -> dict[str, float]:
        """The shares, without their rounding."""
        return {name: share / sum(self.shares.values()) for name, share in self.shares.items()}

    @property
    def distribution(self) -> Distribution:
        """The subgroup as a categorical covariate."""
        names, chances = zip(*self.fractions.items(), strict=True)
        return Distribution("", (Component(1.0, CATEGORICAL, chances, labels=names),))

    @model_validator(mode="after")
    def _check(self) -> Self:
        try:
            check_names(list(self.shares), "subgroup")
        except ValueError as error:
            raise BadKeyError("shares", None, str(error)) from None
        if abs((total := sum(self.shares.values())) - 1) > _ROUNDING:
            raise BadKeyError("shares", None, f"they sum to {total:g}. Make them sum to 1.")
        try:
            parts = parse_distribution(self.between).components if self.between else ()
        except ValueError as error:
            raise BadKeyError("between", self.between, str(error)) from None
        if parts[1:] or any(p.family != "normal" or p.lower > 0 or p.upper < 1e308 for p in parts):
            remedy = 'use a single normal prior, like "normal(0, 0.25)". It is cut at 0.'
            raise BadKeyError("between", self.between, remedy)
        return self


def check_subgroups(spec: AnySpec) -> None:
    arms = spec.named_arms or ("treatment", CONTROL)
    if len(arms) != 2 or CONTROL not in arms or spec.model.arms == 1:
        remedy = "subgroups are for a trial of two arms, a treatment and a control."
        raise BadKeyError("model.arms", spec.model.arms, remedy)
    for name in spec.subgroups.shares.keys() & {*arms, "treatment"}:
        raise BadKeyError(f"subgroups.shares.{name}", None, "an arm has that name. Use another.")
    if SUBGROUP in spec.covariates.names:
        remedy = "[subgroups] gives each patient this column. Use another name."
        raise BadKeyError(f"covariates.{SUBGROUP}", None, remedy)
    if spec.subgroups.between and not spec.model.name:
        remedy = "in a model of your own, the Stan program does any borrowing. Remove the key."
        raise BadKeyError("subgroups.between", spec.subgroups.between, remedy)
