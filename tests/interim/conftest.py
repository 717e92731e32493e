from dataclasses import replace

import pytest

from seqstan.interim import probabilities


@pytest.fixture
def light(monkeypatch):
    """A fraction of the usual work. The stated errors grow to match."""
    usual = probabilities.usual_effort
    less = {
        "trials": 2500,
        "most_futures": 4000,
        "first_fits": 20,
        "near_fits": 24,
        "check_fits": 100,
    }
    monkeypatch.setattr(probabilities, "usual_effort", lambda job: replace(usual(job), **less))
    monkeypatch.setattr(probabilities, "_DRAWS", 2000)
