"""Trials in calendar time: patients enter, have events or leave, and analyses cut across them."""

import copy
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.limits import MAX_SAMPLE_SIZE
from seqstan.spec import Spec
from seqstan.spec.accrual import Accrual
from seqstan.spec.messages import BadKeyError
from seqstan.trial.allocation import Allocation
from seqstan.trial.course import Batch, Look, Outcomes
from seqstan.trial.enrolment import Schedule
from seqstan.trial.follow_up import FollowUp, Histories, observed_follow_up
from seqstan.trial.patients import Patients
from seqstan.trial.steering import Steering

_OWN_COLUMNS = ("entry", "dropped_out", "at_risk", "calendar_time", "survived")


class EventCourse:
    """Rows are patients in order of entry. Without a pace of enrolment all enter at time 0."""

    def __init__(self, model: Outcomes, spec: Spec, n: int) -> None:
        self._model, self._accrual = model, spec.accrual or Accrual()
        self._follow_up = FollowUp(self._accrual)
        self._by_events = spec.analyses.count == "events"
        self._sizes = totals = spec.analyses.sizes_at(n)
        _check(spec, self._accrual)
        if self._by_events:
            totals = (self._patients_for(totals[-1]),) * len(totals)
        self.allocation = Allocation.of(spec.analyses, model.arms, totals)
        self._entry = np.zeros(self.rows)  # of every place, even if some are lost
        if self._accrual.paced:
            self._entry = Schedule.of(self._accrual, self.rows).entry(np.arange(self.rows) + 1)

    @property
    def rows(self) -> int:
        return self.allocation.totals[-1]

    @property
    def has_pending(self) -> bool:
        return self._accrual.paced and len(self._sizes) > 1

    def planned_sizes(self) -> list[dict[str, float]]:
        sizes = self.allocation.planned_sizes()
        if not self._by_events:
            return sizes
        return [size | {"events": events} for size, events in zip(sizes, self._sizes, strict=True)]

    def run(
        self, parameters: Batch, trials: int, rng: np.random.Generator, follow_up: bool = False
    ) -> list[Look]:
        patients = self._enrol(self.allocation.sequence(trials, rng), self._entry, rng)
        uncensored = self._event_times(parameters, patients, rng)
        histories = Histories.of(patients, *self._follow_up.censor(uncensored, rng))
        times = self._analysis_times(histories)
        enrolled = np.searchsorted(self._entry, times, side="right")
        if not self._accrual.paced:
            enrolled = np.broadcast_to(self._sizes, times.shape)
        looks = []
        for t, size in enumerate(self._sizes):
            analysed = histories.first(int(enrolled[:, t].max()) if self._by_events else size)
            seen = self._follow_up.cut(analysed, times[:, t])
            joined = np.arange(self.rows) < enrolled[:, t, np.newaxis]
            measures = self._measures(patients, joined, seen, times[:, t], size)
            followed_up = None
            if follow_up:
                most = int(enrolled[:, t].max())
                closed = histories.first(most).among(joined[:, :most])
                end = np.maximum(self._last_analysis(closed), times[:, t])
                followed_up = self._follow_up.cut(closed, end)
                events = followed_up["event"].sum(axis=1)
                measures |= {"follow_up_time": end, "follow_up_events": events}
            looks.append(Look(seen, measures, followed_up))
        return looks

    def run_steered(
        self, parameters: Batch, trials: int, rng: np.random.Generator, steering: Steering
    ) -> Look:
        planned, histories = self.allocation.sequence(trials, rng), None
        time, passed = np.zeros(trials), np.zeros(planned.shape, bool)
        for t, size in enumerate(self._sizes[: len(steering.weights) + 1]):
            # How far enrolment gets depends on the events, so every later place is filled anew.
            arms, filled = steering.sequence(t, planned, self.allocation.shares[t], rng)
            patients = self._enrol(arms, self._entry, rng)
            ends = self._follow_up.censor(self._event_times(parameters, patients, rng), rng)
            fresh = Histories.of(patients, *ends).among(filled)
            histories = fresh if histories is None else histories.where(passed, fresh)
            target = self._events_for(size, np.sum(histories.joined, axis=1, keepdims=True))
            if self._by_events:
                due = np.minimum(self._end(histories), histories.event_times(target)[:, 0])
            else:
                due = self._analysis_times(histories)[:, t]
            time = np.maximum(time, due)
            passed = np.arange(self.rows) < size
            if self._accrual.paced:
                passed = self._entry <= time[:, np.newaxis]
        assert histories is not None
        seen = self._follow_up.cut(histories.first(self.rows if self._by_events else size), time)
        joined = passed & histories.joined
        return Look(seen, self._measures(histories.patients, joined, seen, time, target[:, 0]))

    def towards(self, sizes: Sequence[int]) -> "EventCourse":
        course = copy.copy(self)
        course.allocation = Allocation.ending_with(self._model.arms, sizes)
        course._sizes = (int(self._events_for(self._sizes[-1], np.array(sum(sizes)))),)
        return course

    def _events_for(self, planned: int, places: Array) -> Array:
        """A trial that has lost places waits for fewer events, in proportion."""
        return -(-planned * np.minimum(places, len(self._entry)) // len(self._entry))

    def _measures(
        self, patients: Patients, joined: Array, seen: Patients, time: Array, target: Array | int
    ) -> dict[str, Array]:
        measures = {arm: (joined & patients.in_arm(arm)).sum(axis=1) for arm in seen.arms}
        measures["events"] = seen["event"].sum(axis=1)
        if self._accrual.paced:
            measures["time"] = time
        if self._by_events:
            measures["short_of_target"] = (measures["events"] < target).astype(int)
        return measures

    def finish(
        self,
        observed: Patients,
        parameters: Batch,
        futures: int,
        rng: np.random.Generator,
        pending: Patients | None = None,
        enrolling: bool = True,
    ) -> Patients:
        now = float(observed["calendar_time"].max(initial=0))
        names = ("arm", *self._model.covariates.names, "entry")
        known = _only(observed, names)
        if pending is not None:
            entry = now if self._accrual.paced else 0.0
            known = known.joined(pending.with_columns({"entry": entry}))
        enrolled = np.bincount(known["arm"].astype(int), minlength=len(known.arms))
        arms = self.allocation.remaining_sequence(enrolled, futures, rng)
        entries = self._remaining_entries(known.size, now)
        if (wanted := arms.shape[1]) != len(entries):  # the others' places have been lost
            passed = np.searchsorted(self._entry, known["entry"].max(initial=0), side="right")
            entries = self._remaining_entries(max(min(passed, len(self._entry) - wanted), 0), now)
            entries = entries[(1 + np.arange(wanted)) * len(entries) // max(wanted, 1) - 1]
        if not enrolling:
            unseen = np.searchsorted(self._entry[known.size :], now, side="right")
            entries = entries[: unseen if pending is None else 0]
        new = self._enrol(arms[:, : len(entries)], entries, rng)
        everyone = known.repeated(futures).joined(new)

        later = (0, everyone.size - observed.size)
        ended = np.pad(observed["at_risk"] == 0, later)
        followed = np.pad(observed["time"].astype(float), later, constant_values=-1)
        time, event = (
            np.tile(seen, (futures, 1)) for seen in (followed, np.pad(observed["event"] > 0, later))
        )
        ongoing = everyone.select(np.s_[:, ~ended])
        survivors = ongoing.with_columns({"survived": np.maximum(followed[~ended], 0)})
        uncensored = self._event_times(parameters, survivors, rng)
        time[:, ~ended], event[:, ~ended] = self._follow_up.censor(
            uncensored, rng, followed[~ended]
        )
        histories = Histories.of(everyone, time, event)
        # Rounding must not carry what has been observed past the present.
        np.minimum(histories.exit, now, out=histories.exit, where=ended)
        return self._follow_up.cut(histories, np.maximum(self._last_analysis(histories), now))

    def observe(self, patients: Patients) -> Patients:
        planned = self._entry[min(patients.size, self.rows) - 1] + (self._accrual.delay or 0)
        if "entry" in patients:
            order = np.argsort(patients["entry"], kind="stable")
            patients = patients.select(order).placed(1 + np.arange(patients.size))
        return observed_follow_up(self._model.prepare(patients), self._accrual, planned)

    def size_of(self, observed: Patients) -> int:
        return int(observed["event" if self._by_events else "count"].sum())

    def _patients_for(self, events: int) -> int:
        if self._accrual.patients:
            return self._accrual.patients
        ratio = Fraction(self._accrual.patients_per_event or 1).limit_denominator(10**6)
        return min(max(math.ceil(events * ratio), 2), MAX_SAMPLE_SIZE)

    def _event_times(
        self, parameters: Batch, patients: Patients, rng: np.random.Generator
    ) -> Patients:
        if not patients.size:
            return patients.with_columns({"time": 0.0})
        uncensored = self._model.simulate(parameters, patients, rng)
        if not (uncensored["time"] >= 0).all():
            remedy = "Check cumulative_hazard and time_at_hazard at the scenario's values."
            raise InputError(f"{self._model.label} gave a negative or NaN event time. {remedy}")
        return uncensored

    def _end(self, histories: Histories) -> Array:
        """The latest that the last analysis can be. Shape (trials,)."""
        if (wait := self._accrual.final_follow_up) is None:
            return histories.last_exit()
        planned = histories.last_entry() + wait
        return np.minimum(planned, histories.last_exit()) if self._by_events else planned

    def _last_analysis(self, histories: Histories) -> Array:
        end = self._end(histories)
        if self._by_events:
            end = np.minimum(end, histories.event_times([self._sizes[-1]])[:, 0])
        return end

    def _analysis_times(self, histories: Histories) -> Array:
        """Shape (trials, analyses)."""
        end = self._end(histories)[:, np.newaxis]
        if self._by_events:
            return np.minimum(end, histories.event_times(list(self._sizes)))
        if not self._accrual.paced:
            return np.column_stack([histories.first(size).last_exit() for size in self._sizes])
        interims = self._entry[np.array(self._sizes[:-1], dtype=int) - 1]
        interims = np.tile(interims + (self._accrual.delay or 0), (len(end), 1))
        return np.maximum.accumulate(np.hstack([interims, end]), axis=1)

    def _enrol(self, arm: Array, entry: Array, rng: np.random.Generator) -> Patients:
        columns = {"arm": arm, "entry": entry}
        return Patients(self._model.arms, columns | self._model.covariates.sample(arm.shape, rng))

    def _remaining_entries(self, enrolled: int, now: float) -> Array:
        """A real trial that is ahead of its plan or behind it goes on at the planned pace."""
        entries = self._entry[enrolled:]
        if not self._accrual.paced or not entries.size:
            return entries
        earliest = self._entry[enrolled - 1] if enrolled else 0.0
        return entries + (now - np.clip(now, earliest, entries[0] + (self._accrual.delay or 0)))


def _only(patients: Patients, names: tuple[str, ...]) -> Patients:
    return Patients(patients.arms, {name: patients[name] for name in names})


def _check(spec: Spec, accrual: Accrual) -> None:
    for name in spec.covariates.names:
        if name in _OWN_COLUMNS:
            raise BadKeyError(f"covariates.{name}", None, "that name is taken. Use another.")
    if spec.analyses.count == "patients":
        reason = 'n sets the number of patients, unless count = "events" under [analyses]'
        accrual.refuse(("patients", "patients_per_event"), reason)
        return
    accrual.refuse(["delay"], "an analysis is held as soon as its events have occurred")
    purpose = "analyses that count events need"
    if not (accrual.patients or accrual.patients_per_event):
        remedy = f"{purpose} a limit on enrolment. Give patients or patients_per_event."
        raise BadKeyError("accrual.patients", None, remedy)
    if not accrual.paced:
        raise BadKeyError("accrual.duration", None, f"{purpose} a pace. Give duration or rate.")
    if len(set(spec.analyses.shares(2))) > 1:
        remedy = "enrolment does not follow the stages when events are counted. Give one ratio."
        raise BadKeyError("analyses.allocation", spec.analyses.allocation, remedy)
