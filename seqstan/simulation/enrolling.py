"""From where the comparisons of some trials stand, to what is asked of them and who enrols next."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from seqstan.arrays import Array
from seqstan.calibration.loop import is_alone
from seqstan.calibration.policy import Policy
from seqstan.calibration.status import Status, any_of
from seqstan.simulation.job import Job
from seqstan.spec.arms import CONTROL
from seqstan.trial.steering import adaptive_shares


def subjects_of(job: Job, comparisons: Array, going: Array) -> Array:
    """From marks on comparisons to shape (trials, subjects). A control is marked while `going`."""
    subjects = job.model._asked_about
    marked = np.repeat(going[:, np.newaxis], len(subjects), axis=1)
    marked[:, list(map(subjects.index, job.spec.comparison_names))] &= comparisons.T
    return marked


def in_trial(job: Job, status: Status) -> Array:
    """Mark the arms, or the comparisons that are no arms, which are still enrolling."""
    return subjects_of(job, status.enrolling, status.running & ~status.closed)


def questions_due(job: Job, status: Status, stage: int) -> dict[int, Array]:
    """For each data set that the rules read at the end of that stage, whom they ask about."""
    if not job.spec.platform:
        return dict.fromkeys(job.data_sets([stage]), in_trial(job, status))
    due = map(status.judged, range(status.policy.last + 1))
    return {t: subjects_of(job, own, any_of(own)) for t, own in enumerate(due)}


def ranking_table(policy: Policy, stage: int) -> int:
    """The table in which the arms are ranked after that stage. A platform has one for all."""
    return 0 if policy.lineup else stage


def competing_arms(job: Job, status: Status) -> Array:
    """Mark those in the trial that are ranked or pooled.

    A control with a fixed share is not, and nor is a platform's arm that is only about to open.
    """
    marked, adaptive = _sharing_places(job, status), job.spec.analyses.adaptive
    if adaptive and job.spec.platform:
        marked &= subjects_of(job, status.opened < status.stage, status.running)
    return marked


def _sharing_places(job: Job, status: Status) -> Array:
    marked, adaptive = in_trial(job, status), job.spec.analyses.adaptive
    if adaptive and adaptive.control is not None:
        marked[:, job.model.arms.index(CONTROL)] = False
    return marked


def open_weights(job: Job, status: Status) -> Array:
    """Mark the arms that enrol next, and after them any subgroups, with a row for each trial."""
    spec, marked, arms = job.spec, in_trial(job, status), job.model.arms
    if spec.compares == "arms":
        return marked
    going = marked.any(axis=1, keepdims=True).repeat(len(arms), axis=1)
    if spec.subgroups:
        return np.hstack([going, marked])
    closes = np.array([np.isin(arms, own.arms or ()) for own in spec.comparisons.values()])
    return going & ~(~marked @ closes)


def next_weights(job: Job, status: Status, ranked: Callable[[], Array]) -> Array:
    """The weights of the next stage, as `Steering.of` takes them.

    `ranked` gives the competing arms' probits of being the best, with shape (trials, arms).
    """
    weights, adaptive = open_weights(job, status), job.spec.analyses.adaptive
    if not adaptive:
        return weights
    sharing = _sharing_places(job, status)
    # An arm that has no outcomes yet is taken to be as good as the average.
    average = ndtri(1 / sharing.sum(axis=1, keepdims=True).clip(2))
    probits = np.where(np.isnan(probits := ranked()), average, probits)
    probits[is_alone(sharing.T).T] = np.inf
    control = None if adaptive.control is None else job.model.arms.index(CONTROL)
    return adaptive_shares(probits, weights, adaptive, control).astype(np.float32)
