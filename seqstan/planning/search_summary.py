"""What the search learnt on its way: curves in n, an interval for n, and a yardstick."""

import math

import numpy as np

from seqstan.calibration.base import Rules, Sample, Thresholds
from seqstan.calibration.performance import SUCCESS, Performance
from seqstan.calibration.power import (
    slope_of_power,
)
from seqstan.calibration.thresholds import calibrate
from seqstan.calibration.uncertainty import (
    bootstrap_power_error,
    interval_for_n,
    stopping_probabilities,
)
from seqstan.planning.anchors import CURVE_TRIALS
from seqstan.planning.samples import sample_of
from seqstan.planning.search import Answer, Search
from seqstan.planning.summary import compared_alpha
from seqstan.results.keys import plain
from seqstan.results.records import CurvePoint, SearchFindings
from seqstan.simulation.base import Simulation
from seqstan.spec import Spec

_CURVE_POINTS = 11


def summarise_search(
    spec: Spec, search: Search, answer: Answer, found: Performance, direct: list[Simulation]
) -> SearchFindings:
    """`direct` simulations are laid over the curves, and take no part in them."""
    anchors, rules = search.anchors, search.anchors.rules
    grid = [simulation.n for simulation in direct]
    ends = [*search.first_anchors, *grid, 0.8 * answer.n, 1.25 * answer.n]
    low = max(min(ends), min([answer.n / 2, *grid]), search.low)
    high = min(max(ends), max([answer.n * 2, *grid]), spec.analyses.largest_n)
    points = sorted({answer.n, *np.linspace(low, high, _CURVE_POINTS).round().astype(int).tolist()})
    curves = {n: anchors.curve(answer.base, n) for n in points}
    return {
        "n_interval": _interval(search, answer, found),
        "one_analysis_n": _one_analysis_size(search, answer, found),
        "search": {
            "power": search.target,
            "anchors": search.first_anchors,
            "first_answer": search.first_answer,
            "curve": [_point(n, rules, c.sample(n), c.thresholds(n)) for n, c in curves.items()],
            "simulated": [
                *(_simulated(s, rules, "anchor") for _, s in sorted(anchors.by_n.items())),
                *(_simulated(s, rules, "grid") for s in direct),
            ],
        },
    }


def _simulated(simulation: Simulation, rules: Rules, role: str) -> CurvePoint:
    sample = sample_of(simulation, CURVE_TRIALS, rules.scenarios)
    point = _point(simulation.n, rules, sample, calibrate(rules, sample))
    return {**point, "role": role, "trials": sample["alternative"].size}


def _point(n: int, rules: Rules, sample: Sample, thresholds: Thresholds) -> CurvePoint:
    keys = ("success", "failure", "success_without_failure_rule")
    return {
        "n": n,
        "success_thresholds": plain(thresholds.success),
        "failure_thresholds": plain(thresholds.failure) if rules.failure else None,
        "scenarios": {
            name: dict(zip(keys, plain(stopping_probabilities(t, rules, thresholds)), strict=False))
            for name, t in sample.items()
        },
    }


def _interval(search: Search, answer: Answer, found: Performance) -> list[int]:
    anchors, base = search.anchors, answer.base
    rng = np.random.default_rng([answer.n, base])
    sample = anchors.sample(base, CURVE_TRIALS)
    error = bootstrap_power_error(anchors.rules, sample, rng)
    error *= math.sqrt(sample["alternative"].size / anchors.by_n[base].trials)
    added = (found.estimation_errors[name][SUCCESS, -1] for name in anchors.rules.power_under)
    error = math.hypot(error, max(added))
    slope = slope_of_power(lambda n: anchors.curve(base, n).power(n), answer.n)
    return interval_for_n(answer.n, error, slope, search.low, search.high)


def _one_analysis_size(search: Search, answer: Answer, found: Performance) -> int | None:
    """The last analysis alone, at the same type I error and power, along the same lines."""
    if "null" not in found.probabilities:
        return None
    if not (alpha := compared_alpha(search.anchors.rules, found)):
        return None
    return search.one_analysis_size(answer.base, alpha, search.anchors.by_n[answer.base].trials)
