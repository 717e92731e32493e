"""Rules as protocols write them, against published tables, enumeration and normal integrals."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqstan
from seqstan.report.protocol import performance_paragraph, rules_paragraph
from tests import joint_outcomes

EXAMPLES = Path(__file__).parents[2] / "examples"
CONCEPT = tomllib.loads((EXAMPLES / "proof_of_concept.toml").read_text(encoding="utf-8"))
JOINT = EXAMPLES / "efficacy_toxicity" / "joint.toml"
QUIET = {"jobs": 1, "progress": False}
CHEAP = {"simulation.trials": 20_000, "simulation.training": 0.2}
SHARP = {"simulation.trials": 300_000, "simulation.training": 0.2}  # standard errors below 0.001


def one_arm(sizes, rates, **tables):
    return {
        "model": {"name": "binomial", "arms": 1},
        "analyses": {"sizes": sizes},
        "scenarios": {name: {"treatment": rate} for name, rate in rates.items()},
    } | tables


def responses(count, size):
    return pd.DataFrame({"outcome": np.arange(size) < count})


@pytest.fixture(scope="module")
def concept():
    return seqstan.evaluate(CONCEPT, SHARP, n=40, **QUIET)


def test_the_table_of_gsbdesign(concept):
    published = {
        "null": ([0.0250, 0.0276], [0.5619, 0.8066], 56.5),
        "borderline": ([0.3007, 0.4109], [0.1000, 0.1518], 64.0),
        "alternative": ([0.5777, 0.7605], [0.0228, 0.0288], 56.0),
    }
    for name, (success, failure, size) in published.items():
        found = concept.scenarios[name]
        assert found["success"] + found["failure"] == pytest.approx(success + failure, abs=0.004)
        assert found["inconclusive"] == pytest.approx(1 - success[1] - failure[1], abs=0.004)
        assert found["expected_n"] == pytest.approx(size, abs=0.2)
    bounds = {
        (b["analysis"], b["rule"], b["met"]): b["estimate"] for b in concept.estimate_boundaries
    }
    assert bounds == pytest.approx(
        {
            (1, "success", "above"): 54.54,
            (2, "success", "above"): 50.0,
            (1, "failure", "below"): 4.34,
            (2, "failure", "below"): 14.78,
        },
        abs=0.1,
    )


def test_the_protocol_states_both_criteria_and_three_outcomes(concept):
    assert (
        "At the last analysis the trial shows efficacy if both of these hold: (a) the posterior "
        "probability of a difference in means above 0 is at least 0.975; and (b) the posterior "
        "probability of a difference in means above 50 is at least 0.5. Otherwise it stops for "
        "futility if the posterior probability of a difference in means above 40 is less than 0.1. "
        "If neither is so, the result is inconclusive."
    ) in rules_paragraph(concept)
    assert "inconclusive with probability 0.16" in performance_paragraph(concept)
    assert "Pr(effect &gt; 50) ≥ 0.5" in concept.to_html()


@pytest.mark.parametrize(
    ("difference", "decision", "met"),
    [
        (51, "success", [True, True]),
        (45, "inconclusive", [True, False]),
        (14, "failure", [False] * 2),
    ],
)
def test_analyze_gives_each_of_three_outcomes(concept, difference, decision, met):
    noise = np.linspace(-150, 150, 40)
    data = {"arm": ["treatment"] * 40 + ["control"] * 40, "outcome": [*noise + difference, *noise]}
    found = seqstan.analyze(concept, pd.DataFrame(data), **QUIET)
    assert found.decision == decision
    assert [each["met"] for each in found.success["criteria"]] == met
    relevant = stats.norm.sf(50, difference, 88 / 20**0.5)
    assert found.success["criteria"][1]["probability"] == pytest.approx(relevant, abs=0.001)


def test_a_held_design_keeps_its_criteria(concept):
    swept = seqstan.sweep(CONCEPT, {"scenarios.null.effect": [0.0]}, CHEAP, hold=concept, **QUIET)
    held = swept.results[0]
    assert (held.success, held.failure) == (concept.success, concept.failure)


def concept_power(n, effect, relevant=50):
    """Success at the first analysis, or at the second without failure at the first."""
    errors = 88 * np.sqrt([1 / np.ceil(n / 2) + 1 / (n // 2), 2 / n])
    success = np.maximum(1.959964 * errors, relevant)
    both = stats.multivariate_normal([effect] * 2, np.minimum.outer(errors, errors) ** 2, seed=0)
    later = both.cdf([success[0], np.inf], lower_limit=[40 - 1.281552 * errors[0], success[1]])
    return stats.norm.sf(success[0], effect, errors[0]) + later


@pytest.mark.slow
def test_a_search_under_two_criteria_and_its_recalibration():
    def smallest(power, relevant):
        return next(n for n in range(20, 400) if concept_power(n, 60, relevant) >= power)

    design = seqstan.design(CONCEPT, **QUIET)
    assert design.n == pytest.approx(smallest(0.8, 50), rel=0.02)
    again = seqstan.recalibrate(design, {"search.power": 0.82}, **QUIET)
    assert again.stan_fits == 0 and again.n == pytest.approx(smallest(0.82, 50), rel=0.04)
    with pytest.raises(seqstan.InputError, match="that delta > 45 was not simulated"):
        seqstan.recalibrate(design, {"success.and": [{"lower": 45, "thresholds": 0.5}]}, **QUIET)


@pytest.mark.slow
def test_a_relevance_that_no_n_can_show_is_named():
    changes = CHEAP | {"scenarios.alternative.effect": 45.0, "search.max_n": 2000}
    with pytest.raises(seqstan.SeqstanError, match=r"delta > 50\. Its delta of 45 is not inside"):
        seqstan.design(CONCEPT, changes, **QUIET)


def test_one_arm_with_three_outcomes():
    spec = one_arm(
        [10, 20, 30],
        {"low": 0.2, "high": 0.4},
        hypothesis={"lower": 0.3},
        success={"thresholds": 0.8},
        failure={"lower": 0.2, "thresholds": 0.4, "at_last": True},
    )
    result = seqstan.evaluate(spec, SHARP, **QUIET)
    for name, exact in (("low", [0.0613, 0.5847, 0.3540]), ("high", [0.7533, 0.0548, 0.1919])):
        found = result.scenarios[name]
        ends = [found["success"][-1], found["failure"][-1], found["inconclusive"]]
        assert ends == pytest.approx(exact, abs=0.003)
    assert [run["decision"] for run in result.boundaries[-1]] == [
        "failure",
        "inconclusive",
        "success",
    ]


@pytest.mark.slow
def test_one_arm_against_an_uncertain_standard():
    spec = {
        "model": {"name": "binomial"},
        "priors": {"treatment": "beta(0.6, 1.4)", "control": "beta(15, 35)"},
        "hypothesis": {"lower": 0.0},
        "analyses": {"sizes": [10, 20, 30, 40], "allocation": "1:0"},
        "scenarios": {
            "null": {"control": 0.3, "treatment": 0.3},
            "alternative": {"control": 0.3, "treatment": 0.5},
        },
        "success": {"thresholds": 0.95},
        "failure": {"thresholds": 0.05},
    }
    result = seqstan.evaluate(spec, SHARP, **QUIET)
    found = result.scenarios["null"]["success"] + result.scenarios["alternative"]["success"]
    exact = [0.0106, 0.0236, 0.0323, 0.0378, 0.1719, 0.4346, 0.6177, 0.7375]
    assert found == pytest.approx(exact, abs=0.003)
    assert "2 20 11 to 20 3 to 10 0 to 2" in " ".join(str(result).split())
    assert "no controls are enrolled" in rules_paragraph(result)
    analysis = seqstan.analyze(result, responses(11, 20), **QUIET)
    assert (analysis.decision, analysis.warnings) == ("success", [])


def test_one_arm_against_an_uncertain_mean():
    changes = {"priors.control": "normal(10, 15)", "analyses.allocation": "1:0", "failure": None}
    changes |= {"success": {"thresholds": 0.9, "at": [2]}}
    result = seqstan.evaluate(CONCEPT, CHEAP | changes, n=20, **QUIET)
    error = 88 / 40**0.5
    bound = 1.281552 * np.hypot(error, 15)
    assert result.estimate_boundaries[0]["estimate"] == pytest.approx(bound, abs=0.1)
    exact = stats.norm.sf(10 + bound, 40, error)
    assert result.scenarios["borderline"]["success"][-1] == pytest.approx(exact, abs=0.014)


def test_a_design_with_only_a_failure_rule_speaks_of_stopping():
    spec = one_arm(
        [5, 10, 15],
        {"null": 0.45, "alternative": 0.2},
        hypothesis={"upper": 0.3},
        failure={"thresholds": 0.1, "at": [1, 2, 3]},
    )
    result = seqstan.evaluate(spec, SHARP, **QUIET)
    going_on = stats.binom.pmf(np.arange(3), 5, 0.45)  # it stops at 3 of 5, and at 5 of 10
    stopped = 1 - going_on @ stats.binom.cdf(4 - np.arange(3), 5, 0.45)
    assert result.scenarios["null"]["failure"][1:] == pytest.approx([stopped] * 2, abs=0.004)
    assert len(result.warnings) == 1 and "at_last = true" in result.warnings[0]
    said = f"{result} {rules_paragraph(result)} {performance_paragraph(result)}".lower()
    assert "power" not in said and "type i" not in said and "being stopped" in said
    assert result.to_html()
    analysis = seqstan.analyze(result, responses(5, 10), **QUIET)
    assert (analysis.decision, analysis.predictive_probability) == ("failure", None)
    with pytest.raises(seqstan.InputError, match="no power to search for"):
        seqstan.design(spec, **QUIET)


def test_a_harm_bound_spends_its_error_under_the_null():
    rules = {"success": {"thresholds": 0.975, "at": [2]}, "failure": {"alpha": 0.1}}
    result = seqstan.evaluate(CONCEPT, CHEAP | rules, n=40, **QUIET)
    assert result.failure["thresholds"][0] == pytest.approx(0.1, abs=0.009)
    assert (result.failure["alpha"], result.failure["beta"]) == ([0.1], [None])


def test_a_second_way_to_succeed_shares_alpha():
    """Two-sided: each tail gets half, and has a boundary of its own."""
    success = {"alpha": 0.1, "at": [2], "or": [{"upper": 0.0}]}
    result = seqstan.evaluate(CONCEPT, CHEAP | {"success": success, "failure": None}, n=40, **QUIET)
    assert result.success["thresholds"][1] == pytest.approx(0.95, abs=0.005)
    assert result.success["criteria"][0]["thresholds"] == result.success["thresholds"]
    bound = stats.norm.ppf(result.success["thresholds"][1]) * 88 / 20**0.5
    found = {each["met"]: each["estimate"] for each in result.estimate_boundaries}
    assert found == pytest.approx({"above": bound, "below": -bound}, abs=0.1)


def test_a_fixed_criterion_that_overspends_alpha_is_named():
    success = {"alpha": 0.025, "at": [2], "or": [{"lower": 10.0, "thresholds": 0.5}]}
    result = seqstan.evaluate(CONCEPT, CHEAP | {"success": success, "failure": None}, n=40, **QUIET)
    exact = stats.norm.sf(10, 0, 88 / 20**0.5)
    assert result.scenarios["null"]["success"][-1] == pytest.approx(exact, abs=0.013)
    assert "[[success.or]] has fixed thresholds" in result.warnings[0]


TWO_OUTCOMES = """
data { int<lower=0> treated; int<lower=0> controls; vector[2] difference; real correlation; }
parameters { vector[2] effect; }
model {
  matrix[2, 2] spread = [[1, correlation], [correlation, 1]] * (1.0 / treated + 1.0 / controls);
  difference ~ multi_normal(effect, spread);
}
generated quantities { real delta = effect[1]; }
"""


def co_primary(folder, correlation, **tables):
    (folder / "two.stan").write_text(TWO_OUTCOMES)

    class TwoOutcomes(seqstan.Model):
        stan_file = folder / "two.stan"
        vectorised = grouped = True
        outcomes = {"first": "number", "second": "number"}  # noqa: RUF012

        def delta(self, parameters):
            return parameters["effect"][:, 0]

        def simulate(self, parameters, patients, rng):
            count, (a, b) = patients["count"], rng.standard_normal((2, *patients.shape))
            means = parameters["effect"].T[..., np.newaxis] * patients.in_arm("treatment")
            noise = [a, correlation * a + (1 - correlation**2) ** 0.5 * b]
            return dict(zip(self.outcomes, count * means + count**0.5 * noise, strict=True))

        def stan_data(self, patients):
            treated, controls = patients["count"].astype(int)
            means = [patients[name] / patients["count"] for name in self.outcomes]
            sizes = {"treated": treated, "controls": controls}
            return sizes | {"difference": np.dot(means, [1, -1]), "correlation": correlation}

    return {
        "model": {"object": TwoOutcomes},
        "hypothesis": {"lower": 0.0},
        "analyses": {"sizes": [400]},
        "scenarios": {"null": {"effect": [0.3, 0]}, "alternative": {"effect": [0.3, 0.35]}},
        "success": {"thresholds": 0.975, "and": [{"estimand": "effect[2]", "lower": 0.0}]},
    } | tables


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "power"), [(0.0, 0.7983), (0.5, 0.8184)])
def test_co_primary_outcomes(tmp_path, correlation, power):
    result = seqstan.evaluate(co_primary(tmp_path, correlation), SHARP, **QUIET)
    assert result.scenarios["alternative"]["success"][-1] == pytest.approx(power, abs=0.004)


@pytest.mark.slow
@pytest.mark.parametrize("second", [0.975, 0.8])
def test_the_prediction_is_of_both_outcomes(tmp_path, second):
    criterion = {"estimand": "effect[2]", "lower": 0.0, "thresholds": second}
    spec = co_primary(
        tmp_path,
        0.5,
        analyses={"sizes": [200, 400]},
        success={"thresholds": 0.975, "at": [2], "and": [criterion]},
        failure={"on": "predictive", "thresholds": 0.2},
    )
    result = seqstan.evaluate(spec, **QUIET)
    # Halfway, the last z is normal around sqrt(2) times the interim's, with a variance of 1.
    grid = np.linspace(-4, 8, 601)
    z = np.stack(np.meshgrid(grid, grid), axis=-1)
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    margins = 2**0.5 * z - stats.norm.ppf([0.975, second])
    each = stats.norm.cdf(2**0.5 * margins[..., np.newaxis] + nodes)
    hopeless = each.prod(axis=-2) @ weights / weights.sum() < 0.2
    for name, scenario in spec["scenarios"].items():
        centre = np.multiply(scenario["effect"], 50**0.5)
        mass = stats.multivariate_normal(centre, [[1, 0.5], [0.5, 1]]).pdf(z)
        found = result.scenarios[name]
        assert found["failure_se"][0] < 0.004
        assert found["failure"][0] == pytest.approx(mass[hopeless].sum() / mass.sum(), abs=0.01)


@pytest.mark.slow
def test_efficacy_with_toxicity_agrees_with_enumeration():
    result = seqstan.evaluate(JOINT, **QUIET)
    for scenario in result.scenarios.values():
        failure, success = joint_outcomes.operating([12, 24, 36], 0.1, **scenario["values"])
        assert scenario["failure"][:2] == pytest.approx(failure, abs=0.004)
        assert scenario["success"][-1] == pytest.approx(success, abs=0.003)
    for cells in ([1, 5, 2, 4], [3, 7, 4, 10], [4, 10, 3, 7]):
        rows = np.repeat([[1, 1], [1, 0], [0, 1], [0, 0]], cells, axis=0)
        data = pd.DataFrame(rows, columns=["response", "toxicity"])
        found = seqstan.analyze(result, data, **QUIET)
        exact = joint_outcomes.predictive(cells, 36)
        assert found.predictive_probability == pytest.approx(exact, abs=0.005)
        safe = 1 - joint_outcomes.above(np.array(cells), [0, 2], 0.4)
        assert found.failure["criteria"][1]["probability"] == pytest.approx(safe, abs=0.002)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"success.or": [{"lower": 1}]}, "`and` or `or`, not both"),
        ({"success.and": [{"thresholds": 0.5}]}, "success.and.lower: give lower, upper or both"),
        ({"success.and": [{"lower": 1, "thresholds": [0.5]}]}, "and.thresholds.*give 2 values"),
        ({"success.and": [{"lower": 1, "estimand": "treatmnt"}]}, "Did you mean.*treatment"),
        ({"success.and": [{"lower": 1, "estimand": "delta[2]"}]}, "delta is a single number"),
        ({"failure": {"thresholds": [0.1, 0.1]}}, "add at_last = true"),
        ({"failure": {"alpha": 0.1, "beta": 0.1}}, "only one error"),
        ({"success": None, "failure": {"on": "predictive", "thresholds": 0.1}}, "must then define"),
        ({"success": None, "failure": None}, r"\[success\], \[failure\] or both"),
        ({"success": {"alpha": [0.01, 0.05], "under": ["nul"]}}, "no scenario 'nul'"),
        ({"analyses.allocation": "0:1"}, "nobody would be treated"),
    ],
)
def test_a_refusal_names_its_cause(changes, message):
    with pytest.raises(seqstan.InputError, match=message):
        seqstan.evaluate(CONCEPT, CHEAP | changes, n=40, **QUIET)
