"""Categorical covariates, and permuted blocks within strata."""

import numpy as np
import pytest
import statsmodels.api as sm

from seqstan.errors import InputError
from seqstan.models import calls
from seqstan.trial.steering import Steering
from tests.models.bench import Bench, only_scenario
from tests.trial.courses import assert_same_law

SHARES = [0.5, 0.3, 0.2]
TRUTH = {"control": 1.0, "effect": 0.5, "sd": 1, "old_coefficient": 0.3}


def stratified(region_coefficient=(0, 1, -2), **more):
    tables = {
        "covariates": {"region": "categorical(0.5, 0.3, 0.2)", "old": "bernoulli(0.25)"},
        "analyses": {"sizes": [60, 121], "strata": ["region", "old"]},
    }
    scenario = only_scenario(**TRUTH, region_coefficient=region_coefficient)
    return Bench("linear", scenario | tables | {"priors": None} | more)


def imbalances(arm, stratum, weights):
    """By trial: each stratum's weighted excess of the first arm, and the whole trial's."""
    excess = np.take(weights, arm)
    each = [(excess * (stratum == k)).sum(axis=1) for k in range(6)]
    return np.column_stack([*each, excess.sum(axis=1)])


@pytest.mark.parametrize(("ratio", "block"), [("1:1", [0, 0, 1, 1]), ("2:1", [0, 0, 0, 0, 1, 1])])
def test_each_stratum_has_a_list_of_its_own(ratio, block):
    trials, rng = 3000, np.random.default_rng(2)
    first = stratified(**{"analyses.allocation": ratio}).looks(60, trials, "other")[0].patients
    stratum = 2 * rng.choice(3, (trials, 60), p=SHARES) + (rng.random((trials, 60)) < 0.25)
    lists = rng.permuted(np.tile(block, (trials, 6, 15, 1)), axis=3).reshape(trials, 6, -1)
    turn = np.take_along_axis(
        (stratum[..., None] == range(6)).cumsum(axis=1), stratum[..., None], 2
    )
    plain = lists[np.arange(trials)[:, None], stratum, turn[..., 0] - 1]
    weights = [1, -int(ratio[0])]
    ours = imbalances(first["arm"], 2 * (first["region"] - 1) + first["old"], weights)
    assert_same_law(ours, imbalances(plain, stratum, weights))
    assert np.abs(ours[:, :6]).max() == 2 * int(ratio[0])


def test_shared_places_stay_balanced_within_strata():
    scenario = {
        "a": 1,
        "b": 1,
        "control": 1,
        "sd": 1,
        "old_coefficient": 0,
        "region_coefficient": 0,
    }
    bench = stratified(**{"model.arms": ["a", "b", "control"], "scenarios.other": scenario})
    steering = Steering(np.tile([0, 1, 1], (1, 400, 1)), "shared", True)
    course = bench.model.course(bench.spec, 60)
    later = course.run_steered(bench.parameters(400, "other"), 400, bench.rng, steering).patients
    later = later.select(np.s_[:, 60:])
    found = imbalances(later["arm"], 2 * (later["region"] - 1) + later["old"], [100, 1, -1])
    assert np.abs(found[:, :6]).max() <= 3  # where tossing coins would give up to about 15


@pytest.mark.parametrize("given", [(0, 1, -2), (5, 6, 3), (1, -2)])
def test_a_level_has_its_own_effect_and_its_own_term(given):
    bench = stratified(given, **{"analyses.sizes": [2000]})
    trial = calls.one_trial(bench.model, bench.looks(2000, 1, "other")[0].patients, 0)
    assert np.bincount(trial["region"])[1:] / 2000 == pytest.approx(SHARES, abs=4 * 0.5 / 2000**0.5)
    columns = [trial.in_arm("treatment"), trial["region"] == 2, trial["region"] == 3, trial["old"]]
    least = sm.OLS(trial["outcome"], sm.add_constant(np.column_stack(columns).astype(float))).fit()
    assert (np.abs(least.params[1:] - [0.5, 1, -2, 0.3]) < 4 * least.bse[1:]).all()
    assert trial["outcome"][trial.in_arm("control")].mean() == pytest.approx(
        1, abs=4 * 1.5 / 1000**0.5
    )
    draws = bench.fit(trial).draws.flat()
    found = np.column_stack([draws["delta"], draws["coefficients"]]).mean(axis=0)
    assert (np.abs(found - least.params[1:]) < 4 * least.bse[1:] / 500**0.5).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariates.region": "categorical(0.5, 0.3)"}, "sum to 1"),
        ({"covariates.region": "categorical(a = 0.5, 0.3, 0.2)"}, "every level a name"),
        ({"covariates.old": "normal(0, 1)"}, "too many values to form strata"),
        ({"analyses.strata": ["regoin"]}, "Did you mean 'region'"),
        ({"analyses.randomization": "simple"}, "the same in every stratum"),
        ({"scenarios.other.region_coefficient": 0.4}, "region_coefficient.*a list of 3"),
        ({"scenarios.other.region_coefficient": None}, "region_coefficient.*a list of 3"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        stratified(**changes).looks(60, 1, "other")
