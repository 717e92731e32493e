"""With the surrogate spoilt on purpose, figures are right within their errors, or are flagged."""

import numpy as np
import pytest
from scipy import stats

import seqstan
from seqstan.calibration.correction import Doubt, corrected
from seqstan.calibration.performance import Figures
from seqstan.simulation import features
from seqstan.surrogate.posterior import Surrogate
from seqstan.surrogate.predictive import PredictiveRegression
from tests.pairs.agreement import differences
from tests.pairs.features import spec_of

ALPHA, CUT = 0.025, stats.norm.ppf(0.975)
EFFECTS = {"null": 0.0, "alternative": 0.6, "noisy": 0.3}
MEANS = {
    "model": {"name": "normal", "sd": 1.0},
    "hypothesis": {"lower": 0.0},
    "analyses": {"sizes": [100]},
    "scenarios": {
        name: {"control": 10 * (name == "noisy"), "effect": effect}
        for name, effect in EFFECTS.items()
    },
    "success": {"thresholds": 0.975},
    "simulation": {"trials": 20_000, "training": 0.3},
}
QUIET = {"jobs": 1, "progress": False}


def spoil(monkeypatch, error):
    """`error` gives what to add to the regression's probits, from them and the features."""
    call = Surrogate.__call__

    def spoilt(self, rows):
        z = call(self, rows)
        return (z + error(z, rows)).astype(np.float32)

    monkeypatch.setattr(Surrogate, "__call__", spoilt)


def biased(z, rows):
    return 0.3


def biased_in_one_scenario(z, rows):
    return 0.3 * (rows[:, 2:].max(axis=1) > 5)


def seldom_nonsense(z, rows):
    return np.where(rows[:, 0] * 1e4 % 1 < 0.03, 6 * np.sin(1e4 * z) - z, 0)


def assert_right(result, most_error):
    for name, effect in EFFECTS.items():
        found = result.scenarios[name]
        error = found["success_se"][-1]
        assert found["success"][-1] == pytest.approx(
            stats.norm.cdf(5 * effect - CUT), abs=4 * error
        )
        assert error < most_error or any("poorly known" in each for each in result.warnings)


def test_an_exact_surrogate_needs_few_trials_and_adds_little_error():
    result = seqstan.evaluate(MEANS, **QUIET)
    assert_right(result, 0.004)
    assert sum(found["check"]["trials"] for found in result.scenarios.values()) < 60
    assert result.scenarios["null"]["success_se"][-1] < 1.1 * (ALPHA * 0.975 / 20_000) ** 0.5
    assert [entry["passed"] for entry in result.audit] == [True] and not result.warnings
    estimate = result.scenarios["alternative"]["estimate"]
    for key, true in {"bias": 0, "rmse": 0.2, "coverage": 0.95, "width": 0.4 * CUT}.items():
        assert estimate[key] == pytest.approx(true, abs=4 * estimate[f"{key}_se"] + 1e-3)


@pytest.mark.parametrize("error", [biased, biased_in_one_scenario, seldom_nonsense])
@pytest.mark.slow
def test_a_spoilt_surrogate_is_corrected(monkeypatch, error):
    spoil(monkeypatch, error)
    result = seqstan.evaluate(MEANS, **QUIET)
    assert_right(result, 0.02)
    assert not any(entry["passed"] for entry in result.audit)
    if error is not seldom_nonsense:  # left alone, this figure would be 0.11 too high
        assert result.scenarios["noisy"]["check"]["correction"] == pytest.approx(-0.11, abs=0.06)


def test_a_slight_bias_is_corrected_from_the_residuals_of_a_few_fits(monkeypatch):
    """Hardly a sampled trial would change its decision. Left alone, each figure is 9 SEs off."""
    spoil(monkeypatch, lambda z, rows: 0.04)
    result = seqstan.evaluate(MEANS, {"simulation.trials": 400_000}, **QUIET)
    assert_right(result, 0.001)
    for name, effect in EFFECTS.items():
        moved = stats.norm.cdf(5 * effect - CUT + np.array([0, 0.04])) @ [1, -1]
        # The slope comes from the 230 or more trials near the threshold.
        assert result.scenarios[name]["check"]["correction"] == pytest.approx(moved, rel=0.25)


@pytest.mark.slow
def test_features_that_say_nothing_leave_figures_flagged_or_withheld(monkeypatch):
    monkeypatch.setattr(features, "_features", lambda job, trials: np.zeros((trials.shape[0], 2)))
    result = seqstan.evaluate(MEANS, {"simulation.training": 0.1}, **QUIET)
    assert_right(result, 0.01)
    assert result.scenarios["alternative"]["estimate"]["coverage"] is None
    assert any("withheld" in each and "simulation.training" in each for each in result.warnings)


@pytest.mark.slow
def test_thresholds_and_n_are_right_under_a_biased_surrogate(monkeypatch):
    """Uncorrected, the threshold would be 0.988, and then have a type I error of 0.012."""
    spoil(monkeypatch, biased)
    changes = {
        "analyses": {"spacing": [1]},
        "scenarios.noisy": None,
        "success": {"alpha": ALPHA},
        "search": {"power": 0.85, "anchors": [80, 130]},
        "simulation.training": 1,
    }
    result = seqstan.design(MEANS, changes, **QUIET)
    cut, null, alternative = (
        stats.norm.ppf(result.success["thresholds"][0]),
        *result.scenarios.values(),
    )
    assert stats.norm.sf(cut) == pytest.approx(ALPHA, abs=3 * null["success_se"][-1])
    power = stats.norm.cdf(0.3 * result.n**0.5 - cut)
    assert power == pytest.approx(0.85, abs=3 * alternative["success_se"][-1])
    assert null["success_se"][-1] < 0.003 and alternative["success_se"][-1] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        ("predictive failure", "pending patients"),
        ("Goldilocks",),
        ("shared places", "success stops an arm"),
        ("best", "adaptive"),
    ],
    ids=" + ".join,
)
def test_every_kind_of_design_is_corrected(monkeypatch, names):
    spoil(monkeypatch, biased)
    corrected_z = PredictiveRegression._corrected
    monkeypatch.setattr(PredictiveRegression, "_corrected", lambda *a: corrected_z(*a) - 0.3)
    effort = {"simulation.trials": 4000, "simulation.training": 0.3}
    spec = spec_of(*names)
    if spec["model"]["arms"] == 2:
        effort["model.arms"] = ["treatment", "control"]
    result = seqstan.evaluate(spec, effort, **QUIET)
    found, _ = differences(result)
    # A withheld estimate is no wrong one.
    assert [each for each in found if ": None" not in each] == []
    # The spoiling took hold. Its two parts can offset each other in the overall chance of success.
    assert max(abs(entry["bias"]) for entry in result.audit) > 0.2


def test_the_estimator_is_unbiased_and_knows_its_error():
    rng, trials = np.random.default_rng(0), 4000
    guess = rng.standard_normal(trials)
    surrogate, stan = guess > 1, guess + rng.normal(0.2, 0.3, trials) > 1
    doubt = Doubt(stats.norm.sf(np.abs(guess - 1) / 0.7), np.empty(0, int), {})
    chances = 300 * (0.7 * doubt.weights**0.5 / np.sum(doubt.weights**0.5) + 0.3 / trials)
    plain, found = Figures.of({"y": surrogate}), []
    for _ in range(2000):
        chosen = np.flatnonzero(rng.random(trials) < chances)
        change = {"y": stan[chosen] * 1.0 - surrogate[chosen]}
        figures = corrected(plain, change, chosen, chances, {"y": trials}, [doubt])
        found.append((figures.means["y"], figures.added["y"]))
    means, errors = np.transpose(found)
    assert means.mean() == pytest.approx(stan.mean(), abs=4 * means.std() / 2000**0.5)
    assert np.mean(errors**2) ** 0.5 == pytest.approx(means.std(), rel=4 / 4000**0.5)
