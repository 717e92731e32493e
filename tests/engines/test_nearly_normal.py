"""A fit without a chain is right, and is not made where the posterior is far from normal."""

import numpy as np
import pytest
from scipy import stats

from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import fit_until_sound
from seqstan.engines.marginal import marginal
from seqstan.engines.program import Program

T_TEST = """
data { int N; vector[N] y; }
parameters { real delta; real log_sd; }
model { y ~ normal(delta, exp(log_sd)); }
"""
FUNNEL = """
data { int N; vector[N] y; }
parameters { real delta; real<lower=0> tau; vector[N] shift; }
model { tau ~ normal(0, 2); shift ~ std_normal(); y ~ normal(delta + tau * shift, 0.3); }
"""


def fitted(code, y):
    program, data = Program("model.stan", code), {"N": len(y), "y": y}
    engine, delta = load_engine("embedded", program), lambda draws: draws["delta"]
    fit = fit_until_sound(engine, data, delta, draws=300, seed=1, without_chain=64)
    how = {"seed": 1, "tolerance": 0.01}
    return fit, marginal("embedded", program, data, fit, delta, [(0, np.inf)], **how)


def test_its_probability_and_quantiles_are_students():
    y = np.random.default_rng(0).normal(0.5, 1, 40)
    fit, found = fitted(T_TEST, y)
    exact = stats.t(len(y) - 1, y.mean(), stats.sem(y))
    z, error = found.probit(0, np.inf)
    assert fit.normal and found.sharp and error < 0.01
    assert z == pytest.approx(stats.norm.isf(exact.cdf(0)), abs=3 * error)
    shares = np.array([0.025, 0.5, 0.975])
    assert found.quantiles(shares) == pytest.approx(exact.ppf(shares), abs=0.01 * exact.std())


@pytest.mark.parametrize("code", [T_TEST, FUNNEL])
def test_a_posterior_far_from_normal_gets_a_chain(code):
    fit, _ = fitted(code, np.array([0.1, 1.9, 1.2]))
    assert fit.normal is None and fit.delta.size >= 300
