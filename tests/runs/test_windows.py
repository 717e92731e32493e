"""Windows' refusals and its quoting, acted out on any system."""

import csv
import re
import shutil
import sys
from pathlib import Path

import pytest

import seqstan
from seqstan.results import provenance
from seqstan.spec import parse_assignment
from seqstan.store import files
from tests.runs.specs import COUNTS, FIXED, QUIET, differing


@pytest.fixture
def held(monkeypatch):
    """By a file's name, how many more tries at replacing it will fail."""
    tries, replace = {}, Path.replace

    def refusing(self, target):
        if tries.get(Path(target).name, 0) > 0:
            tries[Path(target).name] -= 1
            raise PermissionError(13, "Access is denied", str(target))
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(files, "_PAUSES", (0, 0))
    return tries


def test_a_sweep_whose_table_is_open_in_excel(held, tmp_path, capsys):
    def sweep(*alphas):
        seqstan.sweep(COUNTS, {"success.alpha": alphas}, n=3, out=tmp_path, jobs=1)

    def combinations(name):
        rows = csv.DictReader((tmp_path / name).read_text().splitlines())
        return {row["combination"] for row in rows if row["success"]}

    sweep([0.05, 0.1])
    held["sweep.csv"] = 1000
    sweep([0.05, 0.1], [0.1, 0.2])
    assert re.search(r"open in another program.*sweep-2\.csv", capsys.readouterr().err)
    assert (len(combinations("sweep.csv")), len(combinations("sweep-2.csv"))) == (1, 2)
    held.clear()
    sweep([0.05, 0.1], [0.1, 0.2])
    assert len(combinations("sweep.csv")) == 2 and not (tmp_path / "sweep-2.csv").exists()


def test_a_file_that_is_held_for_a_moment_or_for_long(fixed, held, tmp_path):
    held.update({"run.json": 2, "result.json": 1000})
    with pytest.raises(seqstan.SeqstanError, match="Close any program that has the file open"):
        seqstan.evaluate(FIXED, out=tmp_path, **QUIET)
    held.clear()
    seqstan.evaluate(FIXED, out=tmp_path, **QUIET)
    assert differing(tmp_path, fixed.folder) == []


def test_the_command_is_quoted_for_windows(counts, tmp_path, monkeypatch):
    run = shutil.copytree(counts.folder, tmp_path / "R&D trial")
    changes = {"failure.on": "posterior", "success.alpha": [0.04, 0.1]}
    manifest = seqstan.recalibrate(run, changes, **QUIET).manifest
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        command = provenance.command_of(manifest, run)
    words = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', command)]
    assert (run / "spec.toml").as_posix() in words
    last = words[words.index("recalibrate") :]
    settings = [last[i + 1] for i, word in enumerate(last) if word == "--set"]
    assert dict(map(parse_assignment, settings)) == changes


def test_single_quotes_that_the_shell_passed_on(cli):
    done = cli('''seqstan design spec.toml --set "'success={thresholds=[0.99," "0.95]}'"''')
    assert done.status == 2 and "does not take single quotes" in done.err
