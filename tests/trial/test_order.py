"""Patients come in order of enrolment, in permuted blocks or by coin toss, in every course."""

from collections import Counter

import numpy as np
import pytest
from scipy import stats

import seqstan
from seqstan.models.registry import build_model
from seqstan.trial.patients import Patients

TRIALS = 3000
NO_EFFECT = {"delta": np.zeros(TRIALS)}


class Drifting(seqstan.Model):
    stan_file = "unused.stan"
    vectorised = True

    def simulate(self, parameters, patients, rng):
        return {"outcome": rng.normal(-patients.position / 68, size=patients.shape)}

    def stan_data(self, patients):
        return {}


class Surviving(seqstan.SurvivalModel):
    stan_file = "unused.stan"
    vectorised = True
    stan_data = Drifting.stan_data

    def time_at_hazard(self, parameters, patients, hazard):
        return hazard * 10

    def cumulative_hazard(self, parameters, patients, time):
        return time / 10


BOTH = pytest.mark.parametrize("kind", [Drifting, Surviving])


def course_of(kind, accrual=None, **analyses):
    spec = {
        "model": {"object": kind},
        "hypothesis": {"lower": 0.0},
        "analyses": analyses,
        "scenarios": {"null": {"delta": 0.0}},
        "success": {"thresholds": 0.975},
    }
    spec = seqstan.Spec.load(spec, {"accrual": accrual})
    return build_model(spec).course(spec, analyses["sizes"][0])


def whole_and_continued(course):
    """The last analysis of fresh trials, and of one trial's futures, and that trial's interim."""
    rng = np.random.default_rng(1)
    looks = course.run(NO_EFFECT, TRIALS, rng)
    interim = looks[0].patients.trial(0)
    return looks[-1].patients, course.finish(interim, NO_EFFECT, TRIALS, rng), interim


def assert_uniform(blocks, treated, arrangements):
    assert ((blocks == 0).sum(axis=1) == treated).all()
    counts = list(Counter(map(tuple, blocks)).values())
    assert len(counts) == arrangements and stats.chisquare(counts).pvalue > 1e-4


@BOTH
def test_each_stage_has_blocks_of_its_own_ratio_in_trials_and_in_futures(kind):
    course = course_of(kind, sizes=[8, 20, 26], allocation=["1:1", "2:1", "1:1"])
    whole, futures, interim = whole_and_continued(course)
    assert_uniform(whole["arm"][:, :8].reshape(-1, 4), 2, 6)
    assert_uniform(whole["arm"][:, :8], 4, 36)  # one block says nothing of the next
    assert (futures["arm"][:, :8] == interim["arm"]).all()
    for arm in (whole["arm"], futures["arm"]):
        assert_uniform(arm[:, 8:20].reshape(-1, 6), 4, 15)
        assert_uniform(arm[:, 20:24], 2, 6)
        assert_uniform(arm[:, 24:], 1, 2)


@BOTH
def test_simple_randomization_tosses_a_coin_for_each_patient(kind):
    course = course_of(kind, sizes=[6, 12], allocation=["1:1", "3:1"], randomization="simple")
    whole, futures, _ = whole_and_continued(course)
    for arm, share in [
        (whole["arm"][:, :6], 0.5),
        *((p["arm"][:, 6:], 0.75) for p in (whole, futures)),
    ]:
        np.testing.assert_allclose((arm == 0).mean(axis=0), share, atol=4 * 0.5 / TRIALS**0.5)
        np.testing.assert_allclose(np.corrcoef(arm.T), np.eye(6), atol=4 / TRIALS**0.5)


@BOTH
@pytest.mark.parametrize("randomization", ["blocked", "simple"])
def test_the_reported_arm_sizes_are_those_of_the_patients(kind, randomization):
    course = course_of(kind, sizes=[7, 16, 29], allocation="1.4:1", randomization=randomization)
    looks = course.run(NO_EFFECT, TRIALS, np.random.default_rng(1))
    for look, plan in zip(looks, course.planned_sizes(), strict=True):
        treated = look.patients.in_arm("treatment").sum(axis=1)
        assert (treated == look.measures["treatment"]).all()
        assert (treated == plan["treatment"]).all() == (randomization == "blocked")


def test_futures_complete_the_open_block_and_keep_the_order_of_entry():
    accrual = {"patients": 40, "rate": 1.0}
    course, rng = (
        course_of(Surviving, accrual, sizes=[5, 38], count="events"),
        np.random.default_rng(1),
    )
    interims, some = course.run(NO_EFFECT, TRIALS, rng)[0].patients, {"delta": np.zeros(50)}
    trials = [interims.trial(number) for number in range(20)]
    assert {trial.size % 4 for trial in trials} == {0, 1, 2, 3}
    for trial in trials:
        futures = course.finish(trial, some, 50, rng)
        assert (futures["arm"].reshape(-1, 4).sum(axis=1) == 2).all()
        assert (np.diff(futures["entry"]) > 0).all()
        ended = trial["at_risk"] == 0
        assert (futures["time"][:, : trial.size][:, ended] == trial["time"][ended]).all()


def test_a_real_trial_that_left_its_plan_returns_to_it_after_its_pending_patients():
    course, arms = course_of(Drifting, sizes=[8, 24]), ("treatment", "control")
    observed = Patients(arms, {"arm": np.zeros(6, int), "outcome": 0.0})
    pending = Patients(arms, {"arm": np.array([0, 0, 1])})
    futures = course.finish(observed, NO_EFFECT, TRIALS, np.random.default_rng(1), pending)
    assert (futures["arm"][:, :9] == [0] * 8 + [1]).all()
    assert (futures.in_arm("treatment").sum(axis=1) == 12).all()
    assert np.ptp(futures["arm"][:, 9:], axis=0).all()


def test_a_time_trend_goes_on_in_futures_from_where_the_trial_stands():
    _, futures, _ = whole_and_continued(course_of(Drifting, sizes=[34, 68]))
    trend = -np.arange(35, 69) / 68
    np.testing.assert_allclose(futures["outcome"][:, 34:].mean(axis=0), trend, atol=4 / TRIALS**0.5)


@pytest.mark.parametrize("randomization", ["blocked", "simple"])
def test_a_time_trend_does_not_pass_for_an_effect(randomization):
    """With each stage's treated patients first, this trend would more than double the error."""
    course = course_of(Drifting, sizes=[34, 68], randomization=randomization)
    final = course.run({"delta": np.zeros(20_000)}, 20_000, np.random.default_rng(1))[-1].patients
    arms = [np.ma.array(final["outcome"], mask=~final.in_arm(arm)) for arm in final.arms]
    moments = [m for a in arms for m in (a.mean(axis=1), a.std(axis=1, ddof=1), a.count(axis=1))]
    p_value = stats.ttest_ind_from_stats(*map(np.asarray, moments), alternative="greater").pvalue
    # Blocks balance the trend, which then only widens the estimated sd, by sqrt(1 + 1/12).
    widening = (1 + 1 / 12) ** 0.5 if randomization == "blocked" else 1
    exact = stats.t.sf(stats.t.isf(0.025, 66) * widening, 66)
    assert (p_value < 0.025).mean() == pytest.approx(exact, abs=4 * (0.025 / 20_000) ** 0.5)
