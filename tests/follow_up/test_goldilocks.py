"""The rule that stops enrolment, and ordinary stops that pending patients overturn."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqstan
from seqstan.calibration.policy import FOLLOWED, Policy, Rule
from seqstan.calibration.thresholds import calibrate
from seqstan.calibration.trials import Trials
from seqstan.report.protocol import performance_paragraph, rules_paragraph
from tests.calibration.brownian import chances
from tests.follow_up.designs import GOLDILOCKS, evaluate, one_arm_prediction, one_arm_truth

RATES = {"null": 0.3, "alternative": 0.5}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("goldilocks") / "run"
    evaluate(GOLDILOCKS, {"simulation.trials": 200_000}, out=folder)
    return seqstan.load(folder)


def patients(responses, size, pending):
    outcome = [1] * responses + [0] * (size - responses) + [None] * pending
    return pd.DataFrame({"id": range(len(outcome)), "outcome": outcome})


def test_the_published_table(run):
    table = {"null": (0.0538, 0.0063, 55.57), "alternative": (0.9552, 0.0052, 50.78)}
    for name, (success, reversed_, enrolment) in table.items():
        found, truth = run["scenarios"][name], one_arm_truth(RATES[name], [0.9, 0.9, 0.95], 0.05)
        assert (truth["success"][-1], truth["reversed"]) == pytest.approx(
            (success, reversed_), abs=1e-4
        )
        assert found["success"] == pytest.approx(truth["success"], abs=0.003)
        assert found["reversed"] == pytest.approx(reversed_, abs=0.0007)
        assert found["reversed_failure"] == pytest.approx(truth["reversed_failure"], abs=0.0002)
        assert found["expected_n"] == pytest.approx(enrolment, abs=0.2)
        assert found["success"][-1] + found["failure"][-1] == pytest.approx(1)


def test_the_stored_trials_hold_both_predictions(run):
    trials = run.trials.query("analysis == 1 and scenario == 'null'").head(2000)
    x = np.arange(21)
    posterior = stats.beta.sf(0.3, 1 + x, 21 - x)
    seen = np.abs(trials["posterior_probability"].to_numpy()[:, None] - posterior).argmin(axis=1)
    for column, size in (("enrolled_probability", 35), ("predictive_probability", 70)):
        exact = one_arm_prediction(seen, 20, size, 0.95)
        assert trials[column].to_numpy() == pytest.approx(exact, abs=0.02)


def test_the_report_says_what_stops(run):
    assert "Enrolment stops if the predictive probability of success with" in rules_paragraph(run)
    assert "stops early for efficacy" not in rules_paragraph(run)
    assert "Enrolment stops and the trial then fails with probability 0.00" in (
        performance_paragraph(run)
    )
    assert "Enrolment stops, then fails" in (run.folder / "report.html").read_text(encoding="utf-8")
    stops = [each["treatment"] for each in run["boundaries"][0] if "stop" in each["decision"]]
    assert stops == [[np.argmax(one_arm_prediction(np.arange(21), 20, 35, 0.95) >= 0.9), 20]]


@pytest.mark.parametrize(
    ("responses", "pending", "decision"),
    [(11, 15, "stop_enrolment"), (10, 15, "continue"), (9, 5, "continue")],
)
def test_analyze_predicts_for_those_who_are_pending(run, responses, pending, decision):
    found = seqstan.analyze(run, patients(responses, 20, pending), jobs=1, progress=False)
    enrolled, full = (one_arm_prediction(responses, 20, n, 0.95) for n in (20 + pending, 70))
    assert found["success"]["probability"] == pytest.approx(enrolled, abs=0.003)
    assert found["predictive_probability"] == pytest.approx(full, abs=0.003)
    assert found["decision"] == decision == ("stop_enrolment" if enrolled >= 0.9 else "continue")
    assert ["expects about 35" in w for w in found["warnings"]] == [True] * (pending != 15)
    assert ("not yet shown" in str(found)) == (decision == "stop_enrolment")


def test_the_last_threshold_decides_after_the_follow_up(run):
    with pytest.raises(seqstan.InputError, match=r"nobody still in follow-up.*--analysis 3"):
        seqstan.analyze(run, patients(15, 35, 0), jobs=1, progress=False)
    for responses in (14, 16):
        found = seqstan.analyze(run, patients(responses, 35, 0), analysis=3, jobs=1, progress=False)
        succeeds = stats.beta.sf(0.3, 1 + responses, 36 - responses) >= 0.95
        assert found["decision"] == ("success" if succeeds else "failure")
        assert succeeds == (responses == 16)


def test_an_ordinary_stop_is_overturned_as_often_as_enumeration_says():
    success = {"thresholds": [0.96, 0.96, 0.95]}
    changes = {"success": success, "failure.thresholds": 0.3, "simulation.trials": 40_000}
    result = evaluate(GOLDILOCKS, changes)
    for name, rate in RATES.items():
        truth = one_arm_truth(rate, success["thresholds"], 0.3, goldilocks=False)
        for key in ("reversed", "reversed_failure"):
            error = (truth[key] / 40_000) ** 0.5
            assert result["scenarios"][name][key] == pytest.approx(truth[key], abs=4 * error)
    assert "Stops for efficacy, then fails" in str(result)


def brownian(drift, trials, rng):
    """Interims at 1/4 and 1/2 of the information, with 1/5 more pending."""
    times = np.array([0.25, 0.45, 0.5, 0.7, 1])[:, np.newaxis]
    steps = np.diff(times, axis=0, prepend=0)
    score = np.cumsum(rng.normal(drift * steps, steps**0.5, (5, trials)), axis=0)

    def logit(z):
        return (stats.norm.logcdf(z) - stats.norm.logsf(z)).astype(np.float32)

    def predictive(final):
        z, now, then = stats.norm.ppf(1 / (1 + np.exp(-final))), times[[0, 2]], times[[1, 3]]
        gap = score[[0, 2]] * then / now - z * then**0.5
        return {"enrolled": logit(gap / np.sqrt((then - now) * then / now))[:, np.newaxis]}

    posterior = logit(score / times**0.5)[:, np.newaxis]
    posteriors = {"posterior": posterior[[0, 2, 4]], FOLLOWED + "posterior": posterior[[1, 3, 4]]}
    return Trials(posteriors, np.zeros((1, 1)), predictive, sharp=True)


@pytest.mark.parametrize(
    "rule",
    [
        Rule(True, budget=np.array([0.002, 0.006, 0.025])),
        Rule(True, budget=np.array([0.02, 0.024, 0.025])),
        Rule(True, given=np.array([0.9, 0.9, 0.975]), overall=0.025),
    ],
    ids=["spending", "more than stopping can spend", "scaled"],
)
def test_calibration_spends_alpha_on_confirmed_successes(rule):
    rules = Policy(rule, stops="enrolment")
    null = brownian(0, 40_000, np.random.default_rng(1))
    thresholds = calibrate(rules, {"null": null})
    stops = chances(null, rules, thresholds)
    assert 0.0245 < stops.success[-1] <= 0.025
    assert not (stops.success > rule.targets).any()
    assert (thresholds.success >= 0.5).all()
    assert (stops.status.closed & ~stops.status.succeeded).any()


@pytest.mark.slow
def test_a_searched_design_has_its_error_rates():
    changes = {
        "analyses": {"spacing": [1, 2, 3.5]},
        "success": {"on": "predictive", "stops": "enrolment", "alpha": [0.01, 0.02, 0.05]},
        "search.anchors": [14, 20],
        "simulation.trials": 30_000,
    }
    result = seqstan.design(GOLDILOCKS, changes, jobs=1, progress=False)
    sizes, success = [size["total"] for size in result["sizes"]], result["success"]["thresholds"]
    null = one_arm_truth(0.3, success, 0, sizes)["success"]
    assert (null < np.array([0.01, 0.02, 0.05]) + 3 * np.sqrt(null / 30_000)).all()
    power = one_arm_truth(0.5, success, 0.05, sizes)["success"][-1]
    assert power > 0.9 - 3 * (0.09 / 30_000) ** 0.5
    assert result["scenarios"]["alternative"]["success"][-1] == pytest.approx(power, abs=0.007)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"success.on": "posterior"}, 'Add on = "predictive"'),
        ({"accrual": None}, "no patient is ever in follow-up"),
        ({"success.at": [3], "success.thresholds": 0.95}, "applies at no interim"),
    ],
)
def test_a_rule_that_cannot_stop_enrolment_is_refused(changes, message):
    with pytest.raises(seqstan.InputError, match=message):
        evaluate(GOLDILOCKS, changes)
