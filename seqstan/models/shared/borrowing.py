"""What a model's priors borrow for the control arm, and the true control values that test that.

A *level* is the control value on the model's `control_scale`, where its prior is about normal.
"""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import SeqstanError
from seqstan.models import calls
from seqstan.models.base import Model
from seqstan.models.shared import moved_scenarios as moved
from seqstan.models.shared.prior_information import beta_information, normal_information
from seqstan.scales import RANGES, from_scale, to_scale
from seqstan.spec import Distribution, Spec, parse_distribution
from seqstan.spec.messages import BadKeyError
from seqstan.special import betaln, softmax

_SLIGHT_PULL = 0.1  # in the control's standard errors: it takes an error of 0.025 to about 0.029
_VAGUE_WORTH = 4.0  # patients, or events
_REACH = 4.0  # sds of the conflict between prior and trial, which lies beyond the worst case
_STEPS = 10
_FEWEST_BEYOND = 3  # values on each side, beyond both the null's and the prior's centre
_RARE = 0.25  # rates below it are spaced by their ratios
_TRIALS = 100


def borrowed_priors(model: Model) -> dict[str, Distribution]:
    """The priors on the control arm that are not the model's defaults."""
    with calls.calling(model, "default_priors"):
        defaults = model.default_priors()
    return {
        name: model.priors[name]
        for name in (model.control_priors if "control" in model.arms else ())
        if name in defaults
        and model.priors[name].components != parse_distribution(defaults[name]).components
    }


def level_moments(prior: Distribution) -> tuple[Array, Array]:
    """Each component's mean and sd, roughly."""
    first, second = prior.arguments.T
    if prior.components[0].family == "beta":
        return np.log(first / second), np.sqrt(1 / first + 1 / second)
    return first, second


@dataclass(frozen=True)
class Control:
    """The scenario `key` that holds the control value, and the `scale` that it moves on.

    A list moves as a whole, and goes by its entry at `place`.
    """

    key: str
    scale: str
    place: int

    @classmethod
    def of(cls, model: Model, spec: Spec) -> "Control | None":
        """None without a rule of success or a null with a control value."""
        key, null = model.drift_key or "control", spec.scenarios.get("null", {})
        if key not in null or not spec.success.is_given:
            return None
        names, borrowed = list(model.control_priors), borrowed_priors(model)
        place = names.index(next(iter(borrowed), names[0])) if names[1:] else -1
        return cls(key, model.control_scale or "identity", place)

    def value_in(self, scenario: moved.Scenario) -> float:
        return float(np.ravel(moved.typical(scenario[self.key]))[self.place])

    def scenario(self, model: Model, spec: Spec, name: str, value: float) -> moved.Scenario | None:
        """That one of the spec's, with the control at `value` and every delta as it was."""
        scenario = spec.scenarios.get(name, {})
        if self.key not in scenario:
            return None
        given: Any = value
        if isinstance(values := moved.typical(scenario[self.key]), tuple):
            own, each = self.value_in(scenario), np.array(values)
            each = each * (value / own) if self.scale == "log" else each + (value - own)
            given = tuple(each.tolist())
        return moved.with_value(model, spec, name, self.key, given)


def check_drift(model: Model, spec: Spec, n: int) -> None:
    """Refuses a curve that is asked for and cannot be drawn, before any work is done."""
    asked, null = spec.simulation.drift, spec.scenarios.get("null")
    if asked is False:
        return
    if model.drift_key and not model.control_scale and null and model.drift_key not in null:
        remedy = f"the model names {model.drift_key!r} as its drift_key. Give it, or mend that."
        raise BadKeyError(f"scenarios.null.{model.drift_key}", None, remedy)
    if not asked:
        return
    if (control := Control.of(model, spec)) is None:
        remedy = (
            "it needs [success], and a scenario named null with a control value: the key control, "
            "or the one that a model of your own names as its drift_key."
        )
        raise BadKeyError("simulation.drift", asked, remedy)
    for value in () if asked is True else asked:
        try:
            if (scenario := control.scenario(model, spec, "null", value)) is None:
                raise SeqstanError("no value of its other keys keeps its delta.")
            moved.check_moved(model, spec, scenario, n)
        except SeqstanError as error:
            cause = error.problem if isinstance(error, BadKeyError) else error
            remedy = f"the null cannot have {control.key} = {value:g}: {cause}"
            raise BadKeyError("simulation.drift", asked, remedy) from None


@dataclass(frozen=True)
class Information:
    """A built-in model's patients at the last analysis, and the sd of a level from one of them.

    `treated` is the size of the smallest compared arm.
    """

    treated: float
    controls: float
    unit_sd: float

    @classmethod
    def under(cls, model: Model, spec: Spec, scenario: moved.Scenario, n: int) -> "Information":
        patients, values = (
            moved.last_patients(model, spec, scenario, n, _TRIALS),
            moved.fixed(scenario),
        )
        count = np.broadcast_to(patients["count"], patients.shape)
        sizes = {arm: float((count * patients.in_arm(arm)).sum()) / _TRIALS for arm in model.arms}
        treated, controls = min(sizes[arm] for arm in model.compared), sizes["control"]
        if model.control_scale == "logit":
            rate = float(np.mean(values["control"]))  # which may be by subgroup
            variance = 1 / max(rate * (1 - rate), 1e-4)
        elif model.control_scale == "identity":
            variance = _outcome_sd(model, values) ** 2
        else:
            events = (count * patients["event" if "event" in patients else "outcome"]).sum() + 0.5
            shape = np.mean(values.get("shape") or getattr(model.options, "shape", None) or 1)
            variance = (count.sum() / events + np.mean(values.get("dispersion", 0))) / shape**2
        return cls(treated, controls, float(np.sqrt(variance)))


def borrows(model: Model, spec: Spec, control: Control, n: int) -> bool:
    """Whether the priors could move the error rates. A user's model is taken at its word."""
    priors = borrowed_priors(model)
    if model.control_scale is None:
        return bool(priors or model.drift_key)
    null = spec.scenarios["null"]
    found = Information.under(model, spec, null, n) if priors else None
    for name, prior in priors.items():
        assert found is not None
        if not found.controls:
            return True
        place = model.control_priors.index(name) if model.control_priors[1:] else -1
        level = to_scale(control.scale, np.array(replace(control, place=place).value_in(null)))
        (means, sds), error = level_moments(prior), found.unit_sd / found.controls**0.5
        pulls = (np.abs(means - level) / error + 2) * error**2 / (error**2 + sds**2)
        if prior.components[0].family == "beta":
            pulls *= prior.arguments.sum(axis=1) > np.clip(found.controls / 10, 2, _VAGUE_WORTH)
        if prior.weights @ pulls > _SLIGHT_PULL:
            return True
    return False


def informative_part(model: Model, spec: Spec, prior: Distribution) -> Distribution:
    """A mixture without its vague components, which would allow any data."""
    sds = level_moments(prior)[1]
    if prior.components[0].family == "beta":
        vague = prior.arguments.sum(axis=1) <= _VAGUE_WORTH
    elif model.control_scale is None:  # its units are unknown
        vague = (sds == sds.max()) & (sds > 3 * sds.min())
    else:
        unit_sd = {"log": 1.0, "logit": 2.0}.get(model.control_scale)
        unit_sd = unit_sd or _outcome_sd(model, moved.fixed(next(iter(spec.scenarios.values()))))
        vague = (unit_sd / sds) ** 2 <= _VAGUE_WORTH
    if vague.all():
        return prior
    total = prior.weights[~vague].sum()
    kept = compress(prior.components, ~vague)
    return Distribution("", tuple(replace(part, weight=part.weight / total) for part in kept))


def _outcome_sd(model: Model, values: moved.Scenario) -> float:
    return float(np.ravel(values.get("sd") or model.options.sd)[-1])


def usual_values(
    model: Model, spec: Spec, control: Control, n: int, delta_sd: float
) -> list[float]:
    """Round control values on both sides of the null's and of the prior's.

    `delta_sd` is the posterior sd of delta at the last analysis, on its scale.
    """
    null, scale = spec.scenarios["null"], control.scale
    value, prior_sd = control.value_in(null), 0.0
    centres, edges = [], []  # of the prior's leading component, and of all that inform
    if model.control_scale:
        found = Information.under(model, spec, null, n)
        sd = (
            found.unit_sd * sum(1 / size for size in (found.treated, found.controls) if size) ** 0.5
        )
        for prior in list(borrowed_priors(model).values())[:1]:
            means, sds = level_moments(prior)
            best = np.argmax(prior.weights / sds)
            centres, prior_sd = [means[best]], min(sds[best], 2 * sd)
            means, sds = level_moments(informative_part(model, spec, prior))
            spreads = _REACH / 2 * np.hypot(sd, sds.clip(max=sd))
            edges = [*(means - spreads), *(means + spreads)]
    else:
        scale, sd = _guessed_scale(model, spec, value, n, 1.25 * delta_sd)
    levels = np.array([float(to_scale(scale, np.array(value))), *centres])
    reach = _REACH * np.hypot(sd, prior_sd)
    covered = from_scale(scale, np.array([levels.min() - reach, levels.max() + reach, *edges]))
    low, high = covered.min(), covered.max()
    if scale == "log" or (scale == "logit" and high < _RARE):
        return _in_ratios(low, high, value)
    if scale == "logit":  # log odds alone would cut the nearer side short
        wider = min(reach * value * (1 - value), 0.25)
        low, high = min(low, value - wider), max(high, value + wider)
    return _in_steps(low, high, value, from_scale(scale, levels), RANGES[scale])


def _in_ratios(low: float, high: float, value: float) -> list[float]:
    step = np.log(high / low) / _STEPS
    steps = range(round(np.log(low / value) / step), round(np.log(high / value) / step) + 1)
    digits = 2 if step > 0.15 else 3 if step > 0.015 else 5
    return [float(f"{value * np.exp(k * step):.{digits if k else 6}g}") for k in steps]


def _in_steps(
    low: float, high: float, value: float, centres: Array, limits: tuple[float, float]
) -> list[float]:
    """Multiples of a round step, with `value` in place of one that is near it.

    Where the `limits` leave little room beyond the `centres`, the step is finer around those.
    """

    def multiples(start: float, end: float, step: float) -> list[float]:
        each = step * np.arange(np.ceil(start / step - 0.1), np.floor(end / step + 0.1) + 1)
        kept = (float(f"{v + 0.0:.10g}") for v in each if abs(v - value) > step / 3)
        return [v for v in kept if limits[0] < v < limits[1]]

    steps = [_round_step((high - low) / _STEPS)]
    values = multiples(low, high, steps[0])
    for edge, centre in ((max(low, limits[0]), min(centres)), (min(high, limits[1]), max(centres))):
        room = abs(centre - edge)
        if room and sum((each - centre) * (edge - centre) > 0 for each in values) < _FEWEST_BEYOND:
            steps.append(_round_step(room / (_FEWEST_BEYOND + 1)))
            values = [each for each in values if abs(each - centre) > room]
            values += multiples(centre - room, centre + room, steps[-1])
    return sorted({*values, round(value, 2 - int(np.floor(np.log10(min(steps)))))})


def _round_step(rough: float) -> float:
    steps = 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 2.5, 5, 10])
    return steps[np.abs(np.log(steps / rough)).argmin()]


def _guessed_scale(model: Model, spec: Spec, value: float, n: int, sd: float) -> tuple[str, float]:
    """For a user's model, whose key is taken to move as its delta does."""
    patients = moved.last_patients(model, spec, spec.scenarios["null"], n, 4)
    outcomes = [patients[name] for name in model.outcomes if name in patients]
    is_rate = 0 < value < 1 and not any((each % 1 > 0).any() for each in outcomes)
    if model.delta_scale == "identity":
        return ("logit", sd / (value * (1 - value))) if is_rate else ("identity", sd)
    return "logit" if is_rate else "log" if value > 0 else "identity", sd


def patients_borrowed(
    model: Model, spec: Spec, control: Control, scenario: moved.Scenario, n: int
) -> float | None:
    """The posterior's effective sample size less the controls, were their data just as expected.

    It is negative where a conflict leaves the posterior in doubt between two components. None
    unless a built-in model borrows through its one prior on the control.
    """
    priors = list(borrowed_priors(model).values())
    if not (model.control_scale and len(priors) == len(model.control_priors) == 1):
        return None
    found, value, prior = (
        Information.under(model, spec, scenario, n),
        control.value_in(scenario),
        priors[0],
    )
    (first, second), size = prior.arguments.T, found.controls
    if prior.components[0].family == "beta":
        after = (first + size * value, second + size * (1 - value))
        evidence = betaln(*after) - betaln(first, second)
        information, unit = beta_information, 1.0
    else:
        level, added = to_scale(control.scale, np.array(value)), size / found.unit_sd**2
        gain = 1 + added * second**2
        after = (level + (first - level) / gain, second / np.sqrt(gain))
        evidence = -(np.log(gain) + added * (level - first) ** 2 / gain) / 2
        information, unit = normal_information, found.unit_sd**2
    weights = softmax(np.log(prior.weights) + evidence).clip(1e-300)
    parts = zip(prior.components, weights, zip(*after, strict=True), strict=True)
    posterior = [replace(part, weight=weight, arguments=pair) for part, weight, pair in parts]
    return unit * information(Distribution("", tuple(posterior))) - size
