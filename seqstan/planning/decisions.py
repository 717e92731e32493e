"""The outcomes that a trial's decisions settle, and how they would change if one went otherwise."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from seqstan.arrays import Array, row_counts
from seqstan.calibration.correction import Doubt, Outcomes, Shift
from seqstan.calibration.loop import Stored, fresh_statuses, replay, run_trials
from seqstan.calibration.performance import outcomes_with_sizes
from seqstan.calibration.policy import FOLLOWED, RuleName, ScenarioRun
from seqstan.calibration.trials import Sample, of_trials
from seqstan.logits import logit_to_probit, probit_to_logit
from seqstan.planning.aspects import Surrogated
from seqstan.simulation.base import Target
from seqstan.simulation.sampled_trials import SampledTrials
from seqstan.simulation.samples import policy_name, sample_of
from seqstan.simulation.stan_values import StanValues
from seqstan.surrogate.settings import BLUR

MOVED = "moved"  # among a doubt's squares: the share of comparisons that leave at another analysis
_LIKELY = 5  # trials of the pool, for a close call to show in a figure


class _Decision(NamedTuple):
    """One comparison's statistic at one threshold, in those `trials` where Stan has yet to say."""

    values: StanValues
    target: Target
    comparison: int
    trials: Array
    gaps: Array = np.empty(0)
    claimed: Array = np.empty(0)

    @property
    def statistic(self) -> str:
        return policy_name(self.values.builder.subject, self.target.statistic)


_Change = tuple[_Decision, Array, Callable[[Array], Array]]  # with the trials that it applies to


class _Altered(Stored):
    """Stored trials, with some of their logits changed."""

    def __init__(self, sample: Sample, final: float, last: int, changes: Sequence[_Change]) -> None:
        super().__init__(sample, final)
        self._last, self._changes = last, changes

    def read(self, run: ScenarioRun, statistic: str, analysis: int) -> Array:
        logits, plain = (
            super().read(run, statistic, analysis).copy(),
            statistic.removeprefix(FOLLOWED),
        )
        table = analysis if plain == statistic else self._last
        for decision, trials, change in self._changes:
            if (decision.statistic, decision.target.analysis) == (plain, table):
                logits[decision.comparison, trials] = change(logits[decision.comparison, trials])
        return logits


class Decisions:
    """The aspect of success, failure and size."""

    smooth = ()

    def __init__(self, design: Surrogated) -> None:
        self._design, self._arms = design, design.tables.job.model.arms
        keys = {run: design.simulated.key(run) for run in design.statuses}
        self._pool = sample_of(design.simulated, design.pool, keys.values())
        self._known_slopes: dict[tuple[ScenarioRun, int], dict[str, Array]] = {}
        # Steered trials cannot be replayed exactly, but this serves to foresee a variance.
        self._replayed = {
            run: replay(design.policy, {run.scenario: self._pool[key]}, design.thresholds, [run])[
                run
            ]
            for run, key in keys.items()
        }

    def _measures(self, run: ScenarioRun) -> Mapping[str, Array]:
        return self._design.simulated.scenarios[self._design.simulated.key(run)].measures

    def outcomes(self, run: ScenarioRun) -> Outcomes:
        effective = self._design.sample[run.scenario].effective
        return outcomes_with_sizes(
            self._design.statuses[run], self._measures(run), self._arms, effective
        )

    def checked(self, source: SampledTrials) -> dict[ScenarioRun, Outcomes]:
        return {
            run: outcomes_with_sizes(source.statuses[run], own.measures, self._arms, own.effective)
            for run, own in source.trials[self._design.tables.builders[0]].items()
        }

    def doubts(self, run: ScenarioRun) -> dict[str, Doubt]:
        return {name: self._doubt(run, name) for name in self._rules(run)}

    def _doubt(self, run: ScenarioRun, name: RuleName) -> Doubt:
        """In each trial one decision is reversed, picked by its chance of being wrong."""
        weights, chances, picked = np.zeros((3, self._design.pool))
        decisions, rng = list(self._decisions(run, name)), self._design.tables.job.rng("reversing")
        for number, (values, target, _, trials, gaps, claimed) in enumerate(decisions):
            residuals = values.residuals(target)
            weights[trials] += residuals.doubt(gaps, claimed)
            chances[trials] += (
                own := residuals.crossing(gaps, claimed) * (not values.is_close(target))
            )
            picked[trials[rng.random(len(trials)) * chances[trials] < own]] = number
        doubted = np.flatnonzero(chances > 1e-6)
        changes = [
            (each, np.flatnonzero(picked[doubted] == number), partial(_mirrored, each.target.z))
            for number, each in enumerate(decisions)
        ]
        differences = self._differences(run, doubted, changes)
        squares = {k: v**2 * chances[doubted].clip(max=1) for k, v in differences.items()}
        return Doubt(weights, doubted, squares)

    def shift(self, run: ScenarioRun) -> Shift:
        """What the small residuals, which reverse no decision in the sample, do to each outcome."""
        found = Shift({}, {})
        for own in self._by_target(run):
            values, target = own[0].values, own[0].target
            if values.is_close(target):
                trials = values.surrogate.scenarios[self._design.simulated.key(run)]
                asked = self._design.pool * len(values.builder.subject.comparisons)
                mean, error = values.mean_residual(
                    target, trials.rows_in(target.analysis)[:, :asked]
                )
                for name, slope in self._slopes(run, own).items():
                    found.means[name] = found.means.get(name, 0) + slope * mean
                    found.variances[name] = found.variances.get(name, 0) + (slope * error) ** 2
        return found

    def shared_variances(self, run: ScenarioRun) -> dict[str, Array]:
        """What no sample can remove: the errors that predictions share, and the close calls."""
        found: dict[str, Array] = {}
        for decision, chance in self._close_calls(run):
            every = np.arange(len(decision.trials))
            change = decision, every, partial(_moved, -BLUR)
            for name, each in self._differences(run, decision.trials, [change]).items():
                found[name] = (
                    found.get(name, 0) + chance * (each.sum(axis=-1) / self._design.pool) ** 2
                )
        for own in self._by_target(run):
            target = own[0].target
            if error := own[0].values.shared_errors.get((target.analysis, target.statistic)):
                for name, slope in self._slopes(run, own).items():
                    found[name] = found.get(name, 0) + (slope * error) ** 2
        return found

    def _close_calls(self, run: ScenarioRun) -> Iterator[tuple[_Decision, float]]:
        """Each likely one, with the chance that it truly lies below its threshold."""
        key, status = self._design.simulated.key(run), self._replayed[run]
        for builder, values in self._design.values.items():
            places = {(each.rule, each.analysis, each.statistic): each for each in values.targets}
            for ties in values.surrogate.ties:
                target = places.get((ties.rule, ties.analysis, ties.statistic))
                if not (
                    target and ties.rule in self._rules(run) and (found := values.estimates(target))
                ):
                    continue
                rows = values.surrogate.deciding_rows(key, ties.analysis, status)
                counts = row_counts(rows, len(found.z))[ties.rows]
                each_comparison = zip(
                    builder.subject.comparisons, rows.reshape(status.trials, -1).T, strict=True
                )
                for (comparison, own), row in product(
                    each_comparison, ties.rows[~ties.exact & (counts >= _LIKELY)]
                ):
                    if comparison >= 0 and (trials := np.flatnonzero(own == row)).size:
                        chance = ndtr((ties.z - found.expected[row]) / found.whole_error[row])
                        yield _Decision(values, target, comparison, trials), chance

    def _by_target(self, run: ScenarioRun) -> Iterator[list[_Decision]]:
        each = (decision for name in self._rules(run) for decision in self._decisions(run, name))
        return (list(own) for _, own in groupby(each, lambda decision: id(decision.target)))

    def _slopes(self, run: ScenarioRun, own: Sequence[_Decision]) -> dict[str, Array]:
        """How each outcome's mean changes with those decisions' probits."""
        if (key := (run, id(own[0].target))) not in self._known_slopes:
            near = [each.trials[each.gaps < BLUR] for each in own]
            trials = np.unique(np.concatenate(near))
            moved = list(zip(own, (np.searchsorted(trials, its) for its in near), strict=True))
            up, down = (
                self._differences(run, trials, [(*each, partial(_moved, step)) for each in moved])
                for step in (BLUR, -BLUR)
            )
            self._known_slopes[key] = {
                name: (up[name] - down[name]).sum(axis=-1) / (2 * BLUR * self._design.pool)
                for name in up
            }
        return self._known_slopes[key]

    def _rules(self, run: ScenarioRun) -> list[RuleName]:
        return [name for name in self._design.policy.rules if run.obeys or name == "success"]

    def _decisions(self, run: ScenarioRun, name: RuleName) -> Iterator[_Decision]:
        key, status = self._design.simulated.key(run), self._replayed[run]
        for builder, values in self._design.values.items():
            for target in (target for target in values.targets if target.rule == name):
                rows = values.surrogate.deciding_rows(key, target.analysis, status)
                by_comparison = rows.reshape(status.trials, -1).T
                for comparison, own in zip(builder.subject.comparisons, by_comparison, strict=True):
                    trials = np.flatnonzero((own >= 0) & (comparison >= 0))
                    z, error, settled = values.guesses(target, own[trials])
                    is_open = ~settled & ~np.isnan(z) & (error > 0)
                    each = trials, np.abs(z - target.z), error
                    yield _Decision(values, target, comparison, *(v[is_open] for v in each))

    def _differences(self, run: ScenarioRun, trials: Array, changes: Sequence[_Change]) -> Outcomes:
        """What those changes do to the outcomes of some of the pool's trials."""
        if not trials.size:
            return {}
        policy, thresholds = self._design.policy, self._design.thresholds
        own = self._pool[self._design.simulated.key(run)].take(trials)
        measures = {name: of_trials(values, trials) for name, values in self._measures(run).items()}

        def outcomes(changes: Sequence[_Change]) -> Outcomes:
            sample = {run.scenario: own}
            statuses = fresh_statuses(policy, sample, [run])
            source = _Altered(sample, thresholds.final, policy.last, changes)
            run_trials(policy, source, statuses, thresholds)
            found = outcomes_with_sizes(statuses[run], measures, self._arms, own.effective)
            return found | {MOVED: statuses[run].decided_at}

        before, after = outcomes(()), outcomes(changes)
        found = {name: np.subtract(after[name], before[name], dtype=np.float32) for name in before}
        return found | {MOVED: (found[MOVED] != 0).mean(axis=0) ** 0.5}


def _mirrored(threshold: float, logits: Array) -> Array:
    return 2 * probit_to_logit(np.array(threshold)) - logits


def _moved(step: float, logits: Array) -> Array:
    with np.errstate(invalid="ignore"):  # a steered trial has NaN where nothing was asked
        return probit_to_logit(logit_to_probit(logits) + step)
