"""A confirmed design's chance of success over a range of effects."""

import numpy as np

from seqstan.calibration.policy import ScenarioRun
from seqstan.errors import SeqstanError
from seqstan.models.shared.moved_scenarios import along_effect, is_possible
from seqstan.planning.confirmation import Measured, measure
from seqstan.planning.planner import Planner
from seqstan.results.records import EffectPoint
from seqstan.simulation.simulator import Purpose

_SHARES = (0.25, 0.5, 0.75, 1.0, 1.25)  # of the way from the null to the alternative
_TRIALS_SHARE = 0.04
_FEW_TRIALS = 1000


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
            points.append(name)
        elif scenario and is_possible(model, spec, scenario, confirming.n):
            scenarios[f"{share} of the effect"] = scenario
            points.append(f"{share} of the effect")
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
    further = measure(planner, simulation, planner.policy, found.thresholds, runs)

    def point(name: str) -> EffectPoint:
        source = further if name in scenarios else found
        success, error = source.figures[ScenarioRun(name)].overall("success")
        return {
            "values": dict(scenarios.get(name) or spec.scenarios[name]),
            "delta": float(np.median(source.sample[name].delta)),
            "success": success,
            "success_se": error,
        }

    return list(map(point, points))
