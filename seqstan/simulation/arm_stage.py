"""One analysis' questions about one group of arms, and the fits that answer them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.models.shared.comparisons import Question
from seqstan.parallel.runner import Runner
from seqstan.simulation.arm_questions import Group
from seqstan.simulation.arm_tasks import Inquiry, Reply, SteeredTrial
from seqstan.simulation.base import KeptDraws, Precision, Simulation
from seqstan.simulation.builder import SEEN_TRIALS, Builder
from seqstan.simulation.data_sets import Arrival
from seqstan.simulation.effort import Effort
from seqstan.simulation.features import Description
from seqstan.simulation.fit_tasks import Observed, Source
from seqstan.simulation.job import Job
from seqstan.trial.patients import Patients


class Asked(NamedTuple):
    """The group's part of one reply. `trial`, `arm` and `noise` have an entry per question."""

    inquiry: Inquiry
    reply: Reply
    description: Description
    trial: Array
    arm: Array
    noise: Array


class Stage(Builder):
    """Its first table has the questions. If it is `predictive`, a second has their futures.

    `trials_job` simulates the trials, and the group's job fits them.
    """

    def __init__(
        self,
        trials_job: Job,
        group: Group,
        analysis: int,
        predictive: bool,
        effort: Effort,
        runner: Runner,
        advanced: Callable[[int, int], None],
    ) -> None:
        multiples = trials_job.spec.analyses.multiples
        information = [float(multiples[analysis] / multiples[-1])] * predictive + [1.0]
        if group.job.spec.hypothesis.best:  # a lead has kinks, so more fits beat sharper ones
            effort = replace(effort, tolerance=2 * effort.tolerance)
        super().__init__(group.job, effort, runner, (), advanced, information)
        self.group, self.predictive = group, predictive
        self._trials_job, self._number = trials_job, analysis
        self._asked: dict[int, Asked] = {}
        self._seen, self._noise = np.empty(0, int), np.empty(0, np.float32)

    def add(self, parts: Sequence[Asked]) -> list[Array]:
        """Each part's rows."""
        index, arrivals = self.indexes[0], []
        for part in parts:
            self._asked[source := self.new_source()] = part
            arrivals.append(Arrival(source, 0, part.description))
        known, rows = len(index), index.add(arrivals)
        self._noise = np.append(self._noise, np.zeros(len(index) - known, np.float32))
        for part, own in zip(parts, rows, strict=True):
            self._noise[own[own >= known]] = part.noise[own >= known]
        if len(self._seen) < SEEN_TRIALS:
            self._seen = np.concatenate([self._seen, *rows])
            self._seen = self._seen[:: max(len(self._seen) // (2 * SEEN_TRIALS), 1)]
        return rows

    def seen(self, analysis: int) -> Array:
        return self._seen[: 0 if analysis else None]

    def analysis_of(self, table: int) -> int:
        return self.job.spec.analyses.number - 1 if table else self._number

    def _origin(self, row: int) -> tuple[Asked, int, int]:
        """With the trial's place in its inquiry, and the arm."""
        index = self.indexes[0]
        part, question = self._asked[int(index.source[row])], index.number[row]
        return part, int(part.trial[question]), int(part.arm[question])

    def question(self, analysis: int, row: int) -> Question | None:
        if analysis:
            return super().question(analysis, row)
        part, trial, arm = self._origin(row)
        return self.group.question(arm, part.inquiry.asked[trial], part.reply.finals[trial])

    def label(self, analysis: int, row: int) -> KeptDraws | None:
        if analysis:
            return None
        (inquiry, *_), trial, arm = self._origin(row)
        name = self._trials_job.model.arms[arm]
        return KeptDraws(inquiry.scenario, inquiry.start + trial, self._number, {}, name)

    def source(self, analysis: int, row: int) -> Source:
        if analysis:
            return super().source(analysis, row)
        (inquiry, reply, *_), trial, arm = self._origin(row)
        model, size = self._trials_job.model, self._trials_job.block_size
        if not model.grouped:
            weights = inquiry.weights[:, trial // size * size :][:, :size]
            return SteeredTrial(inquiry.scenario, inquiry.start + trial, weights)
        sums = {name: values[[trial]] for name, values in reply.sums.items()}
        patients = Patients(model.arms, {"arm": np.arange(len(model.arms)), **sums})
        seen = self.group.seen_by_stan(patients, np.zeros(1, int), np.array([arm]))
        return Observed(seen.select(0), None)

    def _assembled(self, precision: Precision) -> Simulation:
        return replace(super()._assembled(precision), first_noise=self._noise)
