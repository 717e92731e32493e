"""How long each patient is followed, and what is known of them at a calendar time."""

from dataclasses import dataclass, replace

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.spec.accrual import Accrual
from seqstan.trial.patients import Patients

# Times are kept within these, so that draws from a vague prior give finite data.
_SHORTEST, _LONGEST = 1e-30, 1e30
_AT_A_VISIT = 1e-9  # in visits, against rounding error


@dataclass(frozen=True)
class Histories:
    """Patients followed to the end. Each array has shape (trials, patients).

    `patients` has an `entry` in calendar time. Follow-up lasts `time`, which may be infinite, and
    ends at `exit` in calendar time, with an `event` or without. Only those who `joined` count.
    """

    patients: Patients
    time: Array
    event: Array
    exit: Array
    joined: Array | bool = True

    @classmethod
    def of(cls, patients: Patients, time: Array, event: Array) -> "Histories":
        return cls(patients, time, event, patients["entry"] + time)

    def first(self, size: int) -> "Histories":
        index = np.s_[:, :size]
        joined = self.joined if isinstance(self.joined, bool) else self.joined[index]
        time, event, exit_ = (values[index] for values in (self.time, self.event, self.exit))
        return Histories(self.patients.select(index), time, event, exit_, joined)

    def where(self, kept: Array, others: "Histories") -> "Histories":
        """These patients in the places that are `kept`, and the `others` in the rest."""
        columns = {k: np.where(kept, v, others.patients[k]) for k, v in self.patients.items()}
        names = ("time", "event", "exit", "joined")
        merged = (np.where(kept, getattr(self, name), getattr(others, name)) for name in names)
        return Histories(Patients(self.patients.arms, columns), *merged)

    def among(self, joined: Array) -> "Histories":
        """As if enrolment had closed to the others."""
        return replace(self, event=self.event & joined, joined=joined)

    def last_entry(self) -> Array:
        return self.patients["entry"].max(axis=1, where=self.joined, initial=0)

    def last_exit(self) -> Array:
        """When the last follow-up ends that ever does. Shape (trials,)."""
        ends = np.where(np.isfinite(self.exit), self.exit, self.patients["entry"])
        return ends.max(axis=1, where=self.joined, initial=0)

    def event_times(self, targets: list[int] | Array) -> Array:
        """The calendar times of those events, or infinity. Shape (trials, targets).

        Each trial may have a row of `targets` of its own.
        """
        trials, size = self.exit.shape
        times = np.full((trials, size + 1), np.inf)
        np.copyto(times[:, :size], self.exit, where=self.event)
        times.sort(axis=1)
        return np.take_along_axis(times, np.atleast_2d(np.clip(targets, 1, size + 1) - 1), axis=1)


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
            dropout = self.dropout(time.shape, np.array(-1) if followed is None else followed, rng)
            limit = np.minimum(limit, self._next_visit(dropout))
        event = time <= np.minimum(limit * (1 + 1e-12), _LONGEST)
        time = np.minimum(time, limit)
        time[time > _LONGEST] = np.inf
        return time, event

    def cut(self, histories: Histories, now: Array) -> Patients:
        """The data at `now`, which has shape (trials,)."""
        now = now[:, np.newaxis]
        followed = now - histories.patients["entry"]
        ended = histories.exit <= now
        if histories.joined is not True:
            followed, ended = np.where(histories.joined, followed, -1), ended & histories.joined
        enrolled = followed >= 0
        if step := self.accrual.visit_every:
            followed = step * np.floor(followed / step + _AT_A_VISIT)
        # As np.where(ended, ...) would give, which is slow when patients fall either way by chance.
        time = np.minimum(histories.time, np.maximum(followed, ended * _LONGEST, out=followed))
        flags = {"count": enrolled, "event": histories.event & ended, "at_risk": enrolled & ~ended}
        columns = {name: flag.view(np.int8) for name, flag in flags.items()}
        return histories.patients.with_columns({**columns, "time": time, "calendar_time": now})

    def _next_visit(self, time: Array) -> Array:
        step = self.accrual.visit_every
        return step * np.ceil(time / step * (1 - _AT_A_VISIT)) if step else time

    def dropout(self, shape: tuple[int, ...], followed: Array, rng: np.random.Generator) -> Array:
        """When patients leave who have been `followed` that long, which is negative at first."""
        hazard = rng.standard_exponential(shape)
        steps = -np.log1p(-np.array(self.accrual.dropout))
        if (times := self.accrual.dropout_at) is None:
            return np.maximum(followed, 0) + hazard * (self.accrual.dropout_per / steps)
        cumulative = np.append(0, np.cumsum(steps))
        hazard += cumulative[np.searchsorted(times, followed, side="right")]
        passed = sum((hazard >= edge for edge in cumulative[1:]), np.int32(0))
        return np.append(times, np.inf)[passed]


def observed_follow_up(patients: Patients, accrual: Accrual, planned_now: float) -> Patients:
    """Add `at_risk`, `entry` and `calendar_time`.

    Without `dropped_out`, every patient censored before the cap is at risk, unless the design
    analyses completed follow-up only. Without `entry`, the trial is at `planned_now`, or its
    longest follow-up if that is later, and those at risk were seen today.
    """
    time, event = patients["time"], patients["event"] > 0
    cap = accrual.follow_up or np.inf
    if time.max(initial=0) > cap * (1 + 1e-9):
        raise InputError(
            f"The data have a time of {time.max():g}, but accrual.follow_up = {cap:g}. Use the "
            "spec's unit of time, and censor each patient when follow-up ends."
        )
    complete = not accrual.paced or (accrual.delay or 0) >= cap
    dropped_out = patients.get("dropped_out", np.full(time.shape, complete))
    if not np.isin(dropped_out, (0, 1)).all():
        raise InputError("The column dropped_out must be 1 for a dropout and 0 for anyone else.")
    at_risk = ~event & (dropped_out == 0) & (time < cap * (1 - 1e-9))

    if "entry" in patients and accrual.paced and patients.size:
        entry = patients["entry"] - patients["entry"].min()
        now = (entry + time).max()
    else:
        now = max(planned_now, time.max(initial=0))
        entry = np.where(at_risk & accrual.paced, now - time, 0.0)
    columns = {name: values for name, values in patients.items() if name != "dropped_out"}
    flags = {"event": event.astype(np.int8), "at_risk": at_risk.astype(np.int8)}
    return Patients(patients.arms, columns | flags | {"entry": entry, "calendar_time": now})
