"""One report serves any number of comparisons, and says what is so of each."""

import re

import numpy as np
import pandas as pd
import pytest

import seqstan
from tests.report.pages import Page, is_rounded
from tests.report.runs import CHEAP, QUIET, altered
from tests.report.test_terminal import words

TWO_ARMS = {
    "model": {"name": "binomial"},
    "hypothesis": {"lower": 0},
    "analyses": {"sizes": [12, 24]},
    "scenarios": {"null": {"treatment": 0.3, "control": 0.3}},
    "success": {"thresholds": [0.995, 0.975]},
    "failure": {"thresholds": 0.3},
    "simulation": CHEAP | {"trials": 300},
}


def counted(**arms):
    rows = [(arm, int(i < x)) for arm, (x, n) in arms.items() for i in range(n)]
    return pd.DataFrame(rows, columns=["arm", "outcome"])


def test_two_named_arms_print_what_two_arms_print():
    data = counted(treatment=(4, 6), control=(2, 6))
    plain, named = (
        seqstan.evaluate(TWO_ARMS, {"model.arms": arms}, **QUIET)
        for arms in (2, ["treatment", "control"])
    )
    assert str(named) == str(plain)
    assert named._repr_html_() == plain._repr_html_()
    first, second = (seqstan.analyze(run, data, **QUIET) for run in (plain, named))
    assert str(first) == str(second)
    pd.testing.assert_frame_equal(first.decision_table, second.decision_table)


def test_each_arm_has_its_own_rules_in_the_table(doses):
    rows = Page(doses._repr_html_()).rows
    relevant = " and Pr(effect > 0.15) ≥ "
    assert [[row[0], *row[-2:]] for row in rows[1:7]] == [
        ["low", f"Pr(effect > 0) ≥ 0.99{relevant}0.99", "Pr(effect > -0.1) < 0.3"],
        ["", f"Pr(effect > 0) ≥ 0.9{relevant}0.9", "-"],
        ["high", f"Pr(effect > 0.1) ≥ 0.98{relevant}0.98", "Pr(effect > -0.1) < 0.2"],
        ["", f"Pr(effect > 0.1) ≥ 0.8{relevant}0.8", "-"],
        ["late", "-", "-"],
        ["", f"Pr(effect > 0) ≥ 0.9{relevant}0.9", "-"],
    ]


def test_the_protocol_names_whose_each_rule_is(html_of):
    text = Page(html_of("doses")).text
    for said in (
        "to show a difference in response rates above 0 for low and late, and above 0.1 for high",
        "The arm late does not stop early for efficacy.",
        "The arm late has no outcomes, and is not judged, before analysis 2.",
        "or harm if the posterior probability of a difference in response rates above -0.1 is "
        "less than 0.2 at analysis 1",
        "the arm high shows efficacy if both of these hold: (a) the posterior probability of a "
        "difference in response rates above 0.1 is at least 0.8;",
        "an arm that meets it may be kept",
    ):
        assert said in text
    assert "type i error" not in text.lower()


def test_the_errors_stated_are_familywise_and_not_any_success(doses):
    text, mixed = words(doses), doses["scenarios"]["alternative"]
    error = re.search(r"Familywise error under alternative: (\S+)", text)[1]
    power = re.search(r"at least one effective arm succeeds: (\S+)", text)[1]
    assert is_rounded(error, mixed["familywise_error"])
    assert is_rounded(power, mixed["power"])
    assert mixed["familywise_error"] < mixed["success"][-1] - 0.1


def test_each_arm_has_its_estimate(html_of, doses):
    rows = Page(html_of("doses")).rows
    found = [row for row in rows if len(row) == 6 and row[1] == "high" and row[2][0] in "+-"]
    for row, scenario in zip(found, doses["scenarios"].values(), strict=True):
        expected = [scenario["arms"]["high"]["estimate"][k] for k in ("bias", "rmse", "coverage")]
        assert all(map(is_rounded, (cell.split()[0] for cell in row[2:5]), expected))


def test_the_curve_over_control_values_is_of_the_familywise_error(doses):
    assert "True control value Familywise error (SE)" in words(doses)
    assert doses.plot_drift().axes[0].get_title() == "Familywise error"


def test_an_arms_own_thresholds_have_a_line(doses):
    lines = [line.get_ydata() for line in doses.plot_boundaries().axes[0].lines]
    np.testing.assert_equal(lines, [(0.99, 0.9), (0.98, 0.8), (np.nan, 0.9)])


def test_a_search_without_a_curve_draws_its_simulations(doses):
    point = {"success_thresholds": [0.99, 0.9], "failure_thresholds": [0.3], "role": "anchor"}
    simulated = [
        point | {"n": n, "scenarios": {"alternative": {"power": power}}}
        for n, power in ((20, 0.5), (40, 0.8))
    ]
    result = altered(doses, search={"curve": [], "simulated": simulated})
    drawn = [line.get_xydata().tolist() for line in result.plot_curves().axes[0].lines]
    assert [[20, 0.5], [40, 0.8]] in drawn


def test_an_analysis_says_who_waits_and_what_borrowing_did(doses):
    data = counted(low=(1, 10), high=(9, 10), control=(9, 10))
    found = seqstan.analyze(doses, data, analysis=1, **QUIET)
    text, plain = words(found), found["borrowing"]["without_by_arm"]["high"]
    assert "Drop: low. Not judged, for lack of outcomes: late. The futility rule is not" in text
    assert "high Efficacy effect > 0.1 at least 0.98" in text
    assert "CONFLICT" in text
    stated = re.search(
        r"Without borrowing, the posterior probability of the hypothesis for high is (\S+)", text
    )
    assert float(stated[1]) == pytest.approx(plain["posterior_probability"], abs=1e-4)
