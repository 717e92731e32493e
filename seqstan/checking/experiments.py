"""Three ways to make trials whose true parameters are known. Each function makes one block.

In the first two the truth is a draw from the very distribution that the fit starts from, so its
rank among the fit's draws is uniform exactly when the simulator and the Stan program agree.
"""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from seqstan.checking.replicates import (
    WILD_ERRORS,
    KnownTrial,
    Replicate,
    cases_of,
    course_with,
    fit_trial,
)
from seqstan.engines.fitting import AFRESH
from seqstan.models import calls
from seqstan.models.base import Model
from seqstan.models.calls.mistakes import MISSING_PARAMETER
from seqstan.models.shared.scenarios import draw_parameters, period_weights, weighted
from seqstan.models.visits import VisitModel
from seqstan.simulation.job import Job
from seqstan.trial.course import Batch
from seqstan.trial.patients import Patients
from seqstan.trial.periods import periods_of
from seqstan.trial.visits import hidden

BLOCK = 25
THINNING = 40  # between the posterior draws that serve as truths
_INCOMPLETE = 0.4  # of the patients, in a model of visits
# A string is why a trial could not be made, or fitted.
Cases = Sequence[KnownTrial | str]
Outcomes = list[Replicate | str]


def from_prior(job: Job, size: int, parameters: Batch, rng: np.random.Generator) -> Cases:
    trials = len(next(iter(parameters.values())))
    try:
        with np.errstate(all="ignore"):
            patients = course_with(job, size).run(parameters, trials, rng)[-1].patients
            patients = with_unseen_visits(job.model, patients, rng)
            truths = with_delta(job.model, parameters, parameters)
    except WILD_ERRORS as error:
        return [str(error).partition("\n")[0]] * trials
    return cases_of(job, patients, truths, rng, wild=True)


def from_interim(
    job: Job,
    sizes: tuple[int, int],
    scenario: str,
    names: list[str],
    rng: np.random.Generator,
) -> Cases:
    """An interim posterior is a proper prior near the scenario, however vague the real prior.

    `names` are the Stan variables that the simulator reads.
    """
    model, course = job.model, course_with(job, *sizes)
    parameters = draw_parameters(model, job.spec.scenarios[scenario], 1, rng)
    observed = calls.one_trial(model, course.run(parameters, 1, rng)[0].patients, 0)
    fit = fit_trial(job, observed, rng, draws=BLOCK * THINNING, level=AFRESH)
    if fit.problem is not None or fit.draws is None:
        return [str(fit.problem)] * BLOCK
    draws = thinned(fit.draws.flat(), BLOCK)
    finished = course.finish(observed, draws, BLOCK, rng)
    finished = with_unseen_visits(model, finished, rng, after=observed.size)
    truths = with_delta(model, draws, names)
    return cases_of(job, finished, truths, rng)


def from_scenario(job: Job, size: int, scenario: str, rng: np.random.Generator) -> Cases:
    """Ranks are uniform only roughly, and only where the data outweigh the prior."""
    values, course = job.spec.scenarios[scenario], course_with(job, size)
    parameters = draw_parameters(job.model, values, BLOCK, rng)
    patients = with_unseen_visits(job.model, course.run(parameters, BLOCK, rng)[-1].patients, rng)
    parameters = weighted(parameters, partial(period_weights, job.model, course, values))
    first, *later = periods_of(parameters)
    # What changes with time has no one true value. Delta has its average.
    scalars = {
        name: value
        for name, value in first.items()
        if value.ndim == 1 and all(period[name] is value for period in later)
    }
    truths = scalars | {"delta": calls.delta(job.model, parameters)}
    return cases_of(job, patients, truths, rng)


def with_unseen_visits(
    model: Model, patients: Patients, rng: np.random.Generator, after: int = 0
) -> Patients:
    """Some of the patients `after` the first so many lose visits, for Stan to do without.

    Chance alone chooses them, so the ranks stay uniform if the program leaves those visits out.
    """
    if not isinstance(model, VisitModel):
        return patients
    order = np.arange(len(model.options.visits))[:, np.newaxis]
    chosen = (np.arange(patients.size) >= after) & (rng.random(patients.size) < _INCOMPLETE)
    visit = rng.integers(len(order), size=patients.size)
    returns = model.missed_visits & (rng.random(patients.size) < 0.5)
    return hidden(patients, list(chosen & np.where(returns, order == visit, order >= visit)))


def with_delta(model: Model, parameters: Batch, names: Iterable[str]) -> Batch:
    """Those parameters, and delta: the model's before Stan's, so that ranks show any difference."""
    try:
        delta = calls.delta(model, parameters)
    except MISSING_PARAMETER:
        if "delta" not in parameters:
            raise
        delta = parameters["delta"]
    return {name: parameters[name] for name in names} | {"delta": delta}


def thinned(draws: Batch, size: int) -> Batch:
    total = len(next(iter(draws.values())))
    return {name: values[np.arange(size) * total // size] for name, values in draws.items()}


def problems(outcomes: Outcomes) -> list[str]:
    return [outcome for outcome in outcomes if isinstance(outcome, str)]


def replicates(outcomes: Outcomes) -> list[Replicate]:
    return [outcome for outcome in outcomes if isinstance(outcome, Replicate)]
