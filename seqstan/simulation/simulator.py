"""Simulating one study at any sample size, by the method that its spec names."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from seqstan.calibration.policy import Policy, ScenarioRun, Thresholds
from seqstan.parallel.runner import Runner
from seqstan.simulation.base import Precision, SimulatedTrials
from seqstan.simulation.builder import is_near
from seqstan.simulation.comparisons import has_one_question, kinds_of
from seqstan.simulation.effort import Effort, effort_for
from seqstan.simulation.feature_choice import FeatureChooser
from seqstan.simulation.focus import stored_focus
from seqstan.simulation.job import Job
from seqstan.simulation.live import steer
from seqstan.simulation.refinement import add_grids
from seqstan.simulation.tables import Tables, whole_tasks
from seqstan.simulation.teaching import settle, teach
from seqstan.simulation.training import Trainer

KEPT_FITS_PER_ANALYSIS = 5
_TRIALS_SHARE = 0.3  # of a simulation's time, roughly, for the progress display


@dataclass(frozen=True)
class Purpose:
    """What a simulation is for: those `runs` of a policy, on trials that are `steered` or stored.

    While it is `calibrating`, the `thresholds` are a first guess. Otherwise they are fixed, and
    it either `confirms` a design or adds scenarios to one. A running trial's are `checked`, and
    can be extended, as confirming ones are.
    """

    policy: Policy
    runs: Sequence[ScenarioRun]
    thresholds: Thresholds
    steered: bool
    calibrating: bool = False
    confirms: bool = False
    checked: bool = False

    @property
    def scenarios(self) -> list[str]:
        return list(dict.fromkeys(run.scenario for run in self.runs))

    def trials(self, effort: Effort) -> dict[str, int]:
        """How many each scenario gets. A small error rate takes more than a power does."""
        nulls = self.policy.under("success")
        return {k: effort.trials if k in nulls else effort.other_trials for k in self.scenarios}


@dataclass(frozen=True)
class _Taught:
    """A finished simulation of those scenarios, from whose fits a later one can start."""

    tables: Tables
    trainers: Sequence[Trainer]
    scenarios: Sequence[str]
    precision: Precision

    def serves(self, job: Job) -> bool:
        own = self.tables.job
        alike = own.spec.analyses == job.spec.analyses and own.features == job.features
        alike &= own.gradients is job.gradients and own.bounds == job.bounds
        return alike and is_near(own.n, job.n)

    def hand_to(self, trainers: Sequence[Trainer], scenarios: Sequence[str]) -> None:
        known = {trainer.builder.subject: trainer for trainer in self.trainers}
        alike = len(set(scenarios) & set(self.scenarios)) / len(scenarios)
        for trainer in trainers:
            if trainer.builder.subject in known:
                trainer.inherit(known[trainer.builder.subject], alike)


class Simulator(FeatureChooser):
    """Makes a study's simulations, with the best features that serve.

    `confirming` has the tables of the latest confirming trials, and `latest` those of any.
    """

    def __init__(
        self,
        job: Job,
        runner: Runner,
        keep_all_draws: bool = False,
        changed: Callable[[str], None] = lambda reason: None,
    ) -> None:
        super().__init__(job, runner, changed)
        self.keep_all_draws = keep_all_draws
        self._confirmed: _Taught | None = None
        self._taught: _Taught | None = None
        self.latest: Tables | None = None
        self.progressed: Callable[[float], None] = lambda share: None

    @property
    def confirming(self) -> Tables | None:
        return self._confirmed.tables if self._confirmed else None

    def simulate(
        self,
        n: int,
        stream: int,
        precision: Precision,
        purpose: Purpose,
        progressed: Callable[[float], None] = lambda share: None,
    ) -> SimulatedTrials:
        """Simulate at one sample size. A "pilot" has no predictive probabilities."""

        def work(job: Job) -> SimulatedTrials:
            effort = effort_for(job, precision, purpose.steered)
            kept = KEPT_FITS_PER_ANALYSIS * (purpose.confirms and not job.spec.simulation.draft)
            effort = replace(effort, keep_all_draws=self.keep_all_draws, kept_fits=kept)
            return self._build(job, effort, precision, purpose, progressed, self._taught, True)

        return self.with_best_features(n, stream, work)

    def extend(
        self,
        scenarios: Mapping[str, Mapping[str, Any]],
        trials: int,
        purpose: Purpose,
        progressed: Callable[[float], None] = lambda share: None,
        *,
        teaches: bool,
    ) -> SimulatedTrials:
        """Simulate further scenarios of the confirmed design, starting from its fits.

        Unless it `teaches` the surrogate anew, their data must lie among the confirming trials'.
        """
        earlier = self._confirmed
        assert earlier is not None

        def work(job: Job) -> SimulatedTrials:
            # The earlier scenarios stay, as inherited fits name their trials.
            settings = job.spec.simulation.model_copy(update={"method": "surrogate"})
            changes = {"scenarios": {**job.spec.scenarios, **scenarios}, "simulation": settings}
            job = replace(job, spec=job.spec.model_copy(update=changes))
            effort = effort_for(job, "full", purpose.steered)
            training = max(2 * effort.training_trials // len(scenarios), 1)
            effort = replace(effort, trials=trials, training_trials=training, fewer_trials=False)
            return self._build(job, effort, "full", purpose, progressed, earlier, teaches)

        return self.with_best_features(earlier.tables.job.n, earlier.tables.job.stream, work)

    def _build(
        self,
        job: Job,
        effort: Effort,
        precision: Precision,
        purpose: Purpose,
        progressed: Callable[[float], None],
        earlier: _Taught | None,
        teaches: bool,
    ) -> SimulatedTrials:
        self.progressed = progressed
        done, total = [0.0, 0.0], sum(purpose.trials(effort).values())
        total = effort.trials * len(purpose.runs) if purpose.steered else total

        def advanced(trials: float, fits: int) -> None:
            done[0], done[1], self.fits = done[0] + trials, done[1] + fits, self.fits + fits
            rows = sum(len(index) for builder in tables.builders for index in builder.indexes)
            planned = rows if effort.nested else planned_fits(job, effort) * len(tables.builders)
            weight = 0.01 if effort.nested else _TRIALS_SHARE
            generated = min(done[0] / total, 1)
            self.progressed(weight * generated + (1 - weight) * min(done[1] / max(planned, 1), 1))

        kinds = kinds_of(job.spec, purpose.steered, purpose.confirms)
        tables = Tables(job, effort, self.runner, kinds, advanced)
        predictive = set() if precision == "pilot" else job.spec.predictive_analyses
        trainers, steered = [Trainer(builder, predictive) for builder in tables.builders], None
        self.hand_over(trainers)
        if earlier and earlier.serves(job) and precision != "pilot" and not effort.nested:
            earlier.hand_to(trainers, purpose.scenarios)
        if purpose.steered:
            policy, runs_ = purpose.policy, purpose.runs
            open_rules = policy.open_rules if purpose.calibrating else []
            steered = steer(
                tables, trainers, policy, runs_, purpose.thresholds, open_rules, precision
            )
        elif teaches:
            _store(tables, trainers, purpose, precision)
        else:
            tables.generate(purpose.trials(effort))
            for trainer in trainers:
                trainer.fit_undescribed()
        groups = [
            replace(each.builder.simulation(precision), warnings=each.warnings) for each in trainers
        ]
        if precision == "full":
            self.warnings += [warning for group in groups for warning in group.warnings]
        is_checked = purpose.confirms or purpose.checked
        self.latest = tables if is_checked or not purpose.calibrating else None
        taught, before = _Taught(tables, trainers, purpose.scenarios, precision), self._taught
        if is_checked:
            self._confirmed = taught
        # A rough simulation far away would only displace what the search will come back to.
        is_kept = before and before.precision == "full" != precision and not before.serves(job)
        if precision != "pilot" and (purpose.calibrating or purpose.confirms) and not is_kept:
            self._taught = taught
        return SimulatedTrials.of(groups, steered)


def _store(
    tables: Tables, trainers: Sequence[Trainer], purpose: Purpose, precision: Precision
) -> None:
    """Simulate trials that never stop, and teach the surrogate on the first of them."""
    job, effort, trials = tables.job, tables.effort, purpose.trials(tables.effort)
    fixed = None if purpose.calibrating else purpose.thresholds
    focus = stored_focus(purpose.policy, fixed, every_scenario=purpose.confirms)
    first = whole_tasks(job, effort.training_trials)
    tables.generate({name: min(first, count) for name, count in trials.items()})
    if effort.nested:
        tables.generate(trials)
    # A search needs many trials in every scenario, to tell neighbouring sizes apart.
    elif purpose.calibrating and all(each.is_discrete(each.last) for each in tables.builders):
        trials = dict.fromkeys(trials, effort.trials)
    for trainer in trainers:
        trainer.focus = lambda group, predictive: focus(tables.simulated(), group, predictive)
        trainer.explore()
    for trainer in trainers:
        teach(trainer)
    tables.generate(trials)
    for trainer in trainers:
        if (
            purpose.confirms
            and not job.spec.simulation.draft
            and has_one_question(job)
            and job.spec.analyses.count == "patients"
            and job.spec.controls == "all"
            and not (job.hides_places and trainer.predictive)
            and job.model.compared[0] == job.model.arms[0]
        ):
            add_grids(trainer.builder, trainer.predictive)
        if precision == "pilot":
            trainer.fit_undescribed()
        else:
            settle(trainer)


def planned_fits(job: Job, effort: Effort) -> int:
    """Guess the number of fits: a threshold takes about half of what it may."""
    analyses, rules = job.spec.analyses.number, job.spec.rules.values()
    thresholds = sum(len(rule.analyses(analyses)) * (1 + len(rule.criteria)) for rule in rules)
    return analyses * effort.first_fits + thresholds * effort.near_fits // 2
