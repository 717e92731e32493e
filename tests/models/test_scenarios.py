"""From a scenario's keys to true parameters, and the messages for keys that make no sense."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit

from seqstan.errors import InputError
from seqstan.models import calls
from seqstan.trial.patients import Patients
from tests.models.bench import Bench, both_scenarios, only_scenario


@pytest.mark.parametrize(("control", "error"), [(0.55, 1e-4), ("uniform(0.2, 0.8)", 3e-3)])
def test_logistic_rates_are_averages_over_the_population(control, error):
    margin = {"hypothesis.lower": -0.1, "scenarios.null.effect": -0.1}
    covariates = {"covariates.age": "0.5 * normal(45, 8) + 0.5 * normal(75, 8)"}
    bench = Bench("logistic", margin | covariates | both_scenarios(control=control))
    truth = bench.parameters(5, "null")
    assert (calls.delta(bench.model, truth) == -0.1).all()
    age = np.linspace(-20, 140, 4001)
    density = (stats.norm.pdf(age, 45, 8) + stats.norm.pdf(age, 75, 8)) / 2

    def rate(level):
        mild, severe = (expit(level - 0.04 * (age - 60) - (x - 0.3)) for x in (0, 1))
        return integrate.trapezoid((0.7 * mild + 0.3 * severe) * density, age)

    untreated = rate(truth["intercept"])
    difference = rate(truth["intercept"] + truth["log_odds_ratio"]) - untreated
    np.testing.assert_allclose(difference, -0.1, atol=error / 5)
    if control == 0.55:
        np.testing.assert_allclose(untreated, control, atol=error)
    del truth["delta"]
    np.testing.assert_allclose(calls.delta(bench.model, truth), difference, atol=error / 5)


@pytest.mark.parametrize("quantile", [0.025, "uniform(0.0225, 0.0275)", "uniform(1e-4, 0.029)"])
def test_beta_shapes_have_the_stated_quantile(quantile):
    truth = Bench("beta_quantile", {"scenarios.alternative.quantile": quantile}).parameters(20)
    np.testing.assert_allclose(truth["a"] + truth["b"], 400)
    np.testing.assert_allclose(stats.beta.ppf(0.99, truth["a"], truth["b"]), truth["delta"], 1e-7)


def test_ordinal_arms_given_in_full_have_their_odds_ratio():
    # Odds above each cutpoint are 3 and 1/3 under control, and twice those under treatment.
    arms = {"control": [0.25, 0.5, 0, 0.25], "treatment": [1 / 7, 16 / 35, 0, 0.4]}
    bench = Bench("ordinal", {"model.categories": 4, **only_scenario(**arms)})
    np.testing.assert_allclose(bench.parameters(2, "other")["delta"], 2, rtol=1e-6)


def test_an_ordinal_outcome_beyond_the_categories_is_refused():
    model = Bench("ordinal").model
    with pytest.raises(InputError, match=r"outcome of 7.*from 1 to 6"):
        model.prepare(Patients(model.arms, {"arm": 0, "outcome": np.array([1.0, 7.0])}))


def test_exposure_that_the_design_knows_nothing_of_is_refused():
    model = Bench("negative_binomial", {"model.exposure": None}).model
    patients = Patients(model.arms, {"arm": 0, "outcome": np.array([0, 3]), "exposure": 1.0})
    assert "exposure" not in model.prepare(patients)
    with pytest.raises(InputError, match=r"Set exposure under \[model\]"):
        model.prepare(patients.with_columns({"exposure": np.array([1, 0.5])}))


NULL = "scenarios.null"


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("normal", {f"{NULL}.sd": None}, r"null\.sd: this is required"),
        ("normal", {f"{NULL}.sd": "normal(12, 9)"}, r"null\.sd.*above 0\. Truncate"),
        ("normal", {f"{NULL}.treatment": 4}, "exactly one of treatment, effect"),
        ("normal", {f"{NULL}.sd": 2e6}, r"would be informative.*set treatment under \[priors\]"),
        ("normal", {f"{NULL}.sd": 1e-7}, "Subtract a constant"),
        ("normal", {"model.sd": 12.0, "priors.sd": "lognormal(0, 1)"}, "no such prior"),
        ("linear", {f"{NULL}.control": 5e7}, r"null\.control.*set intercept under"),
        ("linear", {f"{NULL}.age": 0.1}, "write age_coefficient"),
        ("linear", {f"{NULL}.age_coefficient": None}, "age_coefficient: this is required"),
        ("logistic", {f"{NULL}.control": 1.0}, "strictly between 0 and 1"),
        ("logistic", {"scenarios.alternative.effect": 0.5}, r"effect = 0.5: keep each arm's rate"),
        ("logistic", {f"{NULL}.age_coefficient": -0.5}, "Check the value's units"),
        ("logistic", {"covariates.severe": "bernoulli(0)"}, r"covariates\.severe.*the same"),
        ("negative_binomial", {f"{NULL}.dispersion": -1}, "use 0, for Poisson"),
        ("negative_binomial", {f"{NULL}.control": 0}, "keep it above 0"),
        ("negative_binomial", {"model.exposure": "normal(1, 1)"}, r"model\.exposure.*Truncate"),
        ("negative_binomial", {"model.exposure": "a year"}, "not a distribution"),
        ("negative_binomial", {"model.exposure": 0}, r"model\.exposure = 0.*greater than 0"),
        ("ordinal", {f"{NULL}.control": [0.5, 0.5]}, "give 6 probabilities"),
        ("ordinal", {f"{NULL}.control": [0.2] * 6}, "sum to 1.2"),
        ("ordinal", {f"{NULL}.control": 0.2}, "give a list"),
        ("ordinal", {"model.categories": None}, r"model\.categories: this is required"),
        ("ordinal", {"model.prior_counts": [1, 1]}, "each of the 6 categories"),
        ("beta_quantile", {f"{NULL}.quantile": 3}, "strictly between 0 and 1"),
        ("beta_quantile", {f"{NULL}.concentration": 9000, "priors": None}, "set b under"),
        ("beta_quantile", {"priors.a": "uniform(-1, 9)"}, r"^priors\.a.*Start the range at 0"),
        ("beta_quantile", {"model.arms": 2}, "this model takes 1"),
    ],
)
def test_a_bad_value_is_named_with_its_remedy(name, overrides, message):
    with pytest.raises(InputError, match=message):
        Bench(name, overrides)


def test_a_prior_of_ones_own_lifts_the_refusal():
    bench = Bench("linear", {f"{NULL}.control": 5e7, "priors": {"intercept": "normal(0, 1e9)"}})
    trial = bench.looks(200, 1, "null")[0].patients.trial(0)
    assert bench.summaries(trial)["standard_error"] == pytest.approx(2 * 0.9 / 200**0.5, rel=0.2)
