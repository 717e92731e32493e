"""Fitting data sets and continuing them, as a worker does. Each fit follows from its request."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.base import RejectedDataError, SamplingError, UnsupportedProgramError
from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import QUICK, Fit, fit_until_sound
from seqstan.engines.marginal import Marginal, marginal
from seqstan.engines.means import MeanBounds
from seqstan.engines.weighted_points import WeightedPoints, weighted_points
from seqstan.errors import SeqstanError
from seqstan.models import calls
from seqstan.models.base import Quadrature
from seqstan.models.calls.estimands import posterior_estimand
from seqstan.models.calls.user_code import is_default
from seqstan.models.shared.comparisons import Question, answer_to
from seqstan.simulation.comparisons import describe_futures, has_one_question
from seqstan.simulation.features import (
    Description,
    are_counts,
    from_tallies,
    joined,
    mode_features,
)
from seqstan.simulation.future_counts import can_enumerate, enumerate_futures
from seqstan.simulation.job import Job, Purpose
from seqstan.simulation.trial_tasks import Trial, trial_data
from seqstan.spec.criteria import DELTA, mean_of
from seqstan.surrogate.settings import FAR, Statistic
from seqstan.trial.course import SteeredCourse
from seqstan.trial.patients import Patients
from seqstan.trial.standard_course import StandardCourse

_QUANTILES = np.array([0.025, 0.5, 0.975])
_FUTURES_PER_DRAW = 4
# In probits: a model's quadrature with less error beats the engine's, which then only checks it.
_SHARP_SUMS, _CHECKING = 0.002, 0.02
_DISAGREEMENT = 6  # standard errors
_FEW_DRAWS = 64  # enough to show that a posterior is nearly normal
_FUTURES_AT_ONCE = 64  # at least, and else a block
# The share of a future's variance that lies in its draw, once delta is sharp and while it is not.
_FROM_THE_DRAW = {True: 0.04, False: 0.5}
_POINTS = (300, 10_000)  # the fewest and the most in each half, where futures are enumerated
_FUTURES_PER_POINT = 3000  # so that rounding is about as rough as the points are
_MOMENT_VARIANCE = 1 / 9 - 1 / 25  # of a uniform rank's fourth power
_LATTICE_GAIN = 50  # over as many random points: the most that the halves' gap is believed
_AGREEMENT = 0.005  # about what the lines' distribution function is good to


class Future(NamedTuple):
    parent: "Request"
    number: int


class Counts(NamedTuple):
    tallies: tuple[int, ...]


class Observed(NamedTuple):
    """A real trial. Its `pending` patients have no outcome yet."""

    patients: Patients
    pending: Patients | None
    question: Question | None = None


class Earlier(NamedTuple):
    """A data set of the simulation at that size and stream."""

    n: int
    stream: int
    source: "Source"


Source = Trial | Future | Counts | Observed | Earlier


class Request(NamedTuple):
    """One fit. `tolerance` is the standard error wanted of each probit.

    Its `futures` are those of the statistic that it `predicts`. With several arms, the `question`
    says which number stands for delta. Its `purpose` decides its engine.
    """

    source: Source
    seed: int
    draws: int
    tolerance: float
    futures: int = 0
    level: int = QUICK
    chains: int = 1
    keep_draws: bool = False
    predicts: Statistic = "predictive"
    question: Question | None = None
    purpose: Purpose = "training"

    def futures_for(self, statistic: Statistic) -> int:
        return self.futures * (self.predicts == statistic)


@dataclass(frozen=True)
class FutureSets:
    """The distinct ends of one fit's futures, each `counts` times, worth `effective` in all."""

    description: Description
    counts: Array
    effective: float


@dataclass(frozen=True)
class FitSummary:
    """`z` and `error` are of exceeding each of the job's bounds, and empty if Stan failed.

    `why_counted` is None unless draws had to be counted. `variables` are as in `KeptDraws`, and
    empty unless asked for. `engine` is the one that gave the draws. `rhat` is NaN without a chain.
    `means` has, by estimand, each posterior mean that a rule reads, with its standard error.
    """

    z: list[float]
    error: list[float]
    quantiles: list[float]
    why_counted: str | None
    problem: str | None
    retried: bool
    draws: int
    ess: float
    rhat: float
    divergences: int
    futures: FutureSets | None
    variables: dict[str, Array]
    purpose: Purpose
    engine: str
    means: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def sharp(self) -> bool:
        return bool(self.z) and self.why_counted is None


def fit_data_sets(job: Job, requests: Sequence[Request]) -> list[FitSummary]:
    """Requests that share a block or a parent should follow one another."""
    parents: list[Fitted] = []
    return [Fitted(job, r, _data(job, r.source, parents)).summary() for r in requests]


def approximate_data_sets(job: Job, asked: Sequence[tuple[Source, Question | None]]) -> Array:
    """For each, delta's estimate and its log standard error at the posterior's mode."""
    each = zip(data_of(job, [source for source, _ in asked]), asked, strict=True)
    return np.array([mode_features(job, data, question)[:2] for data, (_, question) in each])


def data_of(job: Job, sources: Sequence[Source]) -> list[Patients]:
    """Rebuild those data sets. The futures of one fit should follow one another."""
    parents: list[Fitted] = []
    return [_data(job, source, parents) for source in sources]


def _data(job: Job, source: Source, parents: list["Fitted"]) -> Patients:
    """`parents` holds the last parent that was fitted again, for its other futures."""
    if isinstance(source, Earlier):
        return _data(job.at(source.n, source.stream), source.source, parents)
    if isinstance(source, Trial):
        return trial_data(job, source)
    if isinstance(source, Counts):
        return from_tallies(job, np.array(source.tallies))
    if isinstance(source, Observed):
        return source.patients
    if not parents or parents[0].request.seed != source.parent.seed:
        parents[:] = [Fitted(job, source.parent, _data(job, source.parent.source, []))]
    batch, position = divmod(source.number, parents[0].batch_size)
    return calls.one_trial(job.model, parents[0].futures(batch), position)


def enumerates(job: Job, patients: Patients) -> bool:
    """Whether the model's futures can be enumerated, as far as its kind shows."""
    fixed_sizes = job.spec.analyses.randomization == "blocked" or len(job.model.arms) == 1
    fixed_sizes &= job.whole is not None or has_one_question(job)
    fixed_sizes &= not job.spec.has_dropout
    return fixed_sizes and are_counts(job, patients) and not is_default(job.model, "response_rates")


def _once_each(description: Description) -> Description:
    return replace(description, row=np.arange(len(description.key), dtype=np.int32))


class Fitted:
    """One data set's posterior, and the ways in which its trial may end."""

    def __init__(self, job: Job, request: Request, patients: Patients) -> None:
        self._job, self.request, self._patients = job, request, patients
        self.batch_size = max(job.block_size, _FUTURES_AT_ONCE)
        self._data = calls.stan_data(job.model, patients)
        self._delta = answer_to(request.question, job.model, job.spec.hypothesis)
        self._first_arm = job.model._asked_about.index(job.model._delta_entries[0])
        self._points: list[WeightedPoints] = []
        self._engine = job.engine_for(request.purpose)
        self._quadrature = self._models_own()
        try:
            self._sample(request.draws, self._draws_without_chain())
        except (UnsupportedProgramError, RejectedDataError):
            # Only data show what the embedded engine lacks, and CmdStan decides what is valid.
            if self._engine == job.engine:
                raise
            self._engine = job.engine
            self._sample(request.draws)
        # Many futures need many parameters, which points give far more cheaply than a chain.
        if (wanted := request.futures // _FUTURES_PER_DRAW) > request.draws:
            self._points = self._weighted_points()
            if not self._points:
                self._sample(wanted)

    def _models_own(self) -> Quadrature | None:
        """The model's quadrature of the delta that is asked about, if it is sharp enough."""
        question, subjects = self.request.question, (DELTA, mean_of(DELTA))
        if question and (question.rivals or question.pools):
            return None
        bounds = tuple(bound for bound in self._job.bounds if bound[0] in subjects)
        arm = question.arm if question else self._first_arm
        found = self._job.model._quadrature(self._patients, arm, bounds)
        errors = (error for z, error in found.probits.values() if abs(z) < FAR) if found else ()
        return found if max(errors, default=0) < max(self.request.tolerance, _SHARP_SUMS) else None

    def _draws_without_chain(self) -> int:
        """Only a fit that trains may have none, and it needs few draws unless it has futures."""
        request = self.request
        if request.purpose != "training" or request.level != QUICK:
            return 0
        is_drawn_from = request.futures and not enumerates(self._job, self._patients)
        return (request.draws if is_drawn_from else _FEW_DRAWS) * (self._engine == "embedded")

    def _fit(self, draws: int, without_chain: int = 0) -> Fit:
        return fit_until_sound(
            load_engine(self._engine, self._job.program),
            self._data,
            self._delta,
            draws=draws,
            seed=self.request.seed,
            level=self.request.level,
            chains=self.request.chains,
            without_chain=without_chain,
        )

    def _sample(self, draws: int, without_chain: int = 0) -> None:
        job, self.fit = self._job, self._fit(draws, without_chain)
        self.marginals: dict[str, Marginal] = {}
        if self.fit.draws is not None and not self.fit.diagnostics.non_finite:
            self.marginals = {estimand: self._marginal(estimand) for estimand in job.estimands}
        self.marginal = self.marginals.get(DELTA)
        if self.fit.normal and not all(each.sharp for each in self.marginals.values()):
            self._sample(draws)
        elif self.marginal and self._quadrature and not self._bears_out(self._quadrature):
            self._quadrature = None  # Stan has the last word
            self.marginal = self.marginals[DELTA] = self._marginal(DELTA)

    def _bears_out(self, quadrature: Quadrature) -> bool:
        stan = self._probits(DELTA)
        z, error = np.array([stan[bound] for bound in quadrature.probits]).reshape(-1, 2).T
        own = np.array([own for own, _ in quadrature.probits.values()])
        gaps = np.abs(z.clip(-FAR, FAR) - own.clip(-FAR, FAR))
        return bool((gaps < _DISAGREEMENT * np.maximum(error, _CHECKING / 3)).all())

    def _probits(self, name: str) -> dict[tuple[str, float], tuple[float, float]]:
        """By the job's bounds on that estimand or on its mean, each with its standard error."""
        own, scale = self.marginals[name], self._job.scale_of(name)
        on_mean = {
            k: own.mean(scale).above(v) for k, v in self._bounds(mean_of(name), name).items()
        }
        return on_mean | {k: own.probit(v, np.inf) for k, v in self._bounds(name, name).items()}

    def _bounds(self, subject: str, estimand: str) -> dict[tuple[str, float], float]:
        """The job's bounds on that subject, each with its value on the estimand's scale."""
        own = (bound for bound in self._job.bounds if bound[0] == subject)
        return {bound: float(self._job.scaled(estimand, bound[1])) for bound in own}

    def _marginal(self, estimand: str) -> Marginal:
        job, bounds = self._job, self._bounds(estimand, estimand).values()
        on_mean = list(self._bounds(mean_of(estimand), estimand).values())
        tolerance = self.request.tolerance
        if self._quadrature and estimand == DELTA:
            tolerance = max(tolerance, _CHECKING)
        try:
            return marginal(
                self._engine,
                job.program,
                self._data,
                self.fit,
                partial(self._value, estimand),
                [(bound, np.inf) for bound in bounds],
                seed=self.request.seed,
                tolerance=tolerance,
                means=MeanBounds(on_mean, job.scale_of(estimand)),
            )
        except SamplingError as error:
            raise SeqstanError(f"The posterior of {estimand} cannot be used: {error}.") from None

    def summary(self) -> FitSummary:
        fit, found, request, job = self.fit, self.marginal, self.request, self._job
        probits = {k: v for name in self.marginals for k, v in self._probits(name).items()}
        means = {
            name: own.mean(job.scale_of(name)).in_own_units
            for name, own in self.marginals.items()
            if self._bounds(mean_of(name), name)
        }
        if found and self._quadrature:
            probits |= self._quadrature.probits
            means |= dict.fromkeys(means.keys() & {DELTA}, self._quadrature.mean)
        tails = [probits[bound] for bound in (job.bounds if found else ())]
        return FitSummary(
            z=[float(z) for z, _ in tails],
            error=[float(error) for _, error in tails],
            quantiles=found.quantiles(_QUANTILES).tolist() if found else [],
            why_counted=next((m.why_counted for m in self.marginals.values() if not m.sharp), None),
            problem=fit.problem,
            retried=fit.level > max(request.level, 1),
            draws=int(fit.delta.size),
            ess=float(fit.diagnostics.ess),
            rhat=float(fit.diagnostics.rhat),
            divergences=int(fit.diagnostics.divergences),
            futures=(self._enumerated() or self._simulated(found))
            if found and request.futures
            else None,
            variables=self._variables() if request.keep_draws else {},
            purpose=request.purpose,
            # Those draws are not a sampler's, but come from the embedded engine's density.
            engine="embedded" if fit.modes or fit.lines else self._engine,
            means=means,
        )

    def futures(self, batch: int, size: int | None = None) -> Patients:
        """That batch of them, at the last analysis."""
        job, source, (variables, chosen) = self._job, self.request.source, self._parameters
        chosen = chosen[batch * self.batch_size : (batch + 1) * self.batch_size][:size]
        parameters = {name: values[chosen] for name, values in variables.items()}
        pending = source.pending if isinstance(source, Observed) else None
        rng = job.rng("futures", self.request.seed, batch)
        closed = {"enrolling": False} if self.request.predicts == "enrolled" else {}
        course = job.course
        if (question := self.request.question) and isinstance(course, SteeredCourse):
            seen = job.places_in(self._patients)
            course = course.towards(
                *((seen + k).tolist() for k in (question.final, question.enrolled))
            )
            if isinstance(course, StandardCourse) and question.subgroups:
                course = course.within(question.subgroups)
        return course.finish(self._patients, parameters, len(chosen), rng, pending, **closed)

    def _describe(self, futures: Patients) -> Description:
        return describe_futures(self._job, futures, self.request.question)

    @cached_property
    def _parameters(self) -> tuple[Mapping[str, Array], Array]:
        """Draws or points, and one for each future, so that their deltas follow the posterior."""
        assert self.marginal is not None and self.fit.draws is not None
        variables = self.fit.draws.flat()
        if halves := self._points:
            variables = {k: np.concatenate([h.variables[k] for h in halves]) for k in variables}
        delta, count = self._value(DELTA, variables), self.request.futures
        order = np.argsort(delta, kind="stable")
        if halves:
            edges = np.concatenate([h.weights for h in halves])[order][:-1].cumsum() / len(halves)
        else:
            edges = self.marginal.cdf((delta[order[1:]] + delta[order[:-1]]) / 2)
        rng = self._job.rng("draws for futures", self.request.seed)
        positions = (rng.permutation(count) + rng.random()) / count
        return variables, order[np.searchsorted(edges, positions)]

    def _value(self, estimand: str, variables: Mapping[str, Array]) -> Array:
        arm = self.request.question.arm if self.request.question else self._first_arm
        value_of = (
            self._delta if estimand == DELTA else posterior_estimand(self._job.model, estimand, arm)
        )
        return self._job.scaled(estimand, value_of(variables))

    @property
    def _point_count(self) -> int:
        return min(max(self.request.futures // 3, _POINTS[0]), _POINTS[1])

    def _weighted_points(self) -> list[WeightedPoints]:
        """Two independent halves, or none. Both could miss a part that the lines would show."""
        job, request = self._job, self.request
        if not (self.marginals and all(each.sharp for each in self.marginals.values())):
            return []
        seeds = [job.seed("points", request.seed, half) for half in range(2)]
        halves = weighted_points(
            self._engine, job.program, self._data, self.fit, count=self._point_count, seeds=seeds
        )
        agree = all(np.abs(self._moments(half) - 1 / 5).max() < _AGREEMENT for half in halves)
        return halves if agree else []

    def _moments(self, points: WeightedPoints) -> Array:
        """Of each estimand's rank in its sharp posterior, from either end: 1/5 if all is well."""
        ranks = [m.cdf(self._value(name, points.variables)) for name, m in self.marginals.items()]
        return np.vstack([np.power(ranks, 4), np.power(np.subtract(1, ranks), 4)]) @ points.weights

    def _enumerated(self) -> FutureSets | None:
        """None unless the model allows it, and it proves sharper than simulating."""
        job, request, now = self._job, self.request, self._patients
        if not enumerates(job, now):
            return None
        remaining = self.futures(0, size=1)["count"][0] - now["count"]
        if not (can_enumerate(remaining) and (halves := self._points or self._weighted_points())):
            return None
        rates = [calls.response_rates(job.model, half.variables) for half in halves]
        given = [each for each in rates if each is not None and np.isfinite(each).all()]
        if len(given) < len(halves):
            return None
        rng = job.rng("rounding", request.seed)
        found = enumerate_futures(
            remaining,
            given,
            [half.weights for half in halves],
            _FUTURES_PER_POINT * self._point_count,
            rng,
        )
        if found.effective < request.futures:
            return None
        sizes = np.broadcast_to(now["count"] + remaining, found.responses.shape)
        ends = self._describe(
            from_tallies(job, np.hstack([now["outcome"] + found.responses, sizes]))
        )
        counts = np.bincount(ends.row, found.counts).astype(np.int32)
        return FutureSets(_once_each(ends), counts, found.effective)

    def _simulated(self, posterior: Marginal) -> FutureSets:
        count = self.request.futures
        batches = range(-(-count // self.batch_size))
        whole = joined([self._describe(self.futures(batch)) for batch in batches])
        # Only delta is made to follow its sharp posterior.
        only_delta = all(each.estimand == DELTA for each in self._job.spec.success.criteria)
        variance = _FROM_THE_DRAW[posterior.sharp and only_delta] / max(self.fit.diagnostics.ess, 1)
        if halves := self._points:
            gaps = np.subtract(*map(self._moments, halves))
            as_draws = _FROM_THE_DRAW[only_delta] * np.mean([h.weights @ h.weights for h in halves])
            variance = max(np.max(gaps**2) / 4 / _MOMENT_VARIANCE, as_draws / _LATTICE_GAIN)
        effective = 1 / (1 / count + variance)
        counts = np.bincount(whole.row, minlength=len(whole.key)).astype(np.int32)
        return FutureSets(_once_each(whole), counts, float(effective))

    def _variables(self) -> dict[str, Array]:
        """Stored draws are always a chain's, and storing them changes nothing else."""
        if (
            draws := (self._fit(self.request.draws) if self.fit.normal else self.fit).draws
        ) is None:
            return {}
        delta = calls.posterior_delta(self._job.model)(draws.flat())
        delta = delta.reshape(*draws.log_density.shape, *delta.shape[1:])
        statistics = {"lp__": draws.log_density, "divergent__": draws.divergent}
        return {**draws.variables, "delta": delta, **statistics}
