"""Platforms' operating characteristics, against exact answers and plain trials."""

import numpy as np
import pytest
from scipy.special import ndtr

import seqstan
from tests.arms.designs import EXAMPLES, QUICK, QUIET, evaluate
from tests.arms.plain import error_of
from tests.platforms import plain, references
from tests.platforms.references import FAILURE_Z, FOUR_ARMS, SUCCESS_Z, outcome_of

PLAIN_TRIALS = 60_000
EFFORT = {"simulation.trials": 10_000, "simulation.training": 0.25}
slow = pytest.mark.slow


def assert_success(scenario, expected, trials=np.inf):
    for arm, chance in zip(scenario["arms"].values(), expected, strict=True):
        error = np.hypot(arm["success_se"][-1], error_of(chance, trials))
        assert arm["success"][-1] == pytest.approx(chance, abs=4 * error)


def assert_like_plain(scenario, won, sizes, stages):
    assert_success(scenario, won.mean(axis=0), len(won))
    for key, values in (("expected_n", sizes.sum(axis=1)), ("expected_stages", stages)):
        error = np.hypot(scenario[f"{key}_se"], values.std() / len(values) ** 0.5)
        assert scenario[key] == pytest.approx(values.mean(), abs=4 * error)


@pytest.mark.parametrize("controls", FOUR_ARMS)
def test_the_plain_trials_give_the_published_table(controls):
    rules, judge = (50, ndtr(SUCCESS_Z), ndtr(FAILURE_Z)), plain.NormalOutcomes(controls)
    won, sizes, _ = plain.platform(
        [0] * 5, *rules, most_open=2, trend=0.05, judge=judge, trials=(trials := 20_000)
    )
    expected, totals = FOUR_ARMS[controls]["null"], sizes.sum(axis=1)
    errors = error_of(np.array(expected.success), trials)
    assert (np.abs(won.mean(axis=0) - expected.success) <= 4 * errors).all()
    assert totals.mean() == pytest.approx(expected.patients, abs=4 * totals.std() / trials**0.5)


@pytest.mark.parametrize("controls", ["concurrent", pytest.param("period", marks=slow)])
def test_four_arms_in_two_places(controls):
    result = evaluate(references.four_arms(controls), EFFORT)
    for name, expected in FOUR_ARMS[controls].items():
        assert_success(scenario := result["scenarios"][name], expected.success, 1e6)
        assert outcome_of(scenario)[1:] == pytest.approx(expected[1:], rel=0.01)


@slow
@pytest.mark.parametrize("controls", ["concurrent", "all", "period"])
def test_an_arm_that_opens_late_beside_a_step_in_the_outcomes(controls):
    result = evaluate(references.late_arm(controls), EFFORT)
    each = zip(result["scenarios"].values(), references.LATE_ARM[controls], strict=True)
    for scenario, exact in each:
        arm = scenario["arms"]["b"]
        assert arm["success"][-1] == pytest.approx(exact, abs=4 * arm["success_se"][-1])


@slow
def test_earlier_controls_come_with_the_error_under_trends():
    spec = references.four_arms("all", trend=0)
    spec["simulation"], spec["platform"]["opens"] = {"trends": [0.05]}, {"c": 3}
    spec["success"]["alpha_of"] = "each"
    result = evaluate(spec, EFFORT | {"scenarios.alternative": None})
    rules, judge = (50, ndtr(SUCCESS_Z), ndtr(FAILURE_Z)), plain.NormalOutcomes("all")
    lineup = {"most_open": 2, "opens": {2: 3}, "judge": judge, "trials": PLAIN_TRIALS}
    assert_like_plain(result["scenarios"]["null"], *plain.platform([0] * 5, *rules, **lineup))
    (point,) = (point for point in result["trends"] if point["trend"])
    true = plain.platform([0] * 5, *rules, trend=0.05, **lineup)[0].mean(axis=0)
    errors = np.hypot(list(point["arms_se"].values()), error_of(true, PLAIN_TRIALS))
    assert (np.abs(list(point["arms"].values()) - true) <= 4 * errors).all()
    assert "A drift in the outcomes can raise the error." in result.to_html()


@slow
def test_calibrated_thresholds_give_each_arm_its_alpha_under_period_effects():
    spec = references.four_arms("period", trend=0)
    spec["success"] = {"alpha": 0.025, "alpha_of": "each", "spending": "pocock"}
    trials = 40_000
    result = evaluate(spec, EFFORT | {"simulation.trials": trials, "scenarios.alternative": None})
    rules = 50, [own["success"] for own in result["comparisons"].values()], ndtr(FAILURE_Z)
    judge = plain.NormalOutcomes("period")
    won, *_ = plain.platform([0] * 5, *rules, most_open=2, judge=judge, trials=200_000)
    assert won.mean(axis=0) == pytest.approx([0.025] * 4, abs=4 * error_of(0.025, trials, len(won)))


@slow
def test_a_draft_of_a_binary_platform_holds_alpha_and_has_a_report():
    """Its search moves n by a little, where the surrogate once learnt nothing of the new size."""
    result = seqstan.design(EXAMPLES / "platform.toml", draft=True, **QUIET)
    rules = result["n"], result["success"]["thresholds"], result["failure"]["thresholds"]
    lineup = {"most_open": 3, "opens": {6: 4, 7: 6}, "judge": plain.BinaryOutcomes()}
    found = plain.platform([0.3] * 9, *rules, **lineup, trials=20_000)
    assert_like_plain(result["scenarios"]["null"], *found)
    # Its 4,000 calibrating trials have eight arms, which are worth at least four of their own.
    assert found[0].mean() <= 0.025 + 3 * error_of(0.025, 4 * 4000, 4 * 20_000)
    assert "When each arm is open" in result.to_html()


@slow
def test_the_patients_saved_are_the_controls_that_the_arms_share():
    spec = references.four_arms("concurrent") | {"failure": None}
    spec["success"]["thresholds"] = [1 - 1e-12, 1 - 1e-12, 0.975]
    result = evaluate(spec, QUICK | {"scenarios.alternative": None})
    scenario = result["scenarios"]["null"]
    assert seqstan.compare([result, result]).table.maximum_n.tolist() == [900, 900]
    assert (scenario["expected_stages"], scenario["expected_n"]) == (6, 4 * 150 + 300)
    assert scenario["platform"]["patients_saved"] == 4 * 300 - 900
    timing = scenario["platform"]["timing"]
    assert [(own["first_stage"], own["last_stage"]) for own in timing.values()] == [
        *[(1, 3)] * 2,
        *[(4, 6)] * 2,
    ]
