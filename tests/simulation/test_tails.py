import numpy as np
import pytest
from scipy import stats

from seqstan.surrogate.surface import smoothed
from seqstan.surrogate.tails import Evidence, TailCurve

DRAWS = 2000


def evidence_at(distribution, z, rng):
    """One fit's worth of draws for each true probit in `z`."""
    bounds = distribution.ppf(stats.norm.sf(z))
    found = [TailCurve(distribution.rvs(size=DRAWS, random_state=rng)).above(b) for b in bounds]
    return Evidence(np.arange(len(z)), *np.transpose(found), np.full(len(z), DRAWS))


@pytest.mark.parametrize("z", [-3.7, -2.0, 0.3, 2.6])
def test_a_normal_tail_is_estimated_with_the_stated_variance(z):
    found = evidence_at(stats.norm, np.full(400, z), np.random.default_rng(1))
    assert abs(found.z.mean() - z) < 0.25 * found.z.std() + 0.02
    assert found.z.std() == pytest.approx(np.sqrt(found.variance.mean()), rel=0.25)


def test_the_linearised_share_is_unbiased_for_a_skewed_posterior():
    true = np.full(1000, -2.8)
    values, variance = evidence_at(stats.gamma(3), true, np.random.default_rng(2)).unbiased(true)
    assert abs(values.mean() + 2.8) < 4 * np.sqrt(variance.mean() / len(true))


def test_a_tail_without_draws_or_spread_is_finite_and_on_the_right_side():
    for draws, bound, sign in ((np.zeros(500), 1.0, -1), (np.repeat([1.0, 2.0], 250), 0.0, 1)):
        share, z = TailCurve(draws).above(bound)
        assert share == (sign > 0) and 3 < sign * z <= 35


def test_the_regression_beats_the_fits_that_it_learns_from():
    rng = np.random.default_rng(3)
    features = np.column_stack([rng.normal(1, 1, 5000), np.zeros(5000), rng.normal(size=5000)])
    true = features[:, 0] + 0.3 * np.tanh(2 * features[:, 2])
    evidence = evidence_at(stats.norm, true[:300], rng)
    found = smoothed(features.astype(np.float32), (0.0,), evidence, 0.01)
    typical = np.abs(true) < 2.5
    own_error = np.median(np.abs(evidence.z - true[:300]))
    assert np.median(np.abs(found.z - true)[typical]) < 0.6 * own_error


def test_a_chain_that_misses_a_thin_tail_is_chance_and_a_gross_miss_is_not():
    # 3.7 of 470 independent draws are expected beyond 2.42, so none is a chance of 1 in 40.
    evidence = Evidence(np.arange(2), np.ones(2), np.array([3.3, 6.0]), np.full(2, 470.0))
    values, variance = evidence.unbiased(np.full(2, 2.42))
    assert (values[0] - 2.42) / variance[0] ** 0.5 == pytest.approx(3.7**0.5, abs=0.05)
    assert values[1] == 6


def test_the_stated_shared_error_is_that_of_the_fits_near_each_threshold():
    # Many precise fits in the middle say little of a threshold far out in a tail.
    rng, gaps = np.random.default_rng(4), []
    true = np.concatenate([rng.normal(0, 0.5, 150), rng.normal(2.7, 0.15, 20), [0, 2.7]])
    features = np.column_stack([true + 0.3 * np.tanh(true - 2), np.zeros(len(true))])
    for _ in range(60):
        evidence = evidence_at(stats.norm, true[:-2], rng)
        found = smoothed(features.astype(np.float32), (0.0,), evidence, 0.01)
        gaps.append(((found.z - true) / found.whole_error)[-2:])
    assert (np.sqrt(np.mean(np.square(gaps), axis=0)) < 1 + 3 / 120**0.5).all()
    assert found.shared_error[-1] > 3 * found.shared_error[-2]
