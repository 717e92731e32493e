"""Times to an event: patients enter, have events or leave, and analyses cut across them."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.limits import MAX_SAMPLE_SIZE
from seqstan.spec import Spec
from seqstan.spec.accrual import Accrual
from seqstan.spec.messages import BadKeyError
from seqstan.spec.platform import STAGE
from seqstan.trial.course import Batch, Look, Outcomes
from seqstan.trial.follow_up import (
    censor,
    cut,
    event_dates,
    last_entry,
    last_exit,
    observed_follow_up,
    with_histories,
)
from seqstan.trial.observation import Cohort, Enrol, Observation, refuse_clusters, refuse_covariates
from seqstan.trial.patients import Patients, first_places, first_rows, tally
from seqstan.trial.precision import DOUBLE, Precision
from seqstan.trial.recruitment import DatedRecruitment, filled, sizes_by_arm
from seqstan.trial.steering import Steering
from seqstan.trial.timetable import Timetable

_OWN_COLUMNS = ("entry", "dropped_out", "at_risk", "calendar_time", "survived")
_SPARE_PLACES = 1.3  # filled in a stage, as a multiple of those that it is expected to reach


class EventTimes(Observation):
    """An analysis sees the follow-up so far of a set number of patients.

    Without a pace of enrolment all enter at time 0, and it waits until their follow-up has ended.
    """

    _recruited_by = DatedRecruitment
    recruitment: DatedRecruitment

    def __init__(self, model: Outcomes, spec: Spec, n: int) -> None:
        refuse_covariates(spec, _OWN_COLUMNS)
        refuse_clusters(spec)
        accrual = spec.accrual or Accrual()
        if spec.analyses.count != "patients":
            accrual.refuse(["delay"], "only an analysis that counts patients waits for them")
        super().__init__(model, spec, n, [accrual.delay or 0.0])
        self._stops_enrolment = spec.stops_enrolment

    @property
    def hides_places(self) -> bool:
        return bool(self._accrual.random and self._accrual.delay and self._stops_enrolment)

    @cached_property
    def planned(self) -> Timetable:
        return self._by_dates(self.recruitment.entry[np.newaxis])

    def timetable(self, trials: int, rng: Generator) -> Timetable:
        if not self._accrual.random:
            return self.planned
        return self._by_dates(self.recruitment.dates(trials, rng))

    def _by_dates(self, entry: Array) -> Timetable:
        """From every place's date. The last analysis' time is not known yet."""
        totals = np.array([self.recruitment.allocation.totals])
        if not self._accrual.paced:
            return Timetable(totals, np.empty(0), entry=entry)
        time = entry[:, totals[0] - 1] + self._waits[0]
        enrolled = self._passed(time, entry) if self._waits[0] else totals
        return Timetable(enrolled, np.empty(0), time, entry=entry)

    def _passed(self, times: Array, entry: Array) -> Array:
        return np.column_stack([self.recruitment.passed(time, entry) for time in times.T])

    @property
    def _precision(self) -> Precision:
        """A delay or a visit can end just as a patient enters, and rounding must not part them."""
        can_tie = self._accrual.paced and (self._accrual.delay or self._accrual.visit_every)
        return DOUBLE if can_tie else self._model.precision

    def histories(self, parameters: Batch, new: Patients, rng: Generator) -> Patients:
        time, event = self._followed(parameters, new, -1, rng)
        return with_histories(new, time, event, new["entry"] + time)

    def follow_up_time(self) -> float:
        if not self._accrual.follow_up:
            remedy = "a platform's stage waits until its follow-up has ended. Say how long that is."
            raise BadKeyError("accrual.follow_up", None, remedy)
        return self._accrual.follow_up

    def completed(self, histories: Patients) -> Patients:
        return cut(histories, last_exit(histories), self._accrual)

    def looks(self, cohort: Cohort, analyses: Sequence[int], follow_up: bool) -> list[Look]:
        looks, paced = [], self._accrual.paced
        for t, time in zip(analyses, self._times(cohort, analyses).T, strict=True):
            enrolled, seen = self._at(cohort, t, time)
            measures = dict(zip(seen.arms, sizes_by_arm(enrolled), strict=True))
            measures |= {"events": tally(seen["event"]), **self._by_subgroup(enrolled)}
            measures |= {"time": time} if paced else {}
            measures |= self._shortfall(cohort.histories, t, measures["events"])
            followed_up = None
            if follow_up:
                end = np.maximum(self._last_analysis(enrolled, _places(cohort.histories)), time)
                followed_up = cut(enrolled, end, self._accrual)
                events = tally(followed_up["event"])
                measures |= {"follow_up_time": end, "follow_up_events": events}
            looks.append(Look(seen, measures, followed_up))
        return looks

    def finish(
        self, resumed: Patients, new: list[Patients], parameters: Batch, rng: Generator
    ) -> Patients:
        observed, names = resumed.select(0), ["arm", *self._model.covariates.names]
        names += [STAGE] if STAGE in resumed and STAGE not in names else []
        parts, precision = (resumed, *new), self._precision
        known = {name: np.hstack([each[name] for each in parts]) for name in names}
        entry = np.hstack([each["entry"][0] for each in parts], dtype=precision)
        everyone = Patients(resumed.arms, known | {"entry": entry})
        now = precision(observed["calendar_time"].max(initial=0))
        followed, seen = np.full(everyone.size, -1, precision), np.zeros(everyone.size, bool)
        followed[: observed.size], seen[: observed.size] = observed["time"], observed["event"]
        rows = np.flatnonzero(
            np.append(observed["at_risk"], np.ones(everyone.size - observed.size))
        )
        ongoing = {name: values.take(rows, axis=1) for name, values in known.items()}
        ongoing |= {"entry": entry[rows], "survived": np.maximum(followed[rows], 0)}
        at_risk = Patients(resumed.arms, ongoing).placed(rows + 1)
        drawn = self._followed(parameters, at_risk, followed[rows], rng)
        # Every row is taken from what is known, or from what was drawn: quicker than scattering.
        source = np.arange(everyone.size)
        source[rows] = everyone.size + np.arange(len(rows))
        time, event = (
            np.hstack([np.broadcast_to(old, everyone.shape), later]).take(source, axis=1)
            for old, later in zip((followed, seen), drawn, strict=True)
        )
        # Rounding must not carry what has been observed past the present.
        exit_date = np.minimum(entry + time, np.where(source < everyone.size, now, np.inf))
        histories = with_histories(everyone, time, event, exit_date)
        end = self._last_analysis(histories, np.array([[self.recruitment.allocation.totals[-1]]]))
        return cut(histories, np.maximum(end, now), self._accrual)

    def observe(self, patients: Patients) -> Patients:
        entry = self.recruitment.entry
        planned = float(entry[min(patients.size, len(entry)) - 1]) + (self._accrual.delay or 0)
        if "entry" in patients:
            order = np.argsort(patients["entry"], kind="stable")
            patients = patients.select(order).placed(1 + np.arange(patients.size))
        return observed_follow_up(self._model.prepare(patients), self._accrual, planned)

    def _followed(
        self, parameters: Batch, patients: Patients, followed: Array | float, rng: Generator
    ) -> tuple[Array, Array]:
        """Draw the `time` and `event` of patients who have been `followed` so long, or -1."""
        uncensored, leaves = self._uncensored(parameters, patients, rng), None
        if self.dropout.occurs(parameters):
            leaves = self.dropout.times(parameters, patients, followed, rng, self._precision)
        return censor(uncensored, leaves, self._accrual)

    def _uncensored(self, parameters: Batch, patients: Patients, rng: Generator) -> Array:
        if not patients.size:
            return np.zeros(patients.shape, self._precision)
        time = self._model.simulate(parameters, patients, rng)["time"]
        if not (time >= 0).all():
            remedy = "Check cumulative_hazard and time_at_hazard at the scenario's values."
            raise InputError(f"{self._model.label} gave a negative or NaN event time. {remedy}")
        return time.astype(self._precision, copy=False)

    def _times(self, cohort: Cohort, analyses: Sequence[int]) -> Array:
        """The calendar times of those analyses. Shape (trials, analyses)."""
        histories = cohort.histories
        if not self._accrual.paced:
            analysed = (first_rows(histories, self._sizes[t]) for t in analyses)
            return np.column_stack([last_exit(each) for each in analysed])
        assert cohort.timetable.time is not None
        times = cohort.timetable.time + np.zeros((histories.shape[0], 1))
        if len(self._sizes) - 1 in analyses:
            times[:, -1] = np.maximum(self._end(histories), times[:, :-1].max(axis=1, initial=0))
        return times[:, analyses]

    def _at(self, cohort: Cohort, analysis: int, time: Array) -> tuple[Patients, Patients]:
        """The histories of those who have enrolled by that analysis, and the data that it sees."""
        seen = cut(first_rows(cohort.histories, self._sizes[analysis]), time, self._accrual)
        return first_places(cohort.histories, cohort.timetable.enrolled[:, analysis]), seen

    def _shortfall(self, histories: Patients, analysis: int, events: Array) -> dict[str, Array]:
        """The measure of whether an analysis lacks the events that it waits for, if it does."""
        return {}

    def _end(self, histories: Patients) -> Array:
        """Each trial's time at which follow-up closes, if no number of events closes it first."""
        wait = self._accrual.final_follow_up
        return last_exit(histories) if wait is None else last_entry(histories) + wait

    def _last_analysis(self, histories: Patients, places: Array) -> Array:
        """The time of the last analysis, in trials that were to fill so many `places`."""
        return self._end(histories)


class _OpenEnrolment(EventTimes):
    """An analysis sees all who have enrolled by then, however many they are."""

    def _at(self, cohort: Cohort, analysis: int, time: Array) -> tuple[Patients, Patients]:
        passed = self.recruitment.passed(time, cohort.timetable.entry)
        enrolled = first_rows(cohort.histories, int(passed.max()))
        seen = cut(enrolled, time, self._accrual)
        return enrolled.with_columns({"count": seen["count"]}), seen


class CalendarDriven(_OpenEnrolment):
    """An analysis is held at a set time."""

    def __init__(self, model: Outcomes, spec: Spec, n: int) -> None:
        super().__init__(model, spec, n)
        self._accrual.refuse(["final_follow_up"], "the last analysis has its time under [analyses]")

    def size_of(self, observed: Patients) -> int:
        return round(float(observed["calendar_time"].max(initial=0)))

    def _by_dates(self, entry: Array) -> Timetable:
        time = np.array([self._sizes], float)
        return Timetable(self._passed(time, entry), np.empty(0), time, entry=entry)

    def _times(self, cohort: Cohort, analyses: Sequence[int]) -> Array:
        return np.tile(np.array(self._sizes, float)[analyses], (cohort.histories.shape[0], 1))

    def _last_analysis(self, histories: Patients, places: Array) -> Array:
        return np.full(histories.shape[0], float(self._sizes[-1]))


class EventDriven(_OpenEnrolment):
    """An analysis is held at a set number of events."""

    def planned_sizes(self) -> list[dict[str, float]]:
        sizes = zip(super().planned_sizes(), self._sizes, strict=True)
        return [size | {"events": events} for size, events in sizes]

    def advance(
        self, enrol: Enrol, steering: Steering, timetable: Timetable, carried: dict[str, Array]
    ) -> Cohort:
        """Simulate the whole plan, and amend the places that each stage reaches.

        How far a stage reaches differs from trial to trial, and depends on its own patients. A
        place that it does not reach has no bearing on its analysis, so it may stay as it was.
        """
        place = np.arange(self.recruitment.places)
        planned, passed = enrol(0, place), partial(self.recruitment.passed, dates=timetable.entry)
        columns = {name: np.array(values, order="C") for name, values in planned.items()}
        cohort = Cohort(Patients(planned.arms, columns), True, timetable)  # views of the columns
        now = self._times(cohort, [0])[:, 0]
        for stage in range(1, len(steering.weights) + 1):
            # Each trial's first `settled` places are as this stage has them.
            cohort, settled = cohort._replace(now=now), passed(now)[:, np.newaxis]
            if settled.min() == len(place):
                break
            if steering.places == "lost":
                kept = steering.filled(stage, columns)
                np.copyto(columns["count"], kept, where=place >= settled)
                settled[:] = len(place)
            elif self._slows:
                assert timetable.entry is not None
                eligible = steering.eligible(self.recruitment.shares, len(now))
                timetable.entry[:] = self._slowed(timetable, eligible, stage, now)
                columns["entry"][:] = timetable.entry
                columns["calendar_time"][:] = timetable.entry + columns["time"]
            while True:
                now = self._times(cohort, [stage])[:, 0]
                if (short := np.max(passed(now) - settled[:, 0])) <= 0:
                    break
                places = settled + np.arange(math.ceil(short * _SPARE_PLACES))
                new, exists = enrol(stage, places.clip(max=place[-1])), places < len(place)
                cells = (places + len(place) * np.arange(len(places))[:, np.newaxis])[exists]
                for name, values in columns.items():
                    values.put(cells, new[name][exists])
                settled += places.shape[1]
        return cohort._replace(now=now)

    def size_of(self, observed: Patients) -> int:
        return int(observed["event"].sum())

    def _totals(self) -> tuple[int, ...]:
        accrual, purpose = self._accrual, "analyses that count events need"
        if not (accrual.patients or accrual.patients_per_event):
            remedy = f"{purpose} a limit on enrolment. Give patients or patients_per_event."
            raise BadKeyError("accrual.patients", None, remedy)
        if not accrual.paced:
            raise BadKeyError("accrual.duration", None, f"{purpose} a pace. Give duration or rate.")
        ratio = Fraction(accrual.patients_per_event or 1).limit_denominator(10**6)
        by_ratio = min(max(math.ceil(self._sizes[-1] * ratio), 2), MAX_SAMPLE_SIZE)
        return (accrual.patients or by_ratio,) * len(self._sizes)

    def _targets(self, analyses: Sequence[int], places: Array) -> Array:
        """The events to wait for: fewer, in proportion, in a trial that has lost places."""
        planned, every = np.take(self._sizes, analyses), self.recruitment.places
        return -(-planned * np.minimum(places, every) // every)

    def _times(self, cohort: Cohort, analyses: Sequence[int]) -> Array:
        histories = cohort.histories
        due = self._due(histories, self._targets(analyses, _places(histories)))
        return np.maximum(due, np.reshape(cohort.now, (-1, 1)))

    def _shortfall(self, histories: Patients, analysis: int, events: Array) -> dict[str, Array]:
        target = self._targets([analysis], _places(histories))[:, 0]
        return {"short_of_target": (events < target).astype(int)}

    def _last_analysis(self, histories: Patients, places: Array) -> Array:
        return self._due(histories, self._targets([-1], places))[:, 0]

    def _due(self, histories: Patients, targets: Array) -> Array:
        """The times at which those numbers of events are reached, or else follow-up closes."""
        dates = event_dates(histories, targets)
        if self._accrual.final_follow_up is not None:
            dates = np.minimum(dates, self._end(histories)[:, np.newaxis])
        if self._accrual.final_follow_up is not None or np.isinf(dates).any():
            dates = np.minimum(dates, last_exit(histories)[:, np.newaxis])
        return dates


def _places(histories: Patients) -> Array:
    """The number of places that are filled. Shape (trials or 1, 1)."""
    if (present := filled(histories)) is True:
        return np.array([[histories.size]])
    return np.sum(present, axis=1, keepdims=True)
