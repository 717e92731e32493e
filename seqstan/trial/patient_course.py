"""Trials whose analyses come after set numbers of patients have an outcome."""

import copy
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from seqstan.arrays import Array
from seqstan.spec import Spec
from seqstan.spec.accrual import PACE_KEYS, Accrual
from seqstan.spec.messages import BadKeyError
from seqstan.trial.allocation import Allocation
from seqstan.trial.course import Batch, Look, Outcomes
from seqstan.trial.enrolment import Schedule
from seqstan.trial.patients import Patients
from seqstan.trial.steering import Steering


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

    @property
    def has_pending(self) -> bool:
        return bool(self._accrual.delay) and len(self.allocation.totals) > 1

    def planned_sizes(self) -> list[dict[str, float]]:
        return self.allocation.planned_sizes()

    def run(
        self, parameters: Batch, trials: int, rng: np.random.Generator, follow_up: bool = False
    ) -> list[Look]:
        model, totals = self._model, self.allocation.totals
        enrolled = [self._enrolled_at(total) for total in totals]
        sizes = sorted({*totals, *enrolled})
        if model.grouped:
            stages = self.allocation.with_totals(sizes).draw(trials, rng)
            patients = model.simulate(parameters, self._groups(stages, trials), rng)
            by_stage = (trials, -1, len(model.arms))
            sums = {name: v.reshape(by_stage).cumsum(axis=1) for name, v in patients.items()}
            arm = {"arm": np.arange(len(model.arms))}
            cuts = {
                size: Patients(model.arms, {name: v[:, i] for name, v in sums.items()} | arm)
                for i, size in enumerate(sizes)
            }
            by_arm = stages.cumsum(axis=1)
        else:
            arms = self.allocation.sequence(trials, rng)
            patients = model.simulate(parameters, self._enrol(arms, rng), rng)
            cuts = {size: patients.select(np.s_[:, :size]) for size in sizes}
            by_arm = self.allocation.with_totals(sizes).by_stage(arms).cumsum(axis=1)
        looks = []
        for total, joined in zip(totals, enrolled, strict=True):
            measures = dict(zip(model.arms, by_arm[:, sizes.index(joined)].T, strict=True))
            if self._accrual.paced:
                measures["time"] = self._time_of([total])
                if follow_up:
                    measures["follow_up_time"] = self._time_of([joined])
            looks.append(Look(cuts[total], measures, cuts[joined] if follow_up else None))
        return looks

    def run_steered(
        self, parameters: Batch, trials: int, rng: np.random.Generator, steering: Steering
    ) -> Look:
        model, totals = self._model, self.allocation.totals
        enrolled = [self._enrolled_at(total) for total in totals]
        plan, now = self.allocation.with_totals({*totals, *enrolled}), len(steering.weights)
        planned = plan.draw(trials, rng) if model.grouped else self.allocation.sequence(trials, rng)
        parts = []
        for part, stop in enumerate(plan.totals[: plan.totals.index(enrolled[now]) + 1]):
            start, shares = stop - plan.stages[part], plan.shares[part]
            held = bisect_right(enrolled, start)  # pending patients got their arms beforehand
            if model.grouped:
                new = self._groups(steering.counts(held, planned[:, part], shares, rng), trials)
            else:
                arms, filled = steering.sequence(held, planned[:, start:stop], shares, rng)
                new = self._enrol(arms, rng).with_columns({"count": filled.view(np.int8)})
                new = new.placed(1 + np.arange(start, stop))
            parts.append(model.simulate(parameters, new, rng))
        sizes = sum(part.by_arm() for part in parts)
        measures = dict(zip(model.arms, np.transpose(sizes), strict=True))
        if self._accrual.paced:
            measures["time"] = self._time_of([totals[now]])
        seen = parts[: plan.totals.index(totals[now]) + 1]
        if not model.grouped:
            return Look(reduce(Patients.joined, seen), measures)
        sums = {name: sum(part[name] for part in seen) for name in seen[0] if name != "arm"}
        return Look(seen[0].with_columns(sums), measures)

    def towards(self, sizes: Sequence[int]) -> "PatientCourse":
        course = copy.copy(self)
        course.allocation = Allocation.ending_with(self._model.arms, sizes)
        return course

    def finish(
        self,
        observed: Patients,
        parameters: Batch,
        futures: int,
        rng: np.random.Generator,
        pending: Patients | None = None,
        enrolling: bool = True,
    ) -> Patients:
        enrolled = observed.by_arm() + (0 if pending is None else pending.by_arm())
        plan = self.allocation
        if not enrolling:
            known = int(enrolled.sum())
            last = self._enrolled_at(known) if pending is None else known
            plan = plan.with_totals([min(last, plan.totals[-1])])
        if self._model.grouped:
            new = self._groups(plan.draw_remaining(enrolled, futures, rng), futures)
        else:
            new = self._enrol(plan.remaining_sequence(enrolled, futures, rng), rng)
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

    @cached_property
    def _schedule(self) -> Schedule:
        return Schedule.of(self._accrual, self.allocation.totals[-1])

    def _time_of(self, outcomes: list[int]) -> Array:
        return self._schedule.entry(outcomes) + (self._accrual.delay or 0)

    def _enrolled_at(self, outcomes: int) -> int:
        """Enrolment goes on while an analysis waits for the outcome of its last patient."""
        if not self._accrual.delay:
            return outcomes
        return int(self._schedule.enrolled_by(self._time_of([outcomes]))[0])

    def _groups(self, counts: Array, trials: int) -> Patients:
        """A grouped model's rows, from counts of shape (trials or 1, ..., arms)."""
        arms, count = self._model.arms, counts.reshape(len(counts), -1)
        arm = np.broadcast_to(np.arange(count.shape[1]) % len(arms), (trials, count.shape[1]))
        return Patients(arms, {"arm": arm, "count": count})

    def _enrol(self, arm: Array, rng: np.random.Generator) -> Patients:
        model = self._model
        return Patients(model.arms, {"arm": arm, **model.covariates.sample(arm.shape, rng)})
