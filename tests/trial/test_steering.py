"""Trials whose decisions change their later patients, for every kind of observation."""

from itertools import pairwise

import numpy as np
import pytest

from seqstan.trial.course import has_outcomes
from seqstan.trial.patients import first_rows
from seqstan.trial.steering import final_sizes
from tests.trial.courses import (
    ARMS,
    KINDS,
    RATE,
    Exponential,
    assert_same_law,
    course_of,
    figures,
    parameters,
    steered,
    walk,
)
from tests.trial.plain import plain_trials

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
EVERY_KIND = pytest.mark.parametrize("kind", KINDS)
RULES = pytest.mark.parametrize("places", ["lost", "shared", "adaptive"])
TRIALS = 2000


def means(seen):
    return (seen[:, 2] + 1) / (seen[:, 1] + 1)


def drop_the_worse(seen, weights):
    return weights * (means(seen) >= means(seen)[:, [2]])


def favour_the_better(seen, weights):
    return means(seen) ** 4


def rule_for(places):
    return favour_the_better if places == "adaptive" else drop_the_worse


def enrolled(look):
    by_arm = np.stack([look.measures[arm] for arm in ARMS], axis=-1)
    return np.broadcast_to(by_arm, (look.patients.shape[0], len(ARMS)))


def measure(look, name):
    return np.broadcast_to(look.measures[name], look.patients.shape[0])


@EVERY_KIND
@RULES
def test_steered_trials_agree_with_plain_ones(kind, places):
    looks, _ = walk(course_of(kind, randomization="simple"), TRIALS, places, rule_for(places))
    for look, plain in zip(
        looks, plain_trials(kind, TRIALS, places, rule_for(places)), strict=True
    ):
        ours = figures(look.patients), enrolled(look), measure(look, "time")
        for found, expected in zip((*ours, figures(look.followed_up)), plain, strict=True):
            assert_same_law(found, expected)


@EVERY_KIND
@pytest.mark.parametrize("places", ["lost", "shared"])
@pytest.mark.parametrize("randomization", ["blocked", "simple"])
def test_a_trial_in_which_nobody_leaves_is_as_planned(kind, places, randomization):
    ratios = "2:1:2" if kind == "events" else ["1:0:1", "1:3:1", "2:1:2"]
    accrual = None if kind in ("visits", "events") else {"rate": RATE, "delay": 0.67}
    course = course_of(kind, accrual, randomization=randomization, allocation=ratios)
    planned = course.run(parameters(TRIALS), TRIALS, np.random.default_rng(3), follow_up=True)
    looks, _ = walk(course, TRIALS, places, lambda seen, weights: weights)
    for look, expected in zip(looks, planned, strict=True):
        assert list(look.patients) == list(expected.patients)
        assert list(look.measures) == list(expected.measures)
        assert_same_law(figures(look.patients), figures(expected.patients))
        assert_same_law(figures(look.followed_up), figures(expected.followed_up))
        for name in look.measures:
            assert_same_law(measure(look, name), measure(expected, name))


@pytest.mark.parametrize("kind", ["rows", "visits", "times", "events"])
@RULES
def test_later_analyses_have_the_same_past(kind, places):
    looks, _ = walk(course_of(kind), 200, places, rule_for(places))
    for before, after in pairwise(looks):
        then, now = before.followed_up, first_rows(after.followed_up, before.followed_up.size)
        there = then["count"] > 0
        assert (now["count"][there] > 0).all() and (now["arm"] == then["arm"])[there].all()
        if "event" in then:
            name, there = "time", then["event"] & now["event"] > 0
        else:
            name = "y"
        np.testing.assert_array_equal(now[name][there], then[name][there])


@EVERY_KIND
@pytest.mark.parametrize("places", ["lost", "shared"])
def test_an_arm_that_has_left_keeps_its_patients_and_gets_no_more(kind, places):
    course = course_of(kind)
    looks, _ = walk(course, 500, places, lambda seen, weights: weights * [0, 1, 1])
    first, *later = (enrolled(look) for look in looks)
    assert all((each[:, 0] == first[:, 0]).all() for each in later)
    assert (later[-1][:, 1:].sum(axis=1) > first[:, 1:].sum(axis=1)).all()


def test_a_stage_that_reaches_further_than_the_plan_would_is_steered_to_its_end(monkeypatch):
    """The arm that leaves has nearly all the events, so the next analysis comes much later."""
    monkeypatch.setattr("tests.trial.courses.MEANS", np.array([0.01, 30, 30]))
    course = course_of("events", {"rate": RATE, "patients": 300}, sizes=[5, 10, 20])
    looks, _ = walk(course, 50, "shared", lambda seen, weights: weights * [0, 1, 1])
    assert (enrolled(looks[1])[:, 0] == enrolled(looks[0])[:, 0]).all()
    assert enrolled(looks[1]).sum(axis=1).mean() > 4 * enrolled(looks[0]).sum(axis=1).mean()


def test_stages_share_no_random_numbers():
    outcomes = steered(course_of("rows"), np.ones((2, 20, len(ARMS))), "lost").patients["y"]
    assert np.unique(outcomes).size == outcomes.size


@RULES
@pytest.mark.parametrize("randomization", ["blocked", "simple"])
@pytest.mark.parametrize("delay", [0, 0.7, 2, 3.1, 9])
def test_carried_sums_change_nothing(places, randomization, delay):
    accrual, sizes = {"rate": RATE, "delay": delay}, [20, 40, 50, 70, 90]
    course = course_of("sums", accrual, sizes=sizes, randomization=randomization)
    looks, weights = walk(course, 50, places, rule_for(places))
    carried = None
    for held, expected in enumerate(looks):
        look = steered(course, weights[:held], places, carried=carried)
        carried = look.carried
        for part in ("patients", "followed_up", "measures", "carried"):
            np.testing.assert_equal(dict(getattr(look, part)), dict(getattr(expected, part)))
    assert carried["y"].shape == (50, len(ARMS))


@pytest.mark.parametrize("places", ["lost", "adaptive"])
def test_many_analyses_of_events_draw_each_patient_only_a_few_times(places, monkeypatch):
    accrual = {"rate": 40, "patients": 900}
    course, drawn = course_of("events", accrual, sizes=list(range(40, 801, 40))), []
    _, weights = walk(course, 20, places, rule_for(places))
    draw = Exponential.time_at_hazard

    def counted(self, parameters, patients, hazard):
        drawn.append(patients.size)
        return draw(self, parameters, patients, hazard)

    monkeypatch.setattr(Exponential, "time_at_hazard", counted)
    steered(course, weights[:-1], places)
    assert 900 <= sum(drawn) <= (900 if places == "lost" else 4 * 900)


@EVERY_KIND
@pytest.mark.parametrize("places", ["lost", pytest.param("shared", marks=pytest.mark.slow)])
def test_futures_continue_a_trial_that_has_dropped_an_arm(kind, places):
    trials, course, rng = 400, course_of(kind), np.random.default_rng(4)
    weights = np.tile([0, 1, 1], (2, trials, 1))
    interim, last = steered(course, weights[:1], places), steered(course, weights, places)
    finals = final_sizes(course.allocation, 1, enrolled(interim), weights[0] > 0, places)
    futures = {True: [], False: []}
    for number, (final, sizes) in enumerate(zip(finals, enrolled(interim), strict=True)):
        trial, continued = interim.patients.trial(number), course.towards(final, sizes)
        for enrolling, found in futures.items():
            future = continued.finish(trial, parameters(1), 1, rng, enrolling=enrolling)
            found.append(figures(future)[0])
    assert (np.array(futures[False])[:, 0] == enrolled(interim)).all()
    # Both continue the same interims, so only what they add can differ.
    seen = figures(interim.patients)
    assert_same_law(futures[False] - seen, figures(interim.followed_up) - seen)
    added, expected = futures[True] - seen, figures(last.patients) - seen
    # Whole patients are shared out by rounding in the one, and at random in the other.
    assert added[:, 0].mean(axis=0) == pytest.approx(expected[:, 0].mean(axis=0), abs=0.7)
    assert_same_law(added.sum(axis=2), expected.sum(axis=2))


def test_pending_patients_of_a_future_entered_on_their_own_dates():
    course = course_of("times")
    look = steered(course, np.ones((1, 1, len(ARMS))), "lost")
    continued = course.towards([30, 30, 30], enrolled(look)[0])
    future = continued.finish(look.patients.trial(0), parameters(1), 1, np.random.default_rng(7))
    assert future["entry"][0] == pytest.approx(np.arange(1, 91) / RATE)


@EVERY_KIND
@RULES
def test_a_trial_that_has_ended_does_no_harm(kind, places):
    weights = np.zeros((2, 6, len(ARMS)))
    weights[:, 0] = 1
    assert enrolled(steered(course_of(kind), weights, places))[0].sum() > 60


@pytest.mark.parametrize("kind", ["rows", "sums", "visits", "times"])
def test_an_arm_has_no_outcomes_while_its_first_patients_are_pending(kind):
    accrual = {"rate": RATE} | ({} if kind == "visits" else {"delay": 0.2})
    sizes = [8, 60, 90] if kind == "visits" else [30, 60, 90]
    course = course_of(kind, accrual, sizes=sizes, allocation=["1:0:1", "0:1:0", "1:1:1"])
    looks = course.run(parameters(4), 4, np.random.default_rng(5))
    assert (looks[0].measures["b"] > 0).all() and has_outcomes(looks[1].patients).all()
    # Only a model of visits reads patients who are not yet due for the last outcome.
    expected = [True, kind == "visits", True]
    assert (has_outcomes(looks[0].patients) == expected).all()
    assert has_outcomes(looks[0].patients.trial(0)).tolist() == expected


def test_entering_is_not_an_outcome():
    ratios = ["1:0:1", "0:1:0", "1:1:1"]
    course = course_of("visits", {"rate": 2}, allocation=ratios)
    look = course.run(parameters(4), 4, np.random.default_rng(6))[0]
    assert (look.patients.by_arm()[:, 1] == 1).all() and not has_outcomes(look.patients)[:, 1].any()
    course = course_of("times", {"rate": RATE}, sizes=[30, 31, 90], allocation=ratios)
    look = course.run(parameters(4), 4, np.random.default_rng(6))[1]
    assert (look.patients.by_arm()[:, 1] == 1).all() and not has_outcomes(look.patients)[:, 1].any()
