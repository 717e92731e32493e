"""Which simulated data sets are one and the same, so that one fit serves them all.

Two are one only if Stan cannot tell them apart, nor the simulator where it may continue them. A
missed repeat costs a fit. A false one gives a trial another's probability, in silence.
"""

import hashlib
from collections.abc import Iterator, Mapping
from functools import cache, lru_cache
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.models import calls
from seqstan.models.calls.user_code import is_ours
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.simulation.job import Job
from seqstan.trial.patients import Patients

_PROBED_TRIALS = 96  # their pairs show a repeat if any data set has a chance of some tenths of 1%
_ODD = np.uint64(0x9E3779B97F4A7C15)


def data_set_keys(job: Job, patients: Patients) -> Array:
    """A 64-bit hash for each trial."""
    model = job.model
    if is_ours(type(model)):  # these treat their patients as exchangeable
        return _row_keys(patients, model.grouped, ordered=False)
    keys = _row_keys(patients, model.grouped, ordered=True)
    # Sums by arm are all the data, and most other data never repeat, so Stan need not be asked.
    if (model.vectorised and model.grouped) or not _may_repeat(job):
        return keys
    last = job.spec.analyses.sizes_at(job.n)[-1] if job.spec.predictive_analyses else 0
    for number in range(len(keys)):
        trial = calls.one_trial(model, patients, number)
        # What Stan is not told at an interim may still reach it at the end.
        if not last or job.course.size_of(trial) >= last:
            keys[number] = _stan_key(job, trial)
    return keys


def _stan_key(job: Job, trial: Patients) -> int:
    arm_sizes = np.bincount(trial["arm"], trial["count"])
    content = b"".join(_encoded([arm_sizes, calls.stan_data(job.model, trial)]))
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest())


@lru_cache(maxsize=4)
def _may_repeat(job: Job) -> bool:
    """Judged at the first analysis, where it is likeliest. Beside a fit of each, asking is free."""
    if job.spec.simulation.method == "mcmc":
        return True
    rng, keys = np.random.default_rng(0), []
    for scenario in list(job.spec.scenarios.values())[:2]:
        parameters = draw_parameters(job.model, scenario, _PROBED_TRIALS, rng)
        first = job.course.run(parameters, _PROBED_TRIALS, rng)[0].patients
        keys += [
            _stan_key(job, calls.one_trial(job.model, first, i)) for i in range(_PROBED_TRIALS)
        ]
    return len(set(keys)) < len(keys)


def _row_keys(patients: Patients, sums: bool, ordered: bool) -> Array:
    """From every column of every row but the padding. `sums` may come as either kind of number."""
    columns = [patients[name] for name in sorted(patients)] + [patients.position] * ordered
    mixed = np.zeros(patients.shape, dtype=np.uint64)
    for number, values in enumerate(columns):
        # A column that is the same in every trial, or in every row, is worked on once.
        values = values[tuple(slice(None if step else 1) for step in values.strides)]
        if sums or values.dtype.kind == "f":
            bits = values.astype(np.float64, copy=False).view(np.uint64)
            values = bits >> np.uint64(32)  # a round number has only high bits
            values ^= bits
        mixed += np.multiply(values, _factor(number), dtype=np.uint64, casting="unsafe")
    mixed ^= mixed >> np.uint64(29)
    mixed *= _ODD
    mixed ^= mixed >> np.uint64(32)
    return mixed.sum(axis=1, where=patients["count"] > 0)


@cache
def _factor(column: int) -> np.uint64:
    """Odd, so that it loses no bit, and unrelated to other columns'."""
    digest = hashlib.blake2b(b"%d" % column, digest_size=8).digest()
    return np.uint64(int.from_bytes(digest) | 1)


def _encoded(value: Any) -> Iterator[bytes]:
    """Stan data, whose tuples may be Python's or dicts, with the shapes that bytes alone lack."""
    if isinstance(value, Mapping):
        value = sorted(value.items())
    if isinstance(value, str):
        yield value.encode()
    elif isinstance(value, list | tuple):
        yield b"(%d" % len(value)
        for item in value:
            yield from _encoded(item)
    else:
        array = np.asarray(value, dtype=np.float64)
        yield repr(array.shape).encode() + array.tobytes()
