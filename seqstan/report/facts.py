"""Facts that follow from a result's keys, on which its text, tables and figures must agree."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from seqstan.report.base import Reportable
from seqstan.report.formats import listed, overall, region, with_article, within
from seqstan.spec.analyses import unit_of

RULES = ("success", "failure")
UNHEEDED = "success_without_failure_rule"
_LONGEST_NAME = 60  # letters of an effect's name that a sentence can repeat


class Boundary(NamedTuple):
    """One condition of a rule at an analysis, from 0. `statistic` is a key of example trials."""

    rule: str
    analysis: int
    statistic: str
    threshold: float


def has_several(result: Reportable) -> bool:
    """Whether the design has several comparisons."""
    return len(result["comparisons"]) > 1


def arm_word(result: Reportable) -> str:
    return "basket" if result["model"]["baskets"] else "arm"


def comparison_word(result: Reportable) -> str:
    """What one of several comparisons is called. Its plural adds an s."""
    return {"subgroups": "subgroup", "named": "comparison"}.get(
        result.spec.compares, arm_word(result)
    )


def a_comparison(result: Reportable) -> str:
    return with_article(comparison_word(result))


def is_draft(result: Reportable) -> bool:
    return bool(getattr(result, "draft", False))


def seeks_best(result: Reportable) -> bool:
    return result.spec.hypothesis.best is not None


def groups(result: Reportable) -> dict[tuple[Boundary, ...], list[str]]:
    """Each set of boundaries, and the comparisons that are judged by it."""
    alike: dict[tuple[Boundary, ...], list[str]] = {}
    for name in result["comparisons"]:
        alike.setdefault(tuple(_boundaries_of(result, name)), []).append(name)
    return alike


def waits(result: Reportable, arm: str) -> int:
    """The number of analyses that pass before the arm has patients, and so can be judged."""
    return sum(sizes.get(arm) == 0 for sizes in result["sizes"])


def _boundaries_of(result: Reportable, arm: str) -> Iterator[Boundary]:
    """Each rule's own condition comes before its further criteria."""
    comparison = result["comparisons"][arm]
    for rule in RULES:
        for t, own in list(enumerate(comparison[rule] or []))[waits(result, arm) :]:
            each = [(_statistic_of(result, rule, t), own)]
            for criterion in criteria(result, rule):
                value = criterion["thresholds"][t]
                follows = criterion["shared"] and value is not None and rule in comparison["own"]
                each.append((criterion["name"], own if follows else value))
            yield from (Boundary(rule, t, name, value) for name, value in each if value is not None)


def hypotheses(result: Reportable) -> str:
    """H1's region, or where comparisons differ each region and whose it is."""
    return _by_comparison({k: region(each, "effect") for k, each in result["comparisons"].items()})


def _by_comparison(words: Mapping[str, str]) -> str:
    alike: dict[str, list[str]] = {}
    for name, said in words.items():
        alike.setdefault(said, []).append(name)
    if len(alike) == 1:
        return next(iter(alike))
    return ", and ".join(f"{said} for {listed(names)}" for said, names in alike.items())


def effect_in_full(result: Reportable) -> str:
    return full_name(result["model"]["delta"])


def full_name(label: str) -> str:
    """A model's label for delta, or what to say where it has none."""
    return "the quantity that the Stan program calls delta" if label == "delta" else label


def effect(result: Reportable) -> str:
    """Delta's name for a sentence, such as "the hazard ratio", once it has been given in full."""
    return short_name(result["model"]["delta"])


def short_name(label: str) -> str:
    name = re.sub(", [^,]* (minus|over) control$", "", label)
    is_plain = name.startswith("the ") and "," not in name and len(name) <= _LONGEST_NAME
    return name if is_plain else "the effect"


def rule_word(result: Reportable, rule: str) -> str:
    """What a protocol says that the "success" or the "failure" rule stops a trial for."""
    if rule == "success":
        return "efficacy"
    if not can_succeed(result):
        return "stopping"
    return failure_reason(result["failure"], result["hypothesis"])


def failure_reason(own: Mapping[str, Any] | None, wanted: Mapping[str, Any]) -> str:
    """Futility, unless the failure rule's `own` bounds reach beyond the `wanted` ones of H1."""
    if not own or (own["lower"], own["upper"]) == (None, None):
        return "futility"
    is_within = own["estimand"] == "delta" and all(
        wanted[side] is None or (own[side] is not None and sign * (own[side] - wanted[side]) >= 0)
        for side, sign in (("lower", 1), ("upper", -1))
    )
    return "futility" if is_within else "futility or harm"


def futility_rule(result: Reportable) -> str:
    """The failure rule's short name."""
    return "futility rule" if can_succeed(result) else "stopping rule"


def _statistic_of(result: Reportable, rule: str, analysis: int) -> str:
    if rule == "failure" and (result[rule]["lower"], result[rule]["upper"]) != (None, None):
        return "failure_posterior"
    if rule == "success" and result.spec.pools:
        return "pooled"
    if analysis == len(result["sizes"]) - 1:
        return "posterior"
    return "enrolled" if rule == "success" and stops_enrolment(result) else result[rule]["on"]


def stops_enrolment(result: Reportable) -> bool:
    return bool(result["success"]["stops"] == "enrolment")


def criteria(result: Reportable, rule: str) -> list[dict[str, Any]]:
    return result[rule]["criteria"] if result[rule] else []


def has_fixed_success_criterion(result: Reportable) -> bool:
    return any(not each["shared"] for each in criteria(result, "success"))


def bounds_read(
    result: Reportable, statistic: str, names: Iterable[str] = ()
) -> dict[str, Mapping[str, Any]]:
    """The bounds of which a posterior statistic is the probability, for those `names` or all."""
    named = {c["name"]: c for rule in RULES for c in criteria(result, rule)}
    named["failure_posterior"] = result["failure"]
    return {
        name: named.get(statistic) or result["comparisons"][name]
        for name in names or result["comparisons"]
    }


def claim(result: Reportable, statistic: str = "posterior", names: Iterable[str] = ()) -> str:
    """The same in words, such as "a hazard ratio below 1"."""
    bounds = bounds_read(result, statistic, names)
    subject = next(iter(bounds.values())).get("estimand", "delta")
    if subject == "delta":
        pooled = "pooled " if statistic == "pooled" else ""
        subject = with_article(pooled + effect(result).removeprefix("the "))
    return f"{subject} {_by_comparison({name: within(each) for name, each in bounds.items()})}"


def meaning(result: Reportable, statistic: str, names: Iterable[str] = ()) -> str:
    if statistic == "predictive":
        return "predictive probability of final success"
    if statistic == "enrolled":
        return "predictive probability of success with those enrolled"
    if statistic == "posterior" and seeks_best(result):
        return "posterior probability of being the best"
    return f"posterior probability of {claim(result, statistic, names)}"


def mean_criterion(result: Reportable, boundary: Boundary) -> Mapping[str, Any] | None:
    """The criterion behind a boundary, if that is on the posterior mean and so has no threshold."""
    own = (c for c in criteria(result, boundary.rule) if c["name"] == boundary.statistic)
    return next((c for c in own if c["on"] == "mean"), None)


def short_meaning(result: Reportable, statistic: str, names: Iterable[str] = ()) -> str:
    """The same for a table or an axis, such as "Pr(effect > 0)"."""
    plain = {"predictive": "final success", "enrolled": "enrolled succeed"}
    if statistic in plain:
        return f"Pr({plain[statistic]})"
    if statistic == "posterior" and seeks_best(result):
        return "Pr(best)"
    effect = "pooled effect" if statistic == "pooled" else "effect"
    first, *others = {region(b, effect) for b in bounds_read(result, statistic, names).values()}
    return f"Pr({'hypothesis' if others else first})"


def boundaries(result: Reportable, *rules: str) -> list[Boundary]:
    """The conditions of those rules that are on for any comparison."""
    found = (b for group in groups(result) for b in group if b.rule in (rules or RULES))
    return list(dict.fromkeys(found))


def can_succeed(result: Reportable) -> bool:
    """Whether there is a success rule. If not, the design only says when to stop."""
    return result.spec.success.is_given


def fails_at_last(result: Reportable) -> bool:
    return bool(result["failure"] and result["failure"]["at_last"])


def can_be_inconclusive(result: Reportable) -> bool:
    return fails_at_last(result) or not can_succeed(result)


def ending(result: Reportable, decision: str) -> str:
    """The word for a trial's end. Without a success rule, one that never stops is completed."""
    if decision == "stop_enrolment":
        return "stop enrolment"
    words = {"failure": "stopped", "inconclusive": "completed"}
    if can_succeed(result):
        words = {"success": "efficacy", "failure": "futility"}
    return words.get(decision, decision)


def maximum_patients(result: Reportable) -> float:
    """The last analysis' patients. A platform's are the most that any simulated trial had."""
    if result.spec.platform:
        return max(own["maximum_sizes"]["total"] for own in result["scenarios"].values())
    return result["sizes"][-1]["total"]


def has_uneven_clusters(result: Reportable) -> bool:
    return bool(result.spec.clusters and len(set(result.spec.clusters.sizes)) > 1)


def enrolled_arms(result: Reportable) -> list[str]:
    return [arm for arm in result["model"]["arms"] if result["sizes"][-1][arm]]


def can_fail_early(result: Reportable) -> bool:
    return any(b.analysis < len(result["sizes"]) - 1 for b in boundaries(result, "failure"))


def predicts(result: Reportable) -> bool:
    return any(boundary.statistic == "predictive" for boundary in boundaries(result))


def can_leave(result: Reportable) -> bool:
    """Whether a trial can go on without one of its arms."""
    early = len(result["sizes"]) > 1 and result["success"]["stops"] == "arm"
    return has_several(result) and (early or can_fail_early(result))


def first_scenario(result: Reportable) -> dict[str, Any]:
    """One scenario, which tells what keys they all have."""
    return next(iter(result["scenarios"].values()))


def has_design_prior(scenario: dict[str, Any]) -> bool:
    def is_drawn(value: Any) -> bool:
        return any(map(is_drawn, value)) if isinstance(value, list) else isinstance(value, str)

    return is_drawn(list(scenario["values"].values()))


def triggers(result: Reportable) -> list[int]:
    """The number of patients, events or clusters, or the time, at which each analysis is held.

    In a platform they are an arm's own.
    """
    is_own = result.spec.platform
    return list(result.spec.analyses.sizes_at(result["n"])) if is_own else whole_sizes(result)


def whole_sizes(result: Reportable) -> list[int]:
    """What the analyses count, in all the arms that each reads."""
    return [sizes.get(result["count"], sizes["total"]) for sizes in result["sizes"]]


def unit(result: Mapping[str, Any] | Reportable) -> str:
    """What the analyses count, in words that follow a number."""
    return unit_of(result["count"])


def counts_patients(result: Reportable) -> bool:
    return result["count"] in ("patients", "enrolled")


def has_changing_effect(scenario: dict[str, Any]) -> bool:
    return "effect_changes" in scenario["values"]


def counts_rest_on_fits(result: Reportable) -> bool:
    """The first release read its `boundaries` off the regression, and marked no close calls."""
    return result["boundaries"][0][0]["close_calls"] is not None


def error_name(result: Reportable) -> str:
    """The name of the error that alpha limits, to follow "the"."""
    if is_of_each(result):
        return f"type I error per {comparison_word(result)}"
    return "familywise error" if has_several(result) else "type I error"


def is_of_each(result: Reportable) -> bool:
    """Whether alpha limits each comparison's own error, and not the family's."""
    return bool(result["success"]["alpha_of"] == "each")


def error_key(result: Reportable, *, ignored: bool = False) -> str:
    """A scenario's key for the chance of a false success, with the failure rule obeyed or not."""
    key = "familywise_error" if has_several(result) else "success"
    key = "each_error" if is_of_each(result) else key
    return f"{key}_without_failure_rule" if ignored else key


def power_key(result: Reportable) -> str:
    return "power" if has_several(result) else "success"


def alpha_key(result: Reportable) -> str:
    """The probability that alpha limits: a non-binding rule may not be counted on."""
    return error_key(result, ignored=can_fail_early(result) and not result["failure"]["binding"])


def nulls(result: Reportable) -> list[str]:
    """The scenarios whose chance of a false success is stated."""
    if has_several(result):
        scenarios = result["scenarios"].items()
        return [k for k, s in scenarios if any(a["effective"] < 1 for a in s["arms"].values())]
    return [
        k for k in dict.fromkeys(("null", *result.spec.success.under)) if k in result["scenarios"]
    ]


def alternatives(result: Reportable) -> list[str]:
    """The scenarios whose power is stated."""
    scenarios = result["scenarios"]
    if has_several(result):
        return [name for name, scenario in scenarios.items() if scenario["power"] is not None]
    return [k for k in dict.fromkeys(("alternative", *result.spec.search.under)) if k in scenarios]


def targets(result: Reportable, scenario: str, key: str) -> list[float | None]:
    """The target of one of a scenario's cumulative probabilities, by analysis."""
    none: list[float | None] = [None] * len(result["sizes"])
    spec, several = result.spec, has_several(result)
    if scenario in spec.success.under and key == (error_key if several else alpha_key)(result):
        return result["success"]["alpha"]
    if scenario in spec.search.under and key == power_key(result):
        return [*none[1:], spec.search.power]
    if (failure := spec.failure) and scenario in failure.under:
        # With several comparisons its alpha limits the chance of any drop, which has no key.
        limited = {"beta": "power_lost"}.get(failure.error_key) if several else "failure"
        if key == limited:
            return [*result["failure"][failure.error_key], None][: len(none)]
    return none


def first_possible(result: Reportable, key: str) -> int:
    """Before this analysis the rule is off, so its probability is exactly 0."""
    rule = "failure" if key == "failure" else "success"
    otherwise = len(result["sizes"]) - (rule == "failure" and not can_be_inconclusive(result))
    rules = RULES if seeks_best(result) else [rule]  # an arm that is left alone succeeds
    return min((boundary.analysis for boundary in boundaries(result, *rules)), default=otherwise)


def held_errors(result: Reportable) -> list[tuple[float, float]]:
    """Each of the errors that alpha limits, with its standard error.

    Dropping one of several arms can raise the error as well as lower it, so both ways count.
    """
    keys = {alpha_key(result), error_key(result)} if has_several(result) else {alpha_key(result)}
    held = (result["scenarios"][name] for name in result.spec.success.under)
    return [overall(scenario, key) for scenario in held for key in keys]


def trials_per_scenario(result: Reportable) -> str:
    """Their number, or the fewest and the most."""
    counts = sorted({scenario["trials"] for scenario in result["scenarios"].values()})
    return " to ".join(f"{count:,}" for count in dict.fromkeys((counts[0], counts[-1])))
