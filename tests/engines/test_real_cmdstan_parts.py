"""What can be checked against CmdStan itself where no whole CmdStan is installed."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from seqstan.engines.base import RejectedDataError, Sampling
from seqstan.engines.cmdstan import CmdStanEngine
from seqstan.engines.diagnostics import effective_size
from seqstan.engines.embedded import EmbeddedEngine
from seqstan.engines.program import Program

ROOT = Path(__file__).parents[2]
STAN_FILES = sorted(
    path.relative_to(ROOT).as_posix()
    for folder in ("stan_models", "examples", "seqstan", "docs", "tests")
    for path in (ROOT / folder).rglob("*.stan")
)
SIZE = 20
DATA = {
    "T": SIZE, "K": 1, "S": 1, "tau": 0.1, "trend_indicator": 2,
    "t": np.linspace(0, 1, SIZE), "cap": np.zeros(SIZE), "t_change": [0.5],
    "y": np.random.default_rng(1).normal(3, 0.5, SIZE), "X": np.zeros((SIZE, 1)),
    "sigmas": [1.0], "s_a": [1.0], "s_m": [0.0],
}  # fmt: skip


@pytest.mark.parametrize("file", STAN_FILES)
def test_stanc_accepts_every_program(prophet_cmdstan, file, tmp_path):
    source = tmp_path / "program.stan"
    source.write_text(Program.read(ROOT / file).code, encoding="utf-8")
    # A file that exists to be included is checked as part of the program that includes it.
    if "parameters" not in source.read_text(encoding="utf-8"):
        name = Path(file).name
        assert any(name in (ROOT / other).read_text(encoding="utf-8") for other in STAN_FILES)
        return
    stanc = prophet_cmdstan / "bin" / ("stanc.exe" if os.name == "nt" else "stanc")
    run = subprocess.run([stanc, source], capture_output=True, text=True, check=False)
    assert (run.returncode, run.stderr) == (0, "")


@pytest.fixture
def program(prophet_cmdstan):
    return Program.read(prophet_cmdstan.parent / "prophet.stan")


@pytest.fixture
def engine(prophet_cmdstan, program, monkeypatch):
    monkeypatch.setenv("CMDSTAN", str(prophet_cmdstan))
    return CmdStanEngine(program, prophet_cmdstan.parent / "prophet_model.bin")


def test_the_adapter_agrees_with_the_embedded_engine(engine, program, files_left):
    ours, theirs = (e.sample(DATA, Sampling(500, 2), 1) for e in (engine, EmbeddedEngine(program)))
    assert {k: v.shape for k, v in ours.variables.items()} == {
        k: v.shape for k, v in theirs.variables.items()
    }
    assert ours.variables["trend"][..., 3] == approx(ours.variables["m"])
    assert ours.log_density.shape == ours.divergent.shape == (2, 500)
    for name in ("m", "sigma_obs"):
        both = ours.variables[name], theirs.variables[name]
        error = np.sqrt(sum(x.var() / effective_size(x) for x in both))
        assert both[0].mean() == approx(both[1].mean(), abs=4 * error)
    assert files_left() == []


def test_the_adapter_names_rejected_data(engine, files_left):
    with pytest.raises(RejectedDataError, match=r"tau is -1, but must be .*prophet\.stan, line"):
        engine.sample(DATA | {"tau": -1}, Sampling(10), 1)
    assert files_left() == []
