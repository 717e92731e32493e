"""Every built-in model is integrated, and not counted, under each of its options."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import seqstan
from seqstan.engines.marginal import CountedMarginal, marginal
from tests.engines.reference import Trial
from tests.models.bench import both_scenarios

ROBUST_MEDIAN = "0.5 * lognormal(2.5, 0.1) + 0.5 * lognormal(2, 2)"
ROBUST_INTERCEPT = "0.5 * normal(0.6, 0.1) + 0.5 * normal(0, 3)"
ADJUSTED = {"covariates.age": "normal(0, 1)", **both_scenarios(age_coefficient=0.2)}
PIECEWISE_GOAL = {
    "model": {"name": "piecewise_exponential", "arms": 1, "event_by": 12, "cut_points": [3]},
    "scenarios": {"null": {"hazards": [0.02, 0.02]}, "alternative": {"hazards": [0.01, 0.01]}},
}


def without_covariates(effect, **values):
    """Overrides that drop a model's covariates, with the scenarios that are then left."""
    scenarios = {"null": values | {"effect": 0.0}, "alternative": values | {"effect": effect}}
    return {"covariates": None, "scenarios": scenarios}


def named_arms(low, high, arms=("low", "high", "control"), **values):
    """Overrides for two doses, whose scenarios both have these values."""
    scenario = {"low": low, "high": high} | values
    plan = {"model.arms": list(arms), "analyses.allocation": None, "priors": None}
    return plan | {"scenarios": {"null": scenario, "alternative": scenario}}


HAZARDS = {"control_hazards": [0.055, 0.095, 0.04, 0.02], "x2_coefficient": 0.2}
VISITS = {"control": [0, 0, 0], "sd": [1, 1, 1], "correlation": 0.7}
RESTRICTED_MEAN = {
    "model.delta": "restricted_mean",
    "model.horizon": 18,
    "hypothesis": {"lower": 0},
}
DOSES = ("low", "high")
FURTHER_SIZES = {"subgroups": 140, "dose_response": 100, "basket": 40}
BORROWING = {"subgroups": {"shares": {"first": 0.6, "second": 0.4}, "between": "normal(0, 0.5)"}}

# An example, and overrides. Most options give some parameter a length of zero.
OPTIONS = {
    "binomial": ("mpox_d1", {}),
    "binomial, one arm": ("vaccine", {}),
    "binomial, odds ratio": ("mpox_d1", {"model.delta": "odds_ratio", "hypothesis.lower": 1.0,
        "scenarios.null": {"control": 0.7, "treatment": 0.7},
        "scenarios.alternative": {"control": 0.7, "treatment": 0.8}}),
    "normal": ("normal", {}),
    "normal, known sd": ("normal", {"model.sd": 12.0}),
    "normal, one arm": ("normal", {"model.arms": 1, "model.sd": 12.0, "priors": None,
        "scenarios": {"null": {"treatment": 0.0}, "alternative": {"treatment": 3.0}}}),
    "linear": ("linear", {}),
    "linear, unadjusted": ("linear", without_covariates(-0.35, control=8.0, sd=0.9)),
    "logistic": ("logistic", {}),
    "logistic, unadjusted": ("logistic", without_covariates(0.15, control=0.55)),
    "logistic, odds ratio": ("logistic", {"model.delta": "odds_ratio", "hypothesis.lower": 1.0,
        "scenarios.null.effect": 1.0, "scenarios.alternative.effect": 2.0}),
    "negative binomial": ("negative_binomial", {}),
    "negative binomial, adjusted": ("negative_binomial", {"model.exposure": 1.0, **ADJUSTED}),
    "negative binomial, borrowing": ("negative_binomial", {"priors.intercept": ROBUST_INTERCEPT}),
    "ordinal": ("ordinal", {}),
    "ordinal, two categories": (
        "ordinal", {"model.categories": 2, **both_scenarios(control=[0.4, 0.6])}),
    "beta quantile": ("quality_limit", {}),
    "repeated measures": ("repeated_measures", {}),
    "repeated measures, adjusted": ("repeated_measures", ADJUSTED),
    "weibull": ("weibull", {}),
    "weibull, known shape": ("weibull", {"model.shape": 1.2, **ADJUSTED}),
    "weibull, borrowing": ("weibull", {"priors.control_median": ROBUST_MEDIAN}),
    "weibull, one arm": ("performance_goal", {}),
    "weibull, one arm, unknown shape": (
        "performance_goal", {"model.shape": None, **both_scenarios(shape=1.0)}),
    "piecewise": ("mpox_time_to_event", {}),
    "piecewise, one interval": ("weibull", {"model.name": "piecewise_exponential", "scenarios": {
        "null": {"control_hazards": [0.05], "hazard_ratio": 1.0},
        "alternative": {"control_hazards": [0.05], "hazard_ratio": 0.7}}}),
    "piecewise, one arm": ("performance_goal", PIECEWISE_GOAL),
    "piecewise, no interaction": ("mpox_time_to_event", {"model.interactions": None,
        "priors": None, **both_scenarios(x2_interaction=None)}),
    "binomial, ratio": ("mpox_d1", {"model.delta": "ratio", "hypothesis.lower": 1.0}),
    "normal, borrowing": ("normal", {"priors.control": "0.5 * normal(4, 1) + 0.5 * normal(0, 50)"}),
    "normal, one arm, unknown sd": ("normal", {"model.arms": 1, "priors": None, "scenarios": {
        "null": {"treatment": 0.0, "sd": 12.0}, "alternative": {"treatment": 3.0, "sd": 12.0}}}),
    "binomial, named arms": ("mpox_d1", named_arms(0.7, 0.8, control=0.7)),
    "binomial, no control": ("mpox_d1", {**named_arms(0.7, 0.8, DOSES), "hypothesis.lower": 0.6}),
    "normal, named arms": ("normal", named_arms(6.0, 8.0, control=4.0, sd=12.0)),
    "normal, no control, known sd": ("normal", {**named_arms(6.0, 8.0, DOSES), "model.sd": 12.0}),
    "linear, named arms": ("linear", named_arms(7.8, 7.6, control=8.0, sd=0.9,
        baseline_coefficient=0.6, age_coefficient=-0.01)),
    "logistic, named arms": ("logistic", named_arms(0.6, 0.7, control=0.55,
        age_coefficient=-0.04, severe_coefficient=-1.0)),
    "negative binomial, named arms": (
        "negative_binomial", named_arms(1.5, 1.2, control=1.8, dispersion=0.7)),
    "ordinal, named arms": ("ordinal", named_arms(1.4, 1.8, control=[0.1] * 4 + [0.3] * 2)),
    "repeated measures, named arms": (
        "repeated_measures", named_arms([0, 0.1, 0.2], [0.1, 0.2, 0.3], **VISITS)),
    "weibull, named arms": ("weibull", named_arms(0.8, 0.7, control_median=12, shape=1.2)),
    "piecewise, named arms": (
        "mpox_time_to_event", named_arms(1.1, 1.3, **HAZARDS, x2_interaction=[0.0, 0.1])),
    "piecewise, named arms, no interaction": (
        "mpox_time_to_event", {**named_arms(1.1, 1.3, **HAZARDS), "model.interactions": None}),
    "weibull, restricted mean": ("weibull", RESTRICTED_MEAN),
    "piecewise, restricted mean": ("mpox_time_to_event", RESTRICTED_MEAN | {"model.horizon": 20}),
    "cox": ("oncology", {}),
    "cox, adjusted": ("oncology", {"model.strata": None}),
    "cox, named arms, ties": ("oncology", {**named_arms(0.8, 0.7, control_hazards=[0.06]),
        "accrual.visit_every": 2}),
    "logistic, clusters": ("clusters", {}),
    "logistic, clusters, adjusted": ("clusters", ADJUSTED),
    "logistic, clusters, named arms": (
        "clusters", named_arms(0.25, 0.2, control=0.3, cluster_sd=0.4)),
    "linear, clusters": ("clusters", {"model.name": "linear", **both_scenarios(sd=1.0)}),
    "linear, clusters, adjusted": ("clusters", {"model.name": "linear", **both_scenarios(sd=1.0),
        "priors.cluster_sd": "normal(0, 0.5)", **ADJUSTED}),
    "binomial, subgroups": ("subgroups", {}),
    "binomial, subgroups that borrow": ("subgroups", {"subgroups.between": "normal(0, 0.5)"}),
    "normal, subgroups that borrow": ("normal", BORROWING | {"priors": None}),
    "weibull, subgroups that borrow": ("weibull", BORROWING | {"scenarios.delayed_effect": None}),
    **{f"{model}, {controls}": (model, {"analyses.controls": controls, "failure": None})
        for model in ("linear", "logistic") for controls in ("period", "smoothed")},
    "dose response": ("dose_response", {}),
    "basket": ("basket", {}),
}  # fmt: skip


@pytest.mark.parametrize("option", OPTIONS)
def test_its_probabilities_are_sharp(engine_name, option):
    example, overrides = OPTIONS[option]
    analysis = -1 if "analyses.controls" in overrides else 0  # the first has only one stage
    trial = Trial(example, FURTHER_SIZES.get(example), overrides, analysis=analysis)
    draws = trial.delta(trial.fit(4000, 2).draws.flat())
    bound = np.quantile(draws, 0.1)
    fit = trial.fit(300, 1, engine_name)
    given = (engine_name, trial.program, trial.data, fit, trial.delta, [(bound, np.inf)])
    found = marginal(*given, seed=1, tolerance=0.01)
    assert found.why_counted is None
    z, error = found.probit(bound, np.inf)
    counted, counting_error = CountedMarginal(draws[np.newaxis]).probit(bound, np.inf)
    assert error < 0.02
    assert z == approx(counted, abs=4 * np.hypot(error, counting_error))


@pytest.mark.cmdstan
def test_a_whole_design_agrees_with_normal_theory(real_cmdstan):
    sd, effect, alphas, power, trials = 6.0, 2.0, (0.001, 0.025), 0.8, 20_000
    result = seqstan.design(
        {
            "model": {"name": "normal", "sd": sd},
            "hypothesis": {"lower": 0.0},
            "analyses": {"spacing": [1, 2]},
            "scenarios": {
                "null": {"control": 2.5, "effect": 0.0},
                "alternative": {"control": 2.5, "effect": effect},
            },
            "success": {"on": "posterior", "alpha": alphas},
            "search": {"power": power},
            "simulation": {"engine": "cmdstan", "trials": trials},
        }
    )
    assert [result["engine"]] == list(result["diagnostics"]["engines"]) == ["cmdstan"]
    assert result["diagnostics"]["counted"] == 0

    def chance_of_success(bounds, difference):
        """With flat priors the probits are z statistics, which are jointly normal."""
        drift = difference / (2 * sd) * np.sqrt([result.n, 2 * result.n])
        return 1 - stats.multivariate_normal(drift, [[1, 0.5**0.5], [0.5**0.5, 1]]).cdf(bounds)

    bounds = stats.norm.ppf(result["success"]["thresholds"])
    for difference, target in ((0, alphas[-1]), (effect, power)):
        error = np.sqrt(target * (1 - target) / trials)
        assert chance_of_success(bounds, difference) == approx(target, abs=4 * error)
