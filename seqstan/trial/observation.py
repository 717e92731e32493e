"""What every kind of observation provides: when the analyses come, and what each one sees."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from seqstan.arrays import Array
from seqstan.spec import Spec
from seqstan.spec.accrual import Accrual
from seqstan.spec.messages import BadKeyError
from seqstan.spec.subgroups import SUBGROUP
from seqstan.trial.course import Batch, Look, Outcomes
from seqstan.trial.dropout import Dropout
from seqstan.trial.patients import RANDOMIZED, Patients, concatenated, first_rows
from seqstan.trial.precision import Precision
from seqstan.trial.recruitment import Recruitment
from seqstan.trial.steering import Steering
from seqstan.trial.timetable import Timetable, at_random, by_dates, evenly, slowed, unpaced

# Simulates the histories of the patients whom a `Recruiter` gives for that stage and those places.
Enrol = Callable[[int, Array], Patients]


class Cohort(NamedTuple):
    """The patients of many trials, with their histories: all that will ever be seen of them.

    No analysis that is still to be held can come before the calendar time `now`.
    """

    histories: Patients
    steered: bool
    timetable: Timetable
    now: Array | float = 0.0


class Observation(ABC):
    """How the outcomes of recruited patients come to be known.

    `waits` run from a patient's entry to each of their outcomes, in order. The rows hold `sums`
    for a grouped model.
    """

    sums = False
    _recruited_by = Recruitment

    def __init__(self, model: Outcomes, spec: Spec, n: int, waits: Sequence[float]) -> None:
        self._model, self._accrual, self._waits = model, spec.accrual or Accrual(), waits
        self._count, self._sizes = spec.analyses.count, spec.analyses.sizes_at(n)
        self.dropout, self._slows = Dropout(spec, model.arms), slows(spec)
        self._subgroups = tuple(spec.subgroups.shares) if spec.subgroups else ()
        self.recruitment = self._recruited_by(model, spec, self._totals(), self._precision)

    def _totals(self) -> tuple[int, ...]:
        """The places at the end of each stage of the randomization."""
        if self._count == "time":
            self._accrual.refuse(["patients_per_event"], "no events are counted")
            return (self._accrual.patients or 0,) * len(self._sizes)
        reason = 'n sets the number of patients, unless count = "events" or "time" under [analyses]'
        self._accrual.refuse(("patients", "patients_per_event"), reason)
        return self._sizes

    @property
    def _precision(self) -> Precision:
        return self._model.precision

    @property
    def has_pending(self) -> bool:
        return self._accrual.paced and len(self._sizes) > 1

    @property
    def hides_places(self) -> bool:
        """Whether a prediction needs numbers of patients that differ by trial and are not seen."""
        return False

    @cached_property
    def planned(self) -> Timetable:
        """The timetable of patients who enter at even steps."""
        if not self._accrual.paced:
            return unpaced(self._sizes, self._waits)
        return evenly(self.recruitment.pace, self._count, self._sizes, self._waits)

    def timetable(self, trials: int, rng: Generator) -> Timetable:
        if not self._accrual.random:
            return self.planned
        return at_random(self.recruitment.pace, self._count, self._sizes, self._waits, trials, rng)

    def steered_timetable(self, trials: int, rng: Generator, steering: Steering) -> Timetable:
        """The timetable, with the later places filled more slowly once a subgroup has closed."""
        if not self._slows:
            return self.timetable(trials, rng)
        entry, alike = self.recruitment.dates(trials, rng), np.arange(trials)
        eligible = steering.eligible(self.recruitment.shares, trials)
        if len(entry) == 1:  # trials that closed the same subgroups then have the same dates
            eligible, alike = np.unique(eligible, axis=0, return_inverse=True)
            entry = entry.repeat(len(eligible), axis=0)
        timetable = self._by_dates(entry)
        for held in range(len(steering.weights)) if timetable.time is not None else ():
            now = np.broadcast_to(timetable.time[:, held], len(entry))  # type: ignore[index]
            timetable = self._by_dates(self._slowed(timetable, eligible, held + 1, now))
        return timetable.of_trials(alike.ravel())

    def _by_dates(self, entry: Array) -> Timetable:
        return by_dates(entry, self._count, self._sizes, self._waits)

    def _slowed(self, timetable: Timetable, eligible: Array, held: int, now: Array) -> Array:
        """Every place's date, after the decisions of that many analyses, the last at `now`."""
        assert timetable.entry is not None
        factor = eligible[:, held - 1] / eligible[:, held]
        return slowed(self.recruitment.pace, timetable.entry, now, factor)

    def follow_up_time(self) -> float:
        """The time from a patient's entry until all is known of them."""
        return self._waits[-1]

    def completed(self, histories: Patients) -> Patients:
        """The data of patients whose follow-up has ended."""
        return histories.without(RANDOMIZED)

    def _by_subgroup(self, enrolled: Patients) -> dict[str, Array]:
        """The measure of each subgroup's patients."""
        each = enumerate(self._subgroups, start=1)
        return {
            name: (enrolled["count"] * (enrolled[SUBGROUP] == k)).sum(axis=1) for k, name in each
        }

    def planned_sizes(self) -> list[dict[str, float]]:
        if self._count != "time":
            return self.recruitment.planned_sizes()
        enrolled = self.planned.enrolled[0].tolist()
        plan = self.recruitment.allocation.with_totals(enrolled)
        sizes, each = plan.planned_sizes(), zip(enrolled, self._sizes, strict=True)
        return [sizes[plan.totals.index(total)] | {"time": time} for total, time in each]

    @abstractmethod
    def histories(self, parameters: Batch, new: Patients, rng: Generator) -> Patients:
        """Simulate new patients from their entry until their follow-up ends."""

    def advance(
        self, enrol: Enrol, steering: Steering, timetable: Timetable, carried: dict[str, Array]
    ) -> Cohort:
        """Enrol everyone who enters before the first analysis that has not been held.

        A stage is simulated for the places that it has in any trial, and kept where it has them.
        """
        parts: list[Patients] = []
        edges, width = np.pad(timetable.enrolled, [(0, 0), (1, 0)]), self.recruitment.width
        for stage, (start, stop) in enumerate(pairwise(edges.T[: len(steering.weights) + 2])):
            if parts and not (stop > start).any():
                continue
            new = enrol(stage, np.arange(start.min(), max(stop.max(), 1)))
            overlaps = sum(part.size for part in parts) > start.min() * width
            parts = _spliced(concatenated(parts), new, start * width) if overlaps else [*parts, new]
        return Cohort(concatenated(parts), True, timetable)

    @abstractmethod
    def looks(self, cohort: Cohort, analyses: Sequence[int], follow_up: bool) -> list[Look]:
        """Cut the histories at each of those analyses, counted from 0."""

    def resume(
        self, observed: Patients, parameters: Batch, futures: int, rng: Generator
    ) -> Patients:
        """Copy an interim's patients for each future, and draw what does not await the others."""
        return observed.repeated(futures)

    def finish(
        self, resumed: Patients, new: list[Patients], parameters: Batch, rng: Generator
    ) -> Patients:
        """Simulate the last analysis' data of an interim's patients and the `new` ones."""
        later = concatenated(new)
        if not later["count"].any():
            return resumed
        later = later.placed(resumed.size + 1 + np.arange(later.size))
        return resumed.joined(self.histories(parameters, later, rng))

    @abstractmethod
    def observe(self, patients: Patients) -> Patients:
        """Put a real trial's patients in the form that a `Look` holds."""

    def size_of(self, observed: Patients) -> int:
        return int(observed["count"].sum())

    def _dates(self, timetable: Timetable, analysis: int, follow_up: bool) -> dict[str, Array]:
        """The measures of an analysis' time, and of when those enrolled by then have finished."""
        if timetable.time is None or timetable.last_entry is None:
            return {}
        time, end = timetable.time[:, analysis], timetable.last_entry[:, analysis] + self._waits[-1]
        return {"time": time} | ({"follow_up_time": np.maximum(end, time)} if follow_up else {})

    def _require_whole_follow_up(self) -> None:
        """Outcomes that come after a set wait must all be planned to precede the last analysis."""
        if self._count == "events":
            remedy = "this model has no event times. Remove the key."
            raise BadKeyError("analyses.count", "events", remedy)
        if self._count == "time" and self.planned.due[0, -1, -1] < self.recruitment.places:
            end = self.recruitment.pace.times[-1] + self._waits[-1]
            remedy = (
                f"at the planned pace the last outcome is known at time {end:.4g}. Hold the last "
                "analysis no sooner, or enrol fewer patients."
            )
            raise BadKeyError("analyses.sizes", self._sizes, remedy)


def _spliced(earlier: Patients, new: Patients, start: Array) -> list[Patients]:
    """Each trial's `earlier` rows up to its own `start`, and from there the `new` ones.

    Those begin at the least start.
    """
    first, overlap = int(start.min()), earlier.size - int(start.min())
    is_new = first + np.arange(overlap) >= start[:, np.newaxis]
    mixed = {k: np.where(is_new, new[k][:, :overlap], v[:, first:]) for k, v in earlier.items()}
    return [first_rows(earlier, first), Patients(new.arms, mixed), new.select(np.s_[:, overlap:])]


def slows(spec: Spec) -> bool:
    """Whether closing a subgroup delays the patients who take its places."""
    is_paced = bool(spec.accrual and spec.accrual.paced)
    return bool(spec.subgroups) and is_paced and spec.analyses.places == "shared"


def refuse_clusters(spec: Spec) -> None:
    if spec.clusters:
        remedy = "clusters are for outcomes that are known at once, and not at visits or by events."
        raise BadKeyError("analyses.count", "clusters", remedy)


def refuse_covariates(spec: Spec, taken: Sequence[str]) -> None:
    for name in spec.covariates.names:
        if name in taken:
            raise BadKeyError(f"covariates.{name}", None, "that name is taken. Use another.")
