"""The estimate of delta at which each rule is just met, from the trials that all but meet it."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import ndtri

from seqstan.arrays import Array
from seqstan.calibration.policy import Policy, RuleName, Thresholds
from seqstan.models.shared.scales import from_scale, to_scale
from seqstan.results.records import EstimateBoundary
from seqstan.simulation.base import Simulation
from seqstan.spec.criteria import DELTA, Region
from seqstan.surrogate.settings import PREDICTIONS

_TRIALS = 40_000
_ROWS = 1500
# In probits. The window widens until it has trials on both sides, which counts may need.
_WINDOW, _WIDEST = 0.2, 2.5
_RANGE = (0.025, 0.975)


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
        for name in policy.rules
        for boundary in _boundaries(simulation, about, policy, thresholds, name, t)
    ]


def _boundaries(
    simulation: Simulation,
    about: Mapping[str, Region],
    policy: Policy,
    thresholds: Thresholds,
    name: RuleName,
    t: int,
) -> Iterator[EstimateBoundary]:
    conditions = policy.in_force(thresholds, name, t)
    conditions = [pair for pair in conditions if about[pair[0].statistic].estimand == DELTA]
    seen = np.array([scenario.rows[t, :_TRIALS] for scenario in simulation.scenarios.values()])
    rows, weights = np.unique(seen[seen >= 0], return_counts=True)
    if not (conditions and rows.size):
        return
    each = []
    for condition, threshold in conditions:
        estimates = simulation.estimates(condition.statistic, t, thresholds.final, _TRIALS)
        assert estimates is not None
        each.append(estimates.z[rows] - ndtri(threshold))
    choose = np.argmin if policy.rules[name].every == (name == "success") else np.argmax
    deciding = choose(each, axis=0)
    margins = np.choose(deciding, each)
    # From each side: with few events the trials cluster, and the nearest may all lie on one.
    order = np.argsort(np.abs(margins))
    above = margins[order] >= 0
    near = np.concatenate([order[above][: _ROWS // 2], order[~above][: _ROWS // 2]])
    rows, weights, deciding, margins = (v[near] for v in (rows, weights, deciding, margins))
    scale = simulation.delta_scale
    medians = to_scale(scale, simulation.quantiles(t, rows)[:, 1])
    middles = np.array([_middle(about[condition.statistic], scale) for condition, _ in conditions])
    for rising in (True, False):
        side = (medians < middles[deciding]) == rising
        if found := _crossing(margins[side], medians[side], weights[side]):
            centre, *ends = from_scale(scale, np.array(found)).tolist()
            met_above = rising == (name == "success")
            yield {
                "analysis": t + 1,
                "rule": name,
                "met": "above" if met_above else "below",
                "estimate": centre,
                "range": ends,
            }


def _middle(region: Region, scale: str) -> float:
    """The estimate below which the region's probability rises with the estimate."""
    ends = np.array([region.lower, region.upper])
    return float(np.where(np.isfinite(ends), to_scale(scale, ends), ends).mean())


def _crossing(margins: Array, medians: Array, weights: Array) -> list[float] | None:
    """Where a line through the nearest trials crosses, and the range of their own crossings."""
    nearest = [np.abs(margins[side]).min(initial=np.inf) for side in (margins >= 0, margins < 0)]
    if max(nearest) > _WIDEST:
        return None
    near = np.abs(margins) <= max(_WINDOW, *nearest)
    margins, medians, weights = margins[near], medians[near], weights[near]
    slope, centre = np.polyfit(margins, medians, 1, w=np.sqrt(weights))
    own = np.repeat(medians - slope * margins, np.ceil(weights * _ROWS / weights.sum()).astype(int))
    return [float(centre), *np.quantile(own, _RANGE).tolist()]
