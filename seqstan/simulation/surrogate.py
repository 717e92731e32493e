"""The default method: Stan fits some hundreds of data sets, and a regression serves the rest."""

from dataclasses import replace
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.fitting import AFRESH
from seqstan.errors import SeqstanError
from seqstan.simulation import selection, training
from seqstan.simulation.audit import fresh_evidence, is_hopeless, judge
from seqstan.simulation.base import Focus, Simulation, Target
from seqstan.surrogate.surface import Estimates

_RETRAININGS = 3


class AuditError(SeqstanError):
    """The surrogate cannot stand in for Stan."""


class Surrogate:
    """With `last_resort`, a failed audit falls back to real fits before it raises AuditError."""

    def __init__(self, trainer: training.Trainer, last_resort: bool) -> None:
        self._trainer, self._last_resort = trainer, last_resort
        self._ledger, self._effort = trainer.ledger, trainer.effort

    def run(self) -> Simulation:
        ledger, effort = self._ledger, self._effort
        ledger.generate(min(ledger.whole_tasks(effort.training_trials), effort.trials))
        # More trials of discrete outcomes add few rows, and cost training nothing.
        if self._trainer.assembly.discrete:
            ledger.generate(effort.trials)
        self._trainer.train()
        audit, warnings = self._audit(), []
        if problem := _first_problem(audit):
            for round_ in range(2, 2 + _RETRAININGS):
                self._trainer.train()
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
        self._trainer.fit_undescribed()
        finished = self._trainer.assembly.simulation(
            with_quantiles=self._trainer.precision == "full"
        )
        return replace(_with_audited_errors(finished, audit), audit=audit, warnings=warnings)

    def _audit(self, times: int = 1) -> list[dict[str, Any]]:
        """A hint of bias is settled by a second, larger audit of that threshold."""
        focus, targets = self._trainer.targets()
        entries = self._audited(focus, targets, times * self._effort.audit)
        unclear = [i for i, e in enumerate(entries) if e["passed"] and _unexplained_bias(e)]
        if unclear and self._trainer.precision == "full" and times == 1:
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
            rows = selection.drawn_by(
                0.85 * near + 0.15 * anywhere[: len(near)], count, self._trainer.rng
            )
            chosen.append((near, rows))
            orders += self._trainer.orders_near(target, rows, AFRESH)
        ledger.fit(orders)
        entries = []
        for (target, estimates), (near, rows) in zip(targets, chosen, strict=True):
            fits, start = ledger.fits[target.analysis], before[target.analysis]
            wanted = fits.serving(target.statistic) & np.isin(fits["row"], rows)
            new = start + np.flatnonzero(wanted[start:])
            fresh = fresh_evidence(ledger, self._trainer.assembly, target, focus.final, new)
            entries.append(judge(target, estimates, fresh, len(new), near))
        return entries

    def _fit_all_near(self, audit: list[dict[str, Any]]) -> int:
        """Real fits for every data set that the regression might put on the wrong side."""
        failed = {(e["rule"], e["analysis"] - 1): e["spread"] for e in audit if not e["passed"]}
        wanted: dict[int, Array] = {}
        for target, estimates in self._trainer.targets()[1]:
            if (target.rule, target.analysis) in failed:
                reach = 3 * np.maximum(estimates.error, failed[target.rule, target.analysis])
                rows = np.flatnonzero(np.abs(estimates.z - target.z) < reach + selection.NEAR)
                wanted[target.analysis] = np.union1d(wanted.get(target.analysis, rows), rows)
        total = sum(map(len, wanted.values()))
        if total > training.MAX_REAL_FITS:
            raise AuditError(f"{_first_problem(audit)}, and real fits would number {total:,}")
        self._ledger.fit(
            order for t, rows in wanted.items() for order in self._trainer.orders(t, rows)
        )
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
