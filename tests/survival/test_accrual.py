"""The [accrual] table, enrolment, and the delay to an outcome in models without event times."""

import numpy as np
import pytest

from seqstan.errors import InputError
from seqstan.spec.accrual import Accrual
from seqstan.trial.enrolment import Pace
from tests.models.bench import Bench
from tests.survival.trials import RPACT_ACCRUAL, assert_mean, course_of, weibull


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"patients_per_event": 2}, "patients_per_event"),
        ({"patients": None, "patients_per_event": 0.5}, "patients_per_event"),
        ({"patients": None}, "patients"),
        ({"duration": None}, "duration"),
        ({"duration": -1}, "duration"),
        ({"rate": 3}, "rate"),
        ({"duration": None, "rate": []}, "rate"),
        ({"duration": None, "rate": [1, 2]}, "rate_changes"),
        ({"duration": None, "rate": 1, "relative_rate": [1]}, "relative_rate"),
        ({"relative_rate": [1, 2, 3], "rate_changes": [5, 5]}, "rate_changes"),
        ({"relative_rate": [1, 2], "rate_changes": [24]}, "rate_changes"),
        ({"dropout": [0.1, 0.1, 0.1]}, "dropout"),
        ({"dropout": [0.1], "dropout_at": [3], "dropout_per": 1}, "dropout_per"),
        ({"duration": None, "random": True}, "random"),
        ({"dropout": 1, "dropout_per": 1}, "dropout"),
        ({"dropout_per": 12}, "dropout_per"),
        ({"dropout": [0.1, 0.1], "dropout_at": [3]}, "dropout_at"),
        ({"dropout": [0.1], "dropout_at": [9], "follow_up": 9}, "dropout_at"),
        ({"follow_up": 10, "visit_every": 3}, "follow_up"),
        ({"delay": 1}, "delay"),
    ],
)
def test_a_fault_names_its_key(changes, key):
    accrual = {name: v for name, v in (RPACT_ACCRUAL | changes).items() if v is not None}
    with pytest.raises(InputError, match=rf"^accrual\.{key}\b"):
        course_of(weibull(accrual, [10, 20]))


@pytest.mark.parametrize(
    ("accrual", "key"),
    [
        (RPACT_ACCRUAL, "patients"),
        ({"delay": 3}, "delay"),
        ({"rate": 1, "delay": 3, "final_follow_up": 2}, "final_follow_up"),
    ],
)
def test_faults_when_patients_are_counted(accrual, key):
    with pytest.raises(InputError, match=rf"^accrual\.{key}\b"):
        course_of(weibull(accrual, [10, 20], "patients"))


def test_allocation_cannot_change_between_event_counts():
    with pytest.raises(InputError, match=r"analyses\.allocation"):
        course_of(weibull(RPACT_ACCRUAL, [9, 20], more={"analyses.allocation": ["2:1", "1:1"]}))


@pytest.mark.parametrize(
    "keys",
    [
        {"follow_up": 3},
        {"final_follow_up": 0},
        {"visit_every": 1},
    ],
)
def test_a_model_without_event_times_refuses_their_keys(keys):
    bench = Bench("binomial", {"accrual": {"rate": 5, **keys}})
    with pytest.raises(InputError, match=rf"accrual\.{next(iter(keys))} = .*no event times"):
        bench.looks(30, 1)


@pytest.mark.parametrize(
    ("pace", "patients", "entries"),
    [
        ({"duration": 10}, 100, [1, 2, 10]),
        ({"rate": 4}, 100, [2.5, 5, 25]),
        ({"rate": [2, 10], "rate_changes": [5]}, 100, [5, 6, 14]),
        ({"rate": [10, 1], "rate_changes": [50]}, 100, [1, 2, 10]),
        ({"rate": [10, 1], "rate_changes": [10]}, 100, [1, 2, 10]),
        ({"duration": 14, "relative_rate": [1, 5], "rate_changes": [5]}, 100, [5, 6, 14]),
    ],
)
def test_patients_enrol_at_the_pace(pace, patients, entries):
    schedule = Pace.of(Accrual(**pace), patients)
    np.testing.assert_allclose(schedule.entry([10, 20, 100]), entries)
    everyone = np.arange(1, patients + 1)
    np.testing.assert_array_equal(schedule.enrolled_by(schedule.entry(everyone)), everyone)


def test_patients_who_wait_for_an_outcome_are_enrolled_but_not_analysed():
    # Stages of 30, allocated 2:1, 1:1 and 1:1. Another 40 enrol during each wait, up to 90.
    looks = Bench("binomial", {"accrual": {"rate": 10, "delay": 4}}).looks(30, 2)
    assert [{name: v.tolist() for name, v in look.measures.items()} for look in looks] == [
        {"treatment": [40], "control": [30], "time": [7]},
        {"treatment": [50], "control": [40], "time": [10]},
        {"treatment": [50], "control": [40], "time": [13]},
    ]
    assert [look.patients["count"][0].sum() for look in looks] == [30, 60, 90]


def test_the_wait_under_simple_randomization():
    overrides = {"accrual": {"rate": 10, "delay": 1.5}, "analyses.randomization": "simple"}
    first = Bench("binomial", overrides).looks(30, 2000)[0]
    assert (first.measures["treatment"] + first.measures["control"] == 45).all()
    assert (first.measures["treatment"] >= first.patients["count"][:, 0]).all()
    assert_mean(first.measures["treatment"], 20 + 7.5)
