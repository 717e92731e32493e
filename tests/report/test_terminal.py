import re

import numpy as np
import pytest
from scipy.stats import binomtest

from seqstan.report import formats
from seqstan.report.terminal import WIDTH
from tests.report.pages import RUNS, SWEEPS, Page, is_rounded
from tests.report.runs import MARKUP, altered


def words(subject):
    return " ".join(str(subject).split())


def with_null(result, value, error):
    keys = ("success", "success_without_failure_rule")
    changed = {key: [0, value] for key in keys} | {f"{key}_se": [0, error] for key in keys}
    return altered(
        result, scenarios=result["scenarios"] | {"null": result["scenarios"]["null"] | changed}
    )


@pytest.mark.parametrize("name", RUNS + SWEEPS)
def test_the_text_fits_a_terminal_and_has_no_gaps(request, name):
    text = str(request.getfixturevalue(name))
    assert max(map(len, text.splitlines())) <= WIDTH
    assert not re.search(r"\b(None|nan|inf)\b", text)


def test_a_design_states_its_size_thresholds_and_errors(designed):
    text, null = words(designed), designed["scenarios"]["null"]
    low, high = designed["n_interval"]
    assert f"n = {designed['n']} patients at the first analysis" in text
    assert f"95% Monte Carlo interval {low} to {high}" in text
    assert [float(t) for t in re.findall(r">= (0\.\d+)", text)] == designed["success"]["thresholds"]
    obeyed, ignored = re.search(r"Type I error: (\S+) .*? obeyed, (\S+) .*? ignored", text).groups()
    assert is_rounded(obeyed, null["success"][-1])
    assert is_rounded(ignored, null["success_without_failure_rule"][-1])
    assert f"would need about {designed['one_analysis_n']} patients" in text


def test_a_maximum_says_what_it_rests_on_unless_it_is_the_planned_size(designed, unconfirmed):
    null = designed["scenarios"]["null"]
    by_chance = null | {"maximum_sizes": {k: v + 3 for k, v in null["maximum_sizes"].items()}}
    varying = altered(designed, scenarios=designed["scenarios"] | {"null": by_chance})
    assert "A maximum is" not in words(designed)
    assert "A maximum is the largest in any simulated trial." in words(varying)
    assert "A maximum is extrapolated from mean sizes" in words(unconfirmed)


@pytest.mark.parametrize("name", RUNS)
def test_a_result_names_its_hypothesis_without_a_symbol(request, html_of, name):
    for text in (words(request.getfixturevalue(name)), Page(html_of(name)).text):
        assert "H1:" not in text and re.search(r"The hypothesis is effect [<>] ", text)


def test_counts_of_responses_cover_every_outcome(one_arm):
    """The counts follow from the beta posterior and the beta-binomial predictive."""
    assert "1 8 5 to 8 3 to 4 0 to 2 2 14 8 to 14 0 to 7 - 3 20 10 to 20 - 0 to 9" in words(one_arm)


def test_events_and_time_are_not_called_patients(survival):
    text = words(survival)
    assert "n = 20 events" in text
    assert "Up to 60 patients enrol" in text
    duration = survival["scenarios"]["alternative"]["expected_duration"]
    assert is_rounded(re.search(r"at stopping ([\d.]+)", text)[1], duration)
    assert "Type I error: not estimated" in text


@pytest.mark.parametrize(
    ("error", "said"),
    [
        (0.06, "About 0.040 of the alpha of 0.1 is left unspent"),
        (0.095, None),
        (
            0.105,
            "within Monte Carlo error of alpha: its 95% interval, 0.092 to 0.120, includes 0.1.",
        ),
        (0.1134, "0.1004 to 0.1278, lies above alpha, which is 0.1. The thresholds were set on"),
        (0.12, "lies above alpha, which is 0.1. That is more than Monte Carlo error explains."),
    ],
)
def test_a_type_one_error_away_from_alpha_is_set_against_its_own_error(designed, error, said):
    text = words(with_null(designed, error, 0.007))
    assert text.count("Monte Carlo error") == bool(said) and (said or "") in text
    assert ('set success.alpha_limit to "upper"' in text) == (error > 0.1)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.02563, 0.00024, "0.0256 (0.0002)"),
        (0.85284, 0.0025, "0.853 (0.003)"),
        (0.02363, 0.00097, "0.024 (0.001)"),
        (0.7833, 0.0238, "0.78 (0.02)"),
        (0.0000123, 0.000004, "0.000012 (0.000004)"),
    ],
)
def test_a_probability_has_the_digits_that_its_error_leaves_stable(value, error, text):
    assert formats.with_error(value, error) == text


def test_no_false_success_is_not_certainty(designed):
    assert "Type I error: 0 (95% interval 0.0000 to 0.0019)" in words(with_null(designed, 0, 0))


def test_an_unconfirmed_design_and_its_warnings_stand_out(unconfirmed):
    assert "NOT CONFIRMED" in str(unconfirmed)
    assert re.search(rf"{len(unconfirmed['warnings'])} WARNINGS? to read", str(unconfirmed))


def test_users_text_cannot_steer_the_terminal(own_model):
    assert MARKUP in str(own_model)
    assert str(altered(own_model, title="[red]a\x1b[2J:smile:")).startswith("[red]a [2J:smile:\n")


def test_a_sweep_has_a_row_for_each_combination(held):
    text, first = words(held), held.results[0]["scenarios"]["alternative"]
    assert "2 1.5 FAILED" in text
    assert is_rounded(re.search(r"alternative 1 0.6 (\S+)", text)[1], first["success"][-1])


def test_thresholds_are_never_rounded():
    assert [formats.exact(v) for v in (0.9999999, 1e-07, 10.0)] == ["0.9999999", "0.0000001", "10"]


@pytest.mark.parametrize("count", [0, 3, 500, 1000])
def test_intervals_are_wilsons(count):
    share = count / 1000
    found = formats.interval(share, (share * (1 - share) / 1000) ** 0.5, 1000)
    assert found == pytest.approx(binomtest(count, 1000).proportion_ci(method="wilson"), abs=1e-6)


def test_estimates_have_their_errors_and_a_correction_is_stated(survival):
    scenario = survival["scenarios"]["alternative"]
    estimate = {"bias": 0.0123, "bias_se": 0.004, "rmse": 0.2, "coverage": None, "width": 0.75}
    scenario = scenario | {
        "arms": {"treatment": scenario["arms"]["treatment"] | {"estimate": estimate}},
        "check": {"trials": 1200, "correction": -0.0134},
    }
    result = altered(survival, scenarios={"alternative": scenario})
    assert "alternative +0.012 (0.004) 0.200 not known 0.750" in words(result)
    for text in (words(result), Page(result.to_html()).text):
        assert "chance of success is -0.0134 under alternative (1,200 trials)." in text


@pytest.mark.parametrize("among", [1, 5, 30])
def test_sound_figures_raise_an_alarm_as_seldom_however_many_they_are(among):
    reports, chance = 200_000, 0.00135  # beyond three standard errors
    highest = np.random.default_rng(1).normal(0.025, 0.001, (reports, among)).max(axis=1)
    alarms = formats.exceeds(0.025, highest, 0.001, among).mean()
    assert alarms == pytest.approx(chance, abs=4 * (chance / reports) ** 0.5)
