"""How well delta is estimated at the analysis where a comparison is decided."""

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.policy import ScenarioRun
from seqstan.calibration.status import Status
from seqstan.planning.confirmation import Measured
from seqstan.results.records import EstimateRecord
from seqstan.simulation.base import Simulation

_ESTIMATED_QUESTIONS = 200_000


def estimates_at_stop(measured: Measured, scenario: str) -> list[EstimateRecord | None]:
    """For each comparison, the quality of delta's posterior median and central 95% interval."""
    status, truth = measured.statuses[ScenarioRun(scenario)], measured.sample[scenario].delta
    found: list[EstimateRecord | None] = [None] * len(truth)
    trials = min(status.trials, _ESTIMATED_QUESTIONS // len(truth))
    for group in measured.simulated.groups if measured.simulated else ():
        if group.subject.kind == "delta":
            quantiles = _quantiles_at_stop(group, scenario, status, trials)
            for comparison, own in zip(group.subject.comparisons, quantiles, strict=True):
                found[comparison] = _quality(own, truth[comparison, :trials])
    return found


def _quantiles_at_stop(group: Simulation, scenario: str, status: Status, trials: int) -> Array:
    """Shape (comparisons, 3, trials), with NaN where a comparison never had outcomes."""
    width = len(group.subject.comparisons)
    followed = (
        status.closed
        & (status.left >= status.ended)
        & ~(status.dropped & (status.left == status.ended))
    )
    stopped = group.by_question(np.where(followed, status.policy.last, status.decided_at))
    quantiles = np.full((trials * width, 3), np.nan)
    for t in np.unique(stopped[: len(quantiles)]).tolist():
        deciding = group.deciding_rows(scenario, t, status)[: len(quantiles)]
        here = np.flatnonzero((stopped[: len(quantiles)] == t) & (deciding >= 0))
        rows, position = np.unique(deciding[here], return_inverse=True)
        if rows.size:
            quantiles[here] = group.quantiles(t, rows)[position].clip(-1e30, 1e30)
    return quantiles.reshape(trials, width, 3).transpose(1, 2, 0)


def _quality(quantiles: Array, truth: Array) -> EstimateRecord | None:
    if not (known := ~np.isnan(quantiles[1])).any():
        return None
    (low, median, high), truth = quantiles[:, known], np.broadcast_to(truth, known.shape)[known]
    return {
        "bias": float(np.mean(median - truth)),
        "rmse": float(np.mean((median - truth) ** 2)) ** 0.5,
        "coverage": float(np.mean((low <= truth) & (truth <= high))),
        "width": float(np.mean(high - low)),
    }
