"""From a spec's scenario to the true parameters of simulated trials, and checks on scenarios."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import suggest
from seqstan.models import calls
from seqstan.models.base import Model
from seqstan.models.shared.scenario_roles import comparator_warnings, role_warnings
from seqstan.spec import Spec, parse_distribution
from seqstan.spec.messages import BadKeyError
from seqstan.trial.course import Batch

_CHECKED_DRAWS = 2000
_parsed = lru_cache(maxsize=256)(parse_distribution)


def draw_parameters(
    model: Model, scenario: Mapping[str, Any], trials: int, rng: np.random.Generator
) -> Batch:
    return calls.parameters(model, draw_values(scenario, trials, rng), trials, rng)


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
            with calls.calling(model, "check_scenario"):
                model.check_scenario(values)
        except BadKeyError as error:
            key = f"scenarios.{name}.{error.key}"
            raise BadKeyError(key, scenario.get(error.key), error.problem) from None
        parameters = calls.parameters(model, values, _CHECKED_DRAWS, rng)
        warnings += role_warnings(model, spec, name, parameters)
    return list(dict.fromkeys(warnings))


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
