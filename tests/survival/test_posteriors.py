"""Both Stan programs, against posteriors computed from each patient's likelihood without Stan."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import logsumexp, softmax

from seqstan.errors import InputError
from seqstan.models import calls
from seqstan.models.shared.gauss_nodes import gauss_nodes
from tests.models.bench import Bench, both_scenarios
from tests.survival.trials import RPACT_ACCRUAL, course_of, looks_of, real_patients, weibull

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DRAWS = 8000
MIXTURE = "0.6 * lognormal(2.0, 0.15) + 0.4 * lognormal(2.0, 1)"


def assert_moments(draws, values, weights):
    """Four Monte Carlo errors, if a quarter of the draws are effective."""
    mean = np.sum(weights * values)
    sd = np.sum(weights * (values - mean) ** 2) ** 0.5
    assert draws.mean() == pytest.approx(mean, abs=4 * sd / (DRAWS / 4) ** 0.5 + 1e-9)
    assert draws.std() == pytest.approx(sd, rel=4 / (DRAWS / 2) ** 0.5, abs=1e-9)


def log_prior(prior, log_value):
    mu, sigma = prior.arguments.T
    return np.log(prior.weights) + stats.norm.logpdf(log_value[..., np.newaxis], mu, sigma)


def weibull_quadrature(model, trial):
    """The log median, log shape and log hazard ratio on a grid, and their posterior weights."""
    known = model.options.shape
    shapes = np.log([known]) if known else np.linspace(-1.5, 2, 71)
    median, shape, effect = np.ix_(np.linspace(0, 9, 226), shapes, np.linspace(-12, 4, 201))
    total = sum(
        logsumexp(log_prior(model.priors[name], values), axis=-1)
        for name, values in [("control_median", median), ("shape", shape), ("hazard_ratio", effect)]
        if name in model.priors
    )
    for arm, shift in [("control", 0 * effect), ("treatment", effect)]:
        group = trial.select(trial.in_arm(arm) & (trial["time"] > 0))
        scale, k = np.exp(median) / np.log(2) ** np.exp(-shape), np.exp(shape)
        times = group["time"][:, None, None, None]
        cumulative, log_hazard = (
            (times / scale) ** k,
            np.log(k / scale * (times / scale) ** (k - 1)),
        )
        total = total + log_hazard[group["event"] > 0].sum(axis=0) + group["event"].sum() * shift
        total = total - cumulative.sum(axis=0) * np.exp(shift)
    return median, shape, effect, softmax(total)


@pytest.mark.parametrize(
    ("more", "hazard_ratio"),
    [({}, 0.7), ({"model.shape": 1.5}, 0.7), ({"priors.control_median": MIXTURE}, 0.7), ({}, 1e-9)],
    ids=["default", "known shape", "mixture", "an arm with no events"],
)
def test_weibull_matches_quadrature(more, hazard_ratio):
    accrual = {"patients": 80, "duration": 12}
    bench = weibull(accrual, [25, 40], more=more, shape=1.5, hazard_ratio=hazard_ratio)
    trial = looks_of(bench, 1)[0].patients.trial(0)
    assert trial["event"][trial.in_arm("treatment")].any() == (hazard_ratio > 0.1)
    median, shape, effect, weights = weibull_quadrature(bench.model, trial)
    draws = bench.fit(trial, DRAWS).draws.flat()
    for name, values in [("control_median", median), ("shape", shape), ("delta", effect)]:
        assert_moments(np.log(draws[name]), values, weights)
    shares = softmax(log_prior(bench.model.priors["control_median"], median), axis=-1)
    # Each draw's weights are given its score, so only their mean is the posterior weight.
    found, exact = draws["control_median_weight"][:, 0], (shares[..., 0] * weights).sum()
    assert found.mean() == pytest.approx(exact, abs=4 * found.std() / (DRAWS / 2) ** 0.5 + 1e-9)

    found, log_ratio = bench.summaries(trial), np.log(draws["delta"])
    assert found["estimate"] == pytest.approx(log_ratio.mean(), abs=0.5 * log_ratio.std())
    assert found["standard_error"] == pytest.approx(log_ratio.std(), rel=0.15)


@pytest.mark.parametrize("covariate", ["normal(60, 10)", "bernoulli(0.3)"])
def test_weibull_with_a_covariate_matches_poisson_regression(covariate):
    more = {"model.shape": 1.5, "covariates.x": covariate}
    bench = weibull(RPACT_ACCRUAL, [300], more=more, shape=1.5, x_coefficient=0.08)
    trial = looks_of(bench, 1)[0].patients.trial(0)
    design = np.column_stack([np.ones(trial.size), trial.in_arm("treatment"), trial["x"]])
    glm = sm.GLM(trial["event"], design, sm.families.Poisson(), exposure=trial["time"] ** 1.5).fit()
    assert abs(glm.params[2] - 0.08) < 4 * glm.bse[2]
    draws = bench.fit(trial, 2000).draws.flat()
    for i, values in [(1, np.log(draws["delta"])), (2, draws["coefficients"])]:
        assert values.mean() == pytest.approx(glm.params[i], abs=0.15 * glm.bse[i])
        assert values.std() == pytest.approx(glm.bse[i], rel=0.1)
    assert bench.summaries(trial)["estimate"] == pytest.approx(glm.params[1], abs=0.02 * glm.bse[1])


@pytest.mark.parametrize("covariate", ["bernoulli(0.3)", "uniform(0, 1)"])
def test_piecewise_exponential_matches_importance_sampling(covariate):
    changes = {"covariates.x2": covariate, "priors.control_hazard_4": "lognormal(-3, 0.5)"}
    bench = Bench("piecewise_exponential", changes | both_scenarios(x2_coefficient=0.8))
    trial, rng, size = bench.trial(120), bench.rng, 30_000
    treated, x = trial.in_arm("treatment"), trial["x2"] - bench.model.centres[0]
    # A Poisson row for each patient and week at risk.
    exposure = np.clip(trial["time"][:, np.newaxis] - [0, 7, 14, 21], 0, 7)
    who, week = np.nonzero(exposure)
    design = np.column_stack([np.eye(4)[week], treated[who], x[who], (treated * x)[who]])
    count = trial["event"][who] * (trial["time"][who] <= 7 * (week + 1))
    # One more row holds the fourth hazard near its prior, to guide the proposal.
    offset = np.log(exposure[who, week])
    guide = sm.GLM(
        [*count, 4], [*design, np.eye(7)[3]], sm.families.Poisson(), [*offset, 3 + np.log(4)]
    ).fit()
    proposal = stats.multivariate_t(guide.params, guide.cov_params(), df=8, seed=rng)
    terms = proposal.rvs(size)
    linear = terms @ design.T + offset
    prior = stats.norm.logpdf(terms, [0, 0, 0, -3, 0, 0, 0], [10, 10, 10, 0.5, 10, 10, 10])
    log_posterior = linear @ count - np.exp(linear).sum(axis=1) + prior.sum(axis=1)
    weights = softmax(log_posterior - proposal.logpdf(terms))
    untreated = rng.standard_exponential((size, trial.size)) * np.exp(terms[:, [5]] * x)
    marginal = terms[:, 4] + np.log(np.average(np.exp(terms[:, [6]] * x), 1, untreated))

    draws = bench.fit(trial, DRAWS).draws.flat()
    logs = np.log([*draws["control_hazards"].T, draws["hazard_ratio"], draws["delta"]])
    found = [*logs, draws["coefficients"], draws["interactions"]]
    for sampled, values in zip(found, [*terms.T[:5], marginal, *terms.T[5:]], strict=True):
        assert_moments(sampled, values, weights)
    summaries = bench.summaries(trial)
    assert summaries["estimate"] == pytest.approx(logs[-1].mean(), abs=0.15 * logs[-1].std())
    assert summaries["standard_error"] == pytest.approx(logs[-1].std(), rel=0.06)


def test_the_marginal_hazard_ratio_of_appendix_d():
    bench = Bench("piecewise_exponential", both_scenarios(x2_coefficient=np.log(2)))
    expected = (2 * 1.25 + 2 * 1.4) / (2 + 2)
    assert calls.delta(bench.model, bench.parameters(1)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["weibull", "piecewise_exponential"])
@pytest.mark.parametrize("control_events", [0, 5])
def test_arms_without_events_give_finite_answers(name, control_events):
    bench = Bench(name, {"priors": None})
    event = (np.arange(30) >= 30 - control_events).astype(float)
    time = 1 + np.arange(30.0) % 15
    columns = {"arm": np.arange(30) // 15, "time": time, "event": event, "x2": np.arange(30) % 2}
    course = bench.model.course(bench.spec, 30)
    trial = course.observe(real_patients(**columns))
    fit = bench.fit(trial, 1000)
    assert np.mean(fit.delta < 1) > 0.95 if control_events else np.log(fit.delta).std() > 1.5
    final = course.finish(trial, {k: v[:200] for k, v in fit.draws.flat().items()}, 200, bench.rng)
    assert all(np.isfinite(v).all() for v in calls.summaries(bench.model, final).values())


@pytest.mark.parametrize("factor", [1 / 12, 30 * 24 * 60], ids=["years", "minutes"])
def test_default_priors_leave_the_unit_of_time_free(factor):
    for months, other in [
        (weibull(RPACT_ACCRUAL, [40]),) * 2,
        (
            Bench("piecewise_exponential"),
            Bench("piecewise_exponential", {"model.cut_points": factor * np.array([7, 14, 21])}),
        ),
    ]:
        trial = months.looks(60, 1, next(iter(months.spec.scenarios)))[0].patients.trial(0)
        before = months.summaries(trial)
        after = other.summaries(trial.with_columns({"time": trial["time"] * factor}))
        moved = 0.15 if factor > 1 else 0.03
        assert after["estimate"] == pytest.approx(
            before["estimate"], abs=moved * before["standard_error"]
        )


@pytest.mark.parametrize("shape", [0.3, 1, 4])
@pytest.mark.parametrize("rounded", [False, True])
def test_twelve_nodes_stand_for_thousands_of_times(shape, rounded):
    times = np.random.default_rng(1).weibull(shape, 5000)
    log_time = np.log(np.ceil(times * 20) if rounded else times)
    nodes, weights = gauss_nodes(log_time)
    for power in shape * np.array([0.5, 1, 1.5]):
        assert weights @ np.exp(power * nodes) == pytest.approx(
            np.exp(power * log_time).sum(), 1e-8
        )


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"model.cut_points": [14, 7, 21]}, "model.cut_points"),
        ({"model.cut_points": [7, 14, 28]}, "model.cut_points"),
        ({"model.cut_points": [7, 14]}, "scenarios.null.control_hazards"),
        ({"model.interactions": ["x3"]}, "model.interactions"),
        ({"scenarios.null.control_hazards": [1, 1, 0, 1]}, "scenarios.null.control_hazards"),
        ({"scenarios.null.control_hazards": [1e-12] * 4}, "scenarios.null.control_hazards"),
        ({"scenarios.null.effect_delay": -1}, "scenarios.null.effect_delay"),
        ({"scenarios.null.x2_interaction": None}, "scenarios.null.x2_interaction"),
    ],
)
def test_a_bad_piecewise_exponential_spec_names_its_key(changes, key):
    with pytest.raises(InputError, match=f"^{key}"):
        Bench("piecewise_exponential", changes).looks(10, 1)


def test_a_covariate_cannot_take_the_name_of_a_calendar_column():
    more = {"covariates.entry": "normal(0, 1)"}
    with pytest.raises(InputError, match=r"covariates\.entry"):
        course_of(weibull(RPACT_ACCRUAL, [9], more=more, entry_coefficient=0))
