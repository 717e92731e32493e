import numpy as np
import pytest
from scipy import stats

from seqstan.checking.ranks import Allowance, compare_with_normal, rank_scores


@pytest.mark.parametrize("values", [2, 10**9], ids=["tied", "distinct"])
def test_the_score_of_one_more_draw_is_standard_normal(values):
    rng = np.random.default_rng(1)
    draws = rng.integers(values, size=(10, 20_000)).astype(float)
    assert stats.kstest(rank_scores(draws[0], draws[1:], rng), "norm").pvalue > 0.001


def test_false_alarms_come_at_the_stated_rate():
    scores = np.random.default_rng(2).normal(size=(4000, 50))
    alarms = sum(compare_with_normal("x", row, Allowance()).p_value < 0.05 for row in scores)
    # The mean and the spread are independent, and each takes half of the rate.
    assert stats.binomtest(alarms, len(scores), 1 - 0.975**2).pvalue > 0.001


@pytest.mark.parametrize(
    ("shift", "sd", "fault"),
    [
        (0.5, 1, "lies above"),
        (-0.5, 1, "lies below"),
        (9, 1, "lies above"),
        (0, 0.7, "misses the truth"),
        (0, 1.5, "too wide"),
    ],
)
def test_each_fault_is_found_and_named(shift, sd, fault):
    rng = np.random.default_rng(3)
    scores = rank_scores(rng.normal(size=200), rng.normal(shift, sd, (150, 200)), rng)
    test = compare_with_normal("x", scores, Allowance())
    assert fault in test.fault and test.p_value < 1e-4


def test_an_allowance_forgives_only_what_it_covers():
    scores, allowance = np.random.default_rng(4).normal(size=2000), Allowance(0.4, 1.2)
    assert compare_with_normal("x", 1.1 * scores + 0.3, allowance).p_value > 0.5
    for worse in (scores + 0.6, 1.4 * scores):
        assert compare_with_normal("x", worse, allowance).p_value < 1e-6
