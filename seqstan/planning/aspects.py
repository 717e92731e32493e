"""What a check needs of each kind of figure: the decisions, the estimates and the reversals."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from seqstan.calibration.correction import Doubt, Outcomes
from seqstan.calibration.loop import Statuses
from seqstan.calibration.policy import Policy, ScenarioRun, Thresholds
from seqstan.calibration.trials import Sample
from seqstan.simulation.base import SimulatedTrials
from seqstan.simulation.builder import Builder
from seqstan.simulation.focus import targets_of
from seqstan.simulation.sampled_trials import SampledTrials
from seqstan.simulation.stan_values import StanValues
from seqstan.simulation.tables import Tables

_POOL = 20_000  # more would cost time, and hardly lower a correction's error


@dataclass(frozen=True)
class Surrogated:
    """A design's trials as the surrogate decided them, with the `tables` that they point into."""

    policy: Policy
    thresholds: Thresholds
    simulated: SimulatedTrials
    tables: Tables
    sample: Sample
    statuses: Statuses

    @property
    def pool(self) -> int:
        """The number of each run's first trials, from which a check's sample is drawn."""
        return min(self.simulated.trials, _POOL)

    @cached_property
    def values(self) -> dict[Builder, StanValues]:
        groups, policy, thresholds = self.simulated.groups, self.policy, self.thresholds
        return {
            builder: StanValues(
                builder, group, targets_of(policy, thresholds, group.subject), thresholds.final
            )
            for builder, group in zip(self.tables.builders, groups, strict=True)
        }


class Aspect(Protocol):
    """Some outcomes of each trial. A run may have none, or have them for its first trials only."""

    @property
    def smooth(self) -> Collection[str]:
        """The outcomes in which Stan and the surrogate differ a little in every trial."""

    def outcomes(self, run: ScenarioRun) -> Outcomes:
        """The surrogate's."""

    def doubts(self, run: ScenarioRun) -> Mapping[str, Doubt]:
        """Where Stan may differ, by cause. Each cause gets its own part of the sample."""

    def checked(self, source: SampledTrials) -> Mapping[ScenarioRun, Outcomes]:
        """Stan's, for sampled trials that have been through the trial loop."""
