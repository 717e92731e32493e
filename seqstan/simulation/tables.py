"""Filling the tables of every group of comparisons with simulated trials, at one sample size."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from seqstan.arrays import Array
from seqstan.models.shared.comparisons import Question
from seqstan.parallel.runner import Runner
from seqstan.simulation.base import KeptDraws, Kind, Precision, ScenarioTrials, SimulatedTrials
from seqstan.simulation.builder import Builder
from seqstan.simulation.comparisons import (
    Group,
    groups_of,
    has_one_question,
    seen_alone,
    subject_of,
)
from seqstan.simulation.effort import Effort
from seqstan.simulation.fit_tasks import Observed, Source
from seqstan.simulation.job import Job
from seqstan.simulation.trial_tasks import (
    Span,
    SpanOfTrials,
    Trial,
    compact,
    simulate_trials,
    stacked,
)
from seqstan.trial.patients import Patients

Key = TypeVar("Key", bound=Hashable)
_GROUPED_TRIALS = 16_384  # a whole number of blocks


class SimulatedOrigin(NamedTuple):
    """Where one group's rows came from: a data set of a span's trials."""

    job: Job
    group: Group
    span: Span
    data_set: int
    ends: Array
    sums: Mapping[str, Array]

    @property
    def order(self) -> int:
        return list(self.job.spec.scenarios).index(self.span.scenario)

    def _trial_and_arm(self, number: int) -> tuple[int, int]:
        trial, position = divmod(number, len(self.group.arms))
        return trial, self.group.arms[position]

    def source(self, number: int) -> Source:
        (trial, arm), span, size = self._trial_and_arm(number), self.span, self.job.block_size
        if not self.sums:
            block = (
                span.weights if span.weights is None else span.weights[:, trial // size * size :]
            )
            weights = None if block is None else block[:, :size]
            return Trial(span.scenario, span.start + trial, self.data_set, weights, arm)
        arms, sums = self.job.model.arms, {name: v[[trial]] for name, v in self.sums.items()}
        patients = Patients(arms, {"arm": np.arange(sums["count"].size) % len(arms), **sums})
        if self.group.is_alone:
            patients = seen_alone(self.group.job, patients, np.zeros(1, int), np.array([arm]))
        return Observed(patients.select(0), None)

    def question(self, number: int) -> Question | None:
        (trial, arm), asked = self._trial_and_arm(number), self.span.asked[self.data_set]
        competing = (
            np.ones(len(self.job.model._asked_about), bool) if asked is None else asked[trial]
        )
        return self.group.question(arm, competing, self.ends[trial])

    def label(self, number: int) -> KeptDraws | None:
        only_estimates = self.group.kind == "delta" and self.job.spec.hypothesis.best
        if only_estimates or self.data_set >= self.job.spec.analyses.number:
            return None
        trial, arm = self._trial_and_arm(number)
        spec = self.job.spec
        name = self.job.model._asked_about[arm] if spec.named_arms or spec.subgroups else None
        return KeptDraws(self.span.scenario, self.span.start + trial, self.data_set, {}, name)


@dataclass(frozen=True)
class Entered:
    """Trials whose data sets are in the tables. `rows` are by builder and then by data set.

    The rest is as in `SpanOfTrials`.
    """

    rows: dict[Builder, dict[int, Array]]
    delta: Array
    effective: Array
    measures: dict[str, Array]
    carried: dict[str, Array]


class Tables:
    """A builder for each group of those `kinds`. `advanced` hears of trials and fits as they end.

    `information` is as for a `Builder`. Data sets beyond the last table go into that one.
    """

    def __init__(
        self,
        job: Job,
        effort: Effort,
        runner: Runner,
        kinds: Sequence[Kind] = ("delta",),
        advanced: Callable[[float, int], None] = lambda trials, fits: None,
        information: Sequence[float] | None = None,
    ) -> None:
        self.job, self.effort, self.runner, self.advanced = job, effort, runner, advanced
        self.kinds = tuple(kinds)
        self.trials: Counter[str] = Counter()
        self.groups: dict[Builder, Group] = {}
        for group in (group for group in groups_of(job) if group.kind in kinds):
            # A lead over the other arms has kinks, so more fits serve better than sharper ones.
            own = replace(effort, tolerance=effort.tolerance * (2 if group.kind == "best" else 1))
            builder = Builder(group.job, own, runner, advanced, information, subject_of(job, group))
            self.groups[builder] = group

    @property
    def builders(self) -> list[Builder]:
        return list(self.groups)

    def generate(self, trials: Mapping[str, int]) -> None:
        """Bring each of those scenarios up to so many trials that never stop."""
        number, had = self.job.spec.analyses.number, self.trials
        asked = dict.fromkeys(self.job.data_sets(range(number)))
        spans = {k: Span(k, had[k], n, self.kinds, asked) for k, n in trials.items() if n > had[k]}
        entered = self.enter(spans)
        for builder in self.builders if entered else ():
            found = dict(builder.scenarios)
            for name, each in entered.items():
                rows = np.array(list(each.rows[builder].values()))
                followed = rows[number:] if len(rows) > number else None
                new = ScenarioTrials(
                    rows[:number], each.delta, each.measures, followed, each.effective
                )
                sizes = [had[name], trials[name] - had[name]]
                found[name] = _joined(found[name], new, sizes) if had[name] else new
            builder.hold(found)
        self.trials |= Counter(trials)

    def enter(self, spans: Mapping[Key, Span]) -> dict[Key, Entered]:
        """Simulate trials, and enter the data sets that are asked about."""
        step = trials_per_task(self.job)
        tasks: list[Span] = []
        places: dict[Key, list[int]] = {key: [] for key in spans}
        # Early trials come first, so that a scenario's first trials use only the first rows.
        starts = [
            (s, key) for key, span in spans.items() for s in range(span.start, span.stop, step)
        ]
        twins: dict[tuple[str, int], list[int]] = {}
        for start, key in sorted(starts, key=lambda pair: pair[0]):
            task = spans[key].part(start, start + step)
            # Until a rule has parted them, two runs of one scenario are the same trials.
            known = twins.setdefault((task.scenario, start), [])
            place = next((i for i in known if _is_same(tasks[i], task)), len(tasks))
            if place == len(tasks):
                known.append(place)
                tasks.append(task)
            places[key].append(place)
        made = self.runner.map(simulate_trials, self.job, tasks, self._finished)
        rows = self._rows(tasks, made)
        return {
            key: _entered([tasks[i] for i in own], [made[i] for i in own], [rows[i] for i in own])
            for key, own in places.items()
        }

    def _finished(self, span: Span) -> None:
        share = 1 if span.weights is None else 1 / self.job.spec.stages
        self.advanced(share * (span.stop - span.start), 0)

    def _rows(
        self, tasks: list[Span], made: list[SpanOfTrials]
    ) -> list[dict[Builder, dict[int, Array]]]:
        rows: list[dict[Builder, dict[int, Array]]] = [{} for _ in tasks]
        asked = [
            (b, group) for b, group in self.groups.items() if tasks and group.kind in tasks[0].kinds
        ]
        for number, (builder, group) in enumerate(asked):
            for d in sorted({d for task in tasks for d in task.asked}):
                own = [i for i, task in enumerate(tasks) if d in task.asked]
                parts = []
                for i in own:
                    description, span = (
                        made[i].descriptions[d][number],
                        tasks[i]._replace(carried={}),
                    )
                    sums = {} if description.tallies.size else made[i].sums.get(d, {})
                    origin = SimulatedOrigin(self.job, group, span, d, made[i].ends[d], sums)
                    parts.append((origin, description))
                for i, found in zip(own, builder.enter(min(d, builder.last), parts), strict=True):
                    rows[i].setdefault(builder, {})[d] = found
        return rows

    def simulated(self, precision: Precision = "full") -> SimulatedTrials:
        """The trials and their fits, as far as they have come."""
        return SimulatedTrials.of([builder.simulation(precision) for builder in self.builders])


def trials_per_task(job: Job) -> int:
    if job.features == "modes" or not job.model.vectorised:
        return job.block_size * max(1, (128 if job.features == "modes" else 512) // job.block_size)
    if job.model.grouped:
        return (3 if has_one_question(job) else 1) * _GROUPED_TRIALS
    return job.block_size * 24


def whole_tasks(job: Job, trials: int) -> int:
    """The least number of trials, from `trials` up, at which generation can pause."""
    return -(-trials // trials_per_task(job)) * trials_per_task(job)


def _is_same(a: Span, b: Span) -> bool:
    if a.stop != b.stop or a.asked.keys() != b.asked.keys():
        return False
    pairs = [(a.weights, b.weights), *((a.asked[d], b.asked[d]) for d in a.asked)]
    return all(np.array_equal(np.asarray(x), np.asarray(y)) for x, y in pairs)


def _entered(
    tasks: list[Span], made: list[SpanOfTrials], rows: list[dict[Builder, dict[int, Array]]]
) -> Entered:
    sizes = [task.stop - task.start for task in tasks]
    return Entered(
        {
            b: {d: np.concatenate([r[b][d] for r in rows]) for d in own}
            for b, own in rows[0].items()
        },
        along_trials([each.delta for each in made], sizes),
        along_trials([each.effective for each in made], sizes),
        {k: along_trials([each.measures[k] for each in made], sizes) for k in made[0].measures},
        stacked([each.carried for each in made]),
    )


def along_trials(pieces: Sequence[Array], sizes: Sequence[int]) -> Array:
    """Join arrays for so many trials each, along a last axis that may have length 1."""
    if all(v.shape[-1] == 1 and np.array_equal(v, pieces[0], equal_nan=True) for v in pieces):
        return pieces[0]
    full = [np.broadcast_to(v, (*v.shape[:-1], n)) for v, n in zip(pieces, sizes, strict=True)]
    return compact(np.concatenate(full, axis=-1))


def _joined(a: ScenarioTrials, b: ScenarioTrials, sizes: list[int]) -> ScenarioTrials:
    return ScenarioTrials(
        np.hstack([a.rows, b.rows]),
        along_trials([a.delta, b.delta], sizes),
        {name: along_trials([a.measures[name], b.measures[name]], sizes) for name in a.measures},
        None if a.followed is None or b.followed is None else np.hstack([a.followed, b.followed]),
        along_trials([a.effective, b.effective], sizes),
    )
