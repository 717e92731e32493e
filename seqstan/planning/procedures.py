"""The steps of a design, an evaluation and a recalibration, each ending in the result's keys."""

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.loop import replay, reported_runs
from seqstan.calibration.performance import Figures, outcomes_with_sizes, without_certain_errors
from seqstan.calibration.thresholds import calibrate
from seqstan.planning.best_search import BestSearch
from seqstan.planning.bracket import ratio
from seqstan.planning.confirmation import Design, Measured, confirmed
from seqstan.planning.draft import draft_design, draft_evaluation
from seqstan.planning.drift import find_drift
from seqstan.planning.effects import power_by_effect
from seqstan.planning.mixed import find_mixed
from seqstan.planning.planner import Planner
from seqstan.planning.search import Search
from seqstan.planning.search_summary import summarise_search
from seqstan.planning.summary import summarise
from seqstan.planning.trends import find_trends
from seqstan.results.keys import plain
from seqstan.results.records import DesignRecord
from seqstan.simulation.base import SimulatedTrials
from seqstan.simulation.samples import sample_of

_FAR_FROM_ANCHORS = 1.25


def find_design(planner: Planner) -> DesignRecord:
    if planner.spec.simulation.draft and not planner.spec.search.minimise:
        return draft_design(planner)
    search = (BestSearch if planner.spec.search.minimise else Search)(planner)
    answer = search.run()

    def refine(found: Measured) -> Design:
        nonlocal answer
        assert found.simulated is not None
        search.allow_as(planner.policy)
        search.anchors.add(found.simulated)
        answer = search.refine(answer.n)
        return answer.n, answer.thresholds

    found = confirmed(planner, (answer.n, answer.thresholds), search.target, refine)
    planner.warnings += answer.warnings
    searched = summarise_search(planner.spec, search, answer, found, _grid(planner))
    record: DesignRecord = {**_with_curves(planner, found), **searched}
    if isinstance(search, BestSearch):
        record["optimum"] = search.record(answer, record["scenarios"])
    return record


def evaluate_design(planner: Planner, n: int) -> DesignRecord:
    if planner.spec.simulation.draft:
        return draft_evaluation(planner, n)

    def calibrated(missed: Measured | None) -> Design:
        policy = planner.policy
        if not policy.open_rules:
            return n, policy.first_thresholds
        if missed and not planner.advances:
            return n, calibrate(policy, missed.sample)
        simulated = planner.search(n, "full", 1)
        steered = simulated.steered
        return n, steered.thresholds if steered else calibrate(policy, sample_of(simulated))

    return _with_curves(planner, confirmed(planner, calibrated(None), None, calibrated))


def read_design(planner: Planner) -> DesignRecord:
    """Design from the known simulations alone, without one new fit."""
    search = Search(planner)
    answer = search.from_known()
    n, anchors, policy = answer.n, search.anchors, planner.policy
    curve = anchors.whole_curve(answer.base, n)
    sample, (n_a, n_b) = curve.sample(n), curve.anchors
    statuses = replay(policy, sample, answer.thresholds, reported_runs(policy, sample))
    a, b = anchors.by_n[n_a], anchors.by_n[n_b]
    measures = {run: _measures_at(planner, n, a, b, run.scenario) for run in statuses}
    figures, arms = {}, planner.study.model.arms
    for run, status in statuses.items():
        outcomes = outcomes_with_sizes(status, measures[run], arms, sample[run.scenario].effective)
        figures[run] = without_certain_errors(Figures.of(outcomes), policy, answer.thresholds)
    found = Measured(n, answer.thresholds, sample, statuses, measures, figures, None)
    outside = not min(anchors.by_n) <= n <= max(anchors.by_n)
    far = outside and ratio(n, answer.base) > _FAR_FROM_ANCHORS
    planner.warnings.append(
        f"This design is extrapolated from simulations at n = {n_a} and {n_b}"
        f"{', far from its own n,' if far else ''} and not confirmed. Its standard errors leave "
        "out the errors of the extrapolation and of the surrogate. Confirm it before it is used."
    )
    searched = summarise_search(planner.spec, search, answer, found, [])
    return {**summarise(planner, found), **searched}


def _measures_at(
    planner: Planner, n: int, a: SimulatedTrials, b: SimulatedTrials, scenario: str
) -> dict[str, Array]:
    """Means by analysis. Only their departures from the plan are interpolated, as it is rounded."""
    plans = {m: planner.simulator.job_at(m).course.planned_sizes() for m in (n, a.n, b.n)}
    way = (n - a.n) / (b.n - a.n)

    def planned(m: int, key: str) -> Array:
        return np.array([[sizes.get(key, 0)] for sizes in plans[m]])

    def departure(anchor: SimulatedTrials, key: str) -> Array:
        mean = anchor.scenarios[scenario].measures[key].mean(axis=1, keepdims=True, dtype=float)
        return mean - planned(anchor.n, key)

    return {
        key: planned(n, key) + (1 - way) * departure(a, key) + way * departure(b, key)
        for key in a.scenarios[scenario].measures
    }


def _grid(planner: Planner) -> list[SimulatedTrials]:
    grid = planner.spec.search.grid
    return [planner.search(n, "full", len(grid) - done) for done, n in enumerate(grid, start=1)]


def _with_curves(planner: Planner, found: Measured) -> DesignRecord:
    if planner.spec.simulation.draft:
        return summarise(planner, found)
    effects, drift = power_by_effect(planner, found), find_drift(planner, found)
    curves = {"power_by_effect": effects, "trends": find_trends(planner, found), **drift}
    curves["mixed"] = find_mixed(planner, found)
    return plain({**summarise(planner, found), **curves})
