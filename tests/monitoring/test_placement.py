"""Which analysis new data are taken for, and what each may spend."""

import numpy as np
import pytest

from seqstan import InputError
from seqstan.inputs.trial_data import TrialData
from seqstan.interim.patients import take_in
from seqstan.monitoring.history import History
from seqstan.monitoring.placement import Asked, place
from seqstan.monitoring.schedule import Schedule, Stage, spec_at
from seqstan.simulation.job import Job
from seqstan.simulation.policies import thresholds_of
from seqstan.simulation.study import prepare_study
from tests.monitoring.trials import KNOWN_SD, planned, spent_at

LISTED = {"success": {"alpha": [0.004, 0.01, 0.025]}}


def job_of(changes=None):
    study = prepare_study(KNOWN_SD | (changes or {}))
    return Job(study.spec, study.model, study.program, study.engine, 100)


def numbers(job, *steps):
    """Each analysis' number, with a + if it is added. A step is a size, or one with flags."""
    history, found = History(), []
    for step in steps:
        size, flags = step if isinstance(step, tuple) else (step, {})
        columns = {"arm": np.arange(size) % 2, "outcome": np.zeros(size)}
        file = TrialData(columns, np.zeros(size, bool), {"sha256": str(size)}, ())
        placed = place(job, history, take_in(job, columns, file.pending), file, Asked(**flags))
        stage = placed.stage
        own = {"held": True, "design_analysis": stage.like + 1, "design_n": stage.size}
        own |= {"added": stage.added, "n_by_arm": None, "rules": {}}
        record = {
            "analysis": placed.number,
            "analyses": 3 + sum(each.added for each in (*placed.held, stage)),
            "n": size,
            "decision": "failure" if stage.like == 2 else "continue",
            "arms": {},
            "data": file.record,
            "trial": {"overrun": placed.overruns, "planned_thresholds": False, "schedule": [own]},
        }
        history = History([*history.records, record], columns)
        found.append("overrun" if placed.overruns else f"{placed.number}{'+' * stage.added}")
    return " ".join(found)


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([120, 230, 330], "1 2 3"),
        ([120, 230, 270], "1 2 3"),
        ([70, 140, 330], "1 2 3"),
        ([210, 300], "2 3"),
        ([100, 300], "1 3"),
        ([100, 200, 245, 300], "1 2 3+ 4"),
        ([100, (150, {"extra": True}), 200, 300], "1 2+ 3 4"),
        ([100, (296, {"analysis": 2}), 300], "1 2 3"),
        ([100, 200, (240, {"analysis": 3})], "1 2 3"),
        ([100, 100, (98, {"analysis": 1}), 200], "1 1 1 2"),
        ([100, 200, 300, 300, 320], "1 2 3 3 overrun"),
    ],
)
def test_sizes_are_placed_among_the_analyses(steps, expected):
    assert numbers(job_of(), *steps) == expected


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([100, 110], "--analysis 1 to repeat the last one, --analysis 2, or --extra"),
        ([100, 290], "--analysis 2, --analysis 3, or --extra"),
        ([100, 200, 190], "older than those of analysis 2: they have 190 patients, against 200"),
        ([100, 200, (100, {"analysis": 2})], "the very data of analysis 1"),
        ([100, 200, (210, {"analysis": 1})], "from 2 to 3. Later analyses have built"),
        ([100, (100, {"analysis": 2})], "cannot be a later one"),
        ([100, (300, {"extra": True})], "so this is its last analysis"),
        ([100, (120, {"overrun": True})], "no stop"),
        ([300, (320, {"extra": True})], "The trial ended at analysis 3"),
        ([100, (200, {"planned_thresholds": True})], "made at a trial's first analysis"),
        ([(100, {"analysis": 1, "extra": True})], "Keep one"),
    ],
)
def test_a_doubtful_or_older_file_is_refused(steps, message):
    with pytest.raises(InputError, match=message):
        numbers(job_of(), *steps)


def test_listed_errors_leave_a_size_between_two_analyses_to_the_user():
    with pytest.raises(InputError, match="Say which analysis this is"):
        numbers(job_of(LISTED), 100, 150)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, [spent_at(120), spent_at(160), spent_at(200), 0.025]),
        (LISTED, [0.004, 0.007, 0.01, 0.025]),
        ({"success": {"alpha": 0.025, "thresholds": 0.99}}, [np.nan, np.nan, np.nan, 0.025]),
    ],
)
def test_each_kind_of_rule_has_its_budget(changes, expected):
    stages = [Stage(0, 120), Stage(1, 160, added=True), Stage(1, 200), Stage(2, 280)]
    thresholds = thresholds_of(planned(KNOWN_SD | changes).to_dict())
    schedule = Schedule(job_of(changes), thresholds, stages, 0, recalculates=True)
    assert schedule.budget("success") == pytest.approx(expected, nan_ok=True)


def test_simulated_trials_have_the_real_arms_and_the_planned_pace():
    job = job_of({"accrual": {"duration": 30, "delay": 2}})
    stages = [Stage(0, 120, (70, 50)), Stage(1, 200), Stage(2, 330, (160, 170))]
    course = job.model.course(spec_at(job, stages, 330, has_ended=True), 120)
    sizes = [(each["treatment"], each["control"]) for each in course.planned_sizes()]
    assert sizes == [(70, 50), (100, 100), (160, 170)]
    assert course.observation.planned.enrolled.tolist() == [[140, 220, 330]]
