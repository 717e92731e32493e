"""Each dose's probability of each role, such as being the best, as a worker finds it.

Both tasks give shape (roles, doses and last none, data sets).
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
from scipy.special import ndtri

from seqstan.arrays import Array
from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import fit_until_sound
from seqstan.engines.lines import even_shares
from seqstan.models import calls
from seqstan.models.dose_response import DoseResponse
from seqstan.models.shared.comparisons import answer_to
from seqstan.simulation.fit_tasks import Source, data_of
from seqstan.simulation.job import Job
from seqstan.trial.patients import Patients

_EVEN_DRAWS, _STAN_DRAWS = 512, 5000  # each gives a probability to within 0.01


def guess_roles(job: Job, sources: Sequence[Source]) -> Array:
    """From the model's own approximation to the posterior."""
    model, each = cast(DoseResponse, job.model), data_of(job, sources)
    patients = Patients(model.arms, {k: np.array([one[k] for one in each]) for k in each[0]})
    shares = even_shares(1 + len(model.arms), 0, _EVEN_DRAWS, job.seed("roles"))
    return model.guessed_role_chances(patients, shares[:, 0], ndtri(shares[:, 1:]))


def fit_roles(job: Job, asked: Sequence[tuple[Source, int]]) -> Array:
    """From Stan's draws, under a seed for each. They are NaN where its fit stays bad."""
    model, engine = cast(DoseResponse, job.model), load_engine(job.engine, job.program)
    found = np.full((len(model.dosing.roles), len(model.arms), len(asked)), np.nan)
    delta_of = answer_to(None, model, job.spec.hypothesis)
    for i, patients in enumerate(data_of(job, [source for source, _ in asked])):
        data = calls.stan_data(model, patients)
        fit = fit_until_sound(engine, data, delta_of, draws=_STAN_DRAWS, seed=asked[i][1])
        if fit.draws and not fit.problem:
            found[..., i] = model.dosing.chances(model.role_holders(fit.draws.flat()))
    return found
