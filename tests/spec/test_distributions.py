import numpy as np
import pytest
from pytest import approx
from scipy import stats

from seqstan.spec import parse_distribution

SAME = {
    "normal(1, 2)": stats.norm(1, 2),
    "lognormal(-1, .5)": stats.lognorm(0.5, scale=np.exp(-1)),
    "student_t(4, 1, 2e0)": stats.t(4, 1, 2),
    "Beta( 0.5 , 3 )": stats.beta(0.5, 3),
    "gamma(3, 4)": stats.gamma(3, scale=1 / 4),
    "exponential(4)": stats.expon(scale=1 / 4),
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "normal(0.1, 0.03) T[0.05, 0.15]": stats.truncnorm(-5 / 3, 5 / 3, 0.1, 0.03),
    "normal(0, 1) T[5, ]": stats.truncnorm(5, np.inf),
    "exponential(1) T[, 2]": stats.truncexpon(2),
}


@pytest.mark.parametrize("text", SAME)
def test_against_scipy(text):
    ours, theirs = parse_distribution(text), SAME[text]
    probabilities = np.array([1e-4, 0.2, 0.5, 0.9, 0.9999])
    values = theirs.ppf(probabilities)
    assert ours.cdf(values) == approx(probabilities, abs=1e-8)
    assert ours.components[0].quantile(probabilities) == approx(values, rel=1e-6)
    assert stats.kstest(ours.sample(5000, np.random.default_rng(1)), theirs.cdf).pvalue > 1e-4


def test_a_mixture_is_drawn_by_its_weights():
    mixture = parse_distribution("0.3 * normal(-2, 1e+0) + 0 * beta(1, 1) + 0.7*gamma(9, 2)")
    assert mixture.weights == approx([0.3, 0.7])

    def cdf(x):
        return 0.3 * stats.norm.cdf(x, -2) + 0.7 * stats.gamma.cdf(x, 9, scale=0.5)

    draws = mixture.sample((100, 50), np.random.default_rng(1)).ravel()
    assert mixture.cdf(draws) == approx(cdf(draws))
    assert stats.kstest(draws, cdf).pvalue > 1e-4


def test_rounded_thirds_sum_to_one():
    thirds = parse_distribution(" + ".join(["0.333333 * beta(1, 2)"] * 3))
    assert thirds.weights == approx([1 / 3] * 3, abs=1e-12)


@pytest.mark.parametrize("chance", [0, 0.3, 1])
def test_bernoulli(chance):
    draws = parse_distribution(f"bernoulli({chance})").sample(10_000, np.random.default_rng(1))
    assert draws.mean() == approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / draws.size))
