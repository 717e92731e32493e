"""Checks on what a model's methods return. NumPy would broadcast most such mistakes in silence."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.limits import MAX_ARRAY_LENGTH
from seqstan.models.calls.mistakes import MistakeError
from seqstan.models.calls.user_code import AnyModel, has_visits
from seqstan.trial.clusters import CLUSTER
from seqstan.trial.course import Batch
from seqstan.trial.patients import Patients


def named(values: Any) -> dict[str, Any]:
    if type(values) is dict:
        return values
    if not hasattr(values, "keys"):
        found = "nothing" if values is None else f"a {type(values).__name__}"
        raise MistakeError(f'returned {found}. Return a dict, such as {{"name": values}}.')
    return dict(values)


def stacked(name: str, each: list[Any]) -> Array:
    try:
        return np.array(each)
    except ValueError:
        shapes = " and ".join(sorted({str(np.shape(one)) for one in each})[:2])
        remedy = "Give it one shape in every trial, and in simulate one value per patient."
        raise MistakeError(f"returned {name} with the shapes {shapes}. {remedy}") from None


def check_parameters(values: Mapping[str, Any], trials: int) -> None:
    for name, value in values.items():
        array = _without_nan(name, value)
        if array.ndim and len(array) not in (1, trials):
            remedy = f"A vectorised model gives each parameter a first axis of {trials} trials."
            raise MistakeError(f"returned {name} with shape {array.shape}. {remedy}")


def own_axes(model: AnyModel) -> slice:
    """Those axes of many trials' values that the model itself deals with."""
    return slice(0 if model.vectorised else 1, None)


def check_columns(model: AnyModel, columns: Mapping[str, Any], patients: Patients) -> None:
    if not columns:
        raise MistakeError('returned no columns. Return, for example, {"outcome": values}.')
    own, by_visit = own_axes(model), has_visits(model)
    lengths = range(2 - by_visit, 0 if model.grouped else MAX_ARRAY_LENGTH + 1)
    for name, values in columns.items():
        shape = np.shape(values)
        if shape != patients.shape and not (shape[:-1] == patients.shape and shape[-1] in lengths):
            raise MistakeError(
                f"returned {name} with shape {np.shape(values)[own]}, not {patients.shape[own]}. "
                + (
                    "Give each patient a row, with a value for each visit."
                    if by_visit
                    else "Give one value per row of patients, as size=patients.shape does."
                )
            )
        advice = "Mark a missing outcome with a column of its own."
        _without_nan(name, values, "Give every visit a value." if by_visit else advice)
        given = name in ("arm", "count", *model.covariates.names, *({CLUSTER} & {*patients}))
        if given and not np.array_equal(values, patients[name]):
            remedy = f'The spec decides it: read patients["{name}"], and return only new columns.'
            raise MistakeError(f"overwrites the column {name}. {remedy}")


def one_per_trial(name: str, values: Any, trials: int) -> Array:
    array = _numbers(name, stacked(name, values) if isinstance(values, list) else values)
    if array.size != 1 and (array.size != trials or len(array) != trials):
        remedy = "Give one number per trial."
        raise MistakeError(f"returned {name} with shape {array.shape[1:] or array.shape}. {remedy}")
    return np.broadcast_to(array.ravel(), trials)


def one_per_comparison(model: AnyModel, name: str, values: Any, trials: int) -> Array:
    """Shape (trials, comparisons)."""
    if (wanted := len(model._delta_entries)) == 1:
        return one_per_trial(name, values, trials)[:, np.newaxis]
    array = _numbers(name, values)
    if array.size != trials * wanted or len(array) != trials:
        shape = array.shape[own_axes(model)]
        raise MistakeError(f"returned {name} with shape {shape}. {_comparisons(model)}")
    return array.reshape(trials, wanted)


def shaped_for_arms(model: AnyModel, columns: Array) -> Array:
    """From a column for each compared arm to delta's shape, which has that axis for named arms."""
    return columns if model.has_named_arms or model._named_comparisons else columns[:, 0]


def _comparisons(model: AnyModel, if_one: str = "") -> str:
    listed = f"Give it an entry for each of {', '.join(model._delta_entries)}, in that order."
    return listed if model._delta_entries[1:] else if_one


def summaries(model: AnyModel, values: Any, trials: int) -> Batch:
    def checked(name: str, value: Any) -> Array:
        array = _numbers(name, value)
        if name in ("estimate", "standard_error") or array.shape == (
            trials,
            len(model._delta_entries),
        ):
            return shaped_for_arms(model, one_per_comparison(model, name, array, trials))
        if model.has_named_arms and array.shape == (trials, len(model.arms)):
            return array
        return one_per_trial(name, array, trials)

    arrays = {name: checked(name, value) for name, value in named(values).items()}
    if not arrays:
        raise MistakeError("returned an empty dict. Return None to have Stan's mode serve.")
    for name, array in arrays.items():
        if not np.isfinite(array).all():
            remedy = "Make it finite for every data set, even one with an empty arm."
            raise MistakeError(f"gave NaN or infinity for {name}. {remedy}")
    return arrays


def stan_data(model: AnyModel, data: Any) -> dict[str, Any]:
    """Whole numbers become integers, which Stan takes for reals too.

    A real trial's file gives floats where the simulator may have given integers or booleans.
    """
    values = dict(named(data))
    advice = has_visits(model) * (
        "A visit that has not been seen is NaN: pass np.nan_to_num of the outcome, and tell Stan "
        "which visits count with self.seen(patients)."
    )
    for name, value in values.items():
        if type(value) is int or isinstance(value, tuple | dict):  # Stan has tuples
            continue
        array = _without_nan(name, value, advice)
        kind = array.dtype.kind
        whole = kind == "f" and (array == np.rint(array)).all() and (np.abs(array) < 2**31).all()
        values[name] = array.astype(int) if whole or kind == "b" else array
    return values


def prior_draws(values: Any, size: int) -> Batch:
    arrays = {name: _without_nan(name, value) for name, value in named(values).items()}
    for name, array in arrays.items():
        if array.shape[:1] != (size,):
            remedy = f"Give it a first axis of size = {size} draws."
            raise MistakeError(f"returned {name} with shape {array.shape}. {remedy}")
    return arrays


def stan_delta(model: AnyModel, variables: Mapping[str, Array]) -> Array:
    """Stan's draws of delta, in the shape that `calls.delta` gives."""
    draws = variables["delta"]
    if (others := model._other_arms.get("delta")) in variables:
        draws = np.column_stack([draws, variables[others]])
    if draws.size != len(draws) * len(model._delta_entries):
        remedy = _comparisons(model, "Make it one number: real delta = ...;")
        raise InputError(f"{model.stan_file}: delta has shape {draws.shape[1:]}. {remedy}")
    return shaped_for_arms(model, draws.reshape(len(draws), -1))


def no_delta(model: AnyModel, variables: list[str], missing: KeyError) -> InputError:
    also = "" if missing.args == ("delta",) else f", nor the {missing} that the delta method reads"
    return InputError(
        f"{model.stan_file} defines no delta{also}, only: {', '.join(variables)}. "
        "Add it to generated quantities: real delta = ...;"
    )


def _numbers(name: str, value: Any) -> Array:
    array = stacked(name, value) if isinstance(value, list) else np.asarray(value)
    if array.dtype.kind not in "biuf":
        found = next(iter(array.ravel().tolist()), None)
        raise MistakeError(f"returned {found!r:.40} for {name}. Give numbers.")
    return array


def _without_nan(name: str, value: Any, advice: str = "") -> Array:
    array = _numbers(name, value)
    if array.dtype.kind == "f" and np.isnan(array).any():
        remedy = f"Look for 0/0, or the log or root of a negative number. {advice}"
        raise MistakeError(f"returned NaN in {name}. {remedy}".strip())
    return array
