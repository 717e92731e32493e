"""A design's decisions as counts of responses, for binary outcomes with set arm sizes."""

from itertools import pairwise

import numpy as np

from seqstan.calibration.base import Rules, Thresholds
from seqstan.planning.samples import targets_of
from seqstan.results.records import CountRun, Decision
from seqstan.simulation.base import Simulation

_DECISIONS: tuple[Decision, ...] = ("continue", "failure", "success")  # a later one overrules


def count_boundaries(
    simulation: Simulation, rules: Rules, thresholds: Thresholds
) -> list[list[CountRun]] | None:
    """For each analysis, runs of treatment responses with one decision, by control responses."""
    grids = [analysis.table.grid for analysis in simulation.analyses]
    if not grids[0].size:
        return None
    decisions = [np.full(grid.shape, int(grid is grids[-1])) for grid in grids]
    for target in targets_of(rules, thresholds, simulation):
        t = target.analysis
        estimates = simulation.estimates(target.statistic, t, thresholds.final)
        assert estimates is not None
        met = (estimates.z[grids[t]] >= target.z) == (target.rule == "success")
        decisions[t] = np.maximum(decisions[t], met * _DECISIONS.index(target.rule))
    tables = []
    for t, (grid, analysis) in enumerate(zip(grids, simulation.analyses, strict=True)):
        tied = np.isin(
            grid, [r for ties in simulation.ties if ties.analysis == t for r in ties.rows]
        )
        runs: list[CountRun] = []
        for line, decided, close in zip(grid, decisions[t], tied, strict=True):
            treatment, control, *others = analysis.tallies[line].T
            for start, stop in pairwise([0, *np.flatnonzero(np.diff(decided)) + 1, len(line)]):
                runs.append(
                    {
                        "control": int(control[0]) if others else None,
                        "treatment": treatment[[start, stop - 1]].tolist(),
                        "decision": _DECISIONS[decided[start]],
                        "close_calls": treatment[start:stop][close[start:stop]].tolist(),
                    }
                )
        tables.append(runs)
    return tables
