"""A real trial's result without borrowing, and whether its controls conflict with the prior."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.policy import POOLED, Thresholds
from seqstan.errors import SeqstanError
from seqstan.interim.real_trial import RealTrial
from seqstan.interim.trial_state import TrialState
from seqstan.models import calls
from seqstan.models.base import Model
from seqstan.models.registry import build_model
from seqstan.models.shared import borrowing
from seqstan.models.visits import VisitModel
from seqstan.parallel.runner import Runner
from seqstan.results.records import BorrowingRecord, ConflictRecord, UnborrowedRecord
from seqstan.scales import from_scale
from seqstan.simulation.job import Job
from seqstan.simulation.policies import policy_of
from seqstan.spec import Distribution, load_spec

_CONFLICT = 0.05  # a two-sided tail probability
_PLAUSIBLE = 0.3  # of the likelihood's peak: data that allow the prior's values this well agree
_BINS = 20
_PRIOR_DRAWS = 20_000


def check_borrowing(
    job: Job, runner: Runner, thresholds: Thresholds, state: TrialState
) -> tuple[BorrowingRecord | None, list[str]]:
    """The record, with warnings. None if the design borrows next to nothing, or has no controls."""
    model, spec, priors = job.model, job.spec, borrowing.borrowed_priors(job.model)
    with calls.calling(model, "without_borrowing"):
        changes = dict(model.without_borrowing())
    control = borrowing.Control.of(model, spec)
    slight = bool(priors and control and not borrowing.borrows(model, spec, control, job.n))
    has_controls = state.arms.get("control", {}).get("patients")
    if not (has_controls and (changes or (priors and not slight))):
        return None, []
    changes = {f"priors.{name}": None for name in priors} | changes
    # Only the success rule on posterior probabilities is put to the test.
    policy = replace(policy_of(spec), failure=None)
    try:
        plain_spec = load_spec(spec, changes)
        plain = replace(job, spec=plain_spec, model=build_model(plain_spec))
        trial = RealTrial(plain, runner, policy, thresholds, state, predicts=False)
        without = {arm: _unborrowed(trial, arm) for arm in trial.due if arm in model._delta_entries}
        if state.is_last or not policy.success.predictive:
            trial.decide()
        variables = next(iter(trial.answers.values())).fit.variables
    except SeqstanError as error:
        return None, [f"The result without borrowing could not be found. {error}"]
    for arm, own in without.items():
        own["success_met"] = next((ruling.met for ruling in trial.rulings[arm]), None)
    rng, conflicts = job.rng("conflict"), {}
    for name, prior in priors.items():
        if (draws := _draws_of(model, name, variables)) is not None:
            informative = borrowing.informative_part(model, spec, prior)
            conflicts[name] = _conflict(draws, plain.model.priors[name], informative, rng)
    record: BorrowingRecord = {
        "conflict": any(each["conflict"] for each in conflicts.values()) if conflicts else None,
        "priors": conflicts,
        "without": without[policy.comparisons[0]] if policy.single else None,
        "without_by_arm": without,
    }
    return record, list(_warnings(conflicts))


def _unborrowed(trial: RealTrial, arm: str) -> UnborrowedRecord:
    quantiles = np.array(trial.ask("delta", arm).fit.quantiles)
    low, median, high = from_scale(trial.job.model.delta_scale, quantiles).tolist()
    found = trial.probability(arm, trial.policy.success.statistic.removeprefix(POOLED))
    return {
        "posterior_probability": found.value,
        "posterior_probability_se": found.error,
        "median": median,
        "interval": [low, high],
        "success_met": None,
    }


def _draws_of(model: Model, name: str, variables: dict[str, Array]) -> Array | None:
    """The draws of the number that a prior is on, perhaps an entry of the vector that drifts."""
    if name in variables and model.control_scale and isinstance(model, VisitModel):
        return variables[name][..., -1].ravel()  # a built-in model's, at the last visit
    if name in variables:
        return variables[name].ravel() if variables[name].ndim == 2 else None
    vector = variables.get(model.drift_key or "")
    if vector is None or vector.shape[2:] != (len(model.control_priors),):
        return None
    return vector[..., model.control_priors.index(name)].ravel()


def _conflict(
    draws: Array, vague: Distribution, prior: Distribution, rng: np.random.Generator
) -> ConflictRecord:
    """The chance that the data's value lies on its less likely side of the prior's.

    That is the conflict p-value of Marshall and Spiegelhalter (2007). `draws` are under `vague`.
    """
    earlier, draws = prior.sample(_PRIOR_DRAWS, rng), np.sort(draws)
    below = float(np.searchsorted(draws, earlier).mean()) / len(draws)
    tail = 2 * min(below, 1 - below)
    # With no events, say, the draws pile up where the vague prior puts them, and yet the data may
    # allow the prior's values. On the scale of that prior's quantiles, density is likelihood.
    edges = vague.cdf(np.quantile(draws, np.linspace(0, 1, _BINS + 1)))
    likelihood = np.pad(1 / np.diff(edges).clip(1e-300), 1)
    allowed = likelihood[np.searchsorted(edges, vague.cdf(earlier))].mean() / likelihood.max()
    return {
        "tail_probability": tail,
        "conflict": bool(tail < _CONFLICT and allowed < _PLAUSIBLE),
        "data": np.quantile(draws, [0.025, 0.5, 0.975]).tolist(),
        "prior": np.quantile(earlier, [0.025, 0.5, 0.975]).tolist(),
    }


def _warnings(conflicts: dict[str, ConflictRecord]) -> Iterator[str]:
    for name, found in conflicts.items():
        if found["conflict"]:
            yield (
                f"The data conflict with the prior on {name}: they put it near "
                f"{found['data'][1]:.4g}, and the prior near {found['prior'][1]:.4g}. The decision "
                "is still the design's, whose error rates differ at such a control value. Report "
                "the result without borrowing beside it."
            )
