"""Simulated trials in calendar time, against closed forms, and their continuation."""

import numpy as np
import pytest
from scipy import stats

from seqstan.errors import InputError
from seqstan.models import calls
from seqstan.models.survival import SurvivalModel
from seqstan.models.weibull import Weibull
from tests.models.bench import Bench
from tests.survival.trials import (
    RPACT_ACCRUAL,
    assert_mean,
    course_of,
    looks_of,
    real_patients,
    weibull,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
HAZARD = np.log(2) / 12
DROPOUT = {"dropout": 0.3, "dropout_per": 12}


def test_analysis_times_match_rpact():
    looks = looks_of(weibull(RPACT_ACCRUAL, [168, 252, 336]), 500)
    # rpact 3.3.4, for 168.2, 252.3 and 336.4 events.
    times = [look.measures["time"].mean() for look in looks]
    assert times == pytest.approx([21.3, 27.5, 36.0], abs=0.3)
    for look, events in zip(looks, [168, 252, 336], strict=True):
        enrolled = look.measures["treatment"] + look.measures["control"]
        assert (look.patients["event"].sum(axis=1) == events).all()
        assert (enrolled == np.minimum(np.floor(21 * look.measures["time"]), 504)).all()
        assert (enrolled == look.patients["count"].sum(axis=1)).all()
        assert not look.measures["short_of_target"].any()


def test_events_under_dropout_a_cap_and_a_delay():
    accrual = {"rate": 10, "delay": 2, "follow_up": 9, "final_follow_up": 5, **DROPOUT}
    looks = looks_of(weibull(accrual, [50, 100], "patients", hazard_ratio=1), 1500)
    leaving = HAZARD - np.log(0.7) / 12
    for look, size, time, enrolled in zip(looks, [50, 100], [7, 15], [70, 100], strict=True):
        followed = time - np.arange(1, size + 1) / 10
        staying = np.exp(-leaving * np.minimum(followed, 9))
        assert_mean(look.measures["events"], (HAZARD / leaving * (1 - staying)).sum())
        assert_mean(look.patients["at_risk"].sum(axis=1), staying[followed < 9].sum())
        assert look.measures["time"] == pytest.approx(time)
        assert (look.measures["treatment"] + look.measures["control"] == enrolled).all()


def test_appendix_d_patients_follow_their_life_table():
    patients = Bench("piecewise_exponential").looks(200, 300)[-1].patients
    time, event = patients["time"], patients["event"] > 0
    assert set(np.unique(time)) == set(range(29))
    assert not patients["at_risk"].any()
    for arm, x2, ratio in [("control", 1, 1), ("treatment", 0, 1.25), ("treatment", 1, 1.4)]:
        group, staying = patients.in_arm(arm) & (patients["x2"] == x2), 1.0
        table = zip([0.055, 0.095, 0.04, 0.02], [0.025, 0.0378, 0.0768, 0.1097], strict=True)
        for week, (hazard, dropout) in enumerate(table):
            assert_mean(((time == 7 * week) & ~event)[group], staying * dropout)
            staying *= 1 - dropout
            risk = 1 - np.exp(-7 * hazard * ratio)
            assert_mean((event & (np.ceil(time / 7) == week + 1))[group], staying * risk)
            staying *= 1 - risk


def test_a_delayed_effect_starts_late():
    bench = weibull(None, [400], "patients", shape=1.5, hazard_ratio=0.4, effect_delay=6)
    patients = looks_of(bench, 100)[0].patients
    treated = patients["time"][patients.in_arm("treatment")]
    for time in (3, 6, 9, 24):
        early, total = np.log(2) * (np.array([min(time, 6), time]) / 12) ** 1.5
        assert_mean(treated > time, np.exp(-early - 0.4 * (total - early)))


@pytest.mark.parametrize(
    ("accrual", "count", "more"),
    [
        ({"patients": 60, "duration": 40, **DROPOUT}, "events", {"analyses.allocation": "2:1"}),
        ({"patients": 60, "rate": 9, "final_follow_up": 9}, "events", {}),
        ({"rate": 2, "delay": 3, "follow_up": 12, "visit_every": 2, **DROPOUT}, "patients", {}),
        (
            {"rate": 2, "final_follow_up": 6, "dropout": [0.2, 0.3], "dropout_at": [0, 4]},
            "patients",
            {"analyses.randomization": "simple", "analyses.allocation": ["3:1", "1:1"]},
        ),
        (DROPOUT, "patients", {}),
    ],
)
def test_a_continued_trial_is_like_an_unbroken_one(accrual, count, more):
    bench = weibull(accrual, [15, 30], count, more, shape=2, hazard_ratio=0.5, effect_delay=2)
    (interim, unbroken), course = looks_of(bench, 300), course_of(bench)

    def totals(patients):
        treated = patients.in_arm("treatment")
        columns = [patients[name] for name in ("count", "time", "event", "at_risk")]
        sums = [(values * weight).sum(axis=1) for values in columns for weight in (1, treated)]
        return np.column_stack([*sums, patients["calendar_time"][:, 0]])

    truth = bench.parameters(5, "other")
    continued = [
        totals(course.finish(interim.patients.trial(i), truth, 5, bench.rng)).mean(axis=0)
        for i in range(300)
    ]
    for differences in (np.array(continued) - totals(unbroken.patients)).T:
        assert_mean(differences, 0)


def test_an_event_target_out_of_reach_ends_with_follow_up():
    bench = weibull({"patients": 40, "duration": 4, "follow_up": 12}, [10, 20, 500], hazard_ratio=1)
    _, second, last = looks_of(bench, 2000)
    assert_mean(second.measures["short_of_target"], stats.binom.cdf(19, 40, 0.5))
    assert last.measures["short_of_target"].all()
    short = second.measures["short_of_target"] > 0
    assert not second.patients["at_risk"][short].any()
    assert (second.measures["time"][short] == last.measures["time"][short]).all()
    assert last.measures["time"].max() == pytest.approx(16)

    ended = second.patients.trial(short.argmax())
    final = course_of(bench).finish(ended, bench.parameters(3, "other"), 3, bench.rng)
    assert (final["event"].sum(axis=1) == ended["event"].sum()).all()
    assert final["time"].sum(axis=1) == pytest.approx(ended["time"].sum())


def test_final_follow_up_limits_the_wait_for_events():
    looks = looks_of(weibull({**RPACT_ACCRUAL, "final_follow_up": 12}, [168, 336]), 200)
    time, short = looks[1].measures["time"], looks[1].measures["short_of_target"]
    assert ((time == 36) == short).all()
    assert 0 < short.mean() < 1
    assert time.max() == 36


def test_accrual_may_end_before_the_first_analysis():
    bench = weibull({"patients": 100, "duration": 0.01}, [50, 80], hazard_ratio=1)
    first, _ = looks_of(bench, 1000)
    assert (first.measures["treatment"] == 50).all()
    # The 50th of 100 exponential times, after a mean entry of 0.005.
    assert_mean(first.measures["time"], 0.005 + (1 / np.arange(51, 101)).sum() / HAZARD)
    final = course_of(bench).finish(
        first.patients.trial(0), bench.parameters(9, "other"), 9, bench.rng
    )
    assert final.shape == (9, 100)
    assert (final["event"].sum(axis=1) == 80).all()


def test_who_is_at_risk_in_real_data():
    bench = weibull({"patients": 8, "duration": 8, "follow_up": 10}, [1, 6])
    course = course_of(bench)
    columns = {"arm": [0, 1, 0, 1], "time": [10, 2, 3.0, 1], "event": [0, 1.0, 0, 0]}
    plain = course.observe(real_patients(**columns))
    assert plain["at_risk"].tolist() == [0, 0, 1, 1]
    assert plain["entry"][2:].tolist() == [7, 9]
    assert course.size_of(plain) == 1

    full = real_patients(**columns, dropped_out=[0, 0, 1, 0], entry=[100, 103, 104, 119.0])
    observed, pending = course.observe(full), real_patients(arm=np.array([0]))
    assert observed["at_risk"].tolist() == [0, 0, 0, 1]
    final = course.finish(observed, bench.parameters(50, "other"), 50, bench.rng, pending)
    assert (final["time"][:, :3] == [10, 2, 3]).all()
    assert (final["time"][:, 3] > 1).all()
    assert final["entry"][0, 3:].tolist() == [19, 20, 20, 21, 22]
    assert (final.in_arm("treatment").sum(axis=1) == 4).all()


def test_censored_patients_have_left_when_only_completed_follow_up_is_analysed():
    course = course_of(weibull({"follow_up": 10}, [2, 4], "patients"))
    columns = {"arm": [0, 1], "time": [3.0, 4.0], "event": [0, 0]}
    assert not course.observe(real_patients(**columns))["at_risk"].any()
    assert course.observe(real_patients(**columns, dropped_out=[0, 0]))["at_risk"].all()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": [30.0]}, "follow_up = 10"),
        ({"time": [0.0]}, "event at time 0"),
        ({"time": [1.0], "dropped_out": [2]}, "dropped_out"),
    ],
)
def test_impossible_real_data_are_refused(columns, message):
    course = course_of(weibull({"follow_up": 10}, [2, 4], "patients"))
    with pytest.raises(InputError, match=message):
        course.observe(real_patients(arm=[0], event=[1], **columns))


class Cure(SurvivalModel):
    """The chance of never having an event is exp(-1) in either arm."""

    stan_file = Weibull.stan_file

    def cumulative_hazard(self, parameters, patients, time):
        return 1 - np.exp(-time / parameters["control_median"])

    def stan_data(self, patients):
        return {}

    def delta(self, parameters):
        return parameters["hazard_ratio"]


def test_a_users_model_needs_only_its_cumulative_hazard():
    more = {"model": {"object": Cure()}}
    bench = weibull({"patients": 50, "duration": 5}, [10, 50], more=more)
    interim, last = looks_of(bench, 100)
    events = last.patients["time"][last.patients["event"] > 0]
    assert_mean(last.patients["event"], 1 - np.exp(-1))
    assert_mean(events < 12, np.expm1(np.expm1(-1)) / np.expm1(-1))
    assert np.isfinite(last.patients["time"]).all()
    observed = calls.one_trial(bench.model, interim.patients, 0)
    final = course_of(bench).finish(observed, bench.parameters(100, "other"), 100, bench.rng)
    left = np.append(observed["time"][observed["event"] == 0], np.zeros(50 - observed.size))
    assert_mean(final["event"].sum(axis=1), 10 - np.expm1(-np.exp(-left / 12)).sum())
