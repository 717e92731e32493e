"""Each stated limit refuses before any work, and names itself."""

import itertools
from pathlib import Path

import pytest

import seqstan
from seqstan import limits
from tests.runs.specs import COUNTS, FIXED, QUIET, written

MANY_SCENARIOS = {f"s{i}": {"treatment": 0.5} for i in range(limits.MAX_SCENARIOS + 1)}


@pytest.fixture(autouse=True)
def _no_work(monkeypatch):
    monkeypatch.setattr(
        "seqstan.planning.planner.Planner.__init__", lambda *a: pytest.fail("it began")
    )


@pytest.mark.parametrize(
    ("key", "value", "limit"),
    [
        ("simulation.trials", limits.MAX_TRIALS + 1, limits.MAX_TRIALS),
        ("simulation.futures", limits.MAX_FUTURES + 1, limits.MAX_FUTURES),
        ("simulation.draws", limits.MAX_DRAWS + 1, limits.MAX_DRAWS),
        ("analyses.sizes", range(2, limits.MAX_ANALYSES + 3), limits.MAX_ANALYSES),
        ("analyses.sizes", [2, limits.MAX_SAMPLE_SIZE + 1], limits.MAX_SAMPLE_SIZE),
        ("search.grid", range(2, limits.MAX_GRID + 3), limits.MAX_GRID),
        ("scenarios", MANY_SCENARIOS, limits.MAX_SCENARIOS),
    ],
)
def test_limits_of_a_spec(tmp_path, key, value, limit):
    with pytest.raises(seqstan.InputError, match=key) as refusal:
        seqstan.evaluate(FIXED, {key: value}, out=tmp_path / "run", **QUIET)
    assert f" {limit}" in str(refusal.value).replace(",", "")[-100:]
    assert len(str(refusal.value)) < 400 and not (tmp_path / "run").exists()


def test_trials_analyses_and_scenarios_together():
    large = {"analyses.sizes": range(2, 22), "success.thresholds": 0.9}
    with pytest.raises(seqstan.InputError, match=r"simulation\.trials.*5,000,000"):
        seqstan.evaluate(FIXED, large | {"simulation.trials": 5_000_001}, **QUIET)


def test_n_and_jobs():
    with pytest.raises(seqstan.InputError, match="to 500,000"):
        seqstan.evaluate(COUNTS, n=500_001, **QUIET)
    for jobs in (0, limits.MAX_JOBS + 1):
        with pytest.raises(seqstan.InputError, match=f"up to {limits.MAX_JOBS}"):
            seqstan.evaluate(FIXED, jobs=jobs)


@pytest.mark.parametrize(
    "vary",
    [
        {"simulation.seed": itertools.count()},
        {"simulation.seed": range(77), "simulation.trials": range(100, 113)},
    ],
)
def test_the_size_of_a_sweep(vary):
    with pytest.raises(seqstan.InputError, match="more than 1,000 combinations"):
        seqstan.sweep(FIXED, vary, **QUIET)


def test_the_size_of_files(tmp_path):
    spec = written(FIXED | {"title": "x" * limits.MAX_SPEC_BYTES}, tmp_path)
    with pytest.raises(seqstan.InputError, match=r"limit.* 1 MB"):
        seqstan.evaluate(spec, **QUIET)
    with (tmp_path / "run.json").open("wb") as file:
        file.truncate(limits.MAX_RUN_FILE_BYTES + 1)
    with pytest.raises(seqstan.InputError, match="limit of 200,000,000 bytes"):
        seqstan.load(tmp_path)


def test_the_manual_states_every_limit():
    manual = (Path(__file__).parents[2] / "docs" / "runs.md").read_text(encoding="utf-8")
    table = manual.partition("## Limits")[2]
    for name, limit in vars(limits).items():
        if name.startswith("MAX_"):
            assert (f"| {limit / 1e6:g} MB" if "BYTES" in name else f"| {limit:,} ") in table, name
