"""`analyze` against enumeration, closed forms and published values."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.binomial_designs import binomial, example
from tests.exact import ExactTrial
from tests.interim.trials import D1, analyze, counts, design_of, fixed, one_arm, within_error


@pytest.mark.parametrize(
    ("treatment", "control", "analysis", "weight", "decision"),
    [
        ((80, 104), (38, 52), 1, 0.8509, "continue"),
        pytest.param((88, 104), (33, 52), 1, 0.7364, "success", marks=pytest.mark.slow),
        pytest.param((72, 104), (40, 52), 1, 0.8220, "failure", marks=pytest.mark.slow),
        pytest.param((146, 182), (91, 130), 2, 0.8784, "success", marks=pytest.mark.slow),
    ],
)
def test_the_papers_design_at_full_effort(treatment, control, analysis, weight, decision):
    found = analyze(design_of("mpox_d1", D1, 156), counts(treatment=treatment, control=control))
    exact, cell = ExactTrial(example("mpox_d1"), 156), (treatment[0], control[0])
    posterior, predictive = exact.posterior(analysis)[cell], exact.predictive(analysis, 0.95)[cell]
    assert (found.analysis, found.decision, found.warnings) == (analysis, decision, [])
    assert found.posterior_probability == pytest.approx(posterior, abs=1e-4)
    assert found.predictive_probability == pytest.approx(predictive, abs=0.001)
    assert within_error(found, posterior, predictive)
    assert found.mixture_weights["control"]["posterior"][0] == pytest.approx(weight, abs=0.003)


def test_lee_and_liu_at_full_effort():
    found = analyze(one_arm([23, 40], fixed([0.999, 0.9], [0.05])), counts(treatment=(16, 23)))
    posterior = stats.beta(16.6, 7.4)
    assert found.posterior_probability == pytest.approx(posterior.sf(0.6), abs=0.003)
    assert found.predictive_probability == pytest.approx(0.5655589, abs=2e-4)
    assert within_error(found, posterior.sf(0.6), 0.5655589)
    # On the scale of probability, a quantile has the error of a share of draws.
    levels = np.array([0.5, 0.025, 0.975])
    reached = posterior.cdf([found.delta["median"], *found.delta["interval"]])
    errors = np.sqrt(levels * (1 - levels) / found.diagnostics["ess"])
    assert (np.abs(reached - levels) < 4 * errors).all()


@pytest.mark.usefixtures("light")
def test_an_interim_off_its_plan_predicts_pending_patients_to_the_planned_end():
    spec = binomial((0.3, 0.3), (0.3, 0.5), analyses={"sizes": [20, 30]})
    design = design_of(spec, fixed([0.999, 0.8], [0.01]))
    found = analyze(design, counts(treatment=(5, 10, 3), control=(2, 5, 2)))
    actual = ExactTrial(spec | {"analyses": {"sizes": [15, 30], "allocation": ["2:1", "1:2"]}})
    assert within_error(found, actual.posterior(1)[5, 2], actual.predictive(1, 0.8)[5, 2])
    assert (found.n, found.planned_n, found.final_n, found.pending) == (15, 20, 30, 5)
    assert "planned at 20 patients, but the data have 15" in found.warnings[0]
    assert "15 patients, 5 fewer than the 20 planned" in str(found)


@pytest.mark.usefixtures("light")
def test_normal_outcomes_with_a_known_sd_match_the_closed_form():
    overrides = {
        "model.sd": 12.0,
        "priors": {"control": "normal(0, 1000)", "treatment": "normal(0, 1000)"},
        **{f"scenarios.{name}.sd": None for name in ("null", "alternative")},
    }
    design = design_of("normal", overrides | fixed([0.999, 0.995, 0.975], [0.01, 0.01]), 100)
    outcome = np.tile([7.0, 4.0], 50) + np.repeat([-12, 12], 50)
    found = analyze(
        design, pd.DataFrame({"arm": ["treatment", "control"] * 50, "outcome": outcome})
    )
    z, share = 3 / (12 * np.sqrt(2 / 50)), 1 / 3
    predictive = stats.norm.cdf((z - stats.norm.ppf(0.975) * share**0.5) / (1 - share) ** 0.5)
    assert within_error(found, stats.norm.cdf(z), predictive)


@pytest.mark.usefixtures("light")
def test_success_on_the_predictive_probability_and_failure_on_bounds_of_its_own():
    rules = {
        "success": {"on": "predictive", "thresholds": [0.95, 0.9]},
        "failure": {"on": "posterior", "lower": 0.75, "thresholds": [0.4]},
    }
    found = analyze(one_arm([23, 40], rules), counts(treatment=(16, 23)))
    success, failure = found.success, found.failure
    assert abs(success["probability"] - 0.5655589) < 4 * success["probability_se"]
    assert (
        abs(failure["probability"] - stats.beta.sf(0.75, 16.6, 7.4)) < 4 * failure["probability_se"]
    )
    assert (success["met"], failure["met"], found.decision) == (False, True, "failure")


@pytest.mark.usefixtures("light")
def test_a_close_call_counts_as_equal_and_is_named():
    on_the_line = float(stats.beta.sf(0.6, 16.6, 7.4))
    close, clear = (
        analyze(one_arm([23], fixed([threshold])), counts(treatment=(16, 23)))
        for threshold in (on_the_line, 0.9)
    )
    assert close.decision == "success"
    assert (close.too_close_to_call, clear.too_close_to_call) == (True, False)
    assert "TOO CLOSE TO CALL" in str(close)
    assert close.warnings[0].startswith("Too close to call")
    assert (clear.decision, clear.predictive_probability) == ("failure", None)
