"""A confirmed design's chance of success over a range of effects."""

import numpy as np
from scipy.special import ndtr, ndtri

from seqstan.calibration.loop import replay
from seqstan.calibration.performance import Figures
from seqstan.calibration.policy import ScenarioRun
from seqstan.errors import SeqstanError
from seqstan.models.shared.moved_scenarios import along_effect, is_possible
from seqstan.planning.confirmation import Measured
from seqstan.planning.planner import Planner
from seqstan.results.records import EffectPoint
from seqstan.simulation.samples import sample_of
from seqstan.simulation.simulator import Purpose
from seqstan.surrogate.predictive import density

_SHARES = (0.25, 0.5, 0.75, 1.0, 1.25)  # of the way from the null to the alternative
_TRIALS_SHARE = 0.04
_FEW_TRIALS = 1000
_LEAST_SLOPE = 0.02  # of a chance in its probit: one nearer to 0 or 1 says little of the others


def power_by_effect(planner: Planner, found: Measured) -> list[EffectPoint] | None:
    """Trials between two scenarios meet the thresholds where theirs do, so it needs no new fits."""
    spec, model, confirming = planner.spec, planner.study.model, found.simulated
    if confirming is None or planner.advances or not planner.policy.single:
        return None
    usual = planner.study.curves and spec.simulation.method == "surrogate" and spec.success.is_given
    if not (usual and {"null", "alternative"} <= spec.scenarios.keys()):
        return None
    scenarios, points = {}, []
    for share, name in ((0.0, "null"), *((s, "alternative") for s in _SHARES)):
        scenario = along_effect(model, spec, share)
        if scenario == spec.scenarios[name]:
            points.append((name, share))
        elif scenario and is_possible(model, spec, scenario, confirming.n):
            scenarios[f"{share} of the effect"] = scenario
            points.append((f"{share} of the effect", share))
    if not scenarios:
        return None
    trials = round(max(_TRIALS_SHARE * confirming.trials, min(_FEW_TRIALS, confirming.trials / 4)))
    runs = list(map(ScenarioRun, scenarios))
    purpose = Purpose(planner.policy, runs, found.thresholds, steered=False)
    try:
        simulation = planner.simulator.extend(scenarios, trials, purpose, teaches=False)
    except SeqstanError as error:  # a user's model need not work at values that nobody asked for
        planner.warnings.append(f"The power at other effects could not be found. {error}")
        return None
    sample = sample_of(simulation)
    statuses = replay(planner.policy, sample, found.thresholds, runs)
    ends = [found.figures[ScenarioRun(name)] for name in ("null", "alternative")]

    def point(name: str, share: float) -> EffectPoint:
        if name in scenarios:
            figures = Figures.of(statuses[ScenarioRun(name)].outcomes())
            success, error = _between(*figures.overall("success"), ends, min(share, 1))
        else:
            success, error = found.figures[ScenarioRun(name)].overall("success")
        return {
            "values": dict(scenarios.get(name) or spec.scenarios[name]),
            "delta": float(np.median((sample if name in scenarios else found.sample)[name].delta)),
            "success": success,
            "success_se": error,
        }

    return [point(*each) for each in points]


def _between(
    success: float, error: float, ends: list[Figures], share: float
) -> tuple[float, float]:
    """A point's chance, corrected by the checks of the two scenarios that it lies between.

    Their corrections are carried over as probits, in which a surrogate's error is nearly even.
    """
    shift = variance = 0.0
    for figures, weight in zip(ends, (1 - share, share), strict=True):
        true = figures.overall("success")[0]
        correction, added = (
            np.ravel(v.get("success", 0))[-1] for v in (figures.corrections, figures.added)
        )
        slope = max(density(ndtri(np.clip(true - correction / 2, 0, 1))), _LEAST_SLOPE)
        shift, variance = (
            shift + weight * correction / slope,
            variance + (weight * added / slope) ** 2,
        )
    z = ndtri(success) + shift
    return float(ndtr(z)), float(np.hypot(error, density(z) * variance**0.5))
