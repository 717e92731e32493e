"""Checks that each scenario is what its role says: a null has no effect, an alternative has one."""

from collections.abc import Iterator

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.models import calls
from seqstan.models.base import Model
from seqstan.models.calls.estimands import true_estimand
from seqstan.models.calls.user_code import is_ours
from seqstan.models.shared.comparisons import effective_comparisons, inside_h1
from seqstan.spec import Spec
from seqstan.spec.arms import CONTROL
from seqstan.spec.criteria import DELTA
from seqstan.spec.messages import BadKeyError
from seqstan.trial.course import Batch

_ROUNDED = 2e-3  # relative: 0.412 is meant to lie on the bound 0.4118
_RARELY = 0.01  # the share of a design prior that may lie on the wrong side of H1


def comparator_warnings(model: Model, spec: Spec) -> Iterator[str]:
    """Doubts about what the arms are compared with. Raises for a control that cannot be ranked."""
    hypothesis, adaptive, ours = spec.hypothesis, spec.analyses.adaptive, is_ours(type(model))
    if CONTROL not in model.arms:
        if ours and len(model.arms) > 1 and not (hypothesis.best or model._has_baskets):
            yield (
                f'No arm is named "{CONTROL}", so each is judged alone against {_h1(spec)}, where '
                f'delta is {model.delta_label}. If one is the comparator, name it "{CONTROL}".'
            )
        return
    if CONTROL in model.priors.keys() - spec.priors.keys() and not spec.analyses.enrols_controls:
        yield (
            f"No controls are enrolled, so the comparator is the default prior for the control, "
            f"{model.priors[CONTROL]}. Give the historical one as priors.control."
        )
    ranked = hypothesis.best or (adaptive and adaptive.control is None)
    alike = {"identity": 0, "log": 1}.get(model.delta_scale)
    if ranked and not ours and alike not in (hypothesis.lower, hypothesis.upper):
        reason = "seqstan cannot tell which delta makes an arm as good as the control."
        if hypothesis.best:
            remedy = "Rename that arm, and give delta an entry for every arm."
            raise BadKeyError("hypothesis.best", hypothesis.best, f"{reason} {remedy}")
        raise BadKeyError("analyses.adaptive.control", None, f"{reason} Give it a fixed share.")


def role_warnings(model: Model, spec: Spec, name: str, parameters: Batch) -> Iterator[str]:
    """Doubts about one scenario, given many draws of it. Raises if it is on the wrong side of H1.

    A further criterion may be what makes a scenario a null (`and`) or an alternative (`or`).
    """
    deltas, success = calls.deltas(model, parameters), spec.success
    if np.isnan(deltas).any():
        raise InputError(f"scenarios.{name}: delta is not a number. Check its values.")
    if not success.is_given:
        return
    inside, opening = inside_h1(model, spec, deltas), _opening(model, spec, name, deltas)
    is_null = name in ("null", *success.under)
    if is_null and not success.all_of:
        _check_null(spec, opening, inside, _is_fixed(deltas))
    if name == "null" and not spec.hypothesis.best and _is_fixed(deltas):
        yield from _bound_warnings(spec, opening, deltas[0], inside[0])
    if name in ("alternative", *spec.search.under) and not success.any_of:
        yield from _alternative_warnings(spec, name, opening, inside)
    if len(spec.comparison_names) > 1:
        yield from _unknown_truths(model, spec, parameters)
        if is_null and effective_comparisons(model, spec, parameters).mean() > 1 - _RARELY:
            yield (
                f"{opening}, and every arm is effective under the rule's criteria, so no success "
                "there counts as an error. Move some arms to a bound of H1."
            )


def _check_null(spec: Spec, opening: str, inside: Array, is_fixed: bool) -> None:
    """One comparison's every success under a null is an error. Of several, only false ones are."""
    share = inside.mean(axis=0).min()
    if len(spec.comparison_names) > 1:
        if share > 1 - _RARELY:
            raise InputError(
                f"{opening}, so every arm is inside {_h1(spec)} and no success is an error. Move "
                "some arms to a bound of H1, or change [hypothesis]."
            )
    elif share > _RARELY:
        where = "which is" if is_fixed else f"with {share:.0%} of its design prior"
        raise InputError(
            f"{opening}, {where} inside {_h1(spec)}. Move it to a bound of H1, or change "
            "[hypothesis]."
        )


def _bound_warnings(spec: Spec, opening: str, deltas: Array, inside: Array) -> Iterator[str]:
    ends = np.array([spec.hypothesis_of(arm).interval for arm in spec.comparison_names])
    bounds = ends[range(len(ends)), np.abs(ends - deltas[:, np.newaxis]).argmin(axis=1)]
    apart = np.abs(deltas - bounds) > _ROUNDED * np.maximum(np.abs(bounds), 1e-3)
    if not np.where(inside, not spec.success.all_of, apart).any():
        return
    if len(bounds) > 1:
        yield (
            f"{opening}, so not every arm is on the bound of {_h1(spec)}. The familywise error is "
            "given there only, and is usually higher with all arms on their bounds."
        )
    else:
        yield (
            f"{opening}, which is not on the bound of {_h1(spec)}. The type I error is given there "
            f"only, and at delta = {bounds[0]:g} it can be many times as high. Move the null to "
            "that bound, or add a scenario on it."
        )


def _alternative_warnings(spec: Spec, name: str, opening: str, inside: Array) -> Iterator[str]:
    arms, best = spec.comparison_names, spec.hypothesis.best
    powered = [i for i, arm in enumerate(arms) if arm == spec.search.power_of]
    share = inside[:, powered or slice(None)].any(axis=1).mean()
    if share < 0.5:
        verdict = f"which is outside {_h1(spec)}"
        if len(arms) > 1:
            subject = f"{spec.search.power_of} is not" if powered else "no arm is"
            verdict = f"so {subject} " + (f"the {best}" if best else f"inside {_h1(spec)}")
        raise InputError(f"{opening}, {verdict}. Move it inside H1, or change [hypothesis].")
    if share < 1 - _RARELY and len(arms) == 1:
        yield (
            f"{1 - share:.0%} of the {name}'s design prior lies outside H1, and counts towards "
            "power like the rest."
        )


def _unknown_truths(model: Model, spec: Spec, parameters: Batch) -> Iterator[str]:
    """The familywise error and the power rest on knowing which arms' successes are true."""
    first = model._asked_about.index(model._delta_entries[0])
    for estimand in {criterion.estimand: 0 for criterion in spec.success.criteria}:
        if estimand != DELTA and true_estimand(model, estimand, first, parameters) is None:
            yield (
                f"The true value of {estimand} is not among the model's parameters, so its "
                "criterion has no say in which arms are effective, on which the familywise error "
                "and the power rest. In a model of your own, return it from parameters()."
            )


def _is_fixed(deltas: Array) -> bool:
    return bool(np.ptp(deltas, axis=0).max() < 1e-12)


def _opening(model: Model, spec: Spec, name: str, deltas: Array) -> str:
    """The start of a sentence about the scenario's deltas."""
    lead, digits = ("delta =", 6) if _is_fixed(deltas) else ("a median delta of", 4)
    medians = [f"{value:.{digits}g}" for value in np.median(deltas, axis=0)]
    if len(spec.comparison_names) > 1:
        by_arm = (
            f"{value} for {arm}" for value, arm in zip(medians, model._delta_entries, strict=True)
        )
        return f"scenarios.{name} has {lead} {', '.join(by_arm)}"
    given = ", ".join(f"{key} = {value}" for key, value in spec.scenarios[name].items())
    return f"scenarios.{name} ({given}) has {lead} {medians[0]}"


def _h1(spec: Spec) -> str:
    each = {arm: str(spec.hypothesis_of(arm)) for arm in spec.comparison_names}
    if len(set(each.values())) == 1:
        return f"H1 ({each[spec.comparison_names[0]]})"
    return f"its H1 ({', '.join(f'{text} for {arm}' for arm, text in each.items())})"
