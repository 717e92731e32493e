"""Holding a result, and an analysis under it, against plain trials of the same design."""

import numpy as np
import pytest
from scipy.special import ndtri

import seqstan
from tests.arms.designs import QUIET
from tests.pairs.plain import PlainTrials

_TRIALS = 10_000
_ERRORS = 4
_CLEAR = 0.3  # probits from every threshold, in a trial whose decisions are compared


def plain_trials(result, scenario, obeys=True):
    spec = result.spec.to_dict()
    sizes = [each[result["count"].replace("patients", "total")] for each in result["sizes"]]
    thresholds = {
        name: result[name]["thresholds"] for name in ("success", "failure") if name in spec
    }
    trials = _TRIALS if is_exact(result) else _TRIALS // 2
    return PlainTrials(spec, scenario, sizes, thresholds, trials, obeys)


def is_exact(result):
    return "sd" in result.spec.model.options


class Differences(list):
    """The figures that lie more than four standard errors, of both sides, from the plain ones."""

    def __init__(self, trials):
        self.trials, self.compared = trials, 0

    def hold(self, label, found, values, error=None, slack=0.0):
        """`values` are the plain trials', and `error` is the one that the result states."""
        spread = max(values.std(), 0.03 * (values.dtype == bool))
        own = max(error or 0, spread / self.trials**0.5)
        error = np.hypot(own, spread / len(values) ** 0.5)
        self.compared += 1
        if found is None or not abs(found - values.mean()) <= _ERRORS * error + slack:
            self.append(f"{label}: {found} against {values.mean():.4f} ({error:.4f})")


def differences(result):
    """The differences in every scenario and control value, and the alternative's plain trials."""
    found, runs = Differences(result["trials"]), {}
    for name, scenario in result["scenarios"].items():
        runs[name] = plain = plain_trials(result, scenario["values"])
        _hold_trials(found, name, scenario, plain)
        _hold_arms(found, name, scenario, plain, is_exact(result))
    _hold_targets(found, result, runs)
    for point in (result["drift"] or [])[::4]:
        _hold_drift(found, result, point)
    return found, runs["alternative"]


def _hold_trials(found, name, scenario, plain):
    def hold(key, values):
        found.hold(f"{name} {key}", scenario[key], values, scenario[f"{key}_se"])

    hold("familywise_error", plain.familywise_error)
    assert (scenario["power"] is not None) == plain.effective.any()
    if plain.effective.any():
        hold("power", plain.power)
    if _can_be_inconclusive(plain):
        hold("inconclusive", plain.unmet.any(axis=1) & np.isinf(plain.won).all(axis=1))
    if plain.overturned.any():
        hold("reversed", plain.overturned)
    for arm, patients in zip(plain.arms, plain.patients.T, strict=True):
        # The plain trials' blocks are even only on average.
        size, error = (scenario[key][arm] for key in ("expected_sizes", "expected_sizes_se"))
        found.hold(f"{name} size of {arm}", size, patients, error, slack=0.7)


def _can_be_inconclusive(plain):
    return "success" not in plain.spec or plain.spec.get("failure", {}).get("at_last", False)


def _hold_arms(found, name, scenario, plain, exact):
    assert list(scenario["arms"]) == list(np.array(plain.arms)[plain.judged])
    for arm, own in scenario["arms"].items():
        place = plain.arms.index(arm)
        assert own["effective"] == plain.effective[place]
        failed = np.where(
            plain.unmet & ~np.bool_(_can_be_inconclusive(plain)), plain.last, plain.lost
        )
        for key, when in (("success", plain.won), ("failure", failed)):
            for t, (value, error) in enumerate(zip(own[key], own[f"{key}_se"], strict=True)):
                found.hold(f"{name} {arm} {key} by {t + 1}", value, when[:, place] <= t, error)
        for key, values in plain.estimate(place).items() if arm != "control" else ():
            value, error = own["estimate"][key], own["estimate"].get(f"{key}_se")
            if key == "rmse" and value:
                value, error = value**2, error and 2 * value * error
            # Stan's quantiles have errors of their own, and large-sample widths are a little short.
            slack = (0.005 if exact else 0.02) * values.mean() * (key == "width")
            found.hold(f"{name} {arm} {key}", value, values, error, slack)


def _hold_targets(found, result, runs):
    """Calibrated thresholds spend their errors in the plain trials too."""
    spec, null = result.spec, runs["null"]
    if alpha := spec.success.overall_error:
        errors = [null.familywise_error]
        if spec.failure and not spec.failure.binding:
            ignoring = plain_trials(result, spec.scenarios["null"], obeys=False)
            errors.append(ignoring.familywise_error)
        found.hold("alpha", alpha, max(errors, key=np.mean))
    if spec.failure and spec.failure.alpha:
        found.hold("failure.alpha", spec.failure.overall_error, np.isfinite(null.lost).any(axis=1))
    if spec.failure and spec.failure.beta:
        found.hold("failure.beta", spec.failure.overall_error, runs["alternative"].power_lost)
    if spec.search.power:
        found.hold("search.power", spec.search.power, runs["alternative"].power)


def _hold_drift(found, result, point):
    spec, control = result.spec, point["control"]
    null, alternative = (
        {key: value + control * (key != "sd") for key, value in spec.scenarios[name].items()}
        for name in ("null", "alternative")
    )
    errors = plain_trials(
        result, null, bool(spec.failure and spec.failure.binding)
    ).familywise_error
    found.hold(f"error at {control}", point["success"], errors, point["success_se"])
    power = plain_trials(result, alternative).power
    found.hold(f"power at {control}", point["power"], power, point["power_se"])


def check_analysis(result, plain, t):
    """Analyse the data of a plain trial in which much happens, and none of it is a close call."""
    look, arms = plain.looks[t], np.array(plain.arms)
    left = {"dropped": plain.lost < t, "succeeded": plain.won < t}
    now = {
        "success": (plain.won == t) & ~look.closing.any(axis=1, keepdims=True),
        "failure": plain.lost == t,
    }
    happenings = sum(each.any(axis=1) for each in (*left.values(), *now.values(), look.closing))
    trial = np.argmax(
        look.open.any(axis=1) * (look.margin > _CLEAR) * (1 + happenings + look.goes_on)
    )
    flags = {reason: arms[marked[trial]].tolist() for reason, marked in left.items()}
    found = seqstan.analyze(result, plain.data_file(trial, t), analysis=t + 1, **flags, **QUIET)

    tolerance = 0.06 if is_exact(result) else _CLEAR
    for place in np.flatnonzero(look.open[trial]):
        own = found["arms"][arms[place]]
        for rule, marked in now.items():
            assert (own["decision"] == rule) == marked[trial, place] or t == plain.last
            if own[rule]:
                pair = np.clip(
                    [own[rule]["probability"], look.read[rule][trial, place]], 0.01, 0.99
                )
                assert abs(np.diff(ndtri(pair))[0]) < tolerance, (arms[place], rule, pair)
    if look.goes_on[trial]:
        planned = 1 if plain.places == "adaptive" else plain.plan[t + 1]
        shares = look.weights[trial] * planned
        assert found["decision"] == "continue"
        assert list(found["next_allocation"].values()) == pytest.approx(
            shares / shares.sum(), abs=tolerance / 10
        )
    elif look.closing[trial].any():
        assert found["decision"] == "stop_enrolment"
    else:
        assert found["decision"] != "continue"
        assert (found["decision"] == "success") == (plain.won[trial] <= t).any()
    assert str(found)
    return found
