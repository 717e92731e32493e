"""Hazard ratios that change with time on study, and the restricted mean survival."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate
from statsmodels.duration.hazard_regression import PHReg

import seqstan
from seqstan.errors import InputError
from seqstan.models import calls
from seqstan.models.shared.scenarios import period_weights
from tests.models.bench import Bench, only_scenario
from tests.survival.trials import RPACT_ACCRUAL, assert_mean, course_of, looks_of, weibull

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
WANING = {"hazard_ratio": [1.2, 0.5, 0.9], "effect_changes": [2, 8]}
RESTRICTED = {"model.delta": "restricted_mean", "model.horizon": 15, "hypothesis": {"lower": 0}}
BASELINES = {
    "weibull": ({}, {"control_median": 9, "shape": 0.7}, lambda t: np.log(2) * (t / 9) ** 0.7),
    "piecewise_exponential": (
        {"cut_points": [5]},
        {"control_hazards": [0.1, 0.04]},
        lambda t: 0.1 * min(t, 5) + 0.04 * max(t - 5, 0),
    ),
}
BASELINES["cox"] = BASELINES["piecewise_exponential"]


class Gompertz(seqstan.SurvivalModel):
    stan_file, changing_keys = "unused.stan", ("log_ratio",)

    def cumulative_hazard(self, parameters, patients, time):
        return np.expm1(0.05 * time) * np.exp(
            parameters["log_ratio"] * patients.in_arm("treatment")
        )

    def stan_data(self, patients):
        return {}

    def delta(self, parameters):
        return parameters["log_ratio"]


def bench_of(name, more=None, **effect):
    options, baseline, _ = BASELINES[name]
    tables = {"model": {"name": name, **options}, "accrual": None, "analyses": {"sizes": [400]}}
    return Bench("weibull", only_scenario(**baseline, **effect) | tables | (more or {}))


def waning_hazard(baseline, time):
    stretches = np.diff([baseline(min(time, end)) for end in (0, 2, 8, np.inf)])
    return stretches @ WANING["hazard_ratio"]


@pytest.mark.parametrize("name", [*BASELINES, "your own"])
def test_survival_follows_each_periods_hazard(name):
    if name in BASELINES:
        bench, baseline = bench_of(name, **WANING), BASELINES[name][2]
    else:
        scenario = {"log_ratio": np.log(WANING["hazard_ratio"]).tolist(), "effect_changes": [2, 8]}
        bench = bench_of(
            "weibull", {"model": {"object": Gompertz}, "scenarios.other": scenario}, hazard_ratio=1
        )
        baseline = lambda time: np.expm1(0.05 * time)  # noqa: E731
    patients = looks_of(bench, 100)[0].patients
    for time in (1.5, 6, 14):
        for arm, hazard in (
            ("treatment", waning_hazard(baseline, time)),
            ("control", baseline(time)),
        ):
            assert_mean(patients["time"][patients.in_arm(arm)] > time, np.exp(-hazard))


@pytest.mark.slow
def test_the_true_delta_is_about_what_a_huge_trial_would_estimate():
    bench = weibull(
        {"patients": 60_000, "duration": 24}, [36_000], **WANING | {"effect_changes": [1, 3]}
    )
    weights = period_weights(bench.model, course_of(bench), bench.spec.scenarios["other"])
    trial = calls.one_trial(bench.model, looks_of(bench, 1)[0].patients, 0)
    limit = PHReg(trial["time"], trial.in_arm("treatment")[:, None] * 1.0, trial["event"]).fit()
    average = weights[:, 0] @ np.log(WANING["hazard_ratio"])
    assert average == pytest.approx(limit.params[0], abs=4 * limit.bse[0])
    assert abs(np.log(WANING["hazard_ratio"]).mean() - limit.params[0]) > 4 * limit.bse[0]


@pytest.mark.slow
def test_a_weak_effect_and_then_a_strong_one_has_its_known_power():
    """0.54 is the power of the model that assumes one hazard ratio, from plain trials."""
    hazards = {"control_hazards": [0.077016, 0.038508]}
    spec = {
        "model": {"name": "piecewise_exponential", "cut_points": [3]},
        "hypothesis": {"upper": 1},
        "analyses": {"count": "events", "sizes": [300]},
        "accrual": {"patients": 1080, "duration": 14, "relative_rate": [3, 6, 9]}
        | {"rate_changes": [2, 4], "dropout": 0.01193, "dropout_per": 12},
        "scenarios": {"alternative": hazards | {"hazard_ratio": [0.9, 0.6], "effect_changes": [3]}},
        "success": {"thresholds": 0.975},
        "simulation": {"trials": 20_000},
    }
    result = seqstan.evaluate(spec, jobs=1, progress=False)
    found = result.scenarios["alternative"]
    assert found["success"][0] == pytest.approx(0.54, abs=0.005 + 3 * found["success_se"][0])
    assert 0.6 < found["delta"] < 0.9
    assert found["estimate"]["coverage"] == pytest.approx(0.95, abs=0.01)
    assert "weighted by its expected information" in " ".join(str(result).split())


@pytest.mark.parametrize("name", ["weibull", "piecewise_exponential"])
@pytest.mark.parametrize(
    "effect", [{"hazard_ratio": 0.6}, WANING, {"hazard_ratio": 0.6, "effect_delay": 4}]
)
def test_the_restricted_mean_is_the_area_between_the_curves(name, effect):
    covariate = {"covariates.ill": "bernoulli(0.25)"}
    bench = bench_of(name, RESTRICTED | covariate, **effect, ill_coefficient=1.0)
    baseline, delay = BASELINES[name][2], effect.get("effect_delay", 0)

    def gap(time):
        hazard = 0.6 * baseline(time) + 0.4 * baseline(min(time, delay))
        hazard = waning_hazard(baseline, time) if effect is WANING else hazard
        curves = np.exp(-np.outer([hazard, baseline(time)], np.exp([-0.25, 0.75]))) @ [0.75, 0.25]
        return curves[0] - curves[1]

    exact = integrate.quad(gap, 0, 15, points=[2, 4, 5, 8])[0]
    assert calls.delta(bench.model, bench.parameters(2, "other")) == pytest.approx(exact, rel=0.003)


@pytest.mark.parametrize("name", ["weibull", "piecewise_exponential"])
def test_the_restricted_means_posterior_and_summaries_agree_with_the_observed_means(name):
    """Nobody is censored before the horizon, so each arm's restricted mean is a plain average."""
    bench = bench_of(name, RESTRICTED | {"analyses.sizes": [3000]}, hazard_ratio=0.6)
    trial = calls.one_trial(bench.model, looks_of(bench, 1)[0].patients, 0)
    times = [np.minimum(trial["time"][trial.in_arm(arm)], 15) for arm in trial.arms]
    error = np.sqrt(sum(each.var() / len(each) for each in times))
    draws, summaries = bench.fit(trial).delta, bench.summaries(trial)
    # The model's estimate is efficient, so the gap's variance is the difference of the two.
    gap = np.sqrt(error**2 - draws.var())
    assert draws.mean() == pytest.approx(times[0].mean() - times[1].mean(), abs=4 * gap)
    assert summaries["estimate"] == pytest.approx(draws.mean(), abs=4 * draws.std() / 500**0.5)
    assert summaries["standard_error"] == pytest.approx(draws.std(), rel=4 / 1000**0.5)


@pytest.mark.slow
def test_check_holds_an_estimate_against_the_average_hazard_ratio():
    """Nearly all events come after the change, so the periods' plain mean would be far off."""
    spec = tomllib.loads((Path(__file__).parents[2] / "examples/oncology.toml").read_text())
    spec["scenarios"]["alternative"] |= {"hazard_ratio": [1.5, 0.5], "effect_changes": [0.5]}
    checked = seqstan.check(spec, n=100, replicates=50, jobs=1, progress=False)
    found = next(each for each in checked.recovery if each.scenario == "alternative")
    error = 1.25 * 2 / np.sqrt(found.size * 25)  # of a median of at least 25 log hazard ratios
    assert np.log(found.truth) == pytest.approx(np.log(found.estimate), abs=4 * error)
    assert checked.passed
    assert not checked.warnings


@pytest.mark.parametrize(
    ("scenario", "more", "message"),
    [
        ({"hazard_ratio": [0.9, 0.6]}, {}, "hazard_ratio.*Add effect_changes"),
        (WANING | {"effect_changes": [2]}, {}, "give 2, one more than the effect_changes"),
        (WANING | {"effect_changes": [8, 2]}, {}, "effect_changes.*increasing order"),
        (WANING | {"hazard_ratio": [1, -1, 1]}, {}, "hazard_ratio.*above 0"),
        (WANING | {"effect_delay": 1}, {}, "effect_delay.*a first period"),
        ({}, {"model.delta": "restricted_mean"}, "model.horizon"),
        ({}, RESTRICTED | {"accrual.follow_up": 12}, "model.horizon.*follow-up ends at 12"),
    ],
)
def test_a_mistake_is_named(scenario, more, message):
    with pytest.raises(InputError, match=message):
        course_of(weibull(RPACT_ACCRUAL, [100], more=more, **scenario))
