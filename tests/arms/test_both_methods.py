"""Arms that share parameters: the surrogate against a Stan fit of every analysis of every trial."""

import numpy as np
import pytest
from scipy.special import ndtri

from tests.arms import plain
from tests.arms.designs import OWN_BASKET, evaluate

ARMS = ["low", "high", "control"]
ADJUSTED = {
    "model": {"name": "linear", "arms": ARMS},
    "covariates": {"age": "normal(60, 10)"},
    "hypothesis": {"lower": 0},
    "analyses": {"sizes": [24, 60], "dropped_places": "shared"},
    "scenarios": {"mixed": {"low": 0, "high": 0.8, "control": 0, "sd": 1, "age_coefficient": 0.05}},
    "success": {"thresholds": [0.99, 0.97]},
    "failure": {"thresholds": 0.4},
}
BASKET = {
    "scenarios.null": None,
    "scenarios.alternative": None,
    "success": {"thresholds": 0.9, "at": [2], "stops": "arm"},
    "search": None,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "overrides", "n", "fitted", "scatter"),
    [(ADJUSTED, {}, None, 200, 0.02), (OWN_BASKET, BASKET, 60, 150, 0.08)],
    ids=["a shared sd and slope", "basket"],
)
def test_the_methods_agree(spec, overrides, n, fitted, scatter):
    by_stan = evaluate(
        spec, overrides | {"simulation.method": "mcmc", "simulation.trials": fitted}, n=n
    )
    default = evaluate(spec, overrides | {"simulation.trials": 20_000}, n=n)
    # Until the first decisions, the two have the very same trials.
    keys = ["trial", "arm"]
    first = [
        r.trials.query("analysis == 1").set_index(keys)["posterior_probability"]
        for r in (by_stan, default)
    ]
    exact, regressed = (ndtri(each.loc[first[0].dropna().index].to_numpy(float)) for each in first)
    misses = (regressed - exact)[np.abs(exact) < 2.5]
    assert misses.std() < scatter
    assert abs(misses.mean()) < 0.015
    for name, arm in default["scenarios"]["mixed"]["arms"].items():
        for key in ("success", "failure"):
            found, expected = (
                np.array(by_stan["scenarios"]["mixed"]["arms"][name][key]),
                np.array(arm[key]),
            )
            assert (np.abs(found - expected) < 4 * plain.error_of(expected, fitted, 20_000)).all()
