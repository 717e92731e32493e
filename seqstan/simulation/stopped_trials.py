"""Trials that stopped early, once the patients who had enrolled are followed up.

Their data are a table of their own, so that this question costs the design's tables nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.logits import logit_to_probit
from seqstan.parallel.runner import Runner
from seqstan.simulation.base import Focus, ScenarioTrials, Target
from seqstan.simulation.builder import Builder, Followed
from seqstan.simulation.data_sets import Arrival
from seqstan.simulation.effort import effort_for
from seqstan.simulation.features import Description, describe, joined
from seqstan.simulation.fits import last_rule_of
from seqstan.simulation.job import Job
from seqstan.simulation.nested import fit_every_data_set
from seqstan.simulation.refinement import refine
from seqstan.simulation.training import Trainer
from seqstan.simulation.trial_tasks import generate_block
from seqstan.surrogate.base import Estimates

_TRIALS_PER_TASK = 2000
_NEAR_FITS = 48  # the answer is a small probability that no threshold rests on


class Stopped(NamedTuple):
    """From the trial `start` on, which begins a block: the interim that stopped each, or -1."""

    scenario: str
    start: int
    interims: tuple[int, ...]


@dataclass(frozen=True)
class FollowedUp:
    """`success` is the last rule's probit for each data set, and `rows` are by scenario and trial.

    A trial that did not stop early has the row -1.
    """

    success: Estimates
    rows: dict[str, Array]
    fits: int


def describe_followed(job: Job, task: Stopped) -> dict[int, tuple[Array, Description]]:
    """By interim, the numbers of the trials that stopped there, and their data."""
    parts: dict[int, list[tuple[Array, Description]]] = {}
    for offset in range(0, len(task.interims), job.block_size):
        interims, start = np.array(task.interims[offset:][: job.block_size]), task.start + offset
        if interims.max() < 0:
            continue
        looks = generate_block(job, task.scenario, start // job.block_size, follow_up=True)[1]
        for t in np.unique(interims[interims >= 0]).tolist():
            chosen, patients = np.flatnonzero(interims == t), looks[t].followed_up
            assert patients is not None
            found = describe(job, patients.select(chosen))
            parts.setdefault(t, []).append((start + chosen, found))
    return {
        t: (np.concatenate([numbers for numbers, _ in each]), joined([found for _, found in each]))
        for t, each in parts.items()
    }


def follow_stopped(
    job: Job, runner: Runner, interims: Mapping[str, Array], final: float
) -> FollowedUp:
    """`interims` are as in `Stopped`, and some trial must have stopped. `final` is a logit."""
    trials, effort = len(next(iter(interims.values()))), effort_for(job, "full")
    effort = replace(effort, trials=trials, near_fits=min(effort.near_fits, _NEAR_FITS))
    builder = Builder(job, effort, runner, information=[1.0])
    step = job.block_size * max(_TRIALS_PER_TASK // job.block_size, 1)
    tasks = [
        Stopped(name, start, tuple(each[start : start + step].tolist()))
        for name, each in interims.items()
        for start in range(0, trials, step)
    ]
    arrivals, places = [], []
    for task, found in zip(tasks, runner.map(describe_followed, job, tasks), strict=True):
        for t, (numbers, data) in found.items():
            source = builder.number_of(Followed(task.scenario, t))
            arrivals.append(Arrival(source, 0, replace(data, first=numbers[data.first])))
            places.append((task.scenario, numbers))
    rows = {name: np.full(trials, -1) for name in interims}
    for (name, numbers), own in zip(places, builder.indexes[0].add(arrivals), strict=True):
        rows[name][numbers] = own
    stopped = np.column_stack(list(rows.values())).ravel()
    builder.scenarios["stopped"] = ScenarioTrials(stopped[None, stopped >= 0], np.zeros(1), {})

    size, z = len(builder.indexes[0]), float(logit_to_probit(final))
    masses = np.array([np.bincount(r[r >= 0], minlength=size) for r in rows.values()]) / trials
    conditions = (("posterior", None), *last_rule_of(job.spec).criteria)
    targets = [Target("success", s, 0, z if own is None else own, masses) for s, own in conditions]
    trainer = Trainer(builder, (), lambda simulation, predictive: Focus(targets, final))
    if effort.nested:
        fit_every_data_set(builder, ())
    else:
        trainer.explore()
        trainer.learn()
    refine(trainer)
    return FollowedUp(builder.simulation().last_success(z), rows, len(builder.fits[0]))
