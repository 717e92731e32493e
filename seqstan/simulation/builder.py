"""One group's tables in progress: their data sets, and the Stan fits that are ordered of them."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from seqstan.arrays import Array, rows_among
from seqstan.engines.fitting import QUICK
from seqstan.errors import SeqstanError
from seqstan.models.shared.comparisons import Question
from seqstan.parallel.runner import Runner
from seqstan.simulation.base import (
    ONE_COMPARISON,
    FittedAnalysis,
    KeptDraws,
    Precision,
    ScenarioTrials,
    Simulation,
    Subject,
    Ties,
)
from seqstan.simulation.data_sets import Arrival, DataSetIndex
from seqstan.simulation.effort import Effort
from seqstan.simulation.features import Description, describe, from_tallies
from seqstan.simulation.fit_tasks import (
    Counts,
    Earlier,
    FitSummary,
    Future,
    Observed,
    Request,
    Source,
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
from seqstan.simulation.job import Job, Purpose
from seqstan.simulation.trial_tasks import Trial
from seqstan.surrogate.base import DataSets
from seqstan.surrogate.settings import Statistic

_NEAR_SIZES = 1.1  # the ratio of n within which one regression serves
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


class Origin(Protocol):
    """Where some rows came from. Each has a `number` among them."""

    @property
    def order(self) -> float:
        """Fits are made in this order, so that those of one block follow each other."""

    def source(self, number: int) -> Source:
        """How a worker can rebuild that data set."""

    def question(self, number: int) -> Question | None: ...

    def label(self, number: int) -> KeptDraws | None:
        """What to call its draws, if they are worth keeping."""


class _Given(NamedTuple):
    """The origin of a real trial's data, or of the futures of a fit."""

    data: Observed | Request
    order: float = np.inf

    def source(self, number: int) -> Source:
        return self.data if isinstance(self.data, Observed) else Future(self.data, number)

    def question(self, number: int) -> Question | None:
        return self.data.question

    def label(self, number: int) -> None:
        return None


class _Inherited(NamedTuple):
    """An origin in the simulation at that size and stream."""

    origin: Origin
    n: int
    stream: int
    order: float = np.inf

    @classmethod
    def of(cls, origin: Origin, n: int, stream: int) -> "_Inherited":
        return origin if isinstance(origin, cls) else cls(origin, n, stream)

    def source(self, number: int) -> Source:
        return Earlier(self.n, self.stream, self.origin.source(number))

    def question(self, number: int) -> Question | None:
        return self.origin.question(number)

    def label(self, number: int) -> None:
        return None


def is_near(n: int, other: int) -> bool:
    """Whether fits at one of those sizes serve the surrogate at the other."""
    return max(n / other, other / n) <= _NEAR_SIZES


class Builder:
    """One group's tables in progress: each analysis' distinct data sets, and the fits so far.

    `advanced` hears of work as it finishes, as numbers of trials and of fits. `information` is
    each table's size as a share of the last.
    """

    def __init__(
        self,
        job: Job,
        effort: Effort,
        runner: Runner,
        advanced: Callable[[float, int], None] = lambda trials, fits: None,
        information: Sequence[float] | None = None,
        subject: Subject = ONE_COMPARISON,
    ) -> None:
        self.job, self.effort, self.runner, self._advanced = job, effort, runner, advanced
        multiples, self.subject = job.spec.analyses.multiples, subject
        self.information = information or [float(m / multiples[-1]) for m in multiples]
        self.indexes = [DataSetIndex(job.n) for _ in self.information]
        self.fits = [Fits() for _ in self.information]
        self.grids: list[Array] = [np.empty((0, 0), np.int32) for _ in self.information]
        self.last = len(self.fits) - 1
        self.scenarios: dict[str, ScenarioTrials] = {}
        self.ties: list[Ties] = []
        self.draws: list[KeptDraws] = []
        self.own_fits: list[FitSummary] = []  # not inherited
        self._origins: list[Origin | None] = []
        self._repeats: Counter[tuple[int, int]] = Counter()
        self._kept: Counter[int] = Counter()
        self._simulation: tuple[tuple[object, ...], Simulation] | None = None
        self._discrete: dict[int, bool] = {}
        self._was_discrete: dict[int, bool] = {}  # serves until a table has rows of its own
        self._analyses: dict[int, tuple[tuple[int, ...], FittedAnalysis]] = {}

    def inherit(self, earlier: "Builder") -> float:
        """Before any trial, take its fits at about this size, and give their share of all.

        More scenarios of the very same simulation also take its tables of counts and its ties.
        """
        job, made = self.job, (earlier.job.n, earlier.job.stream)
        goes_on = earlier.grids[0].size > 0 or bool(earlier.ties)
        goes_on &= made == (job.n, job.stream)
        grids = earlier.grids if goes_on else self.grids
        fits = [
            [fit for fit in own.all if is_near(int(index.size_of(np.array(fit.row))), job.n)]
            for own, index in zip(earlier.fits, earlier.indexes, strict=True)
        ]
        ends = [fit.ends for own in fits for fit in own if fit.ends is not None]
        kept = [
            rows_among(np.array([f.row for f in own], int), grid, *(ends if t == self.last else ()))
            for t, (own, grid) in enumerate(zip(fits, grids, strict=True))
        ]
        for t, rows in enumerate(kept):
            self.indexes[t] = earlier.indexes[t].only(rows, job.n)
            self.grids[t] = rows.searchsorted(grids[t])
            for fit in fits[t]:
                row = int(rows.searchsorted(fit.row))
                its_ends = None if fit.ends is None else kept[-1].searchsorted(fit.ends)
                self.fits[t].add(replace(fit, row=row, ends=its_ends))
                self._repeats[t, row] += 1
        for ties in earlier.ties if goes_on else ():
            self.ties.append(replace(ties, rows=kept[ties.analysis].searchsorted(ties.rows)))
        used = {source for index in self.indexes for source in np.unique(index.source).tolist()}
        self._origins = [
            _Inherited.of(origin, *made) if origin and number in used else None
            for number, origin in enumerate(earlier._origins)
        ]
        self._was_discrete = earlier._was_discrete | earlier._discrete
        self._discrete = dict(earlier._discrete) if goes_on else {}
        return sum(map(len, fits)) / max(sum(map(len, earlier.fits)), 1)

    def reuse(self, earlier: "Builder", table: int) -> int:
        """Take over its fits without futures of this table's data sets, and count them."""
        keys, before = self.indexes[table].key, len(self.own_fits)
        for fit in (fit for fit in earlier.fits[table].all if not fit.request.futures):
            for row in np.flatnonzero(keys == earlier.indexes[table].key[fit.row]).tolist():
                self.fits[table].add(replace(fit, row=row))
                self.own_fits.append(fit.summary)
                self._repeats[table, row] = earlier._repeats[table, fit.row]  # for new seeds
                if fit.summary.variables and (label := self.label(table, row)):
                    self.draws.append(replace(label, variables=fit.summary.variables))
                    self._kept[table] += 1
        return len(self.own_fits) - before

    def enter(self, table: int, parts: Sequence[tuple[Origin, Description]]) -> list[Array]:
        """Add data sets to a table, and give each part's rows."""
        numbered = enumerate(parts, start=len(self._origins))
        arrivals = [Arrival(number, description) for number, (_, description) in numbered]
        self._origins += [origin for origin, _ in parts]
        return self.indexes[table].add(arrivals)

    def hold(self, scenarios: dict[str, ScenarioTrials]) -> None:
        """Take these as the trials whose rows the tables serve."""
        self.scenarios, self._simulation = scenarios, None

    def observe(self, observed: Observed) -> None:
        """Enter a real trial's data, as the one row of the first table."""
        one = np.zeros(1, np.int32)
        alone = Description(one.astype(np.uint64), np.zeros((1, 2)), np.empty((1, 0)), one, one)
        self.enter(0, [(_Given(observed), alone)])
        self._discrete[0] = True

    def add_grid(self, analysis: int, tallies: Array) -> None:
        """Enter a table of counts. `tallies` has shape (lines, treatment counts, columns)."""
        flat = from_tallies(self.job, tallies.reshape(-1, tallies.shape[-1]))
        (rows,) = self.indexes[analysis].add([Arrival(-1, describe(self.job, flat))])
        self.grids[analysis], self._discrete[analysis] = rows.reshape(tallies.shape[:2]), True

    def seen(self, analysis: int) -> Array:
        """The rows of the first trials of every scenario."""
        each = [s.rows[analysis, :SEEN_TRIALS] for s in self.scenarios.values()]
        rows = np.column_stack(each).ravel() if each else np.empty(0, int)
        return rows[rows >= 0]

    def seen_followed(self) -> Array:
        """The rows, in the last table, of the first trials' interims once followed up."""
        each = [s.followed for s in self.scenarios.values() if s.followed is not None]
        rows = np.concatenate([own[:, :SEEN_TRIALS].ravel() for own in each] or [np.empty(0, int)])
        return rows[rows >= 0]

    def future_masses(self) -> Array:
        """The chance of each last row among the futures, in which every fit counts alike."""
        masses = np.zeros(len(self.indexes[-1]))
        for fit in (fit for fits in self.fits for fit in fits.all):
            if fit.ends is not None and fit.summary.futures:
                counts = fit.summary.futures.counts
                np.add.at(masses, fit.ends, counts / counts.sum())
        masses[self.indexes[-1].is_foreign] = 0
        return masses / max(masses.sum(), 1)

    @property
    def has_futures(self) -> bool:
        return any(fit.ends is not None for fits in self.fits for fit in fits.all)

    def is_discrete(self, analysis: int) -> bool:
        """Whether trials often have the very same data at that analysis."""
        if not len(self.indexes[analysis]):
            return False
        if analysis not in self._discrete:
            seen = self.seen(analysis)
            masses = np.bincount(seen) / len(seen) if seen.size else self.future_masses()
            if not masses.any():
                return self._was_discrete.get(analysis, False)
            often = np.clip(10 / max(len(seen), 1), _LIKELY / 5, _LIKELY)
            # A data set that came up once says nothing of its chance.
            repeats = masses.max() - masses[masses > 0].min()
            counts = self.indexes[analysis].tallies.shape[1] and masses.max() > _LIKELY / 20
            # A basket's own count all but fixes its probability, even where no data set repeats.
            counts = counts or self.job.model._has_baskets
            self._discrete[analysis] = bool(counts or repeats > often)
        return self._discrete[analysis]

    def question(self, analysis: int, row: int) -> Question | None:
        origin, number = self._origin(analysis, row)
        return origin.question(number) if origin else None

    def label(self, analysis: int, row: int) -> KeptDraws | None:
        origin, number = self._origin(analysis, row)
        return origin.label(number) if origin else None

    def source(self, analysis: int, row: int) -> Source:
        """Describe how a worker can rebuild this data set. Counts are sent as they are."""
        (origin, number), tallies = self._origin(analysis, row), self.indexes[analysis].tallies
        if origin is None or tallies.shape[1]:
            return Counts(tuple(tallies[row].tolist()))
        return origin.source(number)

    def _origin(self, analysis: int, row: int) -> tuple[Origin | None, int]:
        """None for a row that only a table of counts has."""
        index = self.indexes[analysis]
        source, number = int(index.source[row]), int(index.number[row])
        return self._origins[source] if source >= 0 else None, number

    def first_orders(self, analysis: int, row: int, predictive: bool) -> list[Order]:
        """A row's fit, or if it is `predictive` one for each kind of futures that a rule needs."""
        kinds = self.job.spec.predictions(analysis) if predictive else []
        orders = [Order(analysis, int(row), self.effort.futures, predicts=kind) for kind in kinds]
        return orders or [Order(analysis, int(row))]

    def fit(self, orders: Iterable[Order], purpose: Purpose = "training") -> list[RowFit]:
        """Make those fits, and enter their results and their futures. Each fit is independent."""
        purpose = "check" if self.effort.nested else purpose  # there is no surrogate to train
        placed = [(order, each) for order in orders for each in self._requests(order, purpose)]
        placed.sort(key=lambda pair: self._locality(pair[0]))
        tasks = _batches(
            [request for _, request in placed], _DRAWS_PER_TASK[self.job.model.grouped]
        )
        done = self.runner.map(
            fit_data_sets, self.job, tasks, lambda task: self._advanced(0, len(task))
        )
        summaries = [summary for task in done for summary in task]
        futures = []
        for (order, request), summary in zip(placed, summaries, strict=True):
            if summary.futures:
                futures.append((_Given(request), summary.futures.description))
            if summary.variables and (label := self.label(order.analysis, order.row)):
                self.draws.append(replace(label, variables=summary.variables))
        ends, entered = iter(self.enter(self.last, futures)), []
        for (order, request), summary in zip(placed, summaries, strict=True):
            entered.append(
                RowFit(order.row, request, summary, next(ends) if summary.futures else None)
            )
            self.fits[order.analysis].add(entered[-1])
        self.own_fits += summaries
        self._refuse_bad_fits()
        return entered

    def _requests(self, order: Order, purpose: Purpose) -> Iterable[Request]:
        t, row, effort, index = order.analysis, order.row, self.effort, self.indexes[order.analysis]
        parts = max(-(-order.futures // _FUTURES_PER_FIT[self.job.model.grouped]), 1)
        # A posterior of many arms is dear to sharpen, so that waits until its row is in doubt.
        is_small = index.tallies.shape[1] or self.question(t, row) is None
        tolerance = effort.count_tolerance if is_small and self.is_discrete(t) else effort.tolerance
        for _ in range(parts):
            self._repeats[t, row] += 1
            wanted = effort.keep_all_draws or self._kept[t] < effort.kept_fits
            keep = wanted and self.label(t, row) is not None
            self._kept[t] += bool(keep)
            source, question = self.source(t, row), self.question(t, row)
            # With one seed, the questions about a trial's several arms can share its draws.
            subject: tuple[str | int, ...] = (int(index.key[row]),)
            if isinstance(source, Trial) and question and not (order.futures or self.job.whole):
                subject = source.scenario, source.number, source.data_set
            yield Request(
                source,
                self.job.seed("fit", t, *subject, self._repeats[t, row]),
                order.draws or effort.draws,
                order.tolerance or tolerance,
                -(-order.futures // parts),
                order.level,
                order.chains,
                keep_draws=bool(keep) or order.chains > 1,
                predicts=order.predicts,
                question=question,
                purpose=purpose,
            )

    def _locality(self, order: Order) -> tuple[float, int, int]:
        index = self.indexes[order.analysis]
        source, number = int(index.source[order.row]), int(index.number[order.row])
        origin = self._origins[source] if source >= 0 else None
        trial = origin and origin.label(number)
        if origin and trial:
            return origin.order, 0, trial.trial
        return np.inf if origin else -1, source, number

    def _refuse_bad_fits(self) -> None:
        for analysis, fits in enumerate(self.fits, start=1):
            bad = [fit.summary.problem for fit in fits.all if fit.summary.problem]
            if len(bad) > MAX_BAD_SHARE * max(len(fits), _JUDGED_FITS) or 0 < len(bad) == len(fits):
                raise BadFitsError(
                    f"{len(bad)} of {len(fits)} Stan fits at analysis {analysis} (n = "
                    f"{self.job.n}) stayed bad after harder tries; in the first, {bad[0]}. No "
                    "design can rest on them. Reparameterise the model, or give it firmer priors.",
                    bad[0],
                )

    def simulation(self, precision: Precision = "full") -> Simulation:
        """The tables so far. It is the same object until they change, and so are its parts."""
        state = (precision, *map(id, self.ties), *map(self._state, range(self.last + 1)))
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
            2 * sum(summary.sharp for summary in summaries) > len(summaries) or not summaries,
            diagnostics_of(self.own_fits),
            last_rule_of(self.job.spec),
            list(self.ties),
            draws=list(self.draws),
            subject=self.subject,
        )

    def _analysis(self, t: int) -> FittedAnalysis:
        job, index, grid = self.job, self.indexes[t], self.grids[t]
        state = self._state(t)
        if t not in self._analyses or self._analyses[t][0] != state:
            discrete = self.is_discrete(t)
            own_fits = discrete or self.effort.nested or len(self.fits[t].by_row) == len(index)
            table = DataSets(index.features, discrete, own_fits, index.tallies, grid)
            fits = self.fits[t].trusted(table) if len(index) else []
            regions = job.spec.regions if fits else {}
            analysis = FittedAnalysis(
                t,
                self.information[t],
                table,
                {name: evidence_of(job, fits, region) for name, region in regions.items()},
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
