"""One simulation in progress: its trials and fits, and the tasks that add to them."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array, rows_among
from seqstan.engines.fitting import QUICK
from seqstan.errors import SeqstanError
from seqstan.models.shared.comparisons import Question
from seqstan.parallel.runner import Runner
from seqstan.simulation.base import (
    FittedAnalysis,
    KeptDraws,
    Precision,
    ScenarioTrials,
    Simulation,
    Ties,
)
from seqstan.simulation.data_sets import Arrival, DataSetIndex
from seqstan.simulation.effort import Effort
from seqstan.simulation.features import Description, describe, from_tallies
from seqstan.simulation.fit_tasks import (
    Counts,
    FitSummary,
    Future,
    Observed,
    Request,
    Source,
    Trial,
    fit_data_sets,
)
from seqstan.simulation.fits import (
    Fits,
    RowFit,
    diagnostics_of,
    evidence_of,
    futures_of,
    last_rule_of,
    quantiles_of,
)
from seqstan.simulation.job import Job
from seqstan.simulation.trial_tasks import Span, SpanOfTrials, compact, simulate_trials
from seqstan.surrogate.base import DataSets
from seqstan.surrogate.settings import Statistic

KEPT_FITS_PER_ANALYSIS = 5
MAX_BAD_SHARE = 0.25
_JUDGED_FITS = 8  # so many show whether a share of them is bad
# By whether the model has sums by arm. Others are slow, and a long task leaves workers idle.
_DRAWS_PER_TASK = {True: 9000, False: 7000}
_FUTURES_PER_FIT = {True: 100_000, False: 4000}
SEEN_TRIALS = 20_000  # enough to tell whether data sets repeat
_LIKELY = 0.005  # the chance of one data set, at which its own decision shows in a result


class Order(NamedTuple):
    """A fit of one row. None leaves a setting to the effort. Several `chains` keep their draws."""

    analysis: int
    row: int
    futures: int = 0
    draws: int | None = None
    tolerance: float | None = None
    level: int = QUICK
    chains: int = 1
    predicts: Statistic = "predictive"


class Followed(NamedTuple):
    """A scenario's trials, with the patients who had enrolled by that interim followed up."""

    scenario: str
    interim: int


class Builder:
    """`advanced` hears of work as it finishes, as numbers of trials and of fits.

    `information` is each analysis' size as a share of the last.
    """

    def __init__(
        self,
        job: Job,
        effort: Effort,
        runner: Runner,
        scenarios: Sequence[str] = (),
        advanced: Callable[[int, int], None] = lambda trials, fits: None,
        information: Sequence[float] | None = None,
    ) -> None:
        self.job, self.effort, self.runner, self._advanced = job, effort, runner, advanced
        multiples = job.spec.analyses.multiples
        self.information = information or [float(m / multiples[-1]) for m in multiples]
        self.indexes = [DataSetIndex() for _ in self.information]
        self.fits = [Fits() for _ in self.information]
        self.grids: list[Array] = [np.empty((0, 0), np.int32) for _ in self.information]
        self.last = len(self.fits) - 1
        self.scenarios: dict[str, ScenarioTrials] = {}
        self.ties: list[Ties] = []
        self.draws: list[KeptDraws] = []
        self.trials = 0
        self.own_fits: list[FitSummary] = []  # not inherited
        self._names = list(scenarios)
        self._sources: list[str | Followed | Request | Observed] = list(scenarios)
        self._numbers: dict[Followed, int] = {}
        self._repeats: Counter[tuple[int, int]] = Counter()
        self._kept: Counter[int] = Counter()
        self._simulation: tuple[tuple[object, ...], Simulation] | None = None
        self._discrete: dict[int, bool] = {}
        self._analyses: dict[int, tuple[tuple[int, ...], FittedAnalysis]] = {}

    def inherit(self, earlier: "Builder") -> None:
        """Before any trial: take its fits, and the data sets that they or its grids need."""
        ends = [fit.ends for fits in earlier.fits for fit in fits.all if fit.ends is not None]
        kept = [
            rows_among(fits.tried(), grid, *(ends if t == self.last else ()))
            for t, (fits, grid) in enumerate(zip(earlier.fits, earlier.grids, strict=True))
        ]
        for t, rows in enumerate(kept):
            self.indexes[t] = earlier.indexes[t].only(rows, len(self._sources))
            self.grids[t], self._discrete[t] = (
                rows.searchsorted(earlier.grids[t]),
                earlier.is_discrete(t),
            )
            self._kept[t] = KEPT_FITS_PER_ANALYSIS
            for fit in earlier.fits[t].all:
                row = int(rows.searchsorted(fit.row))
                its_ends = None if fit.ends is None else kept[-1].searchsorted(fit.ends)
                self.fits[t].add(replace(fit, row=row, ends=its_ends))
                self._repeats[t, row] += 1
        self.ties = [replace(t, rows=kept[t.analysis].searchsorted(t.rows)) for t in earlier.ties]
        self._sources += earlier._sources

    def whole_tasks(self, trials: int) -> int:
        """At least `trials`, and a point at which generation can pause."""
        return -(-trials // trials_per_task(self.job)) * trials_per_task(self.job)

    def generate(self, trials: int) -> None:
        """Bring every scenario up to that many trials."""
        step = trials_per_task(self.job)
        # Early trials first, so that a scenario's first trials use only the first rows.
        starts = range(self.trials, trials, step)
        spans = [Span(name, s, min(s + step, trials)) for s in starts for name in self._names]
        if not spans:
            return
        made = self.runner.map(
            simulate_trials, self.job, spans, lambda span: self._advanced(span.stop - span.start, 0)
        )
        pairs = list(zip(spans, made, strict=True))
        rows = [
            index.add(
                [
                    Arrival(self._names.index(s.scenario), s.start, m.descriptions[t])
                    for s, m in pairs
                ]
            )
            for t, index in enumerate(self.indexes)
        ]
        for t in range(len(made[0].descriptions) - len(self.indexes)):
            # Complete data are judged alike whatever their size, so they share the last table.
            own_data = ((s, m.descriptions[len(self.indexes) + t]) for s, m in pairs)
            followed = [
                Arrival(self.number_of(Followed(s.scenario, t)), s.start, d) for s, d in own_data
            ]
            rows.append(self.indexes[-1].add(followed))
        for first, name in enumerate(self._names):
            own = range(first, len(spans), len(self._names))
            pieces = [_trials_of(np.array([each[i] for each in rows]), made[i]) for i in own]
            self.scenarios[name] = _joined(
                [self.scenarios[name], *pieces] if self.trials else pieces
            )
        self.trials = trials

    def new_source(self) -> int:
        """The number of one whose rows a subclass recovers by itself."""
        self._sources.append("")
        return len(self._sources) - 1

    def number_of(self, source: Followed) -> int:
        if source not in self._numbers:
            self._numbers[source] = len(self._sources)
            self._sources.append(source)
        return self._numbers[source]

    def observe(self, observed: Observed) -> None:
        """A real trial's data, as the one row of the first analysis."""
        one = np.zeros(1, np.int32)
        alone = Description(one.astype(np.uint64), np.zeros((1, 2)), np.empty((1, 0)), one, one)
        self.indexes[0].add([Arrival(len(self._sources), 0, alone)])
        self._sources.append(observed)
        self._discrete[0] = True

    def add_grid(self, analysis: int, tallies: Array) -> None:
        """`tallies` has shape (lines, treatment counts, columns)."""
        flat = from_tallies(self.job, tallies.reshape(-1, tallies.shape[-1]))
        (rows,) = self.indexes[analysis].add([Arrival(-1, 0, describe(self.job, flat))])
        self.grids[analysis], self._discrete[analysis] = rows.reshape(tallies.shape[:2]), True

    def seen(self, analysis: int) -> Array:
        """The rows of the first trials of every scenario."""
        rows = [s.rows[analysis, :SEEN_TRIALS] for s in self.scenarios.values()]
        return np.column_stack(rows).ravel() if rows else np.empty(0, int)

    def seen_followed(self) -> Array:
        """The same for their interims that were followed up, as rows of the last table."""
        rows = [s.followed for s in self.scenarios.values() if s.followed is not None]
        return np.concatenate(
            [each[:, :SEEN_TRIALS].ravel() for each in rows] or [np.empty(0, int)]
        )

    def future_masses(self) -> Array:
        """The chance of each last row among the futures, in which every fit counts alike."""
        masses = np.zeros(len(self.indexes[-1]))
        for fit in (fit for fits in self.fits for fit in fits.all):
            if fit.ends is not None and fit.summary.futures:
                counts = fit.summary.futures.counts
                np.add.at(masses, fit.ends, counts / counts.sum())
        return masses / max(masses.sum(), 1)

    def is_discrete(self, analysis: int) -> bool:
        """Whether trials often have the very same data at that analysis."""
        if analysis not in self._discrete:
            seen = self.seen(analysis)
            masses = np.bincount(seen) / len(seen) if seen.size else self.future_masses()
            often = np.clip(10 / max(len(seen), 1), _LIKELY / 5, _LIKELY)
            # A data set that came up once says nothing of its chance.
            repeats = masses.max() - masses[masses > 0].min()
            counts = self.indexes[analysis].tallies.shape[1] and masses.max() > _LIKELY / 20
            self._discrete[analysis] = bool(counts or repeats > often)
        return self._discrete[analysis]

    def analysis_of(self, table: int) -> int:
        """The analysis, counted from 0, whose data sets that table holds."""
        return table

    def question(self, analysis: int, row: int) -> Question | None:
        """A future is asked what its interim was."""
        source = int(self.indexes[analysis].source[row])
        origin = self._sources[source] if source >= 0 else None
        return origin.question if isinstance(origin, Request | Observed) else None

    def label(self, analysis: int, row: int) -> KeptDraws | None:
        """For the draws of a simulated trial's own data set, and None for any other."""
        index = self.indexes[analysis]
        if not 0 <= index.source[row] < len(self._names):
            return None
        return KeptDraws(self._names[index.source[row]], int(index.number[row]), analysis, {})

    def source(self, analysis: int, row: int) -> Source:
        """Counts need not be simulated again."""
        index = self.indexes[analysis]
        if index.tallies.shape[1]:
            return Counts(tuple(index.tallies[row].tolist()))
        origin, number = self._sources[index.source[row]], int(index.number[row])
        if isinstance(origin, str):
            return Trial(origin, number, analysis)
        if isinstance(origin, Followed):
            return Trial(origin.scenario, number, self.job.spec.analyses.number + origin.interim)
        return origin if isinstance(origin, Observed) else Future(origin, number)

    def first_orders(self, analysis: int, row: int, predictive: bool) -> list[Order]:
        """A row's fit, or if it is `predictive` one for each kind of futures that a rule needs."""
        kinds = self.job.spec.predictions(self.analysis_of(analysis)) if predictive else []
        orders = [Order(analysis, int(row), self.effort.futures, predicts=kind) for kind in kinds]
        return orders or [Order(analysis, int(row))]

    def fit(self, orders: Iterable[Order]) -> list[RowFit]:
        """Run them, and enter their results and their futures. Each fit is independent."""
        placed = [(order, request) for order in orders for request in self._requests(order)]
        placed.sort(key=lambda pair: self._locality(pair[0]))
        tasks = _batches(
            [request for _, request in placed], _DRAWS_PER_TASK[self.job.model.grouped]
        )
        done = self.runner.map(
            fit_data_sets, self.job, tasks, lambda task: self._advanced(0, len(task))
        )
        summaries = [summary for task in done for summary in task]
        arrivals = []
        for (order, request), summary in zip(placed, summaries, strict=True):
            if summary.futures:
                arrivals.append(Arrival(len(self._sources), 0, summary.futures.description))
                self._sources.append(request)
            if summary.variables and (label := self.label(order.analysis, order.row)):
                self.draws.append(replace(label, variables=summary.variables))
        ends, entered = iter(self.indexes[-1].add(arrivals)), []
        for (order, request), summary in zip(placed, summaries, strict=True):
            entered.append(
                RowFit(order.row, request, summary, next(ends) if summary.futures else None)
            )
            self.fits[order.analysis].add(entered[-1])
        self.own_fits += summaries
        self._refuse_bad_fits()
        return entered

    def _requests(self, order: Order) -> Iterable[Request]:
        t, row, effort, index = order.analysis, order.row, self.effort, self.indexes[order.analysis]
        parts = max(-(-order.futures // _FUTURES_PER_FIT[self.job.model.grouped]), 1)
        tolerance = effort.count_tolerance if self.is_discrete(t) else effort.tolerance
        for _ in range(parts):
            self._repeats[t, row] += 1
            wanted = effort.keep_all_draws or self._kept[t] < KEPT_FITS_PER_ANALYSIS
            keep = wanted and self.label(t, row) is not None
            self._kept[t] += bool(keep)
            yield Request(
                self.source(t, row),
                self.job.seed("fit", t, int(index.key[row]), self._repeats[t, row]),
                order.draws or effort.draws,
                order.tolerance or tolerance,
                -(-order.futures // parts),
                order.level,
                order.chains,
                keep_draws=bool(keep) or order.chains > 1,
                predicts=order.predicts,
                question=self.question(t, row),
            )

    def _locality(self, order: Order) -> tuple[int, int]:
        index = self.indexes[order.analysis]
        return int(index.source[order.row]), int(index.number[order.row])

    def _refuse_bad_fits(self) -> None:
        for table, fits in enumerate(self.fits):
            analysis = self.analysis_of(table) + 1
            bad = [fit.summary.problem for fit in fits.all if fit.summary.problem]
            if len(bad) > MAX_BAD_SHARE * max(len(fits), _JUDGED_FITS) or 0 < len(bad) == len(fits):
                raise BadFitsError(
                    f"{len(bad)} of {len(fits)} Stan fits at analysis {analysis} (n = "
                    f"{self.job.n}) stayed bad after harder tries; in the first, {bad[0]}. No "
                    "design can rest on them. Reparameterise the model, or give it firmer priors.",
                    bad[0],
                )

    def simulation(self, precision: Precision = "full") -> Simulation:
        """As far as it has come. It is the same object until that changes, and so are its parts."""
        state = (precision, self.trials, len(self.ties), *map(self._state, range(self.last + 1)))
        if self._simulation is None or self._simulation[0] != state:
            self._simulation = state, self._assembled(precision)
        return self._simulation[1]

    def _state(self, t: int) -> tuple[int, ...]:
        return len(self.indexes[t]), len(self.fits[t]), self.grids[t].size

    def _assembled(self, precision: Precision) -> Simulation:
        summaries = [fit.summary for fits in self.fits for fit in fits.all]
        return Simulation(
            self.job.n,
            self.job.stream,
            precision,
            dict(self.scenarios),
            [self._analysis(t) for t in range(self.last + 1)],
            self.job.model.delta_scale,
            bool(np.mean([summary.sharp for summary in summaries]) > 0.5),
            diagnostics_of(self.own_fits),
            last_rule_of(self.job.spec),
            list(self.ties),
            draws=list(self.draws),
        )

    def _analysis(self, t: int) -> FittedAnalysis:
        job, index, grid = self.job, self.indexes[t], self.grids[t]
        state = self._state(t)
        if t not in self._analyses or self._analyses[t][0] != state:
            discrete = self.is_discrete(t)
            own_fits = discrete or self.effort.nested or len(self.fits[t].by_row) == len(index)
            table = DataSets(index.features, discrete, own_fits, index.tallies, grid)
            fits = self.fits[t].trusted(table)
            analysis = FittedAnalysis(
                t,
                self.information[t],
                table,
                {name: evidence_of(job, fits, region) for name, region in job.spec.regions.items()},
                futures_of(fits, "predictive"),
                *quantiles_of(fits),
                futures_of(fits, "enrolled"),
            )
            self._analyses[t] = state, analysis
        return self._analyses[t][1]


class BadFitsError(SeqstanError):
    """Too many fits stayed bad. `problem` is the first one's."""

    def __init__(self, message: str, problem: str = "") -> None:
        super().__init__(message)
        self.problem = problem


def trials_per_task(job: Job) -> int:
    if job.features == "modes" or not job.model.vectorised:
        return job.block_size * max(1, (128 if job.features == "modes" else 512) // job.block_size)
    return job.block_size * (3 if job.model.grouped else 24)


def _batches(requests: list[Request], draws: int) -> list[tuple[Request, ...]]:
    """Tasks that shrink towards the end, so that workers finish together.

    The futures of one fit stay together, as each task must repeat it.
    """
    costs = [request.draws + request.futures + 500 for request in requests]
    batches: list[list[Request]] = []
    load, most, left, parent = np.inf, 0.0, sum(costs), None
    for request, cost in zip(requests, costs, strict=True):
        own = request.source.parent.seed if isinstance(request.source, Future) else None
        if load >= (10 * draws if own and own == parent else most):
            batches.append([])
            load, most = 0, min(draws, left / 4)
        batches[-1].append(request)
        load, left, parent = load + cost, left - cost, own
    return list(map(tuple, batches))


def _trials_of(rows: Array, span: SpanOfTrials) -> ScenarioTrials:
    own, followed = np.split(rows, [len(next(iter(span.measures.values())))])
    return ScenarioTrials(own, span.delta, span.measures, followed if followed.size else None)


def _joined(pieces: list[ScenarioTrials]) -> ScenarioTrials:
    def join(values: list[Array]) -> Array:
        if all(v.shape[-1] == 1 and (v == values[0]).all() for v in values):
            return values[0]
        sizes = [piece.rows.shape[1] for piece in pieces]
        full = [np.broadcast_to(v, (*v.shape[:-1], n)) for v, n in zip(values, sizes, strict=True)]
        return compact(np.concatenate(full, axis=-1))

    followed = [piece.followed for piece in pieces if piece.followed is not None]
    return ScenarioTrials(
        np.hstack([piece.rows for piece in pieces]),
        join([piece.delta for piece in pieces]),
        {name: join([piece.measures[name] for piece in pieces]) for name in pieces[0].measures},
        np.hstack(followed) if followed else None,
    )
