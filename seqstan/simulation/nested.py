"""The paper's method: Stan fits every data set, and every future of each interim one."""

import time
from collections.abc import Collection, Iterable
from itertools import pairwise

import numpy as np

from seqstan.parallel.runner import Runner
from seqstan.simulation.builder import Builder, Order
from seqstan.simulation.effort import Effort
from seqstan.simulation.job import Job

_FIRST_FITS = 3  # by themselves, so that a model that Stan cannot fit fails at once
_FITS_AT_ONCE = 50_000
_TIMED_FITS = 6
_SAMPLED_TRIALS = 300


def fit_every_data_set(builder: Builder, predictive: Collection[int]) -> None:
    # In order, so that the last table holds every future by its turn, and each is fitted once.
    for t, index in enumerate(builder.indexes):
        size = len(rows := np.setdiff1d(np.arange(len(index)), builder.fits[t].tried()))
        starts = [0, *range(min(_FIRST_FITS, size), size, _FITS_AT_ONCE), size]
        for start, stop in pairwise(starts):
            builder.fit(_orders(builder, t, rows[start:stop].tolist(), predictive))


def _orders(
    builder: Builder, t: int, rows: Iterable[int], predictive: Collection[int]
) -> list[Order]:
    return [order for row in rows for order in builder.first_orders(t, row, t in predictive)]


def estimate_nested(
    job: Job, scenarios: list[str], effort: Effort, predictive: Collection[int]
) -> tuple[float, float]:
    """The fits that this would make, and their seconds on one core, from a timed sample.

    With named arms it is an upper bound, since trials stop and pairs of arms may share a fit.
    """
    builder = Builder(job, effort, Runner(1), scenarios)
    builder.generate(min(effort.trials, 100_000 if job.model.grouped else _SAMPLED_TRIALS))
    seen, sizes = builder.trials * len(scenarios), list(map(len, builder.indexes))
    growth = effort.trials / builder.trials
    # A table of counts grows ever more slowly, and futures range about twice as widely in all.
    counts = [size * growth ** (size / seen) ** 0.5 for size in sizes]
    futures = sum(counts[t] * len(job.spec.predictions(t)) for t in predictive) * effort.futures
    counts[-1] += min(futures, 8 * counts[-1]) if sizes[-1] < 0.9 * seen else futures
    builder.fit([Order(0, 0)])  # loads the engine
    seconds = 0.0
    for t, count in enumerate(counts):
        rows, start = range(min(_TIMED_FITS, sizes[t])), time.perf_counter()
        builder.fit(_orders(builder, t, rows, predictive))
        seconds += count * (time.perf_counter() - start) / len(rows)
    questions = len(job.spec.judged_arms) if job.spec.named_arms else 1
    return questions * sum(counts), questions * seconds
