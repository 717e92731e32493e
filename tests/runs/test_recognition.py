"""A running trial's model is recognised under newer software, and an edited one is not."""

import hashlib
import json
import linecache
import shutil
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import pytest

import seqstan
from seqstan import InputError, software
from seqstan.simulation.study import prepare_study
from seqstan.store.format_1_models import _behaviour
from seqstan.store.recognition import revive
from seqstan.trial.allocation import Allocation
from tests.runs.specs import QUIET, contents
from tests.runs.write_first_release import GAIN, RELAPSE

KEPT = Path(__file__).with_name("first_release")
FEW = {"simulation": RELAPSE["simulation"], "success": {"thresholds": 0.9}, "search": None}
ORIGINS = ["module", "script", "notebook"]


@pytest.fixture(scope="module")
def made_today(tmp_path_factory):
    folder = shutil.copytree(KEPT, tmp_path_factory.mktemp("made") / "kept")
    spec = GAIN | {"model": {"file": folder / "sources" / "gain.py"}}
    seqstan.evaluate(spec, FEW, n=4, out=folder / "today", **QUIET)
    return folder


@pytest.fixture
def kept(made_today, tmp_path, monkeypatch):
    """The first release's runs and one of this release, moved since."""
    folder = shutil.copytree(made_today, tmp_path / "moved")
    monkeypatch.chdir(folder / "sources")
    return folder


@pytest.fixture
def upgrade(monkeypatch):
    """Another NumPy, whose streams differ, and another seqstan, whose order of patients does."""

    def install():
        usual = Allocation.sequence
        monkeypatch.setattr(Allocation, "sequence", lambda *given: usual(*given)[:, ::-1])
        other = lambda seed: np.random.Generator(np.random.Philox(seed))  # noqa: E731
        monkeypatch.setattr(np.random, "default_rng", other)
        for name in ("numpy", "seqstan_source"):
            monkeypatch.setitem(software.versions(), name, "later")

    return install


@pytest.fixture
def define(monkeypatch):
    """Runs relapse.py, with an edit, as a module, a script, a notebook's cell or a typed prompt."""

    def run(origin, old="", new="", prior_sd=2.0):
        path = Path("relapse.py").absolute()
        code = (KEPT / "sources" / path.name).read_text(encoding="utf-8")
        assert old in code
        code = code.replace(old, new)
        module = ModuleType("relapse" if origin == "module" else "__main__")
        monkeypatch.setitem(sys.modules, module.__name__, module)
        if origin in ("module", "script"):
            path.write_text(code, encoding="utf-8")
            linecache.cache.pop(str(path), None)
            module.__file__ = str(path)
        name = getattr(module, "__file__", f"<{origin}>")
        if origin == "notebook":
            monkeypatch.setitem(linecache.cache, name, (0, None, code.splitlines(True), name))
        exec(compile(code, name, "exec"), vars(module))
        return module.Relapse(prior_sd)

    return run


def edit(file, old, new):
    text = Path(file).read_text(encoding="utf-8")
    assert old in text
    Path(file).write_text(text.replace(old, new), encoding="utf-8")


def doubts(run, model):
    """What `analyze` does before it reads any data."""
    return " ".join(revive(run, model, {})[1].warnings)


def skip_unless_made_here(run, *names):
    made = json.loads((run / "run.json").read_bytes())["versions"]
    if other := [name for name in names if made[name] != software.versions()[name]]:
        pytest.skip(f"the first release's digest needs its own {other[0]}")


def evaluated(model, out):
    return seqstan.evaluate(RELAPSE | {"model": {"object": model}}, out=out, **QUIET)


def test_a_file_is_recognised_by_every_verb_after_an_upgrade(kept, upgrade):
    upgrade()
    before, spec = contents(kept / "today"), GAIN | {"model": {"file": "gain.py"}}
    data = pd.DataFrame({"outcome": [2.0] * 4})
    found = seqstan.analyze(kept / "today", data, model="gain.py", **QUIET)
    assert found.decision == "success" and "model" not in " ".join(found.warnings)
    assert doubts(kept / "today", kept / "today" / "model" / "gain.py") == ""
    assert seqstan.evaluate(spec, FEW, n=4, out=kept / "today", **QUIET).n == 4
    assert contents(kept / "today") == before
    held = seqstan.sweep(spec | FEW, {"scenarios.null.gain": [-1]}, hold=kept / "today", **QUIET)
    assert "model" not in " ".join(held.warnings)


def test_a_first_releases_file_is_recognised_by_every_verb_after_an_upgrade(kept, upgrade):
    upgrade()
    run = kept / "own_model"
    assert "record of the data file earlier.csv does not come out" in doubts(run, "gain.py")
    assert seqstan.design(GAIN, out=run, **QUIET).versions["seqstan"] == "0.1.0"
    shutil.copy("earlier.csv", run / "model")
    assert seqstan.recalibrate(run, {"search.power": 0.9}, **QUIET).stan_fits == 0


@pytest.mark.parametrize("upgraded", [False, True])
@pytest.mark.parametrize("run", ["today", "own_model"])
@pytest.mark.parametrize(
    ("file", "old", "new", "part"),
    [
        ("gain.py", '["gain"], 1,', '["gain"], 2,', "the model's code"),
        ("pooling.py", "0.5", "0.4", "the model's code"),
        ("prior.stan", "normal", "cauchy", "the Stan program"),
    ],
)
def test_an_edited_file_is_refused(kept, upgrade, upgraded, run, file, old, new, part):
    upgrade() if upgraded else None
    edit(file, old, new)
    with pytest.raises(InputError, match=f"differs from the design's in {part}\\."):
        doubts(kept / run, "gain.py")


def test_an_edited_data_file_is_refused_by_every_verb_and_the_runs_copy_serves(kept, upgrade):
    upgrade()
    edit("earlier.csv", "0.1", "0.1000001")
    with pytest.raises(InputError, match=r"in the data file earlier\.csv"):
        doubts(kept / "today", "gain.py")
    with pytest.raises(InputError, match=r"the data file earlier\.csv has changed"):
        seqstan.evaluate(GAIN, FEW, n=4, out=kept / "today", **QUIET)
    held = seqstan.sweep(GAIN | FEW, {"scenarios.null.gain": [-1]}, hold=kept / "today", **QUIET)
    assert "another model, which differs in the data file earlier.csv" in " ".join(held.warnings)
    assert doubts(kept / "today", kept / "today" / "model" / "gain.py") == ""


def test_the_first_releases_digest_shows_an_edited_data_file(kept):
    skip_unless_made_here(kept / "own_model", "numpy", "scipy", "platform")
    assert doubts(kept / "own_model", "gain.py") == ""
    edit("earlier.csv", "0.1", "0.2")
    with pytest.raises(InputError, match=r"in the data file earlier\.csv"):
        doubts(kept / "own_model", "gain.py")


def test_data_read_where_python_cannot_see_are_known_by_what_reaches_stan(kept, upgrade):
    reading = 'np.ravel(__import__("pyarrow.csv").csv.read_csv("earlier.csv").to_pandas())\n#'
    edit("gain.py", "np.loadtxt", reading)
    assert prepare_study(GAIN).data_files == ()
    run = seqstan.evaluate(GAIN, FEW, n=4, **QUIET)
    upgrade()
    assert doubts(run, "gain.py") == ""
    edit("earlier.csv", "0.1", "0.2")
    with pytest.raises(InputError, match="what the model passes to Stan as earlier"):
        doubts(run, "gain.py")


EDITS = [
    ("* time / UNIT", "* time * UNIT", 2.0, "the model's code"),
    ("UNIT = 12", "UNIT = 6", 2.0, "a value that"),
    ("", "", 1.0, "passes to Stan as prior_sd"),
]


@pytest.mark.parametrize("origin", [*ORIGINS, "prompt"])
def test_an_object_is_recognised_wherever_it_is_defined_again(kept, define, upgrade, origin):
    evaluated(define(origin), kept / "run")
    upgrade()
    for later in (*ORIGINS, "prompt"):
        assert doubts(kept / "run", define(later, "UNIT = 12", "n = 3  # unused\nUNIT = 12")) == ""
        for old, new, prior_sd, part in EDITS:
            with pytest.raises(InputError, match=part):
                doubts(kept / "run", define(later, old, new, prior_sd))


@pytest.mark.parametrize("origin", ["notebook", "prompt"])
def test_another_python_needs_the_objects_text_and_says_so_without_it(kept, define, origin):
    evaluated(define(origin), kept / "run")
    stored = json.loads((kept / "run" / "run.json").read_bytes())
    stored["identity"]["the model"]["bytecode"] = {"cpython-310": "other"}
    (kept / "run" / "run.json").write_text(json.dumps(stored), encoding="utf-8")
    warned = "code could not be compared" in doubts(kept / "run", define(origin))
    assert warned == (origin == "prompt")


MACHINERY = """
import dataclasses, enum, functools, typing
from scipy import stats

class Kind(enum.Enum):
    MONTHS = 12

class Pair(typing.NamedTuple):
    low: float = 0.5

@dataclasses.dataclass
class Settings:
    kind: Kind = Kind.MONTHS
    def __post_init__(self):
        self.text = f"{self.kind!r:>{Pair().low * 2:.0f}}"

@functools.cache
def unit(prior=stats.norm(0, 2), twice=lambda x: 2 * x):
    return Settings().kind.value

UNIT = 12"""


def test_an_objects_fingerprint_is_the_same_under_every_python_and_release(kept, define):
    """Stored runs hold these, so they must never change."""
    found = prepare_study(RELAPSE | {"model": {"object": define("notebook")}}).fingerprint
    assert (found.source[:12], found.values[:12]) == ("4b7b94803113", "be6ce903811b")
    assert found.constants == {"prior_sd": [2.0]}
    model = define("notebook", "\nUNIT = 12", MACHINERY)
    model.unit = sys.modules["__main__"].unit
    found = prepare_study(RELAPSE | {"model": {"object": model}}).fingerprint
    assert (found.source[:12], found.values[:12]) == ("d8ddbd65dd41", "bce507ae62d1")


@pytest.mark.parametrize(
    ("example", "randomization", "digest"),
    [
        ("hierarchical/centres", "blocked", "59095cdde8bf"),
        ("hierarchical/centres", "simple", "b711f8c453dc"),
        ("cure/cure", "simple", "a2f931264ec9"),
    ],
)
def test_the_first_releases_order_of_patients_is_made_again(example, randomization, digest):
    """That release gave these for the simulated part of its digest."""
    skip_unless_made_here(KEPT / "own_model", "numpy", "scipy", "platform")
    spec = KEPT.parents[2] / "examples" / f"{example}.toml"
    study = prepare_study(spec, {"analyses.randomization": randomization})
    assert hashlib.sha256(b"".join(_behaviour(study))).hexdigest()[:12] == digest


@pytest.mark.parametrize("origin", ORIGINS)
def test_the_first_releases_digest_tells_an_object_from_an_edited_one(kept, define, origin):
    run = kept / f"object_from_{origin}"
    skip_unless_made_here(run, "python", "numpy", "scipy", "platform")
    assert doubts(run, define(origin)) == ""
    for old, new, prior_sd, _ in EDITS:
        with pytest.raises(InputError, match="the model's code or a value"):
            doubts(run, define(origin, old, new, prior_sd))


@pytest.mark.parametrize("origin", ORIGINS)
def test_after_an_upgrade_a_first_releases_object_is_held_to_its_copies(
    kept, define, upgrade, origin
):
    upgrade()
    run = kept / f"object_from_{origin}"
    assert "Make sure that nothing else has changed" in doubts(run, define(origin))
    for old, new, *_ in EDITS[:2] * (origin != "notebook"):
        with pytest.raises(InputError, match="the model's code or a value"):
            doubts(run, define(origin, old, new))
    edit("relapse.stan", "normal(0, 3)", "normal(0, 1)")
    with pytest.raises(InputError, match="the Stan program"):
        doubts(run, define(origin))


def test_a_key_or_a_stan_program_that_a_later_release_brings_is_no_change(kept):
    file = kept / "survival" / "run.json"
    stored = json.loads(file.read_bytes())
    del stored["identity"]["analyses.randomization"]
    stored["identity"]["the Stan program"] = "an earlier one"
    file.write_text(json.dumps(stored), encoding="utf-8")
    assert seqstan.design(file.with_name("spec.toml"), out=file.parent, **QUIET).n == 20
    again = seqstan.recalibrate(file.parent, {"search.power": 0.9}, **QUIET)
    assert "whose Stan program for this model differs" in " ".join(again.warnings)
