"""The built-in models' quick draws have the right distributions, and users keep every digit."""

import numpy as np
import pytest
from scipy import stats

from seqstan.models.registry import build_model
from seqstan.models.shared.newton import inverse
from seqstan.models.weibull import Weibull
from seqstan.spec import load_spec, parse_distribution
from seqstan.trial.covariates import sampled
from seqstan.trial.precision import SINGLE, exponentials, normals, uniforms
from tests.models.bench import Bench, both_scenarios, example_of

SHAPE = (301, 333)


@pytest.mark.parametrize(
    ("draw", "law"), [(uniforms, stats.uniform), (exponentials, stats.expon), (normals, stats.norm)]
)
def test_draws_follow_their_law_and_are_independent(draw, law):
    ranks = law.cdf(draw(SHAPE, np.random.default_rng(1), SINGLE).ravel())
    assert stats.kstest(ranks, "uniform").pvalue > 1e-4
    for lag in (1, (ranks.size + 1) // 2):  # neighbours share a word, and halves a radius
        cells = np.histogram2d(ranks[:-lag], ranks[lag:], 8, [(0, 1), (0, 1)])[0]
        assert stats.chisquare(cells.ravel()).pvalue > 1e-4


@pytest.mark.parametrize("word", [0, 2**64 - 1])
def test_a_uniform_is_never_0_or_1(word):
    class Extreme:
        bit_generator = property(lambda self: self)

        def random_raw(self, size):
            return np.full(size, word, np.uint64)

    assert 0 < uniforms((1,), Extreme(), SINGLE)[0] < 1


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("normal(1e9, 2) T[999999999, ]", stats.truncnorm(-0.5, np.inf, 1e9, 2)),
        ("uniform(-1, 3) T[0, ]", stats.uniform(0, 3)),
    ],
)
def test_covariates_follow_their_law(text, law):
    values = sampled(parse_distribution(text), SHAPE, np.random.default_rng(1), SINGLE)
    assert stats.kstest(values.ravel(), law.cdf).pvalue > 1e-4


@pytest.mark.parametrize(("mean", "dispersion"), [(1.8, 0.7), (0.05, 30), (35, 0), (9, 3), (90, 1)])
def test_counts_are_negative_binomial(mean, dispersion):
    values = both_scenarios(control=mean, dispersion=dispersion)
    looks = Bench("negative_binomial", values | {"model.exposure": 1.0}).looks(200, 300, "null")
    counts = looks[-1].patients["outcome"].ravel()
    law = stats.poisson(mean)
    if dispersion:
        law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    edges = np.unique(law.ppf([1e-4, *np.linspace(0.05, 0.95, 19), 0.99, 0.999, 0.9999]))
    found = np.bincount(np.searchsorted(edges, counts), minlength=len(edges) + 1)
    expected = counts.size * np.diff(law.cdf(edges), prepend=0, append=1)
    assert stats.chisquare(found, expected).pvalue > 1e-4


def test_stan_and_a_subclass_get_double_precision():
    class Mine(Weibull):
        pass

    bench = Bench("weibull")
    patients = bench.looks(20, 3)[-1].patients
    one = patients.trial(1)
    assert (patients["time"].dtype, one["time"].dtype) == (np.float32, np.float64)
    assert (one["time"] == patients["time"][1, : one.size]).all()
    bench.model = build_model(load_spec(example_of("weibull"), {"model": {"object": Mine}}))
    patients = bench.looks(20, 3)[-1].patients
    assert (patients["time"].dtype, patients["arm"].dtype) == (np.float64, int)


@pytest.mark.parametrize("shape", [0.3, 1.2, 6])
def test_two_nodes_give_the_summaries_that_all_of_an_arms_patients_do(shape):
    """A covariate that is the same for all changes nothing, but has every patient summed."""
    values = both_scenarios(shape=shape) | {"scenarios.alternative.hazard_ratio": 0.3}
    plain = Bench("weibull", values)
    covariate = {"covariates": {"x": "normal(0, 1)"}, "scenarios.delayed_effect.x_coefficient": 0}
    adjusted = Bench("weibull", values | covariate | both_scenarios(x_coefficient=0)).model
    patients = plain.looks(60, 200)[0].patients
    found = plain.model.summaries(patients)
    expected = adjusted.summaries(patients.with_columns({"x": adjusted.centres[0]}))
    error = expected["standard_error"]
    assert np.abs((found["estimate"] - expected["estimate"]) / error).max() < 0.01
    np.testing.assert_allclose(found["standard_error"], error, rtol=0.015)


def test_swept_inverses_are_lapacks():
    roots = np.random.default_rng(1).normal(size=(100, 7, 9)) * np.logspace(-6, 6, 7)[:, None]
    np.testing.assert_allclose(inverse(roots @ roots.mT), np.linalg.inv(roots @ roots.mT), 1e-6)
