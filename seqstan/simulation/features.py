"""What the driver keeps of a data set: a key that tells it from others, and a few features."""

from dataclasses import dataclass, replace

import numpy as np

from seqstan.arrays import Array, distinct_keys
from seqstan.engines.base import SamplingError
from seqstan.engines.choice import approximate
from seqstan.models import calls
from seqstan.models.shared.comparisons import Question, answer_to
from seqstan.simulation.column_features import column_features
from seqstan.simulation.job import Job
from seqstan.simulation.repeats import data_set_keys
from seqstan.spec.criteria import DELTA
from seqstan.trial.patients import Patients

_MODE_FEATURES = 24  # parameters beyond these are mostly latent variables, and add only noise


@dataclass(frozen=True)
class Description:
    """The distinct data sets among some trials, each with its key and its features.

    `row` maps each trial to one of them, or is -1 where nothing was asked. `first` is the first
    trial that had each. `features` and `tallies` are as in `DataSets`.
    """

    key: Array
    features: Array
    tallies: Array
    first: Array
    row: Array

    @classmethod
    def empty(cls) -> "Description":
        none = np.empty(0, np.int32)
        return cls(none.astype(np.uint64), np.empty((0, 0)), np.empty((0, 0)), none, none)

    def placed(self, places: Array, size: int) -> "Description":
        """The same trials at those places among `size`, of which the others have no row."""
        row = np.full(size, -1, np.int32)
        row[places] = self.row
        return replace(self, first=places[self.first].astype(np.int32), row=row)


def describe(job: Job, patients: Patients) -> Description:
    return described(job, patients, data_set_keys(job, patients))


def described(job: Job, patients: Patients, each_key: Array) -> Description:
    keys, first, row = distinct_keys(each_key)
    distinct = patients if len(keys) == len(row) else patients.select(first)
    tallies = np.empty((len(keys), 0))
    if are_counts(job, patients):
        tallies = np.hstack([distinct["outcome"], distinct["count"]])
    features = _features(job, distinct).astype(np.float32)
    return Description(keys, features, tallies.astype(np.int32), first, row)


def joined(parts: list[Description]) -> Description:
    """One description of all their trials, in which a data set may appear twice."""
    data_sets, trials = np.array([(len(part.key), len(part.row)) for part in parts], np.int32).T
    filled = [part for part in parts if len(part.key)] or parts[:1]
    key, features, tallies, first = (
        np.concatenate([getattr(part, name) for part in filled])
        for name in ("key", "features", "tallies", "first")
    )
    row = np.concatenate([part.row for part in parts])
    row += np.repeat(data_sets.cumsum(dtype=np.int32) - data_sets, trials) * (row >= 0)
    first += np.repeat(trials.cumsum(dtype=np.int32) - trials, data_sets)
    return Description(key, features, tallies, first, row)


def are_counts(job: Job, patients: Patients) -> bool:
    binary = job.model.grouped and dict(job.model.outcomes) == {"outcome": "binary"}
    return binary and set(patients) == {"arm", "count", "outcome"}


def from_tallies(job: Job, tallies: Array) -> Patients:
    """The data sets that have those responses and patients by arm."""
    outcome, count = np.split(tallies.astype(int), 2, axis=-1)
    arms = job.model.arms
    return Patients(arms, {"arm": np.arange(len(arms)), "count": count, "outcome": outcome})


def _features(job: Job, patients: Patients) -> Array:
    trials = patients.shape[0]
    if job.features == "modes":
        each = (calls.one_trial(job.model, patients, i) for i in range(trials))
        return np.array([mode_features(job, trial) for trial in each])
    leading = [np.zeros(trials), np.zeros(trials)]
    if job.gradients:
        estimate, error, corrections, step = job.gradients.score(patients, job.stages)
        leading = [estimate[:, 0], np.log(error[:, 0])]
        return np.column_stack([*leading, corrections[:, 0], step, patients.by_arm()])
    if job.features == "columns":
        return np.column_stack([*leading, column_features(job, patients)])
    summaries = calls.summaries(job.model, patients) or {}
    if "estimate" in summaries and "standard_error" in summaries:
        error = np.maximum(summaries.pop("standard_error"), 1e-30)
        leading = [summaries.pop("estimate"), np.log(error)]
    # A model's summaries need speak of delta only.
    further = [column_features(job, patients)] if len(job.estimands) > 1 else []
    return np.column_stack([*leading, *summaries.values(), *further])


def mode_features(job: Job, trial: Patients, question: Question | None = None) -> Array:
    """From the posterior's mode and curvature. They are NaN where Stan finds none."""
    features = np.zeros(3 + 2 * _MODE_FEATURES)
    try:
        mode = approximate(job.engine, job.program, calls.stan_data(job.model, trial))
    except SamplingError:
        return features + np.nan
    delta = job.scaled(DELTA, answer_to(question, job.model, job.spec.hypothesis)(mode.variables))
    error = np.linalg.norm(delta[1:] - delta[0]) / mode.step
    features[:3] = delta[0], np.log(max(error, 1e-30)), trial["count"][trial["arm"] == 0].sum()
    size = min(len(mode.centre), _MODE_FEATURES)
    features[3 : 3 + 2 * size : 2] = mode.centre[:size]
    features[4 : 4 + 2 * size : 2] = np.log(mode.spread[:size])
    return features if np.isfinite(features).all() else features + np.nan
