"""Teaching the surrogate: rounds of Stan fits, each placed by what the earlier ones showed."""

from collections.abc import Callable, Collection

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.fitting import QUICK
from seqstan.errors import SeqstanError
from seqstan.simulation import selection
from seqstan.simulation.assembly import Assembly
from seqstan.simulation.audit import MAX_SPREAD
from seqstan.simulation.base import Focus, Simulation, Statistic, Target
from seqstan.simulation.effort import Effort
from seqstan.simulation.ledger import Ledger
from seqstan.simulation.tasks import Request
from seqstan.surrogate.surface import Estimates
from seqstan.surrogate.tails import share_variance

MAX_REAL_FITS = 5000
_LONGEST_FIT = 40_000
_SHARPENING_SHARES = (1, 2, 4)
_USUAL_ALPHA, _ALPHA_TOLERANCE, _BETA_TOLERANCE = 0.025, 0.02, 0.002
_SETTLING_ROUNDS = 8
_SETTLED_PER_ROUND = 25

Orders = list[tuple[int, Request]]


class Trainer:
    """`focus` says where the thresholds lie, given the trials as they are estimated so far.

    `predictive` lists the analyses that need futures.
    """

    def __init__(
        self,
        ledger: Ledger,
        effort: Effort,
        precision: str,
        predictive: Collection[int],
        focus: Callable[[Simulation], Focus],
    ) -> None:
        self.ledger, self.effort, self.precision = ledger, effort, precision
        self._predictive, self._find_focus = predictive, focus
        self.assembly = Assembly(ledger, precision, smooth=True)
        self.rng = ledger.job.rng("selection")
        self._last = len(ledger.tables) - 1

    def train(self) -> None:
        ledger, effort = self.ledger, self.effort
        ledger.fit(
            order
            for t in range(self._last + 1)
            for order in self.orders(t, selection.spread(ledger, t, effort.spread, self.rng))
        )
        wider = selection.spread(ledger, self._last, effort.spread // 2, self.rng, futures=True)
        ledger.fit(self.orders(self._last, wider))
        self.fit_undescribed()
        for share in (0.4, 0.6) if self.precision == "full" else (1.0,) if effort.near_last else ():
            self._fit_near(self.targets()[1], share)
        if self.assembly.discrete or self.assembly.repeats_at(0):
            self._sharpen()
            self._settle()

    def orders(
        self,
        analysis: int,
        rows: Array,
        times: int = 1,
        level: int = QUICK,
        statistic: Statistic = "predictive",
    ) -> Orders:
        """A row that is listed several times gets one longer fit. Only prediction needs futures."""
        effort, orders = self.effort, []
        predicts = statistic == "predictive" and analysis in self._predictive
        futures = effort.futures if predicts else 0
        longest = max(_LONGEST_FIT // max(effort.draws, futures), 1)
        for row, count in zip(*np.unique(rows, return_counts=True), strict=True):
            for start in range(0, count * times, longest):
                length = min(longest, count * times - start)
                sizes = (length * effort.draws, length * futures)
                orders.append(self.ledger.request(analysis, int(row), *sizes, level))
        return orders

    def orders_near(self, target: Target, rows: Array, level: int = QUICK) -> Orders:
        return self.orders(target.analysis, rows, self._length(target), level, target.statistic)

    def targets(self) -> tuple[Focus, list[tuple[Target, Estimates]]]:
        simulation = self.assembly.simulation()
        focus = self._find_focus(simulation)
        found = [
            (target, simulation.estimates(target.statistic, target.analysis, focus.final))
            for target in focus.targets
        ]
        return focus, [(target, values) for target, values in found if values is not None]

    def _fit_near(self, targets: list[tuple[Target, Estimates]], share: float) -> None:
        effort, orders = self.effort, []
        for target, estimates in targets:
            count = effort.near_last
            if target.analysis < self._last:  # longer fits there come in smaller number
                count = round(effort.near_interim / self._length(target) ** 0.5)
            near = selection.nearness(self.ledger, target.analysis, estimates, target.z)
            rows = selection.drawn_by(near, round(share * count), self.rng)
            orders += self.orders_near(target, rows)
        self.ledger.fit(orders)

    def _sharpen(self) -> None:
        """Many outcomes can crowd at one threshold, and a small error then moves them all."""
        ledger = self.ledger
        alpha = ledger.job.spec.success.overall_error or _USUAL_ALPHA
        tolerance = {"success": _ALPHA_TOLERANCE * alpha, "failure": _BETA_TOLERANCE}
        for share in _SHARPENING_SHARES if self.precision == "full" else ():
            rough = [
                (target, estimates)
                for target, estimates in self.targets()[1]
                if selection.spending_error(ledger, target, estimates) > tolerance[target.rule]
                and np.median(estimates.error) < MAX_SPREAD[target.statistic]  # else, to the audit
            ]
            if not rough:
                return
            self._fit_near(rough, share)

    def _length(self, target: Target) -> int:
        return 1 if target.statistic == "predictive" else self.effort.near_length

    def _settle(self) -> None:
        """Long runs for likely outcomes close to a threshold, until each side is known."""
        ledger, effort = self.ledger, self.effort
        for _ in range(_SETTLING_ROUNDS if effort.long_run else 0):
            orders = []
            focus, targets = self.targets()
            for target, estimates in targets:
                t, fits = target.analysis, ledger.fits[target.analysis]
                # Among many outcomes near a threshold, errors cancel and none deserves much.
                crowd = 1 / np.sum(selection.nearness(ledger, t, estimates, target.z) ** 2)
                cap = effort.long_run * min(1, (4 / crowd) ** 2)
                useful = effort.futures / effort.draws if target.statistic == "predictive" else 0.7
                best_error = np.sqrt(share_variance(np.clip(target.z, -3.5, 3.5)) / (useful * cap))
                doubtful = selection.in_doubt(ledger, target, estimates, focus.calibrating)
                serving = fits.serving(target.statistic)
                for row in doubtful[:_SETTLED_PER_ROUND]:
                    had = fits["asked"][serving & (fits["row"] == row)].sum()
                    times = int(min(max(3 * had, 4 * effort.draws), cap - had) // effort.draws)
                    if times > 0 and best_error < 0.8 * estimates.error[row]:
                        orders += self.orders(t, np.array([row]), times, QUICK, target.statistic)
            if not orders:
                return
            ledger.fit(orders)

    def fit_undescribed(self) -> None:
        """A data set for which Stan found no mode has no features, so it gets a fit of its own."""
        ledger = self.ledger
        for t, table in enumerate(ledger.tables):
            rows = np.setdiff1d(
                np.flatnonzero(np.isnan(table.features[:, 0])), ledger.fits[t]["row"]
            )
            if len(rows) > MAX_REAL_FITS:
                raise SeqstanError(
                    f"Stan found no mode for {len(rows):,} data sets at analysis {t + 1}. "
                    'Give the model summaries, or use method = "mcmc" under [simulation].'
                )
            if len(rows):
                ledger.fit(self.orders(t, rows))
