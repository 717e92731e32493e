"""Trials whose patients are measured at set visits, of which an interim sees only some.

A visit that has not been seen is NaN in every outcome, so that nothing can read it by mistake.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.spec import Spec
from seqstan.spec.accrual import Accrual
from seqstan.spec.messages import BadKeyError
from seqstan.trial.allocation import Allocation
from seqstan.trial.course import Batch, Look, Outcomes
from seqstan.trial.enrolment import Schedule
from seqstan.trial.follow_up import FollowUp
from seqstan.trial.patients import Patients

OWN_COLUMNS = ("visits_due", "at_risk", "dropped_out", "visit")


class VisitOutcomes(Outcomes, Protocol):
    def complete(self, parameters: Batch, patients: Patients, rng: np.random.Generator) -> Patients:
        """Many trials' patients, with a draw in place of each NaN."""


class VisitCourse:
    """Rows are all who have enrolled, in order. An analysis counts those due for the last visit.

    `visits_due` is the number of a patient's visits whose time has passed, and `at_risk` is 1
    while they may come to another. Without a pace of enrolment nobody is ever pending.
    """

    def __init__(self, model: VisitOutcomes, visits: Sequence[float], spec: Spec, n: int) -> None:
        self._model, self._accrual = model, spec.accrual or Accrual()
        self.visits = np.array(visits, dtype=float)
        _check(spec, self._accrual)
        self.allocation = Allocation.of(spec.analyses, model.arms, spec.analyses.sizes_at(n))
        totals = np.array(self.allocation.totals)
        self._times: Array | None = None
        # By analysis: the patients enrolled, and then those due for each visit.
        self._reached = np.repeat(totals[:, np.newaxis], 1 + len(visits), axis=1)
        if self._accrual.paced:
            schedule = Schedule.of(self._accrual, self.rows)
            self._times = schedule.entry(totals) + self.visits[-1]
            self._reached = schedule.enrolled_by(self._times[:, np.newaxis] - [0, *visits])

    @property
    def rows(self) -> int:
        return self.allocation.totals[-1]

    @property
    def has_pending(self) -> bool:
        return self._accrual.paced and len(self.allocation.totals) > 1

    def planned_sizes(self) -> list[dict[str, float]]:
        return self.allocation.planned_sizes()

    def run(
        self, parameters: Batch, trials: int, rng: np.random.Generator, follow_up: bool = False
    ) -> list[Look]:
        final = self._whole_patients(parameters, self.allocation.sequence(trials, rng), 0, rng)
        looks = []
        for t, (enrolled, *reached) in enumerate(self._reached):
            everyone = final.select(np.s_[:, :enrolled])
            measures = {arm: everyone.in_arm(arm).sum(axis=1) for arm in everyone.arms}
            if self._times is not None:
                measures["time"] = self._times[[t]]
                if follow_up:
                    wait = self.visits[-1] * (reached[-1] < enrolled)
                    last_entry = Schedule.of(self._accrual, self.rows).entry([enrolled])
                    measures["follow_up_time"] = np.maximum(last_entry + wait, measures["time"])
            due = (np.arange(enrolled)[:, np.newaxis] < reached).sum(axis=1, dtype=np.int8)
            seen = everyone if reached[-1] == enrolled else self._as_of(everyone, due)
            looks.append(Look(seen, measures, everyone if follow_up else None))
        return looks

    def finish(
        self,
        observed: Patients,
        parameters: Batch,
        futures: int,
        rng: np.random.Generator,
        pending: Patients | None = None,
        enrolling: bool = True,
    ) -> Patients:
        final = observed.repeated(futures)
        if (rows := np.flatnonzero(observed["at_risk"])).size:
            followed, due = final.select(np.s_[:, rows]), observed["visits_due"][rows]
            completed = self._model.complete(parameters, followed, rng)
            attended, columns = self._attended(followed.shape, due, rng), {}
            for elements in observed.arrays.values():
                for visit, name in enumerate(elements):
                    # A visit that was missed stays so.
                    comes = (due <= visit) & (visit < attended)
                    columns[name] = final[name].astype(float)
                    columns[name][:, rows] = np.where(comes, completed[name], followed[name])
            final = final.with_columns(columns)
        final = self._ended(final)
        enrolled = np.bincount(observed["arm"].astype(int), minlength=len(observed.arms))
        if not enrolling or enrolled.sum() >= self.rows:
            return final
        arms = self.allocation.remaining_sequence(enrolled, futures, rng)
        return final.joined(self._whole_patients(parameters, arms, observed.size, rng))

    def observe(self, patients: Patients) -> Patients:
        """A blank before a patient's latest visit was missed, and any after it is still to come."""
        last, prepared = len(self.visits), self._model.prepare(patients)
        left = patients.get("dropped_out", np.zeros(patients.shape))
        left = np.where(np.isnan(left), 0, left)
        if not np.isin(left, (0, 1)).all():
            raise InputError("The column dropped_out must be 1 for a dropout and 0 for the rest.")
        due = (seen_visits(prepared) * np.arange(1, last + 1)).max(axis=1).astype(np.int8)
        left = (left > 0) & (due < last)
        stayed = due[~left]
        # A file does not say which dropouts would have finished by now. They are taken to be the
        # same share as of the others who have come at least as far as the visit that they missed.
        for missed, rows in enumerate([np.flatnonzero(left & (due == k)) for k in range(last)], 1):
            share = np.sum(stayed == last) / max(np.sum(stayed >= missed), 1)
            due[rows] = missed
            due[rows[: round(share * len(rows))]] = last
        columns = {name: values for name, values in prepared.items() if name != "dropped_out"}
        at_risk = (~left & (due < last)).astype(np.int8)
        return Patients(patients.arms, columns | {"visits_due": due, "at_risk": at_risk})

    def size_of(self, observed: Patients) -> int:
        return int(np.sum(observed["visits_due"] == len(self.visits)))

    def _whole_patients(
        self, parameters: Batch, arm: Array, after: int, rng: np.random.Generator
    ) -> Patients:
        """Those who enrol `after` so many others, followed until they finish or leave."""
        model = self._model
        new = Patients(model.arms, {"arm": arm, **model.covariates.sample(arm.shape, rng)})
        new = model.simulate(parameters, new.placed(after + 1 + np.arange(new.size)), rng)
        if self._accrual.dropout:
            attended = self._attended(new.shape, np.array(0), rng)
            new = hidden(new, [attended <= visit for visit in range(len(self.visits))])
        return self._ended(new)

    def _ended(self, patients: Patients) -> Patients:
        last = np.int8(len(self.visits))
        return patients.with_columns({"visits_due": last, "at_risk": np.int8(0)})

    def _attended(self, shape: tuple[int, ...], due: Array, rng: np.random.Generator) -> Array:
        """The visits before each patient leaves, for patients who stayed for those `due`."""
        if not self._accrual.dropout:
            return np.array(len(self.visits))
        leaves = FollowUp(self._accrual).dropout(shape, np.append(-1, self.visits)[due], rng)
        return sum((leaves > time for time in self.visits), np.zeros(shape, np.int8))

    def _as_of(self, final: Patients, due: Array) -> Patients:
        """Nobody is known to have left until they miss a visit."""
        at_risk = due < len(self.visits)
        if self._accrual.dropout:
            at_risk = at_risk & (seen_visits(final).sum(axis=-1) >= due)
        seen = hidden(final, [due <= visit for visit in range(len(self.visits))])
        return seen.with_columns({"visits_due": due, "at_risk": at_risk.view(np.int8)})


def seen_visits(patients: Patients) -> Array:
    """True where a patient was measured. It has a last axis of visits."""
    return ~np.isnan(patients[next(iter(patients.arrays))])


def hidden(patients: Patients, unseen: Sequence[Array]) -> Patients:
    """Without the outcomes of those whom `unseen` marks for each visit."""
    return patients.with_columns(
        {
            name: np.where(marked, np.nan, patients[name])
            for elements in patients.arrays.values()
            for name, marked in zip(elements, unseen, strict=True)
        }
    )


def _check(spec: Spec, accrual: Accrual) -> None:
    for name in spec.covariates.names:
        if name in OWN_COLUMNS:
            raise BadKeyError(f"covariates.{name}", None, "that name is taken. Use another.")
    if spec.analyses.count == "events":
        remedy = "this model has no event times. Remove the key."
        raise BadKeyError("analyses.count", "events", remedy)
    accrual.refuse(("patients", "patients_per_event"), "n sets the number of patients")
    accrual.refuse(
        ("delay", "follow_up", "final_follow_up", "visit_every"),
        "the model's visits say how long each patient is followed",
    )
