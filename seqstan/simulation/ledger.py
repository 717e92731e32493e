"""The trials and fits of one simulation in progress."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqstan.arrays import Array, Arrays
from seqstan.engines.fitting import QUICK
from seqstan.parallel.runner import Runner
from seqstan.simulation.base import KeptDraws, ScenarioTrials, Statistic
from seqstan.simulation.data_sets import DataSets
from seqstan.simulation.job import Job
from seqstan.simulation.tasks import Request, Span, compact, fit_data_sets, simulate_trials

KEPT_FITS_PER_ANALYSIS = 5
_DRAWS_PER_FAMILY = 200_000
# By whether the model has sums by arm. Others draw slowly, and a long task leaves workers idle.
_DRAWS_PER_TASK = {True: 20_000, False: 7000}


@dataclass
class Fits:
    """One analysis' fits: the columns of `fit_data_sets`, and each fit's `row` of the table.

    `futures` maps a fit's position to its futures' rows in the last analysis' table.
    """

    columns: Arrays = field(default_factory=lambda: {"row": np.empty(0, dtype=int)})
    futures: dict[int, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns["row"])

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def serving(self, statistic: Statistic) -> Array:
        """Which fits were asked for what that statistic needs."""
        return self["predicts"] | (statistic != "predictive")

    def extend(self, batches: Sequence[Arrays]) -> None:
        earlier = [self.columns] if len(self) else []
        self.columns = {k: np.concatenate([b[k] for b in [*earlier, *batches]]) for k in batches[0]}


class Ledger:
    """`advanced` hears of work as it finishes, as numbers of trials and of fits."""

    def __init__(
        self,
        job: Job,
        scenarios: Sequence[str],
        runner: Runner,
        advanced: Callable[[int, int], None],
        keep_all_draws: bool = False,
    ) -> None:
        self.job, self._runner, self._advanced = job, runner, advanced
        self._keep_all_draws = keep_all_draws
        analyses = range(job.spec.analyses.number)
        self.tables, self.fits = [DataSets() for _ in analyses], [Fits() for _ in analyses]
        self.scenarios: dict[str, ScenarioTrials] = {}
        self.draws: list[KeptDraws] = []
        self.trials = 0
        self._names = list(scenarios)
        self._sources: list[str | Request] = list(scenarios)
        self._repeats: Counter[tuple[int, int]] = Counter()
        self._kept: Counter[int] = Counter()

    def whole_tasks(self, trials: int) -> int:
        """At least `trials`, and a point at which generation can pause."""
        return -(-trials // self._trials_per_task) * self._trials_per_task

    @property
    def _trials_per_task(self) -> int:
        job = self.job
        if job.stan_summaries or not job.model.vectorised:
            return job.block_size * max(1, (128 if job.stan_summaries else 512) // job.block_size)
        return job.block_size * (3 if job.model.grouped else 24)

    def generate(self, trials: int) -> None:
        """Bring every scenario up to that many trials."""
        step = self._trials_per_task
        starts = range(self.trials, trials, step)
        spans = [Span(name, s, min(s + step, trials)) for name in self._names for s in starts]
        if not spans:
            return
        results = self._runner.map(
            simulate_trials, self.job, spans, lambda span: self._advanced(span.stop - span.start, 0)
        )
        # Early trials first, so that a scenario's first trials use only the first rows.
        order = sorted(range(len(spans)), key=lambda i: spans[i].start)
        rows: dict[int, list[Array]] = {i: [] for i in order}
        for t, table in enumerate(self.tables):
            parts = [
                (
                    self._names.index(spans[i].scenario),
                    spans[i].start,
                    _take(results[i], f"{t}/", 1),
                )
                for i in order
            ]
            for i, found in zip(order, table.add(parts), strict=True):
                rows[i].append(found)
        for name in self._names:
            own = [i for i, span in enumerate(spans) if span.scenario == name]
            pieces = [_scenario_trials(np.array(rows.pop(i)), results[i]) for i in own]
            self.scenarios[name] = _joined(
                [self.scenarios[name], *pieces] if self.trials else pieces
            )
        self.trials = trials

    def request(
        self, analysis: int, row: int, draws: int, futures: int = 0, level: int = QUICK
    ) -> tuple[int, Request]:
        """An order for `fit`. Asking again for the same row gives an independent fit."""
        table = self.tables[analysis]
        self._repeats[analysis, row] += 1
        rng = self.job.rng("fit", analysis, int(table.key[row]), self._repeats[analysis, row])
        source, number = self._sources[table.source[row]], int(table.number[row])
        keep = isinstance(source, str) and (
            self._keep_all_draws or self._kept[analysis] < KEPT_FITS_PER_ANALYSIS
        )
        self._kept[analysis] += keep
        seed = int(rng.integers(2**31 - 16))
        return row, Request(source, number, analysis, seed, int(draws), int(futures), level, keep)

    def fit(self, orders: Iterable[tuple[int, Request]]) -> None:
        """Run them, and enter their results and their futures."""
        draws = _DRAWS_PER_TASK[self.job.model.grouped]
        batches = _batches(sorted(orders, key=self._locality), draws)
        tasks = [tuple(request for _, request in batch) for batch in batches]
        results = self._runner.map(
            fit_data_sets, self.job, tasks, lambda task: self._advanced(0, len(task))
        )
        entered: list[list[Arrays]] = [[] for _ in self.fits]
        counts = [len(fits) for fits in self.fits]
        parents, futures = [], []
        for batch, result in zip(batches, results, strict=True):
            for i, (_, request) in enumerate(batch):
                if described := _take(result, f"{i}/futures/"):
                    parents.append((request.analysis, counts[request.analysis]))
                    futures.append((len(self._sources), 0, described))
                    self._sources.append(request)
                if variables := _take(result, f"{i}/draws/"):
                    where = (str(request.source), request.number, request.analysis)
                    self.draws.append(KeptDraws(*where, variables))
                counts[request.analysis] += 1
            result["row"] = np.array([row for row, _ in batch])
            result["asked"] = np.array([max(r.draws, r.futures) for _, r in batch])
            result["predicts"] = np.array([request.futures > 0 for _, request in batch])
            result["retried"] = result["level"] > [max(r.level, 1) for _, r in batch]
            analyses = np.array([request.analysis for _, request in batch])
            for t in set(analyses):
                entered[t].append({name: v[analyses == t] for name, v in result.items()})
        for fits, new in zip(self.fits, entered, strict=True):
            if new:
                fits.extend(new)
        for (t, position), rows in zip(parents, self.tables[-1].add(futures), strict=True):
            self.fits[t].futures[position] = rows

    def _locality(self, order: tuple[int, Request]) -> tuple[int, int]:
        row, request = order
        return int(self.tables[request.analysis].source[row]), request.number

    def diagnostics(self) -> dict[str, Any]:
        """Of every fit. `bad` ones failed even the hardest try."""
        made = [fits for fits in self.fits if len(fits)]
        column = {name: np.concatenate([fits[name] for fits in made]) for name in made[0].columns}
        sound = column["problem"] == ""
        return {
            "fits": len(sound),
            "draws": int(column["draws"].sum()),
            "retried": int(column["retried"].sum()),
            "bad": int((~sound).sum()),
            "problem": next(map(str, column["problem"][~sound]), None),
            "divergences": int(column["divergences"].sum()),
            "max_rhat": float(column["rhat"][sound].max()) if sound.any() else None,
            "min_ess": float(column["ess"][sound].min()) if sound.any() else None,
        }


def _take(arrays: Arrays, prefix: str, depth: int | None = None) -> Arrays:
    """Remove and return the entries under `prefix`; with `depth`, only those so deep."""
    names = [n for n in arrays if n.startswith(prefix) and depth in (None, n.count("/"))]
    return {name.removeprefix(prefix): arrays.pop(name) for name in names}


def _batches(orders: list[tuple[int, Request]], draws: int) -> list[list[tuple[int, Request]]]:
    """Tasks of like cost. The futures of one fit stay together, as each task must repeat it."""
    batches: list[list[tuple[int, Request]]] = []
    load = np.inf
    for order in orders:
        source = order[1].source
        sibling = (
            bool(batches) and not isinstance(source, str) and source == batches[-1][-1][1].source
        )
        if load >= (_DRAWS_PER_FAMILY if sibling else draws):
            batches.append([])
            load = 0
        batches[-1].append(order)
        load += order[1].draws + order[1].futures + 500
    return batches


def _scenario_trials(rows: Array, result: Arrays) -> ScenarioTrials:
    by_analysis = [_take(result, f"{t}/measure/") for t in range(len(rows))]
    measures = {
        name: np.array(np.broadcast_arrays(*(analysis[name] for analysis in by_analysis)))
        for name in by_analysis[0]
    }
    return ScenarioTrials(rows, result["delta"], measures)


def _joined(pieces: list[ScenarioTrials]) -> ScenarioTrials:
    def join(values: list[Array]) -> Array:
        if all(v.shape[-1] == 1 and (v == values[0]).all() for v in values):
            return values[0]
        sizes = [piece.rows.shape[1] for piece in pieces]
        full = [np.broadcast_to(v, (*v.shape[:-1], n)) for v, n in zip(values, sizes, strict=True)]
        return compact(np.concatenate(full, axis=-1))

    return ScenarioTrials(
        np.hstack([piece.rows for piece in pieces]),
        join([piece.delta for piece in pieces]),
        {name: join([piece.measures[name] for piece in pieces]) for name in pieces[0].measures},
    )
