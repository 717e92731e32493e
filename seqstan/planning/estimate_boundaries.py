"""The estimate of delta at which each rule is just met, from the trials on either side of it."""

from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtri

from seqstan.arrays import Array
from seqstan.calibration.policy import Policy, Thresholds
from seqstan.results.records import EstimateBoundary
from seqstan.scales import from_scale, to_scale
from seqstan.simulation.base import Simulation
from seqstan.spec.criteria import DELTA, Region
from seqstan.surrogate.settings import PREDICTIONS

_TRIALS = 40_000
_WIDEST_GAP = 0.4  # of a 95% interval: estimates farther apart do not place a boundary between them
_SHARES = (0.5, 0.025, 0.975)  # of trials, for the middle of the boundary and its range


def estimate_boundaries(
    simulation: Simulation, regions: Mapping[str, Region], policy: Policy, thresholds: Thresholds
) -> list[EstimateBoundary]:
    """Find one comparison's boundaries.

    Criteria on other estimands are left aside. A boundary that no trial nears is left out.
    """
    about = {**regions, **dict.fromkeys(PREDICTIONS, regions["posterior"])}
    return [
        boundary
        for t in range(policy.last + 1)
        for boundary in _boundaries(simulation, about, policy, thresholds, t)
    ]


def _boundaries(
    simulation: Simulation,
    about: Mapping[str, Region],
    policy: Policy,
    thresholds: Thresholds,
    t: int,
) -> Iterator[EstimateBoundary]:
    seen = np.array([scenario.rows[t, :_TRIALS] for scenario in simulation.scenarios.values()])
    rows, weights = np.unique(seen[seen >= 0], return_counts=True)
    scale = simulation.delta_scale
    quantiles = cache(lambda: to_scale(scale, simulation.quantiles(t, rows)))
    for name, rule in policy.rules.items():
        conditions = policy.in_force(thresholds, name, t)
        conditions = [pair for pair in conditions if about[pair[0].statistic].estimand == DELTA]
        if not (conditions and rows.size):
            continue
        margins = []
        for condition, threshold in conditions:
            estimates = simulation.estimates(condition.statistic, t, thresholds.final, _TRIALS)
            assert estimates is not None
            margins.append(estimates.z[rows] - ndtri(threshold))
        deciding = (np.argmin if rule.every == (name == "success") else np.argmax)(margins, axis=0)
        reaches = np.choose(deciding, margins) >= 0
        middles = np.array([_middle(about[each.statistic], scale) for each, _ in conditions])
        for rising in (True, False):
            side = (quantiles()[:, 1] < middles[deciding]) == rising
            if found := _crossing(reaches[side] == rising, quantiles()[side], weights[side]):
                centre, *ends = from_scale(scale, np.array(found)).tolist()
                yield {
                    "analysis": t + 1,
                    "rule": name,
                    "met": "above" if rising == (name == "success") else "below",
                    "estimate": centre,
                    "range": ends,
                }


def _middle(region: Region, scale: str) -> float:
    """The estimate below which the region's probability rises with the estimate."""
    ends = np.array([region.lower, region.upper])
    return float(np.where(np.isfinite(ends), to_scale(scale, ends), ends).mean())


def _crossing(beyond: Array, quantiles: Array, weights: Array) -> list[float] | None:
    """The mean and range of the boundary, from the share of trials `beyond` it at each estimate.

    Only sides are read, since a probability may jump from 0 to 1 between neighbouring counts.
    """
    medians, first, place = np.unique(quantiles[:, 1], return_index=True, return_inverse=True)
    if len(medians) < 2:
        return None
    totals = np.bincount(place, weights)
    shares = isotonic_regression(np.bincount(place, weights * beyond) / totals, weights=totals).x
    if not shares[0] < 0.5 <= shares[-1]:
        return None
    after = np.searchsorted(shares, np.clip(_SHARES, shares[0] + 1e-9, shares[-1]))
    if medians[after[0]] - medians[after[0] - 1] > _WIDEST_GAP * np.ptp(quantiles[first[after[0]]]):
        return None
    cuts = (medians[:-1] + medians[1:]) / 2
    return [float(np.average(cuts, weights=np.diff(shares))), *cuts[after[1:] - 1].tolist()]
