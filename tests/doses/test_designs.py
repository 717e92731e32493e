"""Operating characteristics, against plain trials whose posteriors are sums over a grid."""

import numpy as np
import pytest

import seqstan
from tests.doses import plain
from tests.doses.plain import QUIET

pytestmark = pytest.mark.slow
EFFORT = {"simulation.trials": 8000, "simulation.training": 0.1}


def assert_agrees(found, error, right, trials=np.inf):
    """`right` is the share of so many plain trials."""
    own = max(right * (1 - right), 1 / trials) / trials
    assert found == pytest.approx(right, abs=4 * np.sqrt(error**2 + own))


def test_the_published_exnex_design():
    result = seqstan.evaluate(plain.EXNEX, {"simulation.draft": True}, **QUIET)
    for name, (_, overall, by_basket) in plain.EXNEX_TABLE.items():
        found = result.scenarios[name]
        for own, right in zip([found, *found["arms"].values()], [overall, *by_basket], strict=True):
            assert_agrees(own["success"][-1], own["success_se"][-1], right)


def test_doses_on_an_emax_curve_succeed_together_and_are_selected_off_it():
    result = seqstan.evaluate(plain.EMAX, EFFORT | {"scenarios.alternative": None}, **QUIET)
    null, umbrella = result.scenarios["null"], result.scenarios["umbrella"]
    assert_agrees(null["familywise_error"], null["familywise_error_se"], plain.EMAX_ERROR)
    assert "not which dose does" in " ".join(str(result).split())
    for own in null["arms"].values():
        assert own["success"][-1] == pytest.approx(null["familywise_error"], abs=5e-4)
    power, selected = plain.emax_trials("umbrella", 1500, plain.emax_prior_points())
    assert_agrees(umbrella["power"], umbrella["power_se"], power, 1500)
    for role, chances in selected.items():
        for dose, right in zip(plain.ARMS[:-1], chances, strict=True):
            assert_agrees(
                *(umbrella[k][role][dose] for k in ("selected", "selected_se")), right, 1500
            )


def test_doses_on_a_smooth_curve_are_decided_as_dependently_as_in_plain_trials():
    result, trials = seqstan.evaluate(plain.SMOOTH, EFFORT, **QUIET), 40_000
    for name, means in plain.MEANS.items():
        found, (succeeded, dropped) = result.scenarios[name], plain.smooth_trials(means, trials)
        assert_agrees(found["success"][1], found["success_se"][1], succeeded.any(1).mean(), trials)
        assert_agrees(found["failure"][0], found["failure_se"][0], dropped.all(1).mean(), trials)
        for own, marks in zip(found["arms"].values(), succeeded.T, strict=True):
            assert_agrees(own["success"][1], own["success_se"][1], marks.mean(), trials)
    assert_agrees(found["power"], found["power_se"], succeeded[:, 1:].all(1).mean(), trials)
