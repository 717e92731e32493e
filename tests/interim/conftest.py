from dataclasses import replace

import pytest

from seqstan.interim import effort


@pytest.fixture
def light(monkeypatch):
    """A fraction of the usual work. The stated errors grow to match."""
    usual = effort.effort_for

    def lighter(job):
        full = usual(job)
        return replace(
            full,
            runs=(2, 4),
            run_draws=2000,
            futures=min(full.futures, 1000),
            batches=(1, 1),
            fits=20,
            fit_draws=600,
            rounds=(3, 4),
            nested=100,
        )

    monkeypatch.setattr(effort, "effort_for", lighter)
