"""The paper's method: Stan fits every data set, and every future of each interim one."""

import time
from collections.abc import Collection

from seqstan.parallel.runner import Runner
from seqstan.simulation.assembly import Assembly
from seqstan.simulation.base import Simulation
from seqstan.simulation.effort import Effort
from seqstan.simulation.job import Job
from seqstan.simulation.ledger import Ledger

_FITS_AT_ONCE = 50_000
_TIMED_FITS = 6
_SAMPLED_TRIALS = 300


def run_nested(
    ledger: Ledger, effort: Effort, precision: str, predictive: Collection[int]
) -> Simulation:
    ledger.generate(effort.trials)
    # In order, so that the last table holds every future by its turn, and each is fitted once.
    for t, table in enumerate(ledger.tables):
        futures = effort.futures if t in predictive else 0
        for start in range(0, len(table), _FITS_AT_ONCE):
            rows = range(start, min(start + _FITS_AT_ONCE, len(table)))
            ledger.fit(ledger.request(t, row, effort.draws, futures) for row in rows)
    return Assembly(ledger, precision, smooth=False).simulation(with_quantiles=True)


def estimate_nested(
    job: Job, scenarios: list[str], effort: Effort, predictive: Collection[int]
) -> tuple[float, float]:
    """The fits that `run_nested` would make, and their seconds on one core, from a timed sample."""
    ledger = Ledger(job, scenarios, Runner(1), lambda trials, fits: None)
    ledger.generate(min(effort.trials, 100_000 if job.model.grouped else _SAMPLED_TRIALS))
    seen = ledger.trials * len(scenarios)
    repeats = [len(table) < 0.9 * seen for table in ledger.tables]
    growth = effort.trials / ledger.trials
    # A table of counts grows ever more slowly, and futures range about twice as widely in all.
    counts = [len(table) * growth ** (len(table) / seen) ** 0.5 for table in ledger.tables]
    futures = sum(counts[t] for t in predictive) * effort.futures
    counts[-1] += min(futures, 8 * counts[-1]) if repeats[-1] else futures
    ledger.fit([ledger.request(0, 0, effort.draws)])  # loads the engine
    seconds = 0.0
    for t, count in enumerate(counts):
        rows = range(min(_TIMED_FITS, len(ledger.tables[t])))
        wanted = effort.futures if t in predictive else 0
        start = time.perf_counter()
        ledger.fit(ledger.request(t, row, effort.draws, wanted) for row in rows)
        seconds += count * (time.perf_counter() - start) / len(rows)
    return sum(counts), seconds
