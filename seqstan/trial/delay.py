"""Outcomes that are known all at once, a fixed delay after a patient enters."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.random import Generator

from seqstan.arrays import Array
from seqstan.spec import Spec
from seqstan.spec.accrual import Accrual
from seqstan.trial.clusters import CLUSTER, ClusterRecruitment
from seqstan.trial.course import Batch, Look, Outcomes, Places
from seqstan.trial.observation import Cohort, Observation, refuse_covariates, slows
from seqstan.trial.patients import RANDOMIZED, Patients, first_places
from seqstan.trial.precision import SINGLE, uniforms


class Delay(Observation):
    """An analysis sees the patients whose outcomes are due, and enrolment goes on meanwhile.

    A dropout keeps their place, and gives no outcome.
    """

    def __init__(self, model: Outcomes, spec: Spec, n: int) -> None:
        accrual = spec.accrual or Accrual()
        if spec.clusters:
            refuse_covariates(spec, [CLUSTER])
            self._recruited_by = ClusterRecruitment
        super().__init__(model, spec, n, [accrual.delay or 0.0])
        self._require_whole_follow_up()
        accrual.refuse(
            ("follow_up", "final_follow_up", "visit_every"),
            "this model has no event times, and its outcome is known after accrual.delay",
        )
        if not accrual.delay:
            reason = "without a delay no time passes, and dropout is the share who give no outcome"
            accrual.refuse(("dropout_per", "dropout_at"), reason)
        self._spec = spec
        due, enrolled = self.planned.due[0, :, 0].tolist(), self.planned.enrolled[0].tolist()
        self.recruitment.planned_enrolment = dict(zip(due, enrolled, strict=True))

    @property
    def has_pending(self) -> bool:
        return bool(self._accrual.delay) and super().has_pending

    @property
    def hides_places(self) -> bool:
        is_read = self._spec.stops_enrolment or self._count in ("enrolled", "time")
        return self._spec.has_dropout or (varies(self._spec) and is_read)

    def histories(self, parameters: Batch, new: Patients, rng: Generator) -> Patients:
        if self._spec.has_dropout:
            chance, count = self.dropout.chance_by(self._waits[0], parameters, new), new["count"]
            if count.max(initial=0) > 1:
                staying = rng.binomial(count, 1 - chance)
            else:
                staying = count * (uniforms(new.shape, rng, SINGLE) >= chance)
            new = new.with_columns({"count": staying, RANDOMIZED: count})
        return self._model.simulate(parameters, new, rng)

    def looks(self, cohort: Cohort, analyses: Sequence[int], follow_up: bool) -> list[Look]:
        timetable, looks = cohort.timetable, []
        cuts = [
            each[:, t] for t in analyses for each in (timetable.due[..., 0], timetable.enrolled)
        ]
        first = self._first(cohort.histories, cuts)
        is_planned = self._spec.has_exact_arms and not self._spec.clusters
        is_planned &= not cohort.steered and len(timetable.enrolled) == 1
        for t, due, enrolled in zip(analyses, first[::2], first[1::2], strict=True):
            everyone = _randomized(enrolled)
            sizes = self._planned_by_arm[t] if is_planned else everyone.by_arm()
            measures = dict(zip(self._model.arms, sizes.T, strict=True))
            measures |= self._dates(timetable, t, follow_up) | self._by_subgroup(everyone)
            places = None
            if self._spec.clusters:
                sizes = self.recruitment.places_by_arm(everyone)
                measures["clusters"] = sizes.sum(axis=1)
            if t in self._spec.predictive_analyses and (self._spec.clusters or self.hides_places):
                seen, passed = map(self.recruitment.places_by_arm, (due, _randomized(due)))
                places = Places(np.broadcast_to(sizes, seen.shape), seen, passed - seen)
            followed_up = enrolled.without(RANDOMIZED) if follow_up else None
            looks.append(Look(due.without(RANDOMIZED), measures, followed_up, places=places))
        return looks

    def observe(self, patients: Patients) -> Patients:
        return self._model.prepare(patients)

    def size_of(self, observed: Patients) -> int:
        return int(self.recruitment.places_by_arm(observed).sum())

    def _first(self, histories: Patients, cuts: list[Array]) -> list[Patients]:
        """The data of each trial's first so many places. The histories end at the last cut."""
        return [first_places(histories, cut, self.recruitment.width) for cut in cuts]

    @cached_property
    def _planned_by_arm(self) -> Array:
        """What blocks give at each analysis, in every trial alike. Shape (analyses, 1, arms)."""
        due, enrolled = self.planned.due.ravel().tolist(), self.planned.enrolled[0].tolist()
        plan = self.recruitment.allocation.with_totals({*due, *enrolled})
        return plan.planned()[[plan.totals.index(size) for size in enrolled], np.newaxis]


def varies(spec: Spec) -> bool:
    """Whether trials differ in how many have enrolled at an analysis, or in how many are due."""
    accrual = spec.accrual or Accrual()
    return bool(
        (accrual.random or slows(spec)) and (accrual.delay or spec.analyses.count == "time")
    )


def _randomized(patients: Patients) -> Patients:
    """The same patients, with the dropouts counted."""
    if RANDOMIZED not in patients:
        return patients
    return patients.with_columns({"count": patients[RANDOMIZED]})
