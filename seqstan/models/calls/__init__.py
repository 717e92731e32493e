"""Every call into a model, for many trials at once, whether or not the model is vectorised.

A mistake in a user's model leaves here as an InputError that points into their file.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import SeqstanError
from seqstan.models.calls import return_values
from seqstan.models.calls.mistakes import MistakeError, explain
from seqstan.models.calls.user_code import AnyModel, is_default, is_ours
from seqstan.scales import from_scale, to_scale
from seqstan.spec.platform import STAGE
from seqstan.trial.cells import summed
from seqstan.trial.course import Batch
from seqstan.trial.patients import Patients
from seqstan.trial.periods import WEIGHTS, periods_of
from seqstan.trial.stages import with_trend


class CheckedOutcomes:
    """A model, as a course calls it."""

    def __init__(self, model: AnyModel) -> None:
        self._model, self.label = model, model.label
        self.arms, self.covariates, self.grouped = model.arms, model.covariates, model.grouped
        self.precision, self.sums_clusters = model._precision, model._sums_clusters

    def simulate(self, parameters: Batch, patients: Patients, rng: np.random.Generator) -> Patients:
        return simulate(self._model, parameters, patients, rng)

    def prepare(self, patients: Patients) -> Patients:
        with calling(self._model, "prepare"):
            return self._model.prepare(patients)


def parameters(model: AnyModel, scenario: Batch, trials: int, rng: np.random.Generator) -> Batch:
    with calling(model, "parameters", scenario):
        if model.vectorised:
            values = return_values.named(model.parameters(_as_columns(scenario), rng))
        else:
            values = _stacked([model.parameters(_one(scenario, i), rng) for i in range(trials)])
        if _is_users(model, "parameters"):
            return_values.check_parameters(values, trials)
    return {name: np.broadcast_to(v, (trials, *np.shape(v)[1:])) for name, v in values.items()}


def deltas(model: AnyModel, batch: Batch) -> Array:
    """The true deltas, of shape (trials, comparisons). One that changes is averaged."""
    if WEIGHTS in batch and not model._derives_delta:
        each = [to_scale(model.delta_scale, deltas(model, period)) for period in periods_of(batch)]
        return from_scale(model.delta_scale, (np.stack(each, axis=1) * batch[WEIGHTS]).sum(axis=1))
    trials = len(next(iter(batch.values()), [0]))
    with calling(model, "delta", batch):
        if model.vectorised:
            values = model.delta(_as_columns(batch))
        else:
            values = [model.delta(_one(batch, i)) for i in range(trials)]
        return return_values.one_per_comparison(model, "delta", values, trials).astype(float)


def delta(model: AnyModel, batch: Batch) -> Array:
    """The true delta, of shape (trials,), or with named arms (trials, compared arms)."""
    return return_values.shaped_for_arms(model, deltas(model, batch))


def posterior_delta(model: AnyModel) -> Callable[[Mapping[str, Array]], Array]:
    """From posterior draws to delta's: Stan's own, or else the model's."""

    def delta_of(draws: Mapping[str, Array]) -> Array:
        if "delta" in draws and not model._derives_delta:
            return return_values.stan_delta(model, draws)
        try:
            return delta(model, dict(draws))
        except SeqstanError as error:
            if not isinstance(error.__cause__, KeyError):
                raise
            raise return_values.no_delta(model, list(draws), error.__cause__) from None

    return delta_of


def simulate(
    model: AnyModel, batch: Batch, patients: Patients, rng: np.random.Generator
) -> Patients:
    with calling(model, "simulate", batch):
        return patients.with_arrays(columns_from(model, "simulate", batch, patients, rng))


def columns_from(
    model: AnyModel, method: str, batch: Batch, patients: Patients, rng: np.random.Generator
) -> dict[str, Any]:
    """What a method that draws outcomes returns. Call it within `calling`."""
    draw = getattr(model, method)
    patients = with_trend(patients, batch) if model._has_stages else patients
    if model.vectorised:
        columns = return_values.named(draw(_as_columns(batch), patients, rng))
    else:
        trials = range(patients.shape[0])
        columns = _stacked([draw(_one(batch, i), patients.select(i), rng) for i in trials])
    if _is_users(model, method):
        return_values.check_columns(model, columns, patients)
    return columns


def one_trial(model: AnyModel, patients: Patients, number: int) -> Patients:
    # A grouped model keeps its row for an arm that has nobody yet.
    return as_read(model, patients.select(number)) if model.grouped else patients.trial(number)


def as_read(model: AnyModel, patients: Patients) -> Patients:
    """The data as the model takes them: a grouped one's are summed over any stages."""
    is_by_stage = model.grouped and STAGE in patients and model._has_stages
    return summed(patients) if is_by_stage and not model._reads_stages else patients


def stan_data(model: AnyModel, trial: Patients) -> Mapping[str, Any]:
    with calling(model, "stan_data"):
        data = model.stan_data(trial)
        return return_values.stan_data(model, data) if _is_users(model, "stan_data") else data


def summaries(model: AnyModel, patients: Patients) -> dict[str, Array] | None:
    """Each of shape (trials,), or for named arms perhaps with a column each. None without any."""
    if is_default(model, "summaries"):
        return None
    trials, patients = patients.shape[0], as_read(model, patients)
    with calling(model, "summaries"):
        if model.vectorised:
            values = model.summaries(patients)
        else:
            each = [model.summaries(one_trial(model, patients, i)) for i in range(trials)]
            values = None if all(one is None for one in each) else _stacked(each)
        return None if values is None else return_values.summaries(model, values, trials)


def response_rates(model: AnyModel, batch: Batch) -> Array | None:
    """Shape (trials, arms). None when the model gives none."""
    trials = len(next(iter(batch.values())))
    with calling(model, "response_rates", batch):
        if model.vectorised:
            rates = model.response_rates(_as_columns(batch))
        elif (rates := model.response_rates(_one(batch, 0))) is not None:
            rates = _stacked([model.response_rates(_one(batch, i)) for i in range(trials)])
        if rates is None:
            return None
        by_arm = [return_values.one_per_trial(arm, rates[arm], trials) for arm in model.arms]
        if np.any(np.abs(np.array(by_arm) - 0.5) > 0.5):
            raise MistakeError("returned a rate outside 0 to 1.")
        return np.column_stack(by_arm)


def sample_prior(model: AnyModel, size: int, rng: np.random.Generator) -> Batch | None:
    with calling(model, "sample_prior"):
        values = model.sample_prior(size, rng)
        return None if values is None else return_values.prior_draws(values, size)


@contextmanager
def calling(model: AnyModel, method: str, given: Batch | None = None) -> Iterator[None]:
    """Around any call of a model's method. `given` are the parameters that it is passed."""
    try:
        yield
    except SeqstanError:
        raise
    except Exception as error:
        if is_ours(type(model)) and not isinstance(error, MistakeError):
            raise  # our fault, so the traceback matters
        raise explain(model, method, error, given) from error


def _is_users(model: AnyModel, method: str) -> bool:
    return not is_ours(getattr(type(model), method))


def _one(batch: Batch, number: int) -> dict[str, Any]:
    return {name: values[number] for name, values in batch.items()}


def _as_columns(batch: Batch) -> Batch:
    return {name: v[:, np.newaxis] if v.ndim == 1 else v for name, v in batch.items()}


def _stacked(each: list[Any]) -> Batch:
    each = [return_values.named(one) for one in each]
    if any(one.keys() != each[0].keys() for one in each):
        raise MistakeError("returned different names for different trials. Always give the same.")
    return {name: return_values.stacked(name, [one[name] for one in each]) for name in each[0]}
