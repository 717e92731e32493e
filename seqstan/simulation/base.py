"""A finished simulation at one sample size: plain data, from which any design can be read."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from seqstan.arrays import Array
from seqstan.logits import logit_to_probit
from seqstan.simulation.predictive import Futures
from seqstan.surrogate.surface import Estimates

Statistic = Literal["posterior", "harm", "predictive"]
_REMEMBERED_THRESHOLDS = 4


@dataclass(frozen=True)
class ScenarioTrials:
    """`rows` has shape (analyses, trials), and points into each analysis' distinct data sets.

    `delta` and each of `measures` end in an axis of trials, of length 1 if they never vary.
    """

    rows: Array
    delta: Array
    measures: dict[str, Array]


@dataclass(frozen=True)
class Analysis:
    """A value for each distinct data set. `harm` is for the failure rule's own bounds.

    `quantiles` are delta's 2.5%, 50% and 97.5%. `tallies` are as in `describe`.
    """

    posterior: Estimates
    harm: Estimates | None
    futures: Futures | None
    quantiles: Array | None
    tallies: Array


@dataclass(frozen=True)
class KeptDraws:
    """One fit's variables, each (chains, draws, ...), with `lp__` and `divergent__`."""

    scenario: str
    trial: int
    analysis: int
    variables: dict[str, Array]


@dataclass(frozen=True)
class Simulation:
    """`precision` is "pilot", "coarse" or "full". `diagnostics` and `audit` are ready for JSON."""

    n: int
    stream: int
    precision: str
    scenarios: dict[str, ScenarioTrials]
    analyses: list[Analysis]
    discrete: bool
    diagnostics: dict[str, Any] = field(default_factory=dict)
    audit: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    draws: list[KeptDraws] = field(default_factory=list)
    _predicted: dict[tuple[int, float], Estimates] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @property
    def trials(self) -> int:
        return next(iter(self.scenarios.values())).rows.shape[1]

    def estimates(
        self, statistic: Statistic, analysis: int, final: float = 0.0, trials: int | None = None
    ) -> Estimates | None:
        """None where the simulation lacks it. `final` is the last success threshold's logit.

        With `trials`, only the rows of each scenario's first so many trials need be covered.
        """
        if statistic != "predictive":
            return getattr(self.analyses[analysis], statistic)
        futures = self.analyses[analysis].futures
        if futures is None:
            return None
        size = 1 + max(int(s.rows[analysis, :trials].max()) for s in self.scenarios.values())
        known = self._predicted.get((analysis, final))
        if known is None or len(known.z) < size:
            known = futures.estimate(float(logit_to_probit(final)), size)
            self._predicted[analysis, final] = known
            if len(self._predicted) > _REMEMBERED_THRESHOLDS * len(self.analyses):
                del self._predicted[next(iter(self._predicted))]
        return known

    def restricted(self, kept: Sequence[int], harm: bool) -> "Simulation":
        """Only those analyses, and `harm` only if asked. Futures go with the last analysis."""
        analyses = [self.analyses[t] for t in kept]
        if not harm:
            analyses = [replace(analysis, harm=None) for analysis in analyses]
        if kept[-1] != len(self.analyses) - 1:
            analyses = [replace(analysis, futures=None) for analysis in analyses]
        index = np.array(kept)
        scenarios = {
            name: ScenarioTrials(
                s.rows[index], s.delta, {k: v[index] for k, v in s.measures.items()}
            )
            for name, s in self.scenarios.items()
        }
        return replace(self, analyses=analyses, scenarios=scenarios, audit=[], draws=[])


@dataclass(frozen=True)
class Target:
    """A threshold, as a probit, near which a statistic must be accurate."""

    rule: Literal["success", "failure"]
    statistic: Statistic
    analysis: int
    z: float


@dataclass(frozen=True)
class Focus:
    """`final` is the last success threshold's logit. While `calibrating`, thresholds still move."""

    targets: list[Target]
    final: float
    calibrating: bool = False


SEARCH_STREAM = 1  # confirming runs take the streams after it
