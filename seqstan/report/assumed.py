"""What a design assumes, in a clinician's words: true values, covariates and enrolment."""

import math
import re
from collections.abc import Mapping
from typing import Any

from seqstan.report import facts
from seqstan.report.base import Reportable
from seqstan.report.formats import figures, listed, setting
from seqstan.spec.arms import CONTROL
from seqstan.spec.distributions import Component, parse_distribution
from seqstan.spec.section import as_list

# What the built-in models' scenario keys are. A user's own keys are given by their names.
_KEYS = {
    "cluster_sd": "the standard deviation between clusters",
    "concentration": "the concentration of the beta distribution",
    "control_hazards": "the hazard on control",
    "control_median": "the median time to an event on control",
    "correlation": "the correlation between visits",
    "event_probability": "the chance of an event",
    "median": "the median time to an event",
    "sd": "the standard deviation",
    "shape": "the Weibull shape",
}
# What an arm's own value is, by the words in which a built-in model names its effect.
_MEASURES = {
    "hazard ratio|restricted mean": "the hazard ratio",
    "higher category": "the odds ratio",
    "response": "the response rate",
    "event rates": "the event rate",
    "in means|^the mean$": "the mean",
}
_TIMING_KEYS = ("effect_changes", "effect_delay")
_FAMILIES = {
    "normal": "a normal distribution with mean {} and standard deviation {}",
    "lognormal": "a lognormal distribution whose log has mean {} and standard deviation {}",
    "student_t": "a t distribution with {} degrees of freedom, centre {} and scale {}",
    "beta": "a beta distribution with parameters {} and {}",
    "gamma": "a gamma distribution with shape {} and rate {}",
    "exponential": "an exponential distribution with rate {}",
    "uniform": "a uniform distribution from {} to {}",
}


def common_truth(result: Reportable) -> str:
    """The sentence on the true values that every scenario has."""
    shared = _shared(result)
    return f"In every scenario, {_clauses(result, shared)}." if shared else ""


def truth(result: Reportable, name: str) -> str:
    """The sentence on one scenario's own true values."""
    scenario, shared = result["scenarios"][name], _shared(result)
    values = {key: value for key, value in scenario["values"].items() if key not in shared}
    said = _clauses(result, values)
    is_implied = {CONTROL, *result["comparisons"]} <= values.keys() and len(
        result["comparisons"]
    ) == 1
    if is_implied and scenario["delta"] is not None and not facts.has_design_prior(scenario):
        said += f", so {facts.effect(result)} is {figures(round(scenario['delta'], 12) + 0.0)}"
    return f"Under the {name} scenario, {said or 'nothing else is assumed'}."


def _shared(result: Reportable) -> dict[str, Any]:
    """The values that no scenario changes, but for those which say what the treatment does."""
    first, *others = (scenario["values"] for scenario in result["scenarios"].values())
    own = {*result["model"]["arms"], "effect", "hazard_ratio", *_TIMING_KEYS}
    return {
        key: value
        for key, value in first.items()
        if others and key not in own and all(other.get(key) == value for other in others)
    }


def _clauses(result: Reportable, values: Mapping[str, Any]) -> str:
    by_subject: dict[str, list[str]] = {}
    is_built_in = bool(result.spec.model.name)
    for key, value in values.items():
        if is_built_in and key in _TIMING_KEYS and key not in result["model"]["arms"]:
            continue
        subject, where = _subject(result, key, value)
        by_subject.setdefault(subject, []).append(_value(result, key, values) + where)
    said = [f"{subject} is {listed(each)}" for subject, each in by_subject.items()]
    if is_built_in and values.get("effect_delay"):
        said.append(f"the effect begins at time {_single(values['effect_delay'])} on study")
    if len(said) > 1 and any("," in clause or " and " in clause for clause in said):
        return f"{'; '.join(said[:-1])}; and {said[-1]}"
    return listed(said) if said else ""


def _subject(result: Reportable, key: str, value: Any) -> tuple[str, str]:
    """What a scenario's key gives the value of, and the words that follow that value."""
    label, is_built_in = result["model"]["delta"], bool(result.spec.model.name)
    if key in result["model"]["arms"]:
        known = (words for pattern, words in _MEASURES.items() if re.search(pattern, label))
        measure = next(known, "the true value") if is_built_in else "the true value"
        if is_built_in and "higher category" in label and isinstance(value, list):
            measure = "the probability of each category, from the lowest,"
        return measure, f" on {key}" if result["model"]["arms"][1:] else ""
    if not is_built_in:
        return key, ""
    if key == "effect":
        return facts.effect(result).removesuffix(" at the last visit"), ""
    for ending, words in (("_coefficient", "coefficient of"), ("_interaction", "interaction with")):
        if key.endswith(ending):
            return f"the {words} {key.removesuffix(ending)}", ""
    return _KEYS.get(key, f"the {key.replace('_', ' ')}"), ""


def _value(result: Reportable, key: str, values: Mapping[str, Any]) -> str:
    value = values[key]
    if not isinstance(value, list):
        return _single(value)
    if not value or isinstance(value[0], list):
        return setting(value)
    each = list(map(_single, value))
    if not each[1:]:
        return each[0]
    changes, visits = list[Any](), result["model"]["visits"] or ()
    if result.spec.model.name and key == "control_hazards":
        changes = as_list(result.spec.model.options.get("cut_points"))
    elif result.spec.model.name and key in ("hazard_ratio", *result["model"]["arms"]):
        changes = as_list(values.get("effect_changes"))
    if len(changes) == len(each) - 1:
        periods = (f"{v} until time {_single(t)}" for v, t in zip(each, changes, strict=False))
        return listed([*periods, f"{each[-1]} thereafter"])
    if key.removesuffix("_coefficient") in result.spec.covariates.names and not visits:
        return f"{listed(each)} at its successive levels"
    return listed(each) + (" at the successive visits" if len(visits) == len(each) else "")


def _single(value: Any) -> str:
    return f"drawn from {_distribution(value)}" if isinstance(value, str) else setting(value)


def _distribution(text: str) -> str:
    parts = parse_distribution(text).components
    if not parts[1:]:
        return _component(parts[0])
    return f"a mixture of {listed(f'{_component(p)} ({_percent(p.weight)})' for p in parts)}"


def _component(part: Component) -> str:
    arguments = list(map(setting, part.arguments))
    if part.family not in _FAMILIES:
        return f"the distribution {part.family}({', '.join(arguments)})"
    limits = {"above": part.lower, "below": part.upper}
    kept = [f"{side} {setting(end)}" for side, end in limits.items() if math.isfinite(end)]
    return _FAMILIES[part.family].format(*arguments) + (f", kept {listed(kept)}" if kept else "")


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def covariates(result: Reportable) -> str:
    """The sentence on where simulated patients' covariates come from."""
    given = result.spec.covariates
    said = [_covariate(name, text) for name, text in given.distributions.items()]
    if given.columns:
        verb = "are" if given.columns[1:] else "is"
        said.append(f"{listed(given.columns)} {verb} resampled from earlier patients")
    return f"Among the simulated patients, {'; '.join(said)}." if said else ""


def _covariate(name: str, text: str) -> str:
    first, *others = parse_distribution(text).components
    if first.family == "bernoulli" and not others:
        return f"{name} is present in {_percent(first.arguments[0])}"
    if first.family != "categorical":
        return f"{name} has {_distribution(text)}"
    shares = zip(first.level_names, first.arguments, strict=True)
    return f"{name} is {listed(f'{label} in {_percent(share)}' for label, share in shares)}"


def enrolment(result: Reportable) -> str:
    """The sentences on the pace of enrolment, and on how long patients are followed."""
    if not (accrual := result.spec.accrual):
        return ""
    said = []
    if accrual.paced:
        pace = f"run at {listed(map(setting, accrual.rates))} patients per unit of time"
        if accrual.duration:
            pace = f"take {accrual.duration:g} units of time"
        if changes := accrual.rate_changes:
            times = f"time{'s' if changes[1:] else ''} {listed(map(setting, changes))}"
            pace += f", with the rate changing at {times}"
        arrivals = ", and patients to arrive at random" if accrual.random else ""
        said.append(f"Enrolment is assumed to {pace}{arrivals}.")
    if accrual.follow_up:
        said.append(f"Each patient is followed for up to {accrual.follow_up:g} units of time.")
    return " ".join(said)
