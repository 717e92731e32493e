"""Trials that stopped early, once the patients who had enrolled are followed up.

Their data are tables of their own, so that this question costs the design's tables nothing.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.policy import Policy, ScenarioRun, Thresholds
from seqstan.calibration.status import Status, any_of
from seqstan.simulation.base import Focus, ScenarioTrials, Simulation, Target
from seqstan.simulation.comparisons import kinds_of
from seqstan.simulation.enrolling import subjects_of
from seqstan.simulation.focus import targets_at, weighed
from seqstan.simulation.job import Job
from seqstan.simulation.tables import Tables, whole_tasks
from seqstan.simulation.teaching import settle
from seqstan.simulation.training import Trainer
from seqstan.simulation.trial_tasks import Span

_NEAR_FITS = 48  # the answer is a small probability that no threshold rests on


def follow_stopped(
    design: Tables,
    policy: Policy,
    thresholds: Thresholds,
    statuses: Mapping[ScenarioRun, Status],
    weights: Mapping[ScenarioRun, Array] | None,
) -> Tables:
    """The tables of each run's first trials, with a surrogate for the last success rule.

    A comparison has a row if it was decided at the interim that stopped its trial. `weights` are
    those that steered the runs, if any did.
    """
    job, effort, number = design.job, design.effort, policy.last + 1
    trials = min(whole_tasks(job, effort.training_trials), effort.trials)
    effort = replace(effort, trials=trials, near_fits=min(effort.near_fits, _NEAR_FITS))
    kinds = kinds_of(job.spec, steered=False, reported=False)
    tables, spans = Tables(job, effort, design.runner, kinds, design.advanced, [1.0]), {}
    for run, status in statuses.items():
        asked = {number + t: decided_at(job, status, t)[:trials] for t in range(policy.last)}
        asked = {data_set: arms for data_set, arms in asked.items() if arms.any()}
        if weights is None and asked:
            spans[run, 0] = Span(run.scenario, 0, trials, kinds, asked)
        for d, arms in asked.items() if weights else ():
            steering = weights[run][: d - number, :trials]  # type: ignore[index]
            spans[run, d] = Span(run.scenario, 0, trials, kinds, {d: arms}, steering)
    entered, trainers = tables.enter(spans), []
    for builder in tables.builders:
        scenarios, size = {}, trials * len(builder.subject.comparisons)
        for run, status in statuses.items():
            own = (each.rows[builder].values() for (its, _), each in entered.items() if its == run)
            rows = np.max([np.full(size, -1), *(r for each in own for r in each)], axis=0)
            scenarios[run.scenario] = ScenarioTrials(rows[np.newaxis], status.left[:, :1], {})
        builder.hold(scenarios)
        trainers.append(Trainer(builder, (), lambda group, _: _focus(policy, thresholds, group)))
    for trainer in trainers:
        trainer.explore()
        trainer.learn()
        settle(trainer)
    return tables


def decided_at(job: Job, status: Status, analysis: int) -> Array:
    """Mark those that were still in a trial that stopped there, with shape (trials, subjects)."""
    marked = status.left >= analysis
    if job.spec.pools:  # a claim leaves out the subgroups that were closed with it
        marked &= status.succeeded | ~any_of(status.succeeded)
    return subjects_of(job, marked, status.ended == analysis)


def last_targets(policy: Policy, thresholds: Thresholds, group: Simulation) -> list[Target]:
    """The last success rule's thresholds, in the group's last table."""
    targets = targets_at(policy, thresholds, group.subject, "success", policy.last)
    return [replace(target, analysis=len(group.analyses) - 1) for target in targets]


def _focus(policy: Policy, thresholds: Thresholds, group: Simulation) -> Focus:
    rows = [each.rows[0] for each in group.scenarios.values()]
    targets = last_targets(policy, thresholds, group)
    return Focus([weighed(target, group, rows) for target in targets], thresholds.final)
