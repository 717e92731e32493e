"""How often the patients who are still in follow-up overturn an early stop."""

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.loop import joined
from seqstan.calibration.performance import Figures
from seqstan.calibration.policy import FOLLOWED, ScenarioRun
from seqstan.calibration.status import Status, any_of
from seqstan.planning.confirmation import Measured
from seqstan.planning.planner import Planner
from seqstan.results.records import ReversalRecord
from seqstan.simulation.effort import effort_for
from seqstan.simulation.job import Job
from seqstan.simulation.stopped_trials import follow_stopped

_UNKNOWN: ReversalRecord = {
    "reversed": None,
    "reversed_se": None,
    "reversed_by_analysis": None,
    "reversed_failure": None,
    "reversed_failure_se": None,
}


def reversals(planner: Planner, found: Measured) -> dict[str, ReversalRecord]:
    """Each scenario's overturned stops, by the last success rule on the complete data."""
    policy, simulated = planner.policy, found.simulated
    statuses = {run: found.statuses[run] for run in map(ScenarioRun, found.sample)}
    followed: dict[ScenarioRun, Array] = {}
    if policy.stops_enrolment:
        followed = {run: _followed_already(found, status) for run, status in statuses.items()}
    elif simulated and np.isfinite(found.thresholds.success[-1]):
        stop_early = any((status.ended < policy.last).any() for status in statuses.values())
        if stop_early and planner.simulator.job_at(found.n).has_pending:
            planner.progress.say("Following up the patients of trials that stopped early")

            def follow(job: Job) -> dict[ScenarioRun, Array]:
                trials = min(effort_for(job, "full").training_trials, simulated.trials)
                weights = simulated.steered and simulated.steered.weights
                tables, logits = follow_stopped(
                    job,
                    planner.simulator.runner,
                    policy,
                    found.thresholds,
                    statuses,
                    weights,
                    trials,
                )
                planner.simulator.fits += sum(len(each.own_fits) for each in tables.builders)
                return logits

            followed = planner.simulator.with_best_features(found.n, simulated.stream, follow)
    records = dict.fromkeys(found.sample, _UNKNOWN)
    for run, logits in followed.items():
        succeeds = any_of(logits >= found.thresholds.logits("success")[-1])
        records[run.scenario] = _record(statuses[run], succeeds)
    return records


def _followed_already(found: Measured, status: Status) -> Array:
    policy, posteriors = status.policy, found.sample[status.run.scenario].posteriors
    trials = np.arange(status.trials)

    def read(statistic: str) -> Array:
        return posteriors[FOLLOWED + statistic][status.ended, :, trials].T

    logits = joined(policy, "success", policy.last, read)
    return np.where(status.left >= status.ended, logits, np.nan)


def _record(status: Status, succeeds: Array) -> ReversalRecord:
    """`succeeds` marks those of the first trials whose complete data would succeed."""
    ended, closed, won = (
        v[: len(succeeds)] for v in (status.ended, status.closed, any_of(status.succeeded))
    )
    early, by = ended < status.policy.last, np.arange(status.policy.last + 1)[:, np.newaxis]
    overturned = np.where(closed, ~won, early & won & ~succeeds)
    figures = Figures.of(
        {"success": overturned & (ended <= by), "failure": early & ~won & ~closed & succeeds}
    )
    success, failure = figures.overall("success"), figures.overall("failure")
    return {
        "reversed": success[0],
        "reversed_se": success[1],
        "reversed_by_analysis": figures.means["success"].tolist(),
        "reversed_failure": failure[0],
        "reversed_failure_se": failure[1],
    }
