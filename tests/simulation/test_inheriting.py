"""Fits serve every simulation at about their own size, and give the answers that new ones would."""

import numpy as np
import pytest
from scipy import stats

import seqstan
from seqstan.simulation.builder import Builder
from seqstan.simulation.fit_tasks import Earlier, data_of
from seqstan.simulation.simulator import Simulator
from tests.binomial_designs import binomial

QUIET = {"jobs": 1, "progress": False}
MEANS = {
    "model": {"name": "normal", "sd": 1.0},
    "hypothesis": {"lower": 0.0},
    "analyses": {"spacing": [1, 2]},
    "scenarios": {
        "null": {"control": 0, "effect": 0},
        "alternative": {"control": 0, "effect": 0.4},
    },
    "success": {"alpha": [0.005, 0.025]},
    "failure": {"on": "predictive", "thresholds": 0.1},
    "search": {"power": 0.8, "anchors": [80, 130]},
    "simulation": {"trials": 20_000, "training": 0.25},
}


def test_no_outcome_is_trained_on_twice(monkeypatch):
    fitted, fit = [], Builder.fit

    def recorded(self, orders, purpose="training"):
        found = fit(self, orders, purpose)
        first = (f for f in found if f.request.tolerance == self.effort.count_tolerance)
        fitted.extend(
            (self.job.stream, f.request.source) for f in first if not f.request.keep_draws
        )
        return found

    monkeypatch.setattr(Builder, "fit", recorded)
    spec = binomial((0.3, 0.3), (0.3, 0.6), simulation={"trials": 20_000, "training": 0.25})
    seqstan.evaluate(spec, n=24, **QUIET)
    calibrating, confirming = ({s for stream, s in fitted if stream == own} for own in (1, 2))
    assert len(calibrating) > 50 and not calibrating & confirming


@pytest.mark.slow
def test_a_confirming_run_rests_on_the_fits_that_calibrated(monkeypatch):
    builders, build = [], Simulator._build

    def recorded(self, *arguments):
        found = build(self, *arguments)
        builders[:] = self.confirming.builders if self.confirming else []
        return found

    monkeypatch.setattr(Simulator, "_build", recorded)
    result = seqstan.design(MEANS, **QUIET)
    (builder,) = builders
    inherited = [
        f.row for f in builder.fits[0].all if isinstance(builder.source(0, f.row), Earlier)
    ]
    assert len(inherited) > 20
    # Each one's data can be rebuilt, and are those that it was fitted to.
    data = data_of(builder.job, [builder.source(0, row) for row in inherited])
    for row, patients in zip(inherited, data, strict=True):
        means = patients["outcome"] / patients["count"]
        z = (means[0] - means[1]) / np.sqrt(np.sum(1 / patients["count"]))
        assert builder.fits[0].by_row[row][0].summary.z[0] == pytest.approx(z, abs=0.05)

    # Under a flat prior the futility rule is a bound on the interim's z.
    first, last = stats.norm.ppf(result.success["thresholds"])
    futile = (last + stats.norm.ppf(0.1)) * 0.5**0.5
    null = result.scenarios["null"]
    assert null["failure"][0] == pytest.approx(
        stats.norm.cdf(futile), abs=4 * null["failure_se"][0]
    )
    assert null["success"][0] == pytest.approx(stats.norm.sf(first), abs=4 * null["success_se"][0])
