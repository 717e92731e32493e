"""A confirmed design's familywise error when only some of its baskets respond."""

from dataclasses import replace

from seqstan.calibration.loop import reported_runs
from seqstan.calibration.performance import Performance, alpha_run
from seqstan.calibration.policy import ScenarioRun
from seqstan.errors import SeqstanError
from seqstan.models.shared.mixed_scenarios import mixed_scenarios
from seqstan.planning.confirmation import Measured, measure
from seqstan.planning.planner import Planner
from seqstan.results.records import MixedPoint, MixedRecord
from seqstan.simulation.simulator import Purpose

_SHARE, _FEW_TRIALS = 0.3, 500  # each mix's trials, as a share of a scenario's


def find_mixed(planner: Planner, design: Measured) -> MixedRecord | None:
    """None unless the model has baskets, and some scenario says at what rate they may respond."""
    spec, model, confirming = planner.spec, planner.study.model, design.simulated
    is_usual = planner.study.curves and spec.success.is_given and not spec.hypothesis.best
    if confirming is None or not (model._has_baskets and is_usual):
        return None
    sizes = planner.simulator.job_at(design.n).course.planned_sizes()
    mixes, complete = mixed_scenarios(model, spec, list(sizes))
    if not mixes:
        return None
    names = {effective: f"a mix with {', '.join(effective)} effective" for effective in mixes}
    trials = max(round(_SHARE * confirming.trials), min(_FEW_TRIALS, confirming.trials // 2))
    rule = replace(planner.policy.success, under=tuple(names.values()))
    policy = replace(planner.policy, success=rule, power_under=())
    runs = [r for r in reported_runs(policy, names.values()) if r.obeys or not policy.binding]
    purpose = Purpose(policy, runs, design.thresholds, planner.advances)
    scenarios = {names[effective]: values for effective, values in mixes.items()}
    try:
        label = f"Mixing the baskets' rates at n = {design.n}"
        # The model's own approximation carries the surrogate there, and the check corrects it.
        simulation = planner.extend(label, scenarios, trials, purpose, teaches=False)
    except SeqstanError as error:
        planner.warnings.append(
            f"The familywise error when only some baskets respond is not known: {error} Add such "
            "scenarios to the spec."
        )
        return None
    found = measure(planner, simulation, policy, design.thresholds, runs).figures

    def point(figures: Performance, name: str, effective: tuple[str, ...]) -> MixedPoint:
        ways = (ScenarioRun(name), alpha_run(policy, name))
        error, se = max(figures[run].overall("familywise_error") for run in ways)
        return {
            "effective": list(effective),
            "values": dict(scenarios.get(name) or spec.scenarios[name]),
            "familywise_error": error,
            "familywise_error_se": se,
        }

    points = [point(found, name, effective) for effective, name in names.items()]
    if "null" in design.sample and not design.sample["null"].effective.any():
        points.insert(0, point(design.figures, "null", ()))
    worst = max(points, key=lambda each: each["familywise_error"])
    return {"worst": worst, "scenarios": points, "complete": complete, "trials": trials}
