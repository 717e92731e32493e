"""The [comparisons] tables: bounds and fixed thresholds that one comparison has for itself."""

from typing import Any

from seqstan.errors import suggest
from seqstan.spec.arms import AnySpec
from seqstan.spec.criteria import Bounds
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Probability


class Comparison(Bounds):
    """What one comparison does not share. Whatever it leaves out is as for the others."""

    success: tuple[Probability, ...] | Probability | None = None
    failure: tuple[Probability, ...] | Probability | None = None

    @property
    def own_bounds(self) -> dict[str, float]:
        return self.model_dump(include={"lower", "upper"}, exclude_none=True)


def check_comparisons(spec: AnySpec) -> None:
    for arm, own in spec.comparisons.items():
        key = f"comparisons.{arm}"
        if arm not in spec.judged_arms:
            remedy = f"no arm of that name is judged. {suggest(arm, spec.judged_arms)}"
            raise BadKeyError(key, None, remedy)
        lower, upper = spec.hypothesis_of(arm).interval
        if lower >= upper:
            raise BadKeyError(key, None, f"no delta lies above {lower:g} and below {upper:g}.")
        for name in ("success", "failure"):
            if (thresholds := getattr(own, name)) is not None:
                _check_thresholds(spec, f"{key}.{name}", name, thresholds)


def _check_thresholds(spec: AnySpec, key: str, name: str, thresholds: Any) -> None:
    if (rule := spec.rules.get(name)) is None:
        raise BadKeyError(
            key, thresholds, f"these replace the thresholds of [{name}]. Add that table."
        )
    at = rule.analyses(spec.analyses.number)
    if isinstance(thresholds, tuple) and len(thresholds) != len(at):
        raise BadKeyError(key, thresholds, f"give {len(at)} values, for analyses {list(at)}.")
    fixed = [arm for arm, own in spec.comparisons.items() if getattr(own, name) is not None]
    if rule.calibrated and len(fixed) == len(spec.judged_arms):
        remedy = f"every comparison's are fixed, so [{name}] has no threshold left to calibrate."
        raise BadKeyError(key, thresholds, remedy)


def as_shared_keys(own: Comparison) -> dict[str, Any]:
    """Overrides that make one comparison's own values those of the whole spec."""
    keys: dict[str, Any] = {f"hypothesis.{side}": bound for side, bound in own.own_bounds.items()}
    for name in ("success", "failure"):
        if (thresholds := getattr(own, name)) is not None:
            keys[f"{name}.thresholds"] = thresholds
    return keys | {"comparisons": None}
