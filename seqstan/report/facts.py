"""Facts that follow from a result's keys, on which its text, tables and figures must agree."""

import math
from dataclasses import dataclass
from typing import Any

from seqstan.report.base import Reportable
from seqstan.report.formats import Z_95, region

UNHEEDED = "success_without_failure_rule"


@dataclass(frozen=True)
class Boundary:
    """One condition of a rule at one analysis, counted from 0.

    `statistic` is a key of the example trials.
    """

    rule: str
    analysis: int
    statistic: str
    threshold: float


def statistic_of(result: Reportable, rule: str, analysis: int) -> str:
    if rule == "failure" and has_own_bounds(result):
        return "failure_posterior"
    if analysis == len(result["sizes"]) - 1:
        return "posterior"
    return "enrolled" if rule == "success" and stops_enrolment(result) else result[rule]["on"]


def stops_enrolment(result: Reportable) -> bool:
    return bool(result["success"].get("stops") == "enrolment")


def criteria(result: Reportable, rule: str) -> list[dict[str, Any]]:
    return (result[rule] or {}).get("criteria", [])


def has_fixed_success_criterion(result: Reportable) -> bool:
    return any(not each["shared"] for each in criteria(result, "success"))


def join(result: Reportable, rule: str) -> str:
    return (result[rule] or {}).get("join", "and")


def claim(result: Reportable, statistic: str) -> str:
    """What a posterior statistic is the probability of."""
    named = {c["name"]: c for rule in ("success", "failure") for c in criteria(result, rule)}
    named |= {"posterior": result["hypothesis"], "failure_posterior": result["failure"]}
    return region(named[statistic])


def meaning(result: Reportable, statistic: str) -> str:
    if statistic == "predictive":
        return "predictive probability of final success"
    if statistic == "enrolled":
        return "predictive probability of success with those enrolled"
    if result.spec.hypothesis.best:
        return "posterior probability of being the best"
    if statistic == "posterior" and can_succeed(result):
        return "posterior probability of H1"
    return f"posterior probability that {claim(result, statistic)}"


def boundaries(result: Reportable, *rules: str) -> list[Boundary]:
    """Those that are on, with each rule's own condition before its further criteria."""
    found = []
    for rule in rules or ("success", "failure"):
        for t, own in enumerate(result[rule]["thresholds"] if result[rule] else []):
            each = [(statistic_of(result, rule, t), own)]
            each += [(c["name"], c["thresholds"][t]) for c in criteria(result, rule)]
            found += [Boundary(rule, t, name, value) for name, value in each if value is not None]
    return found


def can_succeed(result: Reportable) -> bool:
    """If not, the design only says when to stop."""
    return result.spec.success.is_given


def fails_at_last(result: Reportable) -> bool:
    return bool((result["failure"] or {}).get("at_last"))


def can_be_inconclusive(result: Reportable) -> bool:
    return fails_at_last(result) or not can_succeed(result)


def ending(result: Reportable, decision: str) -> str:
    """Without a success rule, a trial that is not stopped has simply run its course."""
    if decision == "stop_enrolment":
        return "stop enrolment"
    return "completed" if decision == "inconclusive" and not can_succeed(result) else decision


def enrolled_arms(result: Reportable) -> list[str]:
    return [arm for arm in result["model"]["arms"] if result["sizes"][-1][arm]]


def has_own_bounds(result: Reportable) -> bool:
    failure = result["failure"]
    return bool(failure) and (failure["lower"], failure["upper"]) != (None, None)


def can_fail_early(result: Reportable) -> bool:
    return any(b.analysis < len(result["sizes"]) - 1 for b in boundaries(result, "failure"))


def has_design_prior(scenario: dict[str, Any]) -> bool:
    def is_drawn(value: Any) -> bool:
        return any(map(is_drawn, value)) if isinstance(value, list) else isinstance(value, str)

    return is_drawn(list(scenario["values"].values()))


def triggers(result: Reportable) -> list[int]:
    """The number of patients or events at which each analysis is held."""
    return [
        sizes["events" if result["count"] == "events" else "total"] for sizes in result["sizes"]
    ]


def counts_rest_on_fits(result: Reportable) -> bool:
    """The first release read its `boundaries` off the regression, and marked no close calls."""
    return "close_calls" in result["boundaries"][0][0]


def alpha_key(result: Reportable) -> str:
    """The probability that alpha limits: a non-binding rule may not be counted on."""
    return UNHEEDED if can_fail_early(result) and not result["failure"]["binding"] else "success"


def targets(result: Reportable, scenario: str, key: str) -> list[float | None]:
    """By analysis, what one of a scenario's cumulative probabilities is meant to be."""
    none: list[float | None] = [None] * len(result["sizes"])
    spec = result.spec
    if scenario in spec.success.under and key == alpha_key(result):
        return result["success"]["alpha"]
    if scenario in spec.search.under and key == "success":
        return [*none[1:], spec.search.power]
    if spec.failure and scenario in spec.failure.under and key == "failure":
        return [*result["failure"][spec.failure.error_key], None][: len(none)]
    return none


def first_possible(result: Reportable, key: str) -> int:
    """Before this analysis the rule is off, so its probability is exactly 0."""
    rule = "failure" if key == "failure" else "success"
    otherwise = len(result["sizes"]) - (rule == "failure" and not can_be_inconclusive(result))
    return min((boundary.analysis for boundary in boundaries(result, rule)), default=otherwise)


def worst_null(result: Reportable) -> dict[str, Any]:
    """Of the scenarios under which alpha is held."""
    nulls = (result["scenarios"][name] for name in result.spec.success.under)
    return max(nulls, key=lambda scenario: scenario[alpha_key(result)][-1])


def unspent_alpha(result: Reportable) -> float | None:
    """None unless it is more than the errors of calibrating and of confirming explain."""
    if (alpha := result["success"]["alpha"][-1]) is None:
        return None
    key, null = alpha_key(result), worst_null(result)
    error = max(null[f"{key}_se"][-1], math.sqrt(alpha * (1 - alpha) / result["trials"]))
    left = alpha - null[key][-1]
    return left if left > Z_95 * math.sqrt(2) * error else None
