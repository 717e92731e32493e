"""One normal design and what can be read from it, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import seqstan
from tests.rpact import NORMAL

pytestmark = pytest.mark.slow
CHEAP = {"trials": 40_000, "training": 0.3, "draws": 1000}
# Four standard errors of a final size, as a share of it, for 40,000 trials.
SIZE_ERROR = 0.04


def z_test_size(power):
    return 4 * ((stats.norm.ppf(0.975) + stats.norm.ppf(power)) / 0.3) ** 2


@pytest.fixture(scope="module")
def design():
    overrides = {"simulation": CHEAP, "search.grid": [130]}
    return seqstan.design(NORMAL["hsd"].spec, overrides, progress=False)


def test_a_pilot_finds_the_size_and_the_one_analysis_yardstick(design):
    assert design.sizes[-1]["total"] == pytest.approx(NORMAL["hsd"].size, rel=SIZE_ERROR)
    assert design.one_analysis_n == pytest.approx(z_test_size(0.9), rel=SIZE_ERROR)
    assert design.n_interval[0] < design.n < design.n_interval[1]
    assert design.prior["probability_h1"] == pytest.approx(0.5, abs=0.005)


def test_curves_pass_through_a_direct_simulation(design):
    power = design.curves.query("scenario == 'alternative' and analysis == 3")
    line, direct = (power[power.source == source] for source in ("extrapolated", "grid"))
    assert list(direct.n) == [130]
    assert np.interp(130, line.n, line.success) == pytest.approx(direct.success.item(), abs=0.025)


def test_the_estimate_at_stopping_matches_a_plain_simulation(design):
    sizes = np.array([size["total"] for size in design.sizes])[:, np.newaxis]
    stages = np.diff(sizes, axis=0, prepend=0)
    noise = np.random.default_rng(1).normal(size=(3, 400_000)) * 2 * stages**0.5
    estimate, error = 0.3 + noise.cumsum(axis=0) / sizes, 2 / sizes**0.5
    stops = estimate / error >= stats.norm.ppf(design.success["thresholds"])[:, np.newaxis]
    stops[-1] = True
    at = stops.argmax(axis=0)
    gap = estimate[at, np.arange(at.size)] - 0.3
    found = design.scenarios["alternative"]
    assert found["estimate"]["bias"] == pytest.approx(gap.mean(), abs=0.003)
    assert found["estimate"]["rmse"] == pytest.approx(np.sqrt(np.mean(gap**2)), abs=0.003)
    covered = np.mean(np.abs(gap) < 1.96 * error[at, 0])
    assert found["estimate"]["coverage"] == pytest.approx(covered, abs=0.008)
    assert found["expected_n"] == pytest.approx(sizes[at].mean(), abs=5)


def test_new_errors_need_no_fit(design):
    row = NORMAL["non-binding"]
    overrides = {"failure": row.spec["failure"], "search.power": row.power}
    again = seqstan.recalibrate(design, overrides, progress=False)
    assert again.stan_fits == 0 and not again.confirmed
    assert any("not confirmed" in warning for warning in again.warnings)
    assert again.sizes[-1]["total"] == pytest.approx(row.size, rel=SIZE_ERROR)


def test_fewer_analyses_need_no_fit(design):
    again = seqstan.recalibrate(design, {"analyses.spacing": [3]}, progress=False)
    assert again.stan_fits == 0
    assert again.sizes[-1]["total"] == pytest.approx(z_test_size(0.9), rel=SIZE_ERROR)


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        ({"failure": {"on": "predictive", "thresholds": 0.1}}, "needs futures"),
        ({"scenarios.alternative.treatment": 0.4}, "scenarios differs"),
        ({"analyses.spacing": [1, 2, 4]}, "was not simulated"),
    ],
)
def test_simulations_that_do_not_serve_are_refused(design, overrides, reason):
    with pytest.raises(seqstan.InputError, match=reason):
        seqstan.recalibrate(design, overrides, progress=False)


def test_a_binding_design_matches_rpact_at_a_million_trials():
    size, z, agrees = NORMAL["binding"].compare(
        seqstan.design(NORMAL["binding"].spec, progress=False)
    )
    assert agrees, (size, z)
