"""The surrogate on made-up fits, whose true probits are known."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from seqstan.surrogate import posterior, selection
from seqstan.surrogate.audit import Residuals
from seqstan.surrogate.base import DataSets, Evidence, Futures, Interval
from seqstan.surrogate.predictive import Predictor
from seqstan.surrogate.settings import limits_of

CUT = 1.96


def table_of(estimate, *others, discrete=False):
    features = np.column_stack([estimate, np.zeros(len(estimate)), *others]).astype(np.float32)
    return DataSets(
        features, discrete, discrete, np.empty((len(features), 0)), np.empty((0, 0), int)
    )


def fitted(table, rows, true, error, rng):
    z = true[rows] + error * rng.standard_normal(len(rows))
    evidence = Evidence.pooled(0.0, rows, z, np.full(len(rows), error))
    return posterior.estimate(table, Interval(evidence, None), salt=0)


def test_it_follows_a_curved_probit_on_data_sets_that_it_has_not_seen():
    rng = np.random.default_rng(0)
    estimate, other = rng.normal(1, 1, (2, 5000))
    true = estimate + 0.3 * np.tanh(2 * other) + 0.03 * estimate**2
    evidence = Evidence.pooled(0.0, np.arange(200), true[:200], np.full(200, 0.002))
    surrogate = posterior.Surrogate.fit(table_of(estimate, other).features, evidence)
    misses = surrogate(table_of(estimate[200:], other[200:]).features) - true[200:]
    assert np.median(np.abs(misses)) < 0.005


def test_the_copies_state_the_error_that_repeated_training_shows():
    rng, scores = np.random.default_rng(2), []
    estimate, other = rng.normal(1, 1, (2, 20_000))
    true, table = estimate + 0.2 * other, table_of(estimate, other)
    masses = np.full((1, len(true)), 1 / len(true))
    for _ in range(40):
        found = fitted(table, rng.choice(len(true), 80, replace=False), true, 0.1, rng)
        error = selection.shared_error(found, CUT, masses)[0]
        scores.append((np.mean(found.expected > CUT) - np.mean(true > CUT)) / error)
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=3 / 80**0.5)


def test_an_interval_and_an_upper_bound_follow_from_the_two_ends():
    estimate, rows = np.linspace(-3, 3, 500), np.arange(0, 500, 10)
    ends = [Evidence.pooled(b, rows, estimate[rows] - b, np.full(50, 1e-3)) for b in (-1.5, 2.0)]
    between = posterior.estimate(table_of(estimate), Interval(*ends), salt=0)
    below = posterior.estimate(table_of(estimate), Interval(None, ends[1]), salt=0)
    true = ndtr(2 - estimate) - ndtr(-1.5 - estimate)
    np.testing.assert_allclose(ndtr(between.z), true, atol=1e-3)
    np.testing.assert_allclose(below.z, 2 - estimate, atol=5e-3)


@pytest.mark.parametrize("share", [0.3, 0.97])
def test_a_predictive_probability_follows_brownian_motion_and_never_bends_back(share):
    rng, now, parents, each = np.random.default_rng(3), np.linspace(-4, 6, 2001), 200, 400
    rows = np.sort(rng.choice(len(now), parents, replace=False))
    later = now[rows, None] / share**0.5 + rng.normal(0, (1 / share - 1) ** 0.5, (parents, each))
    last, table = table_of(later.ravel()), table_of(now)
    ends = np.arange(later.size)
    futures = Futures(
        rows, np.full(parents, each), np.arange(parents + 1) * each, ends, ends * 0 + 1
    )
    estimates = (
        fitted(table, rows, now, 1e-3, rng),
        fitted(last, ends[::400], later.ravel(), 1e-3, rng),
    )
    found = Predictor(table, estimates[0], now[rows], futures, estimates[1], salt=5).estimate(CUT)
    true = (now - CUT * share**0.5) / (1 - share) ** 0.5
    # Of the 80,000 futures, at least some 3,000 belong to parents that are not yet decided.
    np.testing.assert_allclose(ndtr(found.z), ndtr(true), atol=4 * 0.5 / 3000**0.5)
    assert (found.z[true > 4] > 3).all() and (found.z[true < -4] < -3).all()


def residuals_of(bias, noise, rng, count=8):
    predicted = rng.normal(CUT, 0.2, count)
    observed = predicted + bias + noise * rng.standard_normal(count)
    return Residuals(CUT, predicted, observed, np.full(count, noise**2 / 2))


@pytest.mark.parametrize("noise", [0.002, 0.015, 0.03, 0.3])
def test_an_audit_seldom_passes_a_bias_that_it_says_it_would_see(noise):
    rng, limits = np.random.default_rng(4), limits_of("posterior")
    sound = [residuals_of(0, noise, rng).verdict(limits) for _ in range(1000)]
    visible = np.quantile([verdict.visible_bias for verdict in sound], 0.75)
    planted = [residuals_of(visible, noise, rng).verdict(limits) for _ in range(1000)]
    assert sum(verdict.problem is None for verdict in planted) <= stats.binom.isf(0.001, 1000, 0.05)
    passes = np.mean([verdict.problem is None for verdict in sound])
    assert passes == 0 if noise > 0.1 else passes > (0.99 if noise < 0.02 else 0.5)


def test_an_audit_with_no_fit_near_its_threshold_has_not_passed():
    far = np.full(10, -3.0)
    verdict = Residuals(CUT, far, far, np.full(10, 1e-4)).verdict(limits_of("posterior"))
    assert verdict.problem and verdict.visible_bias is None


def test_the_chance_of_crossing_follows_the_residuals():
    residuals, gaps = residuals_of(0, 0.2, np.random.default_rng(5), 4000), np.array([0, 0.2, 0.4])
    assert residuals.crossing(gaps, 0.01) == pytest.approx(
        ndtr(-gaps / 0.2), abs=4 * 0.25 / 4000**0.5
    )
    assert (residuals.doubt(gaps, 0.01) > residuals.crossing(gaps, 0.01)).all()


def test_a_likely_outcome_is_in_doubt_and_an_unlikely_one_is_not():
    z = np.array([CUT - 0.01, CUT + 0.01, CUT + 1])
    evidence = Evidence.pooled(0.0, np.arange(3), z, np.full(3, 0.02))
    found = posterior.estimate(table_of(z, discrete=True), Interval(evidence, None), salt=0)
    masses, none = np.array([[0.1, 1e-5, 0.5]]), np.zeros(3, bool)
    assert selection.in_doubt(found, CUT, masses, np.array([1e-3]), none, ~none).tolist() == [0]
    assert found.probability(0)[0] == pytest.approx(ndtr(ndtri(0.975) - 0.01), abs=1e-5)
