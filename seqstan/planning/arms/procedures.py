"""The steps of a design and of an evaluation with several arms."""

from collections.abc import Callable

from seqstan.calibration.base import Thresholds
from seqstan.planning.arms.performance import Measured, misses
from seqstan.planning.arms.planner import ArmPlanner, Walked
from seqstan.planning.arms.search import ArmSearch
from seqstan.planning.arms.summary import summarise_arms
from seqstan.planning.arms.walk import Lane
from seqstan.planning.confirmation import Design, confirmed
from seqstan.planning.planner import Planner
from seqstan.results.records import DesignRecord

_ALONE = (
    "An arm whose rivals have all been dropped succeeds, whatever the success threshold. If that "
    "spends too much alpha, lower the failure thresholds."
)
_Confirming = tuple[Walked, dict[Lane, Measured]]


def find_arms_design(shared: Planner) -> DesignRecord:
    planner = ArmPlanner(shared)
    search = ArmSearch(planner)

    def refine(run: _Confirming) -> Design:
        search.discard()
        return search.refine(run[0].n)

    walked, found = _confirmed(planner, search.run(), search.target, refine)
    error = max(float(found[Lane(name)].errors["power"]) for name in shared.rules.power_under)
    searched = search.findings(walked.n, error)
    return {**summarise_arms(planner, walked, found), **searched}


def evaluate_arms_design(shared: Planner, n: int) -> DesignRecord:
    planner = ArmPlanner(shared)

    def design() -> Design:
        if shared.rules.fixed:
            return n, planner.thresholds
        return n, planner.calibrate(n, "full", 1, powered=False).thresholds

    return summarise_arms(planner, *_confirmed(planner, design(), None, lambda run: design()))


def _confirmed(
    planner: ArmPlanner,
    design: Design,
    power: float | None,
    refine: Callable[[_Confirming], Design],
) -> _Confirming:
    shared, arms = planner.planner, planner.spec.named_arms

    def confirm(n: int, thresholds: Thresholds) -> tuple[_Confirming, list[str]]:
        walked = planner.confirm(n, thresholds)
        found = {lane: Measured.of(paths, arms) for lane, paths in walked.paths.items()}
        return (walked, found), list(misses(found, planner.design.rules, power))

    run, missed = confirmed(shared, design, confirm, refine)
    shared.warnings += [_ALONE] * bool(missed and planner.design.best and shared.rules.failure)
    return run
