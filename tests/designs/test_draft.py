"""A draft is marked as one, is right within its own errors, and leads on to the full run."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqstan
from seqstan.calibration.cuts import cut_in_tail
from seqstan.errors import InputError
from seqstan.logits import logit_to_probit, probit_to_logit
from tests.binomial_designs import EXACT_N, example, standardised_errors, true_probabilities

QUIET = {"jobs": 1, "progress": False}
MEANS = {
    "model": {"name": "normal", "sd": 1.0},
    "hypothesis": {"lower": 0.0},
    "analyses": {"spacing": [1, 2, 3]},
    "scenarios": {
        "null": {"control": 0, "effect": 0},
        "alternative": {"control": 0, "effect": 0.4},
    },
    "success": {"alpha": 0.025, "spending": "obrien-fleming"},
    "search": {"power": 0.8},
    "simulation": {"trials": 20_000, "training": 0.25},
}
# rpact's boundaries for that spending, and its inflation of a single analysis' size.
BOUNDARIES, INFLATION = [3.710, 2.511, 1.993], 1.0128


@pytest.mark.slow
def test_a_draft_of_the_papers_design_is_near_the_exact_one_and_knows_its_errors():
    spec, exact = example("mpox_d1"), EXACT_N["d1"][0]
    draft = seqstan.design(spec, draft=True, **QUIET)
    assert draft.draft and draft.drift is None and "DRAFT" in str(draft)
    assert draft.n == pytest.approx(exact, rel=0.05)
    assert draft.n_interval[0] <= exact <= draft.n_interval[1]
    assert np.abs(standardised_errors(draft, true_probabilities(spec, draft))).max() < 4


@pytest.mark.slow
def test_a_full_run_starts_from_the_draft_in_its_folder(tmp_path, capsys):
    draft = seqstan.design(MEANS, draft=True, out=tmp_path, **QUIET)
    exact = INFLATION * 4 * (stats.norm.ppf([0.975, 0.8]).sum() / 0.4) ** 2 / 3
    assert draft.n == pytest.approx(exact, rel=0.05)
    # About 1 of 8,000 null trials passes the first boundary, so it comes from their 98% quantile.
    # That has a standard error of 0.032, which is nearly doubled on the way out.
    assert stats.norm.ppf(draft.success["thresholds"]) == pytest.approx(BOUNDARIES, abs=4 * 0.06)
    data = pd.DataFrame({"arm": ["treatment", "control"] * 33, "outcome": np.arange(66) / 66})
    assert any("draft" in each for each in seqstan.analyze(tmp_path, data, **QUIET).warnings)

    full = seqstan.design(MEANS, out=tmp_path, jobs=1)
    said = capsys.readouterr().err
    assert "Pilot" not in said and "Provisional answer" in said
    assert not full.draft and draft.n in full.search["anchors"]
    assert full.n == pytest.approx(exact, rel=0.04)
    # The full run already answers the question that a draft would.
    assert not seqstan.design(MEANS, draft=True, out=tmp_path, **QUIET).draft
    with pytest.raises(InputError, match="draft cannot replace"):
        seqstan.design(MEANS, {"search.power": 0.9}, draft=True, out=tmp_path, **QUIET)


def test_evaluations_and_sweeps_have_drafts():
    fixed = {"success": {"thresholds": stats.norm.cdf(BOUNDARIES).tolist()}}
    effects = {"scenarios.alternative.effect": [0.3, 0.4]}
    sweep = seqstan.sweep(MEANS | fixed, effects, n=66, draft=True, **QUIET)
    assert [result.draft for result in sweep.results] == [True, True]
    null, alternative = sweep.results[1].scenarios.values()
    assert null["success"][-1] == pytest.approx(0.025, abs=4 * null["success_se"][-1])
    assert alternative["success"][-1] == pytest.approx(0.8, abs=4 * alternative["success_se"][-1])


def test_trials_that_advance_have_a_draft():
    changes = {"analyses.dropped_places": "shared", "failure": {"thresholds": 0.3}}
    changes |= {"model.arms": ["a", "b", "control"], "analyses.spacing": [1, 2]}
    scenarios = {
        k: {"a": v, "b": 0, "control": 0} for k, v in {"null": 0, "alternative": 0.5}.items()
    }
    draft = seqstan.design(MEANS | {"scenarios": scenarios}, changes, draft=True, **QUIET)
    null, alternative = draft.scenarios.values()
    assert alternative["power"] == pytest.approx(0.8, abs=0.02 + 3 * alternative["power_se"])
    assert null["familywise_error"] < 0.025 + 4 * null["familywise_error_se"]


def test_a_threshold_beyond_the_trials_follows_their_normal_tail():
    probits = 0.3 + 0.8 * np.random.default_rng(0).standard_normal(8000)
    cut = logit_to_probit(np.array(cut_in_tail(probit_to_logit(probits), 8000 * 1e-5)))
    # The 98% quantile has a standard error of 0.026, which the extension doubles.
    assert cut == pytest.approx(0.3 + 0.8 * stats.norm.isf(1e-5), abs=4 * 0.054)


def test_a_draft_needs_the_surrogate():
    with pytest.raises(InputError, match="a draft needs the surrogate"):
        seqstan.design(MEANS, {"simulation.method": "mcmc"}, draft=True, **QUIET)
