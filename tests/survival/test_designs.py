"""Cheap forms of scripts/validate_survival.py."""

import pytest

import seqstan
from scripts.validate_survival import (
    EXAMPLES,
    PREDICTION,
    RPACT,
    RPACT_TIMES,
    prediction_is_calibrated,
)

pytestmark = pytest.mark.slow
TRIALS = 6000


@pytest.mark.parametrize("example", PREDICTION)
def test_predictive_probabilities_come_true(example):
    findings = prediction_is_calibrated(example, trials=200, bins=3)
    assert [text for text, met in findings if not met] == []


def evaluated(example, overrides, n):
    overrides = {**overrides, "simulation.trials": TRIALS}
    return seqstan.evaluate(EXAMPLES / example, overrides, n=n, jobs=1, progress=False)


def test_rpacts_design_has_its_power_and_times():
    # The normal probabilities of rpact's boundaries.
    thresholds = {"success": {"thresholds": [0.998475, 0.990838, 0.978]}}
    scenarios = evaluated("weibull.toml", RPACT | thresholds, 168).scenarios
    for name, expected in [("null", 0.025), ("alternative", 0.9)]:
        found = scenarios[name]
        assert found["success"][-1] == pytest.approx(expected, abs=4 * found["success_se"][-1])
    assert scenarios["alternative"]["analysis_times"] == pytest.approx(RPACT_TIMES, abs=0.7)


def test_a_design_whose_events_may_never_come_says_so():
    scenario = {"control_median": 12, "shape": 1, "hazard_ratio": 0.6}
    overrides = {
        "accrual": {"patients": 60, "duration": 1, "follow_up": 12},
        "analyses.spacing": [1, 2],
        "scenarios": {"other": scenario},
        "success": {"thresholds": [0.99, 0.95]},
        "failure": {"on": "predictive", "thresholds": [0.1]},
    }
    result = evaluated("weibull.toml", overrides, 13)
    found = result.scenarios["other"]
    assert found["success"][-1] + found["failure"][-1] == pytest.approx(1)
    assert found["analysis_events"][-1] < 26
    assert found["expected_n"] == pytest.approx(60, abs=0.01)
    assert any("never reach" in warning for warning in result.warnings)
