"""Scenarios near a spec's own: at another control value, or at another effect."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError, SeqstanError
from seqstan.models import calls
from seqstan.models.base import Model
from seqstan.models.shared.scenarios import check_values, draw_parameters, draw_values
from seqstan.scales import to_scale
from seqstan.spec import Spec, parse_distribution
from seqstan.trial.patients import Patients
from seqstan.trial.periods import CHANGES

Scenario = Mapping[str, Any]
_DRAWS, _TRIALS = 200, 4
_SECANT_STEPS = 40
_DIGITS = 12  # so that 0.8 + 0.2 is a rate


def typical(value: Any) -> Any:
    """A scenario's value, with the median of any design prior."""
    if isinstance(value, tuple):
        return tuple(map(typical, value))
    if not isinstance(value, str):
        return value
    prior = parse_distribution(value)
    if prior.components[1:]:
        return float(np.median(prior.sample(20_000, np.random.default_rng(0))))
    return _tidy(prior.components[0].quantile(np.array(0.5)))


def fixed(scenario: Scenario) -> dict[str, Any]:
    return {key: typical(value) for key, value in scenario.items()}


def _tidy(value: Array | float) -> float:
    return float(f"{float(value):.{_DIGITS}g}")


def delta_of(model: Model, scenario: Scenario) -> Array:
    """Each compared arm's delta at the scenario's typical values, on the model's scale for it."""
    with np.errstate(all="ignore"):
        parameters = draw_parameters(model, fixed(scenario), 1, np.random.default_rng(0))
        return to_scale(model.delta_scale, calls.deltas(model, parameters))[0]


def last_patients(model: Model, spec: Spec, scenario: Scenario, n: int, trials: int) -> Patients:
    rng = np.random.default_rng(0)
    parameters = draw_parameters(model, scenario, trials, rng)
    return model.course(spec, n).run(parameters, trials, rng)[-1].patients


def check_moved(model: Model, spec: Spec, scenario: Scenario, n: int) -> None:
    """Raises InputError unless trials can be simulated under it."""
    with np.errstate(all="ignore"):
        check_values(model, draw_values(scenario, _DRAWS, np.random.default_rng(0)))
        if not np.isfinite(delta_of(model, scenario)).all():
            raise InputError("delta is not a number there.")
        last_patients(model, spec, scenario, n, _TRIALS)


def is_possible(model: Model, spec: Spec, scenario: Scenario, n: int) -> bool:
    with suppress(SeqstanError):
        check_moved(model, spec, scenario, n)
        return True
    return False


def with_value(model: Model, spec: Spec, name: str, key: str, value: Any) -> Scenario | None:
    """That scenario with a new value of `key`, and every delta as it was. None if there is none."""
    scenario = spec.scenarios[name]
    wanted, old = delta_of(model, scenario), typical(scenario[key])
    moved: Scenario = {**scenario, key: value}

    def restored(arm: int) -> Iterator[Scenario]:
        """`moved` with that arm's delta put back, at no cost to the arms before it."""
        for partner, entry in _effect_places(model, spec, scenario, key, arm):
            own = np.asarray(typical(scenario[partner]), float)
            if own.ndim and np.shape(value) not in ((), own.shape):
                continue
            # Moving it by as much holds a difference, and any scenario of no effect.
            for start in (own + np.subtract(value, old), np.asarray(value, float)):
                if entry is not None:
                    start = np.where(np.eye(own.size)[entry], start, typical(moved[partner]))
                found = _with_delta(model, moved, partner, start, wanted[arm], arm, entry)
                if found and _is_close(delta_of(model, found), wanted)[:arm].all():
                    yield found

    with suppress(SeqstanError, StopIteration):
        nudged = delta_of(model, {**scenario, key: _nudged(old)})
        for arm in () if _is_close(nudged, wanted).all() else range(len(wanted)):
            moved = next(restored(arm))
        return moved
    return None


def _nudged(value: Any) -> Any:
    return tuple(map(_nudged, value)) if isinstance(value, tuple) else 0.99 * value or 0.01


def _effect_places(
    model: Model, spec: Spec, scenario: Scenario, moved: str, arm: int
) -> list[tuple[str, int | None]]:
    """The keys that may carry a compared arm's effect, the likeliest first.

    Each comes with the entry of its list that is the arm's, or with None to move as a whole.
    """
    if (name := model._delta_entries[arm]) in scenario:
        return [(name, None)]
    keys = [key for key in scenario if key != moved]
    differing = [k for k in keys if any(s.get(k) != scenario[k] for s in spec.scenarios.values())]
    if len(model._delta_entries) == 1:
        return [(key, None) for key in differing]
    # An arm without an effect has the same value in every scenario, so any key may be its own.
    keys.sort(key=lambda key: (name not in key, key not in differing))
    entries = {
        (len(model._delta_entries),): arm,
        (len(model._asked_about),): model._asked_about.index(name),
    }
    return [(key, entries.get(np.shape(scenario[key]))) for key in keys]


def _with_delta(
    model: Model,
    scenario: Scenario,
    key: str,
    start: Array,
    wanted: float,
    arm: int = 0,
    entry: int | None = None,
) -> Scenario | None:
    """The scenario in which `key`, or its one `entry`, is shifted to give an arm the wanted delta.

    The secant method finds the shift, halving any step that leaves the model's range.
    """
    direction = 1 if entry is None else np.eye(start.size)[entry]

    def shifted(shift: float) -> Scenario:
        values = tuple(map(_tidy, np.ravel(start + shift * direction)))
        return {**scenario, key: values if start.ndim else values[0]}

    def gap(shift: float) -> float:
        with suppress(SeqstanError):
            return delta_of(model, shifted(shift))[arm] - wanted
        return np.nan

    shift, now, step = 0.0, gap(0.0), -1e-3 * (float(np.ravel(start)[-1]) or 1)
    for _ in range(_SECANT_STEPS):
        if _is_close(now + wanted, wanted):
            return shifted(shift)
        then = gap(shift + step)
        if np.isfinite(then) and then != now and abs(then) < 10 * abs(now) + 1:
            shift, now, step = shift + step, then, -then * step / (then - now)
        else:
            step /= 2
    return None


def _is_close(delta: Array | float, wanted: Array | float) -> Array:
    return np.abs(delta - wanted) <= 1e-9 * np.maximum(np.abs(wanted), 1)


def effect_mover(model: Model, spec: Spec, name: str) -> Callable[[float], Scenario | None]:
    """From a delta, on the model's scale for it, to that scenario with it. None if out of reach.

    One key moves, or the treated arm's entry of it: that which most parts it from the alternative.
    """
    scenario, alternative = spec.scenarios[name], spec.scenarios.get("alternative", {})
    now = delta_of(model, scenario)[0]

    def unlikeliness(key: str) -> tuple[bool, float]:
        share = 0.0
        with suppress(SeqstanError, KeyError):
            share = abs(delta_of(model, {**scenario, key: alternative[key]})[0] - now)
        return key == model.drift_key or "control" in key, -share

    for key in sorted(scenario, key=unlikeliness):
        start, treated = np.asarray(typical(scenario[key]), float), model.compared[0]
        by_arm = [model.arms.index(treated)] if start.shape == (len(model.arms),) else []
        for entry in (None, *by_arm):
            mover = partial(_with_delta, model, scenario, key, start, entry=entry)
            if mover(now + 1e-3 * max(abs(now), 1)):
                return mover
    return lambda delta: None


def along_effect(model: Model, spec: Spec, share: float) -> Scenario | None:
    """That share of the way from the null to the alternative, each at its typical values."""
    null, alternative = (fixed(spec.scenarios[name]) for name in ("null", "alternative"))
    if CHANGES in alternative:
        null.setdefault(CHANGES, alternative[CHANGES])
    if null.keys() != alternative.keys():  # one has `treatment`, say, and the other `effect`
        own, wanted = sorted(null.keys() - alternative.keys()), delta_of(model, alternative)[0]
        like = {key: alternative.get(key, value) for key, value in null.items()}
        if len(own) != 1 or len(null) != len(alternative):
            return None
        found = _with_delta(model, like, own[0], np.asarray(null[own[0]], float), wanted)
        if found is None:
            return None
        alternative = dict(found)

    def between(first: Any, second: Any) -> Any:
        if first == second:
            return first
        if isinstance(second, tuple):
            each = first if isinstance(first, tuple) else (first,) * len(second)
            return tuple(between(*pair) for pair in zip(each, second, strict=True))
        return _tidy(first + share * (second - first))

    def kept(key: str) -> bool:
        """A design prior that both scenarios have is on a nuisance parameter."""
        return bool(spec.scenarios["null"].get(key) == spec.scenarios["alternative"].get(key))

    with suppress(TypeError, ValueError):  # lists of different shapes
        return {
            key: spec.scenarios["null"][key] if kept(key) else between(value, alternative[key])
            for key, value in null.items()
        }
    return None
