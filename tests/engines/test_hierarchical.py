"""An intercept per patient, whose joint mode is no guide, against quadrature over its two sds."""

from operator import itemgetter

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import QUICK, fit_until_sound
from seqstan.engines.marginal import marginal
from seqstan.engines.program import Program

DELTA = itemgetter("delta")
VISITS = 3
PROGRAM = Program(
    "intercepts.stan",
    f"""
    data {{ int N; vector[N] treated; matrix[N, {VISITS}] y; }}
    parameters {{ real level; real delta; real<lower=0> tau; real<lower=0> sigma; vector[N] u; }}
    model {{
      tau ~ normal(0, 2); sigma ~ normal(0, 2); u ~ std_normal();
      for (j in 1:{VISITS}) y[, j] ~ normal(level + delta * treated + tau * u, sigma);
    }}""",
)


def trial(patients):
    rng, treated = np.random.default_rng(1), np.arange(patients) % 2
    y = rng.normal(size=(patients, 1)) + rng.normal(size=(patients, VISITS))
    return {"N": patients, "treated": treated, "y": y}


def exact(data, sds):
    """A bound `sds` below delta's centre, and the probit of exceeding it."""
    patients, means = data["N"], data["y"].mean(axis=1)
    arms = [means[data["treated"] == arm] for arm in (0, 1)]
    tau, sigma = np.meshgrid(*[np.linspace(0.2, 2.5, 300)] * 2)
    variance = tau**2 + sigma**2 / VISITS
    within, between = VISITS * data["y"].var(axis=1).sum(), sum(len(a) * a.var() for a in arms)
    log_mass = -patients * (VISITS - 1) * np.log(sigma) - within / (2 * sigma**2)
    log_mass -= (patients - 2) / 2 * np.log(variance) + between / (2 * variance)
    mass, error = softmax(log_mass - (tau**2 + sigma**2) / 8), np.sqrt(4 * variance / patients)
    gap = sds * np.vdot(mass, error)
    return arms[1].mean() - arms[0].mean() - gap, stats.norm.isf(
        np.vdot(mass, stats.norm.sf(gap / error))
    )


@pytest.mark.parametrize("patients", [40, 100, 250])
def test_the_first_try_gives_a_sharp_fit(patients):
    data = trial(patients)
    bound, truth = exact(data, 2.5)
    fit = fit_until_sound(load_engine("embedded", PROGRAM), data, DELTA, draws=300, seed=1)
    assert (fit.problem, fit.level, fit.modes) == (None, QUICK, ())
    found = marginal(
        "embedded", PROGRAM, data, fit, DELTA, [(bound, np.inf)], seed=1, tolerance=0.01
    )
    z, error = found.probit(bound, np.inf)
    assert abs(z - truth) < 3 * error < 0.08
