"""A spec's stopping rules as the arrays that calibration reads, and as a result's keys."""

from dataclasses import replace

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.base import Condition, Rule, RuleName, Rules, Thresholds
from seqstan.calibration.spending import spend
from seqstan.calibration.stopping import in_force
from seqstan.results.keys import plain
from seqstan.results.records import CriterionRecord, FailureRecord, SuccessRecord
from seqstan.spec import Spec
from seqstan.spec.rules import Failure, Success

_STARTING_SPENDING = ("power", 1.5)  # near the best, for a search that will choose its own


def rules_of(spec: Spec) -> Rules:
    number, failure, power = spec.analyses.number, spec.failure, spec.search.power
    rules = Rules(_rule(spec, spec.success, number, None), power_under=spec.search.under)
    rules = replace(rules, sized_under=spec.search.minimise or ())
    rules = replace(rules, stops_enrolment=spec.stops_enrolment)
    if failure is None:
        return rules
    rule = _rule(spec, failure, number - (not failure.at_last), power and 1 - power)
    rule = replace(rule, statistic="harm" if failure.has_own_bounds else "posterior")
    return replace(rules, failure=rule, binding=failure.binding)


def _rule(spec: Spec, table: Success | Failure, length: int, default_error: float | None) -> Rule:
    number = spec.analyses.number
    at = np.array(table.analyses(number), int) - 1

    def by_analysis(values: object) -> Array:
        placed = np.full(length, np.nan)
        placed[at] = values
        return placed

    criteria = {
        t - 1: tuple(
            Condition(
                str(c.region), c.thresholds[i] if isinstance(c.thresholds, tuple) else c.thresholds
            )
            for c in table.criteria
        )
        for i, t in enumerate(table.criteria_analyses(number) if table.criteria else ())
    }
    predictive = table.on == "predictive" and bool(at[0] < number - 1)
    rule = Rule(predictive, under=table.under, criteria=criteria, every=table.join == "and")
    if table.thresholds is not None or not at.size:
        return replace(rule, given=by_analysis(table.thresholds), overall=table.overall_error)
    if table.spending is None and not (table.is_open and spec.search.minimise):
        return replace(rule, budget=by_analysis(table.error))
    multiples = np.array(spec.analyses.multiples, dtype=float)
    total = table.overall_error or default_error
    assert total is not None
    function = table.spending_function if table.spending else _STARTING_SPENDING
    spent = spend(*function, total, multiples[at] / multiples[-1])
    return replace(rule, budget=by_analysis(spent))


def success_record(spec: Spec, rules: Rules, thresholds: Thresholds) -> SuccessRecord:
    return {
        "on": spec.success.on,
        "stops": spec.success.stops,
        "thresholds": plain(thresholds.success),
        "alpha": plain(rules.success.targets),
        "join": spec.success.join,
        "criteria": _criteria(spec.success, rules, thresholds, "success"),
    }


def failure_record(spec: Spec, rules: Rules, thresholds: Thresholds) -> FailureRecord | None:
    if not ((table := spec.failure) and rules.failure):
        return None
    targets, none = plain(rules.failure.targets), plain(rules.failure.targets * np.nan)
    return {
        "on": table.on,
        "thresholds": plain(thresholds.failure),
        "beta": targets if table.alpha is None else none,
        "alpha": none if table.alpha is None else targets,
        "binding": rules.binding,
        "at_last": table.at_last,
        "estimand": table.estimand,
        "lower": table.lower,
        "upper": table.upper,
        "join": table.join,
        "criteria": _criteria(table, rules, thresholds, "failure"),
    }


def _criteria(
    table: Success | Failure, rules: Rules, thresholds: Thresholds, name: RuleName
) -> list[CriterionRecord]:
    def threshold(position: int, t: int) -> float | None:
        wanted = rules.conditions(name, t)[1:][position : position + 1]
        found = in_force(rules, thresholds, name, t)
        return next((value for condition, value in found if condition in wanted), None)

    return [
        {
            "name": str(each.region),
            "estimand": each.estimand,
            "lower": each.lower,
            "upper": each.upper,
            "thresholds": [threshold(position, t) for t in range(len(thresholds.logits(name)))],
            "shared": each.thresholds is None,
        }
        for position, each in enumerate(table.criteria)
    ]
