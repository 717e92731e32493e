"""The [platform] table, and the controls that an arm which opens late is compared with."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Annotated

from pydantic import Field

from seqstan.errors import suggest
from seqstan.limits import MAX_STAGES
from seqstan.lineup import Lineup
from seqstan.spec.accrual import PACE_KEYS
from seqstan.spec.analyses import Analyses
from seqstan.spec.arms import CONTROL, AnySpec
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Count, Section

STAGE, TREND = "stage", "trend"  # columns of the patients, and the second a scenario's key too


class Platform(Section):
    """At most `most_open` arms enrol at once. An arm `opens` no sooner than its stage here."""

    most_open: Count | None = None
    opens: dict[str, Annotated[Count, Field(le=MAX_STAGES)]] = Field(default_factory=dict)

    def lineup(self, arms: tuple[str, ...], analyses: Analyses) -> Lineup:
        opens = tuple(self.opens.get(arm, 1) - 1 for arm in arms)
        most = min(self.most_open or len(arms), len(arms))
        return Lineup(tuple(map(int, analyses.multiples)), opens, most)


def controls_per_stage(spec: AnySpec, n: int) -> int:
    """The controls of a platform's stage, in which each open arm has `n`."""
    on_arm, on_control = _parts(spec)
    return max(int(n * on_control / on_arm[0] + Fraction(1, 2)), 1)


def _parts(spec: AnySpec) -> tuple[list[Fraction], Fraction]:
    """The compared arms' parts of the allocation, and the control's."""
    parts = list(spec.analyses.shares(len(spec.named_arms))[0])
    on_control = parts.pop(spec.named_arms.index(CONTROL) if parts[2:] else -1)
    return parts, on_control


def one_stage(spec: AnySpec, places: int) -> AnySpec:
    """The spec of an ordinary trial of so many places, analysed once their follow-up has ended."""
    count, analyses = spec.analyses.count, spec.analyses
    plan = Analyses(sizes=(places,), count=count, strata=analyses.strata, controls=spec.controls)
    plan = plan.model_copy(update={"randomization": analyses.randomization})
    accrual = spec.accrual and spec.accrual.model_copy(update=dict.fromkeys(PACE_KEYS))
    rules = {name: rule.model_copy(update={"at": None}) for name, rule in spec.rules.items()}
    return spec.model_copy(update={"platform": None, "analyses": plan, "accrual": accrual, **rules})


def check_platform(spec: AnySpec) -> None:
    arms, analyses = spec.named_arms, spec.analyses
    if CONTROL not in arms or len(arms) < 3:
        remedy = 'a platform needs two or more arms and a control, as in ["a", "b", "control"].'
        raise BadKeyError("model.arms", spec.model.arms, remedy)
    for arm, stage in spec.platform.opens.items():
        if arm not in spec.judged_arms:
            remedy = f"no such arm waits to open. {suggest(arm, spec.judged_arms)}"
            raise BadKeyError(f"platform.opens.{arm}", stage, remedy)
    key = "sizes" if analyses.sizes else "spacing"
    if analyses.multiples[0] != 1 or any(each.denominator > 1 for each in analyses.multiples):
        example = "[50, 100, 150]" if analyses.sizes else "[1, 2, 3]"
        remedy = f"an arm's later sizes are whole multiples of its first, as in {example}."
        raise BadKeyError(f"analyses.{key}", getattr(analyses, key), remedy)
    if analyses.allocation is not None:
        on_arm, on_control = _parts(spec) if analyses.parts <= {2, len(arms)} else ([], 0)
        if len(set(on_arm)) != 1 or not (on_arm[0] and on_control):
            remedy = 'every open arm has the same size. Write one arm:control, such as "2:3".'
            raise BadKeyError("analyses.allocation", analyses.allocation, remedy)
    if min(spec.lineup.opens):
        raise BadKeyError("platform.opens", None, "no arm may open in stage 1. Let one do so.")
    if (stages := spec.lineup.stages) > MAX_STAGES:
        remedy = f"the platform could take {stages} stages, and the limit is {MAX_STAGES}."
        raise BadKeyError(f"analyses.{key}", getattr(analyses, key), remedy)
    if spec.search.minimise:
        remedy = "a platform's spending is not chosen. Compare some with `sweep` instead."
        raise BadKeyError("search.minimise", spec.search.minimise, remedy)


def check_stages(spec: AnySpec) -> None:
    """Check the keys that speak of stages, with or without a platform."""
    if spec.analyses.controls and CONTROL not in (spec.named_arms or (CONTROL,)):
        remedy = f'this needs an arm named "{CONTROL}".'
        raise BadKeyError("analyses.controls", spec.analyses.controls, remedy)
    if spec.has_stages and TREND in spec.named_arms:
        raise BadKeyError("model.arms", spec.named_arms, f"'{TREND}' is taken. Use another name.")
    for name in (STAGE, TREND) if spec.has_stages else ():
        if name in spec.covariates.names:
            remedy = "that name is taken where the stages matter. Use another."
            raise BadKeyError(f"covariates.{name}", None, remedy)
    stages = spec.stages
    for name, scenario in spec.scenarios.items() if spec.has_stages else ():
        trend = scenario.get(TREND)
        if isinstance(trend, tuple) and (len(trend) != stages or isinstance(trend[0], tuple)):
            remedy = f"give the rise per stage, or a list with a shift for each of {stages} stages."
            raise BadKeyError(f"scenarios.{name}.{TREND}", trend, remedy)


def stage_warnings(spec: AnySpec, can_choose_controls: bool) -> Iterator[str]:
    if spec.uses_earlier_controls and spec.analyses.controls is None:
        choice = '"concurrent", or ' if can_choose_controls else ""
        yield (
            "An arm has no share of the first stage, and is compared with all controls, also those "
            "enrolled before it opened. A drift in the outcomes then biases it. Set "
            f'analyses.controls = {choice}"all" to keep this.'
        )
