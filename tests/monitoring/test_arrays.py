"""Kept thresholds, extended tails and inverted curves, on trials that need no Stan."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from seqstan.calibration.inversion import Curve
from seqstan.calibration.policy import Policy, Rule
from seqstan.calibration.thresholds import calibrate
from tests.calibration.brownian import brownian, logit_of, one_comparison
from tests.monitoring import exact

TRIALS = 200_000


def test_a_kept_threshold_stays_and_the_later_ones_spend_what_it_leaves():
    rule = Rule(False, budget=np.array([0.001, 0.02, 0.025]), kept={0: 0.99})
    found = calibrate(Policy(rule), {"null": brownian(0, 3, TRIALS, 1)}).success
    spent = exact.success_by([1, 2, 3], ndtri(found))
    assert found[0] == 0.99
    assert spent[1:] == pytest.approx([0.02, 0.025], abs=4 * (0.025 / TRIALS) ** 0.5)


def first_threshold(z, error):
    rule = Rule(False, budget=np.array([error, 0.025]))
    sample = {"null": one_comparison(logit_of(np.array([z, z[::-1]])))}
    return ndtri(calibrate(Policy(rule, least_errors=100), sample).success[0])


def test_an_error_that_no_trial_shows_still_has_its_threshold():
    z = 0.3 + 0.8 * np.random.default_rng(1).normal(size=TRIALS)
    # Two quantiles place it, with a relative error of 1.4 over the root of the trials.
    assert first_threshold(z, 1e-6) == pytest.approx(0.3 + 0.8 * 4.7534, abs=4 * 0.012)


def test_a_heavy_tail_is_not_taken_for_a_normal_one():
    z = np.random.default_rng(1).standard_t(8, size=TRIALS)
    spent = stats.t.sf(first_threshold(z, 3e-4), 8) * TRIALS
    # The normal tail alone would spend about 430 trials, where 60 are allowed.
    assert spent < 78 + 4 * 78**0.5


@pytest.mark.parametrize("probit", [-4.0, -1.96, 0.0, 1.96])
def test_a_crossing_is_as_near_as_its_error_says(probit):
    rng, effects, trials = np.random.default_rng(1), np.linspace(-3, 3, 7), 20_000
    found = []
    for _ in range(200):
        chances = rng.binomial(trials, ndtr(effects)) / trials
        errors = np.sqrt(chances * (1 - chances) / trials)
        found.append(Curve(chances, errors, trials).crossing(2 * effects, probit))
    values, errors = np.transpose(found)
    assert values.mean() == pytest.approx(2 * probit, abs=4 * values.std() / 200**0.5)
    assert values.std() == pytest.approx(np.mean(errors**2) ** 0.5, rel=0.3)


def test_a_chance_that_never_comes_near_has_no_crossing():
    curve = Curve(np.array([0, 0, 0.0001, 0.2]), np.full(4, 0.001), 10_000)
    assert np.isnan(curve.crossing(np.arange(4.0), 1.96)).all()
