"""A `Simulation` as one npz file."""

from pathlib import Path

from seqstan.simulation.base import FittedAnalysis, ScenarioTrials, Simulation, Subject, Ties
from seqstan.store import format_1
from seqstan.store.files import DAMAGE, damaged
from seqstan.store.records import Layout, read_record, write_record
from seqstan.surrogate.base import DataSets, Evidence, Futures, Interval
from seqstan.surrogate.last_rule import LastRule

# The names on the left are the format. Renaming an attribute changes only the right.
_LAYOUTS = {
    "simulation": Layout(
        Simulation,
        {
            "n": "n",
            "stream": "stream",
            "precision": "precision",
            "scenarios": "scenarios",
            "analyses": "analyses",
            "delta_scale": "delta_scale",
            "sharp": "sharp",
            "diagnostics": "diagnostics",
            "last_rule": "last_rule",
            "ties": "ties",
            "audit": "audit",
            "warnings": "warnings",
            "subject": "subject",
        },
        added=("subject",),
    ),
    "subject": Layout(Subject, {"kind": "kind", "comparisons": "comparisons", "final": "final"}),
    "trials": Layout(
        ScenarioTrials,
        {
            "rows": "rows",
            "delta": "delta",
            "measures": "measures",
            "followed": "followed",
            "effective": "effective",
        },
        added=("effective",),
    ),
    "analysis": Layout(
        FittedAnalysis,
        {
            "number": "number",
            "information": "information",
            "data_sets": "table",
            "regions": "regions",
            "futures": "futures",
            "quantile_rows": "quantile_rows",
            "quantiles": "quantiles",
            "enrolled_futures": "enrolled_futures",
        },
    ),
    "data_sets": Layout(
        DataSets,
        {
            "features": "features",
            "discrete": "discrete",
            "own_fits": "own_fits",
            "tallies": "tallies",
            "grid": "grid",
        },
    ),
    "interval": Layout(
        Interval,
        {
            "lower": "lower",
            "upper": "upper",
            "estimand": "estimand",
            "of_mean": "of_mean",
            "outside": "outside",
        },
        added=("of_mean", "outside"),
    ),
    "last_rule": Layout(LastRule, {"criteria": "criteria", "every": "every"}),
    "evidence": Layout(
        Evidence,
        {
            "bound": "bound",
            "rows": "rows",
            "probit": "z",
            "error": "error",
            "shared": "shared",
            "columns": "columns",
        },
        added=("columns",),
    ),
    "futures": Layout(
        Futures,
        {
            "parents": "parents",
            "effective": "effective",
            "starts": "starts",
            "rows": "rows",
            "counts": "counts",
        },
    ),
    "ties": Layout(
        Ties,
        {
            "rule": "rule",
            "statistic": "statistic",
            "analysis": "analysis",
            "probit": "z",
            "rows": "rows",
            "exact": "exact",
        },
    ),
}


def write_simulation(path: Path, simulation: Simulation) -> None:
    """Write a simulation without its draws, which have files of their own."""
    write_record(path, simulation, _LAYOUTS, compress=True)


def read_simulation(path: Path) -> Simulation:
    try:
        simulation = read_record(path, _LAYOUTS | format_1.LAYOUTS)
        if not isinstance(simulation, Simulation):
            raise ValueError("it holds no simulation")
    except (*DAMAGE, TypeError, IndexError) as error:
        raise damaged(path, error) from None
    return simulation
