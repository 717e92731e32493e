"""Features of a comparison that is no arm, from the means in each arm and subgroup."""

import numpy as np

from seqstan.arrays import Array
from seqstan.simulation.column_features import arm_means
from seqstan.simulation.job import Job
from seqstan.spec.arms import CONTROL
from seqstan.spec.subgroups import SUBGROUP
from seqstan.trial.patients import Patients

_EMPTY = 0.01  # patients' worth, so that an empty cell leaves every contrast finite


def by_cell(job: Job, patients: Patients) -> Patients:
    """The patients, with each arm of each subgroup as an arm of its own."""
    if not job.spec.subgroups:
        return patients
    names = tuple(f"{name} {arm}" for name in job.model._asked_about for arm in patients.arms)
    cell = patients["arm"] + len(patients.arms) * (patients[SUBGROUP] - 1)
    return Patients(names, {**patients, "arm": cell}).placed(patients.position)


def effective_sizes(job: Job, cells: Patients) -> Array:
    """The patients whose mean would be as precise as each contrast. Shape (trials, comparisons)."""
    effects = len(job.model._asked_about)
    return 1 / np.diagonal(_covariance(job, cells), axis1=1, axis2=2)[:, -effects:]


def contrasts(job: Job, cells: Patients) -> tuple[Array, Array]:
    """Each comparison's effect on the columns' means, by least squares, and the cells' own means.

    They have shape (trials, comparisons or cells, terms).
    """
    means = np.nan_to_num(arm_means(job, cells))
    weighted = _design(job).T @ (means * cells.by_arm()[..., np.newaxis])
    return (_covariance(job, cells) @ weighted)[:, -len(job.model._asked_about) :], means


def _covariance(job: Job, cells: Patients) -> Array:
    design = _design(job)
    products = design[:, :, np.newaxis] * design[:, np.newaxis]
    square = np.tensordot(cells.by_arm() + _EMPTY, products, 1)
    return np.linalg.inv(square + _EMPTY**2 * np.eye(design.shape[1]))


def _design(job: Job) -> Array:
    """A row for each cell: its levels, and then whether it has each comparison's treatment."""
    spec, arms = job.spec, job.model.arms
    if spec.subgroups:
        each = np.eye(len(spec.subgroups.shares))
        treated = np.array([[arm != CONTROL] for arm in arms])
        return np.hstack([np.kron(each, np.ones_like(treated)), np.kron(each, treated)])
    listed = [np.isin(arms, own.arms or ()) for own in spec.comparisons.values()]
    return np.column_stack([np.ones(len(arms)), *listed])
