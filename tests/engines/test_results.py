"""What a result says of the engines and their fits."""

import json

import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from typer.testing import CliRunner

import seqstan
from seqstan.cli.app import app
from tests.runs.specs import FIXED, QUIET, SMOOTH, written

DATA = "data { int n; int y; }"
WITHOUT_PARAMETERS = f"{DATA} generated quantities {{ real delta = beta_rng(1 + y, 1 + n - y); }}"
# The embedded engine lacks inc_beta, which with these shapes changes nothing.
FOR_CMDSTAN_ONLY = f"""{DATA} parameters {{ real<lower=0, upper=1> rate; }}
    model {{ y ~ binomial(n, rate); }}
    generated quantities {{ real delta = inc_beta(1, 1, rate); }}"""
MODEL = """
import seqstan

class OneArm(seqstan.Model):
    stan_file = "one_arm.stan"
    outcomes = {"outcome": "binary"}

    def parameters(self, scenario, rng):
        return {"delta": scenario["treatment"]}

    def simulate(self, parameters, patients, rng):
        return {"outcome": rng.binomial(1, parameters["delta"], len(patients["arm"]))}

    def stan_data(self, patients):
        return {"n": len(patients["outcome"]), "y": patients["outcome"].sum()}
"""
THREE_OF_FOUR = pd.DataFrame({"outcome": [1, 1, 1, 0]})


def one_arm(folder, program):
    """A design of four patients, which succeeds with three responses."""
    (folder / "one_arm.stan").write_text(program)
    (folder / "one_arm.py").write_text(MODEL)
    return FIXED | {
        "model": {"file": folder / "one_arm.py", "arms": 1},
        "analyses": {"sizes": [4]},
        "success": {"thresholds": 0.9},
        "simulation": {"trials": 1000, "drift": False},
    }


@pytest.mark.parametrize(
    ("program", "engine", "why"),
    [
        pytest.param(WITHOUT_PARAMETERS, "embedded", "has no parameters", id="embedded"),
        pytest.param(
            FOR_CMDSTAN_ONLY, "auto", "cannot run the program", marks=pytest.mark.cmdstan, id="auto"
        ),
    ],
)
def test_counts_of_draws_are_owned_up_to(request, tmp_path, program, engine, why):
    if engine == "auto":
        request.getfixturevalue("real_cmdstan")
    design = seqstan.evaluate(one_arm(tmp_path, program), engine=engine, **QUIET)
    power = design["scenarios"]["alternative"]
    assert power["power"] == approx(stats.binom.sf(2, 4, 0.7), abs=4 * power["power_se"])
    assert design["diagnostics"]["counted"] == design["diagnostics"]["fits"] > 0
    assert why in design["diagnostics"]["why_counted"]
    assert list(design["diagnostics"]["engines"]) == ["cmdstan" if engine == "auto" else engine]
    assert why in " ".join(str(design).split())

    analysis = seqstan.analyze(design, THREE_OF_FOUR, **QUIET)
    error = analysis["posterior_probability_se"]
    assert analysis["posterior_probability"] == approx(stats.beta.sf(0.3, 4, 2), abs=4 * error)
    for result in (design, analysis):
        assert any("counts of draws" in text and why in text for text in result["warnings"])


def test_sharp_fits_draw_no_such_warning():
    design = seqstan.evaluate(FIXED, **QUIET)
    assert (design["diagnostics"]["counted"], design["diagnostics"]["why_counted"]) == (0, None)
    for result in (design, seqstan.analyze(design, THREE_OF_FOUR, **QUIET)):
        assert not any("counts of draws" in text for text in result["warnings"])


@pytest.mark.cmdstan
def test_auto_trains_on_the_embedded_engine_and_cmdstan_has_the_last_word(real_cmdstan):
    given = {"analyses": {"sizes": [40]}, "success": {"thresholds": 0.9}, "search": None}
    design = seqstan.evaluate(SMOOTH, given | {"simulation.engine": None}, **QUIET)
    found = design["scenarios"]["alternative"]
    power = stats.norm.sf(stats.norm.ppf(0.9) - 0.25 * 40**0.5)
    assert found["power"] == approx(power, abs=4 * found["power_se"])
    fits = design["diagnostics"]["engines"]
    assert {engine: list(own) for engine, own in fits.items()} == {
        "cmdstan": ["check"],
        "embedded": ["training"],
    }
    assert fits["cmdstan"]["check"] + fits["embedded"]["training"] == design["diagnostics"]["fits"]
    said = " ".join(str(design).split())
    assert f"The cmdstan engine made {fits['cmdstan']['check']} checking fits." in said
    assert design["engine"] == "cmdstan"
    assert "CmdStan" in design["engine_version"] and "stanli" in design["engine_version"]
    assert "simulation.engine=auto" in design.command

    data = pd.DataFrame({"outcome": [-0.8, 1.2] * 20})
    for engine, used in ((None, "cmdstan"), ("embedded", "embedded")):
        analysis = seqstan.analyze(design, data, engine=engine, **QUIET)
        assert analysis["engine"] == used
        assert analysis["posterior_probability"] == approx(stats.norm.cdf(0.2 * 40**0.5), abs=1e-4)


def test_every_command_that_fits_takes_an_engine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "none"))
    spec = written(FIXED | {"simulation": FIXED["simulation"] | {"engine": "auto"}}, tmp_path).name
    THREE_OF_FOUR.to_csv("data.csv", index=False)
    pd.DataFrame({"study": [1, 2], "responses": [3, 4], "patients": [9, 9]}).to_csv(
        "s.csv", index=False
    )

    def run(command):
        return CliRunner().invoke(app, command.split())

    design = json.loads(run(f"evaluate {spec} --engine embedded --jobs 1 --out run --json").stdout)
    assert design["diagnostics"]["engines"] == {"embedded": {"check": design["stan_fits"]}}
    for command in (
        *(f"{verb} {spec}" for verb in ("design", "evaluate", "check")),
        f"sweep {spec} --vary hypothesis.lower=0.3,0.4",
        "recalibrate run",
        "analyze run data.csv",
        "prior binomial s.csv",
    ):
        assert "install_cmdstan" in str(run(f"{command} --engine cmdstan").exception)
        assert "'embedded' or 'cmdstan'" in str(run(f"{command} --engine stan").exception)
    twice = run(f"design {spec} --engine auto --set simulation.engine=cmdstan")
    assert "Keep one" in str(twice.exception)
    passed_over = run("analyze run data.csv --engine auto --jobs 1")
    assert "the installed CmdStan cannot be" in passed_over.stderr
