"""The posterior of the real data: runs of several chains, each from random starts."""

import math
from collections.abc import Sequence

import numpy as np

from seqstan.arrays import Array, Arrays
from seqstan.engines.base import Draws
from seqstan.engines.diagnostics import Diagnostics, diagnose
from seqstan.interim.effort import Effort
from seqstan.interim.probability import Share
from seqstan.interim.tasks import Request, fit_real_data, scaled_interval, seed_for, unsound
from seqstan.models import calls
from seqstan.models.shared.scales import to_scale
from seqstan.parallel.runner import Runner
from seqstan.simulation.job import Job
from seqstan.trial.patients import Patients

Interval = tuple[float, float]
_FIRST_RUNS = 2
_KEPT_VALUES = 10_000_000  # beyond these, further runs keep only what the probabilities need
_ALWAYS_KEPT = ("delta", "lp__", "divergent__")


class Posterior:
    def __init__(self, job: Job, runner: Runner, observed: Patients, effort: Effort) -> None:
        self._job, self._runner, self._effort = job, runner, effort
        self._data = calls.stan_data(job.model, observed)
        self._runs: list[Arrays] = []
        self._whole_runs = 0
        self._extend(_FIRST_RUNS)

    @property
    def delta(self) -> Array:
        """Shape (chains, draws)."""
        return np.concatenate([run["delta"] for run in self._runs])

    def draws(self) -> Draws:
        """Every variable, from as many chains as memory allows."""
        runs = self._runs[: self._whole_runs]
        return _joined(runs, list(runs[0]))

    def share(self, interval: Interval) -> Share:
        scaled = to_scale(self._job.model.delta_scale, self.delta)
        return Share.of(scaled, scaled_interval(self._job, interval))

    def sharpen(self, interval: Interval) -> None:
        """Draw on until the interval's probability is precise, or the usual effort is spent."""
        excess = self.share(interval).error / self._effort.posterior_error
        self._extend(min(math.ceil(len(self._runs) * excess**2), self._effort.runs[0]))

    def settle(self, interval: Interval, threshold: float) -> None:
        """Draw on until the interval's probability is clear of the threshold, or all is spent."""
        most = self._effort.runs[1]
        while not self.share(interval).is_clear_of(threshold) and len(self._runs) < most:
            self._extend(min(2 * len(self._runs), most))

    def diagnose(self) -> Diagnostics:
        """Of all chains together. Runs that are sound alone may still have found other modes."""
        found = diagnose(_joined(self._runs, _ALWAYS_KEPT), self.delta)
        if found.problem:
            raise unsound(found.problem)
        return found

    def _extend(self, runs: int) -> None:
        while (made := len(self._runs)) < runs:
            # A few at a time, as a worker returns every variable.
            numbers = range(made, min(runs, made + 16))
            seeds = (seed_for(self._job, "analysis run", number) for number in numbers)
            requests = [Request(self._data, self._effort.run_draws, seed) for seed in seeds]
            for run in self._runner.map(fit_real_data, self._job, requests):
                values = sum(variable.size for variable in run.values())
                whole = len(self._runs) * values < _KEPT_VALUES
                self._whole_runs += whole
                self._runs.append(run if whole else {name: run[name] for name in _ALWAYS_KEPT})


def _joined(runs: list[Arrays], names: Sequence[str]) -> Draws:
    variables = {name: np.concatenate([run[name] for run in runs]) for name in names}
    log_density, divergent = variables.pop("lp__"), variables.pop("divergent__")
    return Draws(variables, log_density, divergent)
