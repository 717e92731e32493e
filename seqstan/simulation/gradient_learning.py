"""Learning which sums over patients give Stan's gradient. It binds data sets, and samples none."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.bound_model import BoundModel
from seqstan.engines.choice import load_engine
from seqstan.engines.laplace import first_mode, is_guide
from seqstan.errors import SeqstanError
from seqstan.models import calls
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.scales import to_scale
from seqstan.simulation.column_features import columns_read
from seqstan.simulation.gradient_features import GradientMap, positive_part
from seqstan.simulation.job import Job
from seqstan.simulation.patient_terms import (
    ONE,
    POSITION,
    STAGE,
    Factor,
    Term,
    column_of,
    factors_of,
    members_of,
    term_sums,
)
from seqstan.simulation.term_selection import fit_terms, select_terms
from seqstan.trial.patients import Patients

_MODES = 12  # whose median is the fixed point
_MOST_PARAMETERS = 24  # beyond these they are mostly latent variables, which no sum can follow
_MOST_TERMS = 20  # each costs time for every simulated patient
_DATA_SETS_PER_COEFFICIENT = 4
_LEAST_DATA_SETS = 160
_MOST_PRODUCTS = 3_000_000  # of two factors, over all data sets and arms
_LEAST_KEPT = 0.3  # share of an arm's patients in one stage
_NUDGE = 0.01  # posterior sds, for the curvature
_DELTA_NUDGE = 0.25  # posterior sds: local, yet far above rounding error
_EXACT = 0.003  # posterior sds: a third of a training fit's own error
_LEAST_INFORMATION = 1e-9  # of a whole trial's, so that a step is finite without any patient


class _UnsuitedError(SeqstanError):
    """The model's gradient cannot serve."""


def learn_gradients(job: Job) -> GradientMap | None:
    """None for a hierarchical model, or for a program that only CmdStan can run."""
    if job.model.grouped:  # its sums by arm are all the data already
        return None
    try:
        with np.errstate(all="ignore"):
            return _learnt(job)
    except (SeqstanError, np.linalg.LinAlgError):
        # A model may refuse a thinned trial. A real fault of its own will show in the real ones.
        return None


def _learnt(job: Job) -> GradientMap:
    rng = job.rng("gradients")
    point, root, delta, slopes = _fixed_point(job, _trials(job, _MODES, rng, last_only=True))
    wanted = max(_DATA_SETS_PER_COEFFICIENT * _MOST_TERMS * len(job.model.arms), _LEAST_DATA_SETS)
    trials = [_thinned(job, trial, rng) for trial in _trials(job, wanted, rng)]
    factors = _factors(job, trials)
    gradients, curvatures = map(
        np.array, zip(*(_derivatives(job, trial, point, root) for trial in trials), strict=True)
    )
    pairs, sums = _pair_sums(job, factors, trials)
    rows, columns = np.triu_indices(len(point))
    targets = np.hstack([gradients, curvatures[:, rows, columns] / len(point) ** 0.5])
    chosen = [pairs[i] for i in select_terms(sums, targets, _MOST_TERMS, _EXACT)]

    counts: list[Term] = [(ONE, ONE)]
    if any(factor.column == STAGE for term in chosen for factor in term):
        counts = [(ONE, Factor(STAGE, "equal", t)) for t in range(len(job.stages) + 1)]
    terms = (*counts, *(term for term in chosen[1:] if term not in counts))
    sums = np.vstack([term_sums(terms, trial.repeated(1), job.stages) for trial in trials])
    flat, shape = curvatures.reshape(len(trials), -1), (-1, len(point), len(point))
    information, unexplained = fit_terms(sums[..., : len(counts)], flat)
    information = positive_part(information.reshape(shape))  # no patient takes any away
    information[0] += _LEAST_INFORMATION * np.eye(len(point))
    return GradientMap(
        terms,
        gradient=fit_terms(sums, gradients)[0],
        curvature=fit_terms(sums, flat)[0].reshape(shape) if unexplained > _EXACT else None,
        information=information,
        counts=len(counts),
        delta=delta,
        slopes=slopes,
    )


def _trials(
    job: Job, count: int, rng: np.random.Generator, last_only: bool = False
) -> list[Patients]:
    """About that many, from every scenario. Half are of the last analysis, or else all."""
    each, found = -(-count // len(job.spec.scenarios)), []
    for scenario in job.spec.scenarios.values():
        looks = job.course.run(draw_parameters(job.model, scenario, each, rng), each, rng)
        for i in range(each):
            look = looks[-1 if last_only or i % 2 else rng.integers(len(looks))]
            found.append(look.patients.trial(i))
    return found


def _thinned(job: Job, trial: Patients, rng: np.random.Generator) -> Patients:
    """Sizes that vary tell what each patient adds, so that the map serves any n and allocation."""
    shares = rng.uniform(_LEAST_KEPT, 1, (len(trial.arms), len(job.stages) + 1))
    chances = shares[trial["arm"], column_of(trial, STAGE, job.stages)]
    return trial.select(rng.random(trial.size) < chances)


def _density(job: Job, trial: Patients, parameters: int | None = None) -> BoundModel:
    model = load_engine(job.engine, job.program).density(calls.stan_data(job.model, trial))
    if not (model and 0 < model.n_unconstrained <= _MOST_PARAMETERS):
        raise _UnsuitedError
    if parameters not in (None, model.n_unconstrained):
        raise _UnsuitedError
    return model


def _fixed_point(job: Job, trials: Sequence[Patients]) -> tuple[Array, Array, Array, Array]:
    """A typical mode, and a root of its covariance. Then delta there, and its slopes along that."""
    size = _density(job, trials[0]).n_unconstrained
    models = [_density(job, trial, size) for trial in trials]
    modes = [first_mode(model) for model in models]
    if np.mean([is_guide(*each) for each in zip(models, modes, strict=True)]) < 0.5:
        raise _UnsuitedError
    point = np.median([mode.centre for mode in modes], axis=0)
    precision = np.mean([np.linalg.inv(mode.covariance) for mode in modes], axis=0)
    root = np.linalg.cholesky(np.linalg.inv(precision))
    points = np.vstack([point, point + _DELTA_NUDGE * root.T, point - _DELTA_NUDGE * root.T])
    variables = models[0].variables_at(points, np.zeros(len(points), int))
    deltas = calls.posterior_delta(job.model)(variables).reshape(len(points), -1)
    deltas = to_scale(job.model.delta_scale, deltas)
    slopes = np.subtract(*np.split(deltas[1:], 2)) / (2 * _DELTA_NUDGE)
    if not (np.isfinite(deltas).all() and slopes.any(axis=0).all()):
        raise _UnsuitedError
    return point, root, deltas[0], slopes


def _derivatives(job: Job, trial: Patients, point: Array, root: Array) -> tuple[Array, Array]:
    """The gradient and the curvature, with the columns of `root` as the parameters' units."""
    points = np.vstack([point, point + _NUDGE * root.T, point - _NUDGE * root.T])
    gradients = _density(job, trial, len(point)).gradients(points) @ root
    if not np.isfinite(gradients).all():
        raise _UnsuitedError
    curvature = -np.subtract(*np.split(gradients[1:], 2)) / (2 * _NUDGE)
    return gradients[0], (curvature + curvature.T) / 2


def _factors(job: Job, trials: Sequence[Patients]) -> list[Factor]:
    """The richest set whose products fit in memory."""
    samples = {
        name: np.concatenate([column_of(trial, name, job.stages) for trial in trials])
        for name in columns_read(job)
    }
    of_order = [Factor(STAGE, "equal", t + 1) for t in range(len(job.stages))]
    of_order.append(Factor(POSITION, "line", job.course.rows / 2, job.course.rows))
    for curved in range(len(samples), -1, -1):  # outcomes come first
        each = (factors_of(*column, i < curved) for i, column in enumerate(samples.items()))
        factors = [ONE, *(factor for own in each for factor in own), *of_order]
        if len(factors) ** 2 / 2 * len(trials) * len(job.model.arms) <= _MOST_PRODUCTS:
            return factors
    raise _UnsuitedError


def _pair_sums(
    job: Job, factors: Sequence[Factor], trials: Sequence[Patients]
) -> tuple[list[Term], Array]:
    """Every product of two factors, and its sums in shape (trials, arms, products)."""
    firsts, seconds = np.triu_indices(len(factors))
    everyone = {
        name: np.concatenate([column_of(trial, name, job.stages) for trial in trials])
        for name in {factor.column for factor in factors}
    }
    values = np.array([factor(everyone[factor.column]) for factor in factors])
    ends, sums = np.cumsum([trial.size for trial in trials]), []
    for trial, own in zip(trials, np.split(values, ends[:-1], axis=1), strict=True):
        by_arm = (own[:, member > 0].astype(float) for member in members_of(trial))
        sums.append([(each @ each.T)[firsts, seconds] for each in by_arm])
    return list(combinations_with_replacement(factors, 2)), np.array(sums)
