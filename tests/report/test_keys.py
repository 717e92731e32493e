"""Keys of the result that exist for its reader, against exact answers and against the manual."""

import re
from pathlib import Path

import pytest
from scipy import stats

from tests.report.pages import RUNS

MANUAL = Path(__file__).parents[2] / "docs" / "results.md"
BY_USERS_NAMES = {"values", "distributions", "effective_sample_size", "reached", "success_change"}
BY_USERS_NAMES |= {"allocation"}


def test_one_analysis_has_the_power_of_the_exact_binomial_test(one_arm):
    alpha = one_arm["scenarios"]["null"]["success_without_failure_rule"][-1]
    least = next(k for k in range(21) if stats.binom.sf(k - 1, 20, 0.3) <= alpha)
    exact = stats.binom.sf(least - 1, 20, 0.55)
    assert one_arm["one_analysis_power"] == pytest.approx(exact, abs=0.035)


def test_example_trials_predict_only_where_a_rule_does(one_arm):
    trials = one_arm["scenarios"]["alternative"]["example_trials"]
    longer = [trial["predictive"] for trial in trials if len(trial["posterior"]) > 1]
    assert longer
    assert all(first >= 0.13 and second is None for first, second in longer)


def keys_of(value, name=""):
    if isinstance(value, list):
        return set().union(*(keys_of(item) for item in value))
    if not isinstance(value, dict) or name in BY_USERS_NAMES:
        return set()
    own = set() if name in ("scenarios", "comparisons", "arms") else set(value)
    return own.union(*(keys_of(item, key) for key, item in value.items()))


@pytest.mark.parametrize("name", RUNS)
def test_the_manual_has_every_key_table_and_plot(request, name):
    result = request.getfixturevalue(name)
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", MANUAL.read_text("utf-8")))))
    public = {name for name in dir(type(result)) if not name.startswith("_")}
    named |= set(result["model"]["arms"])
    assert (keys_of(result.to_dict()) | public) - named <= {"simulations"}
