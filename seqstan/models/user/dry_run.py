"""A few trials of a user's model before any real work, for the mistakes that raise nothing."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.models import calls
from seqstan.models.base import Model
from seqstan.models.calls.user_code import defining_file, is_default, is_ours, place_of_method
from seqstan.models.calls.visits import CheckedVisits
from seqstan.models.shared.scenarios import draw_values, parameters_from
from seqstan.models.visits import VisitModel
from seqstan.spec import Spec, parse_distribution
from seqstan.spec.messages import BadKeyError
from seqstan.spec.platform import STAGE, TREND
from seqstan.spec.verbs import typical_n
from seqstan.trial.clusters import CLUSTER
from seqstan.trial.course import Batch, Course
from seqstan.trial.patients import Patients
from seqstan.trial.periods import CHANGES
from seqstan.trial.visits import hidden

_TRIALS = 12
_HINTS = {
    "dropout": " For patients who leave the trial, give dropout under [accrual] too, if only as 0.",
    TREND: ' For a trend by stage, have simulate add patients["trend"], and set analyses.controls.',
    CHANGES: " It needs a SurvivalModel, and a list for one of that class's changing_keys.",
}
_USE_RNG = "Take every random number from the rng argument, as in rng.normal(...)."


def rehearse(model: Model, spec: Spec) -> None:
    """Raise for randomness that does not come from `rng`, or a key or prior with no effect.

    It also settles the `outcomes` of a model that declares none.
    """
    if is_ours(type(model)):
        return
    n = min(typical_n(spec), max(typical_n(spec, planned=False), spec.analyses.smallest_n))
    rng = np.random.default_rng(0)
    scenarios = {name: draw_values(s, _TRIALS, rng) for name, s in spec.scenarios.items()}
    _check_randomness(model, spec, n, scenarios)
    course = model.course(spec, n)
    _check_keys(model, spec, course, scenarios)
    parameters = parameters_from(model, next(iter(scenarios.values())), _TRIALS, rng)
    last = course.run(parameters, _TRIALS, rng)[-1].patients
    _check_priors(model, spec, calls.one_trial(model, last, 0))
    # `prepare` may make the simulated columns from any others, so then only the user can say.
    undeclared = model.outcomes is Model.outcomes and is_default(model, "prepare")
    if isinstance(model, VisitModel):
        _check_interims(model, parameters, last)
        if undeclared:
            vars(model)["outcomes"] = {name: _kind(last[name]) for name in last.arrays}
    elif undeclared:
        recruited = [
            name for name, has in ((CLUSTER, spec.clusters), (STAGE, spec.has_stages)) if has
        ]
        vars(model)["outcomes"] = _columns_read(model, last, recruited) or Model.outcomes
    elif arrays := last.arrays:
        declared = model.outcomes.items()
        vars(model)["outcomes"] = {k: v for name, v in declared for k in arrays.get(name, [name])}


def matters(run: Callable[[Batch], Any], values: Batch, name: str) -> bool:
    """Whether `run`, which must be repeatable, depends on one of its values.

    Removal alone would miss `values.get(name, default)` when the value equals the default.
    """
    expected = run(values)
    others = {key: value for key, value in values.items() if key != name}
    try:
        with np.errstate(all="ignore"):
            changed = [others, *(others | {name: v} for v in (values[name] + 1, values[name] * 0))]
            return not all(_same(run(variant), expected) for variant in changed)
    except Exception:
        return True


def _columns_read(model: Model, simulated: Patients, recruited: Sequence[str]) -> dict[str, str]:
    """Those of `simulate`'s columns that a real trial must supply, each with its kind."""

    def run(columns: Batch) -> Any:
        patients = Patients(model.arms, columns)
        summaries = calls.summaries(model, patients) or {}
        data = calls.stan_data(model, calls.one_trial(model, patients, 0))
        return {**data, **{f"summary {name}": values for name, values in summaries.items()}}

    given = ("arm", "count", *model.covariates.names, *recruited)
    return {
        name: "binary" if values.dtype == bool and name != "outcome" else "number"
        for name, values in simulated.items()
        if name not in given and matters(run, dict(simulated), name)
    }


def _kind(values: Array) -> str:
    return "binary" if np.isin(values[~np.isnan(values)], (0, 1)).all() else "number"


def _check_interims(model: VisitModel, parameters: Batch, last: Patients) -> None:
    """A real trial has pending patients, even if the design has none."""
    due = np.arange(last.size) % len(model.options.visits)
    pending = hidden(last, [due <= visit for visit in range(len(model.options.visits))])
    pending = pending.with_columns({"visits_due": due, "at_risk": 1})
    calls.stan_data(model, pending.trial(0))
    calls.summaries(model, pending)
    outcomes = CheckedVisits(model)
    twice = [outcomes.complete(parameters, pending, np.random.default_rng(0)) for _ in range(2)]
    if not _same(*twice):
        problem = "the same arguments gave different results, so a run could not be repeated."
        raise InputError(f"{place_of_method(model, 'complete')}: {problem} {_USE_RNG}")


def _check_keys(model: Model, spec: Spec, course: Course, scenarios: dict[str, Batch]) -> None:
    def run(values: Batch) -> Any:
        rng = np.random.default_rng(0)
        parameters = parameters_from(model, values, _TRIALS, rng)
        last = course.run(parameters, _TRIALS, rng)[-1].patients
        return {"true delta": calls.delta(model, parameters), **last}

    for key in dict.fromkeys(key for values in scenarios.values() for key in values):
        holders = [name for name, values in scenarios.items() if key in values]
        if not any(matters(run, scenarios[name], key) for name in holders):
            where = defining_file(type(model)) or model.label
            remedy = f"{where} never reads this key. Mend its spelling, or remove it."
            remedy += _HINTS.get(key, "")
            value = spec.scenarios[holders[0]][key]
            raise BadKeyError(f"scenarios.{holders[0]}.{key}", value, remedy)


def _check_priors(model: Model, spec: Spec, trial: Patients) -> None:
    for name, text in spec.priors.items():
        default, plain = parse_distribution(model.default_priors()[name]), copy.copy(model)
        plain.priors = model.priors | {name: default}
        changed = default.components != model.priors[name].components
        if changed and _same(calls.stan_data(plain, trial), calls.stan_data(model, trial)):
            place = place_of_method(model, "stan_data")
            remedy = f'Stan never sees it. Pass on self.priors["{name}"].arguments[0] at {place}.'
            raise BadKeyError(f"priors.{name}", text, remedy)


def _check_randomness(model: Model, spec: Spec, n: int, scenarios: dict[str, Batch]) -> None:
    watched, follows_rng = copy.copy(model), []

    def repeated(method: str, remedy: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            function = getattr(model, method)
            twin = function(*copy.deepcopy(arguments[:-1]), copy.deepcopy(arguments[-1]))
            if method == "simulate":
                other = function(*copy.deepcopy(arguments[:-1]), np.random.default_rng(1))
                follows_rng.append(not _same(twin, other))
            if not _same(result := function(*arguments), twin):
                raise InputError(
                    f"{place_of_method(model, method)}: the same arguments gave different results, "
                    f"so a run could not be repeated. {remedy}"
                )
            return result

        return call

    for method in ("parameters", "simulate"):
        vars(watched)[method] = repeated(method, _USE_RNG)
    for method in ("stan_data", "summaries"):
        vars(watched)[method] = repeated(method, "Draw random numbers in simulate or in Stan.")
    rng, course = np.random.default_rng(0), watched.course(spec, n)
    for values in scenarios.values():
        parameters = parameters_from(watched, values, _TRIALS, rng)
        for look in course.run(parameters, _TRIALS, rng):
            calls.summaries(watched, look.patients)
            calls.stan_data(watched, calls.one_trial(watched, look.patients, 0))
    if follows_rng and not any(follows_rng):
        problem = "it gives the same outcomes whatever rng is, so every trial would be alike."
        raise InputError(f"{place_of_method(model, 'simulate')}: {problem} {_USE_RNG}")


def _same(first: Any, second: Any) -> bool:
    """True also for what cannot be compared: a wrong return value is reported elsewhere."""
    if not (hasattr(first, "keys") and hasattr(second, "keys")):
        return True
    try:
        a, b = ({key: np.asarray(v) for key, v in dict(x).items()} for x in (first, second))
        np.testing.assert_equal(a, b)
    except AssertionError:
        return False
    except ValueError:
        return True
    return True
