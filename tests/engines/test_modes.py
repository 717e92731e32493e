"""Robust mixture priors as users write them, against their conjugate posteriors."""

from operator import itemgetter
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.special import softmax

from seqstan.engines.choice import load_engine
from seqstan.engines.embedded import EmbeddedEngine
from seqstan.engines.fitting import fit_until_sound
from seqstan.engines.marginal import marginal
from seqstan.engines.modes import ModeSearch
from seqstan.engines.program import Program
from seqstan.errors import InputError
from seqstan.software import STAN_MODELS

DELTA = itemgetter("delta")
SE = 0.14
NARROW, WIDE = "normal_lpdf(control | centre, narrow)", "normal_lpdf(control | 0, 10)"
# Each is 0.5 normal(centre, narrow) + 0.5 normal(0, 10) on the control mean.
PRIORS = {
    "log_mix": f"target += log_mix(0.5, {NARROW}, {WIDE});",
    "log_sum_exp": f"target += log_sum_exp({WIDE}, {NARROW});",
    "a vector": f"target += log_mix([0.25, 0.5, 0.25]', {{{WIDE}, {NARROW}, {WIDE}}});",
    "a function": "control ~ robust(centre, narrow);",
    "by hand": f"target += log(exp({NARROW}) + exp({WIDE}));",
}
FUNCTION = f"""functions {{ real robust_lpdf(real control, real centre, real narrow) {{
    vector[2] terms = [{NARROW}, {WIDE}]'; return log_sum_exp(terms); }} }}"""


def two_arms(prior, parameters="", model=""):
    code = f"""{FUNCTION if "robust" in prior else ""}
        data {{ real centre; real narrow; real mean_control; real mean_treatment; }}
        parameters {{ real control; real treatment; {parameters} }}
        model {{
          {prior}
          mean_control ~ normal(control, {SE}); mean_treatment ~ normal(treatment, {SE}); {model}
        }}
        generated quantities {{ real delta = treatment - control; }}"""
    return Program("mixture.stan", code)


def components(mean, centre, narrow):
    """The weights, means and variances of one arm's posterior."""
    means, variances = np.array([centre, 0]), np.array([narrow, 10]) ** 2
    weights = softmax(stats.norm.logpdf(mean, means, np.sqrt(variances + SE**2)))
    pull = variances / (variances + SE**2)
    return weights, means + pull * (mean - means), pull * SE**2


def check(program, data, treatment, engine="embedded", bound=0.0, allowed=0.01, sharp=True):
    control = components(data["mean_control"], data["centre"], data["narrow"])
    weights, means, variances = (
        combine.outer(t, c)
        for combine, t, c in zip(
            (np.multiply, np.subtract, np.add), treatment, control, strict=True
        )
    )

    def cdf(values):
        return sum(
            map(
                lambda w, m, v: w * stats.norm.cdf(values, m, v**0.5),
                weights.flat,
                means.flat,
                variances.flat,
            )
        )

    fit = fit_until_sound(load_engine(engine, program), data, DELTA, draws=1000, seed=1)
    assert fit.problem is None
    assert stats.kstest(fit.delta, cdf).statistic < 0.08  # chance's limit for 600 independent draws
    found = marginal(
        engine, program, data, fit, DELTA, [(bound, np.inf)], seed=1, tolerance=allowed
    )
    z, error = found.probit(bound, np.inf)
    assert found.sharp or not sharp
    assert abs(z - stats.norm.isf(cdf(bound))) < 3 * error < 3 * allowed
    return fit


def flat(mean):
    return [1], [mean], [SE**2]


def trial(centre, narrow, conflict):
    mean = centre + conflict
    return {"centre": centre, "narrow": narrow, "mean_control": mean, "mean_treatment": mean + 0.2}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(
    ("centre", "narrow", "conflict"),
    [(0, 0.01, 0.45), (3.7, 0.01, -0.42), (-2, 0.05, 0.4), (1, 0.01, 0.05), (1, 0.01, 0.7)],
    ids=["at 0", "away from 0", "overlapping", "one under the other", "a slight one"],
)
def test_both_components_get_their_weight(prior, centre, narrow, conflict):
    data = trial(centre, narrow, conflict)
    check(two_arms(PRIORS[prior]), data, flat(data["mean_treatment"]))


def test_a_spike_on_either_engine_and_to_a_fine_tolerance(engine_name):
    data = trial(3.7, 1e-4, 0.42)
    check(
        two_arms(PRIORS["log_mix"]), data, flat(data["mean_treatment"]), engine_name, allowed=1e-4
    )


@pytest.mark.parametrize(
    "statements",
    [
        "target += log_sum_exp([{}, {}]);",
        "vector[2] terms = [{}, {}]'; target += log_sum_exp(log([0.5, 0.5]') + terms);",
        "array[2] real terms = {{{}, {}}}; target += log_sum_exp(terms);",
        "row_vector[2] terms = [{}, {}]; target += log_mix([0.5, 0.5], terms);",
    ],
)
@pytest.mark.parametrize("narrow", [1e-3, 1e-6])
def test_a_spike_is_found_from_its_term_however_the_vector_is_written(statements, narrow):
    program = two_arms(statements.format(WIDE, NARROW))
    search = ModeSearch(EmbeddedEngine(program).density(trial(3.7, narrow, 0.42)))
    search.from_mixtures()
    assert sorted(mode.centre[0] for mode in search.modes) == approx([3.7, 4.12], abs=0.01)


def test_a_mixture_in_each_arm():
    prior, data = PRIORS["a function"], trial(2, 0.01, 0.42) | {"mean_treatment": 1.6}
    program = two_arms(prior + prior.replace("control", "treatment"))
    assert len(check(program, data, components(1.6, 2, 0.01), bound=-0.4).modes) >= 4


def test_a_component_that_is_narrow_in_two_parameters():
    prior = "target += log_mix(0.5, normal_lpdf(x | 2, 0.01), normal_lpdf(x | 0, 10));"
    code = f"""parameters {{ vector[2] x; }} model {{ {prior} [2.35, 1.55] ~ normal(x, {SE}); }}
        generated quantities {{ real delta = fmax(abs(x[1] - 2), abs(x[2] - 2)); }}"""
    fit = fit_until_sound(EmbeddedEngine(Program("two.stan", code)), {}, DELTA, draws=1000, seed=1)
    evidence = stats.norm.logpdf([2.35, 1.55], [[2], [0]], np.hypot([[0.01], [10]], SE)).sum(axis=1)
    assert np.mean(fit.delta < 0.05) == approx(softmax(evidence)[0], abs=0.06)


def test_beside_a_hierarchy_whose_mode_is_no_guide():
    sites = (
        "real<lower=0> tau; vector[8] u;",
        "tau ~ normal(0, 5); u ~ std_normal(); [2, 1, 0, 1, -1, 0, 3, -2] ~ normal(tau * u, 1);",
    )
    data = trial(3.7, 0.01, 0.42)
    # The modes' masses are then known only roughly, so counts of draws may do as well as lines.
    check(
        two_arms(PRIORS["log_mix"], *sites),
        data,
        flat(data["mean_treatment"]),
        allowed=0.1,
        sharp=False,
    )


def test_a_mixture_in_the_likelihood_is_left_to_nuts():
    terms = ", ".join(f"normal_lpdf(i / 10.0 | delta, {sd})" for sd in (1, 5))
    model = f"for (i in 1:60) target += log_mix(0.3, {terms});"
    program = Program("outliers.stan", f"parameters {{ real delta; }} model {{ {model} }}")
    fit = fit_until_sound(EmbeddedEngine(program), {}, DELTA, draws=300, seed=1)
    assert (fit.problem, fit.modes) == (None, ())


def test_too_many_modes_are_refused_with_a_remedy():
    model = "delta ~ normal(0, 30); target += 30 * cos(delta);"
    program = Program("waves.stan", f"parameters {{ real delta; }} model {{ {model} }}")
    fit = fit_until_sound(EmbeddedEngine(program), {}, DELTA, draws=300, seed=1)
    assert fit.draws is None
    assert "Rewrite the program" in fit.problem


def test_a_mixture_that_cannot_be_searched_is_refused():
    class OnlyCmdStan(EmbeddedEngine):
        def density(self, data, seed):
            return None

        def sample(self, *arguments):
            return EmbeddedEngine(self.program).sample(*arguments)

    program, data = two_arms(PRIORS["log_mix"]), trial(0, 0.5, 0)
    with pytest.raises(InputError, match="int one_mode = 1"):
        fit_until_sound(OnlyCmdStan(program), data, DELTA, draws=300, seed=1)
    vouched = Program(
        "one.stan", program.code.replace("real delta", "int one_mode = 1; real delta")
    )
    assert fit_until_sound(OnlyCmdStan(vouched), data, DELTA, draws=300, seed=1).problem is None


def test_the_weibull_model_with_a_mixture_in_conflict():
    """With a known shape it has two parameters, so a grid gives the answer."""
    weights, centres, sds = np.array([0.5, 0.5]), np.array([2.4, 2.0]), np.array([0.02, 2.0])
    events, exposure = np.array([60, 50]), np.array([600.0, 750.0])  # control, then treatment
    data = {
        "slopes": 1, "others": 0, "slope_mean": [0], "slope_sd": [5], "scales": [],
        "control_median_components": 2, "control_median_prior_weight": weights,
        "control_median_mu": centres, "control_median_sigma": sds,
        "known_shape": 1, "shape_prior": [0, 1], "typical_log_time": 0, "rough_level": -2.3,
        "events": events.sum(), "log_time_by_event": 0, "design_by_event": events[1:],
        "rows": 2, "design": [[0], [1]], "log_time": np.log(exposure), "patients": [1, 1],
    }  # fmt: skip
    median, slope = np.meshgrid(np.linspace(1, 3, 1001), np.linspace(-1.5, 1.5, 1000))
    rates = np.log(np.log(2)) - median + np.array([0 * slope, slope])
    likelihood = np.tensordot(events, rates, 1) - np.tensordot(exposure, np.exp(rates), 1)
    prior = stats.norm.pdf(median[..., np.newaxis], centres, sds) @ weights
    mass = softmax(likelihood + np.log(prior) - slope**2 / 50)

    program = Program.read(STAN_MODELS / "weibull.stan")
    fit = fit_until_sound(load_engine("embedded", program), data, DELTA, draws=300, seed=1)
    found = marginal("embedded", program, data, fit, DELTA, [(0, 1)], seed=1, tolerance=0.01)
    assert found.probit(0, 1)[0] == approx(stats.norm.ppf(mass[slope < 0].sum()), abs=0.002)


def test_the_rewriting_that_the_docs_advise():
    page = (Path(__file__).parents[2] / "docs" / "your-own-model.md").read_text(encoding="utf-8")
    code = next(block for block in page.split("```stan")[1:] if "one_mode" in block)
    program = Program("docs.stan", "data { real average; real se; }" + code.partition("```")[0])
    data = {"average": 0.75, "se": SE}
    fit = fit_until_sound(load_engine("embedded", program), data, DELTA, draws=300, seed=1)
    found = marginal("embedded", program, data, fit, DELTA, [(1, np.inf)], seed=1, tolerance=0.001)
    weights, means, variances = components(0.75, 1.2, 0.05)
    exact = np.average(stats.norm.sf(1, means, variances**0.5), weights=weights * [0.8, 0.2])
    assert found.probit(1, np.inf)[0] == approx(stats.norm.ppf(exact), abs=0.003)


def test_draws_from_a_negligible_spike_are_not_believed():
    prior = "target += log_mix(0.5, normal_lpdf(x[9] | 0, 0.001), normal_lpdf(x[9] | 0, 10));"
    model = f"{prior} x[:8] ~ std_normal(); 1.5 ~ normal(x[9], {SE});"
    program = Program("ninth.stan", f"parameters {{ vector[9] x; }} model {{ {model} }}")
    search = ModeSearch(EmbeddedEngine(program).density({}))
    search.from_mixtures()
    stuck = np.random.default_rng(1).normal(size=(300, 9)) * ([1] * 8 + [0.001])
    assert search.from_draws(stuck)
    assert [mode.centre[8] for mode in search.modes] == approx([1.5], abs=0.01)
