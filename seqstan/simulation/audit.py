"""Putting the surrogate to the test with fresh fits, and what follows when it fails."""

import numpy as np
from scipy.special import ndtr

from seqstan.arrays import Array
from seqstan.engines.fitting import AFRESH
from seqstan.errors import SeqstanError
from seqstan.logits import logit_to_probit
from seqstan.simulation.base import AuditEntry, Simulation
from seqstan.simulation.builder import MAX_BAD_SHARE, Builder, Order
from seqstan.simulation.fit_tasks import approximate_data_sets
from seqstan.simulation.fits import RowFit, evidence_of, futures_of
from seqstan.simulation.job import Job
from seqstan.simulation.training import MAX_REAL_FITS, Aim, Trainer
from seqstan.spec.criteria import DELTA, Region
from seqstan.surrogate.audit import NO_FIT_NEAR, Verdict, fits_needed, gross_errors, judge
from seqstan.surrogate.base import Evidence
from seqstan.surrogate.posterior import Surrogate, own_errors, own_probits
from seqstan.surrogate.predictive import counted, linearised, successes
from seqstan.surrogate.settings import AUDIT_WINDOW, FAR, limits_of

_LEAST_FITS = 10
_SCREENED = 240  # data sets per analysis: a fault in 2% of them is missed under once in 100
_SUSPECTS = 6
_MODES_PER_TASK = 60


class AuditError(SeqstanError):
    """The surrogate cannot stand in for Stan with these features."""


def audit(trainer: Trainer) -> tuple[list[AuditEntry], list[str]]:
    """Its entries and warnings. A threshold whose neighbours all have own fits needs none."""
    entries = audit_once(trainer)
    if not (problem := _first_problem(entries)):
        return entries, []
    trainer.learn()
    entries, remedy = audit_once(trainer, 2), "more training"  # larger, so that none passes by luck
    if _first_problem(entries) and (fits := _fit_all_near(trainer, entries)):
        entries, remedy = audit_once(trainer), f"{fits:,} fits of the outcomes near the thresholds"
    if still := _first_problem(entries):
        raise AuditError(still)
    return entries, [f"At n = {trainer.builder.job.n} {problem}. It passed after {remedy}."]


def audit_once(trainer: Trainer, times: int = 1) -> list[AuditEntry]:
    builder, (simulation, focus, aims) = trainer.builder, trainer.aims()
    chosen = []
    for aim in aims:
        estimates, most = aim.estimates, builder.effort.audit_fits
        if estimates.fitted.all() or (estimates.discrete and not _unfitted_near(aim).size):
            continue
        claimed = np.median(estimates.claimed_error)
        noise = float(np.hypot(claimed, builder.effort.tolerance))
        if aim.predictive:
            futures = simulation.analyses[aim.target.analysis].futures_for(aim.target.statistic)
            assert futures is not None
            own = counted(ndtr(np.array(aim.target.z)), 2 * np.median(futures.effective))[1]
            noise, most = float(np.hypot(claimed, own)), most // 2
        count = round(fits_needed(noise))
        chosen.append((aim, trainer.near_rows(aim, times * min(max(count, _LEAST_FITS), most))))
    orders = [trainer.order_for(aim, row) for aim, rows in chosen for row in rows]
    before = [len(fits) for fits in builder.fits]
    builder.fit((o._replace(level=AFRESH, futures=2 * o.futures) for o in orders), "check")
    entries: list[AuditEntry] = []
    for aim, rows in chosen:
        t = aim.target.analysis
        fits = [f for f in builder.fits[t].all[before[t] :] if f.row in rows]
        fits = [fit for fit in fits if bool(fit.request.futures) == aim.predictive]
        fits = [fit for fit in fits if fit.serves(aim.target.statistic)]
        sound = [fit for fit in fits if not fit.summary.problem]
        verdict = Verdict(0, 0.0, 0.0, 0.0, None, NO_FIT_NEAR)
        if sound:
            verdict = _judged(builder, simulation, aim, sound, float(logit_to_probit(focus.final)))
        problem = verdict.problem
        if len(sound) < (1 - MAX_BAD_SHARE) * len(fits):
            problem = f"{len(fits) - len(sound)} of {len(fits)} fits from random starts stayed bad"
        entries.append(
            {
                "rule": aim.target.rule,
                "statistic": aim.target.statistic,
                "analysis": t + 1,
                "fits": len(rows),
                "near_fits": verdict.near_fits,
                "bias": verdict.bias,
                "bias_se": verdict.bias_error,
                "spread": verdict.spread,
                "visible_bias": verdict.visible_bias,
                "passed": problem is None,
                "problem": problem,
            }
        )
    return entries


def _judged(
    builder: Builder, before: Simulation, aim: Aim, fits: list[RowFit], final: float
) -> Verdict:
    target, estimates, job = aim.target, aim.estimates, builder.job
    rows = np.unique([fit.row for fit in fits])
    evidence = {name: evidence_of(job, fits, region) for name, region in job.spec.regions.items()}
    if (futures := futures_of(fits, target.statistic)) is None:
        predicted, own = estimates.expected[rows].astype(float), evidence[target.statistic]
        observed, variances = own_probits(own, rows), own_errors(own) ** 2
    else:
        information = before.analyses[target.analysis].information
        now = before.last_rule.probit(lambda s: own_probits(evidence[s], rows), final, information)
        predictor = before.predictor(target.analysis, final, target.statistic)
        predicted = predictor.regression(final)(rows, now)
        # The last analysis is audited by itself, so it may have learnt since.
        last = builder.simulation().last_success(final)
        share = successes(futures, last.z >= final)
        observed, variances = linearised(share, futures.effective, predicted.astype(float))
    errors = (estimates.claimed_error[rows], estimates.shifts(rows))
    return judge(target.z, predicted, *errors, observed, variances, limits_of(target.statistic))


def _unfitted_near(aim: Aim) -> Array:
    estimates = aim.estimates
    near = np.abs(estimates.expected - aim.target.z) < AUDIT_WINDOW
    return np.flatnonzero(near & ~estimates.fitted & aim.masses.any(axis=0))


def _fit_all_near(trainer: Trainer, entries: list[AuditEntry]) -> int:
    """Discrete outcomes are few enough to do without the regression, where it failed."""
    failed = {(entry["rule"], entry["analysis"] - 1) for entry in entries if not entry["passed"]}
    orders = [
        trainer.order_for(aim, row)
        for aim in trainer.aims()[2]
        if aim.estimates.discrete and (aim.target.rule, aim.target.analysis) in failed
        for row in _unfitted_near(aim)
    ]
    return len(trainer.builder.fit(orders)) if len(orders) <= MAX_REAL_FITS // 5 else 0


def _first_problem(entries: list[AuditEntry]) -> str | None:
    problems = (
        f"the surrogate failed its audit at the {entry['rule']} threshold of analysis "
        f"{entry['analysis']}: {entry['problem']}"
        for entry in entries
        if entry["problem"] not in (None, NO_FIT_NEAR)
    )
    return next(problems, None)


def check_summaries(trainer: Trainer) -> None:
    """A fault in a few trials of a hundred would slip past an audit, and moves error rates.

    Modes are cheap enough to point at suspects among many trials. Real fits then judge those.
    """
    builder, job = trainer.builder, trainer.builder.job
    bound = float(job.scaled(DELTA, _a_bound(job)))
    for t in sorted({0, builder.last} - trainer.screened):
        if not len(builder.fits[t]):
            continue
        trainer.screened.add(t)
        features, seen = builder.indexes[t].features, builder.seen(t)
        pool = seen if seen.size else np.arange(len(features))
        rows = np.unique(trainer.rng.choice(pool, _SCREENED))
        if len(rows) < _LEAST_FITS:
            continue
        sources = [(builder.source(t, row), builder.question(t, row)) for row in rows]
        tasks = [sources[i : i + _MODES_PER_TASK] for i in range(0, len(rows), _MODES_PER_TASK)]
        estimate, log_error = np.vstack(builder.runner.map(approximate_data_sets, job, tasks)).T
        wald = ((estimate - bound) / np.exp(log_error)).clip(-3 * FAR, 3 * FAR)
        rows, wald = rows[~np.isnan(wald)], wald[~np.isnan(wald)]
        if len(rows) < _LEAST_FITS:
            continue
        by_mode = Evidence.pooled(bound, rows, wald, np.full(len(rows), 0.01))
        regression = Surrogate.fit(features, by_mode).regression
        worst = np.argsort(-regression.misses)[:_SUSPECTS]
        suspects = rows[worst[gross_errors(regression.misses[worst], regression.scatter)]]
        _judge_suspects(builder, t, suspects)


def _a_bound(job: Job) -> float:
    """H1's lower one, if it has two."""
    return next(filter(np.isfinite, job.spec.hypothesis.interval))


def _judge_suspects(builder: Builder, analysis: int, suspects: Array) -> None:
    job = builder.job
    # A row's own fit would have hidden the fault, so the regression is asked directly.
    fitted = builder.simulation().analyses[analysis]
    trained = fitted.regions["posterior"].lower or fitted.regions["posterior"].upper
    assert trained is not None
    fits = builder.fit(Order(analysis, int(row)) for row in suspects)
    if not (fits := [fit for fit in fits if not fit.summary.problem]):
        return
    others = ~np.isin(trained.rows, suspects)
    if others.sum() < _LEAST_FITS:
        return
    kept = (values[others] for values in (trained.rows, trained.z, trained.error))
    surrogate = Surrogate.fit(fitted.table.features, Evidence.pooled(trained.bound, *kept))
    fresh = evidence_of(job, fits, Region(DELTA, _a_bound(job), np.inf)).lower
    assert fresh is not None
    predicted = surrogate(fitted.table.features[fresh.rows])
    misses = fresh.z.clip(-FAR, FAR) - predicted.clip(-FAR, FAR)
    noise = np.hypot(surrogate.regression.scatter, fresh.error)
    if (wrong := gross_errors(misses, noise)).any():
        worst = int(np.argmax(np.abs(misses) * wrong))
        raise AuditError(
            f"the model's summaries are wrong for some trials at analysis "
            f"{analysis + 1}: for one "
            f"they imply a probit of {predicted[worst]:.2f}, where Stan finds {fresh.z[worst]:.2f}"
        )
