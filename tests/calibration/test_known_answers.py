"""Against closed forms, and rpact 3.3.4 for three equal stages at a one-sided alpha of 0.025."""

import numpy as np
import pytest
from scipy import stats

from seqstan.calibration.extrapolation import Extrapolation
from seqstan.calibration.policy import Policy, Rule, Thresholds
from seqstan.calibration.power import PowerCurve, jaggedness, power_of, smallest_n
from seqstan.calibration.spending import spend
from seqstan.calibration.thresholds import calibrate
from seqstan.calibration.uncertainty import bootstrap_power_error
from seqstan.logits import logit_to_probit, probit_between, probit_to_logit
from tests.calibration.brownian import brownian, chances, logit_of, one_comparison
from tests.rpact import NORMAL

TIME = np.arange(1, 4) / 3
TRIALS = 400_000


def z_error(z, spent):
    """Four standard errors of a quantile, with the density of the trials that are still running."""
    increment = np.diff(spent, prepend=0)
    return 4 * np.sqrt(spent / TRIALS) / (increment * np.maximum(np.abs(z), 1)) + 0.002


@pytest.mark.parametrize("row", NORMAL.values(), ids=NORMAL)
def test_spending_and_thresholds_match_rpact(row):
    alpha = spend(*row.function, 0.025, TIME)
    np.testing.assert_allclose(alpha, row.alpha, rtol=1e-5)
    failure = row.beta and Rule(False, budget=np.array(row.beta))
    rules = Policy(Rule(False, budget=alpha), failure, row.binding)
    drift = 0.3 * (row.size / 4) ** 0.5
    sample = {"null": brownian(0.0, 3, TRIALS, 1), "alternative": brownian(drift, 3, TRIALS, 2)}
    thresholds = calibrate(rules, sample)
    assert (abs(stats.norm.ppf(thresholds.success) - row.z) < z_error(row.z, alpha)).all()
    if failure:
        found = stats.norm.ppf(thresholds.failure)
        assert (abs(found - row.failure_z) < z_error(row.failure_z, np.array(row.beta))).all()
    assert power_of(rules, sample, thresholds) == pytest.approx(row.power, abs=0.005)


def test_scaled_thresholds_keep_their_proportions_and_spend_the_error():
    start = np.array([0.999, 0.995, 0.93])
    rules = Policy(Rule(False, start, overall=0.1))
    found = calibrate(rules, {"null": brownian(0.0, 3, TRIALS, 3)}).success
    np.testing.assert_allclose((1 - found) / (1 - found[-1]), (1 - start) / 0.07, rtol=0.01)
    correlation = np.sqrt(np.minimum.outer(TIME, TIME) / np.maximum.outer(TIME, TIME))
    error = 1 - stats.multivariate_normal(cov=correlation, seed=0).cdf(stats.norm.ppf(found))
    assert error == pytest.approx(0.1, abs=4 * (0.09 / TRIALS) ** 0.5)


def test_success_is_checked_before_failure():
    trials = brownian(0.0, 2, 1000, 4)
    rules = Policy(Rule(False, np.array([0.3, 0.9])), Rule(False, np.array([0.8])))
    stops = chances(trials, rules, Thresholds(rules.success.given, rules.failure.given))
    assert stops.success[0] == np.mean(trials.posteriors["posterior"][0, 0] >= np.log(0.3 / 0.7))
    assert stops.success[0] + stops.failure[0] == 1


def test_the_search_finds_the_size_of_a_z_test():
    def sample(n):
        return {
            "null": brownian(0.0, 1, TRIALS, n),
            "alternative": brownian(0.2 * n**0.5, 1, TRIALS, n + 1),
        }

    curve = PowerCurve(
        Policy(Rule(False, budget=np.array([0.025]))), 240, sample(240), 290, sample(290)
    )
    exact = ((stats.norm.ppf(0.975) + stats.norm.ppf(0.9)) / 0.2) ** 2
    assert smallest_n(curve.power, 0.9, 240, 2, 1000) == pytest.approx(exact, abs=3.5)


def test_bins_follow_a_design_prior():
    effects = np.random.default_rng(5).uniform(0.05, 0.35, (2, TRIALS))
    a, b = (brownian(e * n**0.5, 1, TRIALS, n) for e, n in zip(effects, (200, 300), strict=True))
    between = Extrapolation(200, a, 300, b).at(250)
    exact = stats.norm.sf(1.96 - effects[0] * 250**0.5).mean()
    assert np.mean(between.posteriors["posterior"][0, 0] > logit_of(1.96)) == pytest.approx(
        exact, abs=0.004
    )


def test_the_search_finds_an_earlier_tooth_and_stops_at_its_limits():
    assert smallest_n(lambda n: float(n >= 50 or n == 48), 0.5, 90, 2, 1000) == 48
    assert smallest_n(lambda n: 0.0, 0.5, 90, 2, 1000) == 1000
    assert smallest_n(lambda n: 1.0, 0.5, 90, 2, 1000) == 2


def test_only_clustered_outcomes_are_jagged():
    final = float(logit_of(1.96))
    assert jaggedness(brownian(3.0, 1, 100_000, 6).posteriors["posterior"][0, 0], final) < 0.002
    assert (
        jaggedness(brownian(3.0, 1, 100_000, 6, step=0.3).posteriors["posterior"][0, 0], final)
        > 0.05
    )


def test_the_bootstrap_gives_the_error_of_calibrated_power():
    rules = Policy(Rule(False, budget=np.array([0.025])))
    sample = {"null": brownian(0.0, 1, 50_000, 7), "alternative": brownian(3.0, 1, 50_000, 8)}
    power, ratio = stats.norm.cdf(1.04), stats.norm.pdf(1.04) / stats.norm.pdf(1.96)
    exact = ((power * (1 - power) + ratio**2 * 0.025 * 0.975) / 50_000) ** 0.5
    # The spread of 40 resamples is itself uncertain by 11%.
    found = bootstrap_power_error(rules, sample, np.random.default_rng(9))
    assert found == pytest.approx(exact, rel=0.4)


@pytest.mark.parametrize(("predictive", "highest"), [(True, 0.9999), (False, 1 - 1e-14)])
def test_a_budget_that_could_stop_every_trial_spares_those_certain_to_succeed(predictive, highest):
    certain = np.array([[0.0] * 5 + [600.0] * 5])
    trials = one_comparison(np.vstack([certain, certain]), 0.0, lambda final: certain)
    rules = Policy(Rule(False, np.array([np.nan, 0.9])), Rule(predictive, budget=np.array([1.0])))
    thresholds = calibrate(rules, {"alternative": trials})
    assert thresholds.failure[0] == pytest.approx(highest, abs=1e-15)
    assert chances(trials, rules, thresholds).failure[0] == 0.5


def test_logits_and_probits_survive_where_probabilities_round():
    z = np.array([-30.0, -2.0, 0.0, 0.5, 9.0, 30.0])
    np.testing.assert_allclose(probit_to_logit(z), stats.norm.logcdf(z) - stats.norm.logsf(z))
    np.testing.assert_allclose(logit_to_probit(probit_to_logit(z)), z, atol=1e-9)
    lower, upper = np.array([1.0, 12.0, -10.0, 14.0]), np.array([-2.0, -20.0, -14.0, 10.0])
    expected = [stats.norm.ppf(stats.norm.cdf(1) - stats.norm.cdf(-2)), 12, -10, -10]
    np.testing.assert_allclose(probit_between(lower, upper), expected, atol=1e-6)
