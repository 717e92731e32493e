"""Which simulated data sets are one and the same, so that one fit serves them all.

Two are one only if Stan cannot tell them apart, nor the simulator where it may continue them. A
missed repeat costs a fit. A false one gives a trial another's probability, in silence.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from seqstan.arrays import SCRAMBLER, Array
from seqstan.models import calls
from seqstan.models.calls.user_code import is_ours
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.simulation.job import Job
from seqstan.trial.patients import Patients, unrepeated

_PROBED_TRIALS = 96  # their pairs show a repeat if any data set has a chance of some tenths of 1%


def data_set_keys(job: Job, patients: Patients) -> Array:
    """A 64-bit hash for each trial."""
    model = job.model
    if not model.grouped and not _may_repeat(job):
        return _byte_keys(patients)
    if is_ours(type(model)):  # these treat their patients as exchangeable
        return _row_keys(patients, model.grouped, ordered=False)
    keys = _row_keys(patients, model.grouped, ordered=True)
    # Sums by arm are all the data, so Stan need not be asked.
    if model.grouped and (model.vectorised or not _may_repeat(job)):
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


@lru_cache(maxsize=16)
def _may_repeat(job: Job) -> bool:
    """Judged at the first analysis, where it is likeliest. Beside a fit of each, asking is free."""
    if job.spec.simulation.method == "mcmc":
        return True
    rng, keys = np.random.default_rng(0), []
    for scenario in list(job.spec.scenarios.values())[:2]:
        parameters = draw_parameters(job.model, scenario, _PROBED_TRIALS, rng)
        first = job.course.run(parameters, _PROBED_TRIALS, rng)[0].patients
        if is_ours(type(job.model)):
            keys += _row_keys(first, sums=False, ordered=False).tolist()
        else:
            trials = (calls.one_trial(job.model, first, i) for i in range(_PROBED_TRIALS))
            keys += [_stan_key(job, trial) for trial in trials]
    return len(set(keys)) < len(keys)


@lru_cache(maxsize=16)
def has_whole_numbers(job: Job) -> bool:
    """Whether the outcomes and covariates are all whole numbers, so that many trials may tie."""
    rng = np.random.default_rng(0)
    parameters = draw_parameters(job.model, next(iter(job.spec.scenarios.values())), 4, rng)
    patients = job.course.run(parameters, 4, rng)[-1].patients
    columns = (patients[name] for name in patients if name not in ("entry", "calendar_time"))
    return not any((np.nan_to_num(values) % 1).any() for values in columns)


def _byte_keys(patients: Patients) -> Array:
    """From every byte of a trial's columns, which is quick but sees no repeat in another order."""
    keys = np.zeros(patients.shape[0], np.uint64)
    for number, name in enumerate(sorted(patients)):
        values = patients[name][: None if patients[name].strides[0] else 1]
        values = values[:, :1] if name == "calendar_time" else values  # an analysis has one date
        words = np.zeros((len(values), -(-values[0].nbytes // 8)), np.uint64)
        words.view(values.dtype)[:, : values.shape[1]] = values
        # A word's highest bits would reach few of the key's, so its upper half enters again.
        for half, each in enumerate([words, words >> np.uint64(32)]):
            keys += np.einsum("ij,j->i", each, _factors(2 * number + half, words.shape[1]))
    return keys


def arm_keys(patients: Patients, kinds: Sequence[int]) -> Array:
    """For sums by arm: a hash for each trial and arm, of its data and its kind but not its name."""
    columns = [patients[name] for name in sorted(patients) if name != "arm"]
    return _by_row(patients, [*columns, np.broadcast_to(kinds, patients.shape)], sums=True)


def _row_keys(patients: Patients, sums: bool, ordered: bool) -> Array:
    """From every column of every row but the padding. `sums` may come as either kind of number."""
    columns = [patients[name] for name in sorted(patients)] + [patients.position] * ordered
    return np.einsum("ij->i", _by_row(patients, columns, sums) * (patients["count"] > 0))


def _by_row(patients: Patients, columns: list[Array], sums: bool) -> Array:
    mixed = np.zeros(patients.shape, np.uint64)
    for number, values in enumerate(columns):
        # A column that is the same in every trial, or in every row, is worked on once.
        values = unrepeated(values)
        if sums or values.dtype.kind == "f":
            bits = values.astype(np.float64, copy=False).view(np.uint64)
            values = bits >> np.uint64(32)  # a round number has only high bits
            values ^= bits
        mixed += np.multiply(values, _factors(number, 1), dtype=np.uint64, casting="unsafe")
    mixed ^= mixed >> np.uint64(29)
    mixed *= SCRAMBLER
    mixed ^= mixed >> np.uint64(32)
    return mixed


@lru_cache(maxsize=256)
def _factors(column: int, size: int) -> Array:
    """Odd numbers, which lose no bit, and are unrelated to each other and to other columns'."""
    return np.frombuffer(hashlib.shake_128(b"%d" % column).digest(8 * size), "<u8") | np.uint64(1)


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
