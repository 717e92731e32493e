"""What a result keeps of its simulations. Small ones are kept whole.

A large one is left out if the confirming trials can take its place. Otherwise its features are
rounded, except where a regression learns from them or a decision might turn on them.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from seqstan.arrays import Array
from seqstan.results.records import DesignRecord
from seqstan.simulation.base import SEARCH_STREAM, FittedAnalysis, SimulatedTrials, Simulation
from seqstan.simulation.policies import thresholds_of
from seqstan.surrogate.settings import FAR, PREDICTIONS

_LARGE = 1_000_000  # features and row numbers, in all
_NEAR = 1.15  # the ratio of n within which a second simulation gives no slope
_COARSEST = 1 / 16  # a feature's step, in its standard deviations
_STEP, _ALL_STEPS = 0.003, 0.01  # how far one feature's step, and all, may move a posterior probit
_COARSE_LOOSENESS = 4  # a coarse anchor gives only slopes, so its steps are so many times as large
_MARGIN = 0.04  # in probits: data sets so near a threshold are not rounded
_PROBED_ROWS = 1000


def confirming_of(simulated: Collection[SimulatedTrials]) -> SimulatedTrials | None:
    """The last to have confirmed a design. A grid's may follow it."""
    found = [each for each in simulated if each.stream > SEARCH_STREAM and each.groups]
    return found[-1] if found else None


def kept(
    simulated: list[SimulatedTrials], summary: DesignRecord, inherited: Collection[Simulation]
) -> list[SimulatedTrials]:
    """Those `inherited` from another run stay as they are. Steered trials can serve no design."""
    confirming, found = confirming_of(simulated), []
    is_large = confirming is not None and _size(confirming) >= _LARGE
    for each in simulated:
        if each.steered or (is_large and each.precision == "pilot"):
            continue
        if each.groups[0] in inherited or _size(each) < _LARGE:
            found.append(each)
        elif each is confirming or not _is_superseded(each, simulated, summary):
            decided = summary if each is confirming else None
            found.append(replace(each, groups=[_rounded(group, decided) for group in each.groups]))
    return found


def _size(simulated: SimulatedTrials) -> int:
    tables = (a.table.features for group in simulated.groups for a in group.analyses)
    rows = (s.rows for group in simulated.groups for s in group.scenarios.values())
    return sum(values.size for values in (*tables, *rows))


def _is_superseded(
    simulated: SimulatedTrials, every: list[SimulatedTrials], summary: DesignRecord
) -> bool:
    """An evaluation needs its calibrating trials again for any other error rates."""

    def is_near(other: SimulatedTrials) -> bool:
        return 1 / _NEAR < other.n / summary["n"] < _NEAR

    if not (search := summary["search"]) or simulated.precision != "full":
        return False
    grid = [point["n"] for point in search["simulated"] if point["role"] == "grid"]
    has_slope = any(other.precision != "pilot" and not is_near(other) for other in every)
    return has_slope and is_near(simulated) and simulated.n not in {*grid} - {summary["n"]}


def _rounded(simulation: Simulation, decided: DesignRecord | None) -> Simulation:
    """`decided` is the design that these trials confirmed, if any."""
    analyses, looseness = [], 1 if simulation.precision == "full" else _COARSE_LOOSENESS
    for t, analysis in enumerate(simulation.analyses):
        if not (analysis.table.discrete or analysis.table.own_fits):
            features, exact = analysis.table.features, np.zeros(len(analysis.table), bool)
            for rows in (
                *_fitted(analysis),
                *(_deciding(simulation, t, decided) if decided else ()),
            ):
                exact[rows] = True
            rounded = np.array(features, order="F")
            for column, step in zip(rounded.T, looseness * _steps(analysis), strict=True):
                if step:
                    np.copyto(column, np.rint(column / step) * step, where=~exact)
            analysis = replace(analysis, table=replace(analysis.table, features=rounded))
        analyses.append(analysis)
    return replace(simulation, analyses=analyses)


def _fitted(analysis: FittedAnalysis) -> Iterator[Array]:
    yield analysis.quantile_rows
    yield from (region.rows for region in analysis.regions.values())
    yield from (each.parents for each in (analysis.futures, analysis.enrolled_futures) if each)


def _deciding(simulation: Simulation, t: int, design: DesignRecord) -> Iterator[Array]:
    """The rows near any of that analysis' thresholds, and those from which prediction is learnt."""
    if t == len(simulation.analyses) - 1:
        futures = (each for a in simulation.analyses for each in (a.futures, a.enrolled_futures))
        yield from (each.rows for each in futures if each)
    lists = [own[rule] for own in design["comparisons"].values() for rule in ("success", "failure")]
    rules = (rule for rule in (design["success"], design["failure"]) if rule)
    lists += [criterion["thresholds"] for rule in rules for criterion in rule["criteria"]]
    thresholds = {each[t] for each in lists if each and t < len(each) and each[t] is not None}
    final = thresholds_of(design).final
    for statistic in (*simulation.analyses[t].regions, *PREDICTIONS):
        if found := simulation.estimates(statistic, t, final, simulation.trials):
            yield from (np.flatnonzero(np.abs(found.z - ndtri(p)) < _MARGIN) for p in thresholds)


def _steps(analysis: FittedAnalysis) -> Array:
    """A power of two for each feature, by how far it moves the probits. 0 if it never varies."""
    some = analysis.table.features[:: max(len(analysis.table) // _PROBED_ROWS, 1)]
    some = some[np.isfinite(some).all(axis=1)]
    steps = _COARSEST * some.std(axis=0, dtype=float) if len(some) else np.zeros(some.shape[1])
    allowed = min(_STEP, _ALL_STEPS / max(int(np.count_nonzero(steps)), 1) ** 0.5)
    for regression in analysis.regressions.values() if len(some) else ():
        z = regression(some)
        for column in np.flatnonzero(steps):
            moved = some.copy()
            moved[:, column] += steps[column]
            change = np.abs(regression(moved) - z).max(where=np.abs(z) < 1.5 * FAR, initial=0)
            steps[column] *= allowed / max(change, allowed)
    return np.where(steps > 1e-30, np.ldexp(0.5, np.frexp(steps)[1]), 0).astype(np.float32)
