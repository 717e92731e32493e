"""One replicate: a fit compared with the truth behind its data."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from seqstan.arrays import Array
from seqstan.checking.ranks import rank_scores
from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import QUICK, Fit, fit_until_sound
from seqstan.errors import InputError
from seqstan.models import calls
from seqstan.models.shared.comparisons import answer_to
from seqstan.scales import to_scale
from seqstan.simulation.job import Job
from seqstan.spec.analyses import Analyses
from seqstan.trial.course import Batch, Course
from seqstan.trial.patients import Patients

_DRAWS = 600
_THINNING = 4  # ranks are uniform only among independent draws
_LEVELS = (np.arange(33) + 0.5) / 33
_ELEMENTS = 12  # of a long vector, enough to show a fault without burying it in tests
# What a model or Stan may raise over the extreme values of a vague prior.
WILD_ERRORS = (InputError, ValueError, OverflowError)


@dataclass(frozen=True)
class KnownTrial:
    """A trial to fit, and the truth behind it. It is `wild` if that came from the prior."""

    trial: Patients
    truth: dict[str, Array]
    rng: np.random.Generator
    wild: bool


@dataclass(frozen=True)
class Replicate:
    """One fit beside its truth. The arrays' last axis is of comparisons, on delta's scale.

    `quantiles` are evenly spaced ones of delta's posterior, which need not have a mean or an sd.
    """

    scores: dict[str, float]
    truth: Array
    quantiles: Array
    ess: float

    @property
    def estimate(self) -> Array:
        """The posterior median."""
        return self.quantiles[len(self.quantiles) // 2]


def course_with(job: Job, *sizes: int) -> Course:
    """The spec's trial with other analyses, and its overall allocation in every stage.

    More than two arms get equal shares.
    """
    given = job.spec.analyses
    stages = np.diff([0.0, *map(float, given.multiples)])
    share = np.average(np.array(given.treatment_shares, dtype=float), weights=stages)
    ratio = Fraction(float(np.clip(share, 0.1, 0.9))).limit_denominator(10)
    overall = f"{ratio.numerator}:{(1 - ratio).numerator}"
    analyses = Analyses(
        sizes=sizes,
        allocation=None if job.model.arms[2:] else given.allocation and overall,
        randomization=given.randomization,
        strata=given.strata,
        count="patients" if given.count in ("enrolled", "time") else given.count,
    )
    changes: dict[str, object] = {"analyses": analyses}
    if given.count == "time" and job.spec.accrual:
        changes["accrual"] = job.spec.accrual.model_copy(update={"patients": None})
    return job.model.course(job.spec.model_copy(update=changes), sizes[0])


def fit_trial(
    job: Job,
    trial: Patients,
    rng: np.random.Generator,
    *,
    draws: int = _DRAWS,
    level: int = QUICK,
    delta_of: Callable[[Mapping[str, Array]], Array] | None = None,
) -> Fit:
    return fit_until_sound(
        load_engine(job.engine, job.program),
        calls.stan_data(job.model, trial),
        delta_of or answer_to(None, job.model, job.spec.hypothesis),
        draws=draws,
        seed=int(rng.integers(2**30)),
        level=level,
    )


def cases_of(
    job: Job, patients: Patients, truths: Batch, rng: np.random.Generator, wild: bool = False
) -> list[KnownTrial]:
    return [
        KnownTrial(
            calls.one_trial(job.model, patients, number),
            {name: values[number] for name, values in truths.items()},
            own,
            wild,
        )
        for number, own in enumerate(rng.spawn(patients.shape[0]))
    ]


def replicate(job: Job, case: KnownTrial) -> Replicate | str:
    """Returns the fit's problem if it has one.

    Leaving such trials out depends on their data alone, so the other ranks stay uniform.
    """
    if not case.wild:
        return _compared(job, case)
    try:
        with np.errstate(all="ignore"):
            return _compared(job, case)
    except WILD_ERRORS as error:
        return str(error).partition("\n")[0]


def _compared(job: Job, case: KnownTrial) -> Replicate | str:
    fit = fit_trial(job, case.trial, case.rng)
    if fit.problem is not None or fit.draws is None:
        return str(fit.problem)
    draws = fit.draws.flat()
    draws["delta"] = calls.posterior_delta(job.model)(draws)
    scores: dict[str, float] = {}
    for name, truth in case.truth.items():
        if name in draws and draws[name][0].size == truth.size:
            kept = draws[name][::_THINNING].reshape(-1, truth.size or 1)[:, :_ELEMENTS]
            each = rank_scores(truth.ravel()[:_ELEMENTS], kept, case.rng) if truth.size else ()
            shape = np.squeeze(truth).shape if name == "delta" else truth.shape
            scores |= dict(zip(_labels(name, shape), each, strict=False))
    scale = job.model.delta_scale
    delta, truth = to_scale(scale, draws["delta"]), to_scale(scale, case.truth["delta"])
    quantiles = np.quantile(delta.reshape(len(delta), -1), _LEVELS, axis=0, method="nearest")
    return Replicate(scores, np.ravel(truth), quantiles, fit.diagnostics.ess)


def elements_of(name: str, scores: Iterable[str]) -> list[str]:
    """Those of the labels that belong to this scalar or vector."""
    return [label for label in scores if label.partition("[")[0] == name]


def _labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """As Stan writes them, counting from 1."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(str(i + 1) for i in index)}]" for index in np.ndindex(shape)]
