"""A trial's earlier analyses, as its record has them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from seqstan.arrays import Array
from seqstan.monitoring.schedule import Stage
from seqstan.results.records import AnalysisRecord, HistoryEntry, StageRecord, TrialRecord


@dataclass(frozen=True)
class History:
    """The `records` in the order in which they were made, and the latest one's `patients`.

    Those are by column, with the `names` of the patients if its file had any.
    """

    records: Sequence[AnalysisRecord] = ()
    patients: Mapping[str, Array] = field(default_factory=dict)
    names: Sequence[str] | None = None

    @property
    def latest(self) -> AnalysisRecord | None:
        return self.records[-1] if self.records else None

    @property
    def standing(self) -> list[AnalysisRecord]:
        """The analyses that count: the latest of each number, and none that overran the stop."""
        return list({r["analysis"]: r for r in self.records if not trial_of(r)["overrun"]}.values())

    @property
    def keeps_planned_thresholds(self) -> bool:
        return bool(self.records) and trial_of(self.records[0])["planned_thresholds"]

    def name_for(self, analysis: int, overrun: bool) -> str:
        """The stem of a new record's files. A repeat is numbered from 2."""
        alike = (r for r in self.records if trial_of(r)["overrun"] == overrun)
        before = sum(overrun or record["analysis"] == analysis for record in alike)
        stem = "overrun" if overrun else f"analysis-{analysis}"
        return f"{stem}-{before + 1}" if before else stem

    def entries(self, replaced: str | None) -> list[HistoryEntry]:
        """A line for each record. A new one has `replaced` the record of that name."""
        repeated = {replaced, *(trial_of(record)["repeats"] for record in self.records)}
        return [
            {
                "name": trial_of(record)["name"],
                "date": trial_of(record)["date"],
                "analysis": record["analysis"],
                "n": record["n"],
                "enrolled": record["enrolled"],
                "decision": record["decision"],
                "overrun": trial_of(record)["overrun"],
                "replaced": trial_of(record)["name"] in repeated,
                "sha256": record["data"]["sha256"],
            }
            for record in self.records
        ]


def trial_of(record: AnalysisRecord) -> TrialRecord:
    assert record["trial"] is not None
    return record["trial"]


def own_stage(record: AnalysisRecord) -> StageRecord:
    """The entry of its schedule that the analysis itself was."""
    return [stage for stage in trial_of(record)["schedule"] if stage["held"]][-1]


def stages_of(records: Sequence[AnalysisRecord]) -> list[Stage]:
    return [
        Stage(
            own["design_analysis"] - 1,
            own["design_n"],
            tuple(own["n_by_arm"]) if own["n_by_arm"] else None,
            own["added"],
            {name: rule["threshold"] or np.nan for name, rule in own["rules"].items()},
            {name: rule["simulated"] or 0.0 for name, rule in own["rules"].items()},
        )
        for own in map(own_stage, records)
    ]
