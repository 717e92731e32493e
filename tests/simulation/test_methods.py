"""The two methods against each other, and against exact probabilities."""

import numpy as np
import pytest
from scipy.special import logit, ndtr, ndtri

import seqstan
from scripts.validate_surrogate import compare
from seqstan.parallel.runner import Runner
from seqstan.planning import planner
from tests.binomial_designs import binomial, example
from tests.exact import ExactTrial

FINAL = 0.95
FIXED = {
    "success": {"thresholds": [0.995, 0.984, FINAL]},
    "failure": {"on": "predictive", "thresholds": [0.025, 0.08]},
}


def probits(simulation, statistic, analysis):
    """Each trial's estimate, its error, its place in an exact table, and whether it was fitted."""
    rows = np.concatenate([trials.rows[analysis] for trials in simulation.scenarios.values()])
    estimates = simulation.estimates(statistic, analysis, logit(FINAL))
    counts = tuple(simulation.analyses[analysis].tallies[rows, :2].T)
    return estimates.z[rows], estimates.whole_error[rows], counts, estimates.fitted[rows]


@pytest.mark.slow
def test_mcmc_and_the_surrogate_agree_trial_by_trial_and_with_enumeration():
    spec = example("mpox_d1") | FIXED
    exact = ExactTrial(spec, 156)
    small = {"trials": 20, "futures": 200, "draws": 500}
    nested, served = (
        seqstan.evaluate(spec, {"simulation": small | more}, n=156, progress=False).simulations[-1]
        for more in ({"method": "mcmc"}, {"draws": 2000, "training": 0.3})
    )
    cases = [("posterior", t, exact.posterior(t + 1)) for t in range(3)]
    cases += [("predictive", t, exact.predictive(t + 1, FINAL)) for t in range(2)]
    for statistic, analysis, table in cases:
        (a, a_error, counts, _), (b, b_error, same, fitted) = (
            probits(simulation, statistic, analysis) for simulation in (nested, served)
        )
        np.testing.assert_array_equal(counts, same)
        true = ndtri(table[counts])
        inside = np.abs(true) < 2.3
        # In a table of counts, a row without a fit claims only its side of the threshold.
        rule = FIXED["success" if statistic == "posterior" else "failure"]
        threshold = ndtri(rule["thresholds"][analysis])
        np.testing.assert_array_equal(b >= threshold, true >= threshold)
        pairs = (a - b, np.hypot(a_error, b_error), inside & fitted), (a - true, a_error, inside)
        for gap, error, judged in pairs:
            scores = gap[judged] / error[judged]
            assert np.abs(scores).max() < 4.5 and np.sqrt(np.mean(scores**2)) < 1.6
        assert np.abs(ndtr(b) - table[counts]).max() < 0.08


def test_identical_data_sets_are_fitted_once():
    tables = {"hypothesis": {"lower": 0.3}, "analyses": {"sizes": [5, 10]}}
    failure = {"on": "predictive", "thresholds": 0.1}
    spec = binomial((0.3,), (0.7,), success={"thresholds": 0.9}, failure=failure, **tables)
    result = seqstan.evaluate(spec, {"simulation.method": "mcmc"}, jobs=1, progress=False)
    assert result.stan_fits == 6 + 11
    true = ExactTrial(spec).operating("null", [0.9, 0.9], [0.1])
    found = result.scenarios["null"]
    assert (np.abs(found["success"] - true["success"]) < 4 * np.array(found["success_se"])).all()


@pytest.mark.parametrize(("name", "words"), [("logistic", "about"), ("adaptive", "up to")])
def test_a_long_mcmc_run_is_announced_before_it_starts(monkeypatch, capsys, name, words):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(planner.Simulator, "simulate", interrupt)
    spec = example(name)
    with pytest.raises(KeyboardInterrupt):
        seqstan.evaluate(spec, {"simulation.method": "mcmc"}, n=60, jobs=1, progress=False)
    assert f'method = "mcmc" will take {words}' in capsys.readouterr().err


@pytest.mark.slow
def test_the_result_does_not_depend_on_jobs():
    cheap = {"simulation": {"trials": 60_000, "training": 0.1, "draws": 500, "futures": 100}}
    one, two = (
        seqstan.evaluate(
            example("mpox_d1") | FIXED, cheap, n=12, jobs=jobs, progress=False
        ).to_dict()
        for jobs in (1, 2)
    )
    assert one == two


@pytest.mark.slow
def test_an_examples_surrogate_agrees_with_plain_fits_of_fresh_trials():
    assert compare("ordinal", trials=200, interims=6, futures=60, runner=Runner(1))
