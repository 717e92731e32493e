"""Subgroups and factors, against exact answers and plain trials."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqstan
from tests.arms.designs import EXAMPLES, QUIET, evaluate
from tests.arms.plain import error_of
from tests.subgroups import plain
from tests.subgroups.references import ENRICHMENT, EXACT, columns_of

EFFORT = {"simulation.trials": 10_000, "simulation.training": 0.25}
LEAST = {"simulation.trials": 500, "simulation.training": 0.1}
FACTORIAL = EXAMPLES / "factorial" / "factorial.toml"
PLAIN_TRIALS = 30_000


def assert_near(found, error, values):
    error = np.hypot(error, values.std() / len(values) ** 0.5)
    assert found == pytest.approx(values.mean(), abs=4 * error)


def assert_success(comparisons, won):
    for own, chance in zip(comparisons.values(), won.mean(axis=0), strict=True):
        error = np.hypot(own["success_se"][-1], error_of(chance, len(won)))
        assert own["success"][-1] == pytest.approx(chance, abs=4 * error)


@pytest.fixture(scope="module")
def enrichment():
    return evaluate(ENRICHMENT, EFFORT)


@pytest.mark.parametrize("name", EXACT)
def test_enrichment_has_its_exact_operating_characteristics(enrichment, name):
    scenario = enrichment["scenarios"][name]
    arrivals = [0.003] * 4 + [0.6]  # the table is for fixed quotas
    limits = 4 * np.array(columns_of(scenario, "_se")) + arrivals
    assert (np.abs(np.subtract(columns_of(scenario), EXACT[name])) <= limits).all()
    claimed = sum(claim["probability"] for claim in scenario["claims"])
    assert claimed == pytest.approx(scenario["success"][-1], abs=1e-3)


def patients(**cells):
    """From each subgroup's size in an arm and its effect, with exactly those means."""
    rows = [
        (name, arm, mean + (-1) ** k)
        for name, (size, effect) in cells.items()
        for arm, mean in (("treatment", effect), ("control", 0))
        for k in range(size)
    ]
    return (
        pd.DataFrame(rows, columns=["subgroup", "arm", "outcome"]).rename_axis("id").reset_index()
    )


def test_a_running_trial_closes_a_subgroup_and_pools_the_rest(enrichment):
    data = patients(high=(60, 0.5), middle=(20, 0.3), low=(20, 0.1))
    found = seqstan.analyze(enrichment, data, **QUIET)
    decisions = [own["decision"] for own in found["subgroups"].values()]
    assert decisions == ["success", "success", "failure"]
    z = (0.75 * 0.5 + 0.25 * 0.3) / np.sqrt(0.75**2 * 2 / 60 + 0.25**2 * 2 / 20)
    pooled = found["pooled"]
    assert pooled["subgroups"] == ["high", "middle"]
    error = 4 * pooled["posterior_probability_se"] + 1e-6
    assert pooled["posterior_probability"] == pytest.approx(stats.norm.cdf(z), abs=error)
    assert found["arms"]["treatment"]["by_subgroup"]["low"]["means"]["outcome"] == pytest.approx(
        0.1
    )


@pytest.mark.slow
def test_subgroups_that_borrow_have_the_posterior_of_quadrature():
    borrowing = {"subgroups.between": "normal(0, 0.25)", "subgroups.claim": "each"}
    design = evaluate(ENRICHMENT, LEAST | borrowing | {"simulation.draft": True})
    sizes, effects = np.array([60, 20, 20]), np.array([0.5, 0.3, -0.3])
    data = patients(
        **dict(zip(design["comparisons"], zip(sizes, effects, strict=True), strict=True))
    )
    found = seqstan.analyze(design, data, **QUIET)["subgroups"].values()

    between = (np.arange(2000)[:, None] + 0.5) / 1000
    precisions, pull = 1 / (2 / sizes + between**2), 2 / sizes / (2 / sizes + between**2)
    total = precisions.sum(axis=1, keepdims=True)
    average = (precisions * effects).sum(axis=1, keepdims=True) / total
    weights = np.exp(-(precisions * (effects - average) ** 2).sum(axis=1) / 2)
    weights *= np.sqrt(precisions.prod(axis=1) / total[:, 0]) * stats.norm.pdf(
        between[:, 0], 0, 0.25
    )
    sds = np.sqrt(pull * between**2 + pull**2 / total)
    exact = weights @ stats.norm.cdf((effects + pull * (average - effects)) / sds) / weights.sum()
    for own, chance in zip(found, exact, strict=True):
        error = 4 * own["posterior_probability_se"] + 1e-4
        assert own["posterior_probability"] == pytest.approx(chance, abs=error)


@pytest.mark.slow
@pytest.mark.parametrize("places", ["lost", "shared"])
def test_binary_subgroups_each_have_their_decision_and_slow_the_enrolment(places):
    rates, shares = [[0.55, 0.3], [0.3, 0.3]], {"marked": 0.4, "other": 0.6}
    spec = {
        "model": {"name": "binomial"},
        "subgroups": {"shares": shares},
        "hypothesis": {"lower": 0},
        "analyses": {"sizes": [100, 200, 300], "dropped_places": places},
        "accrual": {"rate": 1},
        "scenarios": {"alternative": {"treatment": rates[0], "control": rates[1]}},
        "success": {"thresholds": [0.9991, 0.9953, 0.9812]},
        "failure": {"thresholds": [0.43, 0.61], "binding": True},
    }
    scenario = evaluate(spec, EFFORT)["scenarios"]["alternative"]
    rules = 100, spec["success"]["thresholds"], spec["failure"]["thresholds"]
    won, sizes, time = plain.binary_subgroups(
        rates, [*shares.values()], *rules, shared=places == "shared", trials=PLAIN_TRIALS
    )
    assert_success(scenario["subgroups"], won)
    for own, values in zip(scenario["subgroups"].values(), sizes.T, strict=True):
        assert_near(own["expected_n"], own["expected_n_se"], values)
    assert_near(scenario["expected_duration"], scenario["expected_duration_se"], time)


@pytest.mark.slow
def test_a_factorial_trial_closes_the_arms_of_a_decided_factor():
    success, failure = [0.999, 0.99, 0.977], [0.3, 0.6]
    fixed = {"success": {"thresholds": success}, "scenarios.null": None}
    result = seqstan.evaluate(FACTORIAL, EFFORT | fixed, n=240, **QUIET)
    scenario = result["scenarios"]["alternative"]
    won, sizes = plain.factorial(0.3, [0.6, 1], 240, success, failure, PLAIN_TRIALS)
    assert_success(scenario["comparisons"], won)
    for arm, values in zip(result["model"]["arms"], sizes.T, strict=True):
        assert_near(scenario["expected_sizes"][arm], scenario["expected_sizes_se"][arm], values)

    events = np.array([22, 11, 21, 12])
    rows = [
        (arm, int(k < own))
        for arm, own in zip(result["model"]["arms"], events, strict=True)
        for k in range(60)
    ]
    data = pd.DataFrame(rows, columns=["arm", "outcome"])
    found = seqstan.analyze(result, data, model=FACTORIAL.with_suffix(".py"), **QUIET)
    (exact,) = plain.chance_of_benefit(events[np.newaxis], np.full((1, 4), 60))
    for own, chance in zip(found["comparisons"].values(), exact, strict=True):
        error = 4 * own["posterior_probability_se"] + 1e-3 * (1 - chance)
        assert own["posterior_probability"] == pytest.approx(chance, abs=error)
