"""What is asked of a posterior about each arm, and what is true of that arm."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.models import calls
from seqstan.models.base import Model
from seqstan.models.calls.estimands import true_estimand
from seqstan.scales import from_scale, to_scale
from seqstan.spec import Spec
from seqstan.spec.arms import CONTROL
from seqstan.spec.criteria import DELTA, Hypothesis
from seqstan.trial.course import Batch

_ON_THE_BOUND = 1e-7  # relative: 0.6 - 0.7 is on the bound -0.1, whatever floating point says


class Question(NamedTuple):
    """About one arm, or one comparison that is no arm, by its position: its delta.

    With `rivals` it is about the lead over the best of them, and if it `pools` about the mean delta
    of the open `subgroups`. Its futures add the `final` places by arm, or those `enrolled` so far.
    """

    arm: int
    rivals: tuple[int, ...] = ()
    final: tuple[int, ...] = ()
    enrolled: tuple[int, ...] = ()
    subgroups: tuple[int, ...] = ()
    pools: bool = False


def is_inside(delta: Array, lower: float, upper: float) -> Array:
    slack = _ON_THE_BOUND * np.clip(np.abs(delta), 1e-6, 1e12)
    return (delta > lower + slack) & (delta < upper - slack)


def with_control(model: Model, values: Array, fill: float = 0.0) -> Array:
    """From a column for each compared arm to one for every arm, where arms are compared."""
    if CONTROL not in model._asked_about:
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
    delta_of = calls.posterior_delta(model)

    def deltas(draws: Mapping[str, Array]) -> Array:
        return delta_of(draws).reshape(-1, len(model._delta_entries))

    question, scale = (
        question or Question(model._asked_about.index(model._delta_entries[0])),
        model.delta_scale,
    )
    if question.pools:
        shares = np.take([*model._subgroup_shares.values()], own := list(question.subgroups))
        return lambda draws: from_scale(
            scale, to_scale(scale, deltas(draws)[:, own]) @ (shares / shares.sum())
        )
    if not question.rivals:
        column = model._delta_entries.index(model._asked_about[question.arm])
        return lambda draws: deltas(draws)[:, column]

    def lead(draws: Mapping[str, Array]) -> Array:
        each = merits(model, hypothesis, deltas(draws))
        return each[:, question.arm] - each[:, list(question.rivals)].max(axis=1)

    return lead


def _is_best(model: Model, hypothesis: Hypothesis, deltas: Array) -> Array:
    """Marks each trial's truly best arm. Of tied arms, none is the best."""
    each = merits(model, hypothesis, deltas)
    runner_up = np.sort(each, axis=1)[:, [-2]]
    return each > runner_up + _ON_THE_BOUND * np.clip(np.abs(runner_up), 1e-3, 1e12)


def inside_h1(model: Model, spec: Spec, deltas: Array) -> Array:
    """Whether each comparison's own H1 holds, in shape (trials, judged arms)."""
    if spec.hypothesis.best:
        return _is_best(model, spec.hypothesis, deltas)
    each = zip(spec.comparison_names, deltas.T, strict=True)
    return np.column_stack([is_inside(d, *spec.hypothesis_of(arm).interval) for arm, d in each])


def effective_comparisons(model: Model, spec: Spec, parameters: Batch) -> Array:
    """Whether each comparison's success would be true, in shape (trials, judged arms).

    A success claims H1 together with the rule's `and` criteria, or H1 or one of its `or` criteria.
    One whose true value is not among the `parameters` is left out. So is an `and` on delta itself,
    which asks for a relevant estimate and does not make a smaller effect a false one.
    """
    deltas, success = calls.deltas(model, parameters), spec.success
    effective = inside_h1(model, spec, deltas)
    join = np.logical_or if success.any_of else np.logical_and
    for (column, arm), criterion in product(enumerate(spec.comparison_names), success.criteria):
        truth = None
        if criterion.estimand != DELTA:
            truth = true_estimand(
                model, criterion.estimand, model._asked_about.index(arm), parameters
            )
        elif success.any_of and not spec.hypothesis.best:
            truth = deltas[:, column]
        if truth is not None:
            effective[:, column] = join(effective[:, column], is_inside(truth, *criterion.interval))
    return effective
