"""The names of a spec's arms, and the keys that need them."""

from collections.abc import Sequence
from typing import Any

from seqstan.errors import suggest
from seqstan.limits import MAX_ARMS, MAX_PLATFORM_ARMS
from seqstan.spec.analyses import TWO_PARTS
from seqstan.spec.messages import BadKeyError

CONTROL = "control"
# A `Spec`, which cannot be named here: it calls these checks.
AnySpec = Any
# These stand beside an arm's name in a spec or a result.
_TAKEN = ("any", "all", "effect", "sd", "total", "events", "time")
_NAME_THEM = 'name the arms under [model], as in arms = ["low", "high", "control"].'
_HOW_MANY = (
    f"name 2 to {MAX_ARMS} arms, or under [platform] up to {MAX_PLATFORM_ARMS} and a control. For "
    "one arm, write arms = 1."
)


def checked_names(given: Any) -> Any:
    if type(given) is int and given > 2:
        raise ValueError(f"for more than two, {_NAME_THEM}")
    if not isinstance(given, list | tuple):
        return given
    if len(given) < 2:
        raise ValueError(_HOW_MANY)
    check_names(given, "arm")
    return given


def check_names(given: Sequence[Any], kind: str) -> None:
    """Raise ValueError unless those can name arms, subgroups or comparisons."""
    for name in given:
        if not isinstance(name, str) or not name or name != name.strip():
            raise ValueError("give each name as text, with no space at its ends.")
        if name in _TAKEN or (name in (CONTROL, "clusters") and kind != "arm"):
            raise ValueError(f"'{name}' has another meaning. Give that {kind} another name.")
    if len({name.casefold() for name in given}) < len(given):
        raise ValueError(f"give each {kind} a name of its own.")


def check_arms(spec: AnySpec) -> None:
    if len(spec.named_arms) > (MAX_PLATFORM_ARMS + 1 if spec.platform else MAX_ARMS):
        raise BadKeyError("model.arms", spec.named_arms, _HOW_MANY)
    if not spec.named_arms:
        _check_unnamed(spec)
    elif not spec.platform:
        _check_allocation(spec)
    if spec.analyses.adaptive:
        _check_adaptive(spec)
    choices = ("any", "all", *spec.comparison_names)
    if (wanted := spec.search.power_of) not in (None, *choices):
        raise BadKeyError("search.power_of", wanted, suggest(wanted, choices))


def _check_unnamed(spec: AnySpec) -> None:
    given = {
        "hypothesis.best": spec.hypothesis.best,
        "analyses.adaptive": spec.analyses.adaptive and {},
    }
    if spec.compares == "arms":
        given |= {
            "analyses.dropped_places": spec.analyses.dropped_places,
            "search.power_of": spec.search.power_of,
            "success.stops": "arm" if spec.success.stops == "arm" else None,
        }
    for key, value in given.items():
        if value is not None:
            raise BadKeyError(key, value, f"this is for several arms. To use it, {_NAME_THEM}")
    if spec.analyses.parts != {2}:
        remedy = f"{TWO_PARTS} For more arms, {_NAME_THEM}"
        raise BadKeyError("analyses.allocation", spec.analyses.allocation, remedy)


def _check_allocation(spec: AnySpec) -> None:
    analyses, arms = spec.analyses, spec.named_arms
    if analyses.allocation is not None and analyses.parts != {len(arms)}:
        remedy = f"give a part for each arm, in the order {':'.join(arms)}."
        raise BadKeyError("analyses.allocation", analyses.allocation, remedy)
    if not all(map(any, zip(*analyses.shares(len(arms)), strict=True))):
        remedy = "an arm would get no patients. Give it a part, or remove it from model.arms."
        raise BadKeyError("analyses.allocation", analyses.allocation, remedy)


def _check_adaptive(spec: AnySpec) -> None:
    adaptive, hypothesis, arms = spec.analyses.adaptive, spec.hypothesis, spec.named_arms
    if spec.analyses.number < 2:
        raise BadKeyError("analyses.adaptive", None, "there is no interim analysis to adapt at.")
    if adaptive.control is not None and (CONTROL not in arms or hypothesis.best):
        remedy = f'this needs an arm named "{CONTROL}" that the others are compared with.'
        raise BadKeyError("analyses.adaptive.control", adaptive.control, remedy)
    at_once = spec.lineup.most_open + 1 if spec.lineup else len(arms)
    most = 1 / at_once
    if adaptive.control is not None:
        most = min((1 - adaptive.control) / (at_once - 1), adaptive.control)
    if adaptive.least > most + 1e-9:
        remedy = f"not every arm can have that share. Use at most {most:.3g}."
        raise BadKeyError("analyses.adaptive.least", adaptive.least, remedy)
