"""One analysis of a platform that keeps a record. Its thresholds are always the design's."""

from collections.abc import Sequence

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.inputs.trial_data import TrialData
from seqstan.interim.analysis import analyse
from seqstan.interim.patients import Enrolled
from seqstan.interim.platform_state import platform_state
from seqstan.monitoring.history import History, trial_of
from seqstan.monitoring.placement import Asked, check_newer, earlier_leavers, still_growing
from seqstan.monitoring.record_keys import Standing, with_trial_keys
from seqstan.monitoring.stage_keys import probabilities_of
from seqstan.parallel.runner import Runner
from seqstan.results.records import AnalysisRecord, DesignRecord, StageRecord, StageRule
from seqstan.simulation.job import Job
from seqstan.simulation.policies import policy_of

_NOTES = ("A platform keeps its planned thresholds. Its estimates are not adjusted for stopping.",)
_APART = "Some arms have thresholds of their own, which they are judged by and this table lacks."


def monitor_platform(
    job: Job,
    runner: Runner,
    design: DesignRecord,
    history: History,
    file: TrialData,
    data: Enrolled,
    asked: Asked,
    warnings: Sequence[str],
) -> tuple[AnalysisRecord, dict[str, Array]]:
    """Analyse the latest stage, for its record and draws."""
    assert data.by_stage is not None
    if asked.extra or asked.overrun:
        raise InputError(
            "A platform is analysed after each stage. Leave out --extra and --overrun."
        )
    stage, standing = len(data.by_stage), history.standing
    last = standing[-1]["analysis"] if standing else 0
    if stage < last:
        raise InputError(
            f"These data end with stage {stage}, and the record has {last}. Give the latest data."
        )
    if standing:
        check_newer(history, data, file, stage == last == asked.analysis, job)
    replaced = standing[-1] if stage == last else None
    before = standing[:-1] if replaced else standing
    left, went_on = earlier_leavers(job, before, replaced, asked)
    state = platform_state(job, data, asked.analysis, left)
    since = before[-1]["analysis"] if before else 0
    lineup = job.spec.lineup
    assert lineup is not None
    missed = [
        arm
        for arm, first in state.opened.items()
        if arm not in left and any(since < first + age < stage for age in lineup.ages)
    ]
    warnings = [*warnings, *still_growing(job, before, data, left)]
    if missed:
        warnings.append(
            f"The record lacks an earlier analysis of {', '.join(missed)}. It counts as skipped. "
            "If it was held, start a new folder and enter the stages in their order."
        )
    if replaced and data.size != replaced["n"]:
        warnings.append(
            f"This takes the place of the analysis of stage {stage}, with other amounts of data. "
            "The error rates hold only if it is a correction, and not a second look."
        )
    record, draws = analyse(job, runner, design, state, warnings)
    repeats = trial_of(replaced)["name"] if replaced else None
    found = Standing(repeats, False, before, went_on)
    keys = {
        "planned_thresholds": True,
        "thresholds": "planned" if job.spec.calibrated else "fixed",
        "schedule": _own_analyses(job, design, [*before, record]),
        "notes": [*_NOTES, *([_APART] if _differ(design) else [])],
    }
    return with_trial_keys(job, record, history, file, data, found, keys), draws


def _differ(design: DesignRecord) -> bool:
    each = design["comparisons"].values()
    return any(own["success"] != design["success"]["thresholds"] for own in each)


def _own_analyses(
    job: Job, design: DesignRecord, records: Sequence[AnalysisRecord]
) -> list[StageRecord]:
    """An arm's analyses, each with the probabilities of the arms that have reached it."""
    policy, found = policy_of(job.spec), []
    for t, size in enumerate(job.spec.analyses.sizes_at(job.n)):
        probabilities = {
            arm: own
            for record in records
            for arm, own in probabilities_of(record).items()
            if record["arms"][arm]["analysis"] == t + 1
        }
        rules: dict[str, StageRule] = {
            name: {
                "error": table.error_key,
                "statistic": policy.conditions(name, t)[0].statistic,  # type: ignore[arg-type]
                "threshold": design[name]["thresholds"][t],  # type: ignore[literal-required]
                "planned_threshold": design[name]["thresholds"][t],  # type: ignore[literal-required]
                "spent": design[name][table.error_key][t],  # type: ignore[literal-required]
                "simulated": None,
                "simulated_se": None,
            }
            for name, table in job.spec.rules.items()
            if t < len(design[name]["thresholds"])  # type: ignore[literal-required]
        }
        stage = {"analysis": t + 1, "design_analysis": t + 1, "n": size, "design_n": size}
        held = {"held": bool(probabilities), "added": False, "n_by_arm": None}
        found.append({**stage, **held, "rules": rules, "probabilities": probabilities})
    return found  # type: ignore[return-value]
