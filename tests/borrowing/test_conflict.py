"""What `analyze` says of a borrowed prior, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqstan
from tests.binomial_designs import EXAMPLES, binomial

QUIET = {"jobs": 1, "progress": False}
CHEAP = {"trials": 100, "training": 0.1, "drift": False}
RATES = np.linspace(0, 1, 20_001)


def design(prior, rate):
    tables = {"analyses": {"sizes": [80]}, "success": {"thresholds": 0.975}, "search": None}
    spec = binomial(
        (rate, rate), (rate, 0.6), priors={"control": prior}, simulation=CHEAP, **tables
    )
    return seqstan.evaluate(spec, **QUIET)


def patients(treated, controls):
    outcomes = [np.arange(40) < count for count in (treated, controls)]
    return pd.DataFrame(
        {"arm": np.repeat(["treatment", "control"], 40), "outcome": np.ravel(outcomes)}
    )


def exceeds(first, second):
    return np.trapezoid(first.sf(RATES) * second.pdf(RATES), RATES)


@pytest.fixture(scope="module")
def borrowing():
    return design("0.8 * beta(30, 70) + 0.2 * beta(1, 1)", 0.3)


@pytest.mark.parametrize("controls, conflict", [(14, False), (22, True), (3, True)])
def test_the_conflict_and_the_result_without_borrowing(borrowing, controls, conflict):
    result = seqstan.analyze(borrowing, patients(22, controls), **QUIET)
    found, alone = result.borrowing, stats.beta(1 + controls, 41 - controls)
    above, chance = exceeds(alone, stats.beta(30, 70)), exceeds(stats.beta(23, 19), alone)
    tail = found["priors"]["control"]["tail_probability"]
    assert tail == pytest.approx(2 * min(above, 1 - above), rel=0.1, abs=0.003)
    assert found["conflict"] is conflict is ("CONFLICT" in str(result))
    assert any("conflict with the prior" in warning for warning in result.warnings) is conflict
    assert found["without"]["posterior_probability"] == pytest.approx(chance, abs=0.001)
    assert found["without"]["success_met"] == (chance >= 0.975)
    if controls == 14:  # borrowing decides this trial
        assert result.decision == "success" and "would not meet" in " ".join(str(result).split())


def test_no_responses_where_none_were_expected_is_no_conflict():
    rare = seqstan.analyze(design("beta(2, 4000)", 0.0005), patients(2, 0), **QUIET).borrowing
    assert rare["priors"]["control"]["tail_probability"] < 0.05 and not rare["conflict"]


def test_a_flat_prior_has_nothing_to_report():
    assert seqstan.analyze(design("beta(1, 1)", 0.3), patients(22, 30), **QUIET).borrowing is None


@pytest.mark.slow
def test_a_model_of_ones_own_moves_its_key_and_switches_borrowing_off():
    overrides = {"analyses": {"sizes": [80]}, "success": {"thresholds": 0.975}, "search": None}
    overrides |= {
        "failure": None,
        "simulation": {"trials": 4000, "training": 0.1, "drift": [0.3, 0.6]},
    }
    overrides["scenarios.drift"] = {"control": 0.6, "treatment": 0.6}
    result = seqstan.evaluate(EXAMPLES / "commensurate" / "commensurate.toml", overrides, **QUIET)
    direct = result.scenarios["drift"]["success"][-1]
    assert result.drift[1]["success"] == pytest.approx(direct, abs=4 * (direct / 440) ** 0.5)
    assert result.drift[1]["success"] > result.drift[0]["success"]
    data = patients(30, 24).rename(columns={"outcome": "response"})
    analysis = seqstan.analyze(result, data, **QUIET)
    without = analysis.borrowing["without"]["posterior_probability"]
    assert without == pytest.approx(
        exceeds(stats.beta(30.5, 10.5), stats.beta(24.5, 16.5)), abs=0.01
    )
    assert analysis.posterior_probability > without + 0.02
