"""A running trial of several arms, against conjugate answers and maximum likelihood."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import seqstan
from seqstan.errors import InputError
from seqstan.report import formats
from tests.arms import plain
from tests.arms.designs import ADAPTIVE, BINARY, DOSES, QUICK, QUIET, by_arm, counted, evaluate


@pytest.fixture(scope="module")
def doses():
    failure = {"on": "predictive", "thresholds": 0.05}
    overrides = {"analyses.sizes": [80, 160, 240], "success.thresholds": [0.999, 0.995, 0.98]}
    return evaluate(BINARY | {"failure": failure}, QUICK | overrides)


@pytest.fixture(scope="module")
def adaptive():
    return evaluate(ADAPTIVE, QUICK | {"analyses.sizes": [90, 180], "scenarios.null": None})


def test_each_arm_against_the_control(doses, tmp_path):
    counts = by_arm((5, 20), (11, 40), (18, 40), (12, 40))
    found = seqstan.analyze(doses, counted(**counts), dropped=["low"], out=tmp_path, **QUIET)
    assert (found["analysis"], found["planned_n"], found["warnings"]) == (2, 140, [])
    more = np.arange(21)
    for arm in ("middle", "high"):
        responses, own = counts[arm][0], found["arms"][arm]
        exact = plain.beta_beats([responses], 40, 12, 40)[0]
        assert own["posterior_probability"] == pytest.approx(exact, abs=2e-4)
        ends = [each.ravel() for each in np.meshgrid(responses + more, 12 + more, indexing="ij")]
        succeeds = plain.beta_beats(ends[0], 60, ends[1], 60).reshape(21, 21) >= 0.98
        ahead = [stats.betabinom(20, x + 1, 41 - x).pmf(more) for x in (responses, 12)]
        assert own["predictive_probability"] == pytest.approx(
            ahead[0] @ succeeds @ ahead[1], abs=0.003
        )
    decisions = [arm["decision"] for arm in found["arms"].values()]
    assert decisions == ["dropped", "failure", "continue", None]
    assert (found["decision"], found["next_n"]) == ("continue", 180)
    assert found["next_allocation"] == pytest.approx(by_arm(0, 0, 0.5, 0.5))
    assert "Drop: middle." in str(found)
    assert list(found.decision_table["arm"]) == ["middle", "middle", "high", "high"]
    assert found.draws.posterior["delta"].shape[-1] == 3
    assert len(found.plot_posterior().axes[0].get_yticklabels()) == 3
    assert json.loads((tmp_path / "analysis-2.json").read_text()) == found.to_dict()


def test_every_arm_dropped_at_once_ends_the_trial():
    doses = evaluate(BINARY, {"analyses.sizes": [80, 160], "simulation.trials": 100})
    found = seqstan.analyze(doses, counted(**by_arm((0, 20), (1, 20), (2, 20), (9, 20))), **QUIET)
    assert (found["decision"], found["next_allocation"]) == ("failure", None)


def test_a_close_drop_does_not_cloud_a_clear_success():
    overrides = {"analyses.sizes": [80, 160], "simulation.trials": 100, "failure.thresholds": 0.5}
    doses = evaluate(BINARY, overrides)
    going, won = (
        seqstan.analyze(doses, counted(**by_arm((5, 20), (8, 20), (best, 20), (5, 20))), **QUIET)
        for best in (9, 19)
    )
    assert (going.decision, going.too_close_to_call) == ("continue", True)
    assert (won.decision, won.too_close_to_call, won["warnings"]) == ("success", False, [])


def test_a_dropped_arm_that_is_not_named_is_noticed(doses):
    data = counted(**by_arm((12, 40), (19, 60), (33, 60), (18, 60)))
    found = seqstan.analyze(doses, data, analysis=3, **QUIET)
    assert any("give --dropped low" in warning for warning in found["warnings"])
    assert (found["decision"], found["arms"]["high"]["decision"]) == ("success", "success")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"dropped": "lwo"}, "Did you mean 'low'"),
        ({"dropped": "control"}, "no such arm can leave"),
        ({"dropped": DOSES[:3]}, "the trial has ended"),
        ({"succeeded": "low"}, "ends the whole trial"),
    ],
)
def test_arms_that_cannot_have_left(doses, given, message):
    with pytest.raises(InputError, match=message):
        seqstan.analyze(doses, counted(**by_arm(*[(5, 20)] * 4)), **given, **QUIET)


def test_the_best_is_found_anew_after_a_drop_and_sets_the_allocation(adaptive):
    responses, patients = np.array([[3, 9, 14]]), np.array([[28, 30, 32]])
    found = seqstan.analyze(adaptive, counted(a=(3, 28), b=(9, 30), c=(14, 32)), **QUIET)
    before, after = (
        plain.beta_best(responses, patients, np.array([[on, True, True]]))[0]
        for on in (True, False)
    )
    chances = [arm["best_probability"] for arm in found["arms"].values()]
    assert chances == pytest.approx([before[0], *after[1:]], rel=0.01)
    assert [arm["decision"] for arm in found["arms"].values()] == [
        "failure",
        "continue",
        "continue",
    ]
    shares = np.sqrt(after) / np.sqrt(after).sum()
    assert list(found["next_allocation"].values()) == pytest.approx(shares, abs=0.001)
    assert f"{found['next_allocation']['c']:.3f}" in str(found)


def test_tied_arms_share_alike_and_a_lone_arm_succeeds(adaptive):
    tied = seqstan.analyze(adaptive, counted(a=(0, 30), b=(0, 30), c=(0, 30)), **QUIET)
    assert list(tied["next_allocation"].values()) == pytest.approx([1 / 3] * 3, abs=0.002)
    alone = seqstan.analyze(adaptive, counted(a=(4, 30), b=(4, 30), c=(13, 30)), **QUIET)
    assert (alone["decision"], alone["arms"]["c"]["best_probability"]) == ("success", 1)


def test_an_arm_without_patients_is_a_rival_on_its_prior_and_is_not_judged(adaptive):
    data = counted(a=(30, 90), b=(36, 90))
    found = seqstan.analyze(adaptive, data, analysis=2, **QUIET)
    exact = plain.beta_best(np.array([[30, 36, 0]]), np.array([[90, 90, 0]]), np.ones((1, 3), bool))
    chances = [arm["best_probability"] for arm in found["arms"].values()]
    assert chances == pytest.approx(exact[0], abs=0.002)
    assert any("c arm has an outcome, so it is not judged" in each for each in found["warnings"])
    assert found["arms"]["c"]["success"] is found["arms"]["c"]["failure"] is None


@pytest.mark.slow
def test_an_arm_that_has_not_opened_does_not_win_by_default():
    overrides = {
        "analyses": {"sizes": [80, 200, 320], "allocation": ["1:1:0", "1:1:1", "1:1:1"]},
        "scenarios": {"low": {"a": 0.01, "b": 0.01, "c": 0.01}},
        "failure.thresholds": 0.2,
        "simulation.trials": 300,
    }
    run = evaluate(ADAPTIVE, QUICK | overrides)
    arms = run["scenarios"]["low"]["arms"]
    assert arms["a"]["failure"][0] == arms["b"]["failure"][0] == 1  # against c's flat prior
    assert arms["c"]["success"] == [0, 1, 1]
    found = seqstan.analyze(run, counted(a=(0, 40), b=(1, 40)), **QUIET)
    assert (found["decision"], found["arms"]["c"]["decision"]) == ("continue", "waiting")


@pytest.mark.parametrize(
    ("patients", "message"), [(20, "this is the first analysis"), (60, "all its final patients")]
)
def test_an_arm_whose_data_show_that_it_has_not_left(doses, patients, message):
    with pytest.raises(InputError, match=message):
        seqstan.analyze(doses, counted(**by_arm(*[(5, patients)] * 4)), dropped="low", **QUIET)


@pytest.mark.parametrize(("patients", "warns"), [(31, True), (46, False)])
def test_adaptive_allocation_notices_an_arm_that_has_stopped_growing(adaptive, patients, warns):
    data = counted(a=(10, patients), b=(25, 105 - patients), c=(28, 75))
    found = seqstan.analyze(adaptive, data, **QUIET)
    assert any("give --dropped a" in warning for warning in found["warnings"]) == warns


ORDER = ["low", "control", "high"]
SURVIVAL = {"low": 1, "high": 0.6, "x_coefficient": 0.3}
MODELS = {
    "normal": ({}, {"low": 0, "control": 0, "high": 0.3, "sd": 1}),
    "linear": ({}, {"low": 0, "control": 0, "high": 0.3, "sd": 1, "x_coefficient": 0.5}),
    "logistic": (
        {"delta": "odds_ratio"},
        {"low": 0.4, "control": 0.4, "high": 0.5, "x_coefficient": 0.5},
    ),
    "negative_binomial": (
        {},
        {"low": 2, "control": 2, "high": 3, "dispersion": 0.2, "x_coefficient": 0.2},
    ),
    "weibull": ({"shape": 1}, SURVIVAL | {"control_median": 1}),
    "piecewise_exponential": ({}, SURVIVAL | {"control_hazards": [0.7]}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_built_in_model_agrees_with_maximum_likelihood(name):
    (options, truth), rng, size = MODELS[name], np.random.default_rng(2), 900
    arm, x = np.resize(ORDER, size), rng.integers(2, size=size)
    effect = 0.15 * (arm == "low") + 0.3 * (arm == "high") + 0.4 * x
    adjusted, ratio = name != "normal", name not in ("normal", "linear")
    design = np.column_stack([arm == "low", arm == "high", np.ones(size), *[x] * adjusted]).astype(
        float
    )
    if not ratio:
        columns = {"outcome": rng.normal(effect)}
        fit = sm.OLS(columns["outcome"], design).fit()
    elif name == "logistic":
        columns = {"outcome": (rng.logistic(effect) > 0.5).astype(int)}
        fit = sm.Logit(columns["outcome"], design).fit(disp=0)
    elif name == "negative_binomial":
        columns = {"outcome": rng.poisson(2 * np.exp(effect) * rng.gamma(4, 0.25, size))}
        fit = sm.NegativeBinomial(columns["outcome"], design).fit(disp=0)
    else:
        columns = {"time": rng.exponential(np.exp(-effect)), "event": np.ones(size)}
        fit = sm.GLM(
            columns["event"], design, sm.families.Poisson(), exposure=columns["time"]
        ).fit()
    spec = {
        "model": {"name": name, "arms": ORDER, **options},
        "covariates": {"x": "bernoulli(0.5)"} if adjusted else {},
        "hypothesis": {"lower": int(ratio)},
        "analyses": {"sizes": [size]},
        "scenarios": {"planned": truth},
        "success": {"thresholds": 0.975},
    }
    run = evaluate(spec, {"simulation.trials": 200, "simulation.training": 0.1})
    # The summaries give each arm's probit almost by themselves.
    assert max(each["spread"] for each in run["audit"]) < 0.02
    data = pd.DataFrame({"id": range(size), "arm": arm, "x": x, **columns})
    found = seqstan.analyze(run, data, **QUIET)
    for place, label in enumerate(("low", "high")):
        delta, estimate, error = found["arms"][label]["delta"], fit.params[place], fit.bse[place]
        quantiles = [delta["interval"][0], delta["median"], delta["interval"][1]]
        expected = estimate + error * np.array([-1.96, 0, 1.96])
        assert (np.log(quantiles) if ratio else quantiles) == pytest.approx(
            expected, abs=0.06 * error
        )


def test_the_report_shows_each_arm_and_the_allocation(adaptive):
    page, scenario = adaptive.to_html(), adaptive["scenarios"]["alternative"]
    assert "Allocation over time" in page
    assert "to the power 0.5" in page
    for text in (page, str(adaptive), adaptive._repr_html_()):
        assert formats.stated(scenario, "power") in text
        assert (
            formats.stable(*(scenario[f"expected_sizes{k}"]["c"] for k in ("", "_se")), 0, 1)
            in text
        )
    shares = [line.get_ydata()[-1] for line in adaptive.plot_allocation().axes[0].lines]
    assert shares == [each[-1] for each in scenario["allocation"].values()]
    with pytest.raises(InputError, match="plot_arms"):
        adaptive.plot_example_trials()
