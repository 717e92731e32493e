"""A design's rules and thresholds, as a result's keys."""

import numpy as np

from seqstan.calibration.policy import Policy, RuleName, Thresholds
from seqstan.results.keys import plain
from seqstan.results.records import ComparisonRecord, CriterionRecord, FailureRecord, SuccessRecord
from seqstan.spec import Spec
from seqstan.spec.rules import Failure, Success


def success_record(spec: Spec, policy: Policy, thresholds: Thresholds) -> SuccessRecord:
    return {
        "on": spec.success.on,
        "stops": spec.success.stops,
        "thresholds": plain(thresholds.success),
        "alpha": plain(policy.success.targets),
        "alpha_of": "each" if policy.alike else "any",
        "join": spec.success.join,
        "criteria": _criteria(spec.success, policy, thresholds, "success"),
    }


def failure_record(spec: Spec, policy: Policy, thresholds: Thresholds) -> FailureRecord | None:
    if not ((table := spec.failure) and policy.failure):
        return None
    targets, none = plain(policy.failure.targets), plain(policy.failure.targets * np.nan)
    return {
        "on": table.on,
        "thresholds": plain(thresholds.failure),
        "beta": targets if table.alpha is None else none,
        "alpha": none if table.alpha is None else targets,
        "binding": policy.binding,
        "at_last": table.at_last,
        "estimand": table.estimand,
        "lower": table.lower,
        "upper": table.upper,
        "join": table.join,
        "criteria": _criteria(table, policy, thresholds, "failure"),
    }


def comparison_records(
    spec: Spec, policy: Policy, thresholds: Thresholds
) -> dict[str, ComparisonRecord]:
    """Each comparison's bounds and thresholds. It has none until its arm has patients."""

    def record(position: int, arm: str) -> ComparisonRecord:
        def of(name: RuleName) -> list[float | None]:
            values = policy.rules[name].own.get(position, thresholds.of(name, position))
            return plain(np.where(np.arange(len(values)) >= policy.opens[position], values, np.nan))

        hypothesis, given = spec.hypothesis_of(arm), spec.comparisons.get(arm)
        own = ["bounds"] if given and given.own_bounds else []
        own += [k for k in ("success", "failure") if given and getattr(given, k) is not None]
        own += ["calibrated"] if position in thresholds.apart else []
        return {
            "lower": hypothesis.lower,
            "upper": hypothesis.upper,
            "success": of("success"),
            "failure": of("failure") if policy.failure else None,
            "own": own,
        }

    return {arm: record(position, arm) for position, arm in enumerate(policy.comparisons)}


def _criteria(
    table: Success | Failure, policy: Policy, thresholds: Thresholds, name: RuleName
) -> list[CriterionRecord]:
    own = policy.rules[name].own
    shared = next((c for c in range(len(policy.comparisons)) if c not in own), 0)

    def threshold(position: int, t: int) -> float | None:
        wanted = policy.conditions(name, t)[1:][position : position + 1]
        found = policy.in_force(thresholds, name, t, shared)
        return next((value for condition, value in found if condition in wanted), None)

    return [
        {
            "name": str(each.region),
            "on": each.on,
            "estimand": each.estimand,
            "lower": each.lower,
            "upper": each.upper,
            "thresholds": [threshold(position, t) for t in range(len(thresholds.of(name)))],
            "shared": each.thresholds is None,
        }
        for position, each in enumerate(table.criteria)
    ]
