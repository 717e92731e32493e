"""What is asked of a posterior when there are several arms, and what is true of each arm."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.models import calls
from seqstan.models.base import Model
from seqstan.models.shared.scales import to_scale
from seqstan.spec.arms import CONTROL
from seqstan.spec.criteria import Hypothesis

_ON_THE_BOUND = 1e-7  # relative: 0.6 - 0.7 is on the bound -0.1, whatever floating point says
ROUNDED = 2e-3  # relative: 0.412 is meant to lie on the bound 0.4118


class Question(NamedTuple):
    """About one arm, by its position: its delta, or with `rivals` its lead over the best of them.

    Its futures end with the `final` patients by arm.
    """

    arm: int
    rivals: tuple[int, ...] = ()
    final: tuple[int, ...] = ()


def is_inside(delta: Array, lower: float, upper: float) -> Array:
    slack = _ON_THE_BOUND * np.clip(np.abs(delta), 1e-6, 1e12)
    return (delta > lower + slack) & (delta < upper - slack)


def with_control(model: Model, values: Array, fill: float = 0.0) -> Array:
    """From a column for each compared arm to one for every arm."""
    if CONTROL not in model.arms:
        return values
    return np.insert(values, model.arms.index(CONTROL), fill, axis=1)


def merits(model: Model, hypothesis: Hypothesis, deltas: Array) -> Array:
    """For every arm, and highest for the best. On delta's scale the control's own is 0."""
    sign = -1 if hypothesis.best == "lowest" else 1
    return sign * with_control(model, to_scale(model.delta_scale, deltas))


def answer_to(
    question: Question | None, model: Model, hypothesis: Hypothesis
) -> Callable[[Mapping[str, Array]], Array]:
    """From posterior draws to the one number that is asked about, by default the first delta."""
    deltas = calls.posterior_delta(model)
    if not model.has_named_arms:
        return deltas
    question = question or Question(model.arms.index(model.compared[0]))
    if not question.rivals:
        column = model.compared.index(model.arms[question.arm])
        return lambda draws: deltas(draws)[:, column]

    def lead(draws: Mapping[str, Array]) -> Array:
        each = merits(model, hypothesis, deltas(draws))
        return each[:, question.arm] - each[:, list(question.rivals)].max(axis=1)

    return lead


def effective_arms(model: Model, hypothesis: Hypothesis, deltas: Array) -> Array:
    """Marks, by trial and arm, where a success would be true. Of tied arms, none is the best."""
    if not hypothesis.best:
        return with_control(model, is_inside(deltas, *hypothesis.interval), False)
    each = merits(model, hypothesis, deltas)
    runner_up = np.sort(each, axis=1)[:, [-2]]
    return each > runner_up + _ON_THE_BOUND * np.clip(np.abs(runner_up), 1e-3, 1e12)
