"""Random arrivals, dropout, and analyses by the number enrolled or by the calendar."""

import numpy as np
import pytest
from scipy import stats

from seqstan.errors import InputError
from seqstan.spec.accrual import Accrual
from seqstan.trial.enrolment import Pace
from seqstan.trial.timetable import at_random
from tests.models.bench import Bench
from tests.trial.courses import (
    KINDS,
    assert_same_law,
    course_of,
    figures,
    parameters,
    timed_course,
    walk,
)
from tests.trial.plain import plain_trials
from tests.trial.test_steering import enrolled, measure, rule_for

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TRIALS, LOST = 2000, (0.4, 0.1, 0.2)
WAYS = [
    (
        kind,
        {"random": random, "count": count} | ({"lost": LOST} if kind in ("rows", "sums") else {}),
    )
    for kind in KINDS
    for count in ([None] if kind == "events" else [None, "enrolled", "time"])
    for random in (False, True)
    if random or count or kind in ("rows", "sums")
]
EVERY_WAY = pytest.mark.parametrize(("kind", "way"), WAYS, ids=str)


def assert_like_plain(looks, plain):
    for look, expected in zip(looks, plain, strict=True):
        ours = figures(look.patients), enrolled(look), measure(look, "time")
        for found, each in zip((*ours, figures(look.followed_up)), expected, strict=True):
            assert_same_law(found.round(6), each.round(6))


@EVERY_WAY
def test_trials_that_never_stop_agree_with_plain_ones(kind, way):
    course = timed_course(kind, **way, randomization="simple")
    looks = course.run(parameters(TRIALS), TRIALS, np.random.default_rng(1), follow_up=True)
    assert_like_plain(
        looks, plain_trials(kind, TRIALS, "lost", lambda seen, weights: weights, **way)
    )


@EVERY_WAY
@pytest.mark.parametrize("places", ["lost", "adaptive"])
def test_steered_trials_agree_with_plain_ones(kind, way, places):
    course = timed_course(kind, **way, randomization="simple")
    looks, _ = walk(course, TRIALS, places, rule_for(places))
    assert_like_plain(looks, plain_trials(kind, TRIALS, places, rule_for(places), **way))


@pytest.mark.parametrize("count", [None, "enrolled", "time"])
def test_blocks_keep_a_grouped_models_arms_even_wherever_a_trial_is_cut(count):
    course = timed_course("sums", random=True, count=count)
    for look in course.run(parameters(500), 500, np.random.default_rng(1)):
        assert (
            np.ptp(look.patients["count"], axis=1).max()
            <= 1
            >= np.ptp(enrolled(look), axis=1).max()
        )


def test_arrivals_follow_a_rate_that_changes():
    pace = Pace.of(Accrual(rate=(2, 10), rate_changes=(5,)), 400)
    found = at_random(pace, "time", [3, 8, 60], [2.0], 20_000, np.random.default_rng(1))
    rng = np.random.default_rng(2)
    gains = rng.poisson([2, 4, 14, 20], (20_000, 4)).cumsum(axis=1)  # by times 1, 3, 6 and 8
    assert_same_law(found.enrolled[:, :2], gains[:, [1, 3]])
    assert_same_law(found.enrolled[:, :2] - found.due[:, :2, 0], np.diff(gains)[:, [0, 2]])
    assert (found.due[:, 2] == 400).all()


def test_a_result_gives_the_spread_of_each_date():
    import seqstan

    spec = {
        "model": {"name": "normal", "sd": 1},
        "hypothesis": {"lower": 0},
        "analyses": {"sizes": [40, 100]},
        "accrual": {"rate": 5, "random": True, "delay": 2},
        "scenarios": {"null": {"control": 0, "treatment": 0}},
        "success": {"thresholds": 0.975},
        "simulation": {"trials": 20_000, "training": 0.25},
    }
    result = seqstan.evaluate(spec, jobs=1, progress=False)
    exact = 2 + stats.gamma.ppf([0.05, 0.95], [[40], [100]]) / 5
    # A 5% quantile's standard error is 2.1 sds over the root of the trials.
    found = result.scenarios["null"]["analysis_time_intervals"]
    np.testing.assert_allclose(found, exact, atol=4 * 2.2 * 2 / 20_000**0.5)
    assert "In 90% of trials" in str(result)


@pytest.mark.parametrize(
    "name", ["binomial", "logistic", "ordinal", "repeated_measures", "weibull"]
)
def test_a_scenario_replaces_the_dropout_but_a_prediction_keeps_the_plans(name):
    changes = {"accrual.dropout": 0.1, "accrual.dropout_per": None, "accrual.dropout_at": None}
    bench = Bench(name, changes | {"scenarios.alternative.dropout": [0.5, 0.0], "priors": None})
    course = bench.model.course(bench.spec, 200)

    def shares_seen(patients):
        seen = (
            patients["count"] * (patients["time"] > 0) if name == "weibull" else patients["count"]
        )
        if name == "repeated_measures":
            seen = seen * ~np.isnan(patients["outcome"][..., -1])
        by_arm = patients.with_columns({"count": seen}).by_arm().mean(axis=0)
        return by_arm / [course.planned_sizes()[-1][arm] for arm in patients.arms]

    for scenario, expected in (("null", [0.9, 0.9]), ("alternative", [0.5, 1])):
        last = bench.looks(200, 300, scenario)[-1].patients
        assert shares_seen(last) == pytest.approx(expected, abs=4 * 0.5 / (300 * 200) ** 0.5)
    if name != "weibull":
        nobody = last.select((0, slice(0))) if name != "binomial" else None
        if nobody is None:
            nobody = last.select(0).with_columns({"count": 0, "outcome": 0})
        futures = course.finish(nobody, bench.parameters(300, "null"), 300, bench.rng)
        assert shares_seen(futures) == pytest.approx([0.9, 0.9], abs=4 * 0.3 / (300 * 200) ** 0.5)


@pytest.mark.parametrize(
    ("kind", "accrual", "analyses", "message"),
    [
        ("rows", {"dropout": 0.1, "dropout_per": 3}, {}, "without a delay no time passes"),
        ("rows", {"dropout": [0.1, 0.2]}, {}, "one for each of a, b, control"),
        ("rows", {"rate": 1, "patients": 90}, {}, "n sets the number of patients"),
        ("rows", {}, {"count": "enrolled"}, "needs the pace of enrolment"),
        ("rows", {"rate": 1}, {"count": "time"}, "needs the number of patients"),
        ("rows", {"rate": 1, "patients": 95, "delay": 2}, {"count": "time"}, "known at time 97"),
        ("times", {"rate": 1, "delay": 2}, {"count": "enrolled"}, "counts patients waits for them"),
    ],
)
def test_a_plan_that_cannot_be_run_says_why(kind, accrual, analyses, message):
    with pytest.raises(InputError, match=message):
        course_of(kind, accrual, **analyses)
