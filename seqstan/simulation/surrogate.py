"""The default method: Stan fits some hundreds of data sets, and a regression serves the rest."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.fitting import AFRESH, QUICK
from seqstan.errors import SeqstanError
from seqstan.simulation import selection
from seqstan.simulation.assembly import Assembly
from seqstan.simulation.audit import MAX_SPREAD, fresh_evidence, is_hopeless, judge
from seqstan.simulation.effort import Effort
from seqstan.simulation.ledger import Ledger
from seqstan.simulation.outcome import Focus, Simulation, Statistic, Target
from seqstan.simulation.surface import Estimates
from seqstan.simulation.tails import share_variance
from seqstan.simulation.tasks import Request

MAX_REAL_FITS = 5000
_LONGEST_FIT = 40_000
_RETRAININGS = 3
_SHARPENING_SHARES = (1, 2, 4)
_USUAL_ALPHA, _ALPHA_TOLERANCE, _BETA_TOLERANCE = 0.025, 0.02, 0.002
_SETTLING_ROUNDS = 8
_SETTLED_PER_ROUND = 25

Orders = list[tuple[int, Request]]


class AuditError(SeqstanError):
    """The surrogate cannot stand in for Stan."""


class Surrogate:
    """`focus` says where the thresholds lie, given the trials as they are estimated so far.

    `predictive` lists the analyses that need futures. With `last_resort`, a failed audit falls
    back to real fits before it raises AuditError.
    """

    def __init__(
        self,
        ledger: Ledger,
        effort: Effort,
        precision: str,
        predictive: Collection[int],
        focus: Callable[[Simulation], Focus],
        last_resort: bool,
    ) -> None:
        self._ledger, self._effort, self._precision = ledger, effort, precision
        self._predictive, self._find_focus, self._last_resort = predictive, focus, last_resort
        self._assembly = Assembly(ledger, precision, smooth=True)
        self._rng = ledger.job.rng("selection")
        self._last = len(ledger.tables) - 1

    def run(self) -> Simulation:
        ledger, effort = self._ledger, self._effort
        ledger.generate(min(ledger.whole_tasks(effort.training_trials), effort.trials))
        if self._assembly.discrete:  # more trials then add few rows, and cost training nothing
            ledger.generate(effort.trials)
        self._train()
        audit, warnings = self._audit(), []
        if problem := _first_problem(audit):
            for round_ in range(2, 2 + _RETRAININGS):
                self._train()
                audit = self._audit(round_)  # ever larger, so that none passes by luck
                if not _first_problem(audit) or any(map(is_hopeless, audit)):
                    break
            remedy = "more training"
            if _first_problem(audit) and self._last_resort:
                ledger.generate(effort.trials)
                remedy = f"{self._fit_all_near(audit)} real fits near the thresholds"
                audit = self._audit(2)
            if still := _first_problem(audit):
                raise AuditError(still)
            warnings.append(f"At n = {ledger.job.n} {problem}. It passed after {remedy}.")
        ledger.generate(effort.trials)
        self._fit_undescribed()
        finished = self._assembly.simulation(with_quantiles=self._precision == "full")
        return replace(_with_audited_errors(finished, audit), audit=audit, warnings=warnings)

    def _train(self) -> None:
        ledger, effort = self._ledger, self._effort
        ledger.fit(
            order
            for t in range(self._last + 1)
            for order in self._orders(t, selection.spread(ledger, t, effort.spread, self._rng))
        )
        wider = selection.spread(ledger, self._last, effort.spread // 2, self._rng, futures=True)
        ledger.fit(self._orders(self._last, wider))
        self._fit_undescribed()
        for share in (
            (0.4, 0.6) if self._precision == "full" else (1.0,) if effort.near_last else ()
        ):
            self._fit_near(self._targets()[1], share)
        if self._assembly.discrete or self._lumpy_analyses():
            self._sharpen()
            self._settle()

    def _orders(
        self,
        analysis: int,
        rows: Array,
        times: int = 1,
        level: int = QUICK,
        statistic: Statistic = "predictive",
    ) -> Orders:
        """A row that is listed several times gets one longer fit. Only prediction needs futures."""
        effort, orders = self._effort, []
        predicts = statistic == "predictive" and analysis in self._predictive
        futures = effort.futures if predicts else 0
        longest = max(_LONGEST_FIT // max(effort.draws, futures), 1)
        for row, count in zip(*np.unique(rows, return_counts=True), strict=True):
            for start in range(0, count * times, longest):
                length = min(longest, count * times - start)
                sizes = (length * effort.draws, length * futures)
                orders.append(self._ledger.request(analysis, int(row), *sizes, level))
        return orders

    def _orders_near(self, target: Target, rows: Array, level: int = QUICK) -> Orders:
        return self._orders(target.analysis, rows, self._length(target), level, target.statistic)

    def _targets(self) -> tuple[Focus, list[tuple[Target, Estimates]]]:
        simulation = self._assembly.simulation()
        focus = self._find_focus(simulation)
        found = [
            (target, simulation.estimates(target.statistic, target.analysis, focus.final))
            for target in focus.targets
        ]
        return focus, [(target, values) for target, values in found if values is not None]

    def _fit_near(self, targets: list[tuple[Target, Estimates]], share: float) -> None:
        effort, orders = self._effort, []
        for target, estimates in targets:
            count = effort.near_last
            if target.analysis < self._last:  # longer fits there come in smaller number
                count = round(effort.near_interim / self._length(target) ** 0.5)
            near = selection.nearness(self._ledger, target.analysis, estimates, target.z)
            rows = selection.drawn_by(near, round(share * count), self._rng)
            orders += self._orders_near(target, rows)
        self._ledger.fit(orders)

    def _sharpen(self) -> None:
        """Many outcomes can crowd at one threshold, and a small error then moves them all."""
        ledger = self._ledger
        alpha = ledger.job.spec.success.overall_error or _USUAL_ALPHA
        tolerance = {"success": _ALPHA_TOLERANCE * alpha, "failure": _BETA_TOLERANCE}
        for share in _SHARPENING_SHARES if self._precision == "full" else ():
            rough = [
                (target, estimates)
                for target, estimates in self._targets()[1]
                if selection.spending_error(ledger, target, estimates) > tolerance[target.rule]
                and np.median(estimates.error) < MAX_SPREAD[target.statistic]  # else, to the audit
            ]
            if not rough:
                return
            self._fit_near(rough, share)

    def _length(self, target: Target) -> int:
        return 1 if target.statistic == "predictive" else self._effort.near_length

    def _lumpy_analyses(self) -> bool:
        rows = next(iter(self._ledger.scenarios.values())).rows[0, :20_000]
        return len(np.unique(rows)) < len(rows) / 2

    def _settle(self) -> None:
        """Long runs for likely outcomes close to a threshold, until each side is known."""
        ledger, effort = self._ledger, self._effort
        for _ in range(_SETTLING_ROUNDS if effort.long_run else 0):
            orders = []
            focus, targets = self._targets()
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
                        orders += self._orders(t, np.array([row]), times, QUICK, target.statistic)
            if not orders:
                return
            ledger.fit(orders)

    def _fit_undescribed(self) -> None:
        """A data set for which Stan found no mode has no features, so it gets a fit of its own."""
        ledger = self._ledger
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
                ledger.fit(self._orders(t, rows))

    def _audit(self, times: int = 1) -> list[dict[str, Any]]:
        """A hint of bias is settled by a second, larger audit of that threshold."""
        focus, targets = self._targets()
        entries = self._audited(focus, targets, times * self._effort.audit)
        unclear = [i for i, e in enumerate(entries) if e["passed"] and _unexplained_bias(e)]
        if unclear and self._precision == "full" and times == 1:
            # Against the same estimates, so that the first audit's fits cannot mend the fault.
            again = self._audited(focus, [targets[i] for i in unclear], 3 * self._effort.audit)
            for i, entry in zip(unclear, again, strict=True):
                entries[i] = entry
        return entries

    def _audited(
        self, focus: Focus, targets: list[tuple[Target, Estimates]], count: int
    ) -> list[dict[str, Any]]:
        ledger = self._ledger
        before = [len(fits) for fits in ledger.fits]
        chosen, orders = [], []
        for target, estimates in targets:
            near = selection.nearness(ledger, target.analysis, estimates, target.z)
            anywhere = np.mean(selection.masses(ledger, target.analysis, futures=False), axis=0)
            rows = selection.drawn_by(0.85 * near + 0.15 * anywhere[: len(near)], count, self._rng)
            chosen.append((near, rows))
            orders += self._orders_near(target, rows, AFRESH)
        ledger.fit(orders)
        entries = []
        for (target, estimates), (near, rows) in zip(targets, chosen, strict=True):
            fits, start = ledger.fits[target.analysis], before[target.analysis]
            wanted = fits.serving(target.statistic) & np.isin(fits["row"], rows)
            new = start + np.flatnonzero(wanted[start:])
            fresh = fresh_evidence(ledger, self._assembly, target, focus.final, new)
            entries.append(judge(target, estimates, fresh, len(new), near))
        return entries

    def _fit_all_near(self, audit: list[dict[str, Any]]) -> int:
        """Real fits for every data set that the regression might put on the wrong side."""
        failed = {(e["rule"], e["analysis"] - 1): e["spread"] for e in audit if not e["passed"]}
        wanted: dict[int, Array] = {}
        for target, estimates in self._targets()[1]:
            if (target.rule, target.analysis) in failed:
                reach = 3 * np.maximum(estimates.error, failed[target.rule, target.analysis])
                rows = np.flatnonzero(np.abs(estimates.z - target.z) < reach + selection.NEAR)
                wanted[target.analysis] = np.union1d(wanted.get(target.analysis, rows), rows)
        total = sum(map(len, wanted.values()))
        if total > MAX_REAL_FITS:
            raise AuditError(f"{_first_problem(audit)}, and real fits would number {total:,}")
        self._ledger.fit(order for t, rows in wanted.items() for order in self._orders(t, rows))
        return total


def _first_problem(audit: list[dict[str, Any]]) -> str | None:
    problems = (
        f"the surrogate failed its audit at the {entry['rule']} threshold of analysis "
        f"{entry['analysis']}: {entry['problem']}"
        for entry in audit
        if not entry["passed"]
    )
    return next(problems, None)


def _unexplained_bias(entry: dict[str, Any]) -> float:
    return max(entry["bias"] ** 2 - (2 * entry["bias_se"]) ** 2, 0) ** 0.5


def _with_audited_errors(simulation: Simulation, audit: list[dict[str, Any]]) -> Simulation:
    """Bias that the audit's own noise does not explain joins the error that all rows share."""
    analyses = list(simulation.analyses)
    for entry in audit:
        t, statistic = entry["analysis"] - 1, entry["statistic"]
        bias = _unexplained_bias(entry)
        if statistic == "predictive":
            futures = analyses[t].futures
            assert futures is not None
            futures = replace(futures, final_error=np.hypot(futures.final_error, bias))
            analyses[t] = replace(analyses[t], futures=futures)
        else:
            estimates = getattr(analyses[t], statistic)
            common = np.hypot(estimates.common, bias / estimates.error.max())
            analyses[t] = replace(analyses[t], **{statistic: replace(estimates, common=common)})
    return replace(simulation, analyses=analyses)
