"""Simulators and summaries against statsmodels, and summaries of awkward data."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, stats
from scipy.special import logit
from statsmodels.miscmodels.ordinal_model import OrderedModel

from seqstan.models.shared.beta_table import logit_quantile
from seqstan.models.shared.regression import weighted_sum
from seqstan.trial.patients import Patients
from tests.models.bench import Bench, both_scenarios, only_scenario

REGRESSIONS = ["linear", "logistic", "negative_binomial"]


def assert_agrees(summaries, reference, position, truth):
    """`position` is the effect's among the reference's parameters, which should be `truth`."""
    error = reference.bse[position]
    assert summaries["estimate"] == pytest.approx(reference.params[position], abs=0.03 * error)
    assert summaries["standard_error"] == pytest.approx(error, rel=0.01)
    np.testing.assert_array_less(np.abs(reference.params - truth), 4 * reference.bse)


def design(trial, **centres):
    covariates = [trial[name] - centre for name, centre in centres.items()]
    return np.column_stack([np.ones(trial.size), trial["arm"] == 0, *covariates])


def test_linear():
    bench = Bench("linear")
    trial = bench.trial(5000)
    centres = {name: v.mean() for name, v in bench.model.covariates.earlier_patients.items()}
    reference = sm.OLS(trial["outcome"], design(trial, **centres)).fit()
    assert_agrees(bench.summaries(trial), reference, 1, [8, -0.35, 0.6, -0.01])
    assert reference.scale**0.5 == pytest.approx(0.9, rel=4 / 10_000**0.5)


def test_logistic():
    ratio = {"model.delta": "odds_ratio", "hypothesis.lower": 1.0}
    effects = {"scenarios.null.effect": 1.0, "scenarios.alternative.effect": 2.0}
    bench = Bench("logistic", ratio | effects)
    trial = bench.trial(5000)
    reference = sm.Logit(trial["outcome"], design(trial, age=62, severe=0.3)).fit(disp=0)
    intercept = bench.parameters(1)["intercept"].item()
    assert_agrees(bench.summaries(trial), reference, 1, [intercept, np.log(2), -0.04, -1])


def test_negative_binomial():
    options = {"model.exposure": "uniform(0.2, 2)", "covariates": {"age": "normal(50, 10)"}}
    bench = Bench("negative_binomial", options | both_scenarios(age_coefficient=0.05))
    trial = bench.trial(5000)
    truth = [np.log(1.8) - 0.5**2 / 2, np.log(0.65), 0.05, 0.7]
    model = sm.NegativeBinomial(trial["outcome"], design(trial, age=50), exposure=trial["exposure"])
    reference, summaries = model.fit(truth, disp=0, maxiter=200), bench.summaries(trial)
    assert_agrees(summaries, reference, 1, truth)
    assert np.exp(summaries["log_dispersion"]) == pytest.approx(reference.params[-1], rel=0.005)


def test_ordinal():
    bench = Bench("ordinal")
    trial = bench.trial(4000)
    counts = np.column_stack([trial[f"category_{k}"] for k in range(1, 7)]).ravel()
    outcome, treated = np.repeat(np.tile(range(6), 2), counts), np.repeat([1.0, 0.0], 2000)
    cutpoints = logit(np.cumsum([0.08, 0.10, 0.14, 0.18, 0.22]))
    truth = [np.log(1.8), cutpoints[0], *np.log(np.diff(cutpoints))]
    reference = OrderedModel(outcome, treated, distr="logit").fit(truth, method="bfgs", disp=0)
    assert_agrees(bench.summaries(trial), reference, 0, truth)


def test_beta_quantile():
    bench = Bench("beta_quantile")
    outcome = np.random.default_rng(1).beta(0.3, 20, 2000)
    patients = Patients(bench.model.arms, {"arm": 0, "outcome": outcome})
    summaries = bench.summaries(bench.model.course(bench.spec, 50).observe(patients))
    expected = logit(stats.beta.ppf(0.99, *stats.beta.fit(outcome, floc=0, fscale=1)))
    assert summaries["estimate"] == pytest.approx(expected, abs=0.03 * summaries["standard_error"])


@pytest.mark.parametrize("probability", [0.01, 0.5, 0.999])
def test_the_table_of_beta_quantiles_on_and_beyond_its_range(probability):
    log_a, log_b = np.random.default_rng(1).uniform([[-2], [0]], 12, (2, 3000))
    expected = logit(stats.beta.ppf(probability, np.exp(log_a), np.exp(log_b)))
    np.testing.assert_allclose(logit_quantile(log_a, log_b, probability), expected, 0, 1e-5)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_count_is_a_weight(name):
    bench = Bench(name)
    trial, weights = bench.trial(60), np.arange(60) % 3
    weighted, repeated = (
        trial.with_columns({"count": weights}),
        trial.select(np.repeat(range(60), weights)),
    )
    assert bench.summaries(weighted) == pytest.approx(bench.summaries(repeated), rel=1e-4)


@pytest.mark.parametrize("name", ["logistic", "negative_binomial"])
@pytest.mark.parametrize("case", ["no events", "separation", "one arm"])
def test_awkward_data_keep_summaries_near_the_posterior(name, case):
    bench = Bench(name)
    trial = bench.trial(30)
    changes = {
        "no events": {"outcome": 0},
        "separation": {"outcome": trial["arm"]},
        "one arm": {"arm": 1},
    }
    trial = trial.with_columns(changes[case])
    delta = bench.fit(trial, 1000).delta
    delta = np.log(delta) if bench.model.delta_scale == "log" else delta
    assert np.quantile(delta, 0.1) < bench.summaries(trial)["estimate"] < np.quantile(delta, 0.9)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_regression_needs_no_covariates_and_takes_one(name):
    for covariates in ({}, {"weight": "normal(7e4, 1e4)"}):
        scenario = {"control": 0.5, "treatment": 0.6} | {f"{k}_coefficient": 0 for k in covariates}
        scenario |= {"linear": {"sd": 1}, "negative_binomial": {"dispersion": 0}}.get(name, {})
        bench = Bench(name, {"covariates": covariates, **only_scenario(**scenario)})
        course = bench.model.course(bench.spec, 50)
        trial = bench.looks(50, 1, "other")[0].patients.trial(0)
        final = course.finish(trial, bench.fit(trial, 500).draws.flat(), 500, bench.rng)
        assert final.shape == (500, 150)
        assert np.isfinite(bench.model.summaries(final)["estimate"]).all()


def test_a_normal_priors_effective_size():
    priors = {"treatment": "normal(0, 3)", "control": "0.7 * normal(4, 2) + 0.3 * normal(6, 12)"}
    sizes = Bench("normal", {"model.sd": 12.0, "priors": priors}).model.prior_effective_sizes()
    x = np.linspace(-80, 90, 100_001)
    density = 0.7 * stats.norm.pdf(x, 4, 2) + 0.3 * stats.norm.pdf(x, 6, 12)
    information = integrate.trapezoid(np.gradient(density, x) ** 2 / density, x)
    assert sizes == pytest.approx({"treatment": 16, "control": 144 * information}, rel=1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_flag_from_a_lane_that_blas_discards_is_no_warning():
    class Leftovers(np.ndarray):
        """Multiplies as OpenBLAS does on AVX-512, when the stack holds a signalling NaN."""

        def __matmul__(self, other):
            np.array([0x7F800001], np.uint32).view(np.float32) + np.float32(1)
            return np.asarray(self) @ other

    design, weights = np.ones((3, 2, 5), np.float32).view(Leftovers), np.ones((3, 5), np.float32)
    with pytest.raises(RuntimeWarning, match="invalid value"):
        design @ weights[..., np.newaxis]
    assert (weighted_sum(design, weights) == 5).all()
