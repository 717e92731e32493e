"""A running trial's patients in figures: by arm for the committee, and pooled for anyone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.interim.enrolment import planned_looks
from seqstan.interim.patients import Enrolled
from seqstan.monitoring.history import trial_of
from seqstan.results.records import AnalysisRecord
from seqstan.simulation.job import Job
from seqstan.trial.enrolment import Pace


def by_arm(job: Job, columns: Mapping[str, Array], data: Enrolled) -> dict[str, dict[str, Any]]:
    """Each arm's patients by their status, and their covariates."""
    observed, found = data.observed, {}
    for position, arm in enumerate(job.model.arms):
        if not (own := columns["arm"] == position).any():
            continue
        at_risk = observed["at_risk"][observed.in_arm(arm)].sum() if "at_risk" in observed else 0
        found[arm] = {
            "enrolled": own.sum(),
            "in_follow_up": at_risk + data.pending.in_arm(arm).sum(),
            "dropped_out": _dropouts(columns, own),
            **_covariates(job, columns, own),
        }
    return found


def _covariates(job: Job, columns: Mapping[str, Array], among: Array) -> dict[str, Any]:
    """Every covariate's mean, and the patients at each level of a categorical one."""
    source, levels = job.model.covariates, {}
    for name, category in source.categories.items():
        values, numbered = columns[name][among], enumerate(category.level_names, start=1)
        levels[name] = {label: int((values == number).sum()) for number, label in numbered}
    return {"covariates": {k: columns[k][among].mean() for k in source.names}, "levels": levels}


def _dropouts(columns: Mapping[str, Array], among: Array) -> int | None:
    return int(np.nansum(columns["dropped_out"][among])) if "dropped_out" in columns else None


def pooled(job: Job, columns: Mapping[str, Array], record: AnalysisRecord) -> dict[str, Any]:
    """All that the open report may know: how the trial is being run, and nothing of its results.

    Even pooled outcomes would tell of the treatment, to anyone who knows what controls usually do.
    So the only count of events is the one that sets the time of an analysis, and not with one arm.
    """
    trial, arms, plan = trial_of(record), trial_of(record)["patients"], job.course.planned_sizes()
    is_timed, accrual = "event" in columns, job.spec.accrual
    tells_size = record["count"] != "events" or len(arms) > 1
    cuts = [each for each in record["history"] or () if not each["replaced"]]
    changes, entry = trial["changes"], None
    if "entry" in columns and accrual and accrual.paced:
        pace, dates = (
            Pace.of(accrual, accrual.patients or round(plan[-1]["total"])),
            columns["entry"],
        )
        entry = {"dates": np.sort(dates - np.nanmin(dates)), "plan": (pace.times, pace.enrolled)}
    looks, everyone = planned_looks(job), np.ones(len(columns["arm"]), bool)
    found = {
        "title": record["title"],
        "date": trial["date"],
        "count": record["count"],
        "cuts": [
            {
                "date": each["date"],
                "n": each["n"] if tells_size else None,
                "enrolled": each["enrolled"],
            }
            for each in (
                *cuts,
                {"date": trial["date"], "n": record["n"], "enrolled": record["enrolled"]},
            )
        ],
        "enrolled": record["enrolled"],
        "in_follow_up": None if is_timed else sum(arm["in_follow_up"] for arm in arms.values()),
        "dropped_out": _dropouts(columns, everyone),
        **_covariates(job, columns, everyone),
        "plan": [
            {
                "n": size,
                "enrolled": sum(look.measures[arm].mean() for arm in job.model.arms),
                "time": look.measures["time"].mean() if "time" in look.measures else None,
            }
            for size, look in zip(job.spec.analyses.sizes_at(job.n), looks, strict=True)
        ],
        "planned_patients": round(plan[-1]["total"]),
        "entry": entry,
        "changes": changes and {k: changes[k] for k in ("identified", "new", "missing", "changed")},  # type: ignore[literal-required]
    }
    # What a platform goes on to plan would tell which of its arms have stopped.
    return found | {"plan": [], "planned_patients": None} if job.spec.platform else found
