"""What one fit reveals about a model, and so which experiments it allows."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from seqstan.arrays import Array
from seqstan.checking.experiments import THINNING, thinned, with_delta
from seqstan.checking.replicates import course_with, fit_trial
from seqstan.engines.base import Sampling
from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import AFRESH
from seqstan.errors import SeqstanError
from seqstan.models import calls
from seqstan.models.calls.mistakes import MISSING_PARAMETER
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.models.user.dry_run import matters
from seqstan.simulation.job import Job
from seqstan.trial.course import Batch
from seqstan.trial.patients import Patients

_FUTURES = 8
_ATTEMPTS = 3
_GLIMPSE = Sampling(draws=100)
_WIDEST_PRIOR = 100  # times the posterior; beyond it, data reach the limits of floating point


class UnavailableError(Exception):
    """Why an experiment cannot be run on this model."""


@dataclass(frozen=True)
class FirstFit:
    """`names` are the Stan variables that the simulator reads, or None if it needs others."""

    trial: Patients
    draws: Batch
    names: list[str] | None


def survey(job: Job, sizes: tuple[int, int], scenario: str, rng: np.random.Generator) -> FirstFit:
    model, spec, course = job.model, job.spec, course_with(job, *sizes)
    parameters = draw_parameters(model, spec.scenarios[scenario], _ATTEMPTS, rng)
    interim, final = (look.patients for look in course.run(parameters, _ATTEMPTS, rng))
    for number in range(_ATTEMPTS):
        observed, trial = (calls.one_trial(model, p, number) for p in (interim, final))
        fit = fit_trial(job, trial, rng)
        if fit.problem is None and fit.draws is not None:
            break
    else:
        raise SeqstanError(
            f"Stan cannot fit {job.program.name} to data from scenarios.{scenario}: "
            f"{fit.problem}. Look for a parameter without a prior, a missing bound, or data "
            "that the likelihood rules out."
        )
    draws = fit.draws.flat()
    some = thinned(draws, _FUTURES)

    def finish(values: Batch) -> Patients:
        return course.finish(observed, values, _FUTURES, np.random.default_rng(0))

    try:
        finish(some)
    except MISSING_PARAMETER:
        if any(rule and rule.on == "predictive" for rule in (spec.success, spec.failure)):
            raise
        return FirstFit(trial, draws, None)
    return FirstFit(trial, draws, [name for name in some if matters(finish, some, name)])


def draw_prior(job: Job, first_fit: FirstFit, size: int, rng: np.random.Generator) -> Batch:
    """From `sample_prior`, or else from the Stan program with no patients."""
    prior = calls.sample_prior(job.model, size, rng)
    if prior is None:
        prior = _stan_prior(job, first_fit, size, rng)
    _refuse_wide(prior, first_fit.draws)
    return prior


def _refuse_wide(prior: Batch, posterior: Batch) -> None:
    for name in prior.keys() & posterior.keys():
        wide, narrow = _width(prior[name]), _width(posterior[name])
        if wide.shape == narrow.shape and np.any((wide > _WIDEST_PRIOR * narrow) & (narrow > 0)):
            raise UnavailableError("the prior is too wide to simulate from")


def _stan_prior(job: Job, first_fit: FirstFit, size: int, rng: np.random.Generator) -> Batch:
    trial, names = first_fit.trial, first_fit.names
    if not names:
        raise UnavailableError("the simulator does not read the Stan program's variables")
    if job.model.grouped:
        nobody = trial.with_columns({name: trial[name] * 0 for name in trial if name != "arm"})
    else:
        nobody = trial.select(slice(0))

    def watched(draws: Mapping[str, Array]) -> Array:  # delta may be undefined without patients
        flat = np.hstack([draws[name].reshape(len(draws[name]), -1) for name in names])
        return np.arcsinh(flat).sum(axis=1)

    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            # A glimpse first: with an improper prior, a whole fit is very slow.
            engine = load_engine(job.engine, job.program)
            glimpse = engine.sample(calls.stan_data(job.model, nobody), _GLIMPSE, 1).flat()
            _refuse_wide({name: glimpse[name] for name in names}, first_fit.draws)
            fit = fit_trial(
                job, nobody, rng, draws=size * THINNING // 2, level=AFRESH, delta_of=watched
            )
    except (SeqstanError, ValueError, IndexError) as error:
        raise UnavailableError("the model cannot be fitted without patients") from error
    if fit.problem is not None or fit.draws is None:
        raise UnavailableError("Stan cannot sample the prior alone, which may be improper")
    draws = thinned(fit.draws.flat(), size)
    if any(draws[name].shape[1:] != first_fit.draws[name].shape[1:] for name in names):
        raise UnavailableError("the parameters depend on the data")
    try:
        return with_delta(job.model, draws, names)
    except MISSING_PARAMETER as error:
        raise UnavailableError("delta does not follow from the prior's draws") from error


def _width(values: Array) -> Array:
    return np.ravel(np.subtract(*np.quantile(values.astype(float), [0.75, 0.25], axis=0)))
