"""A design's performance on fresh trials, and one more try if that misses its targets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from seqstan.arrays import Array
from seqstan.calibration.loop import Statuses, reported_runs
from seqstan.calibration.performance import (
    Figures,
    Performance,
    misses,
    outcomes_with_sizes,
    without_certain_errors,
)
from seqstan.calibration.policy import Policy, ScenarioRun, Thresholds
from seqstan.calibration.trials import Sample
from seqstan.planning.planner import Planner
from seqstan.simulation.base import SimulatedTrials
from seqstan.simulation.samples import sample_of, statuses_of

Design = tuple[int, Thresholds]
_ALONE = (
    "An arm whose rivals have all been dropped succeeds, whatever the success threshold. If that "
    "spends too much alpha, lower the failure thresholds."
)


@dataclass(frozen=True)
class Measured:
    """A design, with the trials that it was measured on and how they ended.

    `measures` are by run. Without `simulated`, the trials are extrapolated from other sizes.
    """

    n: int
    thresholds: Thresholds
    sample: Sample
    statuses: Statuses
    measures: dict[ScenarioRun, dict[str, Array]]
    figures: Performance
    simulated: SimulatedTrials | None


def figures_of(
    statuses: Statuses,
    measures: dict[ScenarioRun, dict[str, Array]],
    thresholds: Thresholds,
    arms: Sequence[str],
) -> Performance:
    return {
        run: without_certain_errors(
            Figures.of(outcomes_with_sizes(status, measures[run], arms)), status.policy, thresholds
        )
        for run, status in statuses.items()
    }


def measure(
    planner: Planner,
    simulated: SimulatedTrials,
    policy: Policy,
    thresholds: Thresholds,
    runs: list[ScenarioRun],
) -> Measured:
    statuses = statuses_of(simulated, policy, thresholds, runs)
    measures = {run: simulated.scenarios[simulated.key(run)].measures for run in runs}
    figures = figures_of(statuses, measures, thresholds, planner.study.model.arms)
    sample = sample_of(simulated, None, [run.scenario for run in runs])
    return Measured(simulated.n, thresholds, sample, statuses, measures, figures, simulated)


def confirmed(
    planner: Planner, design: Design, power: float | None, refine: Callable[[Measured], Design]
) -> Measured:
    """Measure a design on fresh trials, after refining it once if it has to."""

    def attempt(design: Design) -> tuple[Measured, list[str]]:
        set_aside, searched = planner.simulator.set_aside, bool(planner.simulations)
        simulated, policy = planner.confirm(*design), planner.policy
        runs = reported_runs(policy, planner.spec.scenarios)
        found = measure(planner, simulated, policy, design[1], runs)
        missed = list(misses(found.figures, policy, power))
        if searched and planner.simulator.set_aside > set_aside:
            missed.append("the features that the design was found with failed their audit")
        return found, missed

    found, missed = attempt(design)
    if missed:
        planner.progress.explain(f"on fresh trials {missed[0]}, so the design is refined.")
        found, missed = attempt(refine(found))
    planner.warnings += _missed_warnings(missed, planner.policy) if missed else []
    return found


def _missed_warnings(missed: list[str], policy: Policy) -> list[str]:
    remedy = "Do not use this design before a run with more trials has met its targets."
    for name in policy.open_rules:
        rule = policy.rules[name]
        fixed = any(each.threshold for criteria in rule.criteria.values() for each in criteria)
        if rule.own or (fixed and not rule.every):
            what = "A comparison" if rule.own else f"A criterion under [[{name}.or]]"
            remedy = (
                f"Do not use this design. {what} has fixed thresholds, and may spend more than "
                "the rule's whole error, whatever the rule's own are."
            )
    warning = (
        f"On fresh trials, even after refining, {'; '.join(missed)}. That is more than three "
        f"standard errors off. {remedy}"
    )
    return [warning, _ALONE] if policy.picks_best and policy.failure else [warning]
