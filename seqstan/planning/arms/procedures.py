"""The steps of a design and of an evaluation with several arms."""

from seqstan.calibration.base import Thresholds
from seqstan.planning.arms.performance import Measured, misses
from seqstan.planning.arms.planner import ArmPlanner, Walked
from seqstan.planning.arms.search import ArmSearch
from seqstan.planning.arms.summary import summarise_arms
from seqstan.planning.arms.walk import Lane
from seqstan.planning.confirmation import missed_warning
from seqstan.planning.planner import Planner
from seqstan.results.records import DesignRecord

_ALONE = (
    "An arm whose rivals have all been dropped succeeds, whatever the success threshold. If that "
    "spends too much alpha, lower the failure thresholds."
)


def find_arms_design(shared: Planner) -> DesignRecord:
    planner = ArmPlanner(shared)
    search = ArmSearch(planner)
    walked, found, missed = _confirm(planner, *search.run(), search.target)
    if missed:
        shared.progress.explain(f"on fresh trials {missed[0]}, so the design is refined.")
        search.discard()
        walked, found, missed = _confirm(planner, *search.refine(walked.n), search.target)
    error = max(float(found[Lane(name)].errors["power"]) for name in shared.rules.power_under)
    searched = search.findings(walked.n, error)
    return {**_summary(planner, walked, found, missed), **searched}


def evaluate_arms_design(shared: Planner, n: int) -> DesignRecord:
    planner = ArmPlanner(shared)

    def thresholds() -> Thresholds:
        if shared.rules.fixed:
            return planner.thresholds
        return planner.calibrate(n, "full", 1, powered=False).thresholds

    walked, found, missed = _confirm(planner, n, thresholds(), None)
    if missed:
        shared.progress.explain(f"on fresh trials {missed[0]}, so the design is refined.")
        walked, found, missed = _confirm(planner, n, thresholds(), None)
    return _summary(planner, walked, found, missed)


def _confirm(
    planner: ArmPlanner, n: int, thresholds: Thresholds, power: float | None
) -> tuple[Walked, dict[Lane, Measured], list[str]]:
    features = planner.planner.simulator.job.features
    searched, walked = bool(planner.simulations), planner.confirm(n, thresholds)
    arms = planner.spec.named_arms
    found = {lane: Measured.of(paths, arms) for lane, paths in walked.paths.items()}
    missed = list(misses(found, planner.design.rules, power))
    if searched and planner.planner.simulator.job.features != features:
        missed.append("the features that the design was found with failed their audit")
    return walked, found, missed


def _summary(
    planner: ArmPlanner, walked: Walked, found: dict[Lane, Measured], missed: list[str]
) -> DesignRecord:
    shared = planner.planner
    shared.warnings += missed_warning(missed, shared.rules)
    shared.warnings += [_ALONE] * bool(missed and planner.design.best and shared.rules.failure)
    shared.arm_simulations = planner.simulations
    return summarise_arms(planner, walked, found)
