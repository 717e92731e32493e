"""What a design of several arms needs of its spec, and the pairings of rules that it refuses."""

from typing import Any, NoReturn

from seqstan.errors import suggest
from seqstan.limits import MAX_ARMS
from seqstan.spec.analyses import TWO_PARTS
from seqstan.spec.criteria import DELTA
from seqstan.spec.messages import BadKeyError

CONTROL = "control"
# A `Spec`, which cannot be named here: it calls these checks.
AnySpec = Any
# These stand beside an arm's name in a spec or a result.
_TAKEN = ("any", "all", "effect", "sd", "total", "events", "time")
_NAME_THEM = 'name the arms under [model], as in arms = ["low", "high", "control"].'


def checked_names(given: Any) -> Any:
    if type(given) is int and given > 2:
        raise ValueError(f"for more than two, {_NAME_THEM}")
    if not isinstance(given, list | tuple):
        return given
    if not 2 <= len(given) <= MAX_ARMS:
        raise ValueError(f"name 2 to {MAX_ARMS} arms. For one arm, write arms = 1.")
    for name in given:
        if not isinstance(name, str) or not name or name != name.strip():
            raise ValueError("give each name as text, with no space at its ends.")
        if name in _TAKEN:
            raise ValueError(f"'{name}' has another meaning. Give that arm another name.")
    if len({name.casefold() for name in given}) < len(given):
        raise ValueError("give each arm a name of its own.")
    return given


def check_arms(spec: AnySpec) -> None:
    if not spec.named_arms:
        _check_unnamed(spec)
        return
    _check_allocation(spec)
    _check_rules(spec)
    if spec.hypothesis.best:
        _check_best(spec)
    if spec.analyses.adaptive:
        _check_adaptive(spec)
    choices = ("any", "all", *spec.judged_arms)
    if (wanted := spec.search.power_of) not in (None, *choices):
        raise BadKeyError("search.power_of", wanted, suggest(wanted, choices))


def _check_unnamed(spec: AnySpec) -> None:
    given = {
        "hypothesis.best": spec.hypothesis.best,
        "analyses.adaptive": spec.analyses.adaptive and {},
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


def _check_rules(spec: AnySpec) -> None:
    def refuse(key: str, value: Any, reason: str) -> NoReturn:
        raise BadKeyError(key, value, f"with several arms, {reason}")

    success, failure = spec.success, spec.failure
    if not success.is_given:
        refuse("success", None, "the design needs this table.")
    for name, rule in spec.rules.items():
        if rule.criteria:
            refuse(f"{name}.{rule.join}", None, "a rule has one criterion.")
    if success.stops == "enrolment":
        refuse("success.stops", "enrolment", 'success stops the "trial" or the "arm".')
    if spec.search.minimise:
        reason = "other thresholds give other trials, so they cannot be optimised on stored ones."
        refuse("search.minimise", spec.search.minimise, reason)
    if spec.simulation.drift:
        reason = "there is no such curve. Add a scenario for each control value instead."
        refuse("simulation.drift", spec.simulation.drift, reason)
    if failure and failure.estimand != DELTA:
        refuse("failure.estimand", failure.estimand, "every rule is about an arm's delta.")
    if failure and failure.alpha is not None:
        refuse("failure.alpha", failure.alpha, "give the rule thresholds, or beta to spend.")
    if failure and failure.thresholds is not None and failure.beta is not None:
        refuse("failure.beta", failure.beta, "give the rule thresholds or beta, and not both.")


def _refuse_predictions(spec: AnySpec, reason: str) -> None:
    for name, rule in spec.rules.items():
        if rule.on == "predictive":
            raise BadKeyError(f"{name}.on", rule.on, f'{reason} Use on = "posterior".')


def _check_best(spec: AnySpec) -> None:
    _refuse_predictions(
        spec,
        "an arm's chance of ending as the best depends on which rivals are dropped on the way, "
        "and so on this very rule.",
    )
    if spec.success.stops == "arm":
        remedy = "only one arm can be the best, so its success ends the trial. Remove the key."
        raise BadKeyError("success.stops", "arm", remedy)
    if spec.search.power_of == "all":
        raise BadKeyError("search.power_of", "all", 'only one arm can be the best. Use "any".')
    if spec.failure and spec.failure.has_own_bounds:
        side = "lower" if spec.failure.upper is None else "upper"
        remedy = "with hypothesis.best, the rule reads the chance of being the best. Remove it."
        raise BadKeyError(f"failure.{side}", getattr(spec.failure, side), remedy)


def _check_adaptive(spec: AnySpec) -> None:
    analyses, hypothesis, arms = spec.analyses, spec.hypothesis, spec.named_arms
    adaptive = analyses.adaptive
    _refuse_predictions(
        spec,
        "with adaptive allocation the final sizes depend on the outcomes to come, so a prediction "
        "for fixed sizes would be of another trial.",
    )
    if analyses.number < 2:
        raise BadKeyError("analyses.adaptive", None, "there is no interim analysis to adapt at.")
    if analyses.dropped_places == "lost":
        remedy = "adaptive allocation shares every place among the arms in the trial. Remove it."
        raise BadKeyError("analyses.dropped_places", "lost", remedy)
    if len(set(analyses.shares(len(arms)))) > 1:
        remedy = "with adaptive allocation it serves only the first stage. Give one ratio."
        raise BadKeyError("analyses.allocation", analyses.allocation, remedy)
    if None not in (hypothesis.lower, hypothesis.upper):
        remedy = "H1 has two bounds, so it does not say whether a higher delta is better."
        raise BadKeyError("analyses.adaptive", None, remedy)
    if adaptive.control is not None and (CONTROL not in arms or hypothesis.best):
        remedy = f'this needs an arm named "{CONTROL}" that the others are compared with.'
        raise BadKeyError("analyses.adaptive.control", adaptive.control, remedy)
    most = 1 / len(arms)
    if adaptive.control is not None:
        most = min((1 - adaptive.control) / (len(arms) - 1), adaptive.control)
    if adaptive.least > most + 1e-9:
        remedy = f"not every arm can have that share. Use at most {most:.3g}."
        raise BadKeyError("analyses.adaptive.least", adaptive.least, remedy)
