import importlib
import shutil
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import cloudpickle
import pytest

import seqstan
from seqstan.errors import InputError
from seqstan.models.registry import build_model
from seqstan.models.shared.stan_path import stan_path
from seqstan.models.user.loading import source_files
from seqstan.spec import load_spec
from tests.user_models.workshop import Workshop, last_look

ROOT = Path(__file__).resolve().parents[2]
WORKER = """
import pickle, sys
from tests.user_models.workshop import last_look
for spec, model in pickle.load(sys.stdin.buffer):
    print(model.options.shift, repr(float(last_look(spec, model)["outcome"].sum())))
"""


def with_helpers(shop, name, factor=1):
    """A model with options, a helper module, and a helper package that has a dataclass."""
    package = shop.folder / f"{name}_tools"
    package.mkdir()
    (package / "__init__.py").write_text("from .units import Unit\n")
    (package / "units.py").write_text(
        "from __future__ import annotations\nfrom dataclasses import dataclass\n"
        f"@dataclass\nclass Unit:\n    factor: float = {factor}\n"
    )
    (shop.folder / f"{name}.py").write_text(
        f"from {name}_tools import Unit\ndef scaled(x):\n    return x * Unit().factor\n"
    )
    imports = f"from __future__ import annotations\nfrom typing import Literal\nimport {name}\n"
    shop.edit(shop.python, "import numpy", f"{imports}import numpy")
    options = "class Options(seqstan.Model.Options):\n        shift: Literal[0, 7] = 0\n"
    shop.edit(shop.python, "stan_file =", f"{options}    stan_file =")
    shop.edit(shop.python, "rng.normal(mean,", f"rng.normal({name}.scaled(mean),")


def notebook_class(shop, monkeypatch):
    main = ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", main)
    exec(compile(shop.python.read_text(), "<ipython-input-1>", "exec"), vars(main))
    return main.Custom


def test_models_reach_a_process_that_has_none_of_their_files(tmp_path, monkeypatch):
    shops = {name: Workshop(tmp_path / name) for name in ("by_file", "imported", "in_cell")}
    for name, shop in shops.items():
        with_helpers(shop, name, factor=3)
    pairs = [shops["by_file"].load({"model.shift": 7})[:2]]
    for name in ("imported", "in_cell"):
        monkeypatch.syspath_prepend(shops[name].folder)
    monkeypatch.delitem(sys.modules, "custom", raising=False)
    for given in (
        importlib.import_module("custom").Custom,
        notebook_class(shops["in_cell"], monkeypatch)(),
    ):
        spec = load_spec(shops["by_file"].spec, {"model": {"object": given, "shift": 7}})
        pairs.append((spec, build_model(spec)))
    expected = [f"7 {float(last_look(*pair)['outcome'].sum())!r}" for pair in pairs]
    sent = cloudpickle.dumps(pairs)
    del sys.modules["custom"]
    for shop in shops.values():
        shutil.rmtree(shop.folder)
    worker = subprocess.run(
        [sys.executable, "-c", WORKER], input=sent, cwd=ROOT, capture_output=True
    )
    assert worker.stdout.decode().splitlines() == expected, worker.stderr.decode()


def test_helpers_are_read_afresh_and_leave_no_trace(tmp_path):
    sums, path = [], list(sys.path)
    for factor in (1, 100):
        shop = Workshop(tmp_path / str(factor))
        with_helpers(shop, "same_name", factor)
        spec, model, _ = shop.load()
        sums.append(last_look(spec, model)["outcome"].mean())
    assert sums[1] - sums[0] == pytest.approx(99 * 0.6 / 2)
    assert sys.path == path and not [name for name in sys.modules if "same_name" in name]
    assert not list(shop.folder.rglob("__pycache__"))
    names = [file.name for file in source_files(model)]
    assert names == ["custom.py", "same_name.py", "__init__.py", "units.py"]


def test_the_stan_file_is_beside_the_class_that_names_it(shop, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert stan_path(shop.load()[1]) == shop.stan
    (shop.folder / "shared").mkdir()
    shop.python.rename(shop.folder / "shared" / "parent.py")
    moved = shop.stan.rename(shop.folder / "shared" / "custom.stan")
    shop.python.write_text("from shared.parent import Custom\nclass Child(Custom):\n    pass\n")
    model = shop.load()[1]
    assert (model.label, stan_path(model)) == ("Child", moved)


def test_in_a_notebook_the_stan_file_is_in_the_working_folder(shop, monkeypatch):
    model = notebook_class(shop, monkeypatch)()
    with pytest.raises(InputError, match=r"custom\.stan' does not exist.*the working folder"):
        stan_path(model)
    monkeypatch.chdir(shop.folder)
    assert stan_path(model).samefile(shop.stan)


def test_a_file_with_two_models_must_choose(shop):
    siblings = "\nclass A(Custom):\n    pass\nclass B(Custom):\n    pass\n"
    shop.python.write_text(shop.python.read_text() + siblings)
    with pytest.raises(InputError, match=r"defines A and B\. .* model = A"):
        shop.load()
    for choice in ("B", "B()"):
        shop.python.write_text(shop.python.read_text() + f"model = {choice}\n")
        assert shop.load()[1].label == "B"


def test_an_object_is_left_as_it_was_given(shop, monkeypatch):
    given = notebook_class(shop, monkeypatch)()
    build_model(load_spec(shop.spec, {"model": {"object": given}}))
    assert not vars(given)


class NeedsArguments(seqstan.Model):
    def __init__(self, size):
        self.size = size


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"file": "nowhere.py"}, r"nowhere\.py' does not exist"),
        ({"file": "custom.stan"}, "give the model's Python file"),
        ({"object": dict}, r"subclass of seqstan\.Model or an instance, not dict"),
        ({"object": NeedsArguments}, r"give an instance: model = NeedsArguments\(\.\.\.\)"),
    ],
)
def test_what_is_no_model_is_refused(shop, model, message):
    with pytest.raises(InputError, match=message):
        shop.load({"model": model})
