"""Simulations of a design of several arms: the passes that each takes, and its progress."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from seqstan.calibration.arms import ArmRules
from seqstan.calibration.base import Thresholds
from seqstan.planning.arms.walk import Lane, Pass, Paths, Walk
from seqstan.planning.planner import WORK, Planner
from seqstan.simulation.arm_reading import Reader, trials_per_inquiry
from seqstan.simulation.arm_trials import ArmSimulation, ArmTrials
from seqstan.simulation.base import SEARCH_STREAM, Precision
from seqstan.simulation.effort import Effort, effort_for
from seqstan.simulation.fits import diagnostics_of
from seqstan.simulation.job import Job
from seqstan.simulation.simulator import planned_fits

_MOST_PASSES = 4
_SETTLED = {"pilot": 0.3, "coarse": 0.1, "full": 0.04}  # in probits of the last threshold
# Every trial is simulated anew for each set of thresholds, and each arm of it is a question.
_SHARE_OF_TRIALS, _LEAST_TRIALS = 0.4, 20_000
_MOST_RANKED_TRIALS = 100_000  # each takes an integral over its arms
_LEAST_FALSE_SUCCESSES = 100


@dataclass(frozen=True)
class Walked:
    """The last pass at one sample size."""

    n: int
    precision: Precision
    thresholds: Thresholds
    paths: dict[Lane, Paths]
    discrete: bool

    @property
    def trials(self) -> int:
        return len(next(iter(self.paths.values())).deltas)

    def power(self, scenarios: tuple[str, ...]) -> float:
        return min(float(self.paths[Lane(name)].fates.has_power.mean()) for name in scenarios)


class ArmPlanner:
    """`simulations` are what is kept of each, without its trials unless it confirmed."""

    def __init__(self, planner: Planner) -> None:
        self.planner, self.spec, rules = planner, planner.spec, planner.rules
        arms, wanted = self.spec.named_arms, self.spec.search.power_of or "any"
        self.design = ArmRules(
            rules,
            np.isin(arms, self.spec.judged_arms),
            self.spec.hypothesis.best is not None,
            self.spec.success.stops == "trial",
            arms.index(wanted) if wanted in arms else "all" if wanted == "all" else "any",
        )
        self.simulations = planner.arm_simulations
        self.thresholds = self._first_guess()  # the fixed ones, or else the latest

    @property
    def _confirmed(self) -> int:
        return sum(bool(simulation.scenarios) for simulation in self.simulations)

    def _first_guess(self) -> Thresholds:
        rules = self.design.rules
        success = rules.success.given
        if success is None:
            success = 1 - rules.success.targets / self.design.judged.sum()
        failure = np.full(len(rules.failure.active) if rules.failure else rules.last, np.nan)
        given = rules.failure.given if rules.failure else None
        return Thresholds(success, failure if given is None else given)

    def calibrate(self, n: int, precision: Precision, later: float, powered: bool = True) -> Walked:
        """`later` is the work that is expected to follow. Unless `powered`, power is not needed."""
        rules, lanes = self.design.rules, []
        ways = [True, *[False] * (rules.failure is not None and not rules.binding)]
        if not rules.success.fixed:
            # Dropping arms can raise the error as well as lower it, so alpha is held both ways.
            overlook = self.design.scales
            lanes += [
                Lane(name, obey, overlook) for name in rules.under("success") for obey in ways
            ]
        if rules.failure and not rules.failure.fixed:
            lanes += map(Lane, rules.under("failure"))
        lanes += map(Lane, rules.power_under if powered else ())
        label = {"pilot": "Pilot", "coarse": "Anchor", "full": "Calibrating"}[precision]
        self._begin(label, n, precision, later)
        # A design that has missed a target is set anew on the very trials that showed it.
        walked = self._simulate(
            n, SEARCH_STREAM + self._confirmed, precision, list(dict.fromkeys(lanes)), None
        )
        if not np.isnan(walked.thresholds.success[-1]):
            self.thresholds = walked.thresholds
        return walked

    def confirm(self, n: int, thresholds: Thresholds) -> Walked:
        """Every scenario, on trials and fits that nothing has been tuned to."""
        stream = 1 + SEARCH_STREAM + self._confirmed
        ways = [True, *[False] * bool(np.isfinite(thresholds.failure).any())]
        lanes = [Lane(name, obey) for name in self.spec.scenarios for obey in ways]
        self._begin("Confirming", n, "full", 0)
        return self._simulate(n, stream, "full", lanes, thresholds)

    def _begin(self, label: str, n: int, precision: Precision, later: float) -> None:
        work = WORK[precision]
        self.planner.announce_cost(n, list(self.spec.scenarios), max(round(work + later), 1))
        self.planner.progress.begin(f"{label} at n = {n}", work, later)

    def effort(self, job: Job, precision: Precision) -> Effort:
        effort, alpha = effort_for(job, precision), self.spec.success.overall_error
        if precision == "full" and not (effort.nested or self.spec.simulation.trials):
            least = max(_LEAST_TRIALS, round(_LEAST_FALSE_SUCCESSES / alpha) if alpha else 0)
            trials = max(round(_SHARE_OF_TRIALS * effort.trials), min(least, effort.trials))
            if self.design.best or self.spec.analyses.adaptive:
                trials = min(trials, max(least, _MOST_RANKED_TRIALS))
            effort = replace(effort, trials=trials)
        step = trials_per_inquiry(job)
        first = -(-effort.training_trials // (len(job.model.compared) * step)) * step
        if precision != "full" and not effort.nested:
            effort = replace(effort, trials=min(effort.trials, 2 * first))
        alone = effort.nested or effort.trials <= 2 * first
        keep = self.planner.simulator.keep_all_draws
        return replace(
            effort, training_trials=effort.trials if alone else first, keep_all_draws=keep
        )

    def _simulate(
        self, n: int, stream: int, precision: Precision, lanes: list[Lane], fixed: Thresholds | None
    ) -> Walked:
        simulator = self.planner.simulator

        def work(job: Job) -> Walked:
            effort, done = self.effort(job, precision), [0, 0]

            def advanced(trials: int, fits: int) -> None:
                done[0], done[1] = done[0] + trials, done[1] + fits
                simulator.fits += fits
                walked = done[0] / (effort.trials * len(lanes) * job.spec.analyses.number)
                fitted = walked if effort.nested else done[1] / planned_fits(job, effort)
                self.planner.progress.update((min(walked, 1) + min(fitted, 1)) / 2)

            design, rules = self.design, self.design.rules
            if precision == "pilot" and rules.predictive and not rules.success.predictive:
                design = replace(design, rules=replace(rules, failure=None))  # it needs no futures
            reader = Reader(job, effort, simulator.runner, advanced, design.rules.predictive)
            walk = self._passes(reader, design, precision, lanes, fixed)
            found, shown = reader.work, walk.paths if fixed else {}
            self.simulations.append(
                ArmSimulation(
                    n,
                    stream,
                    precision,
                    job.model.arms,
                    {lane.scenario: _kept(paths) for lane, paths in shown.items() if lane.obey},
                    diagnostics_of(found.fits),
                    found.audit,
                    found.draws,
                )
            )
            simulator.warnings += found.warnings * (precision == "full")
            return Walked(n, precision, walk.thresholds, walk.paths, walk.discrete)

        return simulator.with_best_features(n, stream, work)

    def _passes(
        self,
        reader: Reader,
        design: ArmRules,
        precision: Precision,
        lanes: list[Lane],
        fixed: Thresholds | None,
    ) -> Walk:
        """The first trials train the surrogate, and find the thresholds that others depend on."""
        effort, guess, reported = reader.effort, fixed or self.thresholds, fixed is not None
        iterates = design.needs_guess and not reported
        trains = iterates or effort.training_trials < effort.trials
        for number in range(_MOST_PASSES * trains):
            kind = Pass(effort.training_trials, number == 0, False, reported)
            found = Walk(reader, design, lanes, guess, kind).run().thresholds
            moved = abs(ndtri(found.success[-1]) - ndtri(guess.success[-1]))
            guess = guess if np.isnan(found.success[-1]) else found
            if not (iterates and moved > _SETTLED[precision]):
                break
        last = Pass(effort.trials, not trains, True, reported)
        return Walk(reader, design, lanes, guess, last).run()


def _kept(paths: Paths) -> ArmTrials:
    fates = paths.fates
    return ArmTrials(
        paths.deltas, fates.left, fates.succeeded, fates.ended, paths.measures, paths.probits
    )
