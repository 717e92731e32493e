"""Trials of several arms, taken to their next analysis, as a worker does.

A block of them is a pure function of its job and of the decisions so far.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from seqstan.arrays import Array
from seqstan.models import calls
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.simulation.arm_questions import Kind, describe_questions, groups_of
from seqstan.simulation.features import Description, joined
from seqstan.simulation.job import Job
from seqstan.trial.course import Batch, Look, SteeredCourse
from seqstan.trial.patients import Patients
from seqstan.trial.steering import Steering, final_sizes


class SteeredTrial(NamedTuple):
    """`weights` steer its whole block."""

    scenario: str
    number: int
    weights: Array


class Inquiry(NamedTuple):
    """Of the trials from `start`, which begins a block. `weights` are as in `Steering`.

    `asked` and `in_trial` have shape (trials, arms). Predictions carry on the arms `in_trial`.
    """

    scenario: str
    start: int
    weights: Array
    kind: Kind
    asked: Array
    in_trial: Array
    predictive: bool


@dataclass(frozen=True)
class Reply:
    """`descriptions` are by group. `sums` are a grouped model's data, and else empty.

    Each array has a row per trial. `finals` has no columns unless the inquiry was `predictive`.
    """

    descriptions: list[Description | None]
    finals: Array
    sums: dict[str, Array]
    measures: dict[str, Array]
    delta: Array


def _block(job: Job, scenario: str, block: int, weights: Array) -> tuple[Batch, Look]:
    analyses, size, rng = job.spec.analyses, job.block_size, job.rng("trials", scenario, block)
    weights = np.pad(weights, [(0, 0), (0, size - weights.shape[1]), (0, 0)])
    steering = Steering(weights, analyses.places, analyses.randomization == "blocked")
    parameters = draw_parameters(job.model, job.spec.scenarios[scenario], size, rng)
    return parameters, cast(SteeredCourse, job.course).run_steered(parameters, size, rng, steering)


def steered_data(job: Job, trial: SteeredTrial) -> Patients:
    block, position = divmod(trial.number, job.block_size)
    patients = _block(job, trial.scenario, block, trial.weights)[1].patients
    return calls.one_trial(job.model, patients, position)


def finals_of(job: Job, analysis: int, sizes: Array, in_trial: Array) -> Array:
    plan = cast(SteeredCourse, job.course).allocation
    return final_sizes(plan, analysis, sizes, in_trial, job.spec.analyses.places).astype(np.int32)


def answer_inquiry(job: Job, inquiry: Inquiry) -> Reply:
    groups, replies = groups_of(job, inquiry.kind), []
    for start in range(0, len(inquiry.asked), job.block_size):
        own = slice(start, start + job.block_size)
        asked, block = inquiry.asked[own], (inquiry.start + start) // job.block_size
        parameters, look = _block(job, inquiry.scenario, block, inquiry.weights[:, own])
        size = len(asked)
        patients, finals = look.patients.select(slice(size)), np.empty((size, 0), np.int32)
        if inquiry.predictive:
            finals = finals_of(job, len(inquiry.weights), patients.by_arm(), inquiry.in_trial[own])
        measures = {k: np.broadcast_to(v[:size], size) for k, v in look.measures.items()}
        replies.append(
            Reply(
                describe_questions(groups, patients, asked, finals),
                finals,
                {k: v for k, v in patients.items() if job.model.grouped and k != "arm"},
                {name: values.astype(np.float32) for name, values in measures.items()},
                calls.delta(job.model, parameters)[: 0 if len(inquiry.weights) else size],
            )
        )
    by_group = zip(*(reply.descriptions for reply in replies), strict=True)
    return Reply(
        [joined(found) if (found := list(filter(None, each))) else None for each in by_group],
        np.concatenate([reply.finals for reply in replies]),
        stacked([reply.sums for reply in replies]),
        stacked([reply.measures for reply in replies]),
        np.concatenate([reply.delta for reply in replies]),
    )


def stacked(parts: list[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
