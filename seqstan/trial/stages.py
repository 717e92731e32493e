"""What follows from each patient's stage: a trend in their outcomes, and who is concurrent."""

import numpy as np

from seqstan.arrays import Array
from seqstan.spec.platform import STAGE, TREND
from seqstan.trial.course import Batch
from seqstan.trial.patients import Patients
from seqstan.trial.visits import hidden

# Among a trial's true parameters. Shape (trials, 1) for a rise per stage, or (trials, stages).
TRUE_TREND = "the scenario's trend"


def with_trend(patients: Patients, parameters: Batch) -> Patients:
    """The patients with the column `trend`, if they have stages. The first stage has no rise."""
    if STAGE not in patients:
        return patients
    if (trend := parameters.get(TRUE_TREND)) is None:
        return patients.with_columns({TREND: np.int8(0)})
    stage = patients[STAGE].astype(np.intp) - 1
    if trend.shape[1] == 1:
        return patients.with_columns({TREND: trend * stage})
    # An analysis that a running trial has added may take it beyond the list.
    listed = np.take_along_axis(trend, stage.clip(max=trend.shape[1] - 1), axis=1)
    return patients.with_columns({TREND: listed})


def trend_of(patients: Patients) -> Array | None:
    """For a built-in `simulate`: each row's shift on the link scale, or None if there is none."""
    has_trend = STAGE in patients and TREND in patients and patients[TREND].any()
    return patients[TREND] if has_trend else None


def concurrent_with(patients: Patients, arms: Array) -> Array:
    """Mark the rows of the stages in which any of the marked `arms`, by trial, has patients."""
    stage = patients[STAGE].astype(np.intp)
    own = np.take_along_axis(arms, patients["arm"].astype(np.intp), 1) & (patients["count"] > 0)
    trial, row = np.nonzero(own)
    has_patients = np.zeros((len(arms), stage.max(initial=0) + 1), bool)
    has_patients[trial, stage[trial, row]] = True
    return np.take_along_axis(has_patients, stage, axis=1)


def latest_arms(patients: Patients) -> Array:
    """Mark the arms that have patients in each trial's latest stage."""
    stage = patients[STAGE] * (patients["count"] > 0)
    return only(patients, stage == stage.max(axis=1, keepdims=True), False).by_arm() > 0


def only(patients: Patients, kept: Array, are_sums: bool) -> Patients:
    """The same rows, with nobody in those that are not `kept`."""
    emptied = ["count"]
    if are_sums:
        emptied = [name for name in patients if name not in ("arm", STAGE)]
    elif "calendar_time" in patients:
        emptied += ["time", "event", "at_risk"]
    elif "visits_due" in patients:
        visits = len(next(iter(patients.arrays.values())))
        patients, emptied = hidden(patients, [~kept] * visits), ["count", "at_risk"]
    return patients.with_columns({name: patients[name] * kept for name in emptied})
