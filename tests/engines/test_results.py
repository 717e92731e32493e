"""What a result says of the engines and their fits."""

import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import seqstan
from tests.runs.specs import FIXED, QUIET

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
    design = seqstan.evaluate(one_arm(tmp_path, program), {"simulation.engine": engine}, **QUIET)
    power = design["scenarios"]["alternative"]
    assert power["power"] == approx(stats.binom.sf(2, 4, 0.7), abs=4 * power["power_se"])
    assert design["diagnostics"]["counted"] == design["diagnostics"]["fits"] > 0
    assert why in design["diagnostics"]["why_counted"]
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
