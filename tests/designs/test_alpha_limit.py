"""`success.alpha_limit = "upper"` keeps the confirmed error's upper limit within alpha."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import seqstan
from seqstan.calibration.correction import allowing_as
from seqstan.calibration.performance import Figures
from seqstan.calibration.policy import ScenarioRun
from seqstan.planning import alpha_limit
from seqstan.report.formats import interval
from seqstan.simulation.job import Job
from seqstan.simulation.policies import policy_of
from seqstan.simulation.study import prepare_study
from tests.interim.trials import analyze
from tests.monitoring.trials import normal

ALPHA, TRIALS = 0.025, 10_000
SPEC = {
    "model": {"name": "normal", "sd": 1.0},
    "hypothesis": {"lower": 0.0},
    "analyses": {"sizes": [50, 100]},
    "scenarios": {"null": {"control": 0.0, "effect": 0.0}},
    "success": {"alpha": [0.01, ALPHA], "alpha_limit": "upper"},
    "simulation": {"trials": TRIALS, "training": 0.25, "engine": "embedded"},
}


def policy(changes=None):
    study = prepare_study(SPEC, changes)
    job = Job(study.spec, study.model, study.program, study.engine, 50)
    return alpha_limit.with_margin(policy_of(study.spec), job, steered=False)


def confirmed_at(share, error):
    figures = Figures(
        {"familywise_error": np.array([share])}, {"familywise_error": np.array([error])}
    )
    return {ScenarioRun("null"): figures}


def true_error(thresholds, first):
    """Of two z tests, the first on that share of the 100 patients."""
    law = stats.multivariate_normal(cov=[[1, first**0.5], [first**0.5, 1]])
    return 1 - law.cdf(stats.norm.ppf(thresholds))


@pytest.mark.parametrize("trials", [1000, TRIALS, 550_000])
def test_the_margin_allows_for_both_sets_of_trials(trials):
    """A threshold's true error is that of an order statistic, which fresh trials then estimate."""
    stopped = int(policy({"simulation.trials": trials}).success.allowed[-1] * trials)
    highest = int(ALPHA * trials)
    while stats.binomtest(highest, trials).proportion_ci(method="wilson").high > ALPHA:
        highest -= 1
    assert 0.92 < stats.betabinom.cdf(highest, trials, stopped + 1, trials - stopped) < 0.96


def test_the_margin_comes_off_the_end_and_is_the_same_in_a_draft():
    assert policy().success.allowed == pytest.approx([0.01, 0.0188], abs=5e-5)
    assert policy({"success.alpha": [0.024, ALPHA]}).success.allowed[0] < 0.019
    assert policy({"success.alpha_limit": "estimate"}).success.allowed.tolist() == [0.01, ALPHA]
    full, draft = (
        policy({"simulation.trials": None, "simulation.draft": d}) for d in (False, True)
    )
    assert full.success.ceiling == draft.success.ceiling > 0.024


@pytest.mark.parametrize(("share", "error"), [(0.0219, 0.00146), (0.022, 0.00147), (0.019, 0.004)])
def test_a_limit_above_alpha_brings_a_wider_margin_or_a_warning(share, error):
    spec, found = seqstan.Spec.load(SPEC), confirmed_at(share, error)
    loose = replace(policy(), success=replace(policy().success, ceiling=0.024))
    tighter, is_above = (
        alpha_limit.tightened(loose, spec, found),
        interval(share, error, TRIALS)[1] > ALPHA,
    )
    assert bool(tighter) == bool(alpha_limit.warnings(loose, spec, found)) == is_above
    # A search takes the new margin over with the allowances.
    assert not is_above or allowing_as(loose, tighter).success.ceiling < ALPHA - 3 * error


@pytest.mark.slow
def test_a_design_and_its_running_trial_keep_the_margin(tmp_path):
    result = seqstan.evaluate(SPEC, jobs=1, progress=False)
    null, noise = result.scenarios["null"], 3.5 * (0.0188 / TRIALS) ** 0.5
    assert interval(null["success"][-1], null["success_se"][-1], TRIALS)[1] <= ALPHA
    assert true_error(result.success["thresholds"], 0.5) == pytest.approx(0.0188, abs=noise)
    assert "which is within the alpha of 0.025" in " ".join(str(result).split())
    stages = analyze(result, normal(70, 0.1), trial=tmp_path).trial["schedule"]
    thresholds = [stage["rules"]["success"]["threshold"] for stage in stages]
    assert thresholds != result.success["thresholds"]
    assert true_error(thresholds, 0.7) == pytest.approx(0.0188, abs=noise)


def test_a_second_miss_is_warned_of_and_stated(monkeypatch):
    def overspending(policy, alpha, trials):
        return replace(policy, success=replace(policy.success, allowance=2.0))

    monkeypatch.setattr(alpha_limit, "_lowered", overspending)
    result = seqstan.evaluate(SPEC, {"simulation.training": 0.1}, jobs=1, progress=False)
    assert any("success.alpha_limit is not met" in warning for warning in result.warnings)
    assert "which is ABOVE the alpha of 0.025" in " ".join(str(result).split())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"success": {"thresholds": 0.975, "alpha_limit": "upper"}}, "there is no alpha"),
        ({"simulation.trials": 500}, "simulation.trials 800 or more"),
        ({"success.alpha_limit": "lower"}, "'estimate' or 'upper'"),
    ],
)
def test_what_cannot_be_held_is_refused(changes, message):
    with pytest.raises(seqstan.InputError, match=message):
        seqstan.evaluate(SPEC, changes, jobs=1, progress=False)
