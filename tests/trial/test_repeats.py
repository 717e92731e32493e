"""Two data sets are one only if Stan and the simulator cannot tell them apart."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

import seqstan
from seqstan.models import calls
from seqstan.models.registry import BUILT_IN
from seqstan.simulation.job import Job
from seqstan.simulation.repeats import data_set_keys
from seqstan.simulation.study import prepare_study
from seqstan.trial.patients import Patients
from tests.models.bench import Bench, both_scenarios

STAN = """
data { int wins; int losses; }
parameters { real<lower=0, upper=1> p; }
model { wins ~ binomial(wins + losses, p); }
generated quantities { real delta = p - 0.5; }
"""
PREDICTIVE = {"analyses.sizes": [4, 8], "failure": {"on": "predictive", "thresholds": 0.1}}


class Pairs(seqstan.Model):
    """Each second patient is matched with the one before, so the order of the rows matters."""

    arm_counts, vectorised = (1,), True

    def simulate(self, parameters, patients, rng):
        shape = (*patients.shape[:-1], patients.size // 2)
        differ, win, both = (rng.random(shape) < p for p in (0.3, parameters["p"], 0.5))
        pair = np.stack([np.where(differ, win, both), np.where(differ, ~win, both)], axis=-1)
        return {"outcome": pair.reshape(patients.shape)}

    def stan_data(self, patients):
        first, second = patients["outcome"][..., ::2], patients["outcome"][..., 1::2]
        return {"wins": (first > second).sum(axis=-1), "losses": (first < second).sum(axis=-1)}

    def delta(self, parameters):
        return parameters["p"] - 0.5

    def summaries(self, patients):
        return self.stan_data(patients)


@pytest.fixture
def spec(tmp_path):
    model = Pairs()
    model.stan_file = tmp_path / "pairs.stan"
    model.stan_file.write_text(STAN, encoding="utf-8")
    return {
        "model": {"object": model},
        "hypothesis": {"lower": 0.0},
        "analyses": {"sizes": [4]},
        "scenarios": {"alternative": {"p": 0.8}},
        "success": {"thresholds": 0.85},
    }


def distinct(spec, overrides, outcomes):
    study = prepare_study(spec, overrides)
    job = Job(study.spec, study.model, study.program, study.engine, study.spec.analyses.sizes[0])
    return len(set(data_set_keys(job, Patients(job.model.arms, {"arm": 0, "outcome": outcomes}))))


def every(size):
    return np.array(list(product((0, 1), repeat=size)))


@pytest.mark.parametrize("vectorised", [True, False])
def test_data_sets_are_one_when_stan_gets_the_same_data_and_no_future_is_drawn(spec, vectorised):
    spec["model"]["object"].vectorised = vectorised
    assert distinct(spec, {}, every(4)) == 6  # wins and losses, of two pairs at most
    assert distinct(spec, PREDICTIVE, every(8)) == 15


def test_data_sets_that_will_be_continued_are_one_only_if_all_their_rows_are(spec):
    assert distinct(spec, PREDICTIVE, np.vstack([every(4), every(4)])) == 16


def test_continuous_rows_in_another_order_are_another_data_set(spec):
    assert distinct(spec, {}, np.array([[0.1, 0.2, 0.3, 0.4], [0.2, 0.1, 0.3, 0.4]])) == 2


def test_matched_pairs_get_their_exact_power(spec):
    effort = {"simulation": {"trials": 4000, "method": "mcmc"}, "analyses.sizes": [8]}
    result = seqstan.evaluate(spec, effort, jobs=1, progress=False)
    wins, losses = np.indices((5, 5))
    chance = stats.binom.pmf(wins + losses, 4, 0.3) * stats.binom.pmf(wins, wins + losses, 0.8)
    exact = chance[stats.beta.sf(0.5, wins + 1, losses + 1) >= 0.85].sum()
    found = result.scenarios["alternative"]["success"][-1]
    assert found == pytest.approx(exact, abs=4 * (exact * (1 - exact) / 4000) ** 0.5)


@pytest.mark.parametrize("name", [name for name in BUILT_IN if not Bench(name).model.grouped])
def test_a_built_in_model_cannot_tell_its_patients_order(name):
    bench = Bench(name)
    trial = bench.trial(60)
    shuffled = trial.select(bench.rng.permutation(trial.size))
    first, second = (calls.stan_data(bench.model, one) for one in (trial, shuffled))
    for variable, values in first.items():
        np.testing.assert_allclose(second[variable], values, rtol=1e-7, atol=1e-7, err_msg=variable)


def test_a_built_in_models_discrete_data_are_one_in_any_order():
    covariates = {"covariates.age": "bernoulli(0.5)"} | both_scenarios(age_coefficient=0.1)
    bench = Bench("logistic", covariates)
    job, patients = job_of(bench, 4), bench.looks(4, 2000)[0].patients
    rows = np.stack([patients[name] for name in ("arm", "age", "severe", "outcome")], axis=2)
    contents = [tuple(sorted(map(tuple, trial))) for trial in rows.tolist()]
    keys = data_set_keys(job, patients).tolist()
    assert len(set(keys)) == len(set(contents)) == len(set(zip(keys, contents, strict=True))) < 2000


@pytest.mark.parametrize("name", ["weibull", "logistic", "repeated_measures"])
def test_continuous_data_keep_their_key_in_any_company_and_lose_it_with_any_value(name):
    bench = Bench(name)
    job, patients = job_of(bench, 30), bench.looks(30, 9)[0].patients
    keys = data_set_keys(job, patients)
    assert (data_set_keys(job, patients.select([7, 2])) == keys[[7, 2]]).all()
    copies, rows = patients.select([0] * 30), np.arange(30)
    for column in set(copies) - {"calendar_time"}:
        values = np.array(copies[column])
        values[rows, rows] = values[rows, rows] == 0
        changed = data_set_keys(job, copies.with_columns({column: values}))
        assert len({keys[0], *changed}) == 31, column


def job_of(bench, n):
    return Job(bench.spec, bench.model, bench.program, "embedded", n)
