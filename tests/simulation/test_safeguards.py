"""Poor summaries and bad fits never pass in silence."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import seqstan
from seqstan.models.binomial import Binomial
from seqstan.models.normal import Normal
from seqstan.simulation import fit_tasks
from tests.binomial_designs import binomial, true_probabilities, wrong_outcomes

TRIALS = 4000
COUNTS = binomial(
    (0.3, 0.3),
    (0.3, 0.55),
    analyses={"sizes": [60]},
    success={"thresholds": 0.95},
    simulation={"trials": TRIALS, "training": 0.2},
)
MEANS = {
    "model": {"name": "normal", "sd": 1.0},
    "hypothesis": {"lower": 0.0},
    "analyses": {"sizes": [100]},
    "scenarios": {
        "null": {"control": 0, "effect": 0},
        "alternative": {"control": 0, "effect": 0.6},
    },
    "success": {"thresholds": 0.975},
    "simulation": {"trials": 20_000, "training": 0.3},
}
POWER = stats.norm.cdf(0.6 * 5 - stats.norm.ppf(0.975))


class BlindToControls(Binomial):
    def summaries(self, patients):
        return {"responses": patients["outcome"][:, 0]}


class SeldomWrong(Normal):
    def summaries(self, patients):
        summaries = dict(super().summaries(patients))
        wrong = summaries["estimate"] * 1e4 % 1 < 0.03
        return summaries | {"estimate": np.where(wrong, 0, summaries["estimate"])}


def evaluate(spec, overrides=None):
    return seqstan.evaluate(spec, overrides, jobs=1, progress=False)


def assert_near_enumeration(result):
    for name, true in true_probabilities(COUNTS, result).items():
        chance = true["success"][-1]
        error = (chance * (1 - chance) / result["trials"]) ** 0.5
        assert result.scenarios[name]["success"][-1] == pytest.approx(chance, abs=4 * error)


def test_poor_summaries_are_set_aside():
    result = evaluate(COUNTS, {"model": {"object": BlindToControls()}})
    assert any("BlindToControls.summaries) were set aside" in w for w in result.warnings)
    assert_near_enumeration(result)
    assert wrong_outcomes(COUNTS, result) == []


def test_summaries_that_are_wrong_for_a_few_trials_are_found_and_named():
    result = evaluate(MEANS, {"model": {"object": SeldomWrong(), "sd": 1.0}})
    (warning,) = result.warnings
    assert "summaries are wrong for some trials" in warning and "SeldomWrong.summaries" in warning
    # Left in, the fault would take 0.025 off.
    assert result.scenarios["alternative"]["success"][-1] == pytest.approx(POWER, abs=0.011)


def spoil_fits(monkeypatch, one_in):
    fit = fit_tasks.fit_until_sound

    def spoilt(engine, data, *arguments, **keywords):
        found = fit(engine, data, *arguments, **keywords)
        if (data["responses"] @ [1, 2]) % one_in:
            return found
        return replace(found, draws=None, delta=np.empty(0), problem="it was spoilt")

    monkeypatch.setattr(fit_tasks, "fit_until_sound", spoilt)


@pytest.mark.parametrize("method", ["surrogate", "mcmc"])
@pytest.mark.slow
def test_failed_fits_are_reported_and_the_regression_decides_their_trials(monkeypatch, method):
    spoil_fits(monkeypatch, one_in=8)
    result = evaluate(COUNTS, {"simulation.method": method})
    assert result.diagnostics["bad"] > 0
    assert any("it was spoilt" in warning for warning in result.warnings)
    assert any("beside a boundary" in warning for warning in result.warnings)
    assert_near_enumeration(result)  # at one half each, they would take 0.08 off the power


@pytest.mark.parametrize("method", ["surrogate", "mcmc"])
@pytest.mark.slow
def test_a_fit_that_stays_bad_decides_nothing(monkeypatch, method):
    summary = fit_tasks.Fitted.summary

    def misleading(self):
        found = summary(self)
        if (self._data["responses"] @ [1, 2]) % 8:
            return found
        return replace(found, z=[-z for z in found.z], rhat=3.1, problem="R-hat is 3.1")

    monkeypatch.setattr(fit_tasks.Fitted, "summary", misleading)
    result = evaluate(COUNTS, {"simulation.method": method})
    assert any("R-hat is 3.1" in warning for warning in result.warnings)
    assert_near_enumeration(result)


def test_fits_that_keep_failing_stop_the_run_at_once(monkeypatch):
    spoil_fits(monkeypatch, one_in=1)
    with pytest.raises(seqstan.SeqstanError, match=r"3 of 3 Stan fits.*it was spoilt"):
        evaluate(COUNTS)


def test_too_few_trials_for_an_early_alpha_are_flagged():
    success = {"alpha": 0.05, "spending": "obrien-fleming"}
    result = evaluate(COUNTS, {"analyses.sizes": [12, 60], "success": success})
    assert result.success["thresholds"][0] is None
    assert any("Raise simulation.trials" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_search_keeps_nothing_from_summaries_that_it_sets_aside():
    """One analysis of 100 patients has that power. The faulty anchors would bend the line."""
    search = {"analyses": {"spacing": [1]}, "search": {"power": float(POWER), "anchors": [80, 130]}}
    changes = {"model": {"object": SeldomWrong(), "sd": 1.0}, "simulation.trials": 100_000}
    result = seqstan.design(MEANS | search, changes, jobs=1, progress=False)
    assert result.n == pytest.approx(100, abs=3)
    assert len({s.analyses[0].table.features.shape[1] for s in result.simulations}) == 1
