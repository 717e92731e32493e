"""Trials whose analyses come after set numbers of patients have an outcome."""

import numpy as np

from seqstan.arrays import Array
from seqstan.spec import Spec
from seqstan.spec.accrual import PACE_KEYS, Accrual
from seqstan.spec.messages import BadKeyError
from seqstan.trial.allocation import Allocation
from seqstan.trial.course import Batch, Look, Outcomes
from seqstan.trial.enrolment import Schedule
from seqstan.trial.patients import Patients


class PatientCourse:
    """Rows are patients in order of enrolment, or for a grouped model each stage's arms."""

    def __init__(self, model: Outcomes, spec: Spec, n: int) -> None:
        if spec.analyses.count == "events":
            remedy = "this model has no event times. Remove the key."
            raise BadKeyError("analyses.count", "events", remedy)
        self._model, self._accrual = model, spec.accrual or Accrual()
        self._accrual.refuse(
            [key for key in Accrual.model_fields if key not in (*PACE_KEYS, "delay")],
            "this model has no event times, so [accrual] takes only a pace and a delay",
        )
        self.allocation = Allocation.of(spec.analyses, model.arms, spec.analyses.sizes_at(n))

    @property
    def rows(self) -> int:
        totals = self.allocation.totals
        return len(self._model.arms) * len(totals) if self._model.grouped else totals[-1]

    def planned_sizes(self) -> list[dict[str, float]]:
        return self.allocation.planned_sizes()

    def run(self, parameters: Batch, trials: int, rng: np.random.Generator) -> list[Look]:
        model = self._model
        if model.grouped:
            stages = self.allocation.draw(trials, rng)
            patients = model.simulate(parameters, self._groups(stages, trials), rng)
            by_stage = (trials, -1, len(model.arms))
            sums = {name: v.reshape(by_stage).cumsum(axis=1) for name, v in patients.items()}
            arm = {"arm": np.arange(len(model.arms))}
            cuts = [
                Patients(model.arms, {name: v[:, t] for name, v in sums.items()} | arm)
                for t in range(stages.shape[1])
            ]
        else:
            arms = self.allocation.sequence(trials, rng)
            stages = self.allocation.by_stage(arms)
            patients = model.simulate(parameters, self._enrol(arms, rng), rng)
            cuts = [patients.select(np.s_[:, :total]) for total in self.allocation.totals]
        return [Look(*look) for look in zip(cuts, self._measures(stages), strict=True)]

    def finish(
        self,
        observed: Patients,
        parameters: Batch,
        futures: int,
        rng: np.random.Generator,
        pending: Patients | None = None,
    ) -> Patients:
        enrolled = _by_arm(observed) + (0 if pending is None else _by_arm(pending))
        if self._model.grouped:
            new = self._groups(self.allocation.draw_remaining(enrolled, futures, rng), futures)
        else:
            new = self._enrol(self.allocation.remaining_sequence(enrolled, futures, rng), rng)
        if pending is not None:
            new = pending.repeated(futures).joined(new)
        new = new.placed(observed.size + 1 + np.arange(new.size))
        final = observed.repeated(futures)
        if new["count"].any():
            final = final.joined(self._model.simulate(parameters, new, rng))
        return final.summed_by_arm() if self._model.grouped else final

    def observe(self, patients: Patients) -> Patients:
        prepared = self._model.prepare(patients)
        return prepared.summed_by_arm() if self._model.grouped else prepared

    def size_of(self, observed: Patients) -> int:
        return int(observed["count"].sum())

    def _measures(self, stages: Array) -> list[dict[str, Array]]:
        """Enrolment goes on while an analysis waits for the outcome of its last patient."""
        arms, totals = self._model.arms, np.array(self.allocation.totals)
        if not self._accrual.paced:
            by_analysis = stages.cumsum(axis=1).transpose(1, 2, 0)
            return [dict(zip(arms, enrolled, strict=True)) for enrolled in by_analysis]
        schedule, sizes = Schedule.of(self._accrual, totals[-1]), np.diff(totals, prepend=0)
        measures = []
        for time in schedule.entry(totals) + (self._accrual.delay or 0):
            filled = np.clip(1 + (schedule.enrolled_by(time) - totals) / np.maximum(sizes, 1), 0, 1)
            edges = np.rint(np.einsum("s,tsa->ta", filled, stages).cumsum(axis=1)).astype(int)
            enrolled = np.diff(edges, axis=1, prepend=0).T
            measures.append({**dict(zip(arms, enrolled, strict=True)), "time": np.array([time])})
        return measures

    def _groups(self, counts: Array, trials: int) -> Patients:
        """A grouped model's rows, from counts of shape (trials or 1, ..., arms)."""
        arms, count = self._model.arms, counts.reshape(len(counts), -1)
        arm = np.broadcast_to(np.arange(count.shape[1]) % len(arms), (trials, count.shape[1]))
        return Patients(arms, {"arm": arm, "count": count})

    def _enrol(self, arm: Array, rng: np.random.Generator) -> Patients:
        model = self._model
        return Patients(model.arms, {"arm": arm, **model.covariates.sample(arm.shape, rng)})


def _by_arm(patients: Patients) -> Array:
    return np.array([patients["count"][patients.in_arm(arm)].sum() for arm in patients.arms])
