"""Which simulated data sets are one and the same, so that one fit serves them all."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.models import calls
from seqstan.simulation.job import Job
from seqstan.trial.patients import Patients

_ODD = np.uint64(0x9E3779B97F4A7C15)


def data_set_keys(job: Job, patients: Patients) -> Array:
    """64-bit hashes that do not depend on the order of the patients."""
    if job.stan_summaries or not job.model.vectorised:
        trials = (calls.one_trial(job.model, patients, i) for i in range(patients.shape[0]))
        digests = [_digest(calls.stan_data(job.model, trial), trial) for trial in trials]
        return np.frombuffer(b"".join(digests), dtype=np.uint64)
    mixed = np.zeros(patients.shape, dtype=np.uint64)
    for name in sorted(patients):
        mixed += patients[name].astype(np.float64).view(np.uint64)
        mixed ^= mixed >> np.uint64(32)
        mixed *= _ODD
    mixed ^= mixed >> np.uint64(29)
    mixed *= _ODD
    mixed ^= mixed >> np.uint64(32)
    return np.einsum("ij,ij->i", mixed, patients["count"] > 0)


def _digest(data: Mapping[str, Any], trial: Patients) -> bytes:
    # Arm sizes shape a trial's future even when Stan is not told of them.
    digest = hashlib.blake2b(np.bincount(trial["arm"], trial["count"]).tobytes(), digest_size=8)
    for name in sorted(data):
        digest.update(name.encode() + np.asarray(data[name], dtype=np.float64).tobytes())
    return digest.digest()
