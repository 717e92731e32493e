"""A design's performance on a simulation, with the surrogate's error carried into it."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from seqstan.arrays import Array, rows_among
from seqstan.calibration.base import Rules, Thresholds
from seqstan.calibration.performance import Performance
from seqstan.calibration.uncertainty import estimation_error
from seqstan.logits import probit_to_logit
from seqstan.planning.planner import Planner
from seqstan.planning.samples import sample_of, targets_of
from seqstan.simulation.base import Simulation
from seqstan.surrogate.base import Estimates
from seqstan.surrogate.settings import COPIES

Run = TypeVar("Run")
Design = tuple[int, Thresholds]
_COPIED_TRIALS = 50_000


def confirmed(
    planner: Planner,
    design: Design,
    confirm: Callable[[int, Thresholds], tuple[Run, list[str]]],
    refine: Callable[[Run], Design],
) -> tuple[Run, list[str]]:
    """A run on fresh trials and the targets that it misses, after refining once if it has to."""

    def attempt(design: Design) -> tuple[Run, list[str]]:
        features, searched = planner.simulator.job.features, planner.has_simulated
        run, missed = confirm(*design)
        if searched and planner.simulator.job.features != features:
            missed.append("the features that the design was found with failed their audit")
        return run, missed

    run, missed = attempt(design)
    if missed:
        planner.progress.explain(f"on fresh trials {missed[0]}, so the design is refined.")
        run, missed = attempt(refine(run))
    planner.warnings += _missed_warning(missed, planner.rules)
    return run, missed


def measure(
    simulation: Simulation, rules: Rules, thresholds: Thresholds, copied: int = _COPIED_TRIALS
) -> Performance:
    names = list(simulation.scenarios)
    added = estimation_errors(simulation, rules, thresholds, names, copied)
    return Performance.of(sample_of(simulation, None, names), rules, thresholds, added)


def estimation_errors(
    simulation: Simulation,
    rules: Rules,
    thresholds: Thresholds,
    names: Iterable[str],
    copied: int = _COPIED_TRIALS,
) -> dict[str, Array]:
    """From copies of the surrogate, each carried through the rules for `copied` trials."""
    names = list(names)
    near: dict[Estimates, Array] = {}
    for target in targets_of(rules, thresholds):
        t = target.analysis
        estimates = simulation.estimates(target.statistic, t, thresholds.final, copied)
        assert estimates is not None
        seen = [simulation.scenarios[name].rows_in(t)[:, :copied] for name in names]
        reached = estimates.within_reach(target.z, rows_among(*seen))
        near[estimates] = rows_among(near.get(estimates, reached), reached)
    copies = {each: probit_to_logit(each.copies(rows)) for each, rows in near.items() if rows.size}

    def copy(estimates: Estimates, size: int, number: int) -> Array:
        logits = estimates.logits[:size].copy()
        if estimates in copies:
            logits[near[estimates]] = copies[estimates][:, number]
        return logits

    centre = sample_of(simulation, copied, names)
    samples = [
        sample_of(simulation, copied, names, partial(copy, number=number))
        for number in range(COPIES)
    ]
    return {
        name: estimation_error(centre[name], (s[name] for s in samples), rules, thresholds)
        for name in names
    }


def _missed_warning(missed: list[str], rules: Rules) -> list[str]:
    if not missed:
        return []
    remedy = "Do not use this design before a run with more trials has met its targets."
    for name, rule in rules.named.items():
        fixed = any(each.threshold for criteria in rule.criteria.values() for each in criteria)
        if fixed and not (rule.every or rule.fixed):
            remedy = (
                f"Do not use this design. A criterion under [[{name}.or]] has fixed thresholds, "
                "and may spend more than the rule's whole error, whatever the rule's own are."
            )
    return [
        f"On fresh trials, even after refining, {'; '.join(missed)}. That is more than three "
        f"standard errors off. {remedy}"
    ]
