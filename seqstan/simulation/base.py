"""A simulation at one sample size: its trials and its fits, from which any design can be read.

Only those are stored. Every probability is derived from them when it is first asked for.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, TypedDict

import numpy as np

from seqstan.arrays import Array
from seqstan.logits import logit_to_probit
from seqstan.models.shared.scales import from_scale
from seqstan.surrogate import posterior
from seqstan.surrogate.base import DataSets, Estimates, Futures, Interval
from seqstan.surrogate.predictive import Predictor
from seqstan.surrogate.settings import Statistic

SEARCH_STREAM = 1  # confirming runs take the streams after it
_REMEMBERED_THRESHOLDS = 4
_INTERVAL_WIDTH = 3.92  # of 95%, in sds

RuleName = Literal["success", "failure"]
# A "pilot" only places the anchors, and a "coarse" anchor only gives slopes.
Precision = Literal["pilot", "coarse", "full"]


class FitDiagnostics(TypedDict):
    """Over many fits. `bad` ones failed even the hardest try."""

    fits: int
    draws: int
    retried: int
    bad: int
    divergences: int
    max_rhat: float | None
    min_ess: float | None
    problem: str | None


class AuditEntry(TypedDict):
    rule: RuleName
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
    """`rows` has shape (analyses, trials), and points into each analysis' distinct data sets.

    `delta` and each of `measures` end in an axis of trials, of length 1 if they never vary.
    """

    rows: Array
    delta: Array
    measures: dict[str, Array]


@dataclass(frozen=True, eq=False)
class FittedAnalysis:
    """One analysis' data sets, and what Stan found for some of them.

    `harm` is for the failure rule's own bounds. `quantiles` are delta's 2.5%, 50% and 97.5% for
    the `quantile_rows`, on its scale. `information` is this analysis' size as a share of the last.
    """

    number: int
    information: float
    table: DataSets
    posterior: Interval
    harm: Interval | None
    futures: Futures | None
    quantile_rows: Array
    quantiles: Array

    @property
    def tallies(self) -> Array:
        return self.table.tallies

    @cached_property
    def regressed(self) -> dict[Statistic, Estimates]:
        intervals: dict[Statistic, Interval | None] = {
            "posterior": self.posterior,
            "harm": self.harm,
        }
        salt = 10 * self.number
        return {k: posterior.estimate(self.table, v, salt) for k, v in intervals.items() if v}

    def own_probits(self, rows: Array) -> Array:
        """Of H1, for rows that have fits, from those alone."""
        return posterior.own_probits(self.posterior, rows)


@dataclass(frozen=True)
class KeptDraws:
    """One fit's variables, each (chains, draws, ...), with `lp__` and `divergent__`."""

    scenario: str
    trial: int
    analysis: int
    variables: dict[str, Array]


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
    """It is `sharp` unless its probabilities had to be counted from draws."""

    n: int
    stream: int
    precision: Precision
    scenarios: dict[str, ScenarioTrials]
    analyses: list[FittedAnalysis]
    delta_scale: str
    sharp: bool
    diagnostics: FitDiagnostics
    ties: list[Ties] = field(default_factory=list)
    audit: list[AuditEntry] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    draws: list[KeptDraws] = field(default_factory=list)

    @property
    def trials(self) -> int:
        return next(iter(self.scenarios.values())).rows.shape[1]

    @property
    def discrete(self) -> bool:
        return self.analyses[-1].table.discrete

    def estimates(
        self, statistic: Statistic, analysis: int, final: float = 0.0, trials: int | None = None
    ) -> Estimates | None:
        """None where the simulation lacks it. `final` is the last success threshold's logit.

        With `trials`, only the rows of each scenario's first so many trials need be covered.
        """
        if statistic != "predictive":
            return self._posteriors[analysis].get(statistic)
        if (predictor := self.predictors.get(analysis)) is None:
            return None
        covered = (int(s.rows[analysis, :trials].max()) + 1 for s in self.scenarios.values())
        size = max(covered) if trials else len(predictor.table)
        known = self._predicted.get((analysis, final))
        if known is None or len(known.z) < size:
            known = predictor.estimate(float(logit_to_probit(final)), size)
            known = self._predicted[analysis, final] = self._tied(known, statistic, analysis)
            if len(self._predicted) > _REMEMBERED_THRESHOLDS * len(self.analyses):
                del self._predicted[next(iter(self._predicted))]
        return known

    @cached_property
    def predictors(self) -> dict[int, Predictor]:
        last = self._posteriors[-1]["posterior"]
        return {
            t: Predictor(
                analysis.table,
                self._posteriors[t]["posterior"],
                analysis.own_probits(analysis.futures.parents),
                analysis.futures,
                last,
                salt=10 * analysis.number + 5,
            )
            for t, analysis in enumerate(self.analyses)
            if analysis.futures
        }

    def quantiles(self, analysis: int, rows: Array) -> Array:
        """Shape (rows, 3), on delta's own scale."""
        fitted = self.analyses[analysis]
        found = posterior.quantiles(fitted.table, fitted.quantile_rows, fitted.quantiles, rows)
        if not fitted.table.discrete:
            scatter = np.abs(fitted.regressed["posterior"].scatter[rows])
            sd = (found[:, 2] - found[:, 0]) / _INTERVAL_WIDTH
            found += (sd * scatter * self._noise[analysis][rows])[:, np.newaxis]
        return from_scale(self.delta_scale, found)

    def restricted(self, kept: Sequence[int], harm: bool) -> "Simulation":
        """Only those analyses, and `harm` only if asked. Futures go with the last analysis."""
        analyses = [self.analyses[t] for t in kept]
        if not harm:
            analyses = [replace(a, harm=None) if a.harm else a for a in analyses]
        if kept[-1] != len(self.analyses) - 1:
            analyses = [replace(analysis, futures=None) for analysis in analyses]
        index = np.array(kept)
        scenarios = {
            name: ScenarioTrials(
                s.rows[index], s.delta, {k: v[index] for k, v in s.measures.items()}
            )
            for name, s in self.scenarios.items()
        }
        return replace(self, analyses=analyses, scenarios=scenarios, ties=[], audit=[], draws=[])

    @cached_property
    def _predicted(self) -> dict[tuple[int, float], Estimates]:
        return {}

    @cached_property
    def _posteriors(self) -> list[dict[Statistic, Estimates]]:
        return [
            {
                statistic: self._tied(
                    found if found.discrete else posterior.with_scatter(found, self._noise[t]),
                    statistic,
                    t,
                )
                for statistic, found in analysis.regressed.items()
            }
            for t, analysis in enumerate(self.analyses)
        ]

    def _tied(self, estimates: Estimates, statistic: Statistic, analysis: int) -> Estimates:
        for ties in self.ties:
            if (ties.statistic, ties.analysis) == (statistic, analysis):
                estimates = estimates.with_ties(ties.rows, ties.z, ties.exact)
        return estimates

    @cached_property
    def _noise(self) -> list[Array]:
        """By analysis and row: standard normal, to stand for what the features leave out.

        That is a sum over patients, so it carries from one analysis to a later one as such a sum
        does, and from an interim's own fits to its futures.
        """
        noise: list[Array] = []
        for t, analysis in enumerate(self.analyses):
            rng = np.random.default_rng([self.n, self.stream, analysis.number])
            fresh = rng.standard_normal(len(analysis.table), dtype=np.float32)
            noise.append(fresh.copy())
            if t == 0:
                continue
            trials = (scenario.rows for scenario in self.scenarios.values())
            links = [(t - 1, rows[t], noise[t - 1][rows[t - 1]]) for rows in trials]
            if t == len(self.analyses) - 1:
                links += [(i, *_passed_on(a)) for i, a in enumerate(self.analyses) if a.futures]
            for earlier, rows, carried in links:
                share = self.analyses[earlier].information / analysis.information
                noise[t][rows] = share**0.5 * carried + (1 - share) ** 0.5 * fresh[rows]
        return noise


def _passed_on(interim: FittedAnalysis) -> tuple[Array, Array]:
    """Its futures' rows, and for each its parent's residual, in units of the scatter."""
    futures, regressed = interim.futures, interim.regressed["posterior"]
    assert futures is not None
    residuals = interim.own_probits(futures.parents) - regressed.expected[futures.parents]
    scatter = regressed.scatter[futures.parents]
    scores = np.divide(residuals, scatter, out=np.zeros(len(scatter)), where=scatter != 0)
    return futures.rows, np.repeat(scores.clip(-4, 4), np.diff(futures.starts))


@dataclass(frozen=True)
class Target:
    """A threshold, as a probit, near which a statistic must be accurate.

    `masses` has a row per scenario that it matters to: the chance of meeting each data set there.
    """

    rule: RuleName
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
