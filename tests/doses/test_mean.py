"""A criterion on the posterior mean, for models that have it in closed form."""

import numpy as np
import pytest
from scipy import stats

import seqstan
from seqstan.errors import InputError
from tests.doses.plain import QUIET
from tests.interim.trials import counts
from tests.report.pages import Page

PRIOR, RATES = (1.5, 6), {"null": 0.1, "alternative": 0.3}
# Go needs significance and a relevant mean. The interim stops on a low mean, or on a low chance.
ONE_ARM = {
    "model": {"name": "binomial", "arms": 1},
    "priors": {"treatment": "beta(1.5, 6)"},
    "hypothesis": {"lower": 0.1},
    "analyses": {"sizes": [15, 35]},
    "scenarios": {name: {"treatment": rate} for name, rate in RATES.items()},
    "success": {"thresholds": 0.9, "at": [2], "and": [{"on": "mean", "lower": 0.215}]},
    "failure": {"thresholds": 0.1, "or": [{"on": "mean", "upper": 0.15}]},
    "simulation": {"trials": 40_000},
}


def posterior(responses, patients):
    return stats.beta(PRIOR[0] + responses, PRIOR[1] + patients - responses)


@pytest.fixture(scope="module")
def one_arm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mean") / "run"
    seqstan.evaluate(ONE_ARM, out=folder, **QUIET)
    return seqstan.load(folder)


def test_a_design_agrees_with_every_outcome(one_arm):
    first, later = np.ogrid[:16, :21]
    interim, last = posterior(first, 15), posterior(first + later, 35)
    stops = (interim.sf(0.1) < 0.1) | (interim.mean() < 0.15)
    goes = (last.sf(0.1) >= 0.9) & (last.mean() > 0.215) & ~stops
    for name, rate in RATES.items():
        chances = stats.binom.pmf(first, 15, rate) * stats.binom.pmf(later, 20, rate)
        found = one_arm.scenarios[name]
        for key, t, marks in (("failure", 0, stops), ("success", 1, goes)):
            right = (chances * marks).sum()
            assert found[key][t] == pytest.approx(right, abs=4 * found[f"{key}_se"][t])


@pytest.mark.parametrize(
    ("responses", "patients", "decision"),
    [(1, 15, "failure"), (2, 15, "continue"), (7, 35, "failure"), (8, 35, "success")],
)
def test_the_real_trial_reads_the_mean(one_arm, responses, patients, decision):
    found = seqstan.analyze(one_arm, counts(treatment=(responses, patients)), **QUIET)
    criterion = found["failure" if patients == 15 else "success"]["criteria"][1]
    right = posterior(responses, patients).mean()
    assert criterion["mean"] == pytest.approx(right, abs=4 * criterion["mean_se"] + 1e-5)
    assert found["decision"] == decision
    assert f"{right:.3f}"[:4] in str(found) and "mean(effect)" in str(found)


def test_the_protocol_words_it(one_arm, tmp_path):
    text = Page(seqstan.report(one_arm, out=tmp_path / "run.html").read_text("utf-8")).text
    assert "the posterior mean of the response rate is above 0.215" in text
    assert "the posterior mean of the response rate is below 0.15" in text


def test_two_bounds_on_a_normal_mean():
    """With a flat prior the mean is the difference in averages, whose sd is 0.2 and then 0.1."""
    spec = {
        "model": {"name": "normal", "sd": 1},
        "hypothesis": {"lower": -0.5},
        "analyses": {"sizes": [100, 400]},
        "scenarios": {"some": {"control": 0, "effect": 0.15}},
        "success": {
            "thresholds": 0.5,
            "at": [2],
            "and": [{"on": "mean", "lower": 0, "upper": 0.2}],
        },
        "failure": {"thresholds": 1e-4, "or": [{"on": "mean", "lower": -0.1, "upper": 0.1}]},
        "simulation": {"trials": 20_000, "training": 0.1},
    }
    found, mean = seqstan.evaluate(spec, **QUIET).scenarios["some"], stats.norm(0.15, 0.2)
    right = mean.cdf(0.1) - mean.cdf(-0.1)  # the probabilities all but never decide
    assert found["failure"][0] == pytest.approx(right, abs=4 * found["failure_se"][0])
    right, key = stats.norm.cdf(0.5) - stats.norm.cdf(-1.5), "success_without_failure_rule"
    assert found[key][1] == pytest.approx(right, abs=4 * found[f"{key}_se"][1])


def test_it_takes_no_thresholds():
    criterion = {"on": "mean", "lower": 0.2, "thresholds": 0.5}
    with pytest.raises(InputError, match="against the bounds alone"):
        seqstan.Spec.load(ONE_ARM, {"success.and": [criterion]})
