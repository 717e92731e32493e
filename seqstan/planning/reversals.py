"""How often the patients who are still in follow-up overturn an early stop."""

from collections.abc import Iterator

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.base import Thresholds
from seqstan.calibration.performance import REVERSED, Performance
from seqstan.calibration.stopping import Stops, apply_rules, followed_statistic
from seqstan.calibration.uncertainty import binomial_error
from seqstan.logits import logit_to_probit
from seqstan.planning.planner import Planner
from seqstan.results.records import ReversalRecord
from seqstan.simulation.base import Simulation
from seqstan.simulation.effort import effort_for
from seqstan.simulation.job import Job
from seqstan.simulation.stopped_trials import follow_stopped
from seqstan.surrogate.selection import shared_error

_UNKNOWN: ReversalRecord = {
    "reversed": None,
    "reversed_se": None,
    "reversed_by_analysis": None,
    "reversed_failure": None,
    "reversed_failure_se": None,
}


def reversals(
    planner: Planner, thresholds: Thresholds, found: Performance, simulation: Simulation | None
) -> dict[str, ReversalRecord]:
    """By scenario. The last success rule judges the complete data of those who had enrolled."""
    rules, records = planner.rules, dict.fromkeys(found.sample, _UNKNOWN)
    stops = {name: apply_rules(trials, rules, thresholds) for name, trials in found.sample.items()}
    judged = np.isfinite(thresholds.success[-1])
    if rules.stops_enrolment:
        for name, trials in found.sample.items():
            followed = stops[name].at_stop(np.array(followed_statistic(trials, rules)))
            record = _record(stops[name], followed >= thresholds.success_logits[-1])
            records[name] = record | {"reversed_se": float(found.errors[name][REVERSED, -1])}
    elif simulation and judged and planner.simulator.job_at(simulation.n).has_pending:
        records |= planner.simulator.with_best_features(
            simulation.n,
            simulation.stream,
            lambda job: dict(_followed(planner, job, stops, thresholds.final)),
        )
    return records


def _followed(
    planner: Planner, job: Job, stops: dict[str, Stops], final: float
) -> Iterator[tuple[str, ReversalRecord]]:
    """An ordinary design's trials are followed up only now, and only the first of them."""
    trials = effort_for(job, "full").training_trials
    first = {name: each.first(trials) for name, each in stops.items()}
    interims = {name: np.where(each.early, each.analysis, -1) for name, each in first.items()}
    if not any(each.early.any() for each in first.values()):
        return
    planner.progress.say("Following up the patients of trials that stopped early")
    followed = follow_stopped(job, planner.simulator.runner, interims, final)
    planner.simulator.fits += followed.fits
    success, z = followed.success, float(logit_to_probit(final))
    for name, each in first.items():
        rows, kinds = followed.rows[name], (each.succeeded, each.failed)
        masses = [np.bincount(rows[each.early & kind], minlength=len(success.z)) for kind in kinds]
        added = shared_error(success, z, np.array(masses) / len(rows))
        yield name, _record(each, success.z[rows] >= z, added)


def _record(stops: Stops, succeeds: Array, added: Array | float = 0.0) -> ReversalRecord:
    """`added` is the surrogate's error in each of the two kinds."""
    early_failure = stops.early & stops.failed & ~stops.reversed
    by_analysis = stops.cumulative(stops.early & ~early_failure & ~succeeds)
    chances = np.array([by_analysis[-1], np.mean(early_failure & succeeds)])
    errors = np.hypot(binomial_error(chances, succeeds.size), added)
    return {
        "reversed": float(chances[0]),
        "reversed_se": float(errors[0]),
        "reversed_by_analysis": by_analysis.tolist(),
        "reversed_failure": float(chances[1]),
        "reversed_failure_se": float(errors[1]),
    }
