"""Every call into a model, for many trials at once, whether or not the model is vectorised.

A mistake in a user's model leaves here as an InputError that points into their file.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import SeqstanError
from seqstan.models import returned
from seqstan.models.base import Model
from seqstan.models.course import Batch
from seqstan.models.mistakes import MistakeError, explain
from seqstan.models.patients import Patients
from seqstan.models.user_code import is_ours


def parameters(model: Model, scenario: Batch, trials: int, rng: np.random.Generator) -> Batch:
    with calling(model, "parameters", scenario):
        if model.vectorised:
            values = returned.named(model.parameters(_as_columns(scenario), rng))
        else:
            values = _stacked([model.parameters(_one(scenario, i), rng) for i in range(trials)])
        if _is_users(model, "parameters"):
            returned.check_parameters(values, trials)
    return {name: np.broadcast_to(v, (trials, *np.shape(v)[1:])) for name, v in values.items()}


def delta(model: Model, batch: Batch) -> Array:
    trials = len(next(iter(batch.values()), [0]))
    with calling(model, "delta", batch):
        if model.vectorised:
            values = model.delta(_as_columns(batch))
        else:
            values = [model.delta(_one(batch, i)) for i in range(trials)]
        return returned.one_per_trial("delta", values, trials).astype(float)


def posterior_delta(model: Model) -> Callable[[Mapping[str, Array]], Array]:
    """From posterior draws to delta's: Stan's own, or else the model's."""

    def delta_of(draws: Mapping[str, Array]) -> Array:
        if "delta" in draws:
            return returned.stan_delta(model, draws["delta"])
        try:
            return delta(model, dict(draws))
        except SeqstanError as error:
            if not isinstance(error.__cause__, KeyError):
                raise
            raise returned.no_delta(model, list(draws), error.__cause__) from None

    return delta_of


def simulate(model: Model, batch: Batch, patients: Patients, rng: np.random.Generator) -> Patients:
    checked = _is_users(model, "simulate")
    with calling(model, "simulate", batch):
        if model.vectorised:
            columns = returned.named(model.simulate(_as_columns(batch), patients, rng))
        else:
            trials = range(patients.shape[0])
            columns = _stacked(
                [model.simulate(_one(batch, i), patients.select(i), rng) for i in trials]
            )
        if checked:
            returned.check_columns(model, columns, patients)
    return patients.with_columns(columns)


def one_trial(model: Model, patients: Patients, number: int) -> Patients:
    # A grouped model keeps its row for an arm that has nobody yet.
    return patients.select(number) if model.grouped else patients.trial(number)


def stan_data(model: Model, trial: Patients) -> Mapping[str, Any]:
    with calling(model, "stan_data"):
        data = model.stan_data(trial)
        return returned.stan_data(data) if _is_users(model, "stan_data") else data


def summaries(model: Model, patients: Patients) -> dict[str, Array] | None:
    """Each of shape (trials,). None when the model gives none."""
    if type(model).summaries is Model.summaries:
        return None
    trials = patients.shape[0]
    with calling(model, "summaries"):
        if model.vectorised:
            values = model.summaries(patients)
        else:
            each = [model.summaries(one_trial(model, patients, i)) for i in range(trials)]
            values = None if all(one is None for one in each) else _stacked(each)
        return None if values is None else returned.summaries(values, trials)


def sample_prior(model: Model, size: int, rng: np.random.Generator) -> Batch | None:
    with calling(model, "sample_prior"):
        values = model.sample_prior(size, rng)
        return None if values is None else returned.prior_draws(values, size)


@contextmanager
def calling(model: Model, method: str, given: Batch | None = None) -> Iterator[None]:
    """Around any call of a model's method. `given` are the parameters that it is passed."""
    try:
        yield
    except SeqstanError:
        raise
    except Exception as error:
        if is_ours(type(model)) and not isinstance(error, MistakeError):
            raise  # our fault, so the traceback matters
        raise explain(model, method, error, given) from error


def _is_users(model: Model, method: str) -> bool:
    return not is_ours(getattr(type(model), method))


def _one(batch: Batch, number: int) -> dict[str, Any]:
    return {name: values[number] for name, values in batch.items()}


def _as_columns(batch: Batch) -> Batch:
    return {name: v[:, np.newaxis] if v.ndim == 1 else v for name, v in batch.items()}


def _stacked(each: list[Any]) -> Batch:
    each = [returned.named(one) for one in each]
    if any(one.keys() != each[0].keys() for one in each):
        raise MistakeError("returned different names for different trials. Always give the same.")
    return {name: returned.stacked(name, [one[name] for one in each]) for name in each[0]}
