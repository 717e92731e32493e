"""Stan's gradient finds the sums that a user's model reads, and the first fits choose them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import seqstan
from seqstan.engines import fitting
from seqstan.engines.embedded import EmbeddedEngine
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.simulation import feature_choice, fit_tasks
from seqstan.simulation.gradient_learning import learn_gradients
from seqstan.simulation.job import Job
from seqstan.simulation.study import prepare_study
from seqstan.store.cache import TaskCache

SD = 1.5
# With flat priors the posterior is normal about the least squares fit to the logs.
PROGRAM = f"""
data {{ int N; int K; matrix[N, K] X; vector[N] y; }}
parameters {{ vector[K] b; }}
model {{ b ~ normal(0, 1000); y ~ lognormal(X * b, {SD}); }}
"""
TWO_ARMS = {
    "hypothesis": {"lower": 0.0},
    "analyses": {"sizes": [40, 80]},
    "scenarios": {"null": {"b": [0, 1]}, "alternative": {"b": [0.8, 1]}},
    "success": {"thresholds": [0.99, 0.975]},
    "simulation": {"trials": 4000, "training": 0.2, "engine": "embedded"},
}
PERIODS = TWO_ARMS | {
    "analyses": {"sizes": [60, 150], "allocation": ["1:3:1", "3:1:2"]},
    "scenarios": {"null": {"b": [0, 0, 1, 0.5]}, "alternative": {"b": [0.8, 0, 1, 0.5]}},
    "success": {"thresholds": [0.99, 0.975], "stops": "arm"},
}


def design_matrix(patients):
    columns = [patients.in_arm(arm) for arm in patients.arms[:-1]] + [np.ones(patients.shape)]
    later = [patients.position > 60] if len(patients.arms) > 2 else []
    return np.stack(columns + later, axis=-1)


class Skewed(seqstan.Model):
    vectorised = True

    def simulate(self, parameters, patients, rng):
        b = parameters["b"].reshape(patients.shape[0], 1, -1)
        return {"y": rng.lognormal((design_matrix(patients) * b).sum(axis=-1), SD)}

    def stan_data(self, patients):
        X = design_matrix(patients)
        return {"N": len(X), "K": X.shape[1], "X": X, "y": patients["y"]}

    def delta(self, parameters):
        b = parameters["b"]
        return b[..., :2] if len(self.arms) > 2 else b[..., 0]


@pytest.fixture
def spec_of(tmp_path):
    def spec(tables, model=Skewed, program=PROGRAM):
        (path := tmp_path / "skewed.stan").write_text(program)
        arms = {"arms": ["a", "b", "control"]} if tables is PERIODS else {}
        return tables | {"model": {"object": type("Own", (model,), {"stan_file": path}), **arms}}

    return spec


def job_of(spec):
    study = prepare_study(spec)
    n = study.spec.analyses.sizes[0]
    return Job(study.spec, study.model, study.program, study.engine, n, features="columns")


def evaluate(spec, overrides=None, **options):
    return seqstan.evaluate(spec, overrides, **{"jobs": 1, "progress": False} | options)


def largest_error(result):
    """Of any simulated trial's probit, by the regression's own account."""
    analyses = (each for group in result.simulations for each in group.analyses)
    return max(np.median(each.regressed["posterior"].error) for each in analyses)


@pytest.mark.parametrize(("tables", "times"), [(TWO_ARMS, 1), (TWO_ARMS, 5), (PERIODS, 1)])
def test_one_step_gives_a_normal_posterior_at_any_size(spec_of, tables, times):
    job, rng = job_of(spec_of(tables)), np.random.default_rng(3)
    gradients, job = learn_gradients(job), replace(job, n=times * job.n)
    parameters = draw_parameters(job.model, job.spec.scenarios["alternative"], 20, rng)
    patients = job.course.run(parameters, 20, rng)[-1].patients
    found, X = gradients.score(patients, job.stages), design_matrix(patients)
    covariance, compared = np.linalg.inv(X.swapaxes(1, 2) @ X), len(job.model.compared)
    means = np.einsum("tjk,tnk,tn->tj", covariance, X, np.log(patients["y"]))
    sds = SD * np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    assert found.estimate == pytest.approx(means[:, :compared], abs=1e-3)
    assert found.error == pytest.approx(sds[:, :compared], rel=1e-3)


def test_the_gradient_is_not_offered_without_a_density_or_with_many_parameters(
    spec_of, monkeypatch
):
    latent = PROGRAM.replace("b; }", "b; vector[N] u; }").replace("X * b,", "X * b + u,")
    latent = latent.replace("model {", "model { u ~ std_normal();")
    assert learn_gradients(job_of(spec_of(TWO_ARMS, program=latent))) is None
    job = job_of(spec_of(TWO_ARMS))
    monkeypatch.setattr(EmbeddedEngine, "density", lambda *arguments: None)
    assert learn_gradients(job) is None


@pytest.mark.slow
def test_a_skewed_outcome_gets_its_exact_probabilities_and_predictions(spec_of):
    result = evaluate(spec_of(TWO_ARMS), {"failure": {"on": "predictive", "thresholds": 0.2}})
    assert largest_error(result) < 0.01 and not result.warnings
    # Prediction from half of the patients gives the probit sqrt(2) z - z_0.975.
    high, last = stats.norm.ppf([0.99, 0.975])
    low = (last + stats.norm.ppf(0.2)) / 2**0.5
    for name, effect in (("null", 0), ("alternative", 0.8)):
        means = effect / SD * np.sqrt([10, 20])
        z = stats.multivariate_normal(means, [[1, 0.5**0.5], [0.5**0.5, 1]])
        early = stats.norm.sf(high - means[0])
        exact = [early, early + z.cdf([high, np.inf], lower_limit=[low, last])]
        exact.append(stats.norm.cdf(low - means[0]))
        found = [*result.scenarios[name]["success"], result.scenarios[name]["failure"][0]]
        errors = np.sqrt(np.multiply(exact, np.subtract(1, exact)) / 4000)
        assert (np.abs(np.subtract(found, exact)) < 4 * errors).all()


@pytest.mark.slow
def test_advancing_trials_choose_the_gradient_and_resume_on_two_workers(
    spec_of, tmp_path, monkeypatch
):
    spec, few, put = spec_of(PERIODS), {"simulation.trials": 1000}, TaskCache.put
    unbroken, saved = evaluate(spec, few), []
    assert max(entry["spread"] for entry in unbroken["audit"]) < 0.01

    def interrupted(cache, key, *task):
        put(cache, key, *task)
        saved.append(key)
        if len(saved) == 40:
            raise KeyboardInterrupt

    monkeypatch.setattr(TaskCache, "put", interrupted)
    with pytest.raises(KeyboardInterrupt):
        evaluate(spec, few, out=tmp_path / "run")
    resumed = evaluate(spec, few, out=tmp_path / "run", jobs=2)
    assert len(set(saved)) == len(saved)
    assert resumed.to_dict()["scenarios"] == unbroken.to_dict()["scenarios"]


def test_the_fits_that_chose_the_features_are_kept(spec_of, monkeypatch):
    fit, made = fit_tasks.fit_until_sound, []
    monkeypatch.setattr(
        fit_tasks, "fit_until_sound", lambda *a, **k: made.append(k["seed"]) or fit(*a, **k)
    )
    monkeypatch.setattr(
        fitting, "nearly_normal", lambda *a: None
    )  # or kept draws take a chain more
    one_look = {"analyses.sizes": [40], "success.thresholds": 0.975, "simulation.trials": 500}
    result = evaluate(spec_of(TWO_ARMS), one_look)
    assert largest_error(result) < 0.01
    assert len(made) == len(set(made)) == result.diagnostics["fits"]


def least_squares(patients):
    signs = 2 * patients.in_arm("treatment") - 1
    return 2 * (signs * np.log(patients["y"])).mean(axis=1)


def test_good_features_are_kept_without_trying_others(spec_of, monkeypatch):
    class Summarised(Skewed):
        def summaries(self, patients):
            return {"difference": least_squares(patients)}

    monkeypatch.delattr(feature_choice, "data_of")
    assert largest_error(evaluate(spec_of(TWO_ARMS, Summarised), {"simulation.trials": 500})) < 0.01


def test_summaries_that_leave_the_interval_open_give_way(spec_of):
    """The t statistic determines the probability of H1, but not the posterior's scale."""

    class OnlyT(Skewed):
        def simulate(self, parameters, patients, rng):
            signal = parameters["b"].reshape(-1, 2)[:, :1] * patients.in_arm("treatment")
            return {"y": rng.lognormal(signal, parameters["b"].reshape(-1, 2)[:, 1:])}

        def summaries(self, patients):
            difference = least_squares(patients)
            return {
                "t": difference / np.sqrt(np.log(patients["y"]).var(axis=1) - difference**2 / 4)
            }

    program = PROGRAM.replace("b; }", "b; real s; }").replace(f"{SD})", "exp(s))")
    scenarios = {"null": {"b": [0, 1]}, "alternative": {"b": [1, 2]}}
    one_look = {"analyses.sizes": [40], "success.thresholds": 0.975, "scenarios": scenarios}
    result = evaluate(spec_of(TWO_ARMS, OnlyT, program), one_look)
    for name in scenarios:
        found = result.scenarios[name]["estimate"]["coverage"]
        assert found == pytest.approx(0.95, abs=4 * (0.95 * 0.05 / 4000) ** 0.5)
