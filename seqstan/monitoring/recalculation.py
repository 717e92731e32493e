"""Thresholds and error rates at a trial's actual sizes, from simulating its design at those."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from seqstan.calibration.correction import allowing_for, is_unallowed
from seqstan.calibration.performance import Performance, without_certain_errors
from seqstan.calibration.policy import Policy, RuleName, ScenarioRun, Thresholds
from seqstan.calibration.thresholds import calibrate
from seqstan.monitoring.schedule import Schedule
from seqstan.planning.alpha_limit import with_margin
from seqstan.planning.aspects import Surrogated
from seqstan.planning.check import Check
from seqstan.simulation.base import SimulatedTrials
from seqstan.simulation.effort import effort_for
from seqstan.simulation.policies import policy_of, why_not_replayable
from seqstan.simulation.progress import Progress
from seqstan.simulation.samples import sample_of, statuses_of
from seqstan.simulation.simulator import Purpose, Simulator
from seqstan.simulation.tables import Tables

STREAM = 1000  # beyond any that a design has used


@dataclass(frozen=True)
class Trialled:
    """Simulated trials with the tables that they point into, on which thresholds can be tried."""

    simulated: SimulatedTrials
    tables: Tables

    @classmethod
    def latest(cls, simulator: Simulator, simulated: SimulatedTrials) -> "Trialled":
        assert simulator.latest is not None
        return cls(simulated, simulator.latest)

    def checked(
        self, policy: Policy, thresholds: Thresholds, runs: Sequence[ScenarioRun], share: float = 1
    ) -> Performance:
        """The figures of those runs, corrected by that share of the fits that a design's are."""
        statuses = statuses_of(self.simulated, policy, thresholds, list(runs))
        sample = sample_of(self.simulated, None, [run.scenario for run in runs])
        design = Surrogated(policy, thresholds, self.simulated, self.tables, sample, statuses)
        with threadpool_limits(1):
            found = Check(design, [], round(share * self.tables.effort.check_fits), True).run()
        return {run: without_certain_errors(own, policy, thresholds) for run, own in found.items()}


@dataclass(frozen=True)
class Recalculated:
    """A schedule's thresholds, and their figures. Without a scenario to try, there are no `trials`.

    The `policy` leaves out a failure rule wherever it has no bearing on the present analysis.
    """

    policy: Policy
    thresholds: Thresholds
    figures: Performance
    trials: Trialled | None

    def error(self, name: RuleName, analysis: int) -> tuple[float, float]:
        """A rule's cumulative error in the run that has the most, and its standard error."""
        if name not in self.policy.rules:
            return np.nan, np.nan
        outcome, runs = self.policy.error_outcome(name), self.policy.spending_runs(name)
        known = (self.figures[run] for run in runs if run in self.figures)
        each = (
            (own.highest(outcome, own.means)[analysis], own.highest(outcome, own.errors)[analysis])
            for own in known
        )
        return max(each, default=(np.nan, np.nan))


def recalculate(simulator: Simulator, schedule: Schedule, progress: Progress) -> Recalculated:
    """Place the thresholds that are still open. The simulator's job has the schedule's sizes."""
    policy = _without_idle_failure(simulator, schedule)
    runs, job = _runs(simulator, policy), simulator.job
    if not runs:
        return Recalculated(policy, policy.first_thresholds, {}, None)
    is_steered = why_not_replayable(job.spec, job.model) is not None
    policy = with_margin(policy, job, is_steered)

    if "failure" in policy.open_rules:  # its error is small too, and takes as many trials as alpha
        trials = {"trials": effort_for(job, "full", is_steered).trials}
        settings = {"simulation": job.spec.simulation.model_copy(update=trials)}
        simulator.job = replace(job, spec=job.spec.model_copy(update=settings))

    def simulated(policy: Policy, guess: Thresholds) -> Trialled:
        purpose = Purpose(policy, runs, guess, is_steered, bool(policy.open_rules), checked=True)
        progress.begin("Simulating the design at the trial's sizes", 1, 0.5)
        found = simulator.simulate(job.n, STREAM, "full", purpose, progress.update)
        return Trialled.latest(simulator, found)

    def placed(policy: Policy, trials: Trialled) -> Recalculated:
        steered = trials.simulated.steered
        thresholds = (
            steered.thresholds if steered else calibrate(policy, sample_of(trials.simulated))
        )
        return Recalculated(policy, thresholds, trials.checked(policy, thresholds, runs), trials)

    found = placed(policy, first := simulated(policy, policy.first_thresholds))
    if not is_unallowed(policy, found.figures, for_power=False):
        return found
    progress.explain("Stan's own fits correct the surrogate, so the thresholds are placed again.")
    policy = allowing_for(policy, found.figures)
    return placed(policy, simulated(policy, found.thresholds) if is_steered else first)


def _without_idle_failure(simulator: Simulator, schedule: Schedule) -> Policy:
    """A lone comparison's failure rule that does not bind is needed only up to the present."""
    policy, spec, now = schedule.policy(), simulator.job.spec, schedule.now
    if not (rule := policy.failure) or not spec.failure or policy.binding or not policy.single:
        return policy
    if now + 1 not in spec.failure.analyses(len(schedule.stages)):
        simulator.job = replace(simulator.job, spec=spec.model_copy(update={"failure": None}))
        return replace(policy, failure=None)
    table = spec.failure.model_copy(
        update={"at": tuple(t for t in spec.failure.at or () if t <= now + 1)}
    )
    simulator.job = replace(simulator.job, spec=spec.model_copy(update={"failure": table}))
    off = np.where(np.arange(len(rule.active)) > now, np.nan, 0)
    values = {"given": rule.given, "budget": rule.budget}
    shortened = {key: each + off for key, each in values.items() if each is not None}
    return replace(
        policy,
        failure=replace(
            rule,
            **shortened,  # type: ignore[arg-type]
            criteria={t: each for t, each in rule.criteria.items() if t <= now},
            kept={t: each for t, each in rule.kept.items() if t <= now},
        ),
    )


def _runs(simulator: Simulator, policy: Policy) -> list[ScenarioRun]:
    """Those in which the rules spend their errors, and those that the estimates will need."""
    spec = simulator.job.spec
    runs = [
        run for name in policy.rules if name in spec.rules for run in policy.spending_runs(name)
    ]
    if policy.single and spec.success.is_given:
        runs += [ScenarioRun(name, obeys=not policy.failure) for name in policy.under("success")]
        # Few null trials reach an early boundary, and more are needed to say where it lies.
        runs += (
            [ScenarioRun("alternative")]
            if policy.success.predictive or policy.success.criteria
            else []
        )
    return [run for run in dict.fromkeys(runs) if run.scenario in spec.scenarios]


def threshold_at(schedule: Schedule, found: Recalculated, name: RuleName, t: int) -> float:
    """A stage's threshold. A failure rule that does not bind is placed only when it is reached."""
    stage, planned = schedule.stages[t], schedule.planned.of(name)
    if name in stage.used:
        return stage.used[name]
    is_placed = name in found.policy.rules and (name == "success" or t <= schedule.now)
    if stage.like >= len(planned):
        return np.nan
    return float(found.thresholds.of(name)[t] if is_placed else planned[stage.like])


def thresholds_in_force(schedule: Schedule, found: Recalculated) -> Thresholds:
    """The design's thresholds, with those for the present analysis and for the last replaced."""
    thresholds = Thresholds(schedule.planned.success.copy(), schedule.planned.failure.copy())
    for name in policy_of(schedule.job.spec).rules:
        for t in (len(schedule.stages) - 1, schedule.now):
            like = schedule.stages[t].like
            thresholds.of(name)[like : like + 1] = threshold_at(schedule, found, name, t)
    return thresholds
