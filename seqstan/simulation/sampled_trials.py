"""A sample of simulated trials, as a source whose every probability comes from Stan's own fits."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.loop import Statuses, joined, meets
from seqstan.calibration.policy import FOLLOWED, Policy, RuleName, ScenarioRun, Thresholds
from seqstan.calibration.status import Status, any_of
from seqstan.calibration.trials import of_trials
from seqstan.logits import probit_to_logit
from seqstan.simulation.base import Kind, ScenarioTrials, SimulatedTrials, Target
from seqstan.simulation.builder import Builder
from seqstan.simulation.enrolling import (
    competing_arms,
    in_trial,
    next_weights,
    questions_due,
    ranking_table,
)
from seqstan.simulation.focus import targets_at
from seqstan.simulation.samples import policy_name
from seqstan.simulation.stan_values import StanValues
from seqstan.simulation.tables import Entered, Tables
from seqstan.simulation.trial_tasks import Span

# Allocation moves the figures smoothly and little, while other shares would redraw the patients.
_SAME_SHARES = 0.05

ByRun = dict[ScenarioRun, Array]


class SampledTrials:
    """The `chosen` trials of each run, which are among those that `tables` hold.

    `trials` has their rows and measures, by builder and run. A steered trial keeps the surrogate's
    data until Stan steers it otherwise, and is simulated anew from that stage on.
    """

    runs, sharp = (), True

    def __init__(
        self,
        tables: Tables,
        values: Mapping[Builder, StanValues],
        simulated: SimulatedTrials,
        policy: Policy,
        thresholds: Thresholds,
        chosen: Mapping[ScenarioRun, Array],
    ) -> None:
        self._tables, self._values, self._simulated = tables, values, simulated
        self._policy, self._thresholds, self.chosen = policy, thresholds, chosen
        self._job, self._steered = tables.job, simulated.steered
        self.trials = {
            builder: {
                run: _taken(builder, own.surrogate.scenarios[simulated.key(run)], trials)
                for run, trials in chosen.items()
            }
            for builder, own in values.items()
        }
        self.statuses = {
            run: Status(policy, run, trials.effective, len(chosen[run]))
            for run, trials in self.trials[tables.builders[0]].items()
        }
        weights = self._steered.weights if self._steered else {}
        self._weights = {run: weights[run][:, chosen[run]] for run in chosen if weights}
        self._parted_at = {run: np.zeros(len(trials), int) for run, trials in chosen.items()}
        self._ranked: ByRun = {}
        self._stage = 0
        self._logits: dict[tuple[ScenarioRun, str, int], Array] = {}

    def advance(self, stage: int, statuses: Statuses) -> None:
        if not self._steered:
            return
        if stage:
            self._steer(stage)
        self._stage, self._ranked = stage, {}
        due = {run: questions_due(self._job, status, stage) for run, status in statuses.items()}
        for data_set in next(iter(due.values())):
            parted = {
                r: own[data_set] & (self._parted_at[r] > 0)[:, None] for r, own in due.items()
            }
            self._ask(data_set, "delta", parted)
        if self._policy.picks_best:
            self._rank(stage, {run: in_trial(self._job, s) for run, s in statuses.items()})

    def prepare(
        self, name: RuleName, analysis: int, statuses: Statuses, place: Callable[[], Thresholds]
    ) -> None:
        policy, last = self._policy, self._policy.last
        if self._steered and name == "success" and policy.drops_first:
            self._rank(analysis, {r: competing_arms(self._job, s) for r, s in statuses.items()})
        judged = {
            run: status.judged(analysis) & ~status.closed
            for run, status in statuses.items()
            if run.obeys or name == "success"
        }
        self._fit(name, analysis, judged)
        if policy.stops_enrolment and name == "success" and analysis < last:
            limit, closing = self._thresholds.logits(name)[analysis], {}
            for run, marked in judged.items():
                logits = joined(policy, name, analysis, lambda s: self.read(run, s, analysis))  # noqa: B023
                closing[run] = statuses[run].open & any_of(marked & meets(logits, name, limit))
            for rule in policy.rules:
                self._fit(rule, last, closing, followed_from=analysis)

    def read(self, run: ScenarioRun, statistic: str, analysis: int) -> Array:
        # A statistic that no threshold reads must still not hide the others, as NaN would.
        unread = np.zeros(self.statuses[run].open.shape, np.float32)
        return self._logits.setdefault((run, statistic, analysis), unread)

    def _fit(
        self, name: RuleName, table: int, judged: ByRun, followed_from: int | None = None
    ) -> None:
        """Have Stan give what the rule reads of the comparisons that are `judged`."""
        prefix, t = ("", table) if followed_from is None else (FOLLOWED, followed_from)
        for builder, values in self._values.items():
            comparisons, rows = np.array(builder.subject.comparisons), {}
            for run, marked in judged.items():
                trials = self.trials[builder][run]
                own = (trials.complete if prefix else trials.rows)[t].reshape(-1, len(comparisons))
                rows[run] = np.where(marked[comparisons], own.T, -1)[comparisons >= 0]
            for target in targets_at(self._policy, self._thresholds, builder.subject, name, table):
                statistic = prefix + policy_name(builder.subject, target.statistic)
                for run, z in probits_by_run(values, target, rows).items():
                    self.read(run, statistic, t)[comparisons[comparisons >= 0]] = probit_to_logit(z)

    def _steer(self, stage: int) -> None:
        """Set the weights of that stage, and note the trials that part."""
        job, arms, t = self._job, len(self._job.model.arms), ranking_table(self._policy, stage - 1)
        probits = {run: np.full((len(own), arms), np.nan) for run, own in self.chosen.items()}
        if job.spec.analyses.adaptive:
            competing = {run: competing_arms(job, status) for run, status in self.statuses.items()}
            self._rank(t, competing)
            target = Target("allocation", "posterior", t, 0.0)
            for builder, group in self._tables.groups.items():
                if group.kind == "best":
                    rows = {
                        run: np.where(competing[run][:, group.arms].ravel(), trials.rows[t], -1)
                        for run, trials in self.trials[builder].items()
                    }
                    for run, z in probits_by_run(self._values[builder], target, rows).items():
                        probits[run][:, group.arms] = z.reshape(-1, len(group.arms))
        for run, status in self.statuses.items():
            own = next_weights(job, status, probits[run].copy)
            theirs = self._weights[run][stage - 1]
            gaps = np.abs(own.astype(float) - theirs)
            differs = (((own > 0) != (theirs > 0)) | (gaps > _SAME_SHARES)).any(axis=1)
            parted_at = self._parted_at[run]
            parted_at[differs & (parted_at == 0)] = stage
            theirs[parted_at > 0] = own[parted_at > 0]

    def _rank(self, analysis: int, competing: ByRun) -> None:
        """Ask about the best arm or the pool, in the trials where its members have changed."""
        asked = {
            run: arms & (arms != self._ranked.get(run, False)).any(axis=1, keepdims=True)
            for run, arms in competing.items()
        }
        self._ranked = competing
        self._ask(analysis, self._tables.kinds[-1], asked)

    def _ask(self, data_set: int, kind: Kind, asked: ByRun) -> None:
        """Simulate that data set where arms are `asked` about, and keep its rows and measures."""
        number = self._policy.last + 1
        for run, own, each in self.enter(self._tables, data_set, (kind,), asked):
            t = data_set % number
            for builder, rows in each.rows.items():
                trials = self.trials[builder][run]
                kept = trials.rows if data_set < number else trials.followed
                kept[t].reshape(len(self.chosen[run]), -1)[own] = rows[data_set]  # type: ignore[index]
            measures = self.trials[self._tables.builders[0]][run].measures
            for name, values in each.measures.items():
                stages = np.s_[self._stage :] if self._policy.lineup else t
                measures[name][stages, own] = values[0]

    def enter(
        self, tables: Tables, data_set: int, kinds: tuple[Kind, ...], asked: ByRun
    ) -> list[tuple[ScenarioRun, Array, Entered]]:
        """Enter a data set of the trials in which arms are `asked` about, a block at a time.

        Each block comes with its trials' places in the sample, and has rows and measures for those
        alone. Trials that parted at different stages are kept apart, since changing one trial's
        weights can move the random numbers of the others.
        """
        size = self._job.block_size
        analysis = self._stage if self._policy.lineup else data_set % (self._policy.last + 1)
        kinds = tuple(kind for kind in kinds if kind in tables.kinds)
        spans, places = {}, {}
        for run, arms in asked.items() if kinds else ():
            chosen, parted_at = self.chosen[run], self._parted_at[run]
            cohorts = np.column_stack([chosen // size, parted_at * (parted_at <= analysis)])
            for block, parted in np.unique(cohorts[arms.any(axis=1)], axis=0).tolist():
                own = np.flatnonzero((cohorts == [block, parted]).all(axis=1))
                start, stop = block * size, min((block + 1) * size, self._simulated.trials)
                marked, weights = np.zeros((stop - start, arms.shape[1]), bool), None
                marked[chosen[own] - start] = arms[own]
                if self._steered:
                    weights = self._steered.weights[run][:analysis, start:stop].copy()
                    weights[:, chosen[own] - start] = self._weights[run][:analysis, own]
                key = run, block, parted
                spans[key] = Span(run.scenario, start, stop, kinds, {data_set: marked}, weights)
                places[key] = own[arms[own].any(axis=1)]
        return [
            (key[0], places[key], _only(each, self.chosen[key[0]][places[key]] % size))
            for key, each in tables.enter(spans).items()
        ]


def probits_by_run(values: StanValues, target: Target, rows: ByRun) -> ByRun:
    """Stan's probits for each run's rows, of any shape, with NaN for the row -1."""
    distinct = np.unique(np.concatenate([[-1], *(own.ravel() for own in rows.values())]))
    found = np.append([np.nan], values.probits(target, distinct[1:]))
    return {run: found[np.searchsorted(distinct, own)] for run, own in rows.items()}


def _taken(builder: Builder, trials: ScenarioTrials, chosen: Array) -> ScenarioTrials:
    width = len(builder.subject.comparisons)
    questions = (chosen[:, np.newaxis] * width + np.arange(width)).ravel()
    return ScenarioTrials(
        trials.rows.take(questions, axis=1),
        of_trials(np.atleast_2d(trials.delta), chosen),
        {name: of_trials(values, chosen) for name, values in trials.measures.items()},
        None if trials.followed is None else trials.followed.take(questions, axis=1),
        of_trials(trials.effective, chosen),
    )


def _only(entered: Entered, trials: Array) -> Entered:
    """The rows, with shape (trials, comparisons), and the measures of those trials."""
    rows = {
        builder: {
            d: v.reshape(-1, len(builder.subject.comparisons))[trials] for d, v in own.items()
        }
        for builder, own in entered.rows.items()
    }
    measures = {name: of_trials(values, trials) for name, values in entered.measures.items()}
    return replace(entered, rows=rows, measures=measures)
