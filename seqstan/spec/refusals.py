"""The pairs of features that have no statistical meaning together. Any other pair is accepted."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from seqstan.spec.arms import CONTROL, AnySpec
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Section

# From a spec to the key and the value with which it asks for a feature, or None if it does not.
Asks = Callable[[AnySpec], tuple[str, Any] | None]


class Refusal(NamedTuple):
    """Two features, by their names in `FEATURES`. The error is on the key of the second."""

    first: str
    second: str
    reason: str


def _key(path: str, is_asked: Callable[[Any], object] = bool) -> Asks:
    def asks(spec: AnySpec) -> tuple[str, Any] | None:
        table, key = path.split(".")
        value = getattr(getattr(spec, table), key, None)
        shown = None if isinstance(value, Section) else value
        return (path, shown) if is_asked(value) else None

    return asks


def _first(found: Callable[[AnySpec], Iterator[tuple[str, Any]]]) -> Asks:
    return lambda spec: next(found(spec), None)


def _predictions(spec: AnySpec) -> Iterator[tuple[str, Any]]:
    return ((f"{name}.on", r.on) for name, r in spec.rules.items() if r.on == "predictive")


def _own_bounds(spec: AnySpec) -> Iterator[tuple[str, Any]]:
    return ((f"comparisons.{k}", None) for k, own in spec.comparisons.items() if own.own_bounds)


def _bounds_beside_h1(spec: AnySpec) -> Iterator[tuple[str, Any]]:
    yield from _harm_bound(spec)
    yield from ((f"{name}.{rule.join}", None) for name, rule in spec.rules.items() if rule.criteria)


def _harm_bound(spec: AnySpec) -> Iterator[tuple[str, Any]]:
    if spec.failure and spec.failure.has_own_bounds:
        yield "failure", None


def _staged_allocation(spec: AnySpec) -> Iterator[tuple[str, Any]]:
    if len(set(spec.analyses.shares(2))) > 1:
        yield "analyses.allocation", spec.analyses.allocation


def _ranked_control(spec: AnySpec) -> Iterator[tuple[str, Any]]:
    if CONTROL in spec.judged_arms:
        yield "hypothesis.best", spec.hypothesis.best


def _no_better_side(spec: AnySpec) -> Iterator[tuple[str, Any]]:
    each = [spec.hypothesis_of(arm) for arm in spec.judged_arms]
    if any(h.lower is not None for h in each) and any(h.upper is not None for h in each):
        yield "hypothesis", None


def _rules_tied_to_spacing(spec: AnySpec) -> Iterator[tuple[str, Any]]:
    for name, rule in spec.rules.items():
        if rule.spending or (rule.on == "predictive" and not rule.is_open):
            yield name, None


FEATURES: dict[str, Asks] = {
    "the best arm": _key("hypothesis.best"),
    "the best arm, with a control among them": _first(_ranked_control),
    "adaptive allocation": _key("analyses.adaptive"),
    "a predictive rule": _first(_predictions),
    "success that stops one arm": _key("success.stops", lambda stops: stops == "arm"),
    "the power of all arms": _key("search.power_of", lambda wanted: wanted == "all"),
    "a comparison's own bounds": _first(_own_bounds),
    "a further criterion or bound": _first(_bounds_beside_h1),
    "lost places": _key("analyses.dropped_places", lambda places: places == "lost"),
    "allocation by stage": _first(_staged_allocation),
    "analyses that count events or time": _key("analyses.count", ("events", "time").__contains__),
    "simple randomization": _key("analyses.randomization", "simple".__eq__),
    "randomization within strata": _key("analyses.strata"),
    "the failure rule's own bounds": _first(_harm_bound),
    "a predictive failure rule": _key("failure.on", lambda on: on == "predictive"),
    "an H1 with no better side": _first(_no_better_side),
    "a chosen spacing": _key("search.choose", lambda chosen: "spacing" in chosen),
    "a spending function, or fixed errors on predictions": _first(_rules_tied_to_spacing),
}

REFUSALS = (
    Refusal(
        "the best arm",
        "a predictive rule",
        "an arm's chance of ending as the best depends on which rivals are dropped on the way, and "
        'so on this very rule. Use on = "posterior".',
    ),
    Refusal(
        "the best arm",
        "success that stops one arm",
        "only one arm can be the best, so its success ends the trial. Remove the key.",
    ),
    Refusal("the best arm", "the power of all arms", 'only one arm can be the best. Use "any".'),
    Refusal(
        "the best arm",
        "a comparison's own bounds",
        "arms that are compared with each other have no bounds of H1 to replace. Remove them.",
    ),
    Refusal(
        "the best arm, with a control among them",
        "a further criterion or bound",
        "bounds are met by an arm against the control, which here competes too. Rename that arm, "
        "or drop the bound.",
    ),
    Refusal(
        "adaptive allocation",
        "a predictive rule",
        "with adaptive allocation the final sizes depend on the outcomes to come, so a prediction "
        'for fixed sizes would be of another trial. Use on = "posterior".',
    ),
    Refusal(
        "adaptive allocation",
        "lost places",
        "adaptive allocation shares every place among the arms in the trial. Remove the key.",
    ),
    Refusal(
        "adaptive allocation",
        "allocation by stage",
        "with adaptive allocation it serves only the first stage. Give one ratio.",
    ),
    Refusal(
        "analyses that count events or time",
        "allocation by stage",
        "enrolment does not follow the stages when events or time are counted. Give one ratio.",
    ),
    Refusal(
        "simple randomization",
        "randomization within strata",
        'a toss for each patient is the same in every stratum. Use randomization = "blocked".',
    ),
    Refusal(
        "the failure rule's own bounds",
        "a predictive failure rule",
        "that predicts final success, which has the bounds of H1. To stop on it and on other "
        "bounds as well, put those under [[failure.or]] with their thresholds.",
    ),
    Refusal(
        "an H1 with no better side",
        "adaptive allocation",
        "H1 has bounds on both sides, so it does not say whether a higher delta is better.",
    ),
    Refusal(
        "a spending function, or fixed errors on predictions",
        "a chosen spacing",
        "a rule is set by spending or on predictions, whose meaning moves with the spacing. Leave "
        "its errors to be chosen too, or keep the spacing.",
    ),
)


def refuse_pairs(spec: AnySpec) -> None:
    for first, second, reason in REFUSALS:
        if FEATURES[first](spec) and (asked := FEATURES[second](spec)):
            raise BadKeyError(*asked, reason)
