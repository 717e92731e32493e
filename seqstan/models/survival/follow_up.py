"""How long each patient is followed, and what is known of them at a calendar time."""

from dataclasses import dataclass

import numpy as np

from seqstan.arrays import Array
from seqstan.models.patients import Patients
from seqstan.spec.accrual import Accrual

# Times are kept within these, so that draws from a vague prior give finite data.
_SHORTEST, _LONGEST = 1e-30, 1e30
_AT_A_VISIT = 1e-9  # in visits, against rounding error


@dataclass(frozen=True)
class Histories:
    """Patients followed to the end. Each array has shape (trials, patients).

    `patients` has an `entry` in calendar time. Follow-up lasts `time`, which may be infinite, and
    ends at `exit` in calendar time, with an `event` or without.
    """

    patients: Patients
    time: Array
    event: Array
    exit: Array

    @classmethod
    def of(cls, patients: Patients, time: Array, event: Array) -> "Histories":
        return cls(patients, time, event, patients["entry"] + time)

    def first(self, size: int) -> "Histories":
        index = np.s_[:, :size]
        return Histories(
            self.patients.select(index), self.time[index], self.event[index], self.exit[index]
        )

    def last_exit(self) -> Array:
        """When the last follow-up ends that ever does. Shape (trials,)."""
        return np.where(np.isfinite(self.exit), self.exit, self.patients["entry"]).max(axis=1)

    def event_times(self, targets: list[int]) -> Array:
        """The calendar times of those events, or infinity. Shape (trials, targets)."""
        trials, size = self.exit.shape
        times = np.full((trials, size + 1), np.inf)
        np.copyto(times[:, :size], self.exit, where=self.event)
        times.sort(axis=1)
        return times[:, np.clip(targets, 1, size + 1) - 1]


@dataclass(frozen=True)
class FollowUp:
    accrual: Accrual

    def censor(
        self, patients: Patients, rng: np.random.Generator, followed: Array | None = None
    ) -> tuple[Array, Array]:
        """The `time` and `event` that dropout, the cap and visits make of uncensored times.

        Patients have already been `followed` that long, which is negative before they enrol.
        """
        time = self._next_visit(np.maximum(patients["time"], _SHORTEST))
        limit: Array | float = self.accrual.follow_up or np.inf
        if self.accrual.dropout:
            dropout = self._dropout(time.shape, np.array(-1) if followed is None else followed, rng)
            limit = np.minimum(limit, self._next_visit(dropout))
        event = time <= np.minimum(limit * (1 + 1e-12), _LONGEST)
        time = np.minimum(time, limit)
        time[time > _LONGEST] = np.inf
        return time, event

    def cut(self, histories: Histories, now: Array) -> Patients:
        """The data at `now`, which has shape (trials,)."""
        now = now[:, np.newaxis]
        followed = now - histories.patients["entry"]
        enrolled, ended = followed >= 0, histories.exit <= now
        if step := self.accrual.visit_every:
            followed = step * np.floor(followed / step + _AT_A_VISIT)
        time = np.where(ended, histories.time, np.maximum(followed, 0, out=followed))
        flags = {"count": enrolled, "event": histories.event & ended, "at_risk": enrolled & ~ended}
        columns = {name: flag.view(np.int8) for name, flag in flags.items()}
        return histories.patients.with_columns({**columns, "time": time, "calendar_time": now})

    def _next_visit(self, time: Array) -> Array:
        step = self.accrual.visit_every
        return step * np.ceil(time / step * (1 - _AT_A_VISIT)) if step else time

    def _dropout(self, shape: tuple[int, ...], followed: Array, rng: np.random.Generator) -> Array:
        hazard = rng.standard_exponential(shape)
        steps = -np.log1p(-np.array(self.accrual.dropout))
        if (times := self.accrual.dropout_at) is None:
            return np.maximum(followed, 0) + hazard * (self.accrual.dropout_per / steps)
        cumulative = np.append(0, np.cumsum(steps))
        hazard += cumulative[np.searchsorted(times, followed, side="right")]
        passed = sum((hazard >= edge for edge in cumulative[1:]), np.int32(0))
        return np.append(times, np.inf)[passed]
