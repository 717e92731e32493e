"""A user's model through the verbs, from the command line and from a notebook."""

import json
import subprocess
import sys

import pytest
from scipy import stats
from typer.testing import CliRunner

import seqstan
from seqstan.cli.app import app
from tests.user_models.test_loading import ROOT

NOTEBOOK = """
import json, os, sys, seqstan
os.chdir(sys.argv[1])
exec(open("custom.py", encoding="utf-8").read())
os.remove("custom.py")
fixed = {
    "model": {"object": Custom},
    "analyses": {"sizes": [80]},
    "success": {"thresholds": [0.9]},
    "failure": None,
    "search": None,
    "simulation.trials": 2000,
}
print(json.dumps(seqstan.evaluate("custom.toml", fixed, jobs=2).to_dict()))
"""


def test_init_and_a_failed_check_on_the_command_line(shop, tmp_path):
    written = CliRunner().invoke(app, ["init", "binomial", "--out", str(tmp_path), "--json"])
    assert json.loads(written.stdout) == {"files": [str(tmp_path / "binomial.toml")]}
    shop.edit(shop.python, '"treated": patients.in_arm', '"treated": ~patients.in_arm')
    flags = ["--n", "30", "--replicates", "50", "--jobs", "1", "--json"]
    checked = CliRunner().invoke(app, ["check", str(shop.spec), *flags])
    assert (checked.exit_code, json.loads(checked.stdout)["passed"]) == (1, False)


@pytest.mark.parametrize("argument", [{"n": 0}, {"n": 2.5}, {"replicates": 9}, {"jobs": 0}])
def test_check_refuses_a_bad_argument(shop, argument):
    with pytest.raises(seqstan.InputError, match=f"^{next(iter(argument))} = "):
        seqstan.check(shop.spec, **argument)


@pytest.mark.slow
@pytest.mark.parametrize("is_script", [False, True], ids=["notebook", "script without a guard"])
def test_a_class_in_main_with_an_include_gives_the_power_of_a_t_test_on_two_workers(
    shop, is_script
):
    (shop.folder / "the priors.stan").write_text("  effect ~ normal(0, 10);\n")
    shop.edit(shop.stan, "effect ~ normal(0, 10);", '#include "the priors.stan"')
    code = f"import sys; sys.path[0] = {str(ROOT)!r}{NOTEBOOK}"
    spawning = "import multiprocessing; multiprocessing.set_start_method('spawn')\n"
    (script := shop.folder / "script.py").write_text(spawning + code, encoding="utf-8")
    command = [sys.executable, *([script] if is_script else ["-c", code]), shop.folder]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)["scenarios"]
    power = stats.nct.sf(stats.t.ppf(0.9, 78), 78, 0.6 / (1.5 * (2 / 40) ** 0.5))
    for name, exact in (("null", 0.1), ("alternative", power)):
        assert abs(found[name]["success"][0] - exact) < 3.5 * found[name]["success_se"][0]


@pytest.mark.slow
def test_the_hierarchical_example_passes_its_check():
    spec = ROOT / "examples" / "hierarchical" / "centres.toml"
    result = seqstan.check(spec, replicates=50, jobs=1, progress=False)
    assert result.passed and result.estimated_seconds > 0
    for experiment in result.experiments:
        assert "centre_effect[8]" in [test.quantity for test in experiment.tests]
