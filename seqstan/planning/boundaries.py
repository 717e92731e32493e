"""A design's decisions as counts of responses, for binary outcomes with set arm sizes."""

from itertools import pairwise

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.loop import decide
from seqstan.calibration.policy import Policy, Thresholds
from seqstan.results.records import CloseCall, CountRun
from seqstan.simulation.base import Simulation
from seqstan.simulation.samples import logits_of


def count_boundaries(
    simulation: Simulation, policy: Policy, thresholds: Thresholds, calls: list[CloseCall]
) -> list[list[CountRun]] | None:
    """For each analysis, runs of treatment responses with one decision, by control responses."""
    if not simulation.analyses[0].table.grid.size:
        return None
    tables, controlled = [], simulation.analyses[-1].tallies[0, 3:].any()
    for t, analysis in enumerate(simulation.analyses):
        tied = {tuple(call["responses"] or ()) for call in calls if call["analysis"] == t + 1}
        runs: list[CountRun] = []
        decisions = _decisions(simulation, policy, thresholds, t)
        for line, decided in zip(analysis.table.grid, decisions, strict=True):
            responses = np.hsplit(analysis.tallies[line], 2)[0].tolist()
            changes = np.flatnonzero(decided[1:] != decided[:-1]) + 1
            for start, stop in pairwise([0, *changes, len(line)]):
                runs.append(
                    {
                        "control": responses[0][1] if controlled else None,
                        "treatment": [responses[start][0], responses[stop - 1][0]],
                        "decision": decided[start],
                        "close_calls": [r[0] for r in responses[start:stop] if tuple(r) in tied],
                    }
                )
        tables.append(runs)
    return tables


def _decisions(simulation: Simulation, policy: Policy, thresholds: Thresholds, t: int) -> Array:
    grid = simulation.analyses[t].table.grid
    status = decide(
        policy, thresholds, t, logits_of(simulation, t, thresholds.final, grid), grid.size
    )
    return status.decisions(t)[0].reshape(grid.shape)
