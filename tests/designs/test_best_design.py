"""The design with the least expected size, judged by numerical integration and by enumeration."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqstan
from seqstan.calibration.best import OpenErrors, Plan, Problem
from seqstan.calibration.policy import Policy, Rule
from seqstan.calibration.respacing import Respacing
from seqstan.calibration.thresholds import calibrate
from seqstan.logits import logit_to_probit
from tests.binomial_designs import example, true_probabilities
from tests.calibration.brownian import brownian

SPEC = tomllib.loads((Path(__file__).parents[2] / "examples/best_design.toml").read_text("utf-8"))
QUIET = {"jobs": 1, "progress": False}
CHEAP = {"simulation.trials": 8000, "simulation.training": 0.1, "search.anchors": [110, 170]}
BEST, BEST_WITH_SPACING = 274.1, 273.6  # by numerical integration, for at most 459 patients


def integrated(sizes, success, failure, effect):
    """The chance of success and the expected size, for a difference of means with an sd of 1."""
    sizes = np.array(sizes, float)
    upper, lower = stats.norm.ppf(success), stats.norm.ppf([*failure, 0.5])
    cov = np.sqrt(np.minimum.outer(sizes, sizes) / np.maximum.outer(sizes, sizes))
    z = stats.multivariate_normal(effect * np.sqrt(sizes / 4), cov, seed=0)

    def going_on_until(t, last=-np.inf):
        free = [np.inf] * (len(sizes) - t)
        return z.cdf([*upper[:t], *free], lower_limit=[*lower[:t], last, *np.negative(free[1:])])

    steps = range(len(sizes))
    power = sum(going_on_until(t, upper[t]) for t in steps)
    return power, np.diff(sizes, prepend=0) @ [going_on_until(t) for t in steps]


def judged(sizes, success, failure):
    """The type I error with failure ignored, the power, and the mean expected size."""
    (_, null), (power, alternative) = (integrated(sizes, success, failure, e) for e in (0, 0.3))
    alpha = integrated(sizes, success, [1e-12] * len(failure), 0)[0]
    return alpha, power, (null + alternative) / 2


def judged_result(result):
    sizes = [each["total"] for each in result.sizes]
    return judged(sizes, result.success["thresholds"], result.failure["thresholds"])


def test_the_optimiser_finds_the_best_errors_for_a_brownian_motion():
    thirds, sizes = np.array([1, 2, 3]) / 3, np.array([153, 306, 459])
    drift = 0.3 * (459 / 4) ** 0.5
    sample = {"null": brownian(0.0, 3, 100_000, 1), "alternative": brownian(drift, 3, 100_000, 2)}
    errors = {"success": OpenErrors(0.025, True), "failure": OpenErrors(0.15, False)}
    problem = Problem(
        errors, 0.85, lambda plan: (sample, dict.fromkeys(sample, np.outer([0, 1, 0], sizes)))
    )
    poor = Policy(Rule(False, budget=0.025 * thirds**5), Rule(False, budget=0.15 * thirds[:2] ** 5))
    found = calibrate(problem.best(Plan(459, thirds, poor), 459, 459).policy, sample)
    alpha, power, size = judged(sizes, found.success, found.failure)
    assert (alpha, power) == pytest.approx((0.025, 0.85), abs=0.004)
    assert size < 1.01 * BEST


def test_bridges_give_a_brownian_motion_at_other_times():
    times, trials = np.array([0.15, 0.5, 1.0]), brownian(3.0, 3, 40_000, 1)
    bridges = Respacing(np.array([1, 2, 3]) / 3, trials, np.random.default_rng(2))
    z = logit_to_probit(bridges.at(trials, times).posteriors["posterior"][:, 0])
    assert z.mean(axis=1) == pytest.approx(3 * times**0.5, abs=0.02)
    cov = np.sqrt(np.minimum.outer(times, times) / np.maximum.outer(times, times))
    assert np.cov(z) == pytest.approx(cov, abs=0.05)  # the bridges' steps lose up to 0.03


@pytest.mark.slow
def test_limits_hold_and_a_stored_run_is_the_design_that_was_chosen(tmp_path):
    limits = {"search.first_alpha": 0.002, "search.first_beta": 0.02, "search.earliest": 0.45}
    changes = CHEAP | limits | {"search.choose": ["thresholds", "spacing"]}
    seqstan.design(SPEC, changes, out=tmp_path, **QUIET)
    result = seqstan.load(tmp_path)
    keys, (first, _, last) = result.optimum["keys"], (each["total"] for each in result.sizes)
    assert keys["success.alpha"][0] <= 0.002 and keys["failure.beta"][0] <= 0.02
    assert first >= 0.45 * last - 1 and last <= 1.15 * result.optimum["one_analysis_size"] + 1
    assert list(result.spec.analyses.spacing) == keys["analyses.spacing"] != [1, 2, 3]
    assert "Pocock spending" in str(result) and "Expected against largest" in result.to_html()
    data = pd.DataFrame(
        {"arm": np.resize(["treatment", "control"], first), "outcome": range(first)}
    )
    analysis = seqstan.analyze(tmp_path, data, **QUIET)
    assert (analysis.analysis, analysis.planned_n, analysis.final_n) == (1, first, last)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "best"),
    [
        ({}, BEST),
        (
            {"search.choose": ["thresholds", "spacing"], "analyses.spacing": [3, 4, 5]},
            BEST_WITH_SPACING,
        ),
    ],
)
def test_the_normal_design_is_within_a_percent_of_the_best(changes, best):
    alpha, power, size = judged_result(seqstan.design(SPEC, changes, **QUIET))
    assert alpha <= 0.0256 and power >= 0.846 and size == pytest.approx(best, rel=0.01)


@pytest.mark.slow
def test_the_mpox_design_needs_fewer_patients_than_with_the_papers_spending():
    spec = example("mpox_d1") | {"success": {"alpha": 0.025}, "failure": {"on": "predictive"}}
    spec["search"] = spec["search"] | {"minimise": ["null", "alternative"], "inflation": 1.15}
    spec["simulation"] = {"drift": False}
    truth = true_probabilities(spec, seqstan.design(spec, **QUIET))
    assert truth["null"]["success_without_failure_rule"][-1] <= 0.0256
    assert truth["alternative"]["success"][-1] >= 0.846
    assert (truth["null"]["expected_n"] + truth["alternative"]["expected_n"]) / 2 < 317


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"search.inflation": 0.9}, "fewer patients than one analysis"),
        ({"search.minimise": None}, "inflation = 1.15: this needs search.minimise"),
        ({"search.minimise": ["nul"]}, "no scenario 'nul'"),
        ({"success": {"thresholds": 0.99}}, "best at one type I error"),
        ({"success.spending": "pocock", "failure": None}, "no rule is left to choose"),
        ({"search.earliest": 0.5}, "first analysis is at 0.333"),
        ({"search.measure": "duration"}, "needs calendar time"),
        ({"search.max_n": 120, "search.anchors": [90, 120]}, "max_n allows 360 patients"),
        ({"failure.thresholds": 0.8, "search.inflation": 1.01}, "No design with these rules"),
    ],
)
def test_limits_that_cannot_be_met_are_named(changes, message):
    with pytest.raises(seqstan.SeqstanError, match=message):
        seqstan.design(SPEC, CHEAP | changes, **QUIET)
