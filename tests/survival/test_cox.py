"""The Cox model, against statsmodels and against plain trials with a log-rank test."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg

import seqstan
from seqstan.engines.choice import approximate
from seqstan.models import calls
from tests.models.bench import Bench, only_scenario
from tests.survival.test_posteriors import DRAWS, assert_moments

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TRUTH = {"control_hazards": [0.1], "hazard_ratio": 0.6, "region_coefficient": [0, 1, -1]}
FLAT = {"hazard_ratio": "lognormal(0, 100)"}


def tied_trial(ties, adjusted, events=120):
    """Events are seen at visits, so that most share their time with a dozen others."""
    changes = only_scenario(**TRUTH, prior_therapy_coefficient=0.5) | {
        "model.strata": ["region"] if adjusted else ["region", "prior_therapy"],
        "model.ties": ties,
        "priors": FLAT | ({"prior_therapy_coefficient": "normal(0, 100)"} if adjusted else {}),
        "accrual.visit_every": 4,
    }
    bench = Bench("cox", changes)
    trial = calls.one_trial(bench.model, bench.looks(events, 1, "other")[0].patients, 0)
    design = np.column_stack([trial.in_arm("treatment"), trial["prior_therapy"]])[:, : 1 + adjusted]
    strata = trial["region"] + 3 * trial["prior_therapy"] * (not adjusted)
    return bench, trial, PHReg(trial["time"], design, trial["event"], strata=strata, ties=ties)


@pytest.mark.parametrize("adjusted", [False, True])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_mode_and_the_summaries_are_statsmodels_estimates(ties, adjusted):
    bench, trial, regression = tied_trial(ties, adjusted)
    assert len(np.unique(trial["time"][trial["event"] > 0])) < trial["event"].sum() / 15
    expected, summaries = regression.fit(), bench.summaries(trial)
    mode = approximate("embedded", bench.program, calls.stan_data(bench.model, trial))
    for estimate, error in (
        (mode.centre[0], mode.spread[0]),
        (summaries["estimate"], summaries["standard_error"]),
    ):
        assert estimate == pytest.approx(expected.params[0], abs=0.005 * expected.bse[0])
        assert error == pytest.approx(expected.bse[0], rel=0.005)


def test_the_posterior_of_few_events_follows_the_partial_likelihood():
    bench, trial, regression = tied_trial("efron", False, events=15)
    grid = np.linspace(-8, 6, 281)
    weights = np.exp([regression.loglike(np.array([value])) for value in grid])
    assert_moments(np.log(bench.fit(trial, DRAWS).delta), grid, weights / weights.sum())


def test_each_stratum_gets_its_own_baseline_with_its_uncertainty():
    bench = Bench("cox", only_scenario(**TRUTH))
    trial = calls.one_trial(bench.model, bench.looks(1500, 1, "other")[-1].patients, 0)
    logs = np.log(bench.fit(trial).draws.flat()["baseline_hazards"])
    truth = np.log(0.1) + np.repeat([0, 1, -1], 2) - (0.3 - 0.2)
    scores = (logs.mean(axis=0) - truth[:, np.newaxis]) / logs.std(axis=0)
    assert stats.chi2.sf(np.sum(scores**2), scores.size) == pytest.approx(0.5, abs=0.4995)


def log_rank_trials(hazard_ratios, trials, patients=300, events=(100, 200)):
    """The z of a stratified log-rank test at each analysis, with an effect that changes at 3."""
    rng, shape = np.random.default_rng(2), (trials, patients)
    entry = rng.exponential(12 / patients, shape).cumsum(axis=1)
    treated, stratum = rng.random(shape) < 0.5, rng.random(shape) < 0.4
    early, late = (0.08 * np.exp(stratum - 0.4) * np.where(treated, r, 1) for r in hazard_ratios)
    hazard = rng.exponential(size=shape)
    time = np.where(hazard < 3 * early, hazard / early, 3 + (hazard - 3 * early) / late)
    for now in np.sort(entry + time, axis=1).T[np.subtract(events, 1), :, np.newaxis]:
        order = np.argsort(-np.minimum(time, now - entry), axis=1)
        died, arm, own = (
            np.take_along_axis(v, order, 1) for v in (entry + time <= now, treated, stratum)
        )
        share = sum(
            (own == k) * ((own == k) & arm).cumsum(1) / (own == k).cumsum(1).clip(1) for k in (0, 1)
        )
        yield (died * (share - arm)).sum(axis=1) / np.sqrt((died * share * (1 - share)).sum(axis=1))


@pytest.mark.slow
def test_a_design_agrees_with_the_log_rank_test():
    truths = {"null": [1, 1], "delayed": [0.9, 0.55]}
    scenario = {"control_hazards": [0.08], "effect_changes": [3], "ill_coefficient": 1}
    spec = {
        "model": {"name": "cox", "strata": ["ill"]},
        "covariates": {"ill": "bernoulli(0.4)"},
        "hypothesis": {"upper": 1},
        "analyses": {"count": "events", "sizes": [100, 200], "randomization": "simple"},
        "accrual": {"patients": 300, "duration": 12, "random": True},
        "scenarios": {name: scenario | {"hazard_ratio": each} for name, each in truths.items()},
        "success": {"thresholds": [0.995, 0.977]},
        "simulation": {"trials": 50_000, "training": 0.5},
    }
    result = seqstan.evaluate(spec, jobs=1, progress=False)
    for name, ratios in truths.items():
        first, last = log_rank_trials(ratios, 40_000)
        early = first > stats.norm.ppf(0.995)
        expected = [early.mean(), np.mean(early | (last > stats.norm.ppf(0.977)))]
        assert result.scenarios[name]["success"] == pytest.approx(expected, abs=0.01)
