"""Trials of a grouped model whose rows have a stage or a subgroup, as well as an arm."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.random import Generator

from seqstan.arrays import Array
from seqstan.spec.platform import STAGE
from seqstan.spec.subgroups import SUBGROUP
from seqstan.trial.allocation import Allocation
from seqstan.trial.course import Batch
from seqstan.trial.delay import Delay
from seqstan.trial.grouped import END, UnevenGroupedDelay, UnevenRecruitment
from seqstan.trial.patients import Patients
from seqstan.trial.recruitment import Recruiter
from seqstan.trial.steering import Steering, split
from seqstan.trial.timetable import Timetable


def summed(patients: Patients, by: Mapping[str, int] = {}, kept: Array | bool = True) -> Patients:
    """The sums of the `kept` rows, with a row for each arm within each level of those columns.

    `by` has each column's number of levels, which count from 1.
    """
    width, cell = len(patients.arms), patients["arm"].astype(np.intp)
    labels = {"arm": np.arange(width)}
    for name, levels in by.items():
        labels = {k: np.tile(v, levels) for k, v in labels.items()}
        labels[name] = 1 + np.arange(levels).repeat(width)
        cell += (patients[name].astype(np.intp) - 1) * width
        width *= levels
    trials = patients.shape[:-1]
    first = width * np.arange(np.prod(trials, dtype=int)).reshape(*trials, 1)
    index, sums = (cell + first).ravel(), {}
    for name in (name for name in patients if name not in ("arm", STAGE, SUBGROUP, END)):
        values = patients[name] if kept is True else patients[name] * kept
        found = np.bincount(index, values.ravel(), first.size * width).reshape(*trials, width)
        sums[name] = found if values.dtype.kind == "f" else found.astype(int)
    return Patients(patients.arms, {**labels, **sums})


class CellRecruitment(UnevenRecruitment):
    """Grouped recruitment with a row for each period, subgroup and arm."""

    @property
    def rows(self) -> int:
        return super().rows * max(len(self.shares), 1)

    def planned(self, trials: int, rng: Generator, timetable: Timetable) -> Patients:
        return self._between_edges(self.edges(timetable), trials, rng, None, 0)

    def steered(
        self, steering: Steering, trials: int, rng: Generator, timetable: Timetable
    ) -> Recruiter:
        return lambda held, edges, rng: self._between_edges(edges, trials, rng, steering, held)

    def of_stage(self, counts: Array, stage: int, rng: Generator) -> Patients:
        """There is a row for as many arms as any trial has open, and not for all."""
        arm = np.argsort(counts == 0, axis=1, kind="stable")[:, : (counts > 0).sum(axis=1).max()]
        columns = {"arm": arm, "count": np.take_along_axis(counts, arm, axis=1)}
        return Patients(self.allocation.arms, columns | {STAGE: np.int8(stage + 1)})

    def _between_edges(
        self, edges: Array, trials: int, rng: Generator, steering: Steering | None, held: int
    ) -> Patients:
        plan, edges = self.allocation, np.broadcast_to(edges, (trials, edges.shape[1]))
        shares, periods = plan.shares_at(edges), range(edges.shape[1] - 1)
        if self.shares.size:
            arriving = self._arriving(steering, held)
            counts = [
                self._cells(np.diff(edges)[:, k], arriving, shares[:, k], rng) for k in periods
            ]
        else:
            counts = list(plan.draw_between(edges, rng).swapaxes(0, 1))
            for k in periods if steering else ():
                counts[k] = steering.counts(held, counts[k], shares[:, k], rng)  # type: ignore[union-attr]
        ends = edges[:, 1:].repeat(counts[0].shape[1], axis=1)
        new = self._labelled(np.hstack(counts), trials).with_columns({END: ends})
        if steering and self.shares.size:
            new = new.with_columns({"count": new["count"] * steering.filled(held, new)})
        return new.with_columns(self._stages_of(ends - 1))

    def _after(self, enrolled: Array, plan: Allocation, futures: int, rng: Generator) -> Patients:
        by_arm = plan.draw_remaining(enrolled, futures, rng)
        if self.shares.size:
            sizes = np.broadcast_to(by_arm.sum(axis=1), futures)
            shares = np.broadcast_to(
                (by_arm + 1e-9) / (by_arm + 1e-9).sum(1, keepdims=True), (futures, 2)
            )
            by_arm = self._cells(sizes, self.shares, shares, rng)
        return self._labelled(by_arm, futures)

    def _cells(self, sizes: Array, arriving: Array, shares: Array, rng: Generator) -> Array:
        """Draw each trial's patients by subgroup, and randomize them within it by those shares."""
        by_subgroup, blocked = rng.multinomial(sizes, arriving), self.allocation.blocked
        return np.hstack([split(own, shares, blocked, rng) for own in by_subgroup.T])

    def _labelled(self, counts: Array, trials: int) -> Patients:
        new = self._groups(counts, trials)
        if not self.shares.size:
            return new
        return new.with_columns({SUBGROUP: 1 + np.arange(new.size) // 2 % len(self.shares)})


class CellDelay(UnevenGroupedDelay):
    """A grouped model's delay, after which an analysis sees sums by arm and subgroup.

    They are by stage too, if it matters in which stage a control was enrolled.
    """

    _recruited_by = CellRecruitment

    @cached_property
    def _labels(self) -> dict[str, int]:
        by_stage = {} if self._spec.controls == "all" else {STAGE: len(self._sizes)}
        return by_stage | ({SUBGROUP: size} if (size := self.recruitment.shares.size) else {})

    def finish(
        self, resumed: Patients, new: list[Patients], parameters: Batch, rng: Generator
    ) -> Patients:
        return self._summed(Delay.finish(self, resumed, new, parameters, rng))

    def observe(self, patients: Patients) -> Patients:
        return self._summed(Delay.observe(self, patients))

    def _summed(self, patients: Patients) -> Patients:
        """A real trial can have more stages than its plan."""
        own = (name for name in self._labels if name in patients)
        return summed(patients, {k: max(self._labels[k], int(patients[k].max())) for k in own})

    def _first(self, histories: Patients, cuts: list[Array]) -> list[Patients]:
        found: list[Patients] = []
        for cut, before in zip(cuts, [None, *cuts], strict=False):
            is_same = before is not None and np.array_equal(cut, before)
            kept = histories[END] <= cut[:, np.newaxis]
            found.append(found[-1] if is_same else summed(histories, self._labels, kept))
        return found
