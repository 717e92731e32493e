"""A design's performance on fresh trials, and one more try if that misses its targets."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from seqstan.arrays import Array
from seqstan.calibration.correction import is_unallowed
from seqstan.calibration.loop import Statuses, reported_runs
from seqstan.calibration.performance import Performance, misses, without_certain_errors
from seqstan.calibration.policy import Policy, ScenarioRun, Thresholds
from seqstan.calibration.trials import Sample
from seqstan.planning import alpha_limit
from seqstan.planning.aspects import Aspect, Surrogated
from seqstan.planning.check import Check
from seqstan.planning.estimates import Estimates
from seqstan.planning.planner import Planner
from seqstan.planning.reversals import Reversals
from seqstan.planning.selection import Selections
from seqstan.simulation.base import SimulatedTrials
from seqstan.simulation.samples import sample_of, statuses_of

_CURVE_SHARE = 0.15  # of the fits that the check of a design may take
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


def measure(
    planner: Planner,
    simulated: SimulatedTrials,
    policy: Policy,
    thresholds: Thresholds,
    runs: list[ScenarioRun],
) -> Measured:
    """The figures of the latest simulation, corrected by Stan's own fits of a sample of its trials.

    A confirming run also gives any selected doses and, unless it is a draft's, the estimates and
    the reversals. Any other is of a curve's points.
    """
    tables, is_curve = planner.simulator.latest, simulated is not planner.confirming
    assert tables is not None
    statuses = statuses_of(simulated, policy, thresholds, runs)
    # Steered trials are kept by run, and a curve's may have none that obeys the failure rule.
    keys = {run.scenario: simulated.key(run) for run in sorted(runs, key=lambda run: run.obeys)}
    by_key = sample_of(simulated, None, keys.values())
    sample = {run.scenario: by_key[keys[run.scenario]] for run in runs}
    design = Surrogated(policy, thresholds, simulated, tables, sample, statuses)
    with threadpool_limits(1):  # sums must come out the same however many cores there are
        is_plain = is_curve or planner.spec.simulation.draft
        aspects: list[Aspect | None] = (
            [] if is_plain else [Estimates(design), Reversals.of(planner, design)]
        )
        aspects += [] if is_curve else [Selections.of(design)]
        fits = round(tables.effort.check_fits * (_CURVE_SHARE if is_curve else 1))
        check = Check(design, [a for a in aspects if a], fits, is_curve, planner.begin_check)
        figures = {
            run: without_certain_errors(own, policy, thresholds) for run, own in check.run().items()
        }
    measures = {run: simulated.scenarios[simulated.key(run)].measures for run in runs}
    return Measured(simulated.n, thresholds, sample, statuses, measures, figures, simulated)


def confirmed(
    planner: Planner, design: Design, power: float | None, refine: Callable[[Measured], Design]
) -> Measured:
    """Measure a design on fresh trials, after refining it once if it has to.

    It has to if it misses a target, or if Stan's fits show that it was found with a surrogate that
    errs. `refine` then finds the planner's policy moved by their corrections.
    """

    def attempt(design: Design) -> tuple[Measured, list[str]]:
        set_aside, searched = planner.simulator.set_aside, bool(planner.simulations)
        simulated, policy = planner.confirm(*design), planner.policy
        runs = reported_runs(policy, planner.spec.scenarios)
        found = measure(planner, simulated, policy, design[1], runs)
        missed = list(misses(found.figures, policy, power))
        if searched and planner.simulator.set_aside > set_aside:
            missed.append("the features that the design was found with were set aside")
        return found, missed

    success = ", ".join("off" if np.isnan(p) else f"{p:g}" for p in design[1].success)
    if planner.simulations:
        planner.progress.say(
            f"Provisional answer, still to be confirmed: n = {design[0]:,}, with success "
            f"thresholds of {success}."
        )
    found, missed = attempt(design)
    is_moved = is_unallowed(planner.policy, found.figures, power is not None)
    if tighter := alpha_limit.tightened(planner.policy, planner.spec, found.figures):
        planner.policy, missed = tighter, [*missed, "the error's upper limit exceeds alpha"]
    if is_moved or tighter:
        planner.allow_for(found.figures)
    if missed or is_moved:
        reason = "Stan's own fits correct the surrogate" if is_moved else missed[0]
        planner.progress.explain(f"on fresh trials {reason}, so the design is refined.")
        found, missed = attempt(refine(found))
    planner.warnings += _missed_warnings(missed, planner.policy) if missed else []
    planner.warnings += alpha_limit.warnings(planner.policy, planner.spec, found.figures)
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
