"""Each Stan program against its posterior written out with scipy.stats, for small trials."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit, softmax

from seqstan.trial.patients import Patients
from tests.models.bench import Bench, both_scenarios, only_scenario

DRAWS = 8000


def assert_same_distribution(fit, sampled, values, log_weights, on_grid=False):
    """At the draws' quantiles, within four Monte Carlo errors of the weighted points' shares."""
    values, weights = np.ravel(values), softmax(np.ravel(log_weights))
    for share in (0.025, 0.2, 0.5, 0.8, 0.975):
        below = values < np.quantile(sampled, share)
        variance = share * (1 - share) / fit.diagnostics.ess
        variance += 0 if on_grid else weights**2 @ (below - share) ** 2
        assert variance < 1e-4
        assert weights @ below == pytest.approx(share, abs=4 * variance**0.5)


def proposals(*columns, size=40_000):
    """Points for importance sampling, and minus their log density. Wrong draws only add noise."""
    draws = np.column_stack(columns)
    centre, scale = draws.mean(axis=0), draws.std(axis=0)
    proposal = stats.multivariate_t(shape=1.3 * np.corrcoef(draws.T), df=5, seed=1)
    points = proposal.rvs(size)
    return (centre + scale * points).T, -proposal.logpdf(points)


def observe(bench, arm, outcome):
    patients = Patients(bench.model.arms, {"arm": np.array(arm), "outcome": np.array(outcome)})
    return bench.model.course(bench.spec, 50).observe(patients)


@pytest.mark.parametrize("known", [False, True])
def test_normal_with_two_modes(known):
    priors = {"control": "0.9 * normal(0, 0.5) + 0.1 * normal(0, 20)", "treatment": "normal(5, 6)"}
    spread = {"model.sd": 12.0} if known else {"priors.sd": "lognormal(2.3, 0.5)"}
    bench = Bench("normal", {"priors": priors, **spread})
    noise = 12 * stats.norm.ppf((np.arange(15) + 0.5) / 15)
    treated, controls = 12 + noise, 9 + noise
    fit = bench.fit(observe(bench, [0] * 15 + [1] * 15, [*treated, *controls]), DRAWS)

    rng, size = np.random.default_rng(1), 200_000
    treatment = rng.normal(10, 4, size)  # nearer the posterior than the prior is
    control = rng.normal(0, np.where(rng.random(size) < 0.9, 0.5, 20))
    sd = np.full(size, 12.0) if known else rng.lognormal(2.3, 0.5, size)
    log_weights = sum(
        stats.norm.logpdf(outcomes[:, None], mean, sd).sum(axis=0)
        for outcomes, mean in ((treated, treatment), (controls, control))
    )
    log_weights += stats.norm.logpdf(treatment, 5, 6) - stats.norm.logpdf(treatment, 10, 4)
    draws = fit.draws.flat()
    assert 0.2 < np.mean(draws["control"] > 3) < 0.8
    assert_same_distribution(fit, fit.delta, treatment - control, log_weights)
    if not known:
        assert_same_distribution(fit, draws["sd"], sd, log_weights)


def test_normal_with_one_arm_and_default_priors_is_students_t_on_any_scale():
    for unit in (1e-3, 1e4):
        scenario = only_scenario(treatment=unit, sd=unit)
        bench = Bench("normal", {"priors": None, "model.arms": 1, **scenario})
        outcome = unit * np.random.default_rng(1).normal(1, 1, 25)
        fit = bench.fit(observe(bench, [0] * 25, outcome), DRAWS)
        t = stats.t(24, outcome.mean(), stats.sem(outcome))
        points = t.ppf((np.arange(50_000) + 0.5) / 50_000)
        assert_same_distribution(fit, fit.delta, points, np.zeros_like(points), on_grid=True)


def regression_proposals(bench, fit, trial, *more):
    """The terms, further parameters, linear predictors (points, rows) and log weights so far."""
    model, draws = bench.model, fit.draws.flat()
    points, log_weights = proposals(
        draws["intercept"], draws[model.effect], draws["coefficients"], *more
    )
    names = ["intercept", model.effect, *model.coefficient_keys]
    for name, values in zip(names, points, strict=False):
        log_weights += stats.norm.logpdf(values, *model.priors[name].arguments[0])
    covariates = zip(model.covariates.names, model.centres, strict=True)
    design = [np.ones(trial.size), trial["arm"] == 0, *(trial[k] - c for k, c in covariates)]
    return points, points[: len(names)].T @ design, log_weights


def test_linear():
    priors = {"intercept": "normal(8.3, 0.2)", "age_coefficient": "normal(0.02, 0.01)"}
    bench = Bench("linear", {"priors": {**priors, "sd": "lognormal(0, 0.5)"}})
    trial = bench.trial(14)
    fit = bench.fit(trial, DRAWS)
    draws = fit.draws.flat()
    points, mean, log_weights = regression_proposals(bench, fit, trial, np.log(draws["sd"]))
    log_weights += stats.norm.logpdf(points[-1], 0, 0.5)
    log_weights += stats.norm.logpdf(trial["outcome"], mean, np.exp(points[-1:].T)).sum(axis=1)
    assert_same_distribution(fit, fit.delta, points[1], log_weights)
    assert_same_distribution(fit, draws["coefficients"][:, 1], points[3], log_weights)
    assert_same_distribution(fit, np.log(draws["sd"]), points[-1], log_weights)


@pytest.mark.parametrize("delta", ["difference", "odds_ratio"])
def test_logistic(delta):
    ratio = {"hypothesis.lower": 1.0, "scenarios.null.effect": 1, "scenarios.alternative.effect": 2}
    options = {"model.delta": delta, "priors": {"intercept": "normal(0.5, 0.4)"}}
    bench = Bench("logistic", options | (ratio if delta == "odds_ratio" else {}))
    trial = bench.trial(40)
    fit = bench.fit(trial, DRAWS)
    points, predictor, log_weights = regression_proposals(bench, fit, trial)
    log_weights += stats.logistic.logcdf((2 * trial["outcome"] - 1) * predictor).sum(axis=1)
    expected = np.exp(points[1])
    if delta == "difference":
        untreated = predictor - np.outer(points[1], trial["arm"] == 0)
        bootstrap = np.random.default_rng(1).dirichlet(np.ones(trial.size), len(predictor))
        gain = expit(untreated + points[1][:, None]) - expit(untreated)
        expected = (bootstrap * gain).sum(axis=1)
    assert_same_distribution(fit, fit.delta, expected, log_weights)


def test_negative_binomial():
    options = {"model.exposure": "uniform(30, 365)", "covariates": {"smoker": "bernoulli(0.4)"}}
    scenarios = both_scenarios(control=0.01, smoker_coefficient=0.5)
    bench = Bench("negative_binomial", options | scenarios)
    trial = bench.trial(30)
    fit = bench.fit(trial, DRAWS)
    log_dispersion = np.log(fit.draws.flat()["dispersion"])
    points, predictor, log_weights = regression_proposals(bench, fit, trial, log_dispersion)
    shape, mean = np.exp(-points[-1:].T.clip(-20, 20)), trial["exposure"] * np.exp(predictor)
    log_weights += stats.norm.logpdf(points[-1], -1, 2)
    log_weights += stats.nbinom.logpmf(trial["outcome"], shape, shape / (shape + mean)).sum(axis=1)
    assert_same_distribution(fit, fit.delta, np.exp(points[1]), log_weights)
    assert_same_distribution(fit, log_dispersion, points[-1], log_weights)


def test_ordinal_with_an_empty_category():
    scenario = only_scenario(control=[0.25] * 4, effect=2.0)
    bench = Bench(
        "ordinal", {"model.categories": 4, "model.prior_counts": [1, 2, 1, 3], **scenario}
    )
    treated, controls = [1, 2, 2, 4, 4, 4, 4], [1, 1, 1, 2, 2, 4]
    fit = bench.fit(observe(bench, [0] * 7 + [1] * 6, treated + controls), DRAWS)

    rng = np.random.default_rng(1)
    effect, midway = rng.normal(0, 2.5, 400_000), rng.dirichlet([1, 2, 1, 3], 400_000)
    cutpoints = logit(midway.cumsum(axis=1)[:, :-1])
    treatment, control = (
        np.diff(expit(cutpoints - side * effect[:, None]), prepend=0, append=1)
        for side in (0.5, -0.5)
    )
    log_weights = np.log(treatment[:, np.subtract(treated, 1)]).sum(axis=1)
    log_weights += np.log(control[:, np.subtract(controls, 1)]).sum(axis=1)
    assert_same_distribution(fit, fit.delta, np.exp(effect), log_weights)
    assert_same_distribution(fit, fit.draws.flat()["control"][:, 0], control[:, 0], log_weights)


@pytest.mark.parametrize("limit", [10_000, 500])
def test_beta_quantile_by_quadrature(limit):
    bench = Bench("beta_quantile", {"priors.b": f"uniform(0, {limit})"})
    outcome = np.random.default_rng(1).beta(4, 396, 12)
    fit = bench.fit(observe(bench, [0] * 12, outcome), 2 * DRAWS)
    b, odds = np.meshgrid(np.geomspace(50, limit, 200), np.geomspace(0.004, 0.025, 200))
    a = b * odds
    log_weights = np.log(a * b) + sum(stats.beta.logpdf(y, a, b) for y in outcome)
    assert_same_distribution(fit, fit.delta, stats.beta.ppf(0.99, a, b), log_weights, on_grid=True)
