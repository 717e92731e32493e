"""The course of a platform trial, whose arms join and leave around one control."""

import copy
from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from seqstan.arrays import Array
from seqstan.spec import Spec
from seqstan.spec.accrual import Accrual
from seqstan.spec.arms import CONTROL
from seqstan.spec.platform import STAGE, controls_per_stage, one_stage
from seqstan.trial.course import Batch, Look
from seqstan.trial.enrolment import Pace
from seqstan.trial.observation import Observation
from seqstan.trial.patients import Patients, concatenated
from seqstan.trial.stages import only
from seqstan.trial.standard_course import StandardCourse
from seqstan.trial.steering import Steering, split

Observer = Callable[[Spec, int], Observation]


def course_for(observer: Observer, spec: Spec, n: int) -> StandardCourse:
    """The course of a spec whose outcomes are observed in that way."""
    return PlatformCourse(observer, spec, n) if spec.platform else StandardCourse(observer(spec, n))


class PlatformCourse(StandardCourse):
    """Each stage is a small trial of the arms then open, and the next waits for its outcomes.

    A stage has `n` places on each open arm. A look has the column `stage`, and leaves out the
    stages that no open arm is compared with.
    """

    def __init__(self, observer: Observer, spec: Spec, n: int) -> None:
        assert spec.lineup is not None
        self._spec, self._lineup, self._n = spec, spec.lineup, n
        self._is_control = np.array(spec.named_arms) == CONTROL
        self.per_stage = np.where(self._is_control, controls_per_stage(spec, n), n)
        places = n * self._lineup.most_open + controls_per_stage(spec, n)
        super().__init__(observer(one_stage(spec, places), places))
        self.planned_sizes = self._planned_sizes
        self._planned = np.ones((self._lineup.stages, len(self.per_stage)), bool)
        self._planned[:, ~self._is_control] = self._lineup.planned_open
        self._planned &= self._lineup.planned_open.any(axis=1, keepdims=True)
        self._width = float(np.mean(spec.clusters.sizes)) if spec.clusters else 1
        self._accrual = spec.accrual or Accrual()
        self._wait = self.observation.follow_up_time() if self._accrual.paced else 0.0

    @property
    def rows(self) -> int:
        rows = self._lineup.most_open + 1 if self.observation.sums else self.recruitment.rows
        return rows * self._window

    @property
    def _window(self) -> int:
        """The most stages that an analysis reads."""
        is_concurrent = self._spec.controls == "concurrent"
        return self._lineup.ages[-1] if is_concurrent else self._lineup.stages

    def _planned_sizes(self) -> list[dict[str, float]]:
        """An arm's patients at each of its own analyses. The total has its concurrent controls."""
        found, width = [], int(self._width) if self._width % 1 == 0 else self._width
        for age in self._lineup.ages:
            places = dict(zip(self._spec.named_arms, (age * self.per_stage).tolist(), strict=True))
            sizes = {"total": age * self._n + places[CONTROL], **places}
            clusters = {"clusters": sizes["total"]} if self._spec.clusters else {}
            found.append({name: size * width for name, size in sizes.items()} | clusters)
        return found

    def run(
        self, parameters: Batch, trials: int, rng: Generator, follow_up: bool = False
    ) -> list[Look]:
        """Each look has every arm at its own analysis of that number, and all the controls."""
        counts = np.broadcast_to(self._planned * self.per_stage, (trials, *self._planned.shape))
        stages = [
            (s, counts[:, s], rng) for s in np.flatnonzero(self._planned.any(axis=1)).tolist()
        ]
        everyone = self._enrolled(parameters, stages)
        opened = self._planned.argmax(axis=0) + np.where(self._is_control, self._lineup.stages, 0)
        age, looks = everyone[STAGE] - opened[everyone["arm"]], []
        for reached, sizes in zip(self._lineup.ages, self._planned_sizes(), strict=True):
            measures = {arm: np.array([sizes[arm]]) for arm in everyone.arms}
            looks.append(Look(only(everyone, age <= reached, self.observation.sums), measures))
        return looks

    def run_steered(
        self,
        parameters: Batch,
        trials: int,
        rng: Generator,
        steering: Steering,
        follow_up: bool = False,
        carried: dict[str, Array] | None = None,
    ) -> Look:
        seed, now = int(rng.integers(2**63)), len(steering.weights)
        first = np.broadcast_to(self._planned[0], (trials, len(self.per_stage)))
        counts = [self._places(own, s, rng) for s, own in enumerate([first, *steering.weights])]
        # A stage has a stream of its own, so it comes out the same whichever others are simulated.
        read = [s for s in range(now + 1)[-self._window :] if counts[s].any()] or [0]
        stages = [(s, counts[s], np.random.default_rng([seed, s])) for s in read]
        places = np.sum(counts, axis=0)
        measures = dict(zip(self._spec.named_arms, (self._width * places).T, strict=True))
        measures |= {"clusters": places.sum(axis=1)} if self._spec.clusters else {}
        if self._accrual.paced:
            measures["time"] = self._time(counts, np.random.default_rng([seed, 0, 1]))
        return Look(self._enrolled(parameters, stages), measures)

    def towards(self, final: Sequence[int], enrolled: Sequence[int] = ()) -> StandardCourse:
        course = copy.copy(super().towards(final, enrolled))
        ahead = (np.subtract(final, enrolled) / self.per_stage).max()
        course.recruitment.stages_ahead = max(round(ahead), 1)
        return course

    def _places(self, weights: Array, stage: int, rng: Generator) -> Array:
        """Draw a stage's places by trial and arm. With no arm open, no control enrols either."""
        is_open, analyses = weights > 0, self._spec.analyses
        planned = (
            is_open * self.per_stage * (is_open & ~self._is_control).any(axis=1)[:, np.newaxis]
        )
        is_adapted = bool(analyses.adaptive and stage)
        if analyses.randomization == "blocked" and not is_adapted:
            return planned
        shares = (weights if is_adapted else planned).astype(float)
        shares[~shares.any(axis=1)] = 1
        shares /= shares.sum(axis=1, keepdims=True)
        return split(planned.sum(axis=1), shares, analyses.randomization == "blocked", rng)

    def _enrolled(
        self, parameters: Batch, stages: Sequence[tuple[int, Array, Generator]]
    ) -> Patients:
        """The complete data of those stages, each with its places by arm and its random numbers."""
        parts = [
            self.observation.histories(parameters, self.recruitment.of_stage(counts, s, rng), rng)
            for s, counts, rng in stages
        ]
        return self.observation.completed(concatenated(parts))

    def _time(self, counts: Sequence[Array], rng: Generator) -> Array:
        """When those stages have ended. One with no arm open lasts as if it had one."""
        pace = Pace.of(self._accrual, int((self._planned * self.per_stage).sum())).endless()
        time, smallest = np.zeros(len(counts[0])), self._n + self.per_stage[self._is_control]
        for own in counts:
            places = np.maximum(own.sum(axis=1), smallest)
            gap = rng.standard_gamma(places) if self._accrual.random else places
            time = pace.entry(pace.expected_by(time) + gap) + self._wait
        return time
