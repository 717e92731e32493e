"""The result's keys for a design of several arms."""

from collections.abc import Iterator

import numpy as np

from seqstan.arrays import Array
from seqstan.models import calls
from seqstan.models.base import Model
from seqstan.planning.arms.performance import Measured
from seqstan.planning.arms.planner import ArmPlanner, Walked
from seqstan.planning.arms.walk import Lane, Paths
from seqstan.planning.summary import common_keys, short_of_target
from seqstan.results.keys import plain
from seqstan.results.records import ArmRecord, DesignRecord, ScenarioRecord

_NOTABLE_RIDGE = 0.002  # arms per trial


def summarise_arms(
    planner: ArmPlanner, walked: Walked, found: dict[Lane, Measured]
) -> DesignRecord:
    model, spec = planner.planner.study.model, planner.spec
    scenarios = {
        name: _scenario(planner, name, walked.paths[Lane(name)], found) for name in spec.scenarios
    }
    with calls.calling(model, "prior_effective_sizes"):
        worth = dict(model.prior_effective_sizes())
    last = {name: found[Lane(name)].at_end for name in spec.scenarios}
    record = common_keys(
        planner.planner,
        walked.n,
        walked.thresholds,
        walked.trials,
        [simulation.diagnostics for simulation in planner.simulations],
        [*short_of_target(last), *_ridges(walked)],
    )
    record["scenarios"], record["prior"]["effective_sample_size"] = scenarios, worth
    record["audit"] = [each for each in planner.simulations if each.scenarios][-1].audit
    return plain(record)


def _scenario(
    planner: ArmPlanner, name: str, paths: Paths, measured: dict[Lane, Measured]
) -> ScenarioRecord:
    model, found = planner.planner.study.model, measured[Lane(name)]
    unheeded = measured.get(Lane(name, obey=False), found)
    means, errors, at_end = plain(found.means), plain(found.errors), found.at_end
    enrolled = np.array([[each[arm] for arm in model.arms] for each in paths.measures])
    reached = paths.fates.ended >= np.arange(len(enrolled))[:, np.newaxis]

    def by_analysis(values: Array) -> list[float]:
        """Over the trials that get there."""
        sums = np.sum(values, axis=1, where=reached, dtype=float)
        return plain(sums / np.where(reached.any(axis=1), reached.sum(axis=1), np.nan))

    added = np.diff(enrolled, axis=0, prepend=0)
    shares = added / np.maximum(added.sum(axis=1, keepdims=True), 1)
    record: ScenarioRecord = {
        "values": planner.spec.scenarios[name],
        "delta": None,
        "success": means["success"],
        "success_se": errors["success"],
        "failure": means["failure"],
        "failure_se": errors["failure"],
        "success_without_failure_rule": plain(unheeded.means["success"]),
        "success_without_failure_rule_se": plain(unheeded.errors["success"]),
        "inconclusive": means["inconclusive"],
        "inconclusive_se": errors["inconclusive"] * planner.design.rules.can_be_inconclusive,
        "familywise_error": means["familywise_error"][-1],
        "familywise_error_se": errors["familywise_error"][-1],
        "familywise_error_by_analysis": means["familywise_error"],
        "familywise_error_without_failure_rule": float(unheeded.means["familywise_error"][-1]),
        "familywise_error_without_failure_rule_se": float(unheeded.errors["familywise_error"][-1]),
        "power": means["power"] if paths.fates.wanted.any() else None,
        "power_se": errors["power"] if paths.fates.wanted.any() else None,
        "power_lost": means["power_lost"],
        "arms": {arm: _arm(model, arm, paths, found) for arm in planner.spec.judged_arms},
        "allocation": {arm: by_analysis(shares[:, i]) for i, arm in enumerate(model.arms)},
        "expected_n": means["total"],
        "expected_n_se": errors["total"],
        "expected_sizes": {k: float(at_end[k].mean(dtype=float)) for k in ("total", *model.arms)},
        "maximum_sizes": {k: round(float(at_end[k].max())) for k in ("total", *model.arms)},
        "analysis_patients": by_analysis(enrolled.sum(axis=1)),
        "reversed": None,
        "reversed_se": None,
        "reversed_by_analysis": None,
        "reversed_failure": None,
        "reversed_failure_se": None,
        "estimate": None,
        "true_success": None,
        "example_trials": [],
    }
    if "time" in at_end:
        record["analysis_times"] = by_analysis(np.array([m["time"] for m in paths.measures]))
        record["expected_duration"] = float(at_end["time"].mean(dtype=float))
    if "events" in at_end:
        record["analysis_events"] = by_analysis(np.array([m["events"] for m in paths.measures]))
        record["expected_events"] = float(at_end["events"].mean(dtype=float))
    return record


def _arm(model: Model, arm: str, paths: Paths, found: Measured) -> ArmRecord:
    place, compared = model.arms.index(arm), model.compared
    return {
        "delta": float(np.median(paths.deltas[:, compared.index(arm)]))
        if arm in compared
        else None,
        "effective": float(paths.fates.effective[:, place].mean()),
        "success": plain(found.means["arm_success"][place]),
        "success_se": plain(found.errors["arm_success"][place]),
        "failure": plain(found.means["arm_failure"][place]),
        "failure_se": plain(found.errors["arm_failure"][place]),
    }


def _ridges(walked: Walked) -> Iterator[str]:
    worst: dict[tuple[str, int], float] = {}
    for decision in (each for paths in walked.paths.values() for each in paths.decisions):
        key = decision.rule, decision.analysis
        worst[key] = max(worst.get(key, 0), decision.doubt.ridge)
    for (rule, analysis), ridge in worst.items():
        if ridge > _NOTABLE_RIDGE:
            yield (
                f"At analysis {analysis + 1}, up to {100 * ridge:.1f} arms in 100 trials have a "
                f"probability that cannot be told from the {rule} threshold, as when arms tie. The "
                "simulation decides those by chance, and the standard errors allow for that. Give "
                "a threshold a little to one side, such as 0.48 in place of 0.5."
            )
