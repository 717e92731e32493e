"""Scenarios at other effects, from which the adjusted estimates are found."""

import numpy as np
import pytest

import seqstan
from seqstan.models.registry import build_model
from seqstan.models.shared.moved_scenarios import delta_of, effect_mover
from tests.binomial_designs import EXAMPLES
from tests.monitoring.trials import KNOWN_SD

SPECS = {path.stem: seqstan.Spec.load(path) for path in sorted(EXAMPLES.glob("*.toml"))}
SINGLE = [name for name, spec in SPECS.items() if len(spec.judged_arms) == 1]


@pytest.mark.parametrize("name", SINGLE)
def test_one_key_moves_delta_and_the_control_stays(name):
    spec = SPECS[name]
    model, null = build_model(spec), spec.scenarios["null"]
    wanted = delta_of(model, null)[0] + 0.005
    moved = effect_mover(model, spec, "null")(wanted)
    (key,) = (key for key in null if moved[key] != null[key])
    assert delta_of(model, moved)[0] == pytest.approx(wanted) and "control" not in key


def test_a_list_by_arm_moves_in_the_treated_arms_entry():
    model = build_model(seqstan.Spec.load(KNOWN_SD))
    model.check_scenario = model.parameters = lambda scenario, *_: scenario
    model.delta = lambda p: np.subtract(*p["mu"].T) + np.subtract(*p["sd"].T)
    null, alternative = {"sd": [1, 1], "mu": [2, 2]}, {"sd": [1.1, 1], "mu": [3, 2]}
    spec = seqstan.Spec.load(KNOWN_SD | {"scenarios": {"null": null, "alternative": alternative}})
    assert effect_mover(model, spec, "null")(0.5) == {"sd": (1, 1), "mu": (2.5, 2)}
