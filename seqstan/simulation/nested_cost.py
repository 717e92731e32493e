"""How long the paper's method would take, before it starts."""

import time
from collections.abc import Collection

from seqstan.parallel.runner import Runner
from seqstan.simulation.builder import Builder, Order
from seqstan.simulation.comparisons import kinds_of
from seqstan.simulation.effort import Effort
from seqstan.simulation.job import Job
from seqstan.simulation.tables import Tables

_TIMED_FITS = 6
_SAMPLED_TRIALS = 300


def estimate_nested(
    job: Job, scenarios: list[str], effort: Effort, predictive: Collection[int]
) -> tuple[float, float]:
    """The fits that this would make, and their seconds on one core, from a timed sample.

    It is an upper bound for trials that advance stage by stage, since those stop.
    """
    tables = Tables(job, effort, Runner(1), kinds_of(job.spec, steered=False, reported=False))
    trials = min(effort.trials, 100_000 if job.model.grouped else _SAMPLED_TRIALS)
    tables.generate(dict.fromkeys(scenarios, trials))
    each = [_cost(builder, trials, predictive) for builder in tables.builders]
    return sum(fits for fits, _ in each), sum(seconds for _, seconds in each)


def _cost(builder: Builder, trials: int, predictive: Collection[int]) -> tuple[float, float]:
    job, effort, sizes = builder.job, builder.effort, list(map(len, builder.indexes))
    seen = sum(each.rows.shape[1] for each in builder.scenarios.values())
    growth = effort.trials / trials
    # A table of counts grows ever more slowly, and futures range about twice as widely in all.
    counts = [size * growth ** (size / seen) ** 0.5 for size in sizes]
    futures = sum(counts[t] * len(job.spec.predictions(t)) for t in predictive) * effort.futures
    counts[-1] += min(futures, 8 * counts[-1]) if sizes[-1] < 0.9 * seen else futures
    builder.fit([Order(builder.last, 0)])  # loads the engine
    seconds = 0.0
    for t, count in enumerate(counts):
        rows, start = range(min(_TIMED_FITS, sizes[t])), time.perf_counter()
        builder.fit(o for row in rows for o in builder.first_orders(t, row, t in predictive))
        seconds += count * (time.perf_counter() - start) / max(len(rows), 1)
    return sum(counts), seconds
