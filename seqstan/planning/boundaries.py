"""A design's decisions as counts of responses, for binary outcomes with set arm sizes."""

from itertools import groupby
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.base import Rules, Thresholds
from seqstan.calibration.power import Sample
from seqstan.calibration.stopping import failure_statistic, success_statistic
from seqstan.simulation.base import Simulation

_MOST_OUTCOMES = 100_000
_DECISIONS = ("continue", "success", "failure")


def count_boundaries(
    simulation: Simulation, sample: Sample, rules: Rules, thresholds: Thresholds
) -> list[list[dict[str, Any]]] | None:
    """For each analysis, runs of treatment responses with one decision, by control responses.

    They cover the outcomes that some simulated trial had.
    """
    tallies = [analysis.tallies for analysis in simulation.analyses]
    arms = tallies[0].shape[1] // 2
    if not arms or any(
        np.ptp(t[:, arms:], axis=0).any() or len(t) > _MOST_OUTCOMES for t in tallies
    ):
        return None
    decisions = [np.full(len(t), -1) for t in tallies]
    for name, trials in sample.items():
        success = success_statistic(trials, rules, thresholds.final)
        failure = failure_statistic(trials, rules, thresholds.final)
        for t, rows in enumerate(simulation.scenarios[name].rows):
            fails = failure[t] < thresholds.failure_logits[t] if t < len(failure) else False
            fails = fails | (t == len(tallies) - 1)
            decisions[t][rows] = np.where(success[t] >= thresholds.success_logits[t], 1, 2 * fails)
    return [_runs(t[d >= 0, :arms], d[d >= 0]) for t, d in zip(tallies, decisions, strict=True)]


def _runs(responses: Array, decisions: Array) -> list[dict[str, Any]]:
    outcomes = sorted(
        zip(responses[:, 1:].tolist(), responses[:, 0].tolist(), decisions, strict=True)
    )
    runs = []
    for (control, decision), members in groupby(outcomes, key=lambda o: (o[0], o[2])):
        treatment = [member[1] for member in members]
        runs.append(
            {
                "control": control[0] if control else None,
                "treatment": [treatment[0], treatment[-1]],
                "decision": _DECISIONS[decision],
            }
        )
    return runs
