"""Every design goes through one loop, however its arms are named and its trials are simulated."""

import numpy as np
import pytest
from scipy import stats

import seqstan
from tests.arms import plain
from tests.arms.designs import BINARY, DOSES, MAMS, QUIET, by_arm, counted, evaluate

TWO_ARMS = {
    "model": {"name": "binomial"},
    "priors": {"control": "0.8 * beta(12, 28) + 0.2 * beta(1, 1)"},
    "hypothesis": {"lower": 0},
    "analyses": {"spacing": [1, 2], "allocation": "2:1"},
    "accrual": {"rate": 3, "delay": 2},
    "scenarios": {
        "null": {"treatment": 0.3, "control": 0.3},
        "alternative": {"treatment": 0.7, "control": 0.3},
    },
    "success": {"alpha": 0.05, "spending": "pocock"},
    "failure": {"on": "predictive", "thresholds": 0.1},
    "simulation": {"trials": 2000, "training": 0.1, "futures": 100, "drift": [0.4]},
}


@pytest.mark.slow
def test_a_treatment_and_a_control_by_name_are_two_arms():
    runs = [
        evaluate(TWO_ARMS, {"model.arms": arms}, n=15) for arms in (2, ["treatment", "control"])
    ]
    data = counted(treatment=(5, 10), control=(2, 5))
    analyses = [seqstan.analyze(run, data, **QUIET) for run in runs]
    for usual, named in (runs, analyses):
        assert named.to_dict() == usual.to_dict()
        assert str(named) == str(usual)
    assert runs[0]["boundaries"] and runs[0]["drift"] and analyses[0]["borrowing"]


@pytest.mark.slow
def test_replayed_and_advancing_trials_agree(monkeypatch):
    trials = 20_000
    overrides = {
        "analyses.sizes": [80, 160, 240],
        "success": {"alpha": 0.05, "spending": "pocock", "stops": "arm"},
        "failure": {"beta": [0.02, 0.05]},
        "search.power_of": "low",
        "comparisons": {"middle": {"failure": 0.3}},
        "simulation": {"trials": trials, "training": 0.2},
    }
    replayed = evaluate(MAMS, overrides)
    monkeypatch.setattr("seqstan.planning.planner.why_not_replayable", lambda *_: "it is asked to")
    advancing = evaluate(MAMS, overrides)
    assert replayed.simulations and not advancing.simulations

    def figures(result):
        scenarios = result["scenarios"].values()
        arms = [arm for scenario in scenarios for arm in scenario["arms"].values()]
        return np.array([arm[key] for arm in arms for key in ("success", "failure")])

    # Each has the errors of two sets of trials: those that calibrate and those that confirm.
    differences = np.abs(figures(advancing) - figures(replayed))
    assert (differences < 4 * plain.error_of(figures(replayed), *[trials] * 4)).all()
    for name, own in replayed["scenarios"].items():
        other = advancing["scenarios"][name]
        assert other["expected_n"] == pytest.approx(own["expected_n"], abs=8 * own["expected_n_se"])


@pytest.mark.slow
def test_an_arm_that_opens_late_is_judged_once_it_has_outcomes():
    """On its flat prior, B has less than a 30% chance of beating a control near 0.7."""
    arms, trials = ["A", "B", "control"], 20_000
    overrides = {
        "model.arms": arms,
        "analyses": {"sizes": [100, 250, 400], "allocation": ["1:0:1", "1:1:1", "1:1:1"]},
        "scenarios": {"alternative": by_arm(0.7, 0.88, 0.7, arms=arms)},
        "success": {"thresholds": [0.995, 0.99, 0.975], "stops": "arm"},
        "failure.thresholds": 0.3,
        "simulation": {"trials": trials, "training": 0.2},
    }
    found = evaluate(BINARY, overrides)["scenarios"]["alternative"]
    rng = np.random.default_rng(1)
    late = rng.binomial(50, 0.88, (2, 100_000)).cumsum(axis=0)
    control = rng.binomial([[100], [50]], 0.7, (2, 100_000)).cumsum(axis=0)
    second, third = map(plain.beta_beats, late, (50, 100), control, (100, 150))
    power = np.mean((second >= 0.99) | ((second >= 0.3) & (third >= 0.975)))
    assert found["arms"]["B"]["failure"][0] == 0
    assert abs(found["power"] - power) < 4 * plain.error_of(power, trials, 100_000)


@pytest.mark.slow
def test_doses_that_borrow_show_the_cost_and_the_conflict():
    arms, trials, grid = [*DOSES[:3], "highest", "control"], 10_000, np.linspace(0, 1, 4001)[1:-1]
    weights, a, b = np.array(
        [[0.4656, 0.3, 0.0344, 0.2], [41.69, 6.844, 1.65, 1], [292.9, 46.18, 6.935, 1]]
    )
    overrides = {
        "model.arms": arms,
        "priors.control": " + ".join(map("{} * beta({}, {})".format, weights, a, b)),
        "analyses": {"sizes": [135, 270], "allocation": "2:2:2:2:1"},
        "scenarios": {"null": by_arm(*[0.12] * 5, arms=arms)},
        "success": {"at": [2], "thresholds": 0.975},
        "failure": {"on": "predictive", "thresholds": 0.1},
        "simulation": {"trials": trials, "training": 0.3, "drift": [0.2]},
    }
    run = evaluate(BINARY, overrides)

    densities, of_30, of_60 = (
        stats.beta.pdf(grid[:, None], a, b) * weights,
        *map(np.arange, (31, 61)),
    )
    control = densities.sum(axis=1) * stats.binom.pmf(of_30[:, None], 30, grid)
    beats = stats.beta.sf(grid, 1 + of_60[:, None], 61 - of_60[:, None])
    wins = beats @ (control.T / control.sum(axis=1)) >= 0.975
    one_dose = stats.binom.pmf(of_60, 60, 0.2) @ wins
    error = stats.binom.pmf(of_30, 30, 0.2) @ (1 - (1 - one_dose) ** 4)
    (point,) = run["drift"]
    assert abs(point["success"] - error) < 4 * point["success_se"] < 0.04

    counts = by_arm((3, 30), (6, 30), (9, 30), (10, 30), (6, 15), arms=arms)
    found = seqstan.analyze(run, counted(**counts), **QUIET)
    tail = 2 * np.average(stats.beta.cdf(grid, 7, 10), weights=densities[:, :3].sum(axis=1))
    conflict = found["borrowing"]["priors"]["control"]
    assert conflict["conflict"] and conflict["tail_probability"] == pytest.approx(tail, abs=0.004)
    assert found["decision"] == "failure" and "not binding" in str(found)

    more, now = np.arange(16), densities.sum(axis=1) * stats.binom.pmf(6, 15, grid)
    controls = stats.binom.pmf(more[:, None], 15, grid) @ now / now.sum()
    predicted = stats.betabinom.pmf(of_30, 30, 11, 21) @ wins[10:41, 6:22] @ controls
    assert found["arms"]["highest"]["predictive_probability"] == pytest.approx(predicted, abs=0.002)
