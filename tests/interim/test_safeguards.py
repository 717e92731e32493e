"""When the regression or Stan cannot be trusted, the answer is right or is withheld."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri

from seqstan import SeqstanError
from seqstan.engines.base import SamplingError
from seqstan.engines.embedded import EmbeddedEngine
from seqstan.models.binomial import Binomial
from seqstan.surrogate.posterior import Surrogate
from tests.binomial_designs import example
from tests.exact import ExactTrial
from tests.interim.trials import D1, analyze, counts, design_of, fixed, one_arm, within_error

pytestmark = pytest.mark.usefixtures("light")


def test_useless_summaries_are_set_aside(monkeypatch):
    def useless(self, patients):
        return {"noise": np.sin(977.0 * patients["outcome"] @ [1, 3.7])}

    monkeypatch.setattr(Binomial, "summaries", useless)
    assert "summaries) were set aside" in right_answer().warnings[0]


def test_fits_of_some_futures_correct_a_biased_surrogate(monkeypatch):
    call = Surrogate.__call__
    monkeypatch.setattr(Surrogate, "__call__", lambda self, rows: call(self, rows) + 0.3)
    spec = {
        "model": {"name": "normal", "sd": 1.0},
        "hypothesis": {"lower": 0.0},
        "analyses": {"sizes": [50, 100]},
        "scenarios": {"null": {"control": 0, "effect": 0}},
        **fixed([0.999, 0.975], [0.05]),
    }
    noise = np.tile(np.linspace(-1.6, 1.6, 25), 2)
    data = {
        "arm": ["treatment"] * 25 + ["control"] * 25,
        "outcome": noise + 0.4 * (np.arange(50) < 25),
    }
    found = analyze(design_of(spec), pd.DataFrame(data))
    exact = ndtr((0.4 * 12.5**0.5 - ndtri(0.975) * 0.5**0.5) / 0.5**0.5)
    assert found.predictive_probability_se < 0.02 and not found.prediction["audit"]["passed"]
    assert found.predictive_probability == pytest.approx(
        exact, abs=4 * found.predictive_probability_se
    )


def right_answer():
    data = counts(treatment=(80, 104), control=(38, 52))
    found, exact = analyze(design_of("mpox_d1", D1, 156), data), ExactTrial(example("mpox_d1"), 156)
    assert within_error(found, exact.posterior(1)[80, 38], exact.predictive(1, 0.95)[80, 38])
    return found


def test_a_predictive_probability_on_its_threshold_is_too_close_to_call():
    design = one_arm([23, 40], fixed([0.999, 0.9], [0.5655589]))
    found = analyze(design, counts(treatment=(16, 23)))
    assert found.too_close_to_call
    assert "the predictive probability" in found.warnings[0]


@pytest.mark.parametrize(
    ("patients", "message"), [(23, "No decision can rest on it"), (40, "cannot be trusted")]
)
def test_fits_that_stay_bad_give_no_decision(monkeypatch, patients, message):
    sample = EmbeddedEngine.sample

    def failing(self, data, *arguments):
        if data["patients"][0] == patients:
            raise SamplingError("no initial values")
        return sample(self, data, *arguments)

    monkeypatch.setattr(EmbeddedEngine, "sample", failing)
    monkeypatch.setattr("seqstan.engines.fitting.nearly_normal", lambda *arguments: None)
    with pytest.raises(SeqstanError, match=message):
        analyze(one_arm([23, 40], fixed([0.999, 0.9], [0.05])), counts(treatment=(16, 23)))
