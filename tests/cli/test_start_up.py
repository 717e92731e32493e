"""Help and the refusal of a spec come at once, because they import nothing slow."""

import json
import subprocess
import sys

import pytest

from seqstan.cli.app import app
from tests.binomial_designs import EXAMPLES

SLOW = {
    *("arviz", "cmdstanpy", "h5py", "jinja2", "joblib", "matplotlib", "openpyxl", "pandas"),
    *("pyarrow", "pyreadstat", "scipy.linalg", "scipy.special", "scipy.stats", "sklearn", "stanli"),
}
SCRIPT = """
import json, sys
from seqstan.cli import main
try:
    main()
finally:
    print(json.dumps(list(sys.modules)))
"""


def run(folder, *words):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, *map(str, words)], capture_output=True, text=True, cwd=folder
    )
    assert "Traceback" not in done.stderr
    return done, set(json.loads(done.stdout.splitlines()[-1]))


def test_help_lists_every_command_without_numpy(tmp_path):
    done, modules = run(tmp_path, "--help")
    assert done.returncode == 0
    for verb in ("init", "check", "design", "evaluate", "sweep", "report", "analyze"):
        assert f"\n  {verb} " in done.stdout
    assert modules & {*SLOW, "numpy"} == set()


@pytest.mark.parametrize("verb", [c.callback.__name__ for c in app.registered_commands])
def test_each_command_has_help(command, verb):
    done = command(verb, "--help")
    assert (done.status, "--json" in done.out) == (0, True)


@pytest.mark.parametrize(
    ("words", "assignment", "message"),
    [
        ("design mpox_d1", "search.power=85", "search.power"),
        ("design mpox_d1", "scenarios.null.treatment=0.8", "inside H1"),
        ("evaluate weibull", "scenarios.null.hazard_ratio=0.5", "inside H1"),
        ("check linear", "scenarios.null.effect=-1", "inside H1"),
        ("sweep normal --vary search.power=0.8,0.9", "scenarios.null.effect=1", "inside H1"),
    ],
)
def test_a_bad_spec_imports_nothing_slow(tmp_path, words, assignment, message):
    verb, spec, *flags = words.split()
    done, modules = run(tmp_path, verb, EXAMPLES / f"{spec}.toml", *flags, "--set", assignment)
    assert (done.returncode, message in done.stderr) == (2, True)
    assert modules & SLOW == set()
