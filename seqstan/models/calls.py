"""Every call into a model, for many trials at once, whether or not the model is vectorised."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.models.base import Model
from seqstan.models.course import Batch
from seqstan.models.patients import Patients


def parameters(model: Model, scenario: Batch, trials: int, rng: np.random.Generator) -> Batch:
    if not model.vectorised:
        return _stacked([model.parameters(_one(scenario, i), rng) for i in range(trials)])
    values = model.parameters(_as_columns(scenario), rng)
    return {name: np.broadcast_to(v, (trials, *np.shape(v)[1:])) for name, v in values.items()}


def delta(model: Model, batch: Batch) -> Array:
    trials = len(next(iter(batch.values())))
    if model.vectorised:
        return np.broadcast_to(np.ravel(model.delta(_as_columns(batch))), trials).astype(float)
    return np.array([model.delta(_one(batch, i)) for i in range(trials)], dtype=float)


def posterior_delta(model: Model) -> Callable[[Mapping[str, Array]], Array]:
    """From posterior draws to delta's: Stan's own, or else the model's."""
    return lambda draws: draws["delta"] if "delta" in draws else delta(model, dict(draws))


def simulate(model: Model, batch: Batch, patients: Patients, rng: np.random.Generator) -> Patients:
    if model.vectorised:
        columns = model.simulate(_as_columns(batch), patients, rng)
    else:
        trials = range(patients.shape[0])
        columns = _stacked(
            [model.simulate(_one(batch, i), patients.select(i), rng) for i in trials]
        )
    return patients.with_columns(columns)


def one_trial(model: Model, patients: Patients, number: int) -> Patients:
    # A grouped model keeps its row for an arm that has nobody yet.
    return patients.select(number) if model.grouped else patients.trial(number)


def stan_data(model: Model, trial: Patients) -> Mapping[str, Any]:
    return model.stan_data(trial)


def summaries(model: Model, patients: Patients) -> dict[str, Array] | None:
    """Each of shape (trials,). None when the model gives none."""
    trials = patients.shape[0]
    if model.vectorised:
        values = model.summaries(patients)
    else:
        each = [model.summaries(one_trial(model, patients, i)) for i in range(trials)]
        values = None if each[0] is None else _stacked(each)
    if values is None:
        return None
    for name, value in values.items():
        if not np.isfinite(value).all():
            remedy = "Make it finite for every data set, even one with an empty arm."
            raise InputError(f"{model.label}.summaries gave NaN or infinity for {name}. {remedy}")
    return {name: np.broadcast_to(value, trials) for name, value in values.items()}


def _one(batch: Batch, number: int) -> dict[str, Any]:
    return {name: values[number] for name, values in batch.items()}


def _as_columns(batch: Batch) -> Batch:
    return {name: v[:, np.newaxis] if v.ndim == 1 else v for name, v in batch.items()}


def _stacked(each: list[Any]) -> Batch:
    return {name: np.array([one[name] for one in each]) for name in each[0]}
