"""The pairs of features that have no statistical meaning together. Any other pair is accepted."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from seqstan.spec.arms import CONTROL, AnySpec
from seqstan.spec.criteria import DELTA
from seqstan.spec.messages import BadKeyError
from seqstan.spec.platform import TREND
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
    each = [spec.hypothesis_of(arm) for arm in spec.comparison_names]
    if any(h.lower is not None for h in each) and any(h.upper is not None for h in each):
        yield "hypothesis", None


def _rules_tied_to_spacing(spec: AnySpec) -> Iterator[tuple[str, Any]]:
    for name, rule in spec.rules.items():
        if rule.spending or (rule.on == "predictive" and not rule.is_open):
            yield name, None


def _table(name: str) -> Asks:
    return lambda spec: (name, None) if getattr(spec, name) else None


def _named_comparisons(spec: AnySpec) -> Iterator[tuple[str, Any]]:
    each = spec.comparisons.items()
    return ((f"comparisons.{k}.arms", own.arms) for k, own in each if own.arms is not None)


def _not_of_arms(spec: AnySpec) -> Iterator[tuple[str, Any]]:
    yield from [("subgroups", None)] if spec.subgroups else _named_comparisons(spec)


def _any_of(*features: str) -> Asks:
    return _first(lambda spec: filter(None, (FEATURES[name](spec) for name in features)))


def _own_success(spec: AnySpec) -> Iterator[tuple[str, Any]]:
    yield from _own_bounds(spec)
    each = spec.comparisons.items()
    yield from ((f"comparisons.{k}.success", own.success) for k, own in each if own.success)
    if any(criterion.estimand != DELTA for criterion in spec.success.criteria):
        yield f"success.{spec.success.join}", None


def _monotone_curve(spec: AnySpec) -> Iterator[tuple[str, Any]]:
    curve = str(spec.model.options.get("curve", "emax")).strip().lower()
    if FEATURES["a curve over doses"](spec) and curve in ("emax", "sigmoid"):
        yield "model.curve", curve


def _other_stages(spec: AnySpec) -> Iterator[tuple[str, Any]]:
    yield from _staged_allocation(spec)
    if spec.analyses.count not in ("patients", "clusters"):
        yield "analyses.count", spec.analyses.count
    if spec.analyses.dropped_places:
        yield "analyses.dropped_places", spec.analyses.dropped_places


def _trends(spec: AnySpec) -> Iterator[tuple[str, Any]]:
    for name, scenario in spec.scenarios.items() if spec.has_stages else ():
        if TREND in scenario:
            yield f"scenarios.{name}.{TREND}", scenario[TREND]


FEATURES: dict[str, Asks] = {
    "a trend": _first(_trends),
    "a platform": _table("platform"),
    "a choice of controls": _key("analyses.controls", lambda given: given not in (None, "all")),
    "an effect of the period": _key("analyses.controls", ("period", "smoothed").__contains__),
    "subgroups, or comparisons that you name": _first(_not_of_arms),
    "the best arm, adaptive allocation, a platform or a choice of controls": _any_of(
        "the best arm", "adaptive allocation", "a platform", "a choice of controls"
    ),
    "a pooled claim": _key("subgroups.claim", lambda claim: claim == "pooled"),
    "success on a subgroup's own terms": _first(_own_success),
    "alpha for each comparison": _key("success.alpha_of", lambda of: of == "each"),
    "the best arm, a pooled claim or the Goldilocks rule": _any_of(
        "the best arm", "a pooled claim", "the Goldilocks rule"
    ),
    "the Goldilocks rule": _key("success.stops", lambda stops: stops == "enrolment"),
    "success that stops every arm": lambda spec: (
        ("success.stops", stops)
        if (stops := spec.success.stops) != "arm" and spec.success.is_given
        else None
    ),
    "another way of filling the stages": _first(_other_stages),
    "a curve over doses": _key("model.name", lambda name: name == "dose_response"),
    "an Emax or sigmoid curve": _first(_monotone_curve),
    "baskets": _key("model.name", lambda name: name == "basket"),
    "a curve over doses, or baskets": _any_of("a curve over doses", "baskets"),
    "a platform or a choice of controls": _any_of("a platform", "a choice of controls"),
    "the best arm or adaptive allocation": _any_of("the best arm", "adaptive allocation"),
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
        "a curve over doses, or baskets",
        "a platform or a choice of controls",
        "one posterior pools every arm's patients, whenever they enrolled, so no arm has stages or"
        " controls of its own. To open one late, give an allocation for each stage.",
    ),
    Refusal(
        "an Emax or sigmoid curve",
        "the best arm or adaptive allocation",
        "on such a curve only the highest or the lowest dose can be the best, whatever the data. "
        'Use curve = "smooth".',
    ),
    Refusal(
        "a curve over doses",
        "an H1 with no better side",
        "H1 has bounds on both sides, so it does not say which dose is better. Give one bound.",
    ),
    Refusal(
        "baskets",
        "adaptive allocation",
        "a patient's basket is not allocated, so its share cannot adapt. Remove the table.",
    ),
    Refusal(
        "a platform",
        "the best arm",
        "arms that are never in the trial together cannot compete. Give H1 a bound.",
    ),
    Refusal(
        "a platform",
        "success that stops every arm",
        "in a platform a success ends only its own arm. Remove the key.",
    ),
    Refusal(
        "a platform",
        "another way of filling the stages",
        "a platform's stage enrols a set number on each open arm and on the control, so it has one "
        "ratio, no places to lose, and counts patients or clusters.",
    ),
    Refusal(
        "the best arm",
        "a choice of controls",
        "arms that are compared with each other have no controls to choose. Remove the key.",
    ),
    Refusal(
        "an effect of the period",
        "a predictive rule",
        "an arm's future then depends on the periods to come, and on the other arms in them. Use "
        'on = "posterior", or concurrent controls.',
    ),
    Refusal(
        "subgroups, or comparisons that you name",
        "the best arm, adaptive allocation, a platform or a choice of controls",
        "this needs each decision to be of one arm, and here the decisions are not. Remove it.",
    ),
    Refusal(
        "a pooled claim",
        "a predictive rule",
        "the final claim depends on which subgroups are closed on the way, and so on this very "
        'rule. Use on = "posterior".',
    ),
    Refusal(
        "a pooled claim",
        "success on a subgroup's own terms",
        "the claim is of the mean delta, so it has no bounds, thresholds or other estimands by "
        'subgroup. Remove them, or use claim = "each".',
    ),
    Refusal(
        "the best arm, a pooled claim or the Goldilocks rule",
        "alpha for each comparison",
        'one decision then serves the whole trial, so its error is the family\'s. Use "any".',
    ),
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
        "analyses that count events or time",
        "a trend",
        "a trend rises with the stages of enrolment, and there are none when events or time are "
        "counted. Remove the key.",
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


def allows(spec: AnySpec, key: str, value: Any) -> bool:
    """Whether the spec's features could still be combined if that `table.key` had the value."""
    table, name = key.split(".")
    changed = spec.model_copy(update={table: getattr(spec, table).model_copy(update={name: value})})
    try:
        refuse_pairs(changed)
    except BadKeyError:
        return False
    return True
