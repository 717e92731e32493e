"""Simulating trials, as a worker does.

A block of trials is a pure function of its job and of the decisions that have steered it so far.
A trial's *data sets* are numbered: each analysis' own, and then each interim's once followed up.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from seqstan.arrays import Array
from seqstan.models import calls
from seqstan.models.shared.comparisons import effective_comparisons, with_control
from seqstan.models.shared.scenarios import draw_parameters, weighted
from seqstan.simulation.base import SEARCH_STREAM, Kind
from seqstan.simulation.comparisons import (
    describe_questions,
    groups_of,
    needs_ends,
    seen_alone,
)
from seqstan.simulation.features import Description, joined
from seqstan.simulation.job import Job
from seqstan.trial.course import Batch, Look, Places, SteeredCourse, has_outcomes
from seqstan.trial.even_draws import EvenGenerator
from seqstan.trial.patients import Patients
from seqstan.trial.steering import Steering, final_sizes

_REMEMBERED_ROWS = 1_500_000
_ROWS_AT_ONCE = 80_000  # about what stays in the processor's cache
_recent_blocks: "WeakKeyDictionary[Job, dict[tuple[str, int, bytes], dict[int, Patients]]]" = (
    WeakKeyDictionary()
)


class Span(NamedTuple):
    """A task: to describe trials `start` to `stop` of a scenario. `start` begins a block.

    `asked` has the arms to ask about in each data set that is wanted, with shape (trials, arms),
    or None for all. With `weights`, as in `Steering`, the trials are taken to their next analysis
    only, from what was `carried` over from the one before.
    """

    scenario: str
    start: int
    stop: int
    kinds: tuple[Kind, ...]
    asked: Mapping[int, Array | None]
    weights: Array | None = None
    carried: Mapping[str, Array] = {}

    def part(self, start: int, stop: int) -> "Span":
        """The same task for those of its trials."""
        own = slice(start - self.start, stop - self.start)
        return self._replace(
            start=start,
            stop=min(stop, self.stop),
            asked={d: arms if arms is None else arms[own] for d, arms in self.asked.items()},
            weights=None if self.weights is None else self.weights[:, own],
            carried={name: values[own] for name, values in self.carried.items()},
        )


class Trial(NamedTuple):
    """One data set of one simulated trial. `weights` steered its whole block.

    A job that fits one `arm` alone sees only that and the control.
    """

    scenario: str
    number: int
    data_set: int
    weights: Array | None = None
    arm: int = 0


@dataclass(frozen=True)
class SpanOfTrials:
    """What a `Span` gives. `descriptions` are by data set, and then by group of the kinds asked.

    `delta`, `effective` and `measures` end in an axis of trials, of length 1 if they never vary.
    By data set, `ends` are as `describe_questions` takes them, and `sums` are the data of a
    grouped model's steered trials.
    """

    descriptions: dict[int, list[Description]]
    delta: Array
    effective: Array
    measures: dict[str, Array]
    ends: dict[int, Array]
    sums: dict[int, dict[str, Array]]
    carried: dict[str, Array]


def generate_block(job: Job, span: Span) -> tuple[Batch, dict[int, Look]]:
    """The true parameters of the block that the span begins, and its looks by analysis."""
    size, analyses = job.block_size, job.spec.analyses
    rng = job.rng("trials", span.scenario, span.start // size)
    if job.stream == SEARCH_STREAM and span.weights is None:
        rng = EvenGenerator(rng.bit_generator)
    parameters = draw_parameters(job.model, job.spec.scenarios[span.scenario], size, rng)
    follow_up = max(span.asked, default=0) >= analyses.number
    if span.weights is None:
        # A user's own course need not take the last argument.
        looks = job.course.run(parameters, size, rng, *[True] * follow_up)
        return parameters, dict(enumerate(looks))

    def whole(values: Array, axis: int = 0) -> Array:
        """A last block that is cut short is filled up with copies."""
        return values.take(range(size), axis, mode="wrap") if values.shape[axis] < size else values

    steering = Steering(
        whole(span.weights, 1), analyses.places, analyses.randomization == "blocked"
    )
    carried = {name: whole(values) for name, values in span.carried.items()} or None
    course = cast(SteeredCourse, job.course)
    look = course.run_steered(parameters, size, rng, steering, follow_up, carried)
    return parameters, {len(span.weights): look}


def _data_sets(job: Job, looks: dict[int, Look]) -> dict[int, Patients]:
    number = job.spec.analyses.number
    followed = {number + t: k.followed_up for t, k in looks.items() if k.followed_up is not None}
    return {t: look.patients for t, look in looks.items()} | followed


def trial_data(job: Job, trial: Trial) -> Patients:
    """Blocks are remembered while memory allows, since many fits draw on the same early ones."""
    whole, (scenario, number, data_set, weights, arm) = job.whole or job, trial
    (block, position), size = divmod(number, whole.block_size), whole.block_size
    blocks = _recent_blocks.setdefault(job, {})
    key = scenario, block, b"" if weights is None else b"steered" + weights.tobytes()
    if data_set not in (found := blocks.get(key, {})):
        span = Span(scenario, block * size, (block + 1) * size, (), {data_set: None}, weights)
        found = _data_sets(whole, generate_block(whole, span)[1])
        kept = [each for each in list(_recent_blocks.values()) if each]
        if sum(map(len, kept)) * size * whole.course.rows > _REMEMBERED_ROWS:
            # Those of other sizes go first, which only inherited fits ask for again.
            crowded = min(kept, key=lambda each: each is blocks)
            crowded.pop(next(reversed(crowded)), None)
        blocks[key] = found
    if job.whole:
        return seen_alone(job, found[data_set], np.array([position]), np.array([arm])).select(0)
    return calls.one_trial(job.model, found[data_set], position)


class _Block(NamedTuple):
    """One data set of a block's trials, with the arguments of `describe_questions`."""

    patients: Patients
    asked: Array
    competing: Array
    ends: Array


def simulate_trials(job: Job, span: Span) -> SpanOfTrials:
    groups = [group for group in groups_of(job) if group.kind in span.kinds]
    described: dict[int, list[list[Description]]] = {d: [] for d in span.asked}
    waiting: dict[int, list[_Block]] = {d: [] for d in span.asked}
    ends: dict[int, list[Array]] = {d: [] for d in span.asked}
    sums: dict[int, list[dict[str, Array]]] = {d: [] for d in span.asked}
    deltas, effective, measures, carried = [], [], [], []
    for start in range(span.start, span.stop, job.block_size):
        part = span.part(start, start + job.block_size)
        (parameters, looks), size = generate_block(job, part), part.stop - start
        parameters = weighted(parameters, partial(job.weights_of_periods, span.scenario))
        deltas.append(_judged_deltas(job, parameters)[:size])
        effective.append(effective_comparisons(job.model, job.spec, parameters)[:size])
        measures.append(_measures(list(looks.values()), size))
        carried.append({k: v[:size] for look in looks.values() for k, v in _carried(look, part)})
        data_sets = _data_sets(job, looks)
        for d in span.asked:
            waiting[d].append(block := _block(job, part, d, data_sets[d], looks.get(d)))
            ends[d].append(block.ends)
            if job.model.grouped and span.weights is not None:
                sums[d].append({k: v for k, v in block.patients.items() if k != "arm"})
        held = len(next(iter(waiting.values()), ()))
        if (held + 1) * job.block_size * job.course.rows > _ROWS_AT_ONCE or part.stop == span.stop:
            for d, blocks in waiting.items():
                described[d] += [describe_questions(groups, *each) for each in _together(blocks)]
                blocks.clear()
    return SpanOfTrials(
        {
            d: [joined(list(own)) for own in zip(*each, strict=True)]
            for d, each in described.items()
        },
        compact(np.concatenate(deltas).T),
        compact(np.concatenate(effective).T),
        {k: compact(np.hstack([m[k] for m in measures], dtype=np.float32)) for k in measures[0]},
        {d: np.concatenate(each) for d, each in ends.items()},
        {d: stacked(each) for d, each in sums.items() if each},
        stacked(carried),
    )


def _carried(look: Look, span: Span) -> Iterator[tuple[str, Array]]:
    return iter(() if span.weights is None else look.carried.items())


def _judged_deltas(job: Job, parameters: Batch) -> Array:
    """Shape (trials, comparisons). A control that is ranked with the others has NaN."""
    deltas = calls.deltas(job.model, parameters)
    return with_control(job.model, deltas, np.nan) if job.spec.hypothesis.best else deltas


def _measures(looks: list[Look], size: int) -> dict[str, Array]:
    return {
        name: np.array([np.broadcast_to(look.measures[name][:size], size) for look in looks])
        for name in looks[0].measures
    }


def _block(job: Job, span: Span, data_set: int, patients: Patients, look: Look | None) -> _Block:
    size, arms = span.stop - span.start, job.model.arms
    patients, competing = patients.select(slice(size)), span.asked[data_set]
    competing = np.ones((size, len(arms)), bool) if competing is None else competing
    ends = np.empty((size, 0, len(arms)), np.int32)
    if look and job.spec.predictions(data_set) and needs_ends(job):
        in_trial = np.ones_like(competing)
        if span.weights is not None and len(span.weights):
            in_trial = span.weights[-1] > 0
        if look.places:
            places = Places(
                *(np.broadcast_to(each, look.places.analysed.shape)[:size] for each in look.places)
            )
        else:
            enrolled = [np.broadcast_to(look.measures[arm][:size], size) for arm in arms]
            places = Places(np.column_stack(enrolled), patients.by_arm())
        ends = future_sizes(job, data_set, places, in_trial)
    return _Block(patients, competing & has_outcomes(patients), competing, ends)


def future_sizes(job: Job, analysis: int, places: Places, in_trial: Array) -> Array:
    """The places by arm if those `in_trial` went on to the end, and those enrolled so far.

    Neither counts the places that are lost. The result has shape (trials, 2, arms).
    """
    plan, (enrolled, analysed, lost) = cast(SteeredCourse, job.course).allocation, places
    passed = np.maximum(analysed + lost, enrolled)
    final = final_sizes(plan, analysis, passed, in_trial, job.spec.analyses.places)
    return np.stack([final - lost, enrolled - lost], axis=1).astype(np.int32)


def _together(blocks: Sequence[_Block]) -> Sequence[_Block]:
    """Small blocks cost less together than one by one, where they have the same shape."""
    each = [block.patients for block in blocks]
    if len(blocks) == 1 or len({(patients.size, *patients) for patients in each}) > 1:
        return blocks
    position = np.concatenate([patients.position for patients in each])
    patients = Patients(each[0].arms, stacked(each)).placed(position)
    return [_Block(patients, *map(np.concatenate, zip(*(b[1:] for b in blocks), strict=True)))]


def stacked(parts: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def compact(values: Array) -> Array:
    """The values, with the last axis cut to length 1 if nothing varies along it."""
    is_constant = np.array_equal(values, np.broadcast_to(values[..., :1], values.shape), True)
    return values[..., :1].copy() if is_constant else values
