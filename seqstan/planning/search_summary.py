"""What the search learnt on its way: curves in n, an interval for n, and a yardstick."""

import math
from functools import partial

import numpy as np
from scipy.special import ndtri

from seqstan.calibration.loop import Statuses, replay, reported_runs
from seqstan.calibration.performance import Figures
from seqstan.calibration.policy import Policy, ScenarioRun, Thresholds
from seqstan.calibration.power import slope_of_power
from seqstan.calibration.thresholds import calibrate
from seqstan.calibration.trials import Sample
from seqstan.calibration.uncertainty import (
    LEAST_RESAMPLED_ALPHA,
    bootstrap_power_error,
    interval_for_n,
)
from seqstan.planning.anchors import Anchors
from seqstan.planning.confirmation import Measured
from seqstan.planning.search import Answer, Search
from seqstan.planning.summary import compared_alpha
from seqstan.results.keys import plain
from seqstan.results.records import CurvePoint, SearchFindings
from seqstan.simulation.base import SimulatedTrials
from seqstan.simulation.samples import sample_of
from seqstan.spec import Spec
from seqstan.surrogate.predictive import density

_CURVE_POINTS = 11
_RESAMPLED_TRIALS = 50_000


def summarise_search(
    spec: Spec, search: Search, answer: Answer, found: Measured, direct: list[SimulatedTrials]
) -> SearchFindings:
    """The search's keys. `direct` simulations are laid over the curves, and do not move them."""
    anchors, policy = search.anchors, search.anchors.policy
    grid = [simulation.n for simulation in direct]
    ends = [*search.first_anchors, *grid, 0.8 * answer.n, 1.25 * answer.n]
    low = max(min(ends), min([answer.n / 2, *grid]), search.low)
    high = min(max(ends), max([answer.n * 2, *grid]), spec.analyses.largest_n)
    points = sorted({answer.n, *np.linspace(low, high, _CURVE_POINTS).round().astype(int).tolist()})
    curves = {} if anchors.steered else {n: anchors.curve(answer.base, n) for n in points}
    return {
        "n_interval": _interval(search, answer),
        "one_analysis_n": _one_analysis_size(search, answer, found),
        "search": {
            "power": search.target,
            "anchors": search.first_anchors,
            "first_answer": search.first_answer,
            "curve": [
                _replayed(n, policy, c.sample(n), c.thresholds(n)) for n, c in curves.items()
            ],
            "simulated": [
                *(_simulated(s, anchors, "anchor") for _, s in sorted(anchors.by_n.items())),
                *(_simulated(s, anchors, "grid") for s in direct),
            ],
        },
    }


def _simulated(simulated: SimulatedTrials, anchors: Anchors, role: str) -> CurvePoint:
    policy = anchors.policy
    if steered := simulated.steered:
        point = _point(simulated.n, policy, steered.statuses, steered.thresholds)
        return {**point, "role": role, "trials": simulated.trials}
    sample = sample_of(simulated, anchors.curve_trials, policy.scenarios)
    point = _replayed(simulated.n, policy, sample, calibrate(policy, sample))
    return {**point, "role": role, "trials": sample["alternative"].size}


def _replayed(n: int, policy: Policy, sample: Sample, thresholds: Thresholds) -> CurvePoint:
    statuses = replay(policy, sample, thresholds, reported_runs(policy, sample))
    return _point(n, policy, statuses, thresholds)


def _point(n: int, policy: Policy, statuses: Statuses, thresholds: Thresholds) -> CurvePoint:
    means = {run: Figures.of(status.outcomes()).means for run, status in statuses.items()}
    scenarios = {}
    for run in (run for run in means if run == ScenarioRun(run.scenario)):
        own = {key: means[run][key] for key in ("success", "failure", "familywise_error", "power")}
        if unheeded := means.get(run._replace(obeys=policy.failure is None)):
            own["success_without_failure_rule"] = unheeded["success"]
        scenarios[run.scenario] = plain(own)
    return {
        "n": n,
        "success_thresholds": plain(thresholds.success),
        "failure_thresholds": plain(thresholds.failure) if policy.failure else None,
        "scenarios": scenarios,
    }


def _interval(search: Search, answer: Answer) -> list[int]:
    anchors, base, policy = search.anchors, answer.base, search.anchors.policy
    z = ndtri(search.target)
    own = error = float(density(z)) * anchors.error(z, base)
    if answer.n != base:  # the slope's anchor adds noise of its own
        other = anchors.partner(base, answer.n)
        way = (answer.n - base) / (other - base)
        error = math.hypot((1 - way) * own, way * density(z) * anchors.error(z, other))
    if not (anchors.steered or policy.success.targets[-1] < LEAST_RESAMPLED_ALPHA):
        # Resampling also sees what the interims and discrete outcomes add.
        sample = anchors.sample(base, _RESAMPLED_TRIALS)
        resampled = bootstrap_power_error(policy, sample, np.random.default_rng([answer.n, base]))
        trials = sample["alternative"].size
        error *= resampled / float(density(z)) / anchors.error_on(z, trials, trials)
    slope = slope_of_power(partial(anchors.power, base), answer.n)
    return interval_for_n(answer.n, error, slope, search.low, search.high)


def _one_analysis_size(search: Search, answer: Answer, found: Measured) -> int | None:
    """The size of the last analysis alone, at the same type I error and power."""
    if "null" not in found.sample or not (alpha := compared_alpha(search.anchors.policy, found)):
        return None
    return search.one_analysis_size(answer.base, alpha, search.anchors.by_n[answer.base].trials)
