"""Facts that follow from a result's keys, on which its text, tables and figures must agree."""

import math
from dataclasses import dataclass
from typing import Any

from seqstan.report.base import Reportable
from seqstan.report.formats import Z_95, region

UNHEEDED = "success_without_failure_rule"


@dataclass(frozen=True)
class Boundary:
    """One rule at one analysis, counted from 0. `statistic` is a key of the example trials."""

    rule: str
    analysis: int
    statistic: str
    threshold: float


def statistic_of(result: Reportable, rule: str, analysis: int) -> str:
    if rule == "failure" and has_own_bounds(result):
        return "failure_posterior"
    return "posterior" if analysis == len(result["sizes"]) - 1 else result[rule]["on"]


def meaning(result: Reportable, statistic: str) -> str:
    if statistic == "failure_posterior":
        return f"posterior probability that {region(result['failure'])}"
    if statistic == "predictive":
        return "predictive probability of final success"
    return "posterior probability of H1"


def boundaries(result: Reportable, *rules: str) -> list[Boundary]:
    """Those that are on."""
    return [
        Boundary(rule, t, statistic_of(result, rule, t), threshold)
        for rule in rules or ("success", "failure")
        for t, threshold in enumerate(result[rule]["thresholds"] if result[rule] else [])
        if threshold is not None
    ]


def has_own_bounds(result: Reportable) -> bool:
    failure = result["failure"]
    return bool(failure) and (failure["lower"], failure["upper"]) != (None, None)


def can_fail_early(result: Reportable) -> bool:
    return bool(boundaries(result, "failure"))


def has_design_prior(scenario: dict[str, Any]) -> bool:
    values = (v if isinstance(v, list) else [v] for v in scenario["values"].values())
    return any(isinstance(item, str) for items in values for item in items)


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
    if (scenario, key) == ("null", alpha_key(result)):
        return result["success"]["alpha"]
    if (scenario, key) == ("alternative", "success"):
        return [*none[1:], result.spec.search.power]
    if (scenario, key) == ("alternative", "failure") and result["failure"]:
        return [*result["failure"]["beta"], None]
    return none


def first_possible(result: Reportable, key: str) -> int:
    """Before this analysis the rule is off, so its probability is exactly 0."""
    rule = "failure" if key == "failure" else "success"
    otherwise = len(result["sizes"]) - (rule == "failure")
    return min((boundary.analysis for boundary in boundaries(result, rule)), default=otherwise)


def unspent_alpha(result: Reportable) -> float | None:
    """None unless it is more than the errors of calibrating and of confirming explain."""
    alpha, null = result["success"]["alpha"][-1], result["scenarios"].get("null")
    if alpha is None or null is None:
        return None
    key = alpha_key(result)
    error = max(null[f"{key}_se"][-1], math.sqrt(alpha * (1 - alpha) / result["trials"]))
    left = alpha - null[key][-1]
    return left if left > Z_95 * math.sqrt(2) * error else None
