"""Trials that advance stage by stage, because a decision changes the data that come after it."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit, ndtri

from seqstan.arrays import Array
from seqstan.calibration.loop import Statuses, run_trials, undecided
from seqstan.calibration.policy import FOLLOWED, Policy, RuleName, ScenarioRun, Thresholds
from seqstan.calibration.status import Status
from seqstan.simulation.base import (
    Focus,
    Kind,
    ScenarioTrials,
    Simulation,
    Steered,
    Target,
)
from seqstan.simulation.builder import SEEN_TRIALS
from seqstan.simulation.enrolling import (
    competing_arms,
    in_trial,
    next_weights,
    questions_due,
    ranking_table,
)
from seqstan.simulation.focus import targets_at, weighed
from seqstan.simulation.platform_thresholds import calibrated_platform, cautious
from seqstan.simulation.samples import look_up, own_name
from seqstan.simulation.tables import Entered, Tables, whole_tasks
from seqstan.simulation.teaching import settle, teach
from seqstan.simulation.training import Trainer
from seqstan.simulation.trial_tasks import Span
from seqstan.surrogate.base import Estimates
from seqstan.surrogate.settings import PREDICTIONS

_MOST_PASSES = 4
_SETTLED = {"pilot": 0.3, "coarse": 0.1, "full": 0.04}  # in probits of a threshold
_ALLOCATION_SHARE = 0.1  # of the fits near a threshold, since no decision jumps there
_LATER_SHARE = 0.15  # of a table's first fits, for each later stage of a platform


class Live:
    """A source that simulates each stage once the decisions before it are known.

    With `trainers` it teaches the surrogate at each threshold as the trials come to it, if it
    `teaches`, and then settles the discrete outcomes that are in doubt, if it `settles`. It does so
    at its `aims`, if those are not the thresholds that steer.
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
        aims: Thresholds | None = None,
    ) -> None:
        self._tables, self._trainers, self._job = tables, trainers, tables.job
        self._policy, self.runs, self._trials, self._final = policy, runs, trials, final
        self._calibrating, self._teaches, self._settles = calibrating, teaches, settles
        model, spec = self._job.model, self._job.spec
        shape = (policy.stages - 1, trials, len(model.arms) + len(model._subgroup_shares))
        kind = np.float32 if spec.analyses.adaptive else bool
        self.weights = {run: np.zeros(shape, kind) for run in runs}
        self._aims, self._stage = aims, 0
        self._earlier: dict[ScenarioRun, dict[str, Array]] = {run: {} for run in runs}
        self._new: set[tuple[Trainer, int]] = set()  # tables that no earlier pass had reached
        self._ranked: dict[ScenarioRun, Array] = {}
        due = dict.fromkeys(runs, questions_due(self._job, undecided(policy, trials), 0))
        self._entered = self._ask(due, self._kinds_on_arrival)
        self.statuses = {
            run: Status(policy, run, each.effective, trials) for run, each in self._entered.items()
        }
        self._hold()
        self._arrive()

    @property
    def _kinds_on_arrival(self) -> tuple[Kind, ...]:
        """Allocation waits for the drops, and so does a pool that they may change."""
        policy, failure = self._policy, self._policy.failure
        may_drop = bool(failure and failure.active[self._stage : self._stage + 1].any())
        is_read = {"delta": True, "best": policy.picks_best, "pooled": not may_drop}
        return tuple(kind for kind in self._tables.kinds if is_read[kind])

    @property
    def sharp(self) -> bool:
        return all(builder.simulation().sharp for builder in self._tables.builders)

    def advance(self, stage: int, statuses: Statuses) -> None:
        if not stage:
            return
        if self._job.spec.analyses.adaptive:
            self._rank()
            self._learn_allocation(ranking_table(self._policy, stage - 1))
        for run, status in statuses.items():
            ranking = partial(self._ranking, run, ranking_table(self._policy, stage - 1))
            self.weights[run][stage - 1] = next_weights(self._job, status, ranking)
        self._earlier, self._stage = {r: each.carried for r, each in self._entered.items()}, stage
        due = {run: questions_due(self._job, status, stage) for run, status in statuses.items()}
        self._entered = self._ask(due, self._kinds_on_arrival)
        self._arrive()

    def prepare(
        self, name: RuleName, analysis: int, statuses: Statuses, place: Callable[[], Thresholds]
    ) -> None:
        if name == "success" and self._policy.drops_first:
            self._rank()
        if aims := self._aims:
            place = lambda: aims  # noqa: E731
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
                group, trials = builder.simulation(), builder.scenarios[run.key]
                table, rows = analysis, trials.rows[analysis]
                if plain != statistic and trials.followed is not None:
                    table, rows = builder.last, trials.followed[analysis]
                look_up(group, rows, group.estimates(own, table, self._final), found, _logits)
        return found

    def _ask(
        self, asked: dict[ScenarioRun, dict[int, Array]], kinds: tuple[Kind, ...]
    ) -> dict[ScenarioRun, Entered]:
        spans = {
            run: Span(
                run.scenario,
                0,
                self._trials,
                kinds,
                by_data_set,
                self.weights[run][: self._stage],
                self._earlier[run],
            )
            for run, by_data_set in asked.items()
        }
        return self._tables.enter(spans)

    def _hold(self) -> None:
        """Make room for the rows of every analysis, and the measures of every stage."""
        number, follows = self._policy.last + 1, self._policy.stops_enrolment
        shape = (self._policy.stages, self._trials)
        measures = {
            run: {name: np.zeros(shape, np.float32) for name in each.measures}
            for run, each in self._entered.items()
        }
        for builder in self._tables.builders:
            scenarios, size = {}, self._trials * len(builder.subject.comparisons)
            for run, each in self._entered.items():
                rows = np.full((number, size), -1, np.int32)
                followed = rows[:-1].copy() if follows else None
                scenarios[run.key] = ScenarioTrials(
                    rows, each.delta, measures[run], followed, each.effective
                )
            builder.hold(scenarios)

    def _arrive(self) -> None:
        for run, each in self._entered.items():
            measures = self._tables.builders[0].scenarios[run.key].measures
            for name, values in each.measures.items():
                # A platform may end before its last stage, which a replay could still ask about.
                measures[name][self._stage : None if self._policy.lineup else self._stage + 1] = (
                    values[0]
                )
            is_ranked = self._kinds_on_arrival[-1] != "delta"
            self._ranked[run] = in_trial(self._job, self.statuses[run]) & is_ranked
        self._record(self._entered)

    def _record(self, entered: dict[ScenarioRun, Entered]) -> None:
        """Keep the rows of the questions that were asked, and fit some of any new table."""
        number, arrived = self._policy.last + 1, defaultdict(list)
        for run, each in entered.items():
            for builder, by_data_set in each.rows.items():
                trials = builder.scenarios[run.key]
                for data_set, rows in by_data_set.items():
                    kept = trials.rows if data_set < number else trials.followed
                    np.copyto(kept[data_set % number], rows, where=rows >= 0)  # type: ignore[index]
                    arrived[builder, data_set].append(rows[:SEEN_TRIALS])
        for trainer in self._trainers:
            trainer.builder.hold(trainer.builder.scenarios)
            for t in range(number) if self._policy.lineup else [self._stage]:
                if trainer.explore([t]):
                    self._new.add((trainer, t))
                elif self._teaches and self._policy.lineup and self._job.spec.uses_earlier_controls:
                    # Each stage brings more controls than any fit has seen.
                    trainer.explore_among(t, arrived[trainer.builder, t], _LATER_SHARE)

    def _rank(self) -> None:
        """Ask again about the best arm or the pool, in the trials where its members changed."""
        asked, table = {}, ranking_table(self._policy, self._stage)
        for run, status in self.statuses.items():
            competing = competing_arms(self._job, status)
            changed = (competing != self._ranked[run]).any(axis=1, keepdims=True)
            self._ranked[run] = competing
            if (arms := competing & changed).any():
                asked[run] = dict.fromkeys(self._job.data_sets([table]), arms)
        for builder in self._tables.builders if self._policy.lineup else ():
            for trials in builder.scenarios.values() if builder.subject.kind == "best" else ():
                trials.rows[table] = -1  # those of the stage before
        self._record(self._ask(asked, self._tables.kinds[-1:]))

    def _ranking(self, run: ScenarioRun, analysis: int) -> Array:
        probits = np.full(self.weights[run].shape[1:], np.nan, np.float32)
        for builder, group in self._tables.groups.items():
            if group.kind == "best" and (
                found := builder.simulation().estimates("posterior", analysis)
            ):
                rows = builder.scenarios[run.key].rows[analysis].reshape(self._trials, -1)
                probits[:, group.arms] = np.append(found.z, [np.nan])[rows]
        return probits

    def _learn_allocation(self, analysis: int) -> None:
        """Shares depend on the whole range of chances, and most on that of an average arm."""
        lineup = self._policy.lineup
        rivals = lineup.most_open + 1 if lineup else len(self._job.model.arms)
        target = Target("allocation", "posterior", analysis, float(ndtri(1 / rivals)))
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
        if policy.lineup and calibrating:
            source = Live(tables, trainers, policy, runs, trials, guess.final, **how, aims=guess)
            run_trials(policy, source, source.statuses, cautious(policy, guess))
            apart = tables.job.spec.uses_earlier_controls
            return calibrated_platform(policy, tables.simulated(), runs, apart)
        source = Live(tables, trainers, policy, runs, trials, guess.final, **how, aims=None)
        found = run_trials(policy, source, source.statuses, guess, calibrating)
        return Steered(found, source.statuses, source.weights)

    def guessed(found: Thresholds) -> Iterator[float]:
        if policy.predictive and "success" in calibrating:
            yield found.success[-1]
        whole = (name for name in calibrating if policy.rules[name].scaled or policy.lineup)
        yield from (float(np.fmin.reduce(found.of(name))) for name in whole)

    iterates = bool(list(guessed(thresholds)))
    first = whole_tasks(tables.job, effort.training_trials)
    first = effort.trials if effort.nested or effort.trials <= 2 * first else first
    rehearses = iterates or first < effort.trials
    for number in range(_MOST_PASSES * rehearses):
        found = one_pass(first, thresholds, number == 0, False).thresholds
        moves = np.abs(ndtri(list(guessed(found))) - ndtri(list(guessed(thresholds))))
        is_lost = np.isnan(list(guessed(found))).any()
        thresholds = thresholds if is_lost else found
        if (moves <= _SETTLED[precision]).all() or is_lost:
            break
    return one_pass(effort.trials, thresholds, not rehearses, True)
