"""Trials that advance stage by stage, because a decision changes the data that come after it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit, ndtri

from seqstan.arrays import Array
from seqstan.calibration.loop import Statuses, is_alone, run_trials
from seqstan.calibration.policy import FOLLOWED, Policy, RuleName, ScenarioRun, Thresholds
from seqstan.calibration.status import Status
from seqstan.simulation.base import (
    Focus,
    Kind,
    ScenarioTrials,
    Simulation,
    Steered,
    Target,
    run_key,
)
from seqstan.simulation.focus import targets_at, weighed
from seqstan.simulation.job import Job
from seqstan.simulation.samples import look_up, own_name
from seqstan.simulation.tables import Entered, Tables, whole_tasks
from seqstan.simulation.teaching import settle, teach
from seqstan.simulation.training import Trainer
from seqstan.simulation.trial_tasks import Span
from seqstan.spec.arms import CONTROL
from seqstan.surrogate.base import Estimates
from seqstan.surrogate.settings import PREDICTIONS
from seqstan.trial.steering import adaptive_shares

_MOST_PASSES = 4
_SETTLED = {"pilot": 0.3, "coarse": 0.1, "full": 0.04}  # in probits of a threshold
_ALLOCATION_SHARE = 0.1  # of the fits near a threshold, since no decision jumps there


def arms_in_trial(job: Job, status: Status) -> Array:
    """Mark the arms that are still enrolling, with shape (trials, arms)."""
    enrolling, arms = status.running & ~status.closed, job.model.arms
    marked = np.repeat(enrolling[:, np.newaxis], len(arms), axis=1)
    marked[:, list(map(arms.index, job.spec.judged_arms))] &= status.open.T
    return marked


def competing_arms(job: Job, status: Status) -> Array:
    """Mark those of them that compete to be the best: all but a control with a fixed share."""
    marked, adaptive = arms_in_trial(job, status), job.spec.analyses.adaptive
    if adaptive and adaptive.control is not None:
        marked[:, job.model.arms.index(CONTROL)] = False
    return marked


def next_weights(job: Job, status: Status, ranked: Callable[[], Array]) -> Array:
    """Each arm's weight in the next stage, as in `Steering`.

    `ranked` gives the competing arms' probits of being the best, with shape (trials, arms).
    """
    in_trial, adaptive = arms_in_trial(job, status), job.spec.analyses.adaptive
    if not adaptive:
        return in_trial
    competing = competing_arms(job, status)
    # An arm that has no outcomes yet is taken to be as good as the average.
    average = ndtri(1 / competing.sum(axis=1, keepdims=True).clip(2))
    probits = np.where(np.isnan(probits := ranked()), average, probits)
    probits[is_alone(competing.T).T] = np.inf
    control = None if adaptive.control is None else job.model.arms.index(CONTROL)
    return adaptive_shares(probits, in_trial, adaptive, control).astype(np.float32)


class Live:
    """A source that simulates each stage once the decisions before it are known.

    With `trainers` it teaches the surrogate at each threshold as the trials come to it, if it
    `teaches`, and then settles the discrete outcomes that are in doubt, if it `settles`.
    """

    def __init__(
        self,
        tables: Tables,
        trainers: Sequence[Trainer],
        policy: Policy,
        runs: Sequence[ScenarioRun],
        trials: int,
        final: float,
        *,
        calibrating: bool,
        teaches: bool,
        settles: bool,
    ) -> None:
        self._tables, self._trainers, self._job = tables, trainers, tables.job
        self._policy, self.runs, self._trials, self._final = policy, runs, trials, final
        self._calibrating, self._teaches, self._settles = calibrating, teaches, settles
        shape = (policy.last, trials, len(self._job.model.arms))
        kind = np.float32 if self._job.spec.analyses.adaptive else bool
        self.weights = {run: np.zeros(shape, kind) for run in runs}
        self._earlier: dict[ScenarioRun, dict[str, Array]] = {run: {} for run in runs}
        self._new: set[tuple[Trainer, int]] = set()  # tables that no earlier pass had reached
        self._ranked = dict.fromkeys(runs, np.zeros(shape[1:], bool))
        # Arms are ranked on arrival only if a rule reads that. Allocation waits for the drops.
        self._kinds = tuple(k for k in tables.kinds if k == "delta" or policy.picks_best)
        everyone = dict.fromkeys(runs, np.ones(shape[1:], bool))
        self._entered = self._ask(0, everyone, self._kinds)
        self.statuses = {
            run: Status(policy, run, each.effective, trials) for run, each in self._entered.items()
        }
        self._hold()
        self._arrive(0, everyone)

    @property
    def sharp(self) -> bool:
        return all(builder.simulation().sharp for builder in self._tables.builders)

    def advance(self, analysis: int, statuses: Statuses) -> None:
        if not analysis:
            return
        if self._job.spec.analyses.adaptive:
            self._rank(analysis - 1)
            self._learn_allocation(analysis - 1)
        for run, status in statuses.items():
            self.weights[run][analysis - 1] = next_weights(
                self._job, status, partial(self._ranking, run, analysis - 1)
            )
        self._earlier = {run: each.carried for run, each in self._entered.items()}
        asked = {run: arms_in_trial(self._job, status) for run, status in statuses.items()}
        self._entered = self._ask(analysis, asked, self._kinds)
        self._arrive(analysis, asked)

    def prepare(
        self, name: RuleName, analysis: int, statuses: Statuses, place: Callable[[], Thresholds]
    ) -> None:
        if name == "success" and self._policy.picks_best:
            self._rank(analysis)
        places = {(name, analysis), ("success", self._policy.last)}
        for trainer in self._trainers:
            trainer.focus = lambda group, predictive: self._focus(group, name, analysis, place)
            if self._teaches or (trainer, analysis) in self._new:
                teach(trainer)
            if self._settles:
                settle(trainer, lambda ties: (ties.rule, ties.analysis) in places)

    def read(self, run: ScenarioRun, statistic: str, analysis: int) -> Array:
        found = np.full((len(self._policy.comparisons), self._trials), np.nan, np.float32)
        plain = statistic.removeprefix(FOLLOWED)
        for builder in self._tables.builders:
            if own := own_name(builder.subject, plain):
                group, trials = builder.simulation(), builder.scenarios[run_key(run)]
                table, rows = analysis, trials.rows[analysis]
                if plain != statistic and trials.followed is not None:
                    table, rows = builder.last, trials.followed[analysis]
                look_up(group, rows, group.estimates(own, table, self._final), found, _logits)
        return found

    def _ask(
        self, analysis: int, asked: dict[ScenarioRun, Array], kinds: tuple[Kind, ...]
    ) -> dict[ScenarioRun, Entered]:
        data_sets = self._tables.data_sets([analysis])
        spans = {
            run: Span(
                run.scenario,
                0,
                self._trials,
                kinds,
                dict.fromkeys(data_sets, arms),
                self.weights[run][:analysis],
                self._earlier[run],
            )
            for run, arms in asked.items()
        }
        return self._tables.enter(spans)

    def _hold(self) -> None:
        """Make room for the rows and the measures of every analysis."""
        number, follows = self._policy.last + 1, self._policy.stops_enrolment
        measures = {
            run: {name: np.zeros((number, self._trials), np.float32) for name in each.measures}
            for run, each in self._entered.items()
        }
        for builder in self._tables.builders:
            scenarios, size = {}, self._trials * len(builder.subject.comparisons)
            for run, each in self._entered.items():
                rows, followed = np.full((2, number, size), -1, np.int32)
                scenarios[run_key(run)] = ScenarioTrials(
                    rows,
                    each.delta,
                    measures[run],
                    followed[:-1] if follows else None,
                    each.effective,
                )
            builder.hold(scenarios)

    def _arrive(self, analysis: int, asked: dict[ScenarioRun, Array]) -> None:
        for run, each in self._entered.items():
            measures = self._tables.builders[0].scenarios[run_key(run)].measures
            for name, values in each.measures.items():
                measures[name][analysis] = values[0]
            self._ranked[run] = asked[run] & ("best" in self._kinds)
        self._record(analysis, self._entered)

    def _record(self, analysis: int, entered: dict[ScenarioRun, Entered]) -> None:
        """Keep the rows of the questions that were asked, and fit some of any new table."""
        for run, each in entered.items():
            for builder, by_data_set in each.rows.items():
                trials = builder.scenarios[run_key(run)]
                for data_set, rows in by_data_set.items():
                    is_own = data_set == analysis or trials.followed is None
                    kept = trials.rows if is_own else trials.followed
                    np.copyto(kept[analysis], rows, where=rows >= 0)  # type: ignore[index]
        for trainer in self._trainers:
            trainer.builder.hold(trainer.builder.scenarios)
            if trainer.explore([analysis]):
                self._new.add((trainer, analysis))

    def _rank(self, analysis: int) -> None:
        """Ask again which arm is the best, in the trials whose competing arms have changed."""
        asked = {}
        for run, status in self.statuses.items():
            competing = competing_arms(self._job, status)
            changed = (competing != self._ranked[run]).any(axis=1, keepdims=True)
            self._ranked[run] = competing
            if (arms := competing & changed).any():
                asked[run] = arms
        self._record(analysis, self._ask(analysis, asked, ("best",)))

    def _ranking(self, run: ScenarioRun, analysis: int) -> Array:
        probits = np.full(self.weights[run].shape[1:], np.nan, np.float32)
        for builder, group in self._tables.groups.items():
            if group.kind == "best" and (
                found := builder.simulation().estimates("posterior", analysis)
            ):
                rows = builder.scenarios[run_key(run)].rows[analysis].reshape(self._trials, -1)
                probits[:, group.arms] = np.append(found.z, np.nan)[rows]
        return probits

    def _learn_allocation(self, analysis: int) -> None:
        """Shares depend on the whole range of chances, and most on that of an average arm."""
        target = Target(
            "allocation", "posterior", analysis, float(ndtri(1 / len(self._job.model.arms)))
        )
        for trainer in self._trainers:
            builder, effort = trainer.builder, trainer.builder.effort
            if builder.subject.kind == "best" and (
                self._teaches or (trainer, analysis) in self._new
            ):
                builder.effort = replace(
                    effort, near_fits=round(_ALLOCATION_SHARE * effort.near_fits)
                )
                trainer.focus = lambda group, predictive: Focus([_weighed(target, group)], 0.0)
                teach(trainer)
                builder.effort = effort

    def _focus(
        self, group: Simulation, name: RuleName, analysis: int, place: Callable[[], Thresholds]
    ) -> Focus:
        policy, final = self._policy, group.subject.final or self._final
        own = targets_at(policy, place(), group.subject, name, analysis)
        targets = [_weighed(target, group) for target in own]
        if any(target.statistic in PREDICTIONS for target in own):
            # Predictions rest on the last analysis, at the threshold that they look ahead to.
            ahead = replace(
                policy.first_thresholds, success=np.full(policy.last + 1, expit(self._final))
            )
            last = targets_at(policy, ahead, group.subject, "success", policy.last)
            targets = [*(_weighed(target, group) for target in last), *targets]
        return Focus(targets, final, self._calibrating)


def _logits(estimates: Estimates) -> Array:
    return estimates.logits


def _weighed(target: Target, group: Simulation) -> Target:
    rows = (each.rows_in(target.analysis).ravel() for each in group.scenarios.values())
    return weighed(target, group, rows)


def steer(
    tables: Tables,
    trainers: Sequence[Trainer],
    policy: Policy,
    runs: Sequence[ScenarioRun],
    thresholds: Thresholds,
    calibrating: Sequence[RuleName],
    precision: str,
) -> Steered:
    """Take all trials through the design, with `thresholds` as a first guess at the open ones.

    A few trials go first, to teach the surrogate. If an interim's decisions depend on a threshold
    that only the end can give, they go through again until it settles.
    """
    effort = tables.effort

    def one_pass(trials: int, guess: Thresholds, teaches: bool, settles: bool) -> Steered:
        how = {"calibrating": bool(calibrating), "teaches": teaches, "settles": settles}
        source = Live(tables, trainers, policy, runs, trials, guess.final, **how)
        found = run_trials(policy, source, source.statuses, guess, calibrating)
        return Steered(found, source.statuses, source.weights)

    def guessed(found: Thresholds) -> Iterator[float]:
        if policy.predictive and "success" in calibrating:
            yield found.success[-1]
        scaled = (name for name in calibrating if policy.rules[name].scaled)
        yield from (np.nanmin(found.of(name)) for name in scaled)

    iterates = bool(list(guessed(thresholds)))
    first = whole_tasks(tables.job, effort.training_trials)
    first = effort.trials if effort.nested or effort.trials <= 2 * first else first
    rehearses = iterates or first < effort.trials
    for number in range(_MOST_PASSES * rehearses):
        found = one_pass(first, thresholds, number == 0, False).thresholds
        moves = np.abs(ndtri(list(guessed(found))) - ndtri(list(guessed(thresholds))))
        thresholds = thresholds if np.isnan(moves).any() else found
        if not (moves > _SETTLED[precision]).any():
            break
    return one_pass(effort.trials, thresholds, not rehearses, True)
