"""From a spec's scenario to the true parameters of simulated trials, and checks on scenarios."""

import copy
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import suggest
from seqstan.models import calls
from seqstan.models.base import Model
from seqstan.models.calls.user_code import is_ours
from seqstan.models.shared.scenario_roles import comparator_warnings, role_warnings
from seqstan.spec import Spec, parse_distribution
from seqstan.spec.arms import CONTROL
from seqstan.spec.messages import BadKeyError
from seqstan.spec.platform import TREND
from seqstan.spec.verbs import typical_n
from seqstan.trial.course import Batch, Course
from seqstan.trial.dropout import TRUE_DROPOUT, by_arm_remedy
from seqstan.trial.periods import CHANGES, WEIGHTS, joined
from seqstan.trial.stages import TRUE_TREND

_CHECKED_DRAWS = 2000
_WEIGHING_ROWS = 500_000  # which put a weight within about 0.002
_parsed = lru_cache(maxsize=256)(parse_distribution)


def draw_parameters(
    model: Model, scenario: Mapping[str, Any], trials: int, rng: np.random.Generator
) -> Batch:
    return parameters_from(model, draw_values(scenario, trials, rng), trials, rng)


def parameters_from(model: Model, values: Batch, trials: int, rng: np.random.Generator) -> Batch:
    """The true parameters, from a scenario's drawn `values`.

    The model sees neither the trial's dropout, nor more than one period of an effect at a time. A
    trend reaches it as a column of the patients.
    """
    first, *later = _by_period(model, values)
    # Every period has the same random numbers, so that only its effect differs.
    others = [calls.parameters(model, each, trials, copy.deepcopy(rng)) for each in later]
    parameters = calls.parameters(model, first, trials, rng)
    if others:
        parameters = joined([parameters, *others], values[CHANGES].reshape(trials, -1))
    if model._takes_dropout and "dropout" in values:
        parameters[TRUE_DROPOUT] = values["dropout"].reshape(trials, -1).clip(0, 1 - 1e-9)
    if model._has_stages and TREND in values:
        parameters[TRUE_TREND] = values[TREND].reshape(trials, -1)
    return parameters


def check_values(model: Model, values: Batch) -> None:
    """Raise BadKeyError for a scenario whose drawn `values` make no sense."""
    if model._takes_dropout and (dropout := values.get("dropout")) is not None:
        if dropout.shape[1:] not in ((), (len(model.arms),)):
            raise BadKeyError("dropout", None, by_arm_remedy(model.arms))
        require("dropout", (dropout >= 0) & (dropout < 1), "keep it from 0 to below 1")
    for period in _by_period(model, values):
        with calls.calling(model, "check_scenario"):
            model.check_scenario(period)


def _by_period(model: Model, values: Batch) -> list[Batch]:
    own = {key: v for key, v in values.items() if key != "dropout" or not model._takes_dropout}
    if model._has_stages and is_ours(type(model)):
        own.pop(TREND, None)
    lists = [key for key in model._changing_keys if np.ndim(own.get(key, 0)) >= 2]
    # A list may be by subgroup, and a user's model may have lists or this key for its own reasons.
    are_by_time = is_ours(type(model)) and not (model._subgroup_shares and CHANGES not in own)
    if not (model._changing_keys and (are_by_time or (lists and CHANGES in own))):
        return [model._spelt_out(own)]
    if CHANGES not in own:
        for key in lists:
            remedy = f"a list is by time on study. Add {CHANGES}, the times at which it changes."
            raise BadKeyError(key, None, remedy)
        return [model._spelt_out(own)]
    changes = own.pop(CHANGES)
    changes = changes.reshape(len(changes), -1)
    require(CHANGES, np.diff(changes, prepend=0) > 0, "list times above 0, in increasing order")
    if "effect_delay" in own:
        remedy = f"with {CHANGES}, write a delay as a first period with a hazard ratio of 1."
        raise BadKeyError("effect_delay", None, remedy)
    number = changes.shape[1] + 1
    for key in lists:
        require(key, own[key].shape[-1] == number, f"give {number}, one more than the {CHANGES}")
    periods = range(number if lists else 1)
    return [model._spelt_out(own | {key: own[key][..., k] for key in lists}) for k in periods]


def period_weights(model: Model, course: Course, scenario: Mapping[str, Any]) -> Array:
    """Each period's share in each comparison's information at the last analysis, if none stops.

    That is what a hazard ratio's estimate weighs them by. Shape (periods, comparisons).
    """
    rng, trials = np.random.default_rng(0), max(_WEIGHING_ROWS // course.rows, 1)
    parameters = draw_parameters(model, scenario, trials, rng)
    last = course.run(parameters, trials, rng)[-1].patients
    period = (last["time"][..., np.newaxis] > parameters[CHANGES][:, np.newaxis]).sum(axis=2)
    periods = parameters[WEIGHTS].shape[1]

    def events(arm: str) -> Array:
        return np.bincount(period[last.in_arm(arm) & (last["event"] > 0)], minlength=periods) + 1e-9

    of_control = 1 / events(CONTROL) if CONTROL in model.arms else 0
    information = np.column_stack([1 / (1 / events(arm) + of_control) for arm in model.compared])
    return information / information.sum(axis=0)


def weighted(parameters: Batch, weights: Callable[[], Array]) -> Batch:
    """The parameters with those weights for their periods, if they have periods."""
    if WEIGHTS not in parameters:
        return parameters
    own = weights()
    return parameters | {WEIGHTS: np.broadcast_to(own, (len(parameters[WEIGHTS]), *own.shape))}


def draw_values(scenario: Mapping[str, Any], trials: int, rng: np.random.Generator) -> Batch:
    def draw(value: Any) -> Array:
        if isinstance(value, tuple):
            return np.stack(list(map(draw, value)), axis=1) if value else np.empty((trials, 0))
        if isinstance(value, str):
            return _parsed(value).sample(trials, rng)
        return np.full(trials, value)

    # In order of name, so that rearranging a spec changes no result.
    return {key: draw(scenario[key]) for key in sorted(scenario)}


def check_scenarios(model: Model, spec: Spec) -> list[str]:
    """Raise for a scenario that is malformed or on the wrong side of H1. Returns warnings."""
    warnings = list(comparator_warnings(model, spec))
    for name, scenario in spec.scenarios.items():
        rng = np.random.default_rng(0)
        values = draw_values(scenario, _CHECKED_DRAWS, rng)
        try:
            check_values(model, values)
        except BadKeyError as error:
            key = f"scenarios.{name}.{error.key}"
            raise BadKeyError(key, scenario.get(error.key), error.problem) from None
        parameters = parameters_from(model, values, _CHECKED_DRAWS, rng)
        if WEIGHTS in parameters:
            course = model.course(spec, typical_n(spec))
            parameters = weighted(parameters, partial(period_weights, model, course, scenario))
        warnings += role_warnings(model, spec, name, parameters)
        if TRUE_TREND in parameters and parameters[TRUE_TREND].any() and not drifts(model, spec):
            remedy = (
                "it changes no outcome. A trend needs several stages of enrolment, and a model "
                'whose simulate adds patients["trend"] on its link scale.'
            )
            raise BadKeyError(f"scenarios.{name}.{TREND}", scenario[TREND], remedy)
    return list(dict.fromkeys(warnings))


def drifts(model: Model, spec: Spec) -> bool:
    """Whether a trend changes the outcomes that the model simulates."""
    course, scenario = model.course(spec, typical_n(spec)), next(iter(spec.scenarios.values()))

    def last_data(trend: float) -> list[Array]:
        rng = np.random.default_rng(0)
        parameters = draw_parameters(model, {**scenario, TREND: trend}, 4, rng)
        return list(course.run(parameters, 4, rng)[-1].patients.values())

    pairs = zip(last_data(0.0), last_data(0.3), strict=True)
    return not all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def require_keys(
    scenario: Mapping[str, Any],
    required: Iterable[str | tuple[str, ...]],
    optional: Iterable[str] = (),
    lists: Iterable[str] = (),
    matrices: Iterable[str] = (),
) -> None:
    """For `Model.check_scenario`. A tuple means exactly one of its keys.

    `lists` take lists, and those among them that are `matrices` may be lists of lists.
    """
    choices = [(keys,) if isinstance(keys, str) else keys for keys in required]
    known = [key for keys in choices for key in keys] + list(optional)
    for key in (key for key in known if sum(key in keys for keys in choices) > 1):
        raise BadKeyError(key, None, "the model has such a key too. Give the arm another name.")
    for key, values in scenario.items():
        if key not in known:
            raise BadKeyError(key, None, f"this model has no such key. {suggest(key, known)}")
        if np.ndim(values) > 2 and key not in matrices:
            raise BadKeyError(key, None, "lists cannot be nested here. Give one flat list.")
        if (np.ndim(values) > 1) != (key in lists):
            raise BadKeyError(key, None, "give a list." if key in lists else "give one value.")
    for keys in choices:
        given = [key for key in keys if key in scenario]
        if len(given) != 1:
            remedy = f"give exactly one of {', '.join(keys)}." if keys[1:] else "this is required."
            raise BadKeyError((given or keys)[-1], None, remedy)


def require(key: str, holds: Array | bool, requirement: str) -> None:
    """For `Model.check_scenario`: `holds` must be true of every draw of the design prior."""
    if not np.all(holds):
        remedy = " Truncate the distribution with T[lower, upper]." if np.any(holds) else ""
        raise BadKeyError(key, None, f"{requirement}.{remedy}")
