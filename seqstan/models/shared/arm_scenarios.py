"""Checks that the scenarios of several arms mean what their names and roles say."""

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.models.base import Model
from seqstan.models.calls.user_code import is_ours
from seqstan.models.shared.comparisons import ROUNDED, effective_arms, is_inside
from seqstan.spec import Spec
from seqstan.spec.arms import CONTROL
from seqstan.spec.messages import BadKeyError


def comparator_warnings(model: Model, spec: Spec) -> list[str]:
    """Raises where the control must be ranked, and its place among the deltas is not known."""
    hypothesis, adaptive, ours = spec.hypothesis, spec.analyses.adaptive, is_ours(type(model))
    if CONTROL not in model.arms:
        note = (
            f'No arm is named "{CONTROL}", so each is judged alone against H1 ({hypothesis}), '
            f'where delta is {model.delta_label}. If one is the comparator, name it "{CONTROL}".'
        )
        return [note] * (ours and not hypothesis.best)
    ranked = hypothesis.best or (adaptive and adaptive.control is None)
    alike = {"identity": 0, "log": 1}.get(model.delta_scale)
    if ranked and not ours and alike not in (hypothesis.lower, hypothesis.upper):
        reason = "seqstan cannot tell which delta makes an arm as good as the control."
        if hypothesis.best:
            remedy = "Rename that arm, and give delta an entry for every arm."
            raise BadKeyError("hypothesis.best", hypothesis.best, f"{reason} {remedy}")
        raise BadKeyError("analyses.adaptive.control", None, f"{reason} Give it a fixed share.")
    note = (
        "The control's prior is not the default. If it borrows from earlier trials, the error "
        "rates hold only at the scenarios' control values: add scenarios with others."
    )
    return [note] * any(name in spec.priors for name in model.control_priors)


def check_arm_scenario(model: Model, spec: Spec, name: str, deltas: Array) -> list[str]:
    """Raises for a null in which no success is false, or an alternative in which none is true."""
    hypothesis, wanted = spec.hypothesis, spec.search.power_of
    effective = effective_arms(model, hypothesis, deltas)
    chances = {arm: effective[:, model.arms.index(arm)].mean() for arm in spec.judged_arms}
    medians = zip(model.compared, np.median(deltas, axis=0), strict=True)
    start = f"scenarios.{name} has delta = {', '.join(f'{v:.4g} for {k}' for k, v in medians)}"
    warnings = []
    if name in ("null", *spec.success.under) and min(chances.values()) > 0.99:
        raise InputError(
            f"{start}, so every arm is inside H1 ({hypothesis}) and no success is an error. Move "
            "some arms to a bound of H1, or change [hypothesis]."
        )
    if name == "null" and not hypothesis.best and not np.ptp(deltas, axis=0).any():
        margins = (ROUNDED * max(abs(end), 1e-3) for end in hypothesis.interval)
        ends = zip(hypothesis.interval, margins, strict=True)
        on_a_bound = sum(np.abs(deltas[0] - end) <= m for end, m in ends if np.isfinite(end))
        if not np.all(on_a_bound) or is_inside(deltas[0], *hypothesis.interval).any():
            warnings.append(
                f"{start}, so not every arm is on the bound of H1 ({hypothesis}). The familywise "
                "error is given there only, and is usually higher with all arms on that bound."
            )
    if name in ("alternative", *spec.search.under):
        named = wanted in chances
        if (chances[wanted] if wanted and named else effective.any(axis=1).mean()) < 0.5:
            subject = f"{wanted} is not" if named else "no arm is"
            where = f"the {hypothesis.best}" if hypothesis.best else f"inside H1 ({hypothesis})"
            raise InputError(f"{start}, so {subject} {where}. Change it, or [hypothesis].")
    return warnings
