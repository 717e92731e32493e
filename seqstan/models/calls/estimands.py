"""The variable of a Stan program that a criterion is about, in draws or in a scenario."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError, suggest
from seqstan.models.calls.user_code import AnyModel
from seqstan.spec.arms import CONTROL
from seqstan.spec.criteria import parse_estimand
from seqstan.trial.course import Batch


def posterior_estimand(
    model: AnyModel, estimand: str, arm: int | None = None
) -> Callable[[Mapping[str, Array]], Array]:
    """A function from posterior draws to the estimand's value in each.

    `arm` is the position of an arm, or of a comparison that is no arm. A vector that is named
    without an index, and has an entry for each comparison or for each arm, gives that one's entry.
    A built-in program's variables for the treatment stand for that one's.
    """
    name, index = parse_estimand(estimand)

    def refusal(problem: str) -> InputError:
        return InputError(f'estimand = "{estimand}": {problem}')

    def place_among(arms: tuple[str, ...]) -> int:
        if (subject := model._asked_about[arm]) not in arms:
            raise refusal(f"{name} has no value for {subject}, which is judged too.")
        return arms.index(subject)

    def value_of(draws: Mapping[str, Array]) -> Array:
        if name not in draws:
            raise refusal(
                "the Stan program has no such parameter, transformed parameter or generated "
                f"quantity. {suggest(name, draws)}"
            )
        values, entry = np.asarray(draws[name], float), index
        if arm is not None and (others := model._other_arms.get(name)):
            if name == "treatment" and model._asked_about[arm] == CONTROL:
                values = np.asarray(draws[CONTROL], float)
            elif (place := place_among(model._delta_entries)) and others in draws:
                values = np.asarray(draws[others], float)[:, place - 1]
        shape = values.shape[1:]
        for arms in (model._delta_entries, model._asked_about):
            if arm is not None and not index and shape == (len(arms),) and not model._other_arms:
                entry = (place_among(arms),)
        if len(entry) != len(shape) or any(i >= size for i, size in zip(entry, shape, strict=True)):
            example = f"{name}[{','.join('1' * len(shape))}]" if shape else name
            kind = f"has shape {list(shape)}" if shape else "is a single number"
            raise refusal(f'{name} {kind}. Name one number, as in "{example}".')
        return values.T[entry[::-1]]

    return value_of


def true_estimand(model: AnyModel, estimand: str, arm: int, parameters: Batch) -> Array | None:
    """The estimand's true value in each trial, or None if it is not among the `parameters`."""
    # A vectorised model holds a single number as a column.
    flat = {name: v[:, 0] if v.shape[1:] == (1,) else v for name, v in parameters.items()}
    for values in (parameters, flat):
        with suppress(InputError):
            return posterior_estimand(model, estimand, arm)(values)
    return None
