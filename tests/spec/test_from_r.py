"""Values as reticulate sends them from R: every number a float, and no list of length one."""

import sys
import tomllib
from types import ModuleType

import numpy as np
import pandas as pd
import pytest

import seqstan
from seqstan.inputs.trial_data import read_trial_data
from seqstan.models.registry import build_model
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.options import RunOptions, with_settings
from seqstan.spec.verbs import size_to_evaluate
from tests.binomial_designs import EXAMPLES

BUILT_IN = sorted(path.stem for path in EXAMPLES.glob("*.toml"))
D1 = EXAMPLES / "mpox_d1.toml"


def from_r(value):
    if isinstance(value, dict):
        return {key: from_r(item) for key, item in value.items()}
    if isinstance(value, list):
        return from_r(value[0]) if len(value) == 1 else list(map(from_r, value))
    return float(value) if type(value) is int else value


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_example_means_the_same_from_r(name, monkeypatch):
    monkeypatch.chdir(EXAMPLES)
    given = tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))
    specs = [seqstan.Spec.load(values) for values in (given, from_r(given))]
    models = list(map(build_model, specs))
    assert len({spec.model_dump_json(exclude={"model", "scenarios"}) for spec in specs}) == 1
    assert len({model.options.model_dump_json() for model in models}) == 1
    for scenario in given["scenarios"]:
        drawn = (
            draw_parameters(model, spec.scenarios[scenario], 2, np.random.default_rng(0))
            for spec, model in zip(specs, models, strict=True)
        )
        np.testing.assert_equal(*map(dict, drawn))


@pytest.mark.parametrize(
    ("changes", "key", "expected"),
    [
        ({"simulation.trials": 1e5}, "simulation.trials", 100_000),
        ({"simulation.seed": 7.0}, "simulation.seed", 7),
        ({"simulation.drift": 0.6}, "simulation.drift", (0.6,)),
        ({"search.minimise": None, "search.grid": 150.0}, "search.grid", (150,)),
        ({"success.under": "null"}, "success.under", ("null",)),
        ({"failure.at": 2.0, "failure.beta": 0.05}, "failure.at", (2,)),
        ({"model.arms": 2.0}, "model.arms", 2),
        ({"priors": []}, "priors", {}),
        ({"failure": None}, "failure", None),
        (
            {"analyses": {"spacing": 1.0, "strata": None}, "success.alpha": 0.025, "failure": None},
            "analyses.spacing",
            (1.0,),
        ),
    ],
)
def test_a_key_takes_its_own_type(changes, key, expected):
    found = seqstan.Spec.load(D1, changes)
    for part in key.split("."):
        found = getattr(found, part)
    assert repr(found) == repr(expected)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("failure.at", 1.5, "whole number"),
        ("simulation.seed", 2.0**60, "whole number"),
        ("analyses.spacing", 3.0, "must be a list"),
        ("search.grid", True, "must be a list"),
        ("model.arms", 3.0, "name the arms"),
    ],
)
def test_nothing_is_rounded_or_guessed(key, value, message):
    with pytest.raises(seqstan.InputError, match=message):
        seqstan.Spec.load(D1, {key: value})


def test_whole_numbers_among_the_arguments():
    spec = seqstan.Spec.load(D1)
    assert repr((RunOptions(jobs=2.0).jobs, size_to_evaluate(spec, 150.0))) == "(2, 150)"
    assert with_settings([], None) == {}
    for call, message in (
        (lambda: RunOptions(jobs=1.5), "jobs = 1.5"),
        (lambda: size_to_evaluate(spec, 150.5), "whole number"),
        (lambda: seqstan.check(spec, n=150.0, replicates=1.0), "replicates = 1: use"),
        (lambda: seqstan.prior("binomial", "", components=2.0, seed=-1.0), "--seed -1: give"),
    ):
        with pytest.raises(seqstan.InputError, match=message):
            call()


def test_an_integer_na_is_a_blank():
    data = pd.DataFrame({"id": [1, 2, 3], "outcome": np.array([7, -(2**31), -3], dtype="int32")})
    found = read_trial_data(data, arms=("treatment",), outcomes={"outcome": "number"})
    assert found.pending.tolist() == [False, True, False]


def test_a_logical_column_from_r_is_refused_only_if_it_is_read(monkeypatch):
    def read(**columns):
        data = pd.DataFrame({"id": [1, 2], "flag": [True, False], **columns})
        return read_trial_data(data, arms=("treatment",), outcomes={"outcome": "binary"})

    assert read(outcome=[True, False]).columns["outcome"].tolist() == [1, 0]
    monkeypatch.setitem(sys.modules, "rpytools", ModuleType("rpytools"))
    assert read(outcome=[1.0, 0.0]).columns["outcome"].tolist() == [1, 0]
    with pytest.raises(seqstan.InputError, match=r"'outcome': R passes.*as\.numeric"):
        read(outcome=[True, False])
