import shlex
import shutil
import sys
from types import SimpleNamespace

import pytest

import seqstan
from seqstan.cli import main
from seqstan.engines.embedded import EmbeddedEngine
from tests.runs.children import skip_reports
from tests.runs.own_model import OwnModel
from tests.runs.specs import COUNTS, FIXED, QUIET, SMOOTH


@pytest.fixture(scope="package", autouse=True)
def _no_reports():
    with pytest.MonkeyPatch.context() as patch:
        skip_reports(patch.setattr)
        yield


@pytest.fixture(scope="package")
def counts(tmp_path_factory, _no_reports):
    return seqstan.design(COUNTS, out=tmp_path_factory.mktemp("counts"), **QUIET)


@pytest.fixture(scope="package")
def fixed(tmp_path_factory, _no_reports):
    return seqstan.evaluate(FIXED, out=tmp_path_factory.mktemp("fixed"), **QUIET)


@pytest.fixture(scope="package")
def smooth(tmp_path_factory, _no_reports):
    return seqstan.design(SMOOTH, out=tmp_path_factory.mktemp("smooth"), **QUIET)


@pytest.fixture(scope="package")
def own_files(tmp_path_factory, _no_reports):
    files = OwnModel(tmp_path_factory.mktemp("own"))
    files.local = seqstan.evaluate(files.spec, out=tmp_path_factory.mktemp("local"), **QUIET)
    return files


@pytest.fixture
def own(own_files):
    """A user's model, with its unbroken run as `local`."""
    yield own_files
    own_files.disarm()


@pytest.fixture
def copy_of(tmp_path):
    return lambda result: shutil.copytree(result.folder, tmp_path / "copy of a run (é)")


@pytest.fixture
def sampled(monkeypatch):
    """The seed of every call of Stan's sampler in this process, whatever a result says."""
    seeds, sample = [], EmbeddedEngine.sample

    def counted(self, data, sampling, seed):
        seeds.append(seed)
        return sample(self, data, sampling, seed)

    monkeypatch.setattr(EmbeddedEngine, "sample", counted)
    return seeds


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Runs a command line in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", [*shlex.split(line), "--jobs", "1"])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=ended.value.code, out=out, err=err)

    return run
