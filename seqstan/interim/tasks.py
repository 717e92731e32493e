"""What workers do for an analysis. Each task is a pure function, and returns only arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqstan.arrays import Arrays
from seqstan.engines.base import StanData
from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import AFRESH, Fit, fit_until_sound
from seqstan.errors import SeqstanError
from seqstan.interim.probability import interval_probit
from seqstan.models import calls
from seqstan.models.shared.scales import to_scale
from seqstan.simulation.features import describe
from seqstan.simulation.job import Job
from seqstan.trial.course import Batch
from seqstan.trial.patients import Patients

CHAINS = 4
STRICT_RHAT = 1.01


class Request(NamedTuple):
    data: StanData
    draws: int
    seed: int
    level: int = AFRESH


class Continuation(NamedTuple):
    """The real trial, to be carried to its end once for each set of `parameters`."""

    observed: Patients
    pending: Patients | None
    parameters: Batch
    futures: int
    number: int

    def finished(self, job: Job) -> Patients:
        rng = job.rng("analysis futures", self.number)
        return job.course.finish(self.observed, self.parameters, self.futures, rng, self.pending)


def scaled_interval(job: Job, interval: tuple[float, float]) -> tuple[float, float]:
    scale = job.model.delta_scale
    lower, upper = (float(to_scale(scale, np.array(b))) if np.isfinite(b) else b for b in interval)
    return lower, upper


def fit_real_data(job: Job, request: Request) -> Arrays:
    """Every variable, `delta`, `lp__` and `divergent__`, each of shape (chains, draws, ...)."""
    fit = _fit(job, request, CHAINS)
    rough = fit.diagnostics.divergences or not fit.diagnostics.rhat <= STRICT_RHAT
    if rough and fit.level == AFRESH:
        fit = _fit(job, request._replace(level=AFRESH + 1), CHAINS)
    if fit.problem or fit.draws is None:
        raise unsound(fit.problem)
    draws = fit.draws
    delta = fit.delta.reshape(draws.log_density.shape)
    statistics = {"lp__": draws.log_density, "divergent__": draws.divergent}
    variables = {**draws.variables, "delta": delta, **statistics}
    # A harder try may run longer, and runs are joined chain by chain.
    return {name: values[:, : request.draws // CHAINS] for name, values in variables.items()}


def unsound(problem: str | None) -> SeqstanError:
    return SeqstanError(
        f"Stan's fit of the trial's data stayed bad after harder tries: {problem}. No decision "
        "can rest on it. Check the data's values and units, and then the model."
    )


def describe_futures(job: Job, continuation: Continuation) -> Arrays:
    return describe(job, continuation.finished(job))


def fit_futures(job: Job, requests: Sequence[Request]) -> Arrays:
    """For each final data set, the probability of H1 as `share` and `z`. `ess` is 0 if bad."""
    interval = scaled_interval(job, job.spec.hypothesis.interval)
    records = np.zeros((4, len(requests)))
    for i, request in enumerate(requests):
        fit = _fit(job, request, 1)
        if fit.problem is None:
            found = interval_probit(to_scale(job.model.delta_scale, fit.delta), interval)
            records[:, i] = (*found, fit.diagnostics.ess, fit.delta.size)
    return dict(zip(("share", "z", "ess", "draws"), records, strict=True))


def _fit(job: Job, request: Request, chains: int) -> Fit:
    return fit_until_sound(
        load_engine(job.engine, job.program),
        request.data,
        calls.posterior_delta(job.model),
        draws=request.draws,
        seed=request.seed,
        level=request.level,
        chains=chains,
    )


def seed_for(job: Job, *purpose: str | int) -> int:
    return int(job.rng(*purpose).integers(2**31 - 8))
