"""Files, overrides and sizes."""

import codecs
import pickle
import tomllib
from pathlib import Path

import numpy as np
import pytest

from seqstan.errors import InputError
from seqstan.spec import load_spec, parse_assignment
from seqstan.trial.allocation import Allocation

D1 = Path(__file__).parents[2] / "examples" / "mpox_d1.toml"
TEXT = D1.read_text(encoding="utf-8")


def test_a_path_a_dict_and_a_spec_are_alike():
    spec = load_spec(D1)
    assert spec.to_dict() == tomllib.loads(TEXT)
    assert spec == load_spec(spec) == load_spec(spec.to_dict()) == pickle.loads(pickle.dumps(spec))


@pytest.mark.parametrize(
    "saved",
    [codecs.BOM_UTF8 + TEXT.encode(), TEXT.encode("utf-16"), TEXT.replace("\n", "\r\n").encode()],
    ids=["byte-order mark", "UTF-16", "CRLF"],
)
def test_a_spec_saved_another_way(saved, tmp_path):
    (tmp_path / "spec.toml").write_bytes(saved)
    assert load_spec(tmp_path / "spec.toml") == load_spec(D1)


@pytest.mark.parametrize(
    ("new", "words"),
    [("power = 0,85", "power = 0,85.*decimal point"), ("power = 0.85\npower = 0.9", "once")],
)
def test_broken_toml_shows_the_line(new, words, tmp_path):
    (tmp_path / "spec.toml").write_text(TEXT.replace("power = 0.85", new))
    with pytest.raises(InputError, match=f"(?s)not valid TOML.*line.*{words}"):
        load_spec(tmp_path / "spec.toml")


def test_overrides_leave_the_source_alone():
    source = tomllib.loads(TEXT)
    changes = {
        "search.power": np.float64(0.9),
        "search.anchors": np.array([100, 200]),
        "failure": None,
        "accrual.rate": None,
        "simulation.seed": 5,
    }
    spec = load_spec(source, changes)
    assert (spec.search.power, spec.search.anchors, spec.simulation.seed) == (0.9, (100, 200), 5)
    assert spec.failure is spec.accrual is None
    assert source == tomllib.loads(TEXT)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.9", 0.9),
        ("[1, 2]", [1, 2]),
        ("true", True),
        ("mcmc", "mcmc"),
        ('"5"', "5"),
        ("2:1", "2:1"),
        ("beta(1, 1)", "beta(1, 1)"),
    ],
)
def test_assignments(text, value):
    assert parse_assignment(f"table.key = {text}") == ("table.key", value)


def test_files_are_relative_to_the_spec(tmp_path):
    (tmp_path / "spec.toml").write_text(TEXT.replace('name = "binomial"', 'file = "mine.py"'))
    assert Path(load_spec(tmp_path / "spec.toml").model.file) == tmp_path.resolve() / "mine.py"


@pytest.mark.parametrize(
    ("spacing", "n", "sizes"),
    [
        ([1, 1.1, 1.5], 50, (50, 55, 75)),
        ([1, 4 / 3, 5 / 3], 30, (30, 40, 50)),
        ([1, 1.5, 2.5], 33, (33, 50, 83)),
    ],
)
def test_sizes_round_up_without_overshoot(spacing, n, sizes):
    analyses = load_spec(D1, {"analyses.spacing": spacing}).analyses
    assert analyses.sizes_at(n) == sizes
    for small in range(analyses.smallest_n, 100):
        assert (np.diff([1, *analyses.sizes_at(small)]) > 0).all()


@pytest.mark.parametrize(
    ("n", "arms"),
    [(156, [[104, 52], [182, 130], [260, 208]]), (9, [[6, 3], [11, 7], [15, 12]])],
)
def test_blocked_allocation_rounds_half_up(n, arms):
    analyses = load_spec(D1).analyses
    allocation = Allocation.of(analyses, ("treatment", "control"), analyses.sizes_at(n))
    assert allocation.planned().tolist() == arms


def test_success_always_includes_the_last_analysis_and_failure_never():
    changes = {"success.at": [1], "success.alpha": [0.01, 0.025], "failure.at": [1, 2, 3]}
    spec = load_spec(D1, changes)
    assert (spec.success.analyses(3), spec.failure.analyses(3)) == ((1, 3), (1, 2))
