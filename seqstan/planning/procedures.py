"""The steps of a design, an evaluation and a recalibration, each ending in the result's keys."""

from functools import partial
from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.base import Thresholds
from seqstan.calibration.performance import Performance
from seqstan.calibration.thresholds import calibrate
from seqstan.planning.anchors import ratio
from seqstan.planning.arms.procedures import evaluate_arms_design, find_arms_design
from seqstan.planning.best_search import BestSearch
from seqstan.planning.confirmation import Design, confirmed, estimation_errors, measure
from seqstan.planning.drift import find_drift
from seqstan.planning.effects import power_by_effect
from seqstan.planning.planner import Planner
from seqstan.planning.samples import sample_of
from seqstan.planning.search import Search
from seqstan.planning.search_summary import summarise_search
from seqstan.planning.summary import summarise
from seqstan.results.keys import plain
from seqstan.results.records import DesignRecord
from seqstan.simulation.base import Simulation

_FAR_FROM_ANCHORS = 1.25


class _Confirming(NamedTuple):
    thresholds: Thresholds
    found: Performance
    simulation: Simulation


def find_design(planner: Planner) -> DesignRecord:
    if planner.spec.named_arms:
        return find_arms_design(planner)
    search = (BestSearch if planner.spec.search.minimise else Search)(planner)
    answer = search.run()

    def refine(run: _Confirming) -> Design:
        nonlocal answer
        search.anchors.add(run.simulation)
        answer = search.refine(answer.n)
        return answer.n, answer.thresholds

    confirm = partial(_confirm, planner, search.target)
    run, _ = confirmed(planner, (answer.n, answer.thresholds), confirm, refine)
    searched = summarise_search(planner.spec, search, answer, run.found, _grid(planner))
    record: DesignRecord = {**_summary(planner, *run), **searched}
    if isinstance(search, BestSearch):
        record["optimum"] = search.record(answer, record["scenarios"])
    return record


def evaluate_design(planner: Planner, n: int) -> DesignRecord:
    if planner.spec.named_arms:
        return evaluate_arms_design(planner, n)
    rules = planner.rules
    if rules.fixed:
        thresholds = calibrate(rules, {})
    else:
        thresholds = calibrate(rules, sample_of(planner.search(n, "full", 1)))
    run, _ = confirmed(
        planner,
        (n, thresholds),
        partial(_confirm, planner, None),
        lambda run: (n, calibrate(rules, run.found.sample)),
    )
    return _summary(planner, *run)


def read_design(planner: Planner) -> DesignRecord:
    """From the known simulations alone, without one new fit."""
    search = Search(planner)
    answer = search.from_known()
    n, anchors = answer.n, search.anchors
    curve = anchors.whole_curve(answer.base, n)
    sample = curve.sample(n)
    base = answer.base
    added = estimation_errors(anchors.by_n[base], planner.rules, anchors.direct(base)[0], sample)
    found = Performance.of(sample, planner.rules, answer.thresholds, added)
    n_a, n_b = curve.anchors
    measures = _measures_at(planner, n, anchors.by_n[n_a], anchors.by_n[n_b], list(sample))
    outside = not min(anchors.by_n) <= n <= max(anchors.by_n)
    far = outside and ratio(n, answer.base) > _FAR_FROM_ANCHORS
    planner.warnings.append(
        f"This design is extrapolated from simulations at n = {n_a} and {n_b}"
        f"{', far from its own n,' if far else ''} and not confirmed. Its standard errors leave "
        "out the extrapolation's error. Confirm it before it is used."
    )
    searched = summarise_search(planner.spec, search, answer, found, [])
    return {**summarise(planner, n, answer.thresholds, found, measures, None), **searched}


def _measures_at(
    planner: Planner, n: int, a: Simulation, b: Simulation, scenarios: list[str]
) -> dict[str, dict[str, Array]]:
    """Means by analysis. Only their departures from the plan are interpolated, as it is rounded."""
    plans = {m: planner.simulator.job_at(m).course.planned_sizes() for m in (n, a.n, b.n)}
    way = (n - a.n) / (b.n - a.n)

    def planned(m: int, key: str) -> Array:
        return np.array([[sizes.get(key, 0)] for sizes in plans[m]])

    def departure(anchor: Simulation, name: str, key: str) -> Array:
        mean = anchor.scenarios[name].measures[key].mean(axis=1, keepdims=True, dtype=float)
        return mean - planned(anchor.n, key)

    return {
        name: {
            key: planned(n, key)
            + (1 - way) * departure(a, name, key)
            + way * departure(b, name, key)
            for key in a.scenarios[name].measures
        }
        for name in scenarios
    }


def _grid(planner: Planner) -> list[Simulation]:
    grid = planner.spec.search.grid
    return [planner.search(n, "full", len(grid) - done) for done, n in enumerate(grid, start=1)]


def _confirm(
    planner: Planner, power: float | None, n: int, thresholds: Thresholds
) -> tuple[_Confirming, list[str]]:
    simulation = planner.confirm(n, thresholds)
    found = measure(simulation, planner.rules, thresholds)
    return _Confirming(thresholds, found, simulation), list(found.misses(planner.rules, power))


def _summary(
    planner: Planner, thresholds: Thresholds, found: Performance, simulation: Simulation
) -> DesignRecord:
    measures = {name: scenario.measures for name, scenario in simulation.scenarios.items()}
    effects = power_by_effect(planner, thresholds, simulation, found)
    drift = find_drift(planner, thresholds, simulation)
    summary = summarise(planner, simulation.n, thresholds, found, measures, simulation)
    return plain({**summary, "power_by_effect": effects, **drift})
