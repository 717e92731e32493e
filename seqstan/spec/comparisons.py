"""The [comparisons] tables: a comparison's own bounds and thresholds, and the arms it closes."""

from typing import Any

from seqstan.errors import suggest
from seqstan.limits import MAX_PLATFORM_ARMS
from seqstan.spec.arms import AnySpec, check_names
from seqstan.spec.criteria import Bounds
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Probability


class Comparison(Bounds):
    """What one comparison does not share. Whatever it leaves out is as for the others.

    One that the user names lists the `arms` that stop enrolling once it is decided.
    """

    arms: tuple[str, ...] | None = None
    success: tuple[Probability, ...] | Probability | None = None
    failure: tuple[Probability, ...] | Probability | None = None

    @property
    def own_bounds(self) -> dict[str, float]:
        return self.model_dump(include={"lower", "upper"}, exclude_none=True)


def check_comparisons(spec: AnySpec) -> None:
    for arm, own in spec.comparisons.items():
        key = f"comparisons.{arm}"
        if arm not in spec.comparison_names:
            kind = "subgroup" if spec.subgroups else "arm"
            remedy = f"no {kind} of that name is judged. {suggest(arm, spec.comparison_names)}"
            if not (spec.subgroups or spec.model.name):
                remedy += " A comparison that you name yourself lists the arms that it closes."
            raise BadKeyError(key, None, remedy)
        lower, upper = spec.hypothesis_of(arm).interval
        if lower >= upper:
            raise BadKeyError(key, None, f"no delta lies above {lower:g} and below {upper:g}.")
        for name in ("success", "failure"):
            if (thresholds := getattr(own, name)) is not None:
                _check_thresholds(spec, f"{key}.{name}", name, thresholds)


def check_named(spec: AnySpec) -> None:
    """Check the comparisons that are a user's own, with an entry of delta each."""
    if spec.model.name or not spec.named_arms:
        remedy = "this needs named arms and a model of your own, whose delta has an entry for it."
        name = next(name for name, own in spec.comparisons.items() if own.arms is not None)
        raise BadKeyError(f"comparisons.{name}.arms", spec.comparisons[name].arms, remedy)
    try:
        check_names(list(spec.comparisons), "comparison")
    except ValueError as error:
        raise BadKeyError("comparisons", None, str(error)) from None
    if len(spec.comparisons) > MAX_PLATFORM_ARMS:
        raise BadKeyError("comparisons", None, f"name at most {MAX_PLATFORM_ARMS}.")
    for name, own in spec.comparisons.items():
        if own.arms is None:
            remedy = "list the arms that stop enrolling once it is decided, or [] for none."
            raise BadKeyError(f"comparisons.{name}.arms", None, remedy)
        for arm in (arm for arm in own.arms if arm not in spec.named_arms):
            remedy = f"there is no arm '{arm}'. {suggest(arm, spec.named_arms)}"
            raise BadKeyError(f"comparisons.{name}.arms", own.arms, remedy)
        if len(spec.comparisons) > 1 and set(own.arms) == set(spec.named_arms):
            remedy = "once it is decided, the others would have nobody left. Keep some arm open."
            raise BadKeyError(f"comparisons.{name}.arms", own.arms, remedy)


def _check_thresholds(spec: AnySpec, key: str, name: str, thresholds: Any) -> None:
    if (rule := spec.rules.get(name)) is None:
        raise BadKeyError(
            key, thresholds, f"these replace the thresholds of [{name}]. Add that table."
        )
    at = rule.analyses(spec.analyses.number)
    if isinstance(thresholds, tuple) and len(thresholds) != len(at):
        raise BadKeyError(key, thresholds, f"give {len(at)} values, for analyses {list(at)}.")
    fixed = [arm for arm, own in spec.comparisons.items() if getattr(own, name) is not None]
    if rule.calibrated and len(fixed) == len(spec.comparison_names):
        remedy = f"every comparison's are fixed, so [{name}] has no threshold left to calibrate."
        raise BadKeyError(key, thresholds, remedy)


def as_shared_keys(own: Comparison) -> dict[str, Any]:
    """Overrides that make one comparison's own values those of the whole spec."""
    keys: dict[str, Any] = {f"hypothesis.{side}": bound for side, bound in own.own_bounds.items()}
    for name in ("success", "failure"):
        if (thresholds := getattr(own, name)) is not None:
            keys[f"{name}.thresholds"] = thresholds
    return keys | {"comparisons": None}
