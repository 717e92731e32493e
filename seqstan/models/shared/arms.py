"""How the built-in models hold their arms.

Their Stan programs know the first compared arm as `treatment`, and any further ones as a vector of
`others`. One or two arms are the case in which that vector is empty.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Model, Parameters
from seqstan.spec import Distribution
from seqstan.spec.arms import CONTROL
from seqstan.trial.patients import Patients, unrepeated

TREATMENT = "treatment"
OTHER_ARMS = {TREATMENT: "others", "delta": "other_deltas"}


def has_control(model: Model) -> bool:
    return CONTROL in model.arms


def is_pair(model: Model) -> bool:
    """Whether there are just a treatment and a control, by whatever name."""
    return has_control(model) and len(model.arms) == 2


def stan_order(model: Model) -> list[int]:
    """The positions of the first compared arm, of any control, and of the others."""
    first, *others = model.compared
    return [model.arms.index(arm) for arm in (first, *[CONTROL] * has_control(model), *others)]


def arm_keys(model: Model) -> list[Any]:
    """For `require_keys`. With one arm beside the control, `effect` may stand for its value."""
    return [CONTROL, (model.compared[0], "effect")] if is_pair(model) else list(model.arms)


def as_parameters(model: Model, by_arm: Mapping[str, Array]) -> dict[str, Array]:
    """From each arm's number, or its vector, to the Stan program's variables."""
    first, *others = (by_arm[arm] for arm in model.compared)
    found = {TREATMENT: first} | ({CONTROL: by_arm[CONTROL]} if has_control(model) else {})
    if others:
        stacked = np.stack(others, axis=1)
        found["others"] = stacked[..., 0] if stacked.shape[2:] == (1,) else stacked
    return found


def compared_values(parameters: Parameters, first: str, others: str) -> Array:
    """Shape (trials, compared arms)."""
    if others not in parameters:
        return parameters[first]
    return np.column_stack([parameters[first], parameters[others]])


def by_arm(model: Model, parameters: Parameters) -> list[Array]:
    """The inverse of `as_parameters`, in the order of the model's arms."""
    others = np.atleast_3d(parameters["others"]).swapaxes(0, 1) if model.compared[1:] else ()
    values = iter([parameters[TREATMENT], *others])
    return [parameters[CONTROL] if arm == CONTROL else next(values) for arm in model.arms]


def by_row(by_arm: list[Array], patients: Patients) -> Array:
    """Each row's value, from each arm's of shape (trials, 1, ...)."""
    arm = unrepeated(patients["arm"])
    if arm.shape == (1, patients.size) and by_arm[0].ndim > 1:  # the same arms in every trial
        values = np.hstack(np.broadcast_arrays(*by_arm))[:, arm[0]]
        return np.broadcast_to(values, patients.shape + values.shape[2:])
    return np.choose(patients["arm"].reshape(patients.shape + (1,) * (by_arm[0].ndim - 2)), by_arm)


def less_control(model: Model, values: Array, sign: int = -1) -> Array:
    """From shape (trials, arms) to (trials, compared arms). With a `sign` of 1 it adds."""
    if not has_control(model):
        return values
    control = model.arms.index(CONTROL)
    return np.delete(values, control, axis=1) + sign * values[:, [control]]


def role_priors(model: Model) -> dict[str, Distribution | None]:
    return {TREATMENT: model.priors[model.compared[0]], CONTROL: model.priors.get(CONTROL)}


def other_priors(model: Model) -> Array:
    """Their two arguments, each of shape (others,)."""
    return np.reshape([model.priors[arm].arguments[0] for arm in model.compared[1:]], (-1, 2)).T


def mixable_arms(model: Model) -> tuple[str, ...]:
    """Those whose priors may be mixtures."""
    return (CONTROL,) if model.compared[1:] else (*model.compared, CONTROL)


def alone(model: Model, arm: str) -> Model:
    """The ordinary model of one or two arms, with that one as its treatment."""
    pair = copy.copy(model)
    pair.arms, pair.has_named_arms = (TREATMENT, CONTROL)[: 1 + has_control(model)], False
    pair.priors = {TREATMENT: model.priors[arm]} | {
        name: prior for name, prior in model.priors.items() if name not in model.compared
    }
    return pair


def subject(model: Model) -> str:
    """Of a comparison, in words for a report."""
    return "each arm" if model.compared[1:] else model.compared[0]
