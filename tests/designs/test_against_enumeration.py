"""Whole runs, judged by the exact enumerator."""

import numpy as np
import pytest

import seqstan
from tests.binomial_designs import (
    OTHER_DESIGNS,
    binomial,
    example,
    shortfalls,
    standardised_errors,
    true_drift,
    true_probabilities,
    type_one_key,
    wrong_outcomes,
)
from tests.exact import ExactTrial, smallest_n

LIGHT = {"simulation.trials": 60_000, "simulation.training": 0.25}


@pytest.mark.slow
def test_d1_holds_its_error_rates():
    spec = example("mpox_d1")
    result = seqstan.design(spec, progress=False)
    truth = true_probabilities(spec, result)
    assert shortfalls("d1", result, truth) == wrong_outcomes(spec, result) == []
    assert np.abs(standardised_errors(result, truth)).max() < 4
    assert result.n_interval[0] <= 156 <= result.n_interval[1]
    assert result.confirmed and not result.warnings
    assert all(entry["passed"] for entry in result.audit + result.drift_run["audit"])
    assert {0.5, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9} <= set(result.drift_table.control)
    curve = result.drift_table[["success", "power"]]
    np.testing.assert_allclose(curve, np.array(true_drift(spec, result), float), atol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHER_DESIGNS)
def test_other_designs_report_their_true_probabilities(name):
    spec, n = OTHER_DESIGNS[name]
    result = seqstan.evaluate(spec, LIGHT, n=n, progress=False)
    assert wrong_outcomes(spec, result) == []
    truth = true_probabilities(spec, result)
    assert np.abs(standardised_errors(result, truth)).max() < 4
    key = type_one_key(spec)
    error = result.scenarios["null"][f"{key}_se"][-1]
    assert truth["null"][key][-1] < result.success["alpha"][-1] + 4 * error
    off = [threshold is None for threshold in result.success["thresholds"]]
    assert not np.diff(result.scenarios["alternative"]["success"], prepend=0)[off].any()


@pytest.mark.slow
def test_the_vaccine_design_has_the_protocols_boundaries():
    spec = example("vaccine")
    result = seqstan.evaluate(spec, progress=False)

    def edge(runs, decision, end):
        return next((r["treatment"][end] for r in runs if r["decision"] == decision), None)

    success = [edge(runs, "success", 1) for runs in result.boundaries]
    assert success == [6, 15, 25, 35, 53]  # 26 of 92 has 0.99499, against 0.995
    assert [edge(runs, "failure", 0) for runs in result.boundaries[:4]] == [15, 26, 35, None]
    assert result.close_calls == result.warnings == []
    for name, true in true_probabilities(spec, result).items():
        for key in ("success", "failure"):
            np.testing.assert_allclose(result.scenarios[name][key], true[key], atol=0.003)


@pytest.mark.slow
def test_the_search_finds_the_first_tooth_of_a_jagged_power():
    tables = {"hypothesis": {"lower": 0.2}, "analyses": {"spacing": [1]}}
    spec = binomial((0.2,), (0.4,), success={"alpha": [0.05]}, **tables)
    # At n = 33 a type I error of 0.0508 must be told from 0.05: that is 3.7 standard errors here.
    effort = LIGHT | {"simulation.trials": 1_000_000}
    assert seqstan.design(spec, effort, progress=False).n == smallest_n(spec, range(20, 50))


@pytest.mark.slow
def test_unequal_arms_are_named_and_equal_ones_offered():
    spec = binomial(
        (0.2, 0.2),
        (0.2, 0.6),
        model={"name": "binomial", "arms": ["a", "b", "control"]},
        analyses={"spacing": [1]},
        scenarios={
            "null": {"a": 0.2, "b": 0.2, "control": 0.2},
            "alternative": {"a": 0.6, "b": 0.2, "control": 0.2},
        },
        success={"thresholds": 0.975},
        search={"power": 0.768, "power_of": "a"},
    )

    def power(n):
        """Arm a against the control, with the odd patients going to the first arms."""
        a, control = -(-n // 3), n // 3
        pair = {"sizes": [a + control], "allocation": f"{a}:{control}"}
        trial = ExactTrial(binomial((0.2, 0.2), (0.2, 0.6), analyses=pair))
        return trial.operating("alternative", [0.975])["success"][-1]

    smallest, equal = (next(n for n in range(30, 99, k) if power(n) >= 0.768) for k in (1, 3))
    result = seqstan.design(spec, LIGHT, jobs=1, progress=False)
    assert result.n == smallest
    (warning,) = (each for each in result.warnings if "unequal" in each)
    assert f"{smallest // 3} on control" in warning and f"Equal arms need n = {equal}:" in warning


@pytest.mark.slow
def test_probabilities_that_round_to_0_or_1_stop_every_trial_at_once():
    failure = {"on": "predictive", "thresholds": 0.05}
    spec = binomial((0.9, 0.05), (0.05, 0.9), success={"thresholds": 0.99}, failure=failure)
    cheap = {"simulation.trials": 2000, "simulation.training": 0.1, "simulation.draws": 500}
    result = seqstan.evaluate(spec, cheap, n=400, jobs=1, progress=False)
    assert result.scenarios["alternative"]["success"] == [1, 1, 1]
    assert result.scenarios["null"]["failure"] == [1, 1, 1]
    assert result.scenarios["null"]["expected_n"] == 400


def test_a_power_that_no_n_reaches_gets_a_message():
    spec = binomial((0.5, 0.5), (0.5, 0.5001), simulation={"trials": 4000, "training": 0.1})
    with pytest.raises(seqstan.SeqstanError, match=r"No n up to 333,333 reaches a power of 0\.8"):
        seqstan.design(spec, jobs=1, progress=False)


@pytest.mark.slow
def test_a_dip_in_the_power_does_not_hide_a_smaller_size():
    # By enumeration the power is 0.8482 at 150, 0.8521 at 151, 0.8506 at 152 and 0.8547 at 153.
    result = seqstan.design(example("mpox_d5"), {"simulation.drift": False}, progress=False)
    assert abs(result.n / 151 - 1) <= 0.015
