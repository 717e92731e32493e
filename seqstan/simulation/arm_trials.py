"""What is kept of a simulation of several arms.

Its trials followed one set of thresholds, so unlike a `Simulation` it can serve no other design.
"""

from dataclasses import dataclass

from seqstan.arrays import Array
from seqstan.simulation.base import AuditEntry, FitDiagnostics, KeptDraws, Precision
from seqstan.surrogate.settings import Statistic


@dataclass(frozen=True)
class ArmTrials:
    """One scenario's. `deltas` has a column for each arm but a control, and the others for all.

    `left` is the analysis at which an arm `succeeded` or was dropped, and beyond the last if it
    never left. `measures` are by analysis, and `probits` by statistic and then analysis.
    """

    deltas: Array
    left: Array
    succeeded: Array
    ended: Array
    measures: list[dict[str, Array]]
    probits: dict[Statistic, dict[int, Array]]


@dataclass(frozen=True, eq=False)
class ArmSimulation:
    """Only one that confirms a design has `scenarios`."""

    n: int
    stream: int
    precision: Precision
    arms: tuple[str, ...]
    scenarios: dict[str, ArmTrials]
    diagnostics: FitDiagnostics
    audit: list[AuditEntry]
    draws: list[KeptDraws]
