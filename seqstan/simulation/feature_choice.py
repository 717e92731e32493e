"""Which features the surrogate reads: the cheapest that serve the model, or else the best."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from seqstan.arrays import Array
from seqstan.errors import SeqstanError
from seqstan.models import calls
from seqstan.models.calls.user_code import is_ours, place_of_method
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.parallel.runner import Runner
from seqstan.simulation.base import Subject
from seqstan.simulation.builder import Builder
from seqstan.simulation.comparisons import features_of_one
from seqstan.simulation.fit_tasks import Future, data_of
from seqstan.simulation.fits import RowFit, evidence_of
from seqstan.simulation.gradient_learning import learn_gradients
from seqstan.simulation.job import Features, Job
from seqstan.simulation.training import Trainer
from seqstan.simulation.wrong_summaries import WrongSummariesError
from seqstan.surrogate.posterior import Surrogate
from seqstan.surrogate.regression import Regression
from seqstan.surrogate.settings import ROUGH

Outcome = TypeVar("Outcome")
_FEATURES: dict[Features, str] = {
    "summaries": "the model's summaries",
    "columns": "the means and products of the patients' columns",
    "gradients": "the sums over patients that give Stan's gradient",
    "modes": "the posterior's mode and curvature from Stan",
}
_GOOD = 0.04  # in probits: three times a training fit's own error, so little is left to gain
# The share of the error that other features must come below. Modes take a call of Stan per trial.
_WORTH_A_CHANGE = {"columns": 0.75, "gradients": 0.75, "modes": 0.35}
_LEAST_GAIN = 0.02  # beyond that share, to pay for simulating the first trials again
_LEAST_FITS = 16  # in a table, for it to have a say
_QUANTILE_VARIANCE = {True: 1e-4, False: 0.03}  # in posterior variances, by whether a fit is sharp


class _RougherError(SeqstanError):
    """The features of the `better` job predict the first fits with less error."""

    def __init__(self, error: float, better: Job, its_error: float) -> None:
        super().__init__(
            f"the surrogate missed Stan's fits by about {error:.2f} posterior sds, and with other "
            f"features by {its_error:.2f}"
        )
        self.error, self.better = error, better


class FeatureChooser:
    """Holds a study's `job`, with the best features that have served so far.

    `fits` counts every Stan fit made, `set_aside` the summaries that proved wrong, and
    `warnings` gathers what the work reported. `changed` hears why the work ahead has changed.
    """

    def __init__(
        self, job: Job, runner: Runner, changed: Callable[[str], None] = lambda reason: None
    ) -> None:
        features: Features = "summaries" if _gives_summaries(job) else "columns"
        self.job = replace(job, features=features, choosing=True)
        self.runner, self._changed = runner, changed
        self.fits = self.set_aside = 0
        self.warnings: list[str] = []
        self._begun: dict[Subject, Builder] = {}

    def job_at(self, n: int, stream: int = 0) -> Job:
        return replace(self.job, n=n, stream=stream)

    def with_best_features(self, n: int, stream: int, work: Callable[[Job], Outcome]) -> Outcome:
        """Do the work, and begin it again if its features change.

        The first work's first fits choose them. Later, only wrong summaries are changed.
        """
        while True:
            job = self.job_at(n, stream)
            try:
                # One thread, as sums must come out the same however many cores there are.
                with threadpool_limits(1):
                    outcome = work(job)
            except _RougherError as found:
                better = found.better
                self.job = replace(
                    job, features=better.features, gradients=better.gradients, choosing=False
                )
                self._explain(job, found, warns=found.error > ROUGH)
            except WrongSummariesError as error:
                self.job = replace(job, features="columns", choosing=True)
                self.set_aside += 1
                self._explain(job, error, warns=True)
            else:
                self.job, self._begun = replace(self.job, choosing=False), {}
                return outcome

    def hand_over(self, trainers: Sequence[Trainer]) -> None:
        """Let work that begins again keep the fits that it had made with other features."""
        for trainer in trainers:
            trainer.abandoned = self._begun.get(trainer.builder.subject)
        self._begun = {trainer.builder.subject: trainer.builder for trainer in trainers}

    def _explain(self, before: Job, reason: Exception, warns: bool) -> None:
        """Only the model's own summaries are the user's to mend, and so worth a warning."""
        own = before.features == "summaries"
        place = f" ({place_of_method(before.model, 'summaries')})" if own else ""
        note = (
            f"At n = {before.n} {reason}. From there on {_FEATURES[before.features]}{place} were "
            f"set aside, and {_FEATURES[self.job.features]} were used instead."
        )
        self._changed(note)
        self.warnings += [note] if own and warns else []


def _gives_summaries(job: Job) -> bool:
    rng = np.random.default_rng(0)
    parameters = draw_parameters(job.model, next(iter(job.spec.scenarios.values())), 2, rng)
    return calls.summaries(job.model, job.course.run(parameters, 2, rng)[-1].patients) is not None


class _Table(NamedTuple):
    """Sound fits of one analysis, each of another data set and numbered in turn, and their rows."""

    analysis: int
    fits: list[RowFit]
    rows: list[int]


def compare_features(trainer: Trainer) -> None:
    """Leave the work, for `with_best_features` to begin again, if other features are far better.

    Each kind is judged by its leave-one-out error on the fits made so far, once for each table.
    """
    builder, job = trainer.builder, trainer.builder.job
    if job.whole or (job.features == "summaries" and is_ours(type(job.model).summaries)):
        return
    if not (tables := [each for each in _tables(builder) if each.analysis not in trainer.compared]):
        return
    trainer.compared |= {table.analysis for table in tables}
    own = [builder.indexes[table.analysis].features[table.rows] for table in tables]
    error = least = _error(job, tables, own, job.features == "summaries")
    if error <= _GOOD:
        return
    best, asked = job, []
    for t, _, rows in tables:
        trials = data_of(job, [builder.source(t, row) for row in rows])
        asked.append(list(zip(trials, (builder.question(t, row) for row in rows), strict=True)))
    for rival in _rivals(job):
        if rival.features == "modes" and least <= ROUGH:
            break
        features = [np.array([features_of_one(rival, *each) for each in sets]) for sets in asked]
        found = _error(rival, tables, features, job.features == "summaries")
        if found + _LEAST_GAIN < _WORTH_A_CHANGE[rival.features] * least:
            best, least = rival, found
    if best is not job:
        raise _RougherError(error, best, least)


def _tables(builder: Builder) -> Iterator[_Table]:
    for t, fits in enumerate(builder.fits):
        sound = list({f.row: f for f in fits.all if f.summary.z and not f.summary.problem}.values())
        # To rebuild a future, its parent must be fitted again.
        plain = [fit for fit in sound if not isinstance(fit.request.source, Future)]
        if len(sound := plain if len(plain) >= _LEAST_FITS else sound) >= _LEAST_FITS:
            numbered = [replace(fit, row=number) for number, fit in enumerate(sound)]
            yield _Table(t, numbered, [fit.row for fit in sound])


@lru_cache(maxsize=8)
def _gradient_job(job: Job) -> Job | None:
    gradients = learn_gradients(job)
    return replace(job, features="gradients", gradients=gradients) if gradients else None


def _rivals(job: Job) -> Iterator[Job]:
    """The job with each other kind of features that it can have, from the cheapest."""
    if job.features == "summaries":
        yield replace(job, features="columns")
    if gradients := _gradient_job(job):
        yield gradients
    yield replace(job, features="modes")


def _error(job: Job, tables: Sequence[_Table], features: Sequence[Array], widths: bool) -> float:
    """What regressions on those features leave unexplained, in posterior sds, over all tables.

    With `widths` the credible interval counts too, since summaries may determine only a probit.
    """
    scatters = []
    for table, own in zip(tables, features, strict=True):
        if not np.isfinite(own).all():
            return np.inf
        regions = (evidence_of(job, table.fits, region) for region in job.spec.regions.values())
        ends = {(r.estimand, end.bound): end for r in regions for end in (r.lower, r.upper) if end}
        each = [Surrogate.fit(own, end).regression.scatter for end in ends.values()]
        scatters.append(max(*each, _interval_error(table.fits, own) if widths else 0))
    return float(np.mean(scatters))


def _interval_error(fits: Sequence[RowFit], features: Array) -> float:
    """Of its upper end, measured from the estimate in standard errors, as the surrogate does."""
    ends = np.array([fit.summary.quantiles for fit in fits])[:, [0, -1]]
    scores = (ends - features[:, :1]) / np.exp(features[:, 1:2])
    sd = max(float(np.median(np.diff(scores))) / 4, 1e-30)
    variances = np.array([_QUANTILE_VARIANCE[fit.summary.sharp] for fit in fits])
    return Regression.fit(features, scores[:, 1] / sd, variances).scatter
