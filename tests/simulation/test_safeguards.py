"""Poor summaries and bad fits never pass in silence."""

from dataclasses import replace

import numpy as np
import pytest

import seqstan
from seqstan.models.binomial import Binomial
from seqstan.simulation import features, tasks
from tests.binomial_designs import binomial, standardised_errors, true_probabilities

SPEC = binomial(
    (0.3, 0.3),
    (0.3, 0.5),
    analyses={"sizes": [200]},
    success={"alpha": 0.05},
    simulation={"trials": 3000, "training": 0.2, "draws": 1000},
)


class BlindToControls(Binomial):
    def summaries(self, patients):
        return {"responses": patients["outcome"][:, 0]}


def evaluate(overrides=None):
    return seqstan.evaluate(SPEC, overrides, jobs=1, progress=False)


def test_poor_summaries_fail_the_audit_and_the_run_recovers():
    result = evaluate({"model": {"object": BlindToControls()}})
    assert any("failed its audit" in warning for warning in result.warnings)
    truth = true_probabilities(SPEC, result)
    assert np.abs(standardised_errors(result, truth)).max() < 4
    assert truth["null"]["success"][-1] < 0.05 + 4 * (0.05 / 3000) ** 0.5


def test_the_run_stops_with_the_reason_when_nothing_serves(monkeypatch):
    monkeypatch.setattr(features, "_mode_features", lambda job, trial: np.zeros(3))
    monkeypatch.setattr("seqstan.simulation.training.MAX_REAL_FITS", 50)
    with pytest.raises(seqstan.SeqstanError, match=r"failed its audit.*better summaries"):
        evaluate({"model": {"object": BlindToControls()}})


def spoil_fits(monkeypatch, one_in):
    fit = tasks.fit_until_sound

    def spoilt(engine, data, *arguments, **keywords):
        found = fit(engine, data, *arguments, **keywords)
        if sum(data["responses"]) % one_in:
            return found
        return replace(found, draws=None, delta=np.empty(0), problem="it was spoilt")

    monkeypatch.setattr(tasks, "fit_until_sound", spoilt)


@pytest.mark.parametrize("method", ["surrogate", "mcmc"])
def test_bad_fits_are_reported_and_their_trials_still_count(monkeypatch, method):
    spoil_fits(monkeypatch, one_in=8)
    overrides = {"simulation.trials": 100, "success": {"thresholds": 0.95}}
    result = evaluate(overrides | {"simulation.method": method})
    assert result.diagnostics["bad"] > 0 and result["trials"] == 100
    assert any("it was spoilt" in warning for warning in result.warnings)
    null = result.scenarios["null"]
    assert null["success"][-1] + null["failure"][-1] == pytest.approx(1)


def test_no_design_rests_on_mostly_bad_fits(monkeypatch):
    spoil_fits(monkeypatch, one_in=1)
    with pytest.raises(seqstan.SeqstanError, match="stayed bad"):
        evaluate()


def test_too_few_trials_for_an_early_alpha_are_flagged():
    overrides = {"analyses.sizes": [40, 200], "success.spending": "obrien-fleming"}
    result = evaluate(overrides)
    assert result.success["thresholds"][0] is None
    assert any("Raise simulation.trials" in warning for warning in result.warnings)
