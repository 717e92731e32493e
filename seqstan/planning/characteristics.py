"""What a scenario's trials look like when they stop."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit

from seqstan.arrays import Array
from seqstan.calibration.base import FOLLOWED, Trials
from seqstan.calibration.stopping import Stops
from seqstan.calibration.uncertainty import binomial_error
from seqstan.results.records import EstimateRecord, SizesRecord, TruthRecord
from seqstan.simulation.base import Simulation
from seqstan.surrogate.settings import PREDICTIONS

_EXAMPLES = 8
_ESTIMATED_TRIALS = 200_000


def sizes_at_stop(
    stops: Stops, measures: dict[str, Array], arms: tuple[str, ...], stopping_errors: Array
) -> SizesRecord:
    """Sizes count everyone enrolled. Lists by analysis are means, as if no trial stopped.

    `stopping_errors` are what the fits and the surrogate add to the standard error of having
    stopped by each analysis.
    """
    enrolled = {"total": np.sum(np.broadcast_arrays(*(measures[arm] for arm in arms)), axis=0)}
    enrolled |= {arm: measures[arm] for arm in arms}
    total = stops.at_stop(enrolled["total"])
    patients = enrolled["total"].mean(axis=1, dtype=float)
    # Cumulative probabilities share their errors, so these add up rather than in quadrature.
    added = np.diff(patients) @ stopping_errors[:-1]
    found: SizesRecord = {
        "expected_n": _mean(total),
        "expected_n_se": float(np.hypot(total.std(dtype=float) / total.size**0.5, added)),
        "expected_sizes": {name: _mean(stops.at_stop(v)) for name, v in enrolled.items()},
        "maximum_sizes": {name: round(float(v[-1].max())) for name, v in enrolled.items()},
        "analysis_patients": patients.tolist(),
    }
    if "time" in measures:
        found["analysis_times"] = measures["time"].mean(axis=1, dtype=float).tolist()
        found["expected_duration"] = _mean(_at_end(stops, measures, "time"))
    if "events" in measures:
        found["analysis_events"] = measures["events"].mean(axis=1, dtype=float).tolist()
        found["expected_events"] = _mean(_at_end(stops, measures, "events"))
    return found


def _at_end(stops: Stops, measures: dict[str, Array], name: str) -> Array:
    """A trial that stops enrolling goes on until its patients are followed up."""
    if not stops.closed.any():
        return stops.at_stop(measures[name])
    later, now = (stops.at_stop(measures[key]) for key in (f"follow_up_{name}", name))
    return np.where(stops.closed, later, now)


def _mean(values: Array) -> float:
    return float(values.mean(dtype=float))


def estimate_at_stop(stops: Stops, simulation: Simulation, scenario: str) -> EstimateRecord:
    """Of delta's posterior median and central 95% interval, at the analysis where a trial stops."""
    trials = simulation.scenarios[scenario]
    first, last = stops.first(_ESTIMATED_TRIALS), stops.analyses - 1
    stopped = np.where(first.closed, last, first.analysis)
    quantiles = np.empty((len(stopped), 3))
    for t in np.unique(stopped).tolist():
        here = np.flatnonzero(stopped == t)
        deciding = trials.deciding_rows(t, first.analysis, first.closed)[0]
        rows, position = np.unique(deciding[here], return_inverse=True)
        quantiles[here] = simulation.quantiles(t, rows)[position].clip(-1e30, 1e30)
    low, median, high = quantiles.T
    truth = trials.delta[:_ESTIMATED_TRIALS]
    error = median - truth
    return {
        "bias": _mean(error),
        "rmse": _mean(error**2) ** 0.5,
        "coverage": _mean((low <= truth) & (truth <= high)),
        "width": _mean(high - low),
    }


def true_successes(trials: Trials, stops: Stops, h1: tuple[float, float]) -> TruthRecord:
    """Under a design prior on delta: its share in H1, and that share among the successes."""
    if np.ptp(trials.delta) < 1e-9 or not (count := int(stops.succeeded.sum())):
        return {"true_success": None}
    inside = (trials.delta > h1[0]) & (trials.delta < h1[1])
    share = _mean(inside[stops.succeeded])
    error = float(binomial_error(np.array(share), count))
    return {
        "true_success": {"probability": share, "probability_se": error, "before": _mean(inside)}
    }


def example_trials(
    trials: Trials, stops: Stops, final: float, predicted: Callable[[int], list[str]]
) -> list[dict[str, Any]]:
    """The first few trials' probabilities, up to where each stopped.

    An interim has only the predictive statistics that are `predicted` there.
    """
    others = {name: each for name, each in trials.others.items() if not name.startswith(FOLLOWED)}
    paths = {"posterior": trials.posterior, **others}
    paths = {"failure_posterior" if name == "harm" else name: each for name, each in paths.items()}
    for statistic in PREDICTIONS if trials.predictive else ():
        if len(logits := trials.of(statistic, final)[:, :_EXAMPLES]):
            known = np.array([statistic in predicted(t) for t in range(len(logits))])
            paths[statistic] = np.where(known[:, np.newaxis], logits, np.nan)
    return [
        {
            "decision": "success"
            if stops.succeeded[i]
            else "failure"
            if stops.failed[i]
            else "inconclusive",
            **{
                name: expit(logits[: stops.analysis[i] + 1, i].astype(float))
                for name, logits in paths.items()
            },
        }
        for i in range(min(_EXAMPLES, trials.size))
    ]
