"""The keys that every analysis in a trial's record gains, whatever its design."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple, cast

from seqstan.inputs.trial_data import TrialData
from seqstan.interim.patients import Enrolled
from seqstan.monitoring import description
from seqstan.monitoring.changes import find_changes, warn_of
from seqstan.monitoring.history import History, trial_of
from seqstan.results.keys import plain
from seqstan.results.records import AnalysisRecord, TrialRecord
from seqstan.simulation.job import Job


class Standing(NamedTuple):
    """An analysis' place in the record: the one that it `repeats`, and those `before` it.

    It may be of data that `overran` a stop. Some arms `went_on` against the last failure rule.
    """

    repeats: str | None
    overran: bool
    before: Sequence[AnalysisRecord]
    went_on: list[str]


def with_trial_keys(
    job: Job,
    record: AnalysisRecord,
    history: History,
    file: TrialData,
    data: Enrolled,
    standing: Standing,
    found: Mapping[str, Any],
) -> AnalysisRecord:
    """`found` are the keys under `trial` that depend on the design. Any left out is None."""
    latest, changes, (repeats, overran, before, kept) = history.latest, None, standing
    if latest:
        since, names = trial_of(latest)["name"], (history.names, file.names)
        changes = find_changes(since, history.patients, file.columns, names, job.model.arms)
    went_on = [*trial_of(before[-1])["went_on"]] if before else []
    went_on += [{"analysis": before[-1]["analysis"], "arms": kept}] if kept else []
    own = {
        "name": history.name_for(record["analysis"], overran),
        "date": datetime.now(UTC).date().isoformat(),
        "repeats": repeats,
        "overrun": overran,
        "went_on": went_on,
        "changes": changes,
        "patients": description.by_arm(job, file.columns, data),
    }
    record["trial"] = cast(
        TrialRecord, dict.fromkeys(TrialRecord.__annotations__) | own | {**found}
    )
    record["data"], record["history"] = file.record, history.entries(repeats)
    record["warnings"] = [*warn_of(changes), *record["warnings"]]
    return plain(record)
