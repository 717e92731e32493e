"""Outcomes that are measured at set visits, of which an interim sees only some.

A visit that has not been seen is NaN in every outcome, so that nothing can read it by mistake.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.random import Generator

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.spec import Spec
from seqstan.trial.course import Batch, Look, Outcomes
from seqstan.trial.observation import Cohort, Observation, refuse_clusters, refuse_covariates
from seqstan.trial.patients import Patients, first_places
from seqstan.trial.precision import DOUBLE
from seqstan.trial.recruitment import filled, sizes_by_arm

OWN_COLUMNS = ("visits_due", "at_risk", "dropped_out", "visit")


class VisitOutcomes(Outcomes, Protocol):
    def complete(self, parameters: Batch, patients: Patients, rng: Generator) -> Patients:
        """Draw a value for each NaN of many trials' patients."""


class Visits(Observation):
    """An analysis sees the visits so far of all who have enrolled.

    `visits_due` is the number of a patient's visits whose time has passed, and `at_risk` is 1
    while they may come to another. Without a pace of enrolment nobody is ever pending.
    """

    _model: VisitOutcomes

    def __init__(self, model: VisitOutcomes, visits: Sequence[float], spec: Spec, n: int) -> None:
        refuse_covariates(spec, OWN_COLUMNS)
        refuse_clusters(spec)
        super().__init__(model, spec, n, visits)
        self._require_whole_follow_up()
        self._accrual.refuse(
            ("delay", "follow_up", "final_follow_up", "visit_every"),
            "the model's visits say how long each patient is followed",
        )
        self.visits, self._has_dropout = np.array(visits, dtype=float), spec.has_dropout

    def histories(self, parameters: Batch, new: Patients, rng: Generator) -> Patients:
        whole, present = self._model.simulate(parameters, new, rng), filled(new)
        if self.dropout.occurs(parameters) or not np.all(present):
            attended = self._attended(parameters, new, np.array(0), rng) * present
            whole = hidden(whole, [attended <= visit for visit in range(len(self.visits))])
        return self._ended(whole)

    def looks(self, cohort: Cohort, analyses: Sequence[int], follow_up: bool) -> list[Look]:
        looks, timetable = [], cohort.timetable
        for t in analyses:
            everyone, due = (
                first_places(cohort.histories, timetable.enrolled[:, t]),
                timetable.due[:, t],
            )
            if len(due) > 1:
                everyone = hidden(everyone, [everyone["count"] == 0] * len(self.visits))
            measures = dict(zip(everyone.arms, sizes_by_arm(everyone), strict=True))
            seen = self._as_of(everyone, due) if due.min() < everyone.size else everyone
            measures |= self._dates(timetable, t, follow_up) | self._by_subgroup(everyone)
            looks.append(Look(seen, measures, everyone if follow_up else None))
        return looks

    def resume(
        self, observed: Patients, parameters: Batch, futures: int, rng: Generator
    ) -> Patients:
        final, columns = observed.repeated(futures), {}
        if (rows := np.flatnonzero(observed["at_risk"])).size:
            followed, due = final.select(np.s_[:, rows]), observed["visits_due"][rows]
            completed = self._model.complete(parameters, followed, rng)
            attended = self._attended(parameters, followed, due, rng)
            for elements in observed.arrays.values():
                for visit, name in enumerate(elements):
                    comes = (due <= visit) & (visit < attended)  # a missed visit stays so
                    columns[name] = final[name].astype(float)
                    columns[name][:, rows] = np.where(comes, completed[name], followed[name])
        return self._ended(final.with_columns(columns))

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
        if self._count == "enrolled":
            return observed.size
        return int(np.sum(observed["visits_due"] == len(self.visits)))

    def _ended(self, patients: Patients) -> Patients:
        last = np.int8(len(self.visits))
        return patients.with_columns({"visits_due": last, "at_risk": np.int8(0)})

    def _attended(self, parameters: Batch, patients: Patients, due: Array, rng: Generator) -> Array:
        """The visits before each patient leaves, for patients who stayed for those `due`."""
        if not self.dropout.occurs(parameters):
            return np.array(len(self.visits))
        followed = np.append(-1, self.visits)[due]
        leaves = self.dropout.times(parameters, patients, followed, rng, DOUBLE)
        return sum((leaves > time for time in self.visits), np.zeros(patients.shape, np.int8))

    def _as_of(self, final: Patients, passed: Array) -> Patients:
        """What is seen once so many places have `passed` each visit, by trial and visit.

        Nobody is known to have left until they miss a visit.
        """
        place = np.arange(final.size)
        due: Array = sum((place < each[:, np.newaxis] for each in passed.T), np.zeros(1, np.int8))
        at_risk = (due < len(self.visits)) & filled(final)
        if self._has_dropout:
            at_risk = at_risk & (seen_visits(final).sum(axis=-1) >= due)
        seen = hidden(final, [due <= visit for visit in range(len(self.visits))])
        return seen.with_columns({"visits_due": due, "at_risk": at_risk.view(np.int8)})


def seen_visits(patients: Patients) -> Array:
    """True where a patient was measured. It has a last axis of visits."""
    return ~np.isnan(patients[next(iter(patients.arrays))])


def hidden(patients: Patients, unseen: Sequence[Array]) -> Patients:
    """Blank the outcomes of the patients whom `unseen` marks for each visit."""
    return patients.with_columns(
        {
            name: patients[name] + np.where(marked, np.nan, 0)
            for elements in patients.arrays.values()
            for name, marked in zip(elements, unseen, strict=True)
        }
    )
