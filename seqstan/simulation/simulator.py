"""Simulating one study at any sample size, by the method that its spec names."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar, get_args

import numpy as np
from threadpoolctl import threadpool_limits

from seqstan.errors import SeqstanError
from seqstan.models import calls
from seqstan.models.calls.user_code import is_ours, place_of_method
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.parallel.runner import Runner
from seqstan.simulation.audit import AuditError, audit, check_summaries
from seqstan.simulation.base import AuditEntry, FindFocus, Precision, Simulation
from seqstan.simulation.builder import Builder
from seqstan.simulation.effort import Effort, effort_for
from seqstan.simulation.job import Features, Job
from seqstan.simulation.nested import fit_every_data_set
from seqstan.simulation.refinement import add_grids, refine
from seqstan.simulation.training import Trainer
from seqstan.surrogate.settings import FAR, ROUGH

Outcome = TypeVar("Outcome")
_TRIALS_SHARE = 0.3  # of a simulation's time, roughly, for the progress display
_FEATURES: dict[Features, str] = {
    "summaries": "the model's summaries",
    "columns": "the means and products of the patients' columns",
    "modes": "the posterior's mode and curvature from Stan",
}


class NoFeaturesError(SeqstanError):
    """The surrogate failed with every kind of features."""


class Simulator:
    """`fits` counts every Stan fit made, and `warnings` gathers what each simulation reported.

    `changed` hears why the work ahead has changed. `confirming` built the latest tabled one.
    """

    def __init__(
        self,
        job: Job,
        runner: Runner,
        keep_all_draws: bool = False,
        changed: Callable[[str], None] = lambda reason: None,
    ) -> None:
        self.job = replace(job, features="summaries" if _gives_summaries(job) else "columns")
        self.runner, self.keep_all_draws, self._changed = runner, keep_all_draws, changed
        self.fits = 0
        self.confirming: Builder | None = None
        self.warnings: list[str] = []

    def job_at(self, n: int, stream: int = 0) -> Job:
        return replace(self.job, n=n, stream=stream)

    def with_best_features(self, n: int, stream: int, work: Callable[[Job], Outcome]) -> Outcome:
        """Features that fail are set aside for the next dearer ones, in all later work too."""
        while True:
            job = self.job_at(n, stream)
            try:
                # One thread, as sums must come out the same however many cores there are.
                with threadpool_limits(1):
                    return work(job)
            except AuditError as error:
                ladder = get_args(Features)
                if job.features == ladder[-1]:
                    raise NoFeaturesError(
                        f"At n = {n} {error}. No features that seqstan can find determine the "
                        "posterior well enough. Give the model better summaries."
                    ) from None
                self.job = replace(job, features=ladder[ladder.index(job.features) + 1])
                own = job.features == "summaries"
                place = f" ({place_of_method(job.model, 'summaries')})" * own
                note = (
                    f"At n = {n} {error}. From there on {_FEATURES[job.features]}{place} were set "
                    f"aside, and {_FEATURES[self.job.features]} were used instead."
                )
                self._changed(note)
                self.warnings += [note] * own

    def simulate(
        self,
        n: int,
        stream: int,
        precision: Precision,
        scenarios: Sequence[str],
        focus: FindFocus,
        progressed: Callable[[float], None] = lambda share: None,
        tabled: bool = False,
    ) -> Simulation:
        """A "pilot" has no predictive probabilities. A `tabled` one's decisions will be printed."""

        def work(job: Job) -> Simulation:
            effort = replace(effort_for(job, precision), keep_all_draws=self.keep_all_draws)
            return self.build(job, effort, precision, scenarios, focus, progressed, None, tabled)

        return self.with_best_features(n, stream, work)

    def build(
        self,
        job: Job,
        effort: Effort,
        precision: Precision,
        scenarios: Sequence[str],
        focus: FindFocus,
        progressed: Callable[[float], None],
        earlier: Builder | None,
        tabled: bool = False,
    ) -> Simulation:
        """With the job's features, and starting from the fits of an `earlier` simulation."""
        done = [0, 0]

        def advanced(trials: int, fits: int) -> None:
            done[0], done[1], self.fits = done[0] + trials, done[1] + fits, self.fits + fits
            rows = sum(map(len, builder.indexes))
            planned = rows if effort.nested else planned_fits(job, effort)
            weight = 0.01 if effort.nested else _TRIALS_SHARE
            generated = done[0] / (effort.trials * len(scenarios))
            progressed(weight * generated + (1 - weight) * min(done[1] / max(planned, 1), 1))

        builder = Builder(job, effort, self.runner, scenarios, advanced)
        if earlier:
            builder.inherit(earlier)
        predictive = set() if precision == "pilot" else job.spec.predictive_analyses
        trainer = Trainer(builder, predictive, focus)
        simulation = _simulated(trainer, precision, tabled, tabled or earlier is not None)
        if precision == "full":
            self.warnings += simulation.warnings
        self.confirming = builder if tabled else self.confirming
        return simulation


def _simulated(trainer: Trainer, precision: Precision, tabled: bool, reported: bool) -> Simulation:
    builder, effort = trainer.builder, trainer.builder.effort
    entries: list[AuditEntry] = []
    warnings: list[str] = []
    if effort.nested:
        builder.generate(effort.trials)
        fit_every_data_set(builder, trainer.predictive)
    else:
        builder.generate(min(builder.whole_tasks(effort.training_trials), effort.trials))
        # More trials of discrete outcomes add few rows, and cost training nothing.
        if builder.is_discrete(builder.last):
            builder.generate(effort.trials)
        # While discrete outcomes are calibrated, those that matter get fits of their own anyway.
        entries, warnings = train(
            trainer, audited=reported or not builder.is_discrete(builder.last)
        )
        builder.generate(effort.trials)
    if tabled:
        add_grids(builder, trainer.predictive)
    if precision != "pilot":
        warnings += refine(trainer)
    trainer.fit_undescribed()
    return replace(builder.simulation(precision), audit=entries, warnings=warnings)


def train(trainer: Trainer, audited: bool = True) -> tuple[list[AuditEntry], list[str]]:
    """The audit's entries and warnings. Raises AuditError if the features will not do."""
    trainer.explore()
    return teach(trainer, audited)


def teach(trainer: Trainer, audited: bool) -> tuple[list[AuditEntry], list[str]]:
    """The part of training that needs the thresholds."""
    builder, job = trainer.builder, trainer.builder.job
    thorough = builder.effort.audit_fits > 0
    if thorough and job.features == "summaries" and not is_ours(type(job.model).summaries):
        check_summaries(trainer)
    trainer.learn()
    if thorough and job.features != "modes":
        analyses = builder.simulation().analyses
        # Fits far from any threshold tell nothing of the scatter, and it cannot matter there.
        each = (e for a in analyses for e in a.regressed.values())
        near = (np.abs(e.scatter[np.abs(e.expected) < FAR]) for e in each)
        scatter = max((np.median(e) for e in near if e.size), default=0)
        if scatter > ROUGH:
            raise AuditError(f"the surrogate misses Stan's probit by about {scatter:.2f}")
    return audit(trainer) if audited and thorough else ([], [])


def _gives_summaries(job: Job) -> bool:
    rng = np.random.default_rng(0)
    parameters = draw_parameters(job.model, next(iter(job.spec.scenarios.values())), 2, rng)
    return calls.summaries(job.model, job.course.run(parameters, 2, rng)[-1].patients) is not None


def planned_fits(job: Job, effort: Effort) -> int:
    """Roughly: a threshold takes about half of what it may."""
    analyses, rules = job.spec.analyses.number, job.spec.rules.values()
    thresholds = sum(len(rule.analyses(analyses)) * (1 + len(rule.criteria)) for rule in rules)
    return analyses * effort.first_fits + thresholds * (effort.near_fits + effort.audit_fits) // 2
