"""Tables of counts, ties and standard errors, on designs that a regression alone gets wrong."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqstan
from seqstan.calibration.performance import Figures, misses
from seqstan.calibration.policy import Policy, Rule, ScenarioRun, Thresholds
from seqstan.surrogate.posterior import Surrogate
from tests.binomial_designs import binomial, random_design, true_probabilities, wrong_outcomes
from tests.calibration.brownian import chances, one_comparison
from tests.exact import ExactTrial
from tests.interim.trials import analyze, counts

TRIALS = 40_000


def futility(prior, null, alternative, sizes, final, threshold):
    return binomial(
        (null,),
        (alternative,),
        priors={"treatment": prior},
        hypothesis={"lower": null},
        analyses={"sizes": sizes},
        success={"at": [len(sizes)], "thresholds": final},
        failure={"on": "predictive", "thresholds": threshold},
    )


def evaluate(spec, trials=TRIALS, **keywords):
    return seqstan.evaluate(spec, {"simulation.trials": trials}, jobs=1, progress=False, **keywords)


def most_for_failure(result):
    failing = ([run for run in runs if run["decision"] == "failure"] for runs in result.boundaries)
    return [runs[-1]["treatment"][1] if runs else None for runs in failing]


def test_late_interims_never_stop_on_the_best_results():
    result = evaluate(futility("beta(0.2, 0.8)", 0.2, 0.4, [30, 34, 36], 0.9, 0.05))
    assert result.boundary_table.drop(columns="close_calls").values.tolist() == [
        [1, 0, 7, "failure"],
        [1, 8, 30, "continue"],
        [2, 0, 8, "failure"],
        [2, 9, 34, "continue"],
        [3, 0, 10, "failure"],
        [3, 11, 36, "success"],
    ]
    decisions = [analyze(result, counts(treatment=(k, 34))).decision for k in (8, 9)]
    assert decisions == ["failure", "continue"]
    for scenario in result.scenarios.values():  # nothing but the trials' own sampling error
        chance = np.array(scenario["failure"])
        sampling = np.sqrt(chance * (1 - chance) / TRIALS)
        np.testing.assert_allclose(scenario["failure_se"], sampling, rtol=0.05)


@pytest.mark.slow
def test_nineteen_looks():
    result = evaluate(futility("beta(0.5, 0.5)", 0.1, 0.2, list(range(5, 96, 5)), 0.92, 0.1))
    assert most_for_failure(result) == [
        None,
        0,
        0,
        1,
        1,
        2,
        2,
        3,
        4,
        4,
        5,
        6,
        7,
        8,
        8,
        9,
        10,
        11,
        13,
    ]


def test_looks_that_stop_only_hopeless_trials_cost_no_power():
    result = evaluate(futility("beta(0.2, 0.8)", 0.2, 0.4, [33, 34, 35, 36], 0.9, 0.001), 250_000)
    assert most_for_failure(result) == [7, 8, 9, 10]
    assert result.one_analysis_power == pytest.approx(stats.binom.sf(10, 36, 0.4), abs=0.0025)


@pytest.mark.slow
def test_an_exact_tie_counts_as_equal_in_the_design_and_in_analyze(tmp_path):
    spec = binomial(
        (0.6, 0.6),
        (0.6, 0.3),
        hypothesis={"upper": 0.0},
        analyses={"sizes": [20, 30]},
        success={"thresholds": [0.998, 0.97]},
        failure={"thresholds": 0.5},
    )
    result = evaluate(spec, out=tmp_path / "run")
    chances = stats.binom.pmf(range(11), 10, 0.6)
    worse = (1 - chances @ chances) / 2
    assert result.scenarios["null"]["failure"][0] == pytest.approx(worse, abs=4 * 0.5 / TRIALS**0.5)
    assert result.scenarios["null"]["failure_se"][0] < 1.25 * 0.5 / TRIALS**0.5
    table = pd.read_csv(tmp_path / "run" / "boundaries.csv").query("analysis == 1")
    marked = table.dropna(subset="close_calls")
    assert (marked["close_calls"] == marked["control"]).all() and set(marked["decision"]) == {
        "continue"
    }
    assert len(marked) == table["control"].nunique() == len(result.close_calls)
    assert wrong_outcomes(spec, result) == [] and "too close to call" in result.warnings[0]
    found = analyze(tmp_path / "run", counts(treatment=(6, 10), control=(6, 10)))
    assert (found.decision, found.too_close_to_call) == ("continue", True)

    file = tmp_path / "run" / "boundaries.csv"
    lines = file.read_text().splitlines()
    file.write_text("\n".join(lines).replace(",", ";"), encoding="utf-8-sig")  # as Excel saves it
    assert seqstan.load(file.parent).warnings == result.warnings
    file.write_text("\n".join(lines[:-1]))
    assert "since the run was made: boundaries.csv" in seqstan.load(file.parent).warnings[-1]


def complications(size, pending, threshold):
    """A Goldilocks design, and each outcome's exact chance that its enrolled patients succeed."""
    spec = binomial(
        (0.1, 0.2),
        (0.1, 0.1),
        hypothesis={"upper": 0.1},
        analyses={"sizes": [size, size + 100]},
        accrual={"rate": pending, "delay": 1},
        success={"on": "predictive", "stops": "enrolment", "thresholds": [threshold, 0.975]},
    )
    followed = ExactTrial(spec | {"analyses": {"sizes": [size, size + pending]}})
    return spec, followed.predictive(1, 0.975)


@pytest.mark.slow
def test_a_printed_decision_does_not_rest_on_the_regression_for_a_likely_future(monkeypatch):
    """The bias is what the regression showed at rare counts, where it claimed 0.0001."""
    regressed = Surrogate.__call__
    monkeypatch.setattr(Surrogate, "__call__", lambda *given: regressed(*given) - np.float32(0.04))
    spec, exact = complications(200, 8, 0.8)
    for run in evaluate(spec, 20_000).boundaries[0]:
        for count in range(run["treatment"][0], run["treatment"][1] + 1):
            chance = exact[count, run["control"]]
            if count in run["close_calls"]:
                assert chance == pytest.approx(0.8, abs=0.014)  # 0.05 probits
            else:
                assert (chance >= 0.8) == (run["decision"] == "stop_enrolment"), (count, run)


@pytest.mark.slow
def test_a_boundary_is_found_where_the_probability_jumps_between_counts():
    spec, exact = complications(200, 4, 0.9)
    # For each count on control, midway between the last difference that stops and the next.
    cuts = ((exact >= 0.9).sum(axis=0) - 0.5 - np.arange(101)) / 102
    mean = stats.binom.pmf(range(101), 100, 0.1) @ cuts
    first = evaluate(spec, 20_000).estimate_boundaries[0]
    assert first["met"] == "below" and first["estimate"] == pytest.approx(mean, abs=0.005)
    assert first["range"][0] < mean < first["range"][1]


def test_a_null_that_is_not_on_the_bound_draws_a_warning():
    tables = {"hypothesis": {"lower": 0.2}, "analyses": {"sizes": [20]}, "success": {"alpha": 0.1}}
    off, on = (evaluate(binomial((rate,), (0.5,), **tables), 2000) for rate in (0.15, 0.2))
    assert "not on the bound of H1" in off.warnings[0] and on.warnings == []


def performance(successes, trials):
    logits = np.where(np.arange(trials) < successes, 5.0, -5.0)[np.newaxis]
    rules = Policy(Rule(False, budget=np.array([0.025])))
    found = chances(one_comparison(logits), rules, Thresholds(np.array([0.5]), np.empty(0)))
    figures = Figures.of(found.status.outcomes())
    return figures.errors["success"][0], list(misses({ScenarioRun("null"): figures}, rules, None))


def test_a_target_is_missed_at_three_standard_errors_and_no_error_is_0():
    assert performance(305, 10_000)[1] and not performance(295, 10_000)[1]
    assert performance(10_000, 10_000)[0] == pytest.approx(1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(6))
def test_designs_drawn_at_random(number):
    spec = random_design(np.random.default_rng([0, number]))
    result = evaluate(spec, 100_000)
    assert wrong_outcomes(spec, result) == []
    for name, true in true_probabilities(spec, result).items():
        for key in ("success", "failure"):
            error = np.sqrt((true[key] * (1 - true[key])).clip(1e-4) / 100_000)
            assert (np.abs(result.scenarios[name][key] - true[key]) < 4.5 * error).all()
