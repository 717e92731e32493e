"""A spec's stopping rules, as the arrays that calibration reads."""

import numpy as np

from seqstan.calibration.base import Rule, Rules
from seqstan.calibration.spending import spend
from seqstan.spec import Spec
from seqstan.spec import rules as tables


def rules_of(spec: Spec) -> Rules:
    number, failure = spec.analyses.number, spec.failure
    success = _rule(spec, spec.success, number, None)
    if failure is None:
        return Rules(success)
    power = spec.search.power
    rule = _rule(spec, failure, number - 1, None if power is None else 1 - power)
    return Rules(success, rule, failure.binding)


def _rule(spec: Spec, table: tables.RuleTable, length: int, default_error: float | None) -> Rule:
    at = np.array(table.analyses(spec.analyses.number)) - 1
    predictive = table.on == "predictive" and bool(at[0] < spec.analyses.number - 1)
    values = np.full(length, np.nan)
    if table.thresholds is not None:
        values[at] = table.thresholds
        return Rule(predictive, given=values, overall=table.overall_error)
    if table.spending is None:
        values[at] = table.error
    else:
        multiples = np.array(spec.analyses.multiples, dtype=float)
        total = table.overall_error or default_error
        assert total is not None
        values[at] = spend(*table.spending_function, total, multiples[at] / multiples[-1])
    return Rule(predictive, budget=values)
