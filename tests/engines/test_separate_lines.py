"""A mixture for each of several parameters, against quadrature and conjugate sums."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.special import logit, ndtr, ndtri, softmax

from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import AFRESH, fit_until_sound
from seqstan.engines.marginal import marginal
from seqstan.engines.program import Program

EXNEX = Program(
    "exnex.stan",
    """
    data { int K; array[K] int n; array[K] int r; }
    parameters { vector[2] mu; vector<lower=0>[2] tau; vector[K] theta; }
    model {
      mu ~ normal(logit([0.1, 0.3]), [3.18, 1.94]);
      tau ~ std_normal();
      for (k in 1:K)
        target += log_sum_exp([log(0.25) + normal_lpdf(theta[k] | mu[1], tau[1]),
                               log(0.25) + normal_lpdf(theta[k] | mu[2], tau[2]),
                               log(0.5) + normal_lpdf(theta[k] | logit(0.2), 2.5)]);
      r ~ binomial_logit(n, theta);
    }""",
)
POOLING = Program(
    "pooling.stan",
    """
    data { int K; vector[K] y; real se; real narrow; real spread; }
    parameters { real mu; vector[K] theta; }
    model {
      mu ~ std_normal();
      for (k in 1:K)
        target += log_mix(0.5, normal_lpdf(theta[k] | spread * mu, narrow),
                               normal_lpdf(theta[k] | 0, 3));
      y ~ normal(theta, se);
    }
    generated quantities { real next = normal_rng(theta[1], se); }""",
)
SIZES, GOAL = [20, 20, 10, 10], logit(0.1)


def arm(number):
    return lambda variables: variables["theta"][:, number]


def fitted(program, data, seed=1, **settings):
    engine = load_engine("embedded", program)
    fit = fit_until_sound(engine, data, arm(0), **({"draws": 300, "seed": seed} | settings))
    assert fit.problem is None
    return fit


def posterior(program, data, fit, quantity, bound, tolerance=0.01):
    given = ("embedded", program, data, fit, quantity, [(bound, np.inf)])
    found = marginal(*given, seed=fit.seed, tolerance=tolerance)
    assert found.sharp
    return found


@cache
def exnex_grid():
    """Logits, their cells' chances alone and at each (mu, tau), and each group's prior."""
    edges = GOAL + np.arange(-300, 301) * 0.05
    logits = (edges[1:] + edges[:-1]) / 2
    nodes, weights = np.polynomial.legendre.leggauss(24)
    mu, tau = logits[::3], 2.5 * (nodes + 1)
    cells = np.diff(ndtr((edges - mu[:, None, None]) / tau[:, None])).reshape(-1, len(logits))
    priors = [
        np.outer(softmax(stats.norm.logpdf(mu, *prior)), 5 * weights * stats.norm.pdf(tau)).ravel()
        for prior in ((logit(0.1), 3.18), (logit(0.3), 1.94))
    ]
    return logits, np.diff(ndtr((edges - logit(0.2)) / 2.5)), cells, priors


def exnex_probits(responses, sizes):
    """Of each basket's rate exceeding 0.1, summed over every way to group the baskets."""
    logits, unpooled, cells, priors = exnex_grid()

    def evidence(likelihoods):
        pooled, alone = cells @ likelihoods, unpooled @ likelihoods
        subsets = list(product([False, True], repeat=len(sizes)))
        together = {s: np.dot(priors, (pooled[:, list(s)] / 4).prod(axis=1)) for s in subsets}
        return sum(
            together[tuple(group == 0)][0]
            * together[tuple(group == 1)][1]
            * np.prod(alone[group == 2] / 2)
            for group in map(np.array, product(range(3), repeat=len(sizes)))
        )

    whole = stats.binom.pmf(responses, sizes, stats.logistic.cdf(logits[:, None]))
    above = [whole * ((logits[:, None] > GOAL) | ~one) for one in np.eye(len(sizes), dtype=bool)]
    return ndtri([evidence(each) / evidence(whole) for each in above])


def test_the_quadrature_agrees_with_one_made_apart():
    assert ndtr(exnex_probits([2, 5, 1, 4], SIZES)) == approx(
        [0.5295, 0.9669, 0.5388, 0.9903], abs=5e-4
    )


@pytest.mark.parametrize(
    ("responses", "sizes"),
    [([2, 5, 1, 4], SIZES), ([0, 0, 0, 10], [10, 0, 10, 10]), ([4, 1], [20, 20])],
)
def test_one_fit_of_an_exnex_model_serves_every_basket(responses, sizes):
    data = {"K": len(sizes), "n": sizes, "r": responses}
    fit = fitted(EXNEX, data)
    for number, exact in enumerate(exnex_probits(responses, sizes)):
        z, error = posterior(EXNEX, data, fit, arm(number), GOAL).probit(GOAL, np.inf)
        assert abs(z - exact) < 4 * error
        assert error < 0.025 or abs(exact) > 3


@pytest.mark.slow
def test_the_draws_and_a_finer_tolerance():
    data = {"K": 4, "n": SIZES, "r": [2, 5, 1, 4]}
    fit = fitted(EXNEX, data, draws=8000, level=AFRESH, chains=4)
    rates = stats.logistic.cdf(fit.draws.flat()["theta"])
    allowed = 4 * rates.std(axis=0) / np.sqrt(fit.diagnostics.ess)
    assert (np.abs(rates.mean(axis=0) - [0.1164, 0.2441, 0.1280, 0.3640]) < allowed).all()
    z, error = posterior(EXNEX, data, fit, arm(1), GOAL, 0.002).probit(GOAL, np.inf)
    assert abs(z - ndtri(0.9669)) < 4 * error < 0.02


@pytest.mark.slow
def test_errors_are_not_understated_over_many_baskets():
    rng, scores = np.random.default_rng(1), []
    for seed in range(40):
        data = {"K": 4, "n": SIZES, "r": rng.binomial(SIZES, rng.choice([0.1, 0.3], 4))}
        found = posterior(EXNEX, data, fitted(EXNEX, data, seed), arm(seed % 4), GOAL)
        z, error = found.probit(GOAL, np.inf)
        scores.append((z - exnex_probits(data["r"], SIZES)[seed % 4]) / error)
    assert np.sum(np.square(scores)) < stats.chi2(40).isf(0.001)


def pooled_arms(y, se, narrow, spread):
    """On a grid of mu: its weights, and each arm's two components' chances, means and variances."""
    mu = np.linspace(-5, 5, 20_001 if spread else 1)[:, None, None]
    y, centres, variances = np.array(y)[:, None], mu * [spread, 0], np.square([narrow, 3])
    evidence = stats.norm.pdf(y, centres, np.sqrt(variances + se**2))
    weights = stats.norm.pdf(mu.ravel()) * evidence.sum(axis=2).prod(axis=1)
    pull = variances / (variances + se**2)
    chances = evidence / evidence.sum(axis=2, keepdims=True)
    return weights / weights.sum(), chances, centres + pull * (y - centres), pull * se**2


POOLED = {
    "64 modes": {"y": [0.42, -0.4, 0.4, 0.45, -0.45, 0], "se": 0.14, "narrow": 0.01, "spread": 0},
    "a spike that moves": {"y": [-2, -2.2, 1, 1.1], "se": 0.1, "narrow": 0.01, "spread": 3},
    "far clusters": {"y": [-3, -3.03, 4, 4.02, 0], "se": 0.02, "narrow": 0.001, "spread": 3},
}


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("case", POOLED)
def test_narrow_components_get_their_weight(case, seed):
    data = POOLED[case] | {"K": len(POOLED[case]["y"])}
    weights, chances, means, variances = pooled_arms(**POOLED[case])
    fit, se, y = fitted(POOLING, data, seed), data["se"], data["y"]

    def check(quantity, bound, chances, means, variances):
        def above(value):
            tails = chances * stats.norm.sf(value, means, np.sqrt(variances))
            return weights @ tails.reshape(len(weights), -1).sum(axis=1)

        found = posterior(POOLING, data, fit, quantity, bound)
        z, error = found.probit(bound, np.inf)
        assert abs(z - ndtri(above(bound))) < 4 * error < 0.12
        assert above(found.quantiles(0.975)) == approx(0.025, abs=0.008)

    check(arm(0), y[0] - se, chances[:, 0], means[:, 0], variances)
    check(lambda v: v["next"], y[0] - se, chances[:, 0], means[:, 0], variances + se**2)
    check(
        lambda v: arm(0)(v) - arm(2)(v),
        y[0] - y[2] + se / 2,
        chances[:, 0, :, None] * chances[:, 2, None],
        means[:, 0, :, None] - means[:, 2, None],
        np.add.outer(variances, variances),
    )


def test_far_tails_are_monotone_and_honest():
    data = POOLED["a spike that moves"] | {"K": 4}
    weights, chances, means, variances = pooled_arms(**POOLED["a spike that moves"])
    found = posterior(POOLING, data, fitted(POOLING, data), arm(0), -2)
    bounds = np.linspace(-1.8, -0.5, 14)
    z, errors = np.transpose([found.probit(bound, np.inf) for bound in bounds])
    tails = stats.norm.sf(bounds[:, None, None], means[:, 0], np.sqrt(variances)) * chances[:, 0]
    assert (np.diff(z) <= 0).all()
    assert (np.abs(z - ndtri(tails.sum(axis=2) @ weights)) < 4 * errors).all()


def test_arms_that_are_linked_only_far_from_the_probes_are_not_separated():
    code = """parameters { vector[3] theta; } model {
        for (k in 1:3)
          target += log_mix(0.5, normal_lpdf(theta[k] | 4, 0.01), normal_lpdf(theta[k] | 0, 10));
        [4.1, 3.9, 4] ~ normal(theta, 0.14);
        target += fmax(theta[1] - 3, 0) * fmax(theta[2] - 3, 0); }"""
    assert fitted(Program("linked.stan", code), {}).lines is None


def test_a_mixture_for_each_patient_is_left_to_nuts():
    terms = ", ".join(f"normal_lpdf(i / 10.0 | theta[i % 3 + 1], {sd})" for sd in (1, 5))
    model = f"for (i in 1:60) target += log_mix(0.3, {terms});"
    fit = fitted(Program("arms.stan", f"parameters {{ vector[3] theta; }} model {{ {model} }}"), {})
    assert (fit.lines, fit.modes) == (None, ())


@pytest.mark.slow
def test_the_funnels_of_very_many_baskets_are_not_taken_for_modes():
    fit = fitted(EXNEX, {"K": 32, "n": [15] * 32, "r": [3, 1, 5, 2, 0, 6, 1, 2] * 4})
    assert (fit.lines, fit.modes) == (None, ())
