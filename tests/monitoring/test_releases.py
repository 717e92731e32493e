"""A trial under a design that the second release stored. `test_browser` has one of the first."""

import tarfile
from pathlib import Path

import pytest

from tests.interim.trials import analyze, counts

RUNS = Path(__file__).parents[1] / "runs"
pytestmark = pytest.mark.usefixtures("light")


def test_a_second_release_goldilocks_run_goes_from_its_stop_to_its_last_analysis(tmp_path):
    with tarfile.open(RUNS / "second_release" / "runs.tar.xz") as archive:
        own = [each for each in archive if "goldilocks" in each.name]
        archive.extractall(tmp_path, own, filter="data")
    run, folder = tmp_path / "goldilocks", tmp_path / "trial"
    first = analyze(run, counts(treatment=(13, 18, 6)), trial=folder)
    last = analyze(run, counts(treatment=(17, 24)), trial=folder)
    assert (first.decision, last.decision, last.analysis) == ("stop_enrolment", "success", 2)
    assert last.success["threshold"] == last.success["planned_threshold"]
    assert (
        "keeps its planned thresholds" in str(first)
        and "stops enrolment" in last.trial["notes"][-1]
    )
