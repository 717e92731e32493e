"""One arm's event times against a goal. A flat prior on the log hazard gives a gamma posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqstan
from seqstan.models import calls
from seqstan.models.registry import build_model
from tests.follow_up.designs import LOW_EFFORT, evaluate
from tests.interim.trials import design_of
from tests.models import test_contract
from tests.models.bench import Bench

MEDIAN = {
    "model": {"name": "weibull", "arms": 1, "shape": 1},
    "hypothesis": {"lower": 6},
    "analyses": {"count": "events", "sizes": [40]},
    "accrual": {"patients": 60, "duration": 12},
    "scenarios": {"null": {"median": 6}, "alternative": {"median": 9}},
    "success": {"thresholds": [0.95]},
}
BY_A_YEAR = {
    "model.event_by": 12,
    "hypothesis": {"upper": 0.75},
    "scenarios": {"null": {"event_probability": 0.75}, "alternative": {"median": 9}},
}


@pytest.mark.parametrize("changes", [{}, BY_A_YEAR], ids=["median", "chance of an event"])
def test_an_exponential_design_has_the_closed_form(changes):
    """At the 40th event the hazard times the exposure is Gamma(40, 1), however patients enter."""
    result = evaluate(MEDIAN, changes | {"simulation": {"trials": 20_000, **LOW_EFFORT}})
    for name, median in (("null", 6), ("alternative", 9)):
        exact = stats.gamma.sf(stats.gamma.ppf(0.95, 40) * 6 / median, 40)
        error = (exact * (1 - exact) / 20_000) ** 0.5
        assert result["scenarios"][name]["success"][-1] == pytest.approx(exact, abs=4 * error)


@pytest.mark.slow
def test_a_boundary_between_two_counts_of_events_is_stated():
    """At this interim nearly every trial with three events meets the rule, and none with four."""
    threshold = 0.99492
    changes = {
        "model.event_by": 12,
        "hypothesis": {"upper": 0.2},
        "analyses": {"sizes": [86, 172]},
        "accrual": {"rate": 6, "follow_up": 12, "dropout": 0.05, "dropout_per": 12},
        "scenarios": {
            "null": {"event_probability": 0.2},
            "alternative": {"event_probability": 0.11},
        },
        "success": {"thresholds": [threshold, 0.975]},
        "simulation": {"trials": 40_000, **LOW_EFFORT},
    }
    first = evaluate(MEDIAN, changes).estimate_boundaries[0]
    events = stats.gamma([3, 4])
    low, high = 1 - 0.8 ** (events.median() / events.ppf(threshold))
    assert (first["analysis"], first["met"]) == (1, "below")
    assert low < first["estimate"] < high


def test_a_weibull_posterior_agrees_with_quadrature(light):
    rng = np.random.default_rng(1)
    event_time, followed = 10 * rng.weibull(1.5, 30), rng.uniform(1, 14, 30)
    time, event = np.minimum(event_time, followed), event_time < followed
    changes = BY_A_YEAR | {"model.shape": None, "analyses.sizes": [int(event.sum())]}
    changes["scenarios"] = {"null": {"event_probability": 0.75, "shape": 1.2}}
    data = pd.DataFrame({"time": time, "event": event.astype(int)})
    found = seqstan.analyze(design_of(MEDIAN, changes), data, jobs=1, progress=False)

    shape = np.exp(np.linspace(-1.5, 2, 300))[:, None, None]
    log_hazard = np.log(np.log(4)) + (np.arange(-300, 200) + 0.5)[:, None] / 100  # at a year
    log_median = np.log(12) + (np.log(np.log(2)) - log_hazard) / shape
    cumulative = np.exp(log_hazard) * (time / 12) ** shape
    log_density = (event * np.log(shape * cumulative) - cumulative).sum(axis=2, keepdims=True)
    log_density -= np.log(shape) ** 2 / 2 + (log_median / 10) ** 2 / 2 + np.log(shape)
    mass = np.exp(log_density - log_density.max()).sum(axis=(0, 2))
    assert found["posterior_probability"] == pytest.approx(mass[:300].sum() / mass.sum(), abs=0.001)


def test_following_up_the_enrolled_is_the_last_analysis_of_a_smaller_trial():
    changes = {"analyses": {"sizes": [20, 80]}, "success.thresholds": 0.9}
    changes["accrual"] = {"rate": 4, "delay": 2, "final_follow_up": 6}
    study = seqstan.Spec.load(MEDIAN, changes)
    course, rng = build_model(study).course(study, 20), np.random.default_rng(1)
    parameters = {"median": np.full(3000, 6.0), "shape": np.ones(3000)}
    look = course.run(parameters, 3000, rng, follow_up=True)[0]
    # The 28th patient enrols at the interim, at time 7, and the trial ends 6 later.
    expected = (1 - 0.5 ** ((13 - np.arange(1, 29) / 4) / 6)).sum()
    assert look.followed_up["event"].sum(axis=1).mean() == pytest.approx(expected, abs=0.2)
    few = {name: values[:10] for name, values in parameters.items()}
    ends = [
        course.finish(look.patients.trial(i), few, 10, rng, enrolling=False) for i in range(300)
    ]
    assert {(end.size, end["calendar_time"].max()) for end in ends} == {(28, 13)}
    assert np.mean([end["event"].sum(axis=1) for end in ends]) == pytest.approx(expected, abs=0.4)


def test_a_chance_needs_its_time():
    with pytest.raises(seqstan.InputError, match="Give event_by"):
        evaluate(MEDIAN, {"scenarios.null": {"event_probability": 0.5}})


@pytest.mark.parametrize("event_by", [None, 9])
def test_a_piecewise_posterior_agrees_with_gamma_draws(light, event_by):
    rng = np.random.default_rng(1)
    event_time, followed = rng.exponential(10, 90), rng.uniform(1, 14, 90)
    time, event = np.minimum(event_time, followed), event_time < followed
    changes = {
        "model": {"name": "piecewise_exponential", "arms": 1, "cut_points": [3]},
        "model.event_by": event_by,
        "hypothesis": {"upper": 0.6} if event_by else {"lower": 6},
        "analyses.sizes": [int(event.sum())],
        "scenarios": {"other": {"hazards": [0.1, 0.1]}},
    }
    data = pd.DataFrame({"time": time, "event": event.astype(int)})
    found = seqstan.analyze(design_of(MEDIAN, changes), data, jobs=1, progress=False)
    early = rng.gamma(np.sum(event & (time <= 3)), 1 / np.minimum(time, 3).sum(), 200_000)
    late = rng.gamma(np.sum(event & (time > 3)), 1 / (time - 3).clip(0).sum(), 200_000)
    exact = np.mean(3 * early + ((event_by or 6) - 3) * late < -np.log(0.4 if event_by else 0.5))
    # Four errors of the draws, and 0.003 for a prior that is not quite flat.
    assert found["posterior_probability"] == pytest.approx(exact, abs=0.007)


@pytest.mark.parametrize("event_by", [None, 12])
@pytest.mark.parametrize(
    ("model", "truth"),
    [
        ({"name": "weibull"}, {"median": 9, "shape": 1.4}),
        ({"name": "piecewise_exponential", "cut_points": [3]}, {"hazards": [0.1, 0.06]}),
    ],
)
def test_one_arm_keeps_the_contract_of_a_model(model, truth, event_by):
    changes = {"scenarios": {"alternative": truth}, "hypothesis": {"lower": 0.1}}
    changes |= {"success": {"thresholds": 0.9}, "failure": None}
    changes |= {"model": model | {"arms": 1}, "model.event_by": event_by}
    bench = Bench("weibull", changes)
    test_contract.test_a_quick_fit_agrees_with_the_summaries_and_continues_the_trial(bench)
    course = bench.model.course(bench.spec, 2)
    for look in course.run(calls.sample_prior(bench.model, 200, bench.rng), 200, bench.rng):
        assert (calls.summaries(bench.model, look.patients)["standard_error"] > 0).all()
