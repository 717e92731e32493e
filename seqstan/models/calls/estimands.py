"""The variable of a Stan program that a criterion is about."""

from collections.abc import Callable, Mapping

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError, suggest
from seqstan.models import calls
from seqstan.spec.criteria import parse_estimand


def posterior_estimand(
    model: calls.AnyModel, estimand: str
) -> Callable[[Mapping[str, Array]], Array]:
    """From posterior draws to one number for each."""
    name, index = parse_estimand(estimand)

    def value_of(draws: Mapping[str, Array]) -> Array:
        start = f'estimand = "{estimand}": '
        if name not in draws:
            raise InputError(
                f"{start}the Stan program has no such parameter, transformed parameter or "
                f"generated quantity. {suggest(name, draws)}"
            )
        shape = np.shape(draws[name])[1:]
        if len(index) != len(shape) or any(i >= size for i, size in zip(index, shape, strict=True)):
            example = f"{name}[{','.join('1' * len(shape))}]" if shape else name
            kind = f"has shape {list(shape)}" if shape else "is a single number"
            raise InputError(f'{start}{name} {kind}. Name one number, as in "{example}".')
        return np.asarray(draws[name], float).T[index[::-1]]

    return value_of
