"""What is particular to a real trial of visits: missed ones, dropouts, and how they are shown."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from seqstan.errors import InputError
from seqstan.inputs.visits import visit_header
from seqstan.interim.enrolment import planned_enrolment, planned_looks
from seqstan.models.visits import VisitModel
from seqstan.simulation.job import Job
from seqstan.spec import Spec
from seqstan.trial.patients import Patients
from seqstan.trial.visits import hidden, seen_visits

_TRIALS = 200  # whose most and fewest dropouts bound what is plausible


def usable_visits(model: VisitModel, job: Job, known: Patients) -> tuple[Patients, list[str]]:
    """The patients as the model can take them, and warnings."""
    seen, times = seen_visits(known), model.options.visits
    if not seen[:, -1].any():
        raise InputError(
            f"None of the {known.size} patients has the last visit, at {times[-1]:g}, so there is "
            "nothing to analyse. Check that the right column is read, and name it with --column."
        )
    warnings = []
    if _has_finished(job, known):
        known = known.with_columns({"dropped_out": 1 * ~seen[:, -1]})
        warnings.append(
            f"All {known.size} patients have enrolled, and the {np.sum(~seen[:, -1])} who lack the "
            "last visit are no more than the design expects to drop out. They are taken to have "
            "left. If some are still in follow-up, add a column dropped_out."
        )
    warnings += _doubts(job.spec, known, times)
    unbroken = seen.cumprod(axis=1) > 0
    returned = (seen != unbroken).any(axis=1)
    if model.missed_visits or not returned.any():
        return known, warnings
    warnings.append(
        f"{returned.sum()} patient(s) missed a visit and came to a later one. {model.label} does "
        f"not set missed_visits = True, so their {np.sum(seen != unbroken)} later visit(s) are "
        "left out, and they count as dropouts."
    )
    left = np.where(returned, 1, known.get("dropped_out", 0))
    return hidden(known, list(~unbroken.T)).with_columns({"dropped_out": left}), warnings


def _has_finished(job: Job, known: Patients) -> bool:
    """Whether a file that does not mark dropouts is like a finished trial, and like no interim."""
    lacking, accrual = np.sum(~seen_visits(known)[:, -1]), job.spec.accrual
    if "dropped_out" in known or not (lacking and accrual and accrual.dropout):
        return False
    *interims, last = (seen_visits(look.patients)[..., -1] for look in planned_looks(job, _TRIALS))
    is_full = known.size >= last.shape[1]
    alike = (each for each in interims if each.shape == last.shape)
    is_early = any(lacking >= np.sum(~each, axis=1).min() for each in alike)
    return bool(is_full and lacking <= np.sum(~last, axis=1).max() and not is_early)


def _doubts(spec: Spec, known: Patients, times: tuple[float, ...]) -> Iterator[str]:
    seen = seen_visits(known)
    unfinished = np.sum(~seen[:, -1])
    if unfinished and spec.accrual and spec.accrual.dropout and "dropped_out" not in known:
        yield (
            f"The design expects dropouts, but the data have no column dropped_out. So all "
            f"{unfinished} patient(s) without the last visit count as still in follow-up."
        )
    for visit in np.flatnonzero(2 * seen.sum(axis=0) < seen[:, -1].sum()):
        yield (
            f"Only {seen[:, visit].sum()} patient(s) have the visit at {times[visit]:g}, while "
            f"{seen[:, -1].sum()} have the last. Check that each visit is read as the right one."
        )


def check_interim(
    job: Job, known: Patients, following: int, number: int, planned: tuple[int, ...]
) -> Iterator[str]:
    """Keep a finished trial from being taken for interim `number`, for lack of its dropouts."""
    due = [sum(by_arm.values()) for by_arm in planned_enrolment(job)]
    if known.size >= planned[-1] and due[number - 1] < due[-1] and "dropped_out" not in known:
        raise InputError(
            f"All {known.size} patients have enrolled, and {following} lack the last visit. If "
            "they have left, the trial is over. Add a column dropped_out, with 1 for each who has "
            f"left, or say which this is, with --analysis {number} or --analysis {len(planned)}."
        )
    if not following and job.course.has_pending:
        yield (
            f"Nobody is still in follow-up, which the design does not expect of analysis {number}. "
            "Give a row to everyone who has enrolled, dropouts too. If the trial is over, give "
            f"--analysis {len(planned)}."
        )


def describe_arm(model: VisitModel, members: Patients) -> dict[str, Any]:
    """Count an arm's outcomes by visit. Its `patients` are those who have finished or left."""
    pending, seen, times = int(members["at_risk"].sum()), seen_visits(members), model.options.visits
    counts, means = {}, {}
    for name in (name for name in model.outcomes if name in members.arrays):
        for time, column, came in zip(times, members[name].T, seen.T, strict=True):
            if model.outcomes[name] == "binary":
                counts[visit_header(name, time)] = int(column[came].sum())
            else:
                means[visit_header(name, time)] = float(column[came].mean()) if came.any() else None
    return {
        "patients": members.size - pending,
        "pending": pending,
        "seen": {f"{time:g}": int(each) for time, each in zip(times, seen.sum(0), strict=True)},
        "counts": counts,
        "means": means,
    }
