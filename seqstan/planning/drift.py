"""A confirmed design's error rates at other true control values: the price of borrowing."""

from dataclasses import replace

import numpy as np

from seqstan.calibration.performance import alpha_run
from seqstan.calibration.policy import ScenarioRun
from seqstan.errors import SeqstanError
from seqstan.models.shared import borrowing, moved_scenarios
from seqstan.planning.confirmation import Measured, measure
from seqstan.planning.planner import Planner
from seqstan.results.records import DriftFindings, DriftPoint
from seqstan.scales import to_scale
from seqstan.simulation.base import SimulatedTrials
from seqstan.simulation.simulator import Purpose

NO_DRIFT: DriftFindings = {"drift": None, "drift_run": None}
# Each point's trials, as a share of a scenario's. Counts repeat, so more of them cost little.
_SHARE = {True: 0.3, False: 0.1}
_FEW_TRIALS = 500


def find_drift(planner: Planner, design: Measured) -> DriftFindings:
    spec, model, n, confirming = planner.spec, planner.study.model, design.n, design.simulated
    if confirming is None or (control := planner.drifting(n)) is None:
        return NO_DRIFT
    asked = spec.simulation.drift
    if isinstance(asked, tuple):
        values = sorted(asked)
    else:
        values = borrowing.usual_values(model, spec, control, n, delta_sd(confirming))
    scenarios = {}
    for value in values:
        for name in ("null", "alternative"):
            scenario = control.scenario(model, spec, name, value)
            if not (scenario and moved_scenarios.is_possible(model, spec, scenario, n)):
                break
            scenarios[_name(name, value)] = scenario
    values = [value for value in values if _name("null", value) in scenarios]
    trials = round(_SHARE[confirming.discrete and model.grouped] * confirming.trials)
    trials = max(trials, min(_FEW_TRIALS, confirming.trials // 2))
    nulls = tuple(_name("null", value) for value in values)
    others = tuple(name for name in scenarios if name not in nulls)
    policy = planner.policy
    policy = replace(policy, success=replace(policy.success, under=nulls), power_under=others)
    runs = [alpha_run(policy, k) if k in nulls else ScenarioRun(k) for k in scenarios]
    purpose = Purpose(policy, runs, design.thresholds, planner.advances)
    try:
        if not values:
            raise SeqstanError(f"the null's {control.key} cannot move while its delta stays.")
        label = f"Moving the true {control.key} at n = {n}"
        simulation = planner.extend(label, scenarios, trials, purpose, teaches=True)
    except SeqstanError as error:
        planner.warnings.append(
            f"This design borrows, but its error rates at other control values are not known: "
            f"{error} List the values under simulation.drift, or add them as scenarios."
        )
        return NO_DRIFT
    found = measure(planner, simulation, policy, design.thresholds, runs).figures

    def point(value: float) -> DriftPoint:
        null, alternative = _name("null", value), ScenarioRun(_name("alternative", value))
        error = found[alpha_run(policy, null)].overall(policy.error_outcome("success"))
        power = found[alternative].overall("power") if alternative in found else (None, None)
        worth = borrowing.patients_borrowed(model, spec, control, scenarios[null], n)
        keys = ("control", "success", "success_se", "power", "power_se", "effective_sample_size")
        return dict(zip(keys, (value, *error, *power, worth), strict=True))  # type: ignore[return-value]

    null = spec.scenarios["null"]
    entry = (
        control.place % len(null[control.key]) + 1 if isinstance(null[control.key], tuple) else None
    )
    averaged = (
        any(isinstance(v, str) for v in scenario.values())
        for name, scenario in scenarios.items()
        if name.startswith("alternative")
    )
    return {
        "drift": list(map(point, values)),
        "drift_run": {
            "key": control.key,
            "entry": entry,
            "planned": control.value_in(null),
            "power_is_averaged": any(averaged),
            "trials": trials,
            "audit": simulation.audit,
        },
    }


def _name(scenario: str, value: float) -> str:
    return f"{scenario} at a control value of {value!r}"


def delta_sd(simulated: SimulatedTrials) -> float:
    """The sd of delta's posterior at the last analysis, on its scale."""
    group = simulated.groups[0]
    rows = np.concatenate([each.rows[-1, :1000] for each in group.scenarios.values()])
    quantiles = group.quantiles(len(group.analyses) - 1, rows[rows >= 0][:1000])
    ends = to_scale(group.delta_scale, quantiles)
    return float(np.nanmedian(ends[:, 2] - ends[:, 0])) / 3.92
