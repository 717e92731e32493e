"""A simulation at one sample size: its trials and its fits, from which any design can be read.

Only those are stored. Every probability is derived from them when it is first asked for.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import groupby
from typing import Literal, NamedTuple, TypedDict

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.loop import Statuses
from seqstan.calibration.policy import RuleName, ScenarioRun, Thresholds
from seqstan.calibration.status import Status
from seqstan.logits import logit_to_probit
from seqstan.scales import from_scale
from seqstan.surrogate import posterior
from seqstan.surrogate.base import DataSets, Estimates, Futures, Interval
from seqstan.surrogate.last_rule import LastRule
from seqstan.surrogate.predictive import Predictor
from seqstan.surrogate.settings import PREDICTIONS, Statistic

SEARCH_STREAM = 1  # confirming runs take the streams after it
_REMEMBERED_THRESHOLDS = 4

# A "pilot" only places the anchors, and a "coarse" anchor only gives slopes.
Precision = Literal["pilot", "coarse", "full"]
# What is asked about a comparison: its delta, its chance of being the best, or the mean delta of
# the subgroups that are open with it.
Kind = Literal["delta", "best", "pooled"]


@dataclass(frozen=True)
class Subject:
    """What a group's tables are about.

    `comparisons` are their positions in the policy, with -1 for a control that is ranked but never
    judged. `final` is the logit of their last success threshold, if they do not share the design's.
    """

    kind: Kind = "delta"
    comparisons: tuple[int, ...] = (0,)
    final: float | None = None


ONE_COMPARISON = Subject()


class FitDiagnostics(TypedDict):
    """Over many fits. `bad` ones failed even the hardest try, and `counted` ones are not sharp."""

    fits: int
    draws: int
    retried: int
    bad: int
    divergences: int
    max_rhat: float | None
    min_ess: float | None
    problem: str | None
    counted: int
    why_counted: str | None
    engines: dict[str, dict[str, int]]  # the number of fits, by engine and then by purpose


class AuditEntry(TypedDict):
    rule: RuleName | Literal["allocation"]
    statistic: Statistic
    analysis: int
    fits: int
    near_fits: int | None
    bias: float
    bias_se: float
    spread: float
    visible_bias: float | None
    passed: bool
    problem: str | None


@dataclass(frozen=True)
class ScenarioTrials:
    """A scenario's trials, as rows of one group's tables.

    `rows` has shape (analyses, questions): for each trial in turn, one for each comparison of the
    group, or -1 where it was not asked. `delta` and `effective` have a row for every comparison of
    the design, and each of `measures` has one for every stage. They all end in an axis of trials,
    of length 1 if they never vary.

    Where success stops enrolment, `followed` has for each interim the row, in the last analysis'
    table, of the enrolled patients' complete data.
    """

    rows: Array
    delta: Array
    measures: dict[str, Array]
    followed: Array | None = None
    effective: Array = field(default_factory=lambda: np.empty((0, 1), bool))

    @property
    def complete(self) -> Array:
        """Every row of the last table that each trial has: `followed`, and the last analysis'."""
        return (
            self.rows[-1:] if self.followed is None else np.vstack([self.followed, self.rows[-1]])
        )

    def rows_in(self, table: int) -> Array:
        """Shape (any, trials)."""
        return self.complete if table == len(self.rows) - 1 else self.rows[[table]]


@dataclass(frozen=True, eq=False)
class FittedAnalysis:
    """One analysis' data sets, and what Stan found for some of them.

    `regions` has the evidence for each posterior statistic. `quantiles` are delta's 2.5%, 50% and
    97.5% for the `quantile_rows`, on its scale. `information` is this analysis' size as a share of
    the last. `enrolled_futures` enrol nobody more, but end in the last table as `futures` do.
    """

    number: int
    information: float
    table: DataSets
    regions: dict[Statistic, Interval]
    futures: Futures | None
    quantile_rows: Array
    quantiles: Array
    enrolled_futures: Futures | None = None

    def futures_for(self, statistic: Statistic) -> Futures | None:
        return self.enrolled_futures if statistic == "enrolled" else self.futures

    @property
    def tallies(self) -> Array:
        return self.table.tallies

    @cached_property
    def regressed(self) -> dict[Statistic, Estimates]:
        # Regions of one estimand are learnt from the same fits, and so share their errors.
        estimands = list(dict.fromkeys(region.estimand for region in self.regions.values()))
        return {
            statistic: posterior.estimate(
                self.table, region, 10 * self.number + 1000 * estimands.index(region.estimand)
            )
            for statistic, region in self.regions.items()
        }

    @cached_property
    def regressions(self) -> dict[Statistic, Callable[[Array], Array]]:
        return {s: posterior.regression_of(self.table, each) for s, each in self.regions.items()}

    @cached_property
    def quantiles_at(self) -> Callable[[Array], Array]:
        return posterior.quantiles(self.table, self.quantile_rows, self.quantiles)

    def own_probits(self, statistic: Statistic, rows: Array) -> Array:
        """For rows that have fits, from those alone."""
        return posterior.own_probits(self.regions[statistic], rows)


@dataclass(frozen=True)
class KeptDraws:
    """One fit's variables, each (chains, draws, ...), with `lp__` and `divergent__`."""

    scenario: str
    trial: int
    analysis: int
    variables: dict[str, Array]
    arm: str | None = None


@dataclass(frozen=True)
class Ties:
    """The rows that could not be told from a threshold, the probit `z`, and count as equal to it.

    The `exact` ones were refined so far that they are taken to be so.
    """

    rule: RuleName
    statistic: Statistic
    analysis: int
    z: float
    rows: Array
    exact: Array


@dataclass(frozen=True, eq=False)
class Simulation:
    """One group's tables at one sample size, with the trials that point into them.

    It is `sharp` unless its probabilities had to be counted from draws.
    """

    n: int
    stream: int
    precision: Precision
    scenarios: dict[str, ScenarioTrials]
    analyses: list[FittedAnalysis]
    delta_scale: str
    sharp: bool
    diagnostics: FitDiagnostics
    last_rule: LastRule = field(default_factory=LastRule)
    ties: list[Ties] = field(default_factory=list)
    audit: list[AuditEntry] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    draws: list[KeptDraws] = field(default_factory=list)
    subject: Subject = ONE_COMPARISON

    @property
    def trials(self) -> int:
        """The most that a scenario has."""
        return max(map(self.trials_of, self.scenarios))

    def trials_of(self, scenario: str) -> int:
        return self.scenarios[scenario].rows.shape[1] // len(self.subject.comparisons)

    @property
    def discrete(self) -> bool:
        return self.analyses[-1].table.discrete

    @property
    def regions(self) -> list[Statistic]:
        """The posterior statistics that it has."""
        return list(dict.fromkeys(name for each in self.analyses for name in each.regions))

    def by_question(self, values: Array) -> Array:
        """From shape (comparisons, trials), or (trials,), to the order of `rows`."""
        own = list(self.subject.comparisons)
        return values[own].T.ravel() if values.ndim > 1 else values.repeat(len(own))

    def deciding_rows(self, run: str, table: int, status: Status) -> Array:
        """Each question's row in that table, and -1 unless the comparison gets there."""
        trials, stopped = self.scenarios[run], self.by_question(status.decided_at)
        rows, reached = trials.rows[table, : len(stopped)], stopped >= table
        if trials.followed is not None and table == len(trials.followed):
            rows = trials.complete[stopped, np.arange(len(stopped))]
            reached |= self.by_question(status.closed & (status.left >= status.ended))
        return rows | (reached.view(np.int8) - np.int8(1))

    def estimates(
        self, statistic: Statistic, analysis: int, final: float = 0.0, trials: int | None = None
    ) -> Estimates | None:
        """A statistic for every row, or None if it is lacking. `final` is as in `Thresholds`.

        With `trials`, only the rows of each scenario's first so many trials need be covered.
        """
        if statistic not in PREDICTIONS:
            return self._posteriors(analysis).get(statistic)
        if not self.analyses[analysis].futures_for(statistic):
            return None
        final, asked = (
            self.subject.final or final,
            trials and trials * len(self.subject.comparisons),
        )
        covered = (int(s.rows[analysis, :asked].max()) + 1 for s in self.scenarios.values())
        size = max(covered) if trials else len(self.analyses[analysis].table)
        known = self._predicted.get(key := (statistic, analysis, final))
        if known is None or len(known.z) < size:
            z = float(logit_to_probit(final))
            known = self.predictor(analysis, z, statistic).estimate(z, size)
            known = self._predicted[key] = self._tied(known, statistic, analysis)
            if len(self._predicted) > _REMEMBERED_THRESHOLDS * self._predictions:
                del self._predicted[next(iter(self._predicted))]
        return known

    def last_success(self, final: float) -> Estimates:
        """The whole last rule, which is met where this reaches the probit `final`."""
        return self.last_rule.estimates(self._posteriors(len(self.analyses) - 1), final, 1.0)

    def last_success_of(self, features: Array, final: float) -> Array:
        """The same for data sets that the last table lacks, by the regression alone."""
        if not len(features):
            return np.empty(0)
        regressions = self.analyses[-1].regressions
        return self.last_rule.probit(lambda name: regressions[name](features), final, 1.0)

    def predictor(self, t: int, final: float, statistic: Statistic = "predictive") -> Predictor:
        """For an interim that has futures. `final` is a probit."""
        rule, analysis, found = self.last_rule, self.analyses[t], self._posteriors(t)
        futures = analysis.futures_for(statistic)
        assert futures is not None
        if (key := (statistic, t, final * rule.shifts_with_final)) not in self._predictors:
            parents, at = futures.parents, (final, analysis.information)
            self._predictors[key] = Predictor(
                rule.described(analysis.table, found, *at),
                rule.estimates(found, *at),
                rule.probit(lambda statistic: analysis.own_probits(statistic, parents), *at),
                futures,
                self.last_success(final),
                salt=10 * analysis.number + 5 + 500 * PREDICTIONS.index(statistic),
            )
            if len(self._predictors) > self._predictions:
                del self._predictors[next(iter(self._predictors))]
        return self._predictors[key]

    def quantiles(self, analysis: int, rows: Array) -> Array:
        """Shape (rows, 3), on delta's own scale."""
        return from_scale(self.delta_scale, self.analyses[analysis].quantiles_at(rows))

    def restricted(
        self, kept: Sequence[int], names: Mapping[Statistic, Statistic], last_rule: LastRule
    ) -> "Simulation":
        """Only those analyses, and the statistics in `names`, which maps new names to old.

        Futures go with the last analysis.
        """
        analyses = [
            replace(
                a, regions={new: a.regions[old] for new, old in names.items() if old in a.regions}
            )
            for a in (self.analyses[t] for t in kept)
        ]
        if kept[-1] != len(self.analyses) - 1:
            analyses = [replace(analysis, futures=None) for analysis in analyses]
        index = np.array(kept)
        scenarios = {
            name: replace(
                s,
                rows=s.rows[index],
                measures={k: v[index] for k, v in s.measures.items()},
                followed=None if s.followed is None else s.followed[index[:-1]],
            )
            for name, s in self.scenarios.items()
        }
        dropped = replace(self, ties=[], audit=[], draws=[])
        return replace(dropped, analyses=analyses, scenarios=scenarios, last_rule=last_rule)

    @property
    def _predictions(self) -> int:
        return len(self.analyses) + sum(bool(a.enrolled_futures) for a in self.analyses)

    @cached_property
    def _predictors(self) -> dict[tuple[Statistic, int, float], Predictor]:
        return {}

    @cached_property
    def _predicted(self) -> dict[tuple[Statistic, int, float], Estimates]:
        return {}

    @cached_property
    def _posteriors(self) -> Callable[[int], dict[Statistic, Estimates]]:
        def tied(t: int) -> dict[Statistic, Estimates]:
            return {s: self._tied(found, s, t) for s, found in self.analyses[t].regressed.items()}

        return cache(tied)

    def _tied(self, estimates: Estimates, statistic: Statistic, analysis: int) -> Estimates:
        for ties in self.ties:
            if (ties.statistic, ties.analysis) == (statistic, analysis):
                estimates = estimates.with_ties(ties.rows, ties.z, ties.exact)
        return estimates


class Steered(NamedTuple):
    """How trials that advanced stage by stage ended, under the thresholds that steered them.

    `weights` are by run, as in `Steering`.
    """

    thresholds: Thresholds
    statuses: Statuses
    weights: dict[ScenarioRun, Array]


@dataclass(frozen=True, eq=False)
class SimulatedTrials:
    """Everything simulated at one sample size: a `Simulation` for each group of comparisons.

    Trials that were `steered` can serve no other thresholds.
    """

    n: int
    stream: int
    precision: Precision
    trials: int
    discrete: bool
    groups: list[Simulation]
    diagnostics: list[FitDiagnostics]
    draws: list[KeptDraws]
    steered: Steered | None = None

    @classmethod
    def of(cls, groups: list[Simulation], steered: Steered | None = None) -> "SimulatedTrials":
        first, discrete = groups[0], any(group.discrete for group in groups)
        diagnostics = [group.diagnostics for group in groups]
        draws = [fit for group in groups for fit in group.draws]
        labels = first.n, first.stream, first.precision, first.trials, discrete
        return cls(*labels, groups, diagnostics, draws, steered)

    @classmethod
    def gathered(cls, groups: Sequence[Simulation]) -> list["SimulatedTrials"]:
        """From a run's stored simulations, in which the groups of one follow each other."""
        runs = groupby(groups, lambda group: (group.n, group.stream, group.precision))
        return [cls.of(list(alike)) for _, alike in runs]

    @property
    def scenarios(self) -> dict[str, ScenarioTrials]:
        """By run, for the truth and the measures, which every group has alike."""
        return self.groups[0].scenarios

    @property
    def audit(self) -> list[AuditEntry]:
        return [entry for group in self.groups for entry in group.audit]

    @property
    def fewest_trials(self) -> int:
        return self.trials if self.steered else min(map(self.groups[0].trials_of, self.scenarios))

    def key(self, run: ScenarioRun) -> str:
        """That run's name in `scenarios`."""
        return run.key if self.steered else run.scenario


@dataclass(frozen=True)
class Target:
    """A threshold, as a probit, near which a statistic must be accurate.

    `masses` has a row per scenario that it matters to: the chance of meeting each data set there.
    """

    rule: RuleName | Literal["allocation"]
    statistic: Statistic
    analysis: int
    z: float
    masses: Array = field(default_factory=lambda: np.empty((0, 0)))


@dataclass(frozen=True)
class Focus:
    """`final` is the last success threshold's logit. While `calibrating`, thresholds still move."""

    targets: list[Target]
    final: float
    calibrating: bool = False


# From the simulation so far, and whether the targets on predictive probabilities are wanted.
FindFocus = Callable[[Simulation, bool], Focus]
