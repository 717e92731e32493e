"""A real platform's analyses."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import seqstan
from seqstan.errors import InputError
from tests.arms.designs import QUIET, evaluate
from tests.platforms import plain, references

LEAST = {"simulation.trials": 500, "simulation.training": 0.1, "scenarios.alternative": None}


def stages(*means, n=50):
    """Each stage's arms, with exactly those means."""
    rng, parts = np.random.default_rng(1), []
    for stage, own in enumerate(means, start=1):
        for arm, mean in own.items():
            noise = rng.normal(size=n)
            outcome = mean + noise - noise.mean()
            parts.append(pd.DataFrame({"stage": stage, "arm": arm, "outcome": outcome}))
    return pd.concat(parts, ignore_index=True).rename_axis("id").reset_index()


FIRST = {"a": -0.1, "b": 0.3, "control": 0}
SECOND = {"b": 1.3, "c": 1.2, "control": 1}


@pytest.fixture(scope="module")
def design():
    return evaluate(references.four_arms("concurrent"), LEAST | {"failure.binding": False})


def assert_posterior(arm, exact):
    error = 4 * arm["posterior_probability_se"] + 1e-4  # and the vague priors' pull
    assert arm["posterior_probability"] == pytest.approx(exact, abs=error)


def test_each_arm_has_its_own_analysis_and_controls_and_the_next_one_opens(design, tmp_path):
    first = seqstan.analyze(design, stages(FIRST), trial=tmp_path, **QUIET)
    decisions = {name: arm["decision"] for name, arm in first["arms"].items()}
    assert decisions == {"a": "failure", "b": "continue", "control": None} | dict.fromkeys(
        "cd", "waiting"
    )
    assert first["opens_next"] == ["c"] and "In stage 2, c opens." in str(first)

    second = seqstan.analyze(design, stages(FIRST, SECOND), trial=tmp_path, **QUIET)
    b, c = second["arms"]["b"], second["arms"]["c"]
    assert (b["analysis"], c["analysis"], second["opens_next"]) == (2, 1, [])
    assert_posterior(b, ndtr(0.3 / (2 / 100) ** 0.5))
    assert_posterior(c, ndtr(0.2 / (2 / 50) ** 0.5))
    assert [arm["success"]["threshold"] for arm in (c, b)] == design["success"]["thresholds"][:2]
    assert second["warnings"] == []
    page = (tmp_path / "open.html").read_text(encoding="utf-8")
    assert "Analyses so far" in page and "Planned in all" not in page


def test_a_dropped_arm_that_goes_on_enrolling_is_noticed(design, tmp_path):
    seqstan.analyze(design, stages(FIRST), trial=tmp_path, **QUIET)
    found = seqstan.analyze(design, stages(FIRST, FIRST), trial=tmp_path, **QUIET)
    assert any("give --kept a" in each for each in found["warnings"])


def test_data_without_stages_or_beyond_an_arms_last_are_refused(design):
    with pytest.raises(InputError, match="stage"):
        seqstan.analyze(design, stages(FIRST).drop(columns="stage"), **QUIET)
    with pytest.raises(InputError, match="its last analysis was after stage 3"):
        seqstan.analyze(design, stages(*[FIRST] * 4), **QUIET)


@pytest.mark.parametrize("step", [0, 0.6])
@pytest.mark.slow
def test_the_smoothed_posterior_agrees_with_quadrature(step):
    design = evaluate(
        references.four_arms("smoothed"),
        LEAST | {"analyses.sizes": [20, 40, 60], "simulation.draft": True},
    )
    early = [{"a": 0.1, "b": level, "control": level} for level in (0, 0.1, -0.1)]
    late = [{"c": 0.4 + step, "d": 0.1 + step, "control": step + level} for level in (0, 0.1)]
    data = stages(*early, *late, n=20)
    found, exact = seqstan.analyze(design, data, **QUIET), plain.smoothed_posterior(data, "abcd")
    for name, chance in zip("cd", exact[2:], strict=True):
        assert_posterior(found["arms"][name], chance)
