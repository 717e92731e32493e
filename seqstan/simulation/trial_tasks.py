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
    seen_for,
)
from seqstan.simulation.features import Description, joined
from seqstan.simulation.job import Job
from seqstan.spec.platform import STAGE
from seqstan.spec.subgroups import SUBGROUP
from seqstan.trial.course import Batch, Look, Places, SteeredCourse, has_outcomes
from seqstan.trial.even_draws import EvenGenerator
from seqstan.trial.patients import Patients
from seqstan.trial.platform import PlatformCourse
from seqstan.trial.steering import Steering, final_sizes

_REMEMBERED_ROWS = 1_500_000
_ROWS_AT_ONCE = 80_000  # about what stays in the processor's cache
_recent_blocks: "WeakKeyDictionary[Job, dict[tuple[str, int, bytes], dict[int, Patients]]]" = (
    WeakKeyDictionary()
)


class Span(NamedTuple):
    """A task: to describe trials `start` to `stop` of a scenario. `start` begins a block.

    `asked` has the subjects to ask about in each data set that is wanted, with shape (trials,
    subjects), or None for all. With `weights`, as `Steering.of` takes them, the trials go through
    their next stage only, from what was `carried` over from the one before.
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

    A job that fits one `arm` alone sees only that and the control, and any job may see only the
    patients who were concurrent with it.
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
    By data set, `ends` are what `describe_questions` takes as `ahead`, and `sums` are the data of a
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

    steering = Steering.of(whole(span.weights, 1), job.spec, len(job.model.arms))
    carried = {name: whole(values) for name, values in span.carried.items()} or None
    course = cast(SteeredCourse, job.course)
    look = course.run_steered(parameters, size, rng, steering, follow_up, carried)
    # A platform's stage ends with whichever of their own analyses its arms have reached.
    return parameters, dict.fromkeys(span.asked if job.spec.platform else [len(span.weights)], look)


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
    patients, first = found[data_set], np.zeros(1, int)
    if whole.spec.has_stages:
        patients, position = seen_for(job, patients.select([position]), first + arm), 0
    if job.whole:
        return seen_alone(job, patients, first + position, first + arm).select(0)
    return calls.one_trial(job.model, patients, position)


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
        by_stage = list(looks.values())
        measures.append(_measures(by_stage if span.weights is None else by_stage[:1], size))
        carried.append({k: v[:size] for look in looks.values() for k, v in _carried(look, part)})
        data_sets = _data_sets(job, looks)
        for d in span.asked:
            waiting[d].append(block := _block(job, part, d, data_sets[d], looks.get(d)))
            ends[d].append(block.ends)
            if job.model.grouped and span.weights is not None and STAGE not in block.patients:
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
    size, arms, subjects = span.stop - span.start, job.model.arms, job.model._asked_about
    patients, competing = patients.select(slice(size)), span.asked[data_set]
    competing = np.ones((size, len(subjects)), bool) if competing is None else competing
    ahead = np.empty((size, 0, len(arms)), np.int32)
    if look and job.spec.predictions(data_set) and needs_ends(job):
        weights = np.ones((size, len(arms) + len(job.model._subgroup_shares)), bool)
        if span.weights is not None and len(span.weights):
            weights = span.weights[-1] > 0
        if look.places:
            places = Places(
                *(np.broadcast_to(each, look.places.analysed.shape)[:size] for each in look.places)
            )
        else:
            enrolled = [np.broadcast_to(look.measures[arm][:size], size) for arm in arms]
            places = Places(np.column_stack(enrolled), patients.by_arm())
        ahead = places_ahead(job, data_set, patients, places, weights, competing)
    return _Block(patients, competing & subjects_seen(job, patients), competing, ahead)


def subjects_seen(job: Job, patients: Patients) -> Array:
    """Whether each subject, along a last axis, has any outcome to be judged on."""
    spec, names = job.spec, job.model._asked_about
    if spec.subgroups:
        return has_outcomes(
            Patients(names, {**patients, "arm": patients[SUBGROUP].astype(np.int8) - 1})
        )
    if spec.compares == "arms":
        return has_outcomes(patients)
    listed = [
        np.isin(patients.arms, own.arms or patients.arms) for own in spec.comparisons.values()
    ]
    return has_outcomes(patients) @ np.transpose(listed)


def places_ahead(
    job: Job, analysis: int, patients: Patients, places: Places, weights: Array, asked: Array
) -> Array:
    """The places by arm still to be analysed if the trial went on, and those enrolled among them.

    `weights` mark what is open, as `Steering.of` takes them. In a platform only the arms `asked`
    about go on, with the control. The result has shape (trials, 2, arms).
    """
    course, arms, (enrolled, analysed, lost) = job.course, len(job.model.arms), places
    if isinstance(course, PlatformCourse):
        multiples = job.spec.analyses.multiples
        ahead = asked * course.per_stage * int(multiples[-1] - multiples[analysis])
        return np.stack([ahead, 0 * ahead], axis=1).astype(np.int32)
    plan, passed = cast(SteeredCourse, course).allocation, np.maximum(analysed + lost, enrolled)
    final = final_sizes(plan, analysis, passed, weights[:, :arms], job.spec.analyses.places)
    if job.spec.subgroups and job.spec.analyses.places == "lost":
        is_open = weights[:, arms:]
        is_closed = ~np.take_along_axis(is_open, patients[SUBGROUP].astype(np.intp) - 1, axis=1)
        closed = job.places_in(patients.with_columns({"count": patients["count"] * is_closed}))
        share = is_open @ np.array([*job.model._subgroup_shares.values()])
        final = np.maximum(closed + np.rint(np.outer(share, plan.planned()[-1])), passed)
    return (np.stack([final, enrolled], axis=1) - (analysed + lost)[:, np.newaxis]).astype(np.int32)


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
