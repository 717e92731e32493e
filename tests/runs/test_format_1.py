"""A run that the first release stored. Every later release must open all of it.

It is the design of `specs.COUNTS` by the surrogate. Never write it again.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import seqstan
from tests.runs.specs import QUIET, contents
from tests.runs.test_first_release import changed

STORED = Path(__file__).with_name("format_1")


@pytest.fixture
def run(tmp_path):
    return seqstan.load(shutil.copytree(STORED, tmp_path / "run"))


def test_it_opens_whole_and_unchanged(run):
    stored = json.loads((STORED / "result.json").read_bytes())
    assert changed(stored, run.to_dict()) == [] and stored["format"] == 1
    assert (run.n, run.success["thresholds"], run.warnings) == (4, [0.99199, 0.9485], [])
    assert run.spec.title == "A few patients" and "delta" in run.stan_code
    assert [simulation.n for simulation in run.simulations] == [4, 7, 4, 3, 3, 2, 4]
    assert len(run.trials) == 6400 and len(run.draws) == 2
    assert float(run.draws[0].posterior["delta"].mean()) == pytest.approx(0.19668173)
    assert contents(run.folder) == contents(STORED)


def test_it_can_be_reported_recalibrated_and_analysed(run):
    assert "0.99199" in run.to_html()
    assert seqstan.recalibrate(run, {"search.power": 0.9}, **QUIET).n > run.n
    analysis = seqstan.analyze(run, pd.DataFrame({"outcome": [1, 1, 1, 1]}), **QUIET)
    error = analysis.posterior_probability_se
    assert analysis.posterior_probability == pytest.approx(1 - 0.3**5, abs=4 * error)
    assert analysis.decision == "success"
