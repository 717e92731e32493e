"""Looking for data sets that a model's own summaries get wrong, before they are relied on."""

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import SeqstanError
from seqstan.simulation.builder import Builder, Order
from seqstan.simulation.fit_tasks import approximate_data_sets
from seqstan.simulation.fits import evidence_of
from seqstan.simulation.job import Job
from seqstan.simulation.training import Trainer
from seqstan.spec.criteria import DELTA, Region
from seqstan.surrogate.audit import gross_errors
from seqstan.surrogate.base import Evidence
from seqstan.surrogate.posterior import Surrogate
from seqstan.surrogate.settings import FAR

_LEAST_FITS = 10
_SCREENED = 240  # data sets per analysis: a fault in 2% of them is missed under once in 100
_SUSPECTS = 6
_MODES_PER_TASK = 60


class WrongSummariesError(SeqstanError):
    """A model's own summaries misdescribe some data sets."""


def check_summaries(trainer: Trainer) -> None:
    """A fault in a few trials of a hundred would take thousands of checked fits to correct.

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
        sources = [(builder.source(t, row), builder.question(t, row)) for row in rows.tolist()]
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
        raise WrongSummariesError(
            f"the model's summaries are wrong for some trials at analysis "
            f"{analysis + 1}: for one "
            f"they imply a probit of {predicted[worst]:.2f}, where Stan finds {fresh.z[worst]:.2f}"
        )
