"""The enumerator against published figures, adaptive quadrature and a plain simulation."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, special, stats

from tests.exact import ExactTrial, smallest_n

EXAMPLES = Path(__file__).parents[1] / "examples"


def example(name, **tables):
    return tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")) | tables


# From a separate enumeration of the designs of Hagar, Golchi and Klein (arXiv 2504.00856):
# n, success thresholds, failure thresholds, success under H1, failure under H0.
MPOX = {
    "d1": (
        156,
        [0.9949, 0.9839, 0.9498],
        [0.0252, 0.0804],
        [0.1239, 0.5129, 0.8519],
        [0.3896, 0.8363],
    ),
    "d2": (
        182,
        [0.9983, 0.9959, 0.9847],
        [0.0502, 0.1243],
        [0.1466, 0.5382, 0.8510],
        [0.4200, 0.8478],
    ),
    "d3": (
        236,
        [0.9987, 0.9948, 0.9773],
        [0.0193, 0.0837],
        [0.0962, 0.4803, 0.8507],
        [0.2489, 0.7934],
    ),
    "d4": (
        201,
        [0.9947, 0.9845, 0.9518],
        [0.0179, 0.0581],
        [0.2190, 0.6031, 0.8531],
        [0.3410, 0.8118],
    ),
    "d5": (151, [0.9949, 0.9838, 0.9491], None, [0.1139, 0.5039, 0.8521], [0, 0]),
}


@pytest.mark.parametrize("design", MPOX)
def test_mpox_designs(design):
    n, gamma, rho, success, failure = MPOX[design]
    trial = ExactTrial(example(f"mpox_{design}"), n)
    thresholds = trial.calibrate()
    assert thresholds[0] == approx(gamma, abs=1e-4)
    assert thresholds[1] == (rho and approx(rho, abs=2e-4))
    assert trial.operating("alternative", *thresholds)["success"] == approx(success, abs=1e-4)
    assert trial.operating("null", *thresholds)["failure"][:2] == approx(failure, abs=1e-4)


def test_smallest_n():
    assert smallest_n(example("mpox_d1"), range(153, 158)) == 156
    assert smallest_n(example("mpox_d1"), [20]) is None


def test_single_data_sets():
    trial = ExactTrial(example("mpox_d1"), 156)
    assert trial.sizes == [(104, 52), (182, 130), (260, 208)]
    for analysis, counts, posterior, predictive in [
        (1, (80, 38), 0.798049, 0.3610),
        (1, (88, 33), 0.998083, 0.9918),
        (1, (72, 40), 0.220105, 0.0053),
        (2, (146, 91), 0.986777, 0.9411),
    ]:
        assert trial.posterior(analysis)[counts] == approx(posterior, abs=1e-6)
        assert trial.predictive(analysis, 0.95)[counts] == approx(predictive, abs=1e-4)


@pytest.mark.parametrize(
    ("scenario", "success", "failure"),
    [
        ("null", [0.0064, 0.0091, 0.0113, 0.0135, 0.0210], [0.3147, 0.5457, 0.7851]),
        ("efficacy_50", [0.0544, 0.1058, 0.1684, 0.2436, 0.4393], [0.0777, 0.1342, 0.2368]),
        ("alternative", [0.1498, 0.3102, 0.4852, 0.6455, 0.8656], [0.0212, 0.0315, 0.0502]),
    ],
)
def test_vaccine_protocol_c4591001(scenario, success, failure):
    trial = ExactTrial(example("vaccine"))
    gamma, rho = trial.calibrate()
    assert rho == [0.05, 0.05, 0.05, None]
    most = [(trial.posterior(t) >= gamma[t - 1]).sum() - 1 for t in range(1, 6)]
    assert most == [6, 15, 25, 35, 53]
    assert [np.argmax(trial.predictive(t, 0.986) < 0.05) for t in (1, 2, 3)] == [15, 26, 35]
    found = trial.operating(scenario, gamma, rho)
    assert found["success"] == approx(success, abs=1e-4)
    assert found["failure"][:3] == approx(failure, abs=1e-4)


def test_lee_and_liu_2008():
    spec = example(
        "vaccine",
        priors={"treatment": "beta(0.6, 0.4)"},
        hypothesis={"lower": 0.6},
        analyses={"sizes": [23, 40]},
    )
    assert ExactTrial(spec).predictive(1, 0.9)[16] == approx(0.5655589, abs=1e-7)


def flat_trial(contrast, bounds, prior="beta(1, 1)", size=60):
    spec = {
        "model": {"delta": contrast},
        "priors": {"treatment": prior, "control": prior},
        "hypothesis": bounds,
        "analyses": {"sizes": [size]},
    }
    return ExactTrial(spec)


def treatment_rate(contrast, control, delta):
    if contrast == "odds_ratio":
        return special.expit(special.logit(control) + np.log(delta))
    return control + delta if contrast == "difference" else control * delta


@pytest.mark.parametrize(
    ("contrast", "lower", "upper"),
    [("difference", -0.1, 0.15), ("ratio", 0.8, 1.25), ("odds_ratio", 0.5, 3)],
)
@pytest.mark.parametrize("counts", [(15, 13), (0, 0), (30, 30), (0, 29), (30, 2), (1, 0)])
def test_posterior_against_adaptive_quadrature(contrast, lower, upper, counts):
    (a, b), (c, d) = ((0.5 + y, 30.5 - y) for y in counts)

    def between(angle):  # the substitution removes the poles of Beta(0.5, 0.5)
        control = np.sin(angle) ** 2
        edges = np.clip([treatment_rate(contrast, control, x) for x in (lower, upper)], 0, 1)
        tails = special.betaincc if edges[0] > a / (a + b) else special.betainc
        density = 2 * np.sin(angle) ** (2 * c - 1) * np.cos(angle) ** (2 * d - 1)
        return abs(np.diff(tails(a, b, edges))[0]) * density / special.beta(c, d)

    kinks = np.arcsin(np.sqrt([0.1, 0.8, 0.85]))
    expected = integrate.quad(between, 0, np.pi / 2, points=kinks, epsabs=0, epsrel=1e-8)[0]
    trial = flat_trial(contrast, {"lower": lower, "upper": upper}, "beta(0.5, 0.5)")
    assert trial.posterior(1)[counts] == approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("prior", ["beta(0.001, 0.001)", "beta(0.1, 0.1)", "beta(500, 2)"])
@pytest.mark.parametrize(("contrast", "even"), [("difference", 0), ("ratio", 1), ("odds_ratio", 1)])
def test_like_arms_are_even_and_the_tails_mirror(prior, contrast, even):
    above, below = (flat_trial(contrast, {side: even}, prior) for side in ("lower", "upper"))
    assert np.diag(above.posterior(1)) == approx(0.5, abs=1e-9)
    np.testing.assert_allclose(above.posterior(1), below.posterior(1).T, rtol=1e-6)


@pytest.mark.parametrize(
    "tables",
    [
        {"success": {"on": "predictive", "alpha": [0.005, 0.02, 0.05]}},
        {"failure": {"on": "predictive", "beta": [0.05, 0.1], "binding": True}},
        {"failure": {"on": "posterior", "lower": -0.1, "at": [2], "beta": [0.02]}},
        {"success": {"alpha": 0.05, "spending": "pocock", "at": [2]}},
    ],
)
def test_calibrated_rules_against_simulated_trials(tables):
    scenarios = {
        "null": {"control": 0.7, "treatment": 0.7},
        "alternative": {"control": "beta(70, 30)", "effect": "normal(0.1, 0.03) T[0.05, 0.15]"},
    }
    spec = example("mpox_d1", scenarios=scenarios, **tables)
    trial, rng, trials = ExactTrial(spec, 60), np.random.default_rng(1), 100_000
    gamma, rho = trial.calibrate()
    rule = spec["failure"]
    null = trial.operating("null", gamma, rho)
    spent = null["success" if rule.get("binding") else "success_without_failure_rule"][-1]
    assert 0.95 < spent / np.max(spec["success"]["alpha"]) <= 1
    exact = trial.operating("alternative", gamma, rho)
    assert 0.8 < exact["failure"][1] / rule["beta"][-1] <= 1

    control = rng.beta(70, 30, trials)
    effect = stats.truncnorm.rvs(-5 / 3, 5 / 3, 0.1, 0.03, trials, random_state=rng)
    rates = np.array([np.minimum(control + effect, 1), control])
    stages = np.diff(trial.sizes, axis=0, prepend=0)
    counts = np.cumsum(rng.binomial(stages[..., np.newaxis], rates), axis=0)
    decision, size = np.zeros(trials), np.zeros(trials)
    for t in (1, 2, 3):
        size[decision == 0] = trial.totals[t - 1]
        posterior, predictive = trial.posterior(t), trial.predictive(t, gamma[-1])
        early = spec["success"].get("on") == "predictive" and t < 3
        high = (predictive if early else posterior)[tuple(counts[t - 1])]
        low = trial.posterior(t, {"lower": -0.1}) if "lower" in rule else predictive
        decision[(decision == 0) & (high >= (gamma[t - 1] or 2))] = 1
        decision[(decision == 0) & (low[tuple(counts[t - 1])] < ([*rho, 2][t - 1] or 0))] = -1
        for key, code in (("success", 1), ("failure", -1)):
            p = exact[key][t - 1]
            assert np.mean(decision == code) == approx(p, abs=4 * np.sqrt(p * (1 - p) / trials))
    assert size.mean() == approx(exact["expected_n"], abs=4 * size.std() / np.sqrt(trials))
