"""When the arms of a platform trial open. Stages and analyses are counted from 0."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from seqstan.arrays import Array


@dataclass(frozen=True)
class Lineup:
    """A platform's arms, in the order in which they wait for a place.

    `ages` are the stages for which an arm has enrolled by each of its own analyses, and `opens`
    has the first stage in which each arm may open.
    """

    ages: tuple[int, ...]
    opens: tuple[int, ...]
    most_open: int

    def admitted(self, stage: int, waiting: Array, enrolling: Array) -> Array:
        """Mark the `waiting` arms that open in that stage. All have shape (arms, trials)."""
        ready = waiting & (np.array(self.opens) <= stage)[:, np.newaxis]
        taken = enrolling.sum(axis=0, dtype=np.int8)
        for own in ready:
            own &= taken < self.most_open
            taken += own
        return ready

    @cached_property
    def planned(self) -> tuple[int, ...]:
        """The stage in which each arm opens if none stops early."""
        opened = np.full((len(self.opens), 1), -1)
        for stage in range(max(self.opens) + len(self.opens) * self.ages[-1]):
            waiting = opened < 0
            enrolling = ~waiting & (opened + self.ages[-1] > stage)
            opened[self.admitted(stage, waiting, enrolling)] = stage
        return tuple(opened[:, 0].tolist())

    @property
    def stages(self) -> int:
        """The most stages that the platform can take, as an early stop never delays its end."""
        return max(self.planned) + self.ages[-1]

    @property
    def planned_open(self) -> Array:
        """Mark the arms that enrol if none stops early, with shape (stages, arms)."""
        age = np.arange(self.stages)[:, np.newaxis] - self.planned
        return (age >= 0) & (age < self.ages[-1])
