"""Sharp probabilities, against answers that use no lines."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.special import k0

from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import ADAPTED, fit_until_sound
from seqstan.engines.marginal import CountedMarginal, marginal
from seqstan.engines.program import Program
from seqstan.engines.quadrature import NODES, NOTHING, Panels
from seqstan.errors import InputError
from seqstan.logits import LARGEST_PROBIT
from tests.engines.reference import EXAMPLES, Trial

INF = np.inf


def delta_of(variables):
    return variables["delta"]


def program(parameters, model, generated=""):
    blocks = f"parameters {{{parameters}}} model {{{model}}} generated quantities {{{generated}}}"
    return Program("test.stan", blocks)


def posterior(stan, intervals, *, tolerance=0.01, seed=1, engine="embedded", draws=300, level=0):
    loaded = load_engine(engine, stan)
    fit = fit_until_sound(loaded, {}, delta_of, draws=draws, seed=seed, level=level)
    return marginal(engine, stan, {}, fit, delta_of, intervals, seed=seed, tolerance=tolerance)


def true_probit(distribution, lower, upper):
    outside = distribution.cdf(lower) + distribution.sf(upper)
    if outside < 0.5:
        return stats.norm.isf(outside)
    above, below = (
        -np.diff(distribution.sf([lower, upper])),
        np.diff(distribution.cdf([lower, upper])),
    )
    return stats.norm.ppf(above if distribution.sf(lower) < 0.5 else below).item()


GAMMA = program("real<lower=0> delta;", "delta ~ gamma(3, 1);")
# Each case is a program, delta's distribution, an interval, a tolerance and the error allowed.
KNOWN = {
    "one parameter": (GAMMA, stats.gamma(3), (0.3, INF), 0.01, 1e-5),
    "equivalence": (GAMMA, stats.gamma(3), (0.5, 9), 0.01, 1e-5),
    "an unlikely interval": (GAMMA, stats.gamma(3), (13, 14), 0.01, 1e-5),
    "heavy tails": (
        program("real delta;", "delta ~ student_t(3, 0, 1);"), stats.t(3), (-20, INF), 0.01, 1e-5,
    ),
    "a kink": (
        program("real delta;", "delta ~ double_exponential(0, 1);"),
        stats.laplace(), (-3, INF), 0.01, 1e-5,
    ),
    "not monotone": (
        program("real x;", "x ~ normal(1, 1);", "real delta = square(x);"),
        stats.ncx2(1, 1), (0.01, INF), 0.01, 1e-5,
    ),
    "not monotone in any direction": (
        program("vector[3] x;", "x ~ std_normal();", "real delta = dot_self(x);"),
        stats.chi2(3), (-INF, 9), 0.01, 0.03,
    ),
    "a sum of skewed parameters": (
        program("vector<lower=0>[2] x;", "x ~ gamma(2, 1);", "real delta = sum(x);"),
        stats.gamma(4), (-INF, 13), 1e-4, 1e-4,
    ),
    "an unknown scale": (
        program("real delta; real<lower=0> v;", "v ~ inv_gamma(4, 4); delta ~ normal(0, sqrt(v));"),
        stats.t(8), (-6, INF), 1e-3, 1e-3,
    ),
    "many parameters": (
        program("vector<lower=0>[30] x;", "x ~ gamma(20, 1);", "real delta = sum(x);"),
        stats.gamma(600), (530, INF), 0.01, 0.03,
    ),
    "random given the parameters": (
        program("real x;", "x ~ normal(0, 0.96);", "real delta = normal_rng(x, 0.28);"),
        stats.norm(), (-2.5, INF), 0.01, 0.04,
    ),
    "random elsewhere": (
        program("real delta;", "delta ~ std_normal();", "real y = normal_rng(delta, 1);"),
        stats.norm(), (-2.5, INF), 0.01, 1e-5,
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", KNOWN)
def test_known_distributions(case):
    stan, distribution, interval, tolerance, allowed = KNOWN[case]
    found = posterior(stan, [interval], tolerance=tolerance)
    z, error = found.probit(*interval)
    assert found.sharp
    assert abs(z - true_probit(distribution, *interval)) < min(3 * error, allowed)
    assert 0 < error < allowed
    shares = np.array([0.025, 0.5, 0.975])
    near = max(allowed / 2, 1e-3)
    assert distribution.cdf(found.quantiles(shares)) == approx(shares, abs=near)
    assert found.cdf(distribution.ppf(shares)) == approx(shares, abs=near)


def test_draws_from_either_engine_are_sharpened_whatever_the_parameters_types(engine_name):
    stan = program(
        """simplex[3] p; vector[0] none; unit_vector[3] u; array[2] ordered[2] o;
        array[2, 2] real a; cholesky_factor_corr[2] L; matrix<lower=0>[2, 2] x;""",
        """p ~ dirichlet([9, 5, 7]'); o[1] ~ normal([0, 5], 1); o[2] ~ normal([3, 6], 1);
        a[1] ~ normal(0, 1); a[2] ~ normal(2, 3); L ~ lkj_corr_cholesky(4);
        to_vector(x) ~ gamma([5, 10, 20, 40]', 1);""",
        "real delta = x[2, 1];",
    )
    found = posterior(stan, [(3, INF)], engine=engine_name)
    assert found.sharp
    assert found.probit(3, INF)[0] == approx(true_probit(stats.gamma(10), 3, INF), abs=0.02)


@pytest.mark.parametrize("example", EXAMPLES)
def test_each_model_against_importance_sampling(example):
    trial = Trial(example)
    [(bound, z, own_error)] = trial.tails([3.5], 20_000)
    given = ("embedded", trial.program, trial.data, trial.fit(300, 1), trial.delta, [(bound, INF)])
    found, error = marginal(*given, seed=1, tolerance=0.01).probit(bound, INF)
    assert error < 0.02
    assert found == approx(z, abs=3.5 * np.hypot(own_error, 0.01))


@pytest.mark.parametrize("size", [4, 12])
def test_errors_are_not_understated(size):
    stan = program(f"vector<lower=0>[{size}] x;", "x ~ gamma(10, 1);", "real delta = sum(x);")
    bound = stats.gamma(10 * size).isf(stats.norm.sf(3))
    found = [posterior(stan, [], seed=10 * i).probit(-INF, bound) for i in range(40)]
    scores = np.array([(z - 3) / error for z, error in found])
    assert np.mean(scores**2) < stats.chi2(40).isf(0.001) / 40


def test_a_narrow_peak_between_nodes_is_not_missed():
    log_density = -3 * np.cosh(30 * (NODES - 0.43))
    given = np.array([[np.maximum(log_density, NOTHING)], [NODES]])[:, np.newaxis]
    panel = Panels.through(
        np.zeros(1, int), np.zeros(1), np.ones(1), np.zeros((1, 2), bool), *given
    )
    true_mass = 2 * k0(3) / 30
    assert panel.mass.sum() < true_mass / 100
    assert panel.mass_error.sum() > true_mass


@pytest.mark.parametrize("kind", ["lines", "counts"])
def test_far_tails_are_finite_monotone_and_honest(kind):
    gamma = stats.gamma(30)
    found = CountedMarginal(gamma.rvs((1, 1000), np.random.default_rng(1)))
    if kind == "lines":
        stan = program("vector<lower=0>[2] x;", "x ~ gamma(15, 1);", "real delta = sum(x);")
        found = posterior(stan, [])
    bounds = np.geomspace(5, 400, 60)
    z, errors = np.transpose([found.probit(-INF, bound) for bound in bounds])
    assert (np.diff(z) >= 0).all()
    assert (np.abs(z - [true_probit(gamma, -INF, bound) for bound in bounds]) < 3 * errors).all()
    assert found.probit(1e200, INF)[0] == approx(-LARGEST_PROBIT)
    assert found.probit(-INF, INF)[0] == approx(LARGEST_PROBIT, abs=0.1)


def test_an_interval_is_open_where_delta_has_an_atom():
    found = posterior(
        program("real x;", "x ~ normal(1, 1);", "real delta = fmax(x, 0);"), [(0, INF)]
    )
    assert found.sharp
    assert found.probit(0, INF)[0] == approx(1, abs=1e-4)


def test_components_are_summed_exactly():
    generated = """
        vector[2] component_weights = [0.9999, 0.0001]';
        vector[2] delta_by_component = [x, x - 10]';
        real delta = delta_by_component[categorical_rng(component_weights)];"""
    found = posterior(program("real x;", "x ~ std_normal();", generated), [(-4, INF)])
    below = 0.9999 * stats.norm.cdf(-4) + 0.0001 * stats.norm.cdf(6)
    assert found.probit(-4, INF)[0] == approx(stats.norm.isf(below), abs=1e-5)
    with pytest.raises(InputError, match="delta_by_component must be a vector as long as"):
        short = (
            "vector[2] component_weights = [1, 1]'; real delta_by_component = x; real delta = x;"
        )
        posterior(program("real x;", "x ~ std_normal();", short), [])


def test_lines_that_the_draws_contradict_are_not_used():
    generated = """
        vector[1] component_weights = [1]';
        vector[1] delta_by_component = [x + 1]';
        real delta = x;"""
    found = posterior(program("real x;", "x ~ std_normal();", generated), [], level=ADAPTED)
    z, error = found.probit(-1, INF)
    assert "did not agree" in found.why_counted
    assert z == approx(1, abs=0.12)
    assert 0.02 < error < 0.06


def test_draws_that_the_density_does_not_hold_for_are_counted_and_say_so():
    stan = program("real delta;", "delta ~ std_normal();")
    fit = fit_until_sound(load_engine("embedded", stan), {}, delta_of, draws=300, seed=1)
    fit = replace(fit, draws=replace(fit.draws, points=None))
    found = marginal("embedded", stan, {}, fit, delta_of, [], seed=1, tolerance=0.01)
    assert not found.sharp
    assert "density differs" in found.why_counted


def test_the_seed_decides_the_result():
    stan = KNOWN["random given the parameters"][0]
    once, again, other = (posterior(stan, [], seed=seed).probit(0.5, INF) for seed in (1, 1, 2))
    assert once == again != other
