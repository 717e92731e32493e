"""A draft: a design from a few small simulations, to explore with before the full run."""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from seqstan.calibration.loop import reported_runs
from seqstan.calibration.policy import ScenarioRun, Thresholds
from seqstan.calibration.power import growth_needed
from seqstan.calibration.thresholds import calibrate
from seqstan.planning.bracket import ratio
from seqstan.planning.confirmation import Measured, measure
from seqstan.planning.planner import Planner
from seqstan.planning.search import Search
from seqstan.planning.summary import summarise
from seqstan.results.records import DesignRecord
from seqstan.simulation.base import SimulatedTrials
from seqstan.simulation.samples import sample_of
from seqstan.surrogate.predictive import density

_MOST_SIZES = 7
_SMALL_STEP, _LARGEST_STEP = 1.4, 4.0  # ratios of n
_NEAR_ENOUGH = 1.025  # about the draft's own noise
_INTERIMS_COST = 1.08  # times the size of one analysis, in a typical design


def draft_design(planner: Planner) -> DesignRecord:
    """Move n by the way that power grows with it, until the trials at n ask for that very n."""
    search, policy = Search(planner), planner.policy
    sizes = _Sizes(search)
    anchors = planner.spec.search.anchors
    n = search.clipped(
        sum(anchors) / len(anchors) if anchors else search.pilot_size() * _INTERIMS_COST
    )
    thresholds, is_near = None, False
    for left in reversed(range(_MOST_SIZES)):
        # Stored trials can take new thresholds, so those that confirm also guide the search.
        if is_final := bool(thresholds and (is_near or not left) and not planner.advances):
            assert thresholds is not None
            simulated = planner.confirm(n, thresholds)
        else:
            simulated = planner.search(n, "coarse", 1)
        thresholds, wanted = sizes.add(simulated), sizes.wanted(n)
        is_settled = ratio(wanted, n) <= _NEAR_ENOUGH or abs(wanted - n) <= 1 or not left
        if is_settled and (is_final or planner.advances):
            break
        n, is_near = wanted, ratio(wanted, n) <= _SMALL_STEP
    assert thresholds is not None
    simulated = planner.confirm(n, thresholds) if planner.advances else simulated
    found = measure(
        planner, simulated, policy, thresholds, reported_runs(policy, planner.spec.scenarios)
    )
    return {
        **summarise(planner, found),
        "n_interval": sizes.interval(found),
        "search": {
            "power": search.target,
            "anchors": sorted(sizes.anchors.by_n),
            "first_answer": None,
            "curve": [],
            "simulated": [],
        },
    }


def draft_evaluation(planner: Planner, n: int) -> DesignRecord:
    """Stored trials set the open thresholds and give the figures, in one simulation."""
    policy, thresholds = planner.policy, planner.policy.first_thresholds
    if policy.open_rules and planner.advances:
        steered = planner.search(n, "coarse", 1).steered
        assert steered is not None
        thresholds = steered.thresholds
    simulated = planner.confirm(
        n, thresholds if planner.advances or not policy.open_rules else None
    )
    if not planner.advances:
        thresholds = calibrate(policy, sample_of(simulated))
    runs = reported_runs(policy, planner.spec.scenarios)
    return summarise(planner, measure(planner, simulated, policy, thresholds, runs))


class _Sizes:
    """The sizes tried so far, and the size that each one's power points to."""

    def __init__(self, search: Search) -> None:
        self._search, self.anchors = search, search.anchors
        self._chance = search.power_without_data

    def add(self, simulated: SimulatedTrials) -> Thresholds:
        """Enter a simulation, and give the thresholds that it calibrates."""
        self.anchors.add(simulated)
        thresholds, power = self.anchors.direct(simulated.n)
        if (
            simulated.n == self._search.high
            and self._size_for(simulated.n, power) > 1.1 * simulated.n
        ):
            raise self._search.unreachable(power)
        return thresholds

    def wanted(self, latest: int) -> int:
        """A mean of those sizes, in which the precise and the near count most."""
        powers = self.anchors.powers()
        sizes = {n: self._size_for(n, self.anchors.direct(n)[1]) for n in powers}
        # The way that power grows is taken to be good to a fifth of any step.
        weights = [
            1 / (powers[n].error ** 2 + (0.3 * math.log(size / n)) ** 2)
            for n, size in sizes.items()
        ]
        wanted = math.exp(np.average(np.log(list(sizes.values())), weights=weights))
        return self._search.clipped(np.clip(wanted, latest / _LARGEST_STEP, latest * _LARGEST_STEP))

    def interval(self, found: Measured) -> list[int]:
        """The sizes that the checked power cannot tell from the answer, and n itself."""
        policy = self.anchors.policy
        power, error = min(
            found.figures[ScenarioRun(k)].overall("power") for k in policy.power_under
        )
        z = float(ndtri(np.clip(power, 1e-4, 1 - 1e-4)))
        spread = error / float(density(np.array(z)))
        if policy.success.targets[-1] > 0:  # the threshold's own error moves the power too
            run = policy.spending_runs("success")[0]
            alpha_error = found.figures[run].overall(policy.error_outcome("success"))[1]
            spread = math.hypot(spread, alpha_error / density(ndtri(policy.success.targets[-1])))
        ends = [self._size_for(found.n, float(ndtr(z + side * 1.96 * spread))) for side in (1, -1)]
        low, high = math.floor(min(*ends, found.n)), math.ceil(max(*ends, found.n))
        return [self._search.clipped(low), self._search.clipped(high)]

    def _size_for(self, n: int, power: float) -> float:
        return n * growth_needed(power, self._chance, self._search.target)
