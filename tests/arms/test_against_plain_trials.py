"""Every kind of rule against a plain simulation, within four standard errors of both."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from tests.arms import plain
from tests.arms.designs import BINARY, DOSES, MAMS, by_arm, evaluate

TRIALS, PLAIN = 16_000, 200_000
MEANS = np.array([0.45, 0.2, 0.0, 0.0])
NORMAL = MAMS | {
    "analyses": {"sizes": [144, 288, 432]},
    "scenarios": {"mixed": by_arm(*MEANS.tolist())},
    "success": {"thresholds": [0.999, 0.995, 0.98]},
    "simulation": {"trials": TRIALS, "training": 0.3},
}


def below(threshold):
    return lambda z, sizes, staying, t: ndtr(z) < threshold


def agrees(found, expected, trials=PLAIN):
    expected = np.asarray(expected)
    return (np.abs(found - expected) < 4 * plain.error_of(expected, TRIALS, trials)).all()


def check(scenario, won, lost, sizes):
    arms = list(scenario["arms"].values())
    assert agrees([arm["success"][-1] for arm in arms], won.mean(axis=0), len(won))
    assert agrees([arm["failure"][-2] for arm in arms], lost.mean(axis=0), len(won))
    assert agrees(scenario["success"][-1], won.any(axis=1).mean(), len(won))
    found = [scenario["expected_sizes"][arm] for arm in DOSES]
    error = sizes.std(axis=0) * np.sqrt(1 / TRIALS + 1 / len(won))
    assert (np.abs(found - sizes.mean(axis=0)) < 4 * error + 1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("places", "stops"), [("lost", "arm"), ("shared", "trial"), ("shared", "arm")]
)
def test_places_and_what_success_stops(places, stops):
    overrides = {
        "analyses.dropped_places": places,
        "success.stops": stops,
        "search.power_of": "all",
    }
    scenario = evaluate(NORMAL, overrides)["scenarios"]["mixed"]
    rules = (NORMAL["success"]["thresholds"], below(0.5), PLAIN)
    options = {"shared": places == "shared", "stops_trial": stops == "trial"}
    won, lost, sizes = plain.normal_trials(MEANS, 36, *rules, **options)
    check(scenario, won, lost, sizes)
    assert agrees(scenario["familywise_error"], won[:, 2].mean())
    assert agrees(scenario["power"], won[:, :2].all(axis=1).mean())


@pytest.mark.slow
@pytest.mark.parametrize("places", ["lost", "shared"])
def test_dropping_on_the_predictive_probability(places):
    def unlikely(z, sizes, staying, t):
        later = 36 * (2 - t) * (4 / staying.sum(axis=1, keepdims=True).clip(1) if shared else 1)
        now, final = (1 / n[:, :-1] + 1 / n[:, -1:] for n in (sizes, sizes + later))
        return ndtr((z * np.sqrt(now) - ndtri(0.98) * np.sqrt(final)) / np.sqrt(now - final)) < 0.1

    shared, failure = places == "shared", {"on": "predictive", "thresholds": 0.1}
    result = evaluate(
        NORMAL | {"failure": failure}, {"analyses.dropped_places": places, "simulation.training": 1}
    )
    rules = (NORMAL["success"]["thresholds"], unlikely, PLAIN)
    check(result["scenarios"]["mixed"], *plain.normal_trials(MEANS, 36, *rules, shared=shared))


@pytest.mark.slow
@pytest.mark.parametrize(
    "success",
    [{"alpha": 0.05, "spending": "pocock"}, {"alpha": 0.05, "thresholds": [0.999, 0.99, 0.95]}],
    ids=["spent", "scaled"],
)
def test_calibrated_thresholds_hold_alpha_under_each_null_and_spend_beta(success):
    truths = {"null": [0, 0, 0, 0], "partial": [0, 0, -1, 0], "alternative": [0.4, 0.2, 0, 0]}
    spec = NORMAL | {
        "scenarios": {name: by_arm(*means) for name, means in truths.items()},
        "success": success | {"under": ["null", "partial"]},
        "failure": {"beta": [0.02, 0.05]},
    }
    result = evaluate(spec, {"analyses.dropped_places": "shared", "search.power_of": "low"})
    thresholds, limits = (result[rule]["thresholds"] for rule in ("success", "failure"))

    def run(name, obey):
        def drop(z, sizes, staying, t):
            return obey & (ndtr(z) < limits[t])

        return plain.normal_trials(np.array(truths[name]), 36, thresholds, drop, PLAIN, shared=True)

    errors = [
        run(k, obey)[0].any(axis=1).mean() for k in ("null", "partial") for obey in (True, False)
    ]
    assert agrees(max(errors), 0.05)
    assert agrees(run("alternative", True)[1][:, 0].mean(), 0.05)


def test_tied_arms_go_on_and_every_arm_can_be_dropped_at_once():
    """An arm that ties with the control has a probability of exactly 0.5, which is not below it."""
    result = evaluate(BINARY, {"simulation.trials": TRIALS})
    null, counts = result["scenarios"]["null"], stats.binom(10, 0.3)
    chances, behind = counts.pmf(np.arange(11)), counts.cdf(np.arange(11) - 1)
    assert agrees([arm["failure"][0] for arm in null["arms"].values()], chances @ behind)
    assert agrees(null["failure"][0], chances @ behind**3)
    assert null["maximum_sizes"]["total"] == 80
    assert result["warnings"] == []


def test_no_events_in_any_arm_and_an_arm_without_patients():
    overrides = {
        "scenarios.null": by_arm(0, 0, 0, 0),
        "analyses.allocation": ["0:1:1:1", "1:1:1:1"],
        "analyses.sizes": [30, 70],
        "failure.thresholds": 0.6,
        "simulation.trials": 100,
    }
    null = evaluate(BINARY, overrides)["scenarios"]["null"]
    # The empty arm has 11/12, from its prior. The others tie with the control, and are dropped.
    assert [arm["failure"][0] for arm in null["arms"].values()] == [0, 1, 1]
    assert null["expected_sizes"] == {
        "total": 50,
        "low": 10,
        "middle": 10,
        "high": 10,
        "control": 20,
    }


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [0.4, None])
def test_adaptive_allocation_against_a_control(fixed):
    rates, trials, rng = np.array([0.25, 0.35, 0.5, 0.3]), 20_000, np.random.default_rng(3)
    adaptive = {"power": 1, "least": 0.1} | ({"control": fixed} if fixed else {})
    spec = BINARY | {
        "analyses": {"sizes": [100, 200, 300], "randomization": "simple", "adaptive": adaptive},
        "scenarios": {"mixed": by_arm(*rates.tolist())},
        "success": {"thresholds": 0.99},
        "failure": {"thresholds": 0.1},
    }
    scenario = evaluate(spec, {"simulation.trials": TRIALS})["scenarios"]["mixed"]

    sizes, responses = np.zeros((2, trials, 4), int)
    staying, shares = np.ones((trials, 4), bool), np.full((trials, 4), 0.25)
    won, lost = np.zeros((2, trials, 3), bool)
    for t in range(3):
        new = rng.multinomial(100 * staying.any(axis=1), shares)
        sizes, responses = sizes + new, responses + rng.binomial(new, rates)
        control = responses[:, 3], sizes[:, 3]
        beats = np.column_stack(
            [plain.beta_beats(responses[:, k], sizes[:, k], *control) for k in range(3)]
        )
        won |= staying[:, :3] & (beats >= 0.99)
        lost |= staying[:, :3] & (beats < 0.1) & (t < 2)
        staying[:, :3] &= ~lost
        staying[won.any(axis=1) | lost.all(axis=1)] = False
        free = staying & [True, True, True, not fixed]
        best = plain.beta_best(responses, sizes, free)
        for i in np.flatnonzero(staying.any(axis=1)):
            own, set_ = free[i].copy(), np.array([0, 0, 0, fixed or 0], float)
            while (short := own & ((1 - set_.sum()) * best[i] < 0.1 * best[i, own].sum())).any():
                set_[short], own = 0.1, own & ~short
            shares[i] = set_ + (1 - set_.sum()) * own * best[i] / best[i, own].sum()
    check(scenario, won, lost, sizes)


@pytest.mark.slow
@pytest.mark.parametrize("places", ["lost", "shared"])
def test_survival_by_events(places):
    """With an exponential model and flat priors, a ratio of hazards has an F distribution."""
    hazards, trials, rng = (
        np.log(2) / 10 * np.array([0.6, 1.0, 1.0]),
        20_000,
        np.random.default_rng(4),
    )
    spec = {
        "model": {"name": "weibull", "shape": 1, "arms": ["good", "inert", "control"]},
        "priors": {"hazard_ratio": "lognormal(0, 100)"},
        "hypothesis": {"upper": 1},
        "analyses": {"sizes": [60, 180], "count": "events", "dropped_places": places},
        "accrual": {"patients": 300, "duration": 30},
        "scenarios": {"mixed": {"control_median": 10, "good": 0.6, "inert": 1}},
        "success": {"thresholds": [0.999, 0.98]},
        "failure": {"thresholds": 0.5},
    }
    scenario = evaluate(spec, {"simulation.trials": TRIALS})["scenarios"]["mixed"]

    entry, ends = np.arange(1, 301) / 10, []
    for _ in range(trials):
        arm = rng.permuted(np.tile([0, 0, 1, 1, 2, 2], (50, 1)), axis=1).ravel()
        unit, filled, staying = rng.exponential(size=300), np.ones(300, bool), np.ones(2, bool)
        for target, threshold in ((60, 0.999), (180, 0.98)):
            exit_ = np.where(filled, entry + unit / hazards[arm], np.inf)
            now = np.sort(exit_)[int(np.ceil(target * filled.mean() - 1e-9)) - 1]
            events = np.bincount(arm, exit_ <= now)
            rates = events / np.bincount(arm, (np.minimum(exit_, now) - entry).clip(0) * filled)
            lower = stats.f.cdf(rates[2] / rates[:2], 2 * events[:2], 2 * events[2])
            won = staying & (lower >= threshold)
            staying &= (lower >= 0.5) | (target == 180)
            if won.any() or not staying.any() or target == 180:
                break
            later, kept = entry > now, np.flatnonzero([*staying, True])
            if places == "lost":
                filled = ~later | np.isin(arm, kept)
            elif not staying.all():
                arm[later] = np.resize(rng.permutation(kept), later.sum())
        ends.append([*won, *~staying, now, np.sum(filled & (entry <= now))])
    ends = np.array(ends)
    arms = list(scenario["arms"].values())
    found = [*(arm["success"][-1] for arm in arms), *(arm["failure"][0] for arm in arms)]
    assert agrees(found, ends[:, :4].mean(axis=0), trials)
    errors = ends[:, 4:].std(axis=0) * np.sqrt(1 / TRIALS + 1 / trials)
    found = [scenario["expected_duration"], scenario["expected_n"]]
    assert (np.abs(found - ends[:, 4:].mean(axis=0)) < 4 * errors).all()
