"""Features of a data set that need no knowledge of its model, and no call of Stan.

They are each arm's means of the columns that Stan reads, of their squares and of their products.
Whatever they leave out the check corrects, so a poor choice costs time and precision only.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from numbers import Real

import numpy as np

from seqstan.arrays import Array
from seqstan.models import calls
from seqstan.models.calls.user_code import has_visits
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.models.user.dry_run import matters
from seqstan.simulation.job import Job
from seqstan.trial.patients import Patients

_PROBED_TRIALS = 16
_MULTIPLIED_COLUMNS = 6  # with more, products would outnumber the fits that could learn them
_LEVELS = range(3, 201)  # of a column of whole numbers that may label groups, such as sites
_POOLING = 4  # patients' worth of pull towards the overall mean, as random effects have
_REACH = 6  # sds; beyond it one patient would rule a mean


@dataclass(frozen=True)
class _Column:
    """`levels` is 0 unless its values, from `least` up, may be labels."""

    name: str
    centre: float
    scale: float
    binary: bool
    gaps: bool
    least: int
    levels: int


@dataclass(frozen=True)
class _Layout:
    """Outcomes lead the `columns`. `scalars` are those of Stan's data that vary between trials."""

    columns: list[_Column]
    outcomes: int
    scalars: list[str]
    by_visit: bool


def column_features(job: Job, patients: Patients) -> Array:
    """Shape (trials, features), with the same features at every call for one job."""
    means, sizes = arm_means(job, patients), patients.by_arm()
    if job.model.grouped:
        blocks = list(np.moveaxis(means, 2, 0))
    else:  # as the difference and the sum of the arms' means
        blocks = [np.hstack([means[:, 0] - means[:, 1:].sum(axis=1), means.sum(axis=1)])]
    if job.has_pending:
        # Trials that are followed up differ in size, and evidence grows as its root.
        root = np.sqrt(sizes.sum(axis=1, keepdims=True))
        if job.model.grouped:
            blocks += [block * root for block in blocks]
        else:
            blocks[0][:, : blocks[0].shape[1] // 2] *= root
        blocks.append(root)
    # Scalars cost a call for each trial, and add nothing to sums that the model has summarised.
    if job.features == "columns" or not job.model.grouped:
        blocks.append(stan_scalars(job, patients))
    features = np.hstack([*blocks, sizes])
    return np.nan_to_num(features, posinf=0, neginf=0)


def arm_means(job: Job, patients: Patients) -> Array:
    """Shape (trials, arms, terms). The first term is the first outcome."""
    patients = calls.as_read(job.model, patients)
    if job.model.grouped and not patients.has_row_per_arm:  # it reads its stages apart
        patients = patients.summed_by_arm()
    layout, sizes = _layout(job), np.maximum(patients.by_arm(), 1)[..., np.newaxis]
    present = {c.name: patients.get(c.name, np.zeros(patients.shape)) for c in layout.columns}
    if not present:
        return np.empty((*sizes.shape[:2], 0))
    if job.model.grouped:
        return np.stack(list(present.values()), axis=2) / sizes
    return _sums(layout, patients, present) / sizes


def columns_read(job: Job) -> list[str]:
    """The patients' columns that Stan's data depend on, with the outcomes first."""
    return [column.name for column in _layout(job).columns]


def stan_scalars(job: Job, patients: Patients) -> Array:
    """Those of Stan's data that vary between trials. Shape (trials, any)."""
    if not (names := _layout(job).scalars):
        return np.empty((patients.shape[0], 0))
    trials = (calls.one_trial(job.model, patients, i) for i in range(patients.shape[0]))
    data = (calls.stan_data(job.model, trial) for trial in trials)
    return np.array([[each[name] for name in names] for each in data], float)


def _sums(layout: _Layout, patients: Patients, present: dict[str, Array]) -> Array:
    real = patients["count"] > 0
    standard = [_standardised(column, present[column.name]) for column in layout.columns]
    terms = list(standard)
    for i, column in enumerate(layout.columns):
        terms += [standard[i] * other for other in standard[i + 1 : _MULTIPLIED_COLUMNS]]
        if not column.binary:
            terms += [standard[i] ** 2, *[np.tanh(standard[i])] * (i < layout.outcomes)]
        if column.gaps:
            terms.append(np.isnan(present[column.name]))
        if column.levels:
            label = _filled(present[column.name] - column.least).clip(0, column.levels - 1)
            label = label.astype(int) + column.levels * np.arange(len(real))[:, np.newaxis]
            for outcome in (standard[j] for j in range(layout.outcomes) if j != i):
                terms += _by_label(label, outcome, real)
    for visits in patients.arrays.values() if layout.by_visit else ():
        # Early visits inform through how those who have come further differ from the rest.
        read = {c.name: values for c, values in zip(layout.columns, standard, strict=True)}
        for earlier, later in combinations(visits, 2):
            if earlier in read and (later == visits[-1] or len(visits) <= _MULTIPLIED_COLUMNS):
                terms.append(read[earlier] * np.isnan(patients[later]))
    members = np.stack([real & patients.in_arm(arm) for arm in patients.arms], axis=1)
    return members.astype(np.float32) @ np.stack(terms, axis=1, dtype=np.float32).swapaxes(1, 2)


def _standardised(column: _Column, values: Array) -> Array:
    """In single precision, which is ample for a feature and twice as fast."""
    scores = np.clip((values - column.centre) * (1 / column.scale), -_REACH, _REACH)
    return _filled(scores.astype(np.float32))


def _filled(values: Array) -> Array:
    return np.nan_to_num(values) if np.isnan(values.sum()) else values


def _by_label(label: Array, outcome: Array, real: Array) -> list[Array]:
    """For each patient, the partly pooled mean outcome of their group, and its square."""
    overall = (outcome * real).sum(axis=1, keepdims=True) / real.sum(axis=1, keepdims=True).clip(1)
    sums = np.bincount(label.ravel(), ((outcome - overall) * real).ravel())
    pooled = (sums / (np.bincount(label.ravel(), real.ravel()) + _POOLING)).astype(np.float32)[
        label
    ]
    return [pooled, pooled**2]


@lru_cache(maxsize=4)
def _layout(job: Job) -> _Layout:
    model, rng = job.model, np.random.default_rng(0)
    scenario = next(iter(job.spec.scenarios.values()))
    parameters = draw_parameters(model, scenario, _PROBED_TRIALS, rng)
    patients = job.course.run(parameters, _PROBED_TRIALS, rng)[-1].patients
    trials = [calls.one_trial(model, patients, i) for i in range(_PROBED_TRIALS)]

    def stan_data(columns: dict[str, Array]) -> object:
        return calls.stan_data(model, Patients(model.arms, columns))

    names = [name for name in patients if name not in ("arm", "count") and name in trials[0]]
    read = [name for name in names if matters(stan_data, dict(trials[0]), name)]
    columns = [_column(name, np.concatenate([t[name] for t in trials])) for name in read]
    covariates = model.covariates.names
    outcome_names = {name.partition("[")[0] for name in model.outcomes}
    columns.sort(
        key=lambda c: (
            c.name in covariates,
            c.name.partition("[")[0] not in outcome_names,
            c.levels > 0,
        )
    )
    outcomes = sum(column.name not in covariates for column in columns)
    data = [calls.stan_data(model, trial) for trial in trials]
    scalars = [name for name, value in data[0].items() if isinstance(value, Real)]
    varying = [name for name in scalars if len({each[name] for each in data}) > 1]
    return _Layout(columns, min(outcomes, _MULTIPLIED_COLUMNS), varying, has_visits(model))


def _column(name: str, values: Array) -> _Column:
    finite = values[np.isfinite(values)].astype(float)
    finite = finite if finite.size else np.zeros(1)
    # Quartiles where they differ, since a heavy tail has no sd to speak of.
    low, centre, high = np.quantile(finite, [0.25, 0.5, 0.75])
    scale = (high - low) / 1.35 or finite.std() or 1.0
    levels = int(np.ptp(finite)) + 1 if (finite == np.rint(finite)).all() else 0
    binary, gaps = len(np.unique(finite)) <= 2, bool(np.isnan(values.astype(float)).any())
    return _Column(
        name, centre, scale, binary, gaps, int(finite.min()), levels * (levels in _LEVELS)
    )
