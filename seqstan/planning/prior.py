"""What the analysis prior says before any data."""

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import AFRESH, fit_until_sound
from seqstan.errors import SeqstanError
from seqstan.models import calls
from seqstan.models.shared.comparisons import answer_to
from seqstan.results.records import PriorRecord
from seqstan.scales import to_scale
from seqstan.simulation.base import Simulation
from seqstan.simulation.job import Job
from seqstan.simulation.trial_tasks import Trial, trial_data

_PRIOR_DRAWS = {True: 200_000, False: 20_000}


def summarise_prior(job: Job, simulation: Simulation | None) -> PriorRecord:
    """The prior's keys. They are None or empty where it cannot be drawn from, as if improper."""
    model, spec = job.model, job.spec
    lower, upper = spec.hypothesis_of(model._delta_entries[0]).interval
    traits = {(str(model.priors.get(arm)), spec.hypothesis_of(arm)) for arm in model._delta_entries}
    # One figure can speak for several comparisons only if they are alike.
    alike = len(model._delta_entries) == 1 or (model._has_like_effects and len(traits) == 1)
    delta = _prior_delta(job) if alike and not spec.hypothesis.best else None
    with calls.calling(model, "prior_effective_sizes"):
        sizes = dict(model.prior_effective_sizes())
    if not sizes and delta is not None and simulation is not None:
        sizes = _worth_for_delta(job, delta, simulation)
    return {
        "distributions": {name: str(prior) for name, prior in model.priors.items()},
        "probability_h1": None
        if delta is None
        else float(np.mean((delta > lower) & (delta < upper))),
        "effective_sample_size": sizes,
        "notes": model._prior_notes,
    }


def _prior_delta(job: Job) -> Array | None:
    model = job.model
    with np.errstate(all="ignore"):
        parameters = calls.sample_prior(model, _PRIOR_DRAWS[model.vectorised], job.rng("prior"))
        if parameters is not None:
            delta = calls.deltas(model, dict(parameters))[:, 0]
            return delta[~np.isnan(delta)] if np.isnan(delta).mean() < 0.01 else None
        nobody = trial_data(job, Trial(next(iter(job.spec.scenarios)), 0, 0)).select(np.s_[:0])
        try:
            data = calls.stan_data(model, nobody.summed_by_arm() if model.grouped else nobody)
            engine, delta_of = (
                load_engine(job.engine, job.program),
                answer_to(None, model, job.spec.hypothesis),
            )
            fit = fit_until_sound(engine, data, delta_of, draws=4000, seed=1, level=AFRESH)
        except SeqstanError:  # a program need not accept an empty trial
            return None
    return None if fit.problem else fit.delta


def _worth_for_delta(job: Job, delta: Array, simulation: Simulation) -> dict[str, float]:
    """Patients who would inform delta as much as the prior does, by widths of 95% intervals."""
    rows, scale = next(iter(simulation.scenarios.values())).rows[-1, :10_000], job.model.delta_scale
    if not (rows := rows[rows >= 0]).size:
        return {}
    posterior = to_scale(scale, simulation.quantiles(len(simulation.analyses) - 1, rows))
    with np.errstate(invalid="ignore"):
        prior = np.quantile(to_scale(scale, delta).clip(-1e30, 1e30), [0.025, 0.975])
    shrinkage = (np.nanmedian(posterior[:, 2] - posterior[:, 0]) / (prior[1] - prior[0])) ** 2
    total = job.course.planned_sizes()[-1]["total"]
    return {"delta": float(total * shrinkage / (1 - shrinkage))} if shrinkage < 1 else {}
