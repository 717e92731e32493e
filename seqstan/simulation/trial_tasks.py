"""Simulating trials, as a worker does. A block of trials is a pure function of its job."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from seqstan.arrays import Array
from seqstan.models import calls
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.simulation.base import SEARCH_STREAM
from seqstan.simulation.features import Description, describe, joined
from seqstan.simulation.job import Job
from seqstan.trial.course import Batch, Look
from seqstan.trial.even_draws import EvenGenerator
from seqstan.trial.patients import Patients

_REMEMBERED_ROWS = 1_500_000
_ROWS_AT_ONCE = 80_000  # about what stays in the processor's cache
_recent_blocks: "WeakKeyDictionary[Job, dict[tuple[str, int], list[Patients]]]" = (
    WeakKeyDictionary()
)


class Span(NamedTuple):
    """Trials `start` to `stop` of a scenario. `start` begins a block."""

    scenario: str
    start: int
    stop: int


@dataclass(frozen=True)
class SpanOfTrials:
    """`descriptions` are in the order of `_data_sets`. `measures` have a row per analysis."""

    delta: Array
    descriptions: list[Description]
    measures: dict[str, Array]


def generate_block(
    job: Job, scenario: str, block: int, follow_up: bool = False
) -> tuple[Batch, list[Look]]:
    rng = job.rng("trials", scenario, block)
    if job.stream == SEARCH_STREAM:
        rng = EvenGenerator(rng.bit_generator)
    parameters = draw_parameters(job.model, job.spec.scenarios[scenario], job.block_size, rng)
    if follow_up:
        return parameters, job.course.run(parameters, job.block_size, rng, follow_up)
    return parameters, job.course.run(parameters, job.block_size, rng)


def _data_sets(looks: list[Look]) -> list[Patients]:
    """Each analysis' data, and then those of each interim that was followed up."""
    followed = (look.followed_up for look in looks[:-1] if look.followed_up is not None)
    return [*(look.patients for look in looks), *followed]


def trial_data(job: Job, scenario: str, number: int, analysis: int) -> Patients:
    """Blocks are remembered while memory allows, since many fits draw on the same early ones.

    An `analysis` beyond the last is an interim that is followed up, as in `_data_sets`.
    """
    (block, position), blocks = divmod(number, job.block_size), _recent_blocks.setdefault(job, {})
    if len(found := blocks.get((scenario, block), [])) <= analysis:
        follow_up = analysis >= job.spec.analyses.number
        found = _data_sets(generate_block(job, scenario, block, follow_up)[1])
        if len(blocks) * job.block_size * job.course.rows > _REMEMBERED_ROWS:
            blocks.pop(next(reversed(blocks)), None)
        blocks[scenario, block] = found
    return calls.one_trial(job.model, found[analysis], position)


def simulate_trials(job: Job, span: Span) -> SpanOfTrials:
    deltas, descriptions, measures, waiting = [], [], [], []
    for start in range(span.start, span.stop, job.block_size):
        block = start // job.block_size
        parameters, looks = generate_block(job, span.scenario, block, job.spec.stops_enrolment)
        size = min(job.block_size, span.stop - start)
        deltas.append(calls.delta(job.model, parameters)[:size])
        waiting.append([each.select(slice(size)) for each in _data_sets(looks)])
        rows = (len(waiting) + 1) * job.block_size * job.course.rows
        if rows > _ROWS_AT_ONCE or start + size == span.stop:
            descriptions.append([_described(job, each) for each in zip(*waiting, strict=True)])
            waiting = []
        measures.append(
            {
                name: np.array([np.broadcast_to(k.measures[name][:size], size) for k in looks])
                for name in looks[0].measures
            }
        )
    return SpanOfTrials(
        compact(np.concatenate(deltas).T),  # trials last, where delta is a vector
        [joined(list(blocks)) for blocks in zip(*descriptions, strict=True)],
        {
            name: compact(np.hstack([block[name] for block in measures], dtype=np.float32))
            for name in measures[0]
        },
    )


def _described(job: Job, blocks: Sequence[Patients]) -> Description:
    """Small blocks cost less together than one by one, where they have the same shape."""
    if len(blocks) == 1 or len({(block.size, *block) for block in blocks}) > 1:
        return joined([describe(job, block) for block in blocks])
    columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    position = np.concatenate([block.position for block in blocks])
    return describe(job, Patients(blocks[0].arms, columns).placed(position))


def compact(values: Array) -> Array:
    """The last axis cut to length 1 if nothing varies along it."""
    return values[..., :1].copy() if (values == values[..., :1]).all() else values
