"""Predictive rules with dropout and random arrivals, in designs and in `analyze`.

A normal outcome with a known sd and a flat prior has them in closed form, given the final sizes.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import seqstan
from seqstan.errors import InputError
from tests.arms.designs import QUIET

SIZES, RATE, DELAY, LOST, LAST = [60, 120], 5, 4, 0.2, ndtri(0.975)
SPEC = {
    "model": {"name": "normal", "sd": 1, "arms": 1},
    "hypothesis": {"lower": 0},
    "analyses": {"sizes": SIZES},
    "accrual": {"rate": RATE, "delay": DELAY, "dropout": LOST, "random": True},
    "scenarios": {"null": {"treatment": 0}, "lossy": {"treatment": 0.25, "dropout": 0.5}},
    "success": {"on": "predictive", "stops": "enrolment", "thresholds": [0.9, 0.975]},
    "failure": {"on": "predictive", "thresholds": 0.2},
    "simulation": {"trials": 20_000, "training": 0.5},
}
TIMED = {"analyses": {"count": "time", "sizes": [12, 40]}, "accrual.patients": SIZES[-1]}


def predicted(total, seen, to_come):
    """The chance of final success, if each of those `to_come` is lost as the plan has it."""
    more, seen = np.arange(SIZES[-1] + 1)[:, np.newaxis], np.maximum(seen, 1)
    gap = total * (seen + more) / seen - LAST * np.sqrt(seen + more)
    chances = ndtr(gap / np.sqrt(more * (seen + more) / seen + 1e-18))
    return np.sum(stats.binom.pmf(more, to_come, 1 - LOST) * chances, axis=0)


def plain_trials(count, effect, lost, trials=40_000):
    """Early success and failure, overall success, and the patients enrolled."""
    rng, shape = np.random.default_rng(2), (trials, SIZES[-1])
    entry, stays = rng.exponential(1 / RATE, shape).cumsum(axis=1), rng.random(shape) > lost
    outcome = rng.normal(effect, 1, shape) * stays
    now = {"patients": entry[:, [59]] + DELAY, "enrolled": entry[:, [59]], "time": 12}[count]
    due, enrolled = entry + DELAY <= now + 1e-9, entry <= now
    data = (outcome * due).sum(axis=1), (stays * due).sum(axis=1)
    closes = predicted(*data, (enrolled & ~due).sum(axis=1)) >= 0.9
    fails = ~closes & (predicted(*data, (~due).sum(axis=1)) < 0.2)
    final = enrolled | ~(closes | fails)[:, np.newaxis]
    wins = ~fails & ((outcome * final).sum(axis=1) >= LAST * np.sqrt((stays * final).sum(axis=1)))
    return wins & closes, fails, wins, final.sum(axis=1)


@pytest.fixture(scope="module")
def design():
    return seqstan.evaluate(SPEC, {"simulation.draft": True}, **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("count", ["patients", "enrolled", "time"])
def test_the_goldilocks_rule_agrees_with_plain_trials(count):
    result = seqstan.evaluate(
        SPEC, TIMED if count == "time" else {"analyses.count": count}, **QUIET
    )
    for name, truth in (("null", (0, LOST)), ("lossy", (0.25, 0.5))):
        found = result.scenarios[name]
        values, errors = (
            [
                found[f"success{k}"][0],
                found[f"failure{k}"][0],
                found[f"success{k}"][1],
                found[f"expected_n{k}"],
            ]
            for k in ("", "_se")
        )
        for value, error, plain in zip(values, errors, plain_trials(count, *truth), strict=True):
            tolerance = 4 * np.hypot(error, plain.std() / len(plain) ** 0.5)
            assert value == pytest.approx(plain.mean(), abs=tolerance)


def interim(seen=38, lost=22, pending=17):
    outcome = np.random.default_rng(3).normal(size=seen)
    outcome = np.append(outcome - outcome.mean() + 0.27, [np.nan] * (lost + pending))
    return pd.DataFrame(
        {"outcome": outcome, "dropped_out": np.repeat([0, 1, 0], [seen, lost, pending])}
    )


@pytest.mark.slow
def test_analyze_counts_dropouts_and_predicts_only_the_others(design):
    found = seqstan.analyze(design, interim(), **QUIET)
    assert (found["analysis"], found["n"], found["enrolled"], found["pending"]) == (1, 60, 77, 17)
    for key, to_come in (("predictive_probability", 60), ("enrolled_probability", 17)):
        exact = predicted(0.27 * 38, 38, to_come).item()
        assert found[key] == pytest.approx(exact, abs=4 * found[f"{key}_se"])
    assert "22 patients" in str(found)


@pytest.mark.slow
def test_blanks_that_may_be_dropouts_are_pointed_out(design):
    found = seqstan.analyze(
        design, interim(55, 5, 17).assign(id=range(77)).drop(columns="dropped_out"), **QUIET
    )
    assert any("no column dropped_out" in warning for warning in found["warnings"])


@pytest.mark.slow
def test_analyze_counts_what_the_design_counts():
    rough = {"simulation.draft": True, "success": {"thresholds": 0.975}, "failure": None}
    enrolled = seqstan.evaluate(SPEC, rough | {"analyses.count": "enrolled"}, **QUIET)
    found = seqstan.analyze(enrolled, interim(30, 10, 20), **QUIET)
    assert "60 patients enrolled, as planned" in str(found)
    timed = seqstan.evaluate(SPEC, rough | TIMED, **QUIET)
    with pytest.raises(InputError, match="at set times, which the data do not show"):
        seqstan.analyze(timed, interim(), **QUIET)
    found = seqstan.analyze(timed, interim(), analysis=1, **QUIET)
    exact = predicted(0.27 * 38, 38, 60).item()
    assert found["predictive_probability"] == pytest.approx(
        exact, abs=4 * found["predictive_probability_se"]
    )
