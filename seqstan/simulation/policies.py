"""A spec's rules as the policy that the trial loop applies, and whether it can be replayed."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.policy import BEST, POOLED, Condition, Policy, Rule, Thresholds
from seqstan.calibration.spending import spend
from seqstan.spec import Spec
from seqstan.spec.criteria import DELTA
from seqstan.spec.rules import Failure, Success

if TYPE_CHECKING:
    from seqstan.models.base import Model

_STARTING_SPENDING = ("power", 1.5)  # near the best, for a search that will choose its own
_FEW_ERRORS = 10  # of a draft's trials, among which a threshold would be mostly noise


def policy_of(spec: Spec) -> Policy:
    number, failure, power = spec.analyses.number, spec.failure, spec.search.power
    arms, wanted = spec.comparison_names, spec.search.power_of
    policy = Policy(
        _rule(spec, "success", spec.success, number, None),
        comparisons=arms,
        stops=spec.success.stops,
        power_of=arms.index(wanted) if wanted in arms else "all" if wanted == "all" else "any",
        power_under=spec.search.under,
        sized_under=spec.search.minimise or (),
        least_errors=_FEW_ERRORS if spec.simulation.draft else 0,
        opens=tuple(map(spec.first_stage_of, arms)),
        compares=spec.compares,
        alike=_alike(spec) if spec.success.alpha_of == "each" and arms[1:] else (),
        lineup=spec.lineup,
    )
    if failure is None:
        return policy
    rule = _rule(spec, "failure", failure, number - (not failure.at_last), power and 1 - power)
    if failure.has_own_bounds:
        rule = replace(rule, statistic="harm")
    return replace(policy, failure=rule, binding=failure.binding)


def thresholds_of(record: Mapping[str, Any]) -> Thresholds:
    """The thresholds that a design's record states."""
    success = np.array(record["success"]["thresholds"], float)
    failure = record["failure"]["thresholds"] if record["failure"] else [None] * (len(success) - 1)
    apart = {
        position: np.array(own["success"], float)
        for position, own in enumerate(record.get("comparisons", {}).values())
        if "calibrated" in own["own"]
    }
    return Thresholds(success, np.array(failure, float), apart)


def _alike(spec: Spec) -> tuple[tuple[int, ...], ...]:
    """The comparisons, in sets that are known to have one type I error."""
    sets: dict[str, list[int]] = {}
    for position, name in enumerate(spec.comparison_names):
        traits: object = name
        if spec.lineup and spec.model.name:
            # Controls from before an arm opened make each late arm a case of its own.
            is_late = spec.uses_earlier_controls and spec.lineup.planned[position]
            truths = [scenario.get(name) for scenario in spec.scenarios.values()]
            truths = list(compress(truths, map(spec.success.under.__contains__, spec.scenarios)))
            traits = is_late and name, truths, spec.priors.get(name), spec.comparisons.get(name)
        sets.setdefault(repr(traits), []).append(position)
    return tuple(map(tuple, sets.values()))


def is_separable(spec: Spec, model: "Model") -> bool:
    """Whether each comparison's posterior rests on its own arm and the control alone."""
    only_delta = all(region.estimand == DELTA for region in spec.regions.values())
    return (
        only_delta
        and spec.compares == "arms"
        and all(model.one_comparison(arm) for arm in model.compared)
    )


def why_not_replayable(spec: Spec, model: "Model") -> str | None:
    """How a decision changes data that a later one reads. None if it only cuts trials short."""
    analyses = spec.analyses
    if analyses.adaptive:
        return "the allocation adapts to the outcomes"
    if spec.platform:
        return "an arm that stops makes room for another"
    if spec.pools and spec.failure:
        return "a subgroup that is closed leaves the pooled claim"
    leaving = [spec.failure, spec.success if spec.success.stops == "arm" else None]
    interims = (t for rule in leaving if rule for t in rule.analyses(analyses.number))
    if len(spec.comparison_names) == 1 or min(interims, default=analyses.number) == analyses.number:
        return None
    if spec.hypothesis.best:
        return "an arm that is dropped stops competing to be the best"
    if spec.compares != "arms":
        return "a comparison that is decided changes who enrols"
    if analyses.places == "shared":
        return "the places of an arm that leaves go to the others"
    if analyses.count == "events" or not is_separable(spec, model):
        return "the arms share parameters, so an arm that leaves changes what the others' data say"
    return None


def _rule(
    spec: Spec, name: str, table: Success | Failure, length: int, default_error: float | None
) -> Rule:
    number = spec.analyses.number
    at = np.array(table.analyses(number), int) - 1

    def by_analysis(values: object) -> Array:
        placed = np.full(length, np.nan)
        placed[at] = values
        return placed

    prefix = POOLED if spec.pools and name == "success" else ""
    criteria = {
        t - 1: tuple(
            Condition(
                prefix + str(c.region),
                c.thresholds[i] if isinstance(c.thresholds, tuple) else c.thresholds,
            )
            for c in table.criteria
        )
        for i, t in enumerate(table.criteria_analyses(number) if table.criteria else ())
    }
    predictive = table.on == "predictive" and bool(at[0] < number - 1)
    own = {
        spec.comparison_names.index(arm): by_analysis(thresholds)
        for arm, comparison in spec.comparisons.items()
        if (thresholds := getattr(comparison, name)) is not None
    }
    rule = Rule(
        predictive,
        under=table.under,
        statistic=BEST if spec.hypothesis.best else f"{prefix}posterior",
        criteria=criteria,
        every=table.join == "and",
        own=own,
    )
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
