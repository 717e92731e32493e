"""The search for n, on powers that are known exactly and in whole runs."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

import seqstan
from seqstan.calibration.extrapolation import Extrapolation
from seqstan.planning import anchors, search
from seqstan.planning.bracket import Bracket, Power
from tests.binomial_designs import binomial
from tests.calibration.brownian import brownian, logit_of
from tests.exact import smallest_n

QUIET = {"jobs": 1, "progress": False}


def bracketed(probit, target, start, jump=0.0, high=100_000):
    """The answer, and the sizes that were simulated after two coarse anchors."""

    def at(n, full):
        return Power(probit(n), 0.002 if full else 0.006, full, lambda: jump)

    powers, tried = {n: at(n, False) for n in (round(0.85 * start), round(1.35 * start))}, []
    bracket = Bracket(lambda: powers, ndtri(target), 2, high)
    for n, precision in bracket.sizes(start):
        powers[n] = at(n, precision == "full")
        tried.append(n)
        assert len(tried) <= search._MOST_SIMULATIONS
    return bracket.ends[1], tried


def first_with(probit, target):
    return next(n for n in range(2, 100_000) if probit(n) >= ndtri(target))


@pytest.mark.parametrize("target", [0.2, 0.8, 0.999])
@pytest.mark.parametrize("miss", [0.7, 0.95, 1.05, 1.4])
def test_a_z_test_takes_two_simulations(target, miss):
    def probit(n):
        return 0.15 * n**0.5 - 1.96

    exact = first_with(probit, target)
    n, tried = bracketed(probit, target, round(miss * exact))
    assert exact <= n <= math.ceil(1.007 * exact) and len(tried) <= 2


AWKWARD = {
    "all but level, just short": lambda n: 0.83 + 1e-6 * n if n < 2000 else 2,
    "a cliff": lambda n: -1 if n < 777 else 3,
    "a level stretch above the target": lambda n: min(0.15 * n**0.5 - 1.96, 0.87),
    "a design prior": lambda n: (0.2 * n**0.5 - 1.96) / (1 + 0.03 * n) ** 0.5,
}


@pytest.mark.parametrize("shape", AWKWARD)
@pytest.mark.parametrize("start", [100, 600, 5000])
def test_any_rising_power_is_bracketed(shape, start):
    probit = AWKWARD[shape]
    (n, _), exact = bracketed(probit, 0.8, start), first_with(probit, 0.8)
    # Within two standard errors of the target, no simulation could tell a smaller size from it.
    assert exact <= n and (n <= 1.01 * exact or probit(n) - ndtri(0.8) <= 0.004)


def test_a_power_that_stays_short_is_followed_to_the_largest_size():
    n, tried = bracketed(lambda n: 0.83, 0.8, 500, high=20_000)
    assert n is None and tried[-1] == 20_000


@pytest.mark.parametrize(("null", "alternative"), [(0.1, 0.25), (0.2, 0.4), (0.5, 0.65)])
@pytest.mark.parametrize("target", [0.8, 0.9])
@pytest.mark.parametrize("miss", [0.9, 1.15])
def test_the_first_tooth_of_an_exact_binomial_test_is_found(null, alternative, target, miss):
    def probit(n):
        return ndtri(max(stats.binom.sf(stats.binom.isf(0.05, n, null), n, alternative), 1e-9))

    exact = first_with(probit, target)
    one_count = 1 / (exact * alternative * (1 - alternative)) ** 0.5
    assert bracketed(probit, target, round(miss * exact), one_count)[0] == exact


def share_above(trials, z):
    return np.mean(trials.posteriors["posterior"][-1, 0] >= logit_of(z))


def test_a_rough_anchor_does_not_pass_its_noise_to_the_null_trials():
    precise, errors = brownian(0.0, 1, 50_000, 0), []
    for seed in range(1, 11):
        lines = Extrapolation(150, precise, 120, brownian(0.0, 1, 1000, seed))
        errors.append(share_above(lines.at(115), 1.96) - 0.025)
    assert np.median(np.abs(errors)) < 3 * (0.025 / 50_000) ** 0.5


def test_null_trials_that_do_change_with_n_keep_their_slope():
    lines = Extrapolation(150, brownian(0.0, 1, 50_000, 0), 120, brownian(-0.2, 1, 50_000, 1))
    assert share_above(lines.at(120), 1.96) == pytest.approx(stats.norm.sf(2.16), abs=0.002)


@pytest.mark.parametrize("n", [40, 220])
def test_far_beyond_two_anchors_of_counts_the_power_keeps_its_course(n):
    a, b = (brownian(0.25 * m**0.5, 1, 200_000, m, step=4 / m**0.5) for m in (100, 116))
    found = ndtri(share_above(Extrapolation(100, a, 116, b).at(n), 1.96))
    # Half of the step between two counts.
    assert found == pytest.approx(0.25 * n**0.5 - 1.96, abs=0.2)


def z_test(alpha, power, trials, **tables):
    return {
        "model": {"name": "normal", "sd": 1.0},
        "hypothesis": {"lower": 0},
        "analyses": {"spacing": [1]},
        "scenarios": {
            "null": {"control": 0, "effect": 0},
            "alternative": {"control": 0, "effect": 0.5},
        },
        "success": {"alpha": alpha},
        "search": {"power": power},
        "simulation": {"trials": trials, "training": 0.1},
    } | tables


def z_test_size(alpha, power):
    return 16 * (ndtri(1 - alpha) + ndtri(power)) ** 2


def half_width(result):
    return (result.n_interval[1] - result.n_interval[0]) / 2


def test_an_alpha_too_small_for_the_usual_curves(monkeypatch):
    monkeypatch.setattr(anchors, "_CURVE_TRIALS", 2000)
    result = seqstan.design(z_test(2e-4, 0.999, 200_000), **QUIET)
    assert abs(result.n - z_test_size(2e-4, 0.999)) < 1.5 * half_width(result) < 0.06 * result.n
    assert all(point["success_thresholds"][0] for point in result.search["curve"])


def test_a_recalibrated_threshold_rests_on_the_most_trials():
    result = seqstan.design(z_test(0.025, 0.9, 20_000), **QUIET)
    again = seqstan.recalibrate(result, {"search.power": 0.8}, **QUIET)
    assert again["trials"] == 20_000
    assert again.success["thresholds"][0] == pytest.approx(0.975, abs=3 * (0.025 / 20_000) ** 0.5)
    # Three standard errors, mostly of the power on the slope's 2,500 trials.
    assert again.n == pytest.approx(z_test_size(0.025, 0.8), rel=0.075)
    assert again.n_interval[0] < z_test_size(0.025, 0.8) < again.n_interval[1]


ONE_ARM = binomial(
    (0.2,),
    (0.5,),
    hypothesis={"lower": 0.2},
    analyses={"spacing": [1]},
    success={"thresholds": 0.95},
    simulation={"trials": 20_000, "training": 0.1},
)


def test_a_search_that_is_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr(search, "_MOST_SIMULATIONS", 1)
    monkeypatch.setattr(search.Search, "_first_answer", lambda self: 30)
    result = seqstan.design(ONE_ARM, {"search.anchors": [10, 20]}, **QUIET)
    assert result.n == 30 > smallest_n(ONE_ARM, range(2, 30))
    assert any("did not finish" in warning for warning in result.warnings)
    monkeypatch.setattr(search.Search, "_first_answer", lambda self: 4)
    with pytest.raises(seqstan.SeqstanError, match=r"did not finish.*none up to n = 4"):
        seqstan.design(ONE_ARM, {"search.anchors": [10, 20]}, **QUIET)
