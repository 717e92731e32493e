"""The steps of a design, an evaluation and a recalibration, each ending in the result's keys."""

from typing import Any

import numpy as np

from seqstan.calibration.base import Thresholds
from seqstan.calibration.power import calibrate_sample
from seqstan.calibration.thresholds import calibrate
from seqstan.simulation.outcome import Simulation
from seqstan.verbs.anchors import ratio
from seqstan.verbs.bench import Bench
from seqstan.verbs.confirming import Performance, measure, missed_warning, misses, performance
from seqstan.verbs.samples import sample_of
from seqstan.verbs.search_summary import summarise_search
from seqstan.verbs.searching import Search
from seqstan.verbs.summary import summarise

_FAR_FROM_ANCHORS = 1.25


def find_design(bench: Bench) -> dict[str, Any]:
    search = Search(bench)
    answer = search.run()
    simulation, found, missed = _confirm(bench, answer.n, answer.thresholds, search.target)
    if missed:
        search.anchors.add(simulation)
        answer = search.refine(answer.n)
        simulation, found, missed = _confirm(bench, answer.n, answer.thresholds, search.target)
    bench.warnings += missed_warning(missed)
    searched = summarise_search(bench.spec, search, answer, found, _grid(bench))
    return _summary(bench, answer.thresholds, found, simulation) | searched


def evaluate_design(bench: Bench, n: int) -> dict[str, Any]:
    rules = bench.rules
    if rules.fixed:
        thresholds = calibrate(rules, None, None)
    else:
        thresholds = calibrate_sample(rules, sample_of(bench.search(n, "full", 1)))
    simulation, found, missed = _confirm(bench, n, thresholds, None)
    if missed:
        thresholds = calibrate_sample(rules, found.sample)
        simulation, found, missed = _confirm(bench, n, thresholds, None)
    bench.warnings += missed_warning(missed)
    return _summary(bench, thresholds, found, simulation)


def read_design(bench: Bench) -> dict[str, Any]:
    """From the known simulations alone, without one new fit."""
    search = Search(bench)
    answer = search.from_known()
    n, anchors = answer.n, search.anchors
    curve = anchors.whole_curve(answer.base, n)
    sample = curve.sample(n)
    found = performance(sample, bench.rules, answer.thresholds, _no_added_error(bench, sample))
    (n_a, a), (n_b, b) = ((m, anchors.by_n[m].scenarios) for m in curve.anchors)
    way = (n - n_a) / (n_b - n_a)
    measures = {
        name: {
            key: (1 - way) * values.mean(axis=1, keepdims=True)
            + way * b[name].measures[key].mean(axis=1, keepdims=True)
            for key, values in a[name].measures.items()
        }
        for name in sample
    }
    outside = not min(anchors.by_n) <= n <= max(anchors.by_n)
    far = outside and ratio(n, answer.base) > _FAR_FROM_ANCHORS
    bench.warnings.append(
        f"This design is extrapolated from simulations at n = {n_a} and {n_b}"
        f"{', far from its own n,' if far else ''} and not confirmed. Its standard errors leave "
        "out the extrapolation's error. Confirm it before it is used."
    )
    searched = summarise_search(bench.spec, search, answer, found, [])
    return summarise(bench, n, answer.thresholds, found, measures, None) | searched


def _no_added_error(bench: Bench, sample: Any) -> dict[str, Any]:
    return dict.fromkeys(sample, np.zeros((3, bench.spec.analyses.number)))


def _grid(bench: Bench) -> list[Simulation]:
    grid = bench.spec.search.grid
    return [bench.search(n, "full", len(grid) - done) for done, n in enumerate(grid, start=1)]


def _confirm(
    bench: Bench, n: int, thresholds: Thresholds, power: float | None
) -> tuple[Simulation, Performance, list[str]]:
    simulation = bench.confirm(n, thresholds)
    found = measure(simulation, bench.rules, thresholds)
    return simulation, found, list(misses(found, bench.rules, power))


def _summary(
    bench: Bench, thresholds: Thresholds, found: Performance, simulation: Simulation
) -> dict[str, Any]:
    measures = {name: scenario.measures for name, scenario in simulation.scenarios.items()}
    return summarise(bench, simulation.n, thresholds, found, measures, simulation)
