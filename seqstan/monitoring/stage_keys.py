"""A trial's schedule of analyses, as the keys of the present one's record."""

import numpy as np

from seqstan.calibration.policy import POOLED, RuleName
from seqstan.interim.patients import Enrolled
from seqstan.interim.trial_state import planned_without
from seqstan.monitoring.history import History, own_stage
from seqstan.monitoring.placement import Placement, number_of
from seqstan.monitoring.recalculation import Recalculated, threshold_at
from seqstan.monitoring.schedule import Schedule
from seqstan.report.base import judged
from seqstan.results.keys import plain
from seqstan.results.records import AnalysisRecord, StageRecord, StageRule
from seqstan.simulation.policies import policy_of

_STATISTICS = ("posterior", "predictive", "enrolled", "best")


def stage_records(
    schedule: Schedule,
    found: Recalculated,
    placed: Placement,
    history: History,
    data: Enrolled,
    record: AnalysisRecord,
) -> list[StageRecord]:
    """The earlier analyses as they were recorded, this one, and those that may still come."""
    job, policy = schedule.job, policy_of(schedule.job.spec)
    names = [name for name in policy.rules if name in job.spec.rules]
    left = [
        name
        for name, arm in judged(record).items()
        if arm["decision"] not in (None, "continue", "waiting")
    ]
    lost = planned_without(job, left if record["next_n"] else placed.left, data.arms)

    def rule(name: RuleName, t: int) -> StageRule:
        like, budget = schedule.stages[t].like, schedule.budget(name)[t]
        is_known = name == "success" or t <= schedule.now
        simulated, error = found.error(name, t) if is_known else (np.nan, np.nan)
        return {
            "error": job.spec.rules[name].error_key,
            "statistic": policy.conditions(name, like)[0].statistic,
            "threshold": threshold_at(schedule, found, name, t),
            "planned_threshold": schedule.planned.of(name)[like],
            "spent": simulated if np.isnan(budget) else budget,
            "simulated": simulated,
            "simulated_se": error,
        }

    def entry(t: int) -> StageRecord:
        stage, is_held = schedule.stages[t], t == schedule.now
        own = placed.stage if is_held else stage
        return {
            "analysis": number_of(schedule.stages[: t + 1]),
            "held": is_held,
            "n": data.size if is_held else lost[stage.like],
            "design_analysis": stage.like + 1,
            "added": stage.added,
            "design_n": own.size,
            "n_by_arm": list(own.by_arm) if own.by_arm else None,
            "rules": {k: rule(k, t) for k in names if stage.like < len(schedule.planned.of(k))},
            "probabilities": probabilities_of(record) if is_held else {},
        }

    earlier = map(own_stage, history.standing[: len(placed.held)])
    return plain([*earlier, *map(entry, range(schedule.now, len(schedule.stages)))])


def probabilities_of(record: AnalysisRecord) -> dict[str, dict[str, float]]:
    """By arm, each statistic that was found."""
    found = {}
    for name, arm in judged(record).items():
        own = {statistic: arm[f"{statistic}_probability"] for statistic in _STATISTICS}
        if (failure := arm["failure"]) and failure["on"] == "posterior":
            own["harm"] = failure["probability"]
        if record["pooled"] and arm["success"]:
            own[f"{POOLED}posterior"] = record["pooled"]["posterior_probability"]
        found[name] = {statistic: value for statistic, value in own.items() if value is not None}
    return {name: own for name, own in found.items() if own}


def renumber(record: AnalysisRecord, stages: list[StageRecord], placed: Placement) -> None:
    """Put the keys that `analyse` gave for the design's analysis in the trial's own terms."""
    own = [stage for stage in stages if stage["held"]][-1]
    record["analysis"], record["analyses"] = own["analysis"], stages[-1]["analysis"]
    for found in (record, *judged(record).values()):
        for name, rule in own["rules"].items():
            if found[name]:
                found[name]["spent"] = rule["spent"]
    if placed.overruns and placed.replaces:  # the stop stands, whatever came after it
        stop = placed.replaces
        record["analysis"], record["analyses"] = stop["analysis"], stop["analyses"]
        own["analysis"] = stop["analysis"]
