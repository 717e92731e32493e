"""Designs of MAMS 3.0.2, from a million trials, and one of adaptr 1.4.0, from 40,000."""

import pytest

import seqstan
from tests.arms.designs import ADAPTIVE, QUIET, evaluate, mams

pytestmark = pytest.mark.slow
DESIGNS = {
    "two stages": ([41, 82], [2.932, 2.073], (0.0503, 0.9236, 0.9149, 255.4, 258.3)),
    "three stages": ([29, 58, 87], [3.613, 2.555, 2.086], (0.0505, 0.9289, 0.9189, 230.4, 239.0)),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_of_mams_and_the_search_for_it(name):
    per_arm, z, (familywise, any_arm, first, *sizes) = DESIGNS[name]
    null, alternative = evaluate(mams(per_arm, z))["scenarios"].values()
    assert null["familywise_error"] == pytest.approx(familywise, abs=0.002)
    assert alternative["success"][-1] == pytest.approx(any_arm, abs=0.004)
    assert alternative["arms"]["low"]["success"][-1] == pytest.approx(first, abs=0.004)
    assert [null["expected_n"], alternative["expected_n"]] == pytest.approx(sizes, rel=0.01)

    spending = [*null["familywise_error_by_analysis"][:-1], familywise]
    searched = {
        "analyses": {"spacing": list(range(1, len(z) + 1))},
        "success": {"alpha": spending},
        "search": {"power": first, "power_of": "low"},
    }
    found = seqstan.design(mams(per_arm, z) | searched, **QUIET)
    assert found["n"] == pytest.approx(4 * per_arm[0], rel=0.03)
    assert len(found["warnings"]) == bool(found["n"] % 4)  # of unequal arms


def test_the_adaptive_design_of_adaptr():
    scenarios = evaluate(ADAPTIVE)["scenarios"]
    expected = {
        "null": (0.0093, [0.069] * 3, [199.1] * 3),
        "alternative": (0.4374, [0.823, 0.485, 0.001], [95.2, 142.1, 286.3]),
    }
    for name, (success, dropped, sizes) in expected.items():
        found = scenarios[name]
        assert found["success"][-1] == pytest.approx(success, abs=0.008)
        each = [arm["failure"][-1] for arm in found["arms"].values()]
        assert each == pytest.approx(dropped, abs=0.008)
        assert [found["expected_sizes"][arm] for arm in "abc"] == pytest.approx(sizes, abs=2)
