"""What every built-in model must do, tried on its example through the Course protocol."""

import warnings

import numpy as np
import pytest
import stanli

from seqstan.engines.fitting import QUICK
from seqstan.errors import InputError
from seqstan.models import calls
from seqstan.models.registry import BUILT_IN
from seqstan.models.shared.guided import GuidedModel
from seqstan.models.shared.scenarios import period_weights, weighted
from seqstan.scales import to_scale
from seqstan.trial.patients import Patients
from tests.models.bench import ROOT, Bench

N = 100
pytestmark = pytest.mark.parametrize("name", BUILT_IN)


@pytest.fixture
def bench(name):
    return Bench(name, {"priors": None})


def test_it_describes_itself(name, bench):
    model = bench.model
    assert model.vectorised
    assert model.delta_label != "delta"
    assert model.label != type(model).__name__
    page = (ROOT / "docs" / "models" / f"{name}.md").read_text(encoding="utf-8")
    for key in (*model.Options.model_fields, *model.outcomes):
        assert f"`{key}" in page


def test_the_null_lies_on_a_bound(bench):
    delta = calls.delta(bench.model, bench.parameters(3, "null"))
    assert min(np.abs(delta - bound).max() for bound in bench.spec.hypothesis.interval) < 1e-12


def test_an_unknown_scenario_key_is_named(name):
    with pytest.raises(InputError, match=r"scenarios\.null\.colour = 1.*no such key"):
        Bench(name, {"scenarios.null.colour": 1})


def test_trials_follow_the_plan_and_the_seed(name, bench):
    course, looks = bench.model.course(bench.spec, N), bench.looks(N, 4)
    again = Bench(name, {"priors": None}).looks(N, 4)
    for look, repeat, plan in zip(looks, again, course.planned_sizes(), strict=True):
        trial = calls.one_trial(bench.model, look.patients, 3)
        assert course.size_of(trial) == plan.get("events", plan["total"])
        assert set(bench.model.arms) <= set(look.measures)
        for column, values in look.patients.items():
            np.testing.assert_array_equal(values, repeat.patients[column])


@pytest.mark.parametrize("scenario", ["null", "alternative"])
def test_the_estimate_finds_the_scenarios_delta(bench, scenario):
    model, trials = bench.model, 1000
    parameters = bench.parameters(trials, scenario)
    if isinstance(model, GuidedModel):  # its estimate shrinks, and is right only over the prior
        parameters = calls.sample_prior(model, trials, bench.rng)
    course, values = model.course(bench.spec, N), bench.spec.scenarios[scenario]
    parameters = weighted(parameters, lambda: period_weights(model, course, values))
    last = course.run(parameters, trials, bench.rng)[-1]
    found = calls.summaries(model, last.patients)
    truth = to_scale(model.delta_scale, calls.delta(model, parameters))
    errors = (found["estimate"] - truth) / found["standard_error"]
    # Four Monte Carlo errors, and for the mean a bias of the order of 1 / sqrt(patients).
    assert abs(errors.mean()) < 4 / trials**0.5 + 1.5 / (2.5 * N) ** 0.5
    assert errors.std() == pytest.approx(1, abs=4 / (2 * trials) ** 0.5)


def test_a_trials_summaries_do_not_depend_on_the_others(bench):
    patients = bench.looks(N, 30)[0].patients
    together = calls.summaries(bench.model, patients)
    alone = bench.summaries(calls.one_trial(bench.model, patients, 17))
    assert alone.keys() == together.keys()
    for key, values in together.items():
        assert alone[key] == pytest.approx(values[17], rel=1e-4, abs=1e-5), key


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("n", [2, 5, 40])
def test_summaries_survive_tiny_trials_and_wild_parameters(name, n):
    bench = Bench(
        name, {"priors": None, "analyses.randomization": "simple", "analyses.strata": None}
    )
    model, trials = bench.model, 300
    course = model.course(bench.spec, max(n, bench.spec.analyses.smallest_n))
    for parameters in (bench.parameters(trials), calls.sample_prior(model, trials, bench.rng)):
        assert not np.isnan(calls.delta(model, parameters)).any()
        for look in course.run(parameters, trials, bench.rng):
            found = calls.summaries(model, look.patients)
            assert all(np.isfinite(values).all() for values in found.values())
            assert (found["standard_error"] > 0).all()


def test_the_embedded_engine_compiles_all_of_the_program(bench):
    data = calls.stan_data(bench.model, bench.trial(N))
    with warnings.catch_warnings(record=True, action="always") as notes:
        stanli.Model(mir=stanli.stan_to_mir(bench.program.code), data=dict(data))
    assert [str(note.message) for note in notes] == []


def test_a_quick_fit_agrees_with_the_summaries_and_continues_the_trial(bench):
    model, futures = bench.model, 1000
    course, trial = model.course(bench.spec, N), bench.trial(N)
    fit = bench.fit(trial, draws=futures)
    now = {key: np.ravel(values)[0] for key, values in bench.summaries(trial).items()}
    delta = to_scale(model.delta_scale, fit.delta)
    assert fit.level == QUICK
    assert delta.mean() == pytest.approx(now["estimate"], abs=0.3 * now["standard_error"])
    assert delta.std() == pytest.approx(now["standard_error"], rel=0.12)

    final = course.finish(trial, fit.draws.flat(), futures, bench.rng)
    plan, then = course.planned_sizes()[-1], calls.summaries(model, final)
    assert course.size_of(calls.one_trial(model, final, 0)) == plan.get("events", plan["total"])
    # The laws of total expectation and variance hold only if `simulate` reads draws as Stan does.
    estimate, error = (then[k].reshape(futures, -1)[:, 0] for k in ("estimate", "standard_error"))
    assert estimate.mean() == pytest.approx(delta.mean(), abs=0.2 * delta.std())
    total = estimate.var() + np.mean(error**2)
    assert total == pytest.approx(delta.var(), rel=0.15)


def test_a_data_files_columns_are_enough(bench):
    model = bench.model
    if model.grouped:
        singles = Patients(model.arms, {"arm": np.arange(N)[np.newaxis] % len(model.arms)})
        patients = calls.simulate(model, bench.parameters(1), singles, bench.rng).select(0)
        simulated = patients.summed_by_arm()
    else:
        patients = simulated = bench.trial(N)
    in_file = ("arm", *model.outcomes, *model.covariates.names)
    real = Patients(model.arms, {"arm": patients["arm"]})
    real = real.with_arrays({column: patients[column] for column in in_file})
    observed = model.course(bench.spec, N).observe(real)
    expected = calls.stan_data(model, simulated)
    for key, value in calls.stan_data(model, observed).items():
        np.testing.assert_allclose(value, expected[key], rtol=1e-7, atol=1e-9, err_msg=key)
