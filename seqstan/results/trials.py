"""A result's simulations, as the rows of its table of trials and as its kept draws."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import logit, ndtr

from seqstan.arrays import Array
from seqstan.results.draws import KeptFits, grouped
from seqstan.results.records import DesignRecord
from seqstan.simulation.arm_trials import ArmSimulation
from seqstan.simulation.base import SEARCH_STREAM, Simulation
from seqstan.surrogate.settings import PREDICTIONS, Statistic

_ROWS_AT_ONCE = 500_000


def trial_pieces(
    simulations: Sequence[Simulation], summary: DesignRecord
) -> Iterator[dict[str, Any]]:
    """From the most precise simulation at each n, and of those the last to confirm."""
    ranked = sorted(simulations, key=lambda s: (s.precision == "full", s.stream))
    best = {s.n: s for s in ranked if s.precision != "pilot"}
    last = summary["success"]["thresholds"][-1]
    final = np.inf if last is None else float(logit(last))
    # Reused simulations may hold more than this design's own, and all rows need the same columns.
    analyses = [analysis for simulation in best.values() for analysis in simulation.analyses]
    predictive = [s for s in PREDICTIONS if any(analysis.futures_for(s) for analysis in analyses)]
    regions = (name for analysis in analyses for name in analysis.regions)
    statistics = list(dict.fromkeys(["posterior", *predictive, *regions]))
    for n, simulation in sorted(best.items()):
        confirming = summary["confirmed"] and n == summary["n"]
        tables = _probabilities(simulation, statistics, final)
        for name, trials in simulation.scenarios.items():
            complete, last = trials.complete, tables["posterior_probability"][-1]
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
                        **(
                            {"follow_up_probability": last[complete[t, part]]}
                            if trials.followed is not None
                            else {}
                        ),
                        **{
                            key: _part(values[t], part).astype(np.float32)
                            for key, values in trials.measures.items()
                        },
                    }


def _part(values: Array, part: slice) -> Array:
    return values if len(values) == 1 else values[part]


def _probabilities(
    simulation: Simulation, statistics: list[Statistic], final: float
) -> dict[str, list[Any]]:
    """By analysis and distinct data set, and None at an analysis that lacks the statistic."""
    tables = {}
    for statistic in statistics:
        found = [simulation.estimates(statistic, t, final) for t in range(len(simulation.analyses))]
        column = f"{statistic}_probability" if statistic.isidentifier() else f"Pr({statistic})"
        tables[column] = [e and ndtr(e.z.astype(float)) for e in found]
    return tables


def kept_fits(simulations: Sequence[Simulation | ArmSimulation], every: bool) -> KeptFits:
    """Of `every` simulation, or else of the confirming one, which a grid's may follow."""
    confirming = [s for s in simulations if s.stream > SEARCH_STREAM and s.scenarios][-1:]
    kept = [(s, fit) for s in (simulations if every else confirming) for fit in s.draws]
    labels = [
        {
            "n": int(s.n),
            "stream": int(s.stream),
            "scenario": fit.scenario,
            "trial": int(fit.trial),
            "analysis": int(fit.analysis) + 1,
            **({"arm": fit.arm} if fit.arm else {}),
        }
        for s, fit in kept
    ]
    variables = [fit.variables for _, fit in kept]
    return KeptFits(labels, lambda position: grouped(variables[position]))
