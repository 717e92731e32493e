"""The base class of every model of a time to an event, built in or a user's own."""

from collections.abc import Mapping
from functools import partial
from itertools import repeat
from typing import Any, ClassVar, NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Model, Parameters
from seqstan.models.calls import CheckedOutcomes
from seqstan.spec import Spec
from seqstan.trial.course import Course
from seqstan.trial.event_times import CalendarDriven, EventDriven, EventTimes
from seqstan.trial.patients import Patients
from seqstan.trial.periods import CHANGES, periods_of
from seqstan.trial.platform import course_for
from seqstan.trial.precision import exponentials, narrowed

_LOG_TIME_RANGE = 60.0
_BISECTIONS = 40


class Period(NamedTuple):
    """From that time on study, the hazard is that of those patients under those parameters."""

    parameters: Parameters
    patients: Patients
    start: Any


class SurvivalModel(Model):
    """Subclass this, name a `stan_file`, and write `cumulative_hazard`, `stan_data` and `delta`.

    Accrual, censoring and the continuation of patients at risk then follow from [accrual].
    `stan_data` and `summaries` see `time` on study, `event`, and `at_risk`, which is 1 for a
    censored patient who is still followed. If the parameters include `effect_delay`, every patient
    has the control arm's hazard until that time on study. With `effect_changes`, a scenario's
    `changing_keys` are lists by time on study, and the methods see one period's values at a time.
    """

    outcomes: ClassVar[Mapping[str, Any]] = {"time": "nonnegative", "event": "binary"}
    optional_columns: ClassVar[tuple[str, ...]] = ("entry", "dropped_out")
    changing_keys: ClassVar[tuple[str, ...]] = ("hazard_ratio",)
    """The scenario keys of the effect. A key that is a compared arm's name is one too."""

    @property
    def _changing_keys(self) -> tuple[str, ...]:
        return (*self.changing_keys, *self.compared)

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
        survived = patients.get("survived")
        first, *later = self._periods(narrowed(parameters, self._precision), patients)
        with np.errstate(over="ignore", divide="ignore"):
            time = self._event_times(first.parameters, first.patients, survived, rng)
            for own, treated, start in later:
                begun = np.maximum(start, np.zeros_like(time) if survived is None else survived)
                time = np.where(time <= start, time, self._event_times(own, treated, begun, rng))
        return {"time": time, "event": np.ones(patients.shape, dtype=np.int8)}

    def course(self, spec: Spec, n: int) -> Course:
        kinds = {"events": EventDriven, "time": CalendarDriven}
        observation = kinds.get(spec.analyses.count, EventTimes)
        return course_for(partial(observation, CheckedOutcomes(self)), spec, n)

    def _periods(self, parameters: Parameters, patients: Patients) -> list[Period]:
        if np.any(delay := parameters.get("effect_delay", 0)):
            untreated = patients.with_columns({"arm": self.arms.index("control")})
            return [Period(parameters, untreated, 0), Period(parameters, patients, delay)]
        first, *later = periods_of(parameters)
        starts = (parameters[CHANGES][..., [k]] for k in range(len(later)))
        return [Period(first, patients, 0), *map(Period, later, repeat(patients), starts)]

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
