"""The base class of every model of a time to an event, built in or a user's own."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Model, Parameters
from seqstan.models.calls import CheckedOutcomes
from seqstan.spec import Spec
from seqstan.trial.course import Course
from seqstan.trial.event_times import EventDriven, EventTimes
from seqstan.trial.patients import Patients
from seqstan.trial.precision import exponentials, narrowed
from seqstan.trial.standard_course import StandardCourse

_LOG_TIME_RANGE = 60.0
_BISECTIONS = 40


class SurvivalModel(Model):
    """Subclass this, name a `stan_file`, and write `cumulative_hazard`, `stan_data` and `delta`.

    Accrual, censoring and the continuation of patients at risk then follow from [accrual].
    `stan_data` and `summaries` see `time` on study, `event`, and `at_risk`, which is 1 for a
    censored patient who is still followed. If the parameters include `effect_delay`, every patient
    has the control arm's hazard until that time on study.
    """

    outcomes: ClassVar[Mapping[str, Any]] = {"time": "nonnegative", "event": "binary"}
    optional_columns: ClassVar[tuple[str, ...]] = ("entry", "dropped_out")

    def cumulative_hazard(self, parameters: Parameters, patients: Patients, time: Array) -> Array:
        """Minus the log of each patient's chance of surviving their `time` on study."""
        raise NotImplementedError

    def time_at_hazard(self, parameters: Parameters, patients: Patients, hazard: Array) -> Array:
        """The inverse of `cumulative_hazard`, and infinity where it never gets that far.

        Writing it out is many times faster than this bisection.
        """
        log_time, step = np.zeros(hazard.shape), _LOG_TIME_RANGE
        for _ in range(_BISECTIONS):
            step /= 2
            early = self.cumulative_hazard(parameters, patients, np.exp(log_time)) < hazard
            log_time += np.where(early, step, -step)
        return np.where(log_time > _LOG_TIME_RANGE - 1, np.inf, np.exp(log_time))

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        """Uncensored event times, beyond the column `survived` if there is one."""
        survived, parameters = patients.get("survived"), narrowed(parameters, self._precision)
        with np.errstate(over="ignore", divide="ignore"):
            if np.any(delay := parameters.get("effect_delay", 0)):
                untreated = patients.with_columns({"arm": self.arms.index("control")})
                early = self._event_times(parameters, untreated, survived, rng)
                start = np.maximum(delay, np.zeros_like(early) if survived is None else survived)
                late = self._event_times(parameters, patients, start, rng)
                time = np.where(early <= delay, early, late)
            else:
                time = self._event_times(parameters, patients, survived, rng)
        return {"time": time, "event": np.ones(patients.shape, dtype=np.int8)}

    def course(self, spec: Spec, n: int) -> Course:
        observation = EventDriven if spec.analyses.count == "events" else EventTimes
        return StandardCourse(observation(CheckedOutcomes(self), spec, n))

    def _event_times(
        self,
        parameters: Parameters,
        patients: Patients,
        survived: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        hazard = exponentials(patients.shape, rng, self._precision)
        if survived is None:
            return self.time_at_hazard(parameters, patients, hazard)
        hazard += self.cumulative_hazard(parameters, patients, survived)
        return np.maximum(self.time_at_hazard(parameters, patients, hazard), survived)
