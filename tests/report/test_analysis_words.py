"""An analysis is worded for a clinician, whatever its rules are for. Its keys keep their values."""

import re

import pandas as pd
import pytest

import seqstan
from tests.arms.designs import QUIET

SPEC = {
    "model": {"name": "binomial", "arms": 1},
    "hypothesis": {"lower": 0.3},
    "analyses": {"sizes": [10, 20]},
    "scenarios": {"hoped": {"treatment": 0.5}},
    "success": {"thresholds": 0.95},
    "failure": {"thresholds": 0.2},
    "simulation": {"trials": 200},
}
AT_LAST, HARM = {"failure.at_last": True}, {"failure.lower": 0.25}


@pytest.mark.parametrize(
    ("changes", "responses", "size", "decision", "words"),
    [
        ({}, 9, 10, "success", "STOP FOR EFFICACY"),
        ({}, 0, 10, "failure", "STOP FOR FUTILITY"),
        ({}, 7, 20, "failure", "EFFICACY NOT SHOWN"),
        (AT_LAST, 1, 20, "failure", "FUTILITY"),
        (AT_LAST, 7, 20, "inconclusive", "INCONCLUSIVE"),
        (HARM, 0, 10, "failure", "STOP FOR FUTILITY OR HARM"),
        ({"success": None}, 0, 10, "failure", "STOP"),
        ({"success": None}, 7, 20, "inconclusive", "COMPLETED"),
    ],
)
def test_the_decision_is_in_a_protocols_words(changes, responses, size, decision, words):
    design = seqstan.evaluate(SPEC, changes, draft=True, **QUIET)
    data = pd.DataFrame({"outcome": [1] * responses + [0] * (size - responses)})
    found = seqstan.analyze(design, data, **QUIET)
    assert found.decision == decision and f"\nDecision: {words}\n" in str(found)
    assert "Posterior probability of a response rate above 0.3:" in str(found)
    assert not re.search("H1|delta|failure", str(found), re.IGNORECASE)
