"""What the driver keeps of a data set: a key that tells it from others, and a few features."""

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.base import SamplingError
from seqstan.engines.choice import approximate
from seqstan.models import calls
from seqstan.models.shared.scales import to_scale
from seqstan.simulation.job import Job
from seqstan.simulation.repeats import data_set_keys
from seqstan.trial.patients import Patients

_MODE_FEATURES = 24  # parameters beyond these are mostly latent variables, and add only noise


def describe(job: Job, patients: Patients) -> dict[str, Array]:
    """`row` maps each trial to a distinct data set, which has a `key`, `features` and `tallies`.

    `first` is the first trial that had it. The first two features are delta's estimate and the
    log of its standard error, or 0 where the model gives none. They are NaN where Stan found
    no mode. `tallies` are each arm's responses and then its patients, for binary sums by arm.
    """
    model = job.model
    keys, first, row = np.unique(
        data_set_keys(job, patients), return_index=True, return_inverse=True
    )
    if len(keys) == len(row):
        keys, first, row = keys[row], np.arange(len(row)), np.arange(len(row))
        distinct = patients
    else:
        distinct = patients.select(first)
    if job.spec.simulation.method == "mcmc":
        features = np.zeros((len(keys), 2))
    elif job.stan_summaries:
        trials = (calls.one_trial(model, distinct, i) for i in range(len(keys)))
        features = np.array([_mode_features(job, trial) for trial in trials])
    else:
        features = _model_features(calls.summaries(model, distinct) or {}, len(keys))
    tallies = np.empty((len(keys), 0))
    if model.grouped and dict(model.outcomes) == {"outcome": "binary"}:
        tallies = np.hstack([distinct["outcome"], distinct["count"]])
    return {
        "key": keys,
        "features": features.astype(np.float32),
        "tallies": tallies.astype(np.int32),
        "first": first.astype(np.int32),
        "row": row.astype(np.int32),
    }


def joined(parts: list[dict[str, Array]]) -> dict[str, Array]:
    """Several descriptions as one of all their trials. A data set may then appear twice."""
    whole = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    for name, counted in (("row", "key"), ("first", "row")):
        starts = np.cumsum([0] + [len(part[counted]) for part in parts[:-1]])
        whole[name] += np.repeat(starts, [len(part[name]) for part in parts]).astype(np.int32)
    return whole


def _model_features(summaries: dict[str, Array], trials: int) -> Array:
    leading = [np.zeros(trials), np.zeros(trials)]
    if "estimate" in summaries and "standard_error" in summaries:
        error = np.maximum(summaries.pop("standard_error"), 1e-30)
        leading = [summaries.pop("estimate"), np.log(error)]
    return np.column_stack([*leading, *summaries.values()])


def _mode_features(job: Job, trial: Patients) -> Array:
    features = np.zeros(3 + 2 * _MODE_FEATURES)
    try:
        mode = approximate(job.engine, job.program, calls.stan_data(job.model, trial))
    except SamplingError:
        return features + np.nan
    delta = to_scale(job.model.delta_scale, calls.posterior_delta(job.model)(mode.variables))
    error = np.linalg.norm(delta[1:] - delta[0]) / mode.step
    features[:3] = delta[0], np.log(max(error, 1e-30)), trial["count"][trial["arm"] == 0].sum()
    size = min(len(mode.centre), _MODE_FEATURES)
    features[3 : 3 + 2 * size : 2] = mode.centre[:size]
    features[4 : 4 + 2 * size : 2] = np.log(mode.spread[:size])
    return features if np.isfinite(features).all() else features + np.nan
