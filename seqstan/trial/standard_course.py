"""The course of every model that does not bring its own."""

import copy
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.random import Generator

from seqstan.arrays import Array
from seqstan.trial.allocation import Allocation
from seqstan.trial.course import Batch, Look
from seqstan.trial.observation import Cohort, Observation
from seqstan.trial.patients import Patients
from seqstan.trial.steering import Steering


class StandardCourse:
    """A `SteeredCourse` made of a recruitment and an observation of those recruited.

    Stored runs recognise a model by the trials that `run` draws from a fixed seed, so its use of
    random numbers must never change for a spec that a release accepted.
    """

    def __init__(self, observation: Observation) -> None:
        self.observation, self.recruitment = observation, observation.recruitment
        self.planned_sizes, self.observe = observation.planned_sizes, observation.observe
        self.size_of = observation.size_of

    @property
    def allocation(self) -> Allocation:
        return self.recruitment.allocation

    @property
    def rows(self) -> int:
        return self.recruitment.rows

    @property
    def has_pending(self) -> bool:
        return self.observation.has_pending

    @property
    def hides_places(self) -> bool:
        return self.observation.hides_places

    def run(
        self, parameters: Batch, trials: int, rng: Generator, follow_up: bool = False
    ) -> list[Look]:
        timetable = self.observation.timetable(trials, rng)
        everyone = self.recruitment.planned(trials, rng, timetable)
        cohort = Cohort(self.observation.histories(parameters, everyone, rng), False, timetable)
        return self.observation.looks(cohort, range(len(self.allocation.totals)), follow_up)

    def run_steered(
        self,
        parameters: Batch,
        trials: int,
        rng: Generator,
        steering: Steering,
        follow_up: bool = False,
        carried: dict[str, Array] | None = None,
    ) -> Look:
        # A stage has a stream of its own, so it comes out the same whichever others are simulated.
        seed = rng.integers(2**63)
        stream = cache(lambda stage: np.random.default_rng([seed, stage]))
        timetable = self.observation.steered_timetable(trials, rng, steering)
        recruit = self.recruitment.steered(steering, trials, rng, timetable)

        def enrol(stage: int, places: Array) -> Patients:
            new = recruit(stage, places, stream(stage))
            return self.observation.histories(parameters, new, stream(stage))

        cohort = self.observation.advance(enrol, steering, timetable, carried or {})
        return self.observation.looks(cohort, [len(steering.weights)], follow_up)[0]

    def towards(self, final: Sequence[int], enrolled: Sequence[int] = ()) -> "StandardCourse":
        observation = copy.copy(self.observation)
        observation.recruitment = self.recruitment.towards(final, enrolled)
        return StandardCourse(observation)

    def within(self, subgroups: Sequence[int]) -> "StandardCourse":
        """The course with which to `finish` a trial in which only those subgroups are open."""
        observation = copy.copy(self.observation)
        observation.recruitment = self.recruitment.within(subgroups)
        return StandardCourse(observation)

    def finish(
        self,
        observed: Patients,
        parameters: Batch,
        futures: int,
        rng: Generator,
        pending: Patients | None = None,
        enrolling: bool = True,
    ) -> Patients:
        resumed = self.observation.resume(observed, parameters, futures, rng)
        new = self.recruitment.remaining(observed, pending, enrolling, futures, rng)
        new = self.recruitment.with_later_stages(observed, new)
        return self.observation.finish(resumed, new, parameters, rng)
