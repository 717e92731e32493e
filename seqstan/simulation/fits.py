"""One analysis' fits as they come in, and what they add up to."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.special import ndtri

from seqstan.arrays import Array
from seqstan.simulation.base import FitDiagnostics
from seqstan.simulation.fit_tasks import FitSummary, Request
from seqstan.simulation.job import Job
from seqstan.spec import Spec
from seqstan.spec.criteria import DELTA, Region
from seqstan.surrogate.base import DataSets, Evidence, Futures, Interval
from seqstan.surrogate.last_rule import LastRule
from seqstan.surrogate.settings import PREDICTIONS, Statistic

_ROUGHER = 2


@dataclass(frozen=True)
class RowFit:
    """A fit of one row. `ends` are its futures' rows at the last analysis."""

    row: int
    request: Request
    summary: FitSummary
    ends: Array | None

    def serves(self, statistic: Statistic) -> bool:
        return statistic not in PREDICTIONS or self.request.futures_for(statistic) > 0


class Fits:
    def __init__(self) -> None:
        self.all: list[RowFit] = []
        self.by_row: defaultdict[int, list[RowFit]] = defaultdict(list)

    def __len__(self) -> int:
        return len(self.all)

    def add(self, fit: RowFit) -> None:
        self.all.append(fit)
        self.by_row[fit.row].append(fit)

    def tried(self, statistic: Statistic = "posterior", below: float = np.inf) -> Array:
        """The rows that have had a fit for it, sound or not."""
        rows = {fit.row for fit in self.all if fit.serves(statistic) and fit.row < below}
        return np.array(sorted(rows), dtype=int)

    def trusted(self, table: DataSets) -> list[RowFit]:
        """The sound fits, and the bad ones of rows with no features, which have nothing better."""

        def stands_alone(fit: RowFit) -> bool:
            own = fit.request.predicts if fit.request.futures else "posterior"
            alike = (f for f in self.by_row[fit.row] if f.serves(own))
            return not table.described[fit.row] and all(other.summary.problem for other in alike)

        return [f for f in self.all if f.summary.z and (not f.summary.problem or stands_alone(f))]


def evidence_of(job: Job, fits: Sequence[RowFit], region: Region) -> Interval:
    def at(bound: float) -> Evidence | None:
        if not np.isfinite(bound):
            return None
        i = job.bounds.index((region.subject, bound))
        rows, z, error = np.array([(f.row, f.summary.z[i], f.summary.error[i]) for f in fits]).T
        scaled = float(job.scaled(DELTA, bound)) if region.estimand == DELTA else np.nan
        found = Evidence.pooled(scaled, rows.astype(int), z, error)
        # A model's summaries are the first features, unless the question is which arm is the best.
        if job.features != "summaries" or job.spec.hypothesis.best:
            return found
        return replace(found, columns=job.model._summaries_for(region.subject, bound))

    ends, outside = (at(region.lower), at(region.upper)), region.lower > region.upper
    return Interval(*ends, region.estimand, region.of_mean, outside)


def last_rule_of(spec: Spec) -> LastRule:
    def last(thresholds: tuple[float, ...] | float | None) -> float | None:
        return None if thresholds is None else float(ndtri(np.ravel(thresholds)[-1]))

    criteria = tuple((str(each.region), last(each.thresholds)) for each in spec.success.criteria)
    return LastRule(criteria, spec.success.join == "and")


def quantiles_of(fits: Sequence[RowFit]) -> tuple[Array, Array]:
    """The rows in ascending order, and the quantiles from each one's latest fit."""
    latest = {fit.row: fit.summary.quantiles for fit in fits}
    return np.array(sorted(latest)), np.array([latest[row] for row in sorted(latest)])


def futures_of(fits: Sequence[RowFit], statistic: Statistic) -> Futures | None:
    fits = [fit for fit in fits if fit.request.predicts == statistic]
    sets = [(f.row, f.ends, f.summary.futures) for f in fits if f.summary.futures]
    best: defaultdict[int, float] = defaultdict(float)
    for row, _, found in sets:
        best[row] = max(best[row], found.effective / found.counts.sum())
    # Futures are pooled by their number, so a row's much rougher ones would only spoil the rest.
    sets = [(r, e, f) for r, e, f in sets if f.effective / f.counts.sum() > best[r] / _ROUGHER]
    if not sets:
        return None
    parents, entry = np.unique([row for row, _, _ in sets], return_inverse=True)
    ends = np.concatenate([rows for _, rows, _ in sets if rows is not None])
    counts = np.concatenate([found.counts for _, _, found in sets])
    owners = np.repeat(entry, [len(found.counts) for _, _, found in sets])
    merged = coo_array((counts, (owners, ends))).tocsr()
    totals, worth = np.array(
        [(found.counts.sum(), found.effective) for _, _, found in sets], float
    ).T
    effective = np.bincount(entry, totals) ** 2 / np.bincount(entry, totals**2 / worth)
    return Futures(parents, effective, merged.indptr, merged.indices, merged.data)


def diagnostics_of(summaries: Sequence[FitSummary]) -> FitDiagnostics:
    sound = [summary for summary in summaries if not summary.problem]
    chained = [summary for summary in sound if not np.isnan(summary.rhat)]
    return {
        "fits": len(summaries),
        "draws": sum(summary.draws for summary in summaries),
        "retried": sum(summary.retried for summary in summaries),
        "bad": len(summaries) - len(sound),
        "divergences": sum(summary.divergences for summary in summaries),
        "max_rhat": max((summary.rhat for summary in chained), default=None),
        "min_ess": min((summary.ess for summary in chained), default=None),
        "problem": next(filter(None, (summary.problem for summary in summaries)), None),
        "counted": sum(bool(summary.why_counted) for summary in summaries),
        "why_counted": next(filter(None, (summary.why_counted for summary in summaries)), None),
        "engines": fits_by_engine({summary.engine: {summary.purpose: 1}} for summary in summaries),
    }


def fits_by_engine(tallies: Iterable[dict[str, dict[str, int]]]) -> dict[str, dict[str, int]]:
    """Add up numbers of fits, each by engine and then by purpose."""
    total: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for tally in tallies:
        for engine, fits in tally.items():
            total[engine].update(fits)
    return {engine: dict(sorted(total[engine].items())) for engine in sorted(total)}
