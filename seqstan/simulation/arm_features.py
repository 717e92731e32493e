"""Features of a data set of several arms, as seen from the arm that is asked about.

Their number does not grow with the arms where the model treats those alike.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from seqstan.arrays import Array
from seqstan.engines.base import SamplingError
from seqstan.engines.choice import approximate
from seqstan.models import calls
from seqstan.models.calls.user_code import is_ours
from seqstan.models.shared.comparisons import with_control
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.scales import to_scale
from seqstan.simulation.cell_contrasts import by_cell, contrasts, effective_sizes
from seqstan.simulation.column_features import arm_means, stan_scalars
from seqstan.simulation.job import Job
from seqstan.spec.arms import CONTROL
from seqstan.trial.patients import Patients

_NODES = np.linspace(0, 1, 28, dtype=np.float32)  # a third of an sd apart, for arms of one size
_REACH = 5  # sds
_PROBED_TRIALS = 64


@dataclass(frozen=True)
class ArmSummaries:
    """By trial and subject. The first of the `terms` says most, and `shared` ones are of all arms.

    `error` is the standard error of that first term where it estimates the arm's delta.
    `columns` are the means of the data's columns, where a rule reads another estimand than delta.
    `shared_error` is the part of `error` that the deltas have in common, if the model says.
    """

    terms: Array
    error: Array | None
    shared: Array
    sizes: Array
    columns: Array | None = None
    shared_error: Array | None = None

    @classmethod
    def of(cls, job: Job, patients: Patients) -> "ArmSummaries":
        model, cells = job.model, by_cell(job, patients)
        sizes = effective_sizes(job, cells) if model._named_comparisons else patients.by_arm()
        columns = None
        if len(job.estimands) > 1:
            columns = (
                contrasts(job, cells)[0] if model._named_comparisons else arm_means(job, patients)
            )
        if job.gradients:
            estimate, sd, corrections, steps = job.gradients.score(patients, job.stages)
            terms = with_control(model, np.dstack([estimate, corrections]))
            return cls(terms, np.maximum(with_control(model, sd), 1e-30), steps, sizes, columns)
        if job.features == "columns" and model._named_comparisons:
            terms, means = contrasts(job, cells)
            of_cells = [means[..., :2].reshape(len(means), -1), np.log(cells.by_arm() + 0.5)]
            return cls(terms, None, np.hstack([*of_cells, stan_scalars(job, patients)]), sizes)
        if job.features == "columns":
            return cls(arm_means(job, patients), None, stan_scalars(job, patients), sizes)
        if job.features == "modes":
            trials = (calls.one_trial(model, patients, i) for i in range(len(sizes)))
            estimate, error = np.stack([_at_mode(job, trial) for trial in trials], axis=1)
            found = {"estimate": estimate, "standard_error": error}
        else:
            found = calls.summaries(model, patients) or {}
        by_arm = {
            name: values if values.shape == sizes.shape else with_control(model, values)
            for name, values in found.items()
            if values.ndim > 1 and (not model._named_comparisons or values.shape == sizes.shape)
        }
        shared = np.column_stack([sizes[:, :0], *(v for k, v in found.items() if k not in by_arm)])
        error, leading, common = None, [], by_arm.get("shared_error")
        if "estimate" in by_arm and "standard_error" in by_arm:
            error = np.maximum(by_arm.pop("standard_error"), 1e-30)
            leading = [by_arm.pop("estimate")]
        terms = np.stack([*leading, *by_arm.values()] or [0.0 * sizes], axis=2)
        return cls(terms, error, shared, sizes, columns, common)


def _at_mode(job: Job, trial: Patients) -> Array:
    """Each delta's estimate and standard error, or NaN where Stan finds no mode."""
    try:
        mode = approximate(job.engine, job.program, calls.stan_data(job.model, trial))
    except SamplingError:
        return np.full((2, len(job.model._delta_entries)), np.nan)
    deltas = to_scale(job.model.delta_scale, calls.posterior_delta(job.model)(mode.variables))
    return np.array([deltas[0], np.linalg.norm(deltas[1:] - deltas[0], axis=0) / mode.step])


def comparison_features(job: Job, found: ArmSummaries, trial: Array, arm: Array) -> Array:
    """For the posterior of each `arm`'s delta in its `trial`."""
    model, sizes = job.model, found.sizes + 0.5
    own, variance = found.terms[trial, arm], 1 / sizes[trial, arm]
    blocks, contrast = [found.shared[trial], np.log(sizes[trial, arm])], own
    if CONTROL in model._asked_about:
        control = found.terms[trial, (place := model.arms.index(CONTROL))]
        blocks += [control, np.log(sizes[trial, place])]
        contrast, variance = own - control, variance + 1 / sizes[trial, place]
    if found.columns is not None:
        pooled = np.einsum("ta,tac->tc", sizes / sizes.sum(axis=1, keepdims=True), found.columns)
        controls = [
            found.columns[trial, i] for i, name in enumerate(model._asked_about) if name == CONTROL
        ]
        blocks += [found.columns[trial, arm], *controls, pooled[trial]]
    if not is_ours(type(model)):  # the built-in ones' estimates have taken the other arms in
        blocks += _of_other_arms(job, found, trial, arm)
    if found.error is not None:
        return np.column_stack([own[:, 0], np.log(found.error[trial, arm]), own[:, 1:], *blocks])
    root = variance[:, np.newaxis] ** -0.5
    return np.column_stack([np.zeros((len(own), 2)), contrast * root, root, own[:, :1], *blocks])


def pooled_features(job: Job, found: ArmSummaries, trial: Array, pooled: Array) -> Array:
    """For the posterior of the mean delta, in each `trial`, of the subgroups that are `pooled`."""
    weights = pooled[trial] * np.array([*job.model._subgroup_shares.values()])
    weights /= weights.sum(axis=1, keepdims=True)
    mean = np.einsum("qs,qst->qt", weights, found.terms[trial])
    variance = (weights**2 / (found.sizes[trial] + 0.5)).sum(axis=1)
    blocks = [mean[:, 1:], np.log(variance), weights, found.shared[trial]]
    if found.error is None:
        root = variance[:, np.newaxis] ** -0.5
        return np.column_stack([np.zeros((len(mean), 2)), mean * root, mean[:, 0], *blocks])
    error = found.error[trial]
    common = 0 * error if found.shared_error is None else found.shared_error[trial]
    apart = (weights**2 * (error**2 - common**2).clip(0)).sum(axis=1)
    variance = apart + (weights * common).sum(axis=1) ** 2
    return np.column_stack([mean[:, 0], np.log(variance) / 2, *blocks])


def _of_other_arms(job: Job, found: ArmSummaries, trial: Array, arm: Array) -> list[Array]:
    """Their level and their spread, which is what a hierarchical model borrows by."""
    weights = (found.sizes + 0.5) * [name != CONTROL for name in job.model._asked_about]
    values = np.concatenate([found.terms, found.terms[..., :1] ** 2], axis=2)
    weighted = weights[..., np.newaxis] * values
    total = (weights.sum(axis=1)[trial] - weights[trial, arm]).clip(0.5)[:, np.newaxis]
    means = (weighted.sum(axis=1)[trial] - weighted[trial, arm]) / total
    blocks = [means[:, :-1], np.sqrt((means[:, -1] - means[:, 0] ** 2).clip(0)), np.log(total)]
    if job.model.exchangeable:
        return blocks
    return [*blocks, found.terms[trial, :, 0], np.log(found.sizes[trial] + 0.5)]


def lead_features(
    job: Job, found: ArmSummaries, trial: Array, arm: Array, competing: Array
) -> Array:
    """For each `arm`'s chance of being the best of those `competing` in its `trial`."""
    sd, first = _own_errors(job, found), found.terms[..., 0]
    signs = [-1 if job.spec.hypothesis.best == "lowest" else 1]
    if found.error is None:  # nothing says whether a high outcome is a high delta
        signs = [1, -1]
    traits = np.dstack([found.terms, np.log(sd), np.log(found.sizes + 0.5)]).astype(np.float32)
    leads, blocks = [], [traits[trial, arm], found.shared[trial]]
    for sign in signs:
        rivals = chances_of_best(sign * first, sd, competing)[trial]
        own = rivals[np.arange(len(arm)), arm].clip(1e-20)
        rivals[np.arange(len(arm)), arm] = 0
        rest = rivals.sum(axis=1).clip(1e-20)
        rivals /= rest[:, np.newaxis]
        leads.append(np.where(own < rest, 1, -1) * ndtri(np.minimum(own, rest)))
        blocks += [np.einsum("qa,qat->qt", rivals, traits[trial]), (rivals**2).sum(axis=1)]
    zeros = np.zeros(len(arm))
    if found.error is None:
        return np.column_stack([zeros, zeros, *leads, *blocks])
    return np.column_stack([*leads, zeros, *blocks])


def _own_errors(job: Job, found: ArmSummaries) -> Array:
    """As if the arms were independent. A comparison's error is shared out by the arms' sizes."""
    arms, inverse = job.model.arms, 1 / (found.sizes + 0.5)
    if found.error is None:
        return _one_patient_sd(job) * np.sqrt(inverse)
    if CONTROL not in arms:
        return found.error
    control = arms.index(CONTROL)
    of_control = inverse[:, [control]] / (inverse + inverse[:, [control]])
    variance = found.error**2 * (1 - of_control)
    variance[:, control] = (found.error**2 * of_control).sum(axis=1) / (len(arms) - 1)
    return np.sqrt(variance)


@lru_cache(maxsize=4)
def _one_patient_sd(job: Job) -> float:
    rng, scenario = np.random.default_rng(0), next(iter(job.spec.scenarios.values()))
    parameters = draw_parameters(job.model, scenario, _PROBED_TRIALS, rng)
    found = ArmSummaries.of(job, job.course.run(parameters, _PROBED_TRIALS, rng)[-1].patients)
    return float(np.mean(found.terms[..., 0].var(axis=0) * found.sizes.mean(axis=0)) ** 0.5) or 1.0


def chances_of_best(mean: Array, sd: Array, competing: Array) -> Array:
    """For independent normal variables, by the trapezoid rule over their maximum."""
    low, high = (
        (mean + side * _REACH * sd).max(axis=1, where=competing, initial=-1e30, keepdims=True)
        for side in (-1, 1)
    )
    start = np.where(competing, (low - mean) / sd, 30).astype(np.float32)[..., np.newaxis]
    span = ((high - low) / sd * competing).astype(np.float32)
    scores = np.minimum(start + span[..., np.newaxis] * _NODES, 12)
    bell = np.exp(-0.5 * scores**2)
    below = _normal_cdf(scores, bell)
    density = bell * below.prod(axis=1, keepdims=True) / below
    chances = density.sum(axis=2) * span + 1e-30 * competing
    return chances / chances.sum(axis=1, keepdims=True).clip(1e-30)


def _normal_cdf(scores: Array, bell: Array) -> Array:
    """By Abramowitz and Stegun's 26.2.17, from exp(-scores² / 2). SciPy's is far slower."""
    t, tail = 1 / (1 + 0.2316419 * np.abs(scores)), np.zeros_like(scores)
    for coefficient in (0.530702714, -0.726576013, 0.710706871, -0.142248368, 0.127414796):
        tail += coefficient
        tail *= t
    tail *= bell
    return np.abs((scores > 0) - tail)
