"""Every arm's probabilities at one analysis, for the trials that the decisions so far have made."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.base import RuleName
from seqstan.logits import logit_to_probit
from seqstan.parallel.runner import Runner
from seqstan.simulation.arm_questions import Kind, groups_of, questions_in
from seqstan.simulation.arm_stage import Asked, Stage
from seqstan.simulation.arm_tasks import Inquiry, Reply, answer_inquiry, stacked
from seqstan.simulation.base import AuditEntry, Focus, KeptDraws, Simulation, Target
from seqstan.simulation.builder import SEEN_TRIALS, trials_per_task
from seqstan.simulation.effort import Effort
from seqstan.simulation.fit_tasks import FitSummary
from seqstan.simulation.job import Job
from seqstan.simulation.nested import fit_every_data_set
from seqstan.simulation.refinement import refine
from seqstan.simulation.simulator import teach
from seqstan.simulation.training import Trainer
from seqstan.surrogate.base import Estimates
from seqstan.surrogate.selection import shared_error
from seqstan.surrogate.settings import PREDICTIONS, Statistic

_RIDGE_WIDTH = 0.01  # in probits, beyond the rows' own errors
_SURE = 4  # standard errors, for a ridge


class TrialStates(NamedTuple):
    """Where some trials of a scenario stand. The rest is as in `Inquiry`."""

    scenario: str
    weights: Array
    asked: Array
    in_trial: Array


class Doubt(NamedTuple):
    """Per trial, the arms that an error in the probabilities could carry across a threshold.

    Those on a `ridge` are alike, and lie too close to it for the regression to place them.
    """

    moved: float
    ridge: float


@dataclass
class Work:
    """What the fits at one sample size leave behind."""

    fits: list[FitSummary] = field(default_factory=list)
    draws: list[KeptDraws] = field(default_factory=list)
    audit: list[AuditEntry] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def trials_per_inquiry(job: Job) -> int:
    return job.block_size if job.model.grouped else trials_per_task(job)


class Reader:
    """Asks about trials at one sample size. Its stages keep their fits between passes."""

    def __init__(
        self,
        job: Job,
        effort: Effort,
        runner: Runner,
        advanced: Callable[[int, int], None],
        predicts: bool,
    ) -> None:
        self.job, self.effort, self._runner, self._advanced = job, effort, runner, advanced
        self.work, self._predicts = Work(), predicts
        self._stages: dict[tuple[Kind, int], list[Stage]] = {}

    def read(
        self,
        kind: Kind,
        analysis: int,
        standings: Mapping[Hashable, TrialStates],
        earlier: "Reading | None" = None,
    ) -> "Reading":
        """Trials that are not asked about again keep their `earlier` answers."""
        job = self.job
        predictive = self._predicts and kind == "delta" and bool(job.spec.predictions(analysis))
        if (kind, analysis) not in self._stages:
            settings = (analysis, predictive, self.effort, self._runner, self._advanced)
            self._stages[kind, analysis] = [Stage(job, g, *settings) for g in groups_of(job, kind)]
        stages, inquiries = self._stages[kind, analysis], []
        step = trials_per_inquiry(job)
        for key, (scenario, weights, asked, in_trial) in standings.items():
            for start in range(0, len(asked), step):
                own = slice(start, start + step)
                if earlier is None or asked[own].any():
                    parts = (weights[:, own], kind, asked[own], in_trial[own], predictive)
                    inquiries.append((key, Inquiry(scenario, start, *parts)))
        replies = self._replies([inquiry for _, inquiry in inquiries])
        answered = [(*each, reply) for each, reply in zip(inquiries, replies, strict=True)]
        rows = {key: np.full(each.asked.shape, -1, np.int32) for key, each in standings.items()}
        for key, each in standings.items() if earlier else ():
            assert earlier is not None
            rows[key] = np.where(each.asked.any(axis=1, keepdims=True), -1, earlier.rows[key])
        noise = {
            s.scenario: self._noise(s.scenario, analysis, s.asked.shape) for s in standings.values()
        }
        for number, stage in enumerate(stages):
            _enter(stage, number, answered, noise, rows)
        reading = Reading(self, stages, rows)
        if earlier is None:
            for key in standings:
                own_replies = [reply for each, _, reply in answered if each == key]
                reading.measures[key] = stacked([reply.measures for reply in own_replies])
                reading.deltas[key] = np.concatenate([reply.delta for reply in own_replies])
        return reading

    def _replies(self, inquiries: list[Inquiry]) -> list[Reply]:
        """Until a rule has parted them, two sets of one scenario's trials are the same."""
        first: dict[tuple[str, int], int] = {}
        origins = []
        for number, each in enumerate(inquiries):
            twin = first.setdefault((each.scenario, each.start), number)
            pairs: Iterable[tuple[Any, Any]] = zip(each, inquiries[twin], strict=True)
            origins.append(twin if all(np.array_equal(*pair) for pair in pairs) else number)
        distinct = sorted(set(origins))
        replies = self._runner.map(
            answer_inquiry,
            self.job,
            [inquiries[number] for number in distinct],
            lambda inquiry: self._advanced(len(inquiry.asked) * len(origins) // len(distinct), 0),
        )
        return [replies[distinct.index(origin)] for origin in origins]

    def _noise(self, scenario: str, analysis: int, shape: tuple[int, ...]) -> Array:
        """What the features leave out is a sum over patients, and carries on as such a sum does."""
        sizes = np.array(self.job.spec.analyses.multiples[: analysis + 1], np.float32)
        draws = (self.job.rng("scatter", scenario, t) for t in range(analysis + 1))
        steps = zip(np.sqrt(np.diff(sizes, prepend=np.float32(0)) / sizes[-1]), draws, strict=True)
        return np.sum([step * rng.standard_normal(shape, np.float32) for step, rng in steps], 0)

    def release(self, analysis: int) -> None:
        """Once no pass will return to it."""
        for key in [key for key in self._stages if key[1] == analysis]:
            for stage in self._stages.pop(key):
                self.work.fits += [replace(f, futures=None, variables={}) for f in stage.own_fits]
                self.work.draws += stage.draws


def _enter(
    stage: Stage,
    number: int,
    answered: list[tuple[Hashable, Inquiry, Reply]],
    noise: dict[str, Array],
    rows: dict[Hashable, Array],
) -> None:
    keys, parts = [], []
    for key, inquiry, reply in answered:
        if (description := reply.descriptions[number]) is not None:
            trial, arm = questions_in(inquiry.asked, stage.group)
            own = noise[inquiry.scenario][inquiry.start + trial, arm]
            keys.append(key)
            parts.append(Asked(inquiry, reply, description, trial, arm, own))
    for key, part, found in zip(keys, parts, stage.add(parts), strict=True):
        rows[key][part.inquiry.start + part.trial, part.arm] = found


class Reading:
    """`rows` has, for each set of trials, shape (trials, arms), and -1 where nothing was asked.

    Throughout, `final` is the logit of the last success threshold, to which predictions look.
    """

    def __init__(self, reader: Reader, stages: list[Stage], rows: dict[Hashable, Array]) -> None:
        self._reader, self.rows = reader, rows
        self._stages = [stage for stage in stages if len(stage.indexes[0])]
        self.measures: dict[Hashable, dict[str, Array]] = {}
        self.deltas: dict[Hashable, Array] = {}
        # A stage that the first trials hardly reached has still to be taught.
        self._untaught = [s for s in self._stages if len(s.fits[0]) < s.effort.first_fits // 2]
        for stage in self._stages:
            trainer = Trainer(stage, _predictive(stage), lambda *_: Focus([], 0.0))
            if stage.effort.nested:
                fit_every_data_set(stage, trainer.predictive)
            elif stage in self._untaught:
                trainer.explore()
            trainer.fit_undescribed()

    @property
    def sharp(self) -> bool:
        return all(stage.simulation().sharp for stage in self._stages)

    @property
    def discrete(self) -> bool:
        return any(stage.is_discrete(0) for stage in self._stages)

    def tables(self, statistic: Statistic, final: float) -> list[Estimates]:
        """One for each group of arms. They are the same objects until a fit changes them."""
        return [_estimates(stage, statistic, final) for stage in self._stages]

    def by_trial(self, key: Hashable, tables: list[Array]) -> Array:
        """From a value for each row of those `tables`. NaN where nothing was asked."""
        rows = self.rows[key]
        starts, sizes = np.zeros(rows.shape[1], np.int32), np.cumsum([0, *map(len, tables)])
        for stage, start in zip(self._stages, sizes, strict=False):
            starts[list(stage.group.arms)] = start
        values = np.concatenate([*tables, [np.nan]], dtype=np.float32)
        return values[np.where(rows < 0, -1, rows + starts) if tables[1:] else rows]

    def _trainers(
        self,
        stages: list[Stage],
        rule: RuleName,
        statistic: Statistic,
        threshold: Callable[[], float],
        final: float,
        calibrating: bool,
    ) -> list[Trainer]:
        def trainer(stage: Stage) -> Trainer:
            masses = self._masses(stage) / len(stage.group.arms)

            def focus(simulation: Simulation, predictive: bool) -> Focus:
                targets = []
                if statistic in PREDICTIONS:
                    targets.append(Target("success", "posterior", 1, float(logit_to_probit(final))))
                if (predictive or not targets) and np.isfinite(z := threshold()):
                    targets.append(Target(rule, statistic, 0, z, masses))
                return Focus(targets, final, calibrating)

            return Trainer(stage, _predictive(stage), focus)

        return list(map(trainer, stages))

    def learn(
        self,
        rule: RuleName,
        statistic: Statistic,
        threshold: Callable[[], float],
        final: float,
        *,
        again: bool,
        reported: bool,
        loosely: bool = False,
    ) -> list[AuditEntry]:
        """Train and audit near the `threshold`, a probit that may move as the surrogate learns.

        Unless it is to learn `again`, a stage that has been taught is left as it is. It
        learns `loosely` where no decision jumps at the threshold.
        """
        stages = [] if self._reader.effort.nested else self._stages if again else self._untaught
        entries = []
        for trainer in self._trainers(stages, rule, statistic, threshold, final, True):
            stage, effort = trainer.builder, trainer.builder.effort
            stage.effort = replace(effort, near_fits=effort.near_fits // (10 if loosely else 1))
            # While discrete outcomes are calibrated, those that matter get fits of their own.
            audit, warnings = teach(trainer, reported or not stage.is_discrete(0))
            stage.effort = effort
            entries += audit
            self._reader.work.warnings += warnings
        return entries

    def refine(
        self,
        rule: RuleName,
        statistic: Statistic,
        threshold: Callable[[], float],
        final: float,
        *,
        calibrating: bool,
    ) -> None:
        """Discrete outcomes in doubt get fits of their own, and ties count as equal."""
        for trainer in self._trainers(self._stages, rule, statistic, threshold, final, calibrating):
            refine(trainer)
            trainer.fit_undescribed()

    def doubts(self, statistic: Statistic, z: float, final: float) -> dict[Hashable, Doubt]:
        moved, ridge = np.zeros((2, len(self.rows)))
        for stage in self._stages:
            estimates, masses = (
                _estimates(stage, statistic, final),
                self._masses(stage, SEEN_TRIALS),
            )
            if estimates.discrete:
                masses = self._masses(stage)
                rows = estimates.within_reach(z, np.flatnonzero(masses.any(axis=0)))
                across = (estimates.copies(rows) >= z) * 1.0 - (estimates.z[rows, np.newaxis] >= z)
                moved += np.mean((masses[:, rows] @ across) ** 2, axis=1)
            else:
                moved += shared_error(estimates, z, masses) ** 2
                ridge += self._ridge(stage, estimates, z)
        each = zip(self.rows, np.sqrt(moved + ridge**2 / 4), ridge, strict=True)
        return {key: Doubt(float(error), float(crowd)) for key, error, crowd in each}

    def _ridge(self, stage: Stage, estimates: Estimates, z: float) -> Array:
        """The mass at the threshold, beyond that on either side of it."""
        width = _RIDGE_WIDTH + 2 * float(np.median(estimates.error))
        gaps, masses = np.abs(estimates.expected - z) / width, self._masses(stage)
        at, beside = masses @ (gaps < 1), masses @ ((gaps >= 1) & (gaps < 3)) / 2
        trials = len(next(iter(self.rows.values())))
        excess = at - 1.5 * beside
        return np.where(excess > _SURE * np.sqrt((at + beside) / trials), at - beside, 0)

    def _masses(self, stage: Stage, trials: int | None = None) -> Array:
        """By set of trials: how often one trial asks each of the stage's questions."""
        size, own = (
            len(stage.indexes[0]),
            [r[:trials, stage.group.arms] for r in self.rows.values()],
        )
        return np.array([np.bincount(rows[rows >= 0], minlength=size) / len(rows) for rows in own])


def _predictive(stage: Stage) -> set[int]:
    return {0} if stage.predictive else set()


def _estimates(stage: Stage, statistic: Statistic, final: float) -> Estimates:
    estimates = stage.simulation().estimates(statistic, 0, final)
    assert estimates is not None
    return estimates
