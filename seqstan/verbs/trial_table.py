"""A result's simulations, as the rows of its table of trials and as its kept draws."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import logit, ndtr

from seqstan.arrays import Array
from seqstan.simulation.outcome import Simulation, Statistic
from seqstan.store.draws import KeptFits, grouped

_ROWS_AT_ONCE = 500_000
_STATISTICS: tuple[Statistic, ...] = ("posterior", "predictive", "harm")


def trial_pieces(
    simulations: Sequence[Simulation], summary: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    """From the last of the most precise simulations at each n. A pilot has no rows."""
    by_precision = sorted(simulations, key=lambda s: s.precision == "full")
    best = {s.n: s for s in by_precision if s.precision != "pilot"}
    last = summary["success"]["thresholds"][-1]
    final = np.inf if last is None else float(logit(last))
    for n, simulation in sorted(best.items()):
        confirming = summary["confirmed"] and n == summary["n"]
        tables = _probabilities(simulation, final)
        for name, trials in simulation.scenarios.items():
            for t, rows in enumerate(trials.rows):
                for start in range(0, len(rows), _ROWS_AT_ONCE):
                    part = slice(start, min(start + _ROWS_AT_ONCE, len(rows)))
                    yield {
                        "scenario": name,
                        "n": np.int32(n),
                        "trial": np.arange(part.start, part.stop, dtype=np.int32),
                        "analysis": np.int8(t + 1),
                        "confirming": confirming,
                        "delta": _part(trials.delta, part).astype(float),
                        **{
                            column: np.nan if each[t] is None else each[t][rows[part]]
                            for column, each in tables.items()
                        },
                        **{
                            key: _part(values[t], part).astype(np.float32)
                            for key, values in trials.measures.items()
                        },
                    }


def _part(values: Array, part: slice) -> Array:
    return values if len(values) == 1 else values[part]


def _probabilities(simulation: Simulation, final: float) -> dict[str, list[Any]]:
    """For each statistic that was simulated, by analysis and distinct data set."""
    tables = {}
    for statistic in _STATISTICS:
        found = [simulation.estimates(statistic, t, final) for t in range(len(simulation.analyses))]
        if any(found):
            tables[f"{statistic}_probability"] = [e and ndtr(e.z.astype(float)) for e in found]
    return tables


def kept_fits(simulations: Sequence[Simulation], every: bool) -> KeptFits:
    """Of `every` simulation, or else of the last."""
    kept = [(s, fit) for s in (simulations if every else simulations[-1:]) for fit in s.draws]
    labels = [
        {
            "n": int(s.n),
            "stream": int(s.stream),
            "scenario": fit.scenario,
            "trial": int(fit.trial),
            "analysis": int(fit.analysis) + 1,
        }
        for s, fit in kept
    ]
    variables = [fit.variables for _, fit in kept]
    return KeptFits(labels, lambda position: grouped(variables[position]))
