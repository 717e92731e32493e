"""A confirmed design's error rates at other true control values: the price of borrowing."""

from dataclasses import replace

import numpy as np

from seqstan.calibration.base import Thresholds
from seqstan.calibration.performance import SUCCESS, SUCCESS_UNHEEDED
from seqstan.errors import SeqstanError
from seqstan.models.shared import borrowing, moved_scenarios
from seqstan.models.shared.scales import to_scale
from seqstan.planning.confirmation import measure
from seqstan.planning.planner import DRIFT_WORK, Planner
from seqstan.planning.samples import focus_on
from seqstan.results.records import DriftFindings, DriftPoint
from seqstan.simulation.base import FindFocus, Focus, Simulation
from seqstan.simulation.extension import train_further

NO_DRIFT: DriftFindings = {"drift": None, "drift_run": None}
# Each point's trials, as a share of a scenario's. Counts repeat, so more of them cost little.
_SHARE = {True: 0.3, False: 0.1}
_FEW_TRIALS = 500
_COPIED_TRIALS = 10_000


def find_drift(planner: Planner, thresholds: Thresholds, confirming: Simulation) -> DriftFindings:
    spec, model, n = planner.spec, planner.study.model, confirming.n
    if (control := planner.drifting(n)) is None:
        return NO_DRIFT
    asked = spec.simulation.drift
    if isinstance(asked, tuple):
        values = sorted(asked)
    else:
        values = borrowing.usual_values(model, spec, control, n, _delta_sd(confirming))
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
    try:
        if not values:
            raise SeqstanError(f"the null's {control.key} cannot move while its delta stays.")
        planner.progress.begin(f"Moving the true {control.key} at n = {n}", DRIFT_WORK, 0)
        focus = _focus(planner, thresholds)
        simulation = train_further(
            planner.simulator, scenarios, trials, focus, planner.progress.update
        )
    except SeqstanError as error:
        planner.warnings.append(
            f"This design borrows, but its error rates at other control values are not known: "
            f"{error} List the values under simulation.drift, or add them as scenarios."
        )
        return NO_DRIFT
    planner.extensions.append(simulation)
    found = measure(simulation, planner.rules, thresholds, _COPIED_TRIALS)

    def overall(name: str, row: int) -> list[float] | list[None]:
        if name not in scenarios:
            return [None, None]
        return [float(each[name][row, -1]) for each in (found.probabilities, found.errors)]

    def point(value: float) -> DriftPoint:
        null = _name("null", value)
        error = overall(null, SUCCESS if planner.rules.binding else SUCCESS_UNHEEDED)
        power = overall(_name("alternative", value), SUCCESS)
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


def _delta_sd(simulation: Simulation) -> float:
    """Of its posterior at the last analysis, on its scale."""
    rows = simulation.scenarios["null"].rows[-1, :1000]
    ends = to_scale(
        simulation.delta_scale, simulation.quantiles(len(simulation.analyses) - 1, rows)
    )
    return float(np.nanmedian(ends[:, 2] - ends[:, 0])) / 3.92


def _focus(planner: Planner, thresholds: Thresholds) -> FindFocus:
    """A failure rule that does not bind has no bearing on the type I error."""
    on_all = focus_on(planner.rules, thresholds)

    def focus(simulation: Simulation, predictive: bool) -> Focus:
        found = on_all(simulation, predictive)
        heeded = [
            planner.rules.binding or not name.startswith("null") for name in simulation.scenarios
        ]
        targets = [
            replace(target, masses=target.masses[heeded]) if target.rule == "failure" else target
            for target in found.targets
            if target.rule == "success" or any(heeded)
        ]
        return replace(found, targets=targets)

    return focus
