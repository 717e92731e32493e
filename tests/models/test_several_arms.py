"""Models with two doses and a control, against posteriors that are found without Stan."""

import warnings

import numpy as np
import pytest
import stanli
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit, logit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import seqstan
from scripts.calibrate_models import PRIORS
from seqstan.errors import InputError
from seqstan.models import calls
from seqstan.models.calls.estimands import posterior_estimand
from seqstan.scales import to_scale
from seqstan.trial.patients import Patients
from tests.models.bench import Bench, only_scenario
from tests.models.test_posteriors import DRAWS, assert_same_distribution, observe

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ARMS = ["low", "control", "high"]
SHARES = [0.08, 0.10, 0.14, 0.18, 0.22, 0.28]
TRUTHS = {
    "ordinal": {"control": SHARES, "low": 0.8, "high": 2.5},
    "repeated_measures": {
        "control": [1, 2, 3],
        "low": 2.5,
        "high": [1, 3, 4],
        "sd": [1, 1, 1.5],
        "correlation": 0.6,
    },
    "piecewise_exponential": {
        "control_hazards": [0.05, 0.09, 0.04, 0.02],
        "low": 0.8,
        "high": 1.6,
        "x2_coefficient": 0.5,
        "x2_interaction": [-0.6, 0.7],
    },
}
each_model = pytest.mark.parametrize("name", TRUTHS)


def doses(name, overrides=None, **truth):
    scenario = only_scenario(**TRUTHS[name] | truth)
    plain = {"model.arms": ARMS, "priors": None, "analyses.allocation": None}
    if name == "piecewise_exponential":
        plain["accrual.visit_every"] = None  # rounded times would pull the estimates towards 1
    return Bench(name, plain | scenario | (overrides or {}))


def first_look(bench, n):
    return calls.one_trial(bench.model, bench.looks(n, 1, "other")[0].patients, 0)


def deltas_in(bench, fit):
    return calls.posterior_delta(bench.model)(fit.draws.flat())


def test_ordinal_with_an_empty_category():
    options = {"model.categories": 4, "model.prior_counts": [1, 2, 1, 3]}
    bench = doses("ordinal", options, control=[0.25] * 4)
    outcomes = [[1, 1, 2, 4], [1, 1, 1, 2, 2, 4], [2, 4, 4, 4, 4]]
    arm = np.repeat(range(3), list(map(len, outcomes)))
    fit = bench.fit(observe(bench, arm, np.concatenate(outcomes)), DRAWS)

    rng, size = np.random.default_rng(1), 600_000
    effects = np.insert(rng.normal(0, 2.5, (2, size)), 1, 0, axis=0)
    cutpoints = logit(rng.dirichlet([1, 2, 1, 3], size).cumsum(axis=1)[:, :-1])
    shifts = effects - effects.mean(axis=0)
    shares = np.diff(expit(cutpoints - shifts[..., None]), prepend=0, append=1)
    log_weights = sum(
        np.log(own[:, np.subtract(seen, 1)]).sum(axis=1)
        for own, seen in zip(shares, outcomes, strict=True)
    )
    low, high = np.log(deltas_in(bench, fit)).T
    assert_same_distribution(fit, low, effects[0], log_weights)
    assert_same_distribution(fit, high, effects[2], log_weights)
    assert_same_distribution(fit, high - low, effects[2] - effects[0], log_weights)
    for place in range(3):
        best = posterior_estimand(bench.model, "treatment[4]", place)(fit.draws.flat())
        assert_same_distribution(fit, best, shares[place, :, 3], log_weights)


def test_ordinal_summaries_are_the_proportional_odds_regressions():
    bench = doses("ordinal")
    trial = first_look(bench, 3000)
    counts = np.column_stack([trial[f"category_{k}"] for k in range(1, 7)]).ravel()
    outcome, arm = (np.repeat(v, counts) for v in (np.tile(range(6), 3), np.repeat(range(3), 6)))
    reference = OrderedModel(outcome, np.eye(3)[arm][:, [0, 2]], distr="logit")
    reference, found = reference.fit(method="bfgs", disp=0), bench.summaries(trial)
    assert found["estimate"] == pytest.approx(reference.params[:2], abs=0.05 * reference.bse[0])
    assert found["standard_error"] == pytest.approx(reference.bse[:2], rel=0.005)


def test_an_ordinal_arm_is_its_odds_ratio_or_its_probabilities():
    # Odds above each cutpoint are 3 and 1/3 under control, and twice those under the high dose.
    high = [1 / 7, 16 / 35, 0.4]
    bench = doses("ordinal", {"model.categories": 3}, control=[0.25, 0.5, 0.25], low=2, high=high)
    truth = bench.parameters(2, "other")
    np.testing.assert_allclose(calls.delta(bench.model, truth), 2, rtol=1e-6)
    np.testing.assert_allclose(truth["treatment"], [high] * 2)


@pytest.mark.slow
def test_repeated_measures_with_missed_visits():
    priors = {
        "intercept": "normal(0.3, 0.6)",
        "difference": "normal(0.4, 0.5)",
        "earlier_difference": "normal(-0.2, 0.7)",
        "x_coefficient": "normal(0.1, 0.2)",
        "sd": "lognormal(0.1, 0.3)",
    }
    changes = {"priors": priors, "covariates": {"x": "normal(0, 2)"}, "model.visits": [4, 8]}
    bench = doses("repeated_measures", changes, control=0, high=1, sd=1, x_coefficient=0.2)
    nan = np.nan
    y = np.array([[-1, 0.3], [0.2, nan], [0.9, -0.4], [nan, 0.5], [0.2, 1.9], [0.9, nan], [nan, 2]])
    arm, x = np.array([0, 0, 1, 1, 2, 2, 2]), np.array([1, -2, 0.5, 2, -1, 0, 3])
    trial = Patients(bench.model.arms, {"arm": arm, "x": x}).with_arrays({"outcome": y})
    fit = bench.fit(trial, 2 * DRAWS)

    rng, shape = np.random.default_rng(2), (1_200_000, 2)
    effects = np.insert(rng.normal([-0.2, 0.4], [0.7, 0.5], (2, *shape)), 1, 0, axis=0)
    level, slope = rng.normal(0.3, 0.6, shape), rng.normal(0.1, 0.2, shape)
    sd, r = rng.lognormal(0.1, 0.3, shape), rng.uniform(-1, 1, shape[0])
    log_weights = 0
    for values, place, own in zip(y, arm, x, strict=True):
        z, seen = (values - level - effects[place] - own * slope) / sd, ~np.isnan(values)
        log_weights -= np.log(sd[:, seen]).sum(axis=1) + z[:, seen.argmax()] ** 2 / 2
        if seen.all():
            log_weights -= (np.log(1 - r**2) + (z[:, 1] - r * z[:, 0]) ** 2 / (1 - r**2)) / 2
    draws, (low, high) = fit.draws.flat(), deltas_in(bench, fit).T
    for sampled, values in [
        (low, effects[0, :, 1]),
        (high, effects[2, :, 1]),
        (posterior_estimand(bench.model, "difference[1]", 2)(draws), effects[2, :, 0]),
        (draws["coefficients"][:, 0, 1], slope[:, 1]),
        (draws["correlation"][:, 0, 1], r),
    ]:
        assert_same_distribution(fit, sampled, values, log_weights)


def test_each_arm_has_its_own_interaction_and_marginal_hazard_ratio():
    bench = doses("piecewise_exponential", {"model.cut_points": []}, control_hazards=[0.06])
    trial, rng, size = first_look(bench, 150), bench.rng, 30_000
    treated = np.column_stack([trial.in_arm("low"), trial.in_arm("high")])
    x = trial["x2"] - bench.model.centres[0]
    design = np.column_stack([np.ones(trial.size), x, treated, treated * x[:, None]])
    offset = np.log(trial["time"] + 1e-9)
    guide = sm.GLM(trial["event"], design, sm.families.Poisson(), offset).fit()
    proposal = stats.multivariate_t(guide.params, guide.cov_params(), df=8, seed=rng)
    terms, slope_sd = proposal.rvs(size), 2.5 / bench.model.scales[0]
    linear = terms @ design.T
    log_weights = linear @ trial["event"] - np.exp(linear) @ trial["time"] - proposal.logpdf(terms)
    log_weights += stats.norm.logpdf(terms, 0, [10, slope_sd, 2.5, 2.5, slope_sd, slope_sd]).sum(1)
    untreated = rng.standard_exponential((size, trial.size)) * np.exp(terms[:, [1]] * x)

    fit = bench.fit(trial, DRAWS)
    for k, place in enumerate((0, 2)):
        shift = np.log(np.average(np.exp(terms[:, [4 + k]] * x), 1, untreated))
        sampled = np.log(deltas_in(bench, fit)[:, k])
        assert_same_distribution(fit, sampled, terms[:, 2 + k] + shift, log_weights)
        sampled = posterior_estimand(bench.model, "interactions[1]", place)(fit.draws.flat())
        assert_same_distribution(fit, sampled, terms[:, 4 + k], log_weights)


@each_model
def test_the_estimates_find_each_arms_delta(name):
    bench, trials, n = doses(name), 1000, 200
    model, parameters = bench.model, bench.parameters(trials, "other")
    last = model.course(bench.spec, n).run(parameters, trials, bench.rng)[-1]
    found = calls.summaries(model, last.patients)
    truth = to_scale(model.delta_scale, calls.delta(model, parameters))
    errors = (found["estimate"] - truth) / found["standard_error"]
    # Four Monte Carlo errors, and for the mean a bias of the order of 1 / sqrt(patients).
    assert np.abs(errors.mean(axis=0)).max() < 4 / trials**0.5 + 1.5 / (2.5 * n) ** 0.5
    assert errors.std(axis=0) == pytest.approx([1, 1], abs=4 / (2 * trials) ** 0.5)


@each_model
def test_a_fit_agrees_with_the_summaries_and_continues_the_trial(name):
    # A marginal delta moves with the covariates' mix, which is not the interim's in a future.
    plain = {"model.interactions": None, "scenarios.other.x2_interaction": None}
    bench, futures = doses(name, plain if name == "piecewise_exponential" else None), 1000
    model, trial = bench.model, first_look(bench, 150)
    fit, now = bench.fit(trial, 2 * futures), bench.summaries(trial)
    delta = to_scale(model.delta_scale, deltas_in(bench, fit))
    mean, sd = delta.mean(axis=0), delta.std(axis=0)
    assert mean == pytest.approx(now["estimate"], abs=0.2 * sd.min())
    assert sd == pytest.approx(now["standard_error"], rel=0.1)

    draws = {key: values[::2][:futures] for key, values in fit.draws.flat().items()}
    then = calls.summaries(
        model, model.course(bench.spec, 150).finish(trial, draws, futures, bench.rng)
    )
    # The laws of total expectation and variance hold only if `simulate` reads draws as Stan does.
    assert then["estimate"].mean(axis=0) == pytest.approx(mean, abs=0.2 * sd.min())
    total = then["estimate"].var(axis=0) + np.mean(then["standard_error"] ** 2, axis=0)
    assert total == pytest.approx(sd**2, rel=0.15)


@each_model
def test_the_embedded_engine_compiles_all_of_the_program(name):
    bench = doses(name)
    data = calls.stan_data(bench.model, first_look(bench, 60))
    with warnings.catch_warnings(record=True, action="always") as notes:
        stanli.Model(mir=stanli.stan_to_mir(bench.program.code), data=dict(data))
    assert [str(note.message) for note in notes] == []


@each_model
def test_summaries_survive_empty_arms_and_wild_parameters(name):
    bench = doses(name, {"analyses.randomization": "simple"})
    course = bench.model.course(bench.spec, max(3, bench.spec.analyses.smallest_n))
    prior = calls.sample_prior(bench.model, 300, bench.rng)
    for parameters in (bench.parameters(300, "other"), prior):
        assert calls.delta(bench.model, parameters).shape == (300, 2)
        for look in course.run(parameters, 300, bench.rng):
            assert (calls.summaries(bench.model, look.patients)["standard_error"] > 0).all()


@pytest.mark.parametrize(
    ("name", "truth", "message"),
    [
        ("ordinal", {"high": [0.5, 0.5]}, r"other\.high.*give 6 probabilities"),
        ("ordinal", {"low": 0}, r"other\.low.*odds ratio above 0"),
        ("ordinal", {"effect": 2}, r"other\.effect.*no such key"),
        ("repeated_measures", {"high": [1, 2]}, r"other\.high.*one for each visit"),
        ("repeated_measures", {"high": 1e8}, r"other\.high.*would be informative"),
        ("piecewise_exponential", {"x2_interaction": [1, 0, 1]}, "one for each of low, high"),
    ],
)
def test_a_bad_value_is_named_with_its_remedy(name, truth, message):
    with pytest.raises(InputError, match=message):
        doses(name, **truth)


@pytest.mark.slow
@each_model
def test_check_passes(name):
    spec = doses(name, {"priors": PRIORS[name]}).spec
    result = seqstan.check(spec, n=60, replicates=50, jobs=1, progress=False)
    assert result.passed and not any(each.skipped for each in result.experiments), str(result)
    assert [each.arm for each in result.recovery] == ["low", "high"]


WALK = """
data { int N; array[N] int arm; matrix[N, 2] step; matrix[N, 2] seen; }
parameters { vector[3] pace; }
model {
  pace ~ normal(0, 1);
  for (k in 1:2) target += -0.5 * dot_self(col(seen, k) .* (col(step, k) - pace[arm]));
}
generated quantities { vector[2] delta = pace[{1, 3}] - pace[2]; }
"""


class Walk(seqstan.VisitModel):
    """Between visits the outcome rises by the arm's pace, with standard normal noise."""

    def delta(self, parameters):
        return parameters["pace"][[0, 2]] - parameters["pace"][1]

    def simulate(self, parameters, patients, rng):
        pace = parameters["pace"][patients["arm"], np.newaxis]
        return {"outcome": rng.normal(pace, 1, (patients.size, 2)).cumsum(axis=1)}

    def complete(self, parameters, patients, rng):
        fresh = self.simulate(parameters, patients, rng)["outcome"]
        return {"outcome": fresh + np.nan_to_num(patients["outcome"] - fresh)[:, :1]}

    def stan_data(self, patients):
        step = np.nan_to_num(np.diff(patients["outcome"], prepend=0))
        seen = self.seen(patients)
        return {"N": patients.size, "arm": patients["arm"] + 1, "step": step, "seen": seen}


@pytest.mark.slow
def test_your_own_model_of_visits_takes_several_arms(tmp_path):
    model = Walk()
    model.stan_file = tmp_path / "walk.stan"
    model.stan_file.write_text(WALK)
    spec = {
        "model": {"object": model, "arms": ARMS, "visits": [3, 6]},
        "hypothesis": {"lower": 0},
        "analyses": {"sizes": [30, 90]},
        "accrual": {"rate": 5},
        "scenarios": {"alternative": {"pace": [0, 0, 0.6]}},
        "success": {"thresholds": 0.975},
        "simulation": {"trials": 2000},
    }
    assert seqstan.check(spec, replicates=50, jobs=1, progress=False).passed
    arms = seqstan.evaluate(spec, jobs=1, progress=False)["scenarios"]["alternative"]["arms"]
    # At the interim an arm has 10 patients with two steps and 5 with one, and a prior worth one.
    for arm, pace in (("low", 0), ("high", 0.6)):
        chance = stats.norm.cdf((25 * pace - 1.96 * (2 * 26) ** 0.5) / (2 * 25) ** 0.5)
        error = (chance * (1 - chance) / 2000) ** 0.5
        assert arms[arm]["success"][0] == pytest.approx(chance, abs=4 * error)
