"""A design at other control values and other effects, against enumeration and direct simulation."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import seqstan
from seqstan.models.shared import borrowing
from seqstan.models.shared.moved_scenarios import delta_of
from seqstan.report.formats import stated
from seqstan.report.protocol import performance_paragraph
from seqstan.simulation.study import prepare_study
from tests.binomial_designs import EXAMPLES, binomial, example, true_drift, true_probabilities
from tests.exact import ExactTrial

QUIET = {"jobs": 1, "progress": False}
SMALL = binomial(
    (0.3, 0.3),
    (0.3, 0.6),
    priors={"control": "0.7 * beta(15, 35) + 0.3 * beta(1, 1)"},
    analyses={"spacing": [1, 2]},
    success={"thresholds": [0.995, 0.97]},
    failure={"on": "posterior", "thresholds": 0.6},
    simulation={"trials": 40_000, "training": 0.1},
)
SMALL["scenarios"]["doubt"] = {"control": 0.3, "effect": "uniform(-0.2, 0.2)"}


@pytest.fixture(scope="module")
def small():
    return seqstan.evaluate(SMALL, n=24, **QUIET)


def exactly(result, **scenario):
    trial = ExactTrial(SMALL | {"scenarios": {"it": scenario}}, result.n)
    return trial.operating("it", result.success["thresholds"], result.failure["thresholds"])


def within(found, truth, trials):
    return found == pytest.approx(truth, abs=4 * np.sqrt(truth * (1 - truth) / trials) + 2 / trials)


def test_the_curve_agrees_with_enumeration(small):
    truths = true_drift(SMALL, small)
    assert small.drift[0]["control"] <= 0.1 and small.drift[-1]["control"] >= 0.75
    for point, (error, power) in zip(small.drift, truths, strict=True):
        assert within(point["success"], error, 12_000)
        assert point["power"] is power is None or within(point["power"], power, 12_000)
    assert small.drift_table["success"].tolist() == [point["success"] for point in small.drift]


def test_the_worst_case_stands_beside_the_nominal_one(small):
    worst = max(small.drift, key=lambda point: point["success"])
    said = f"highest at {worst['control']:g}: {stated(worst, 'success')}"
    page = small.to_html()
    assert said in " ".join(str(small).split()) and said in performance_paragraph(small)
    assert "is not held at every true control value" in page and "gave no warnings" not in page
    for title in ("What borrowing costs", "Power over a range", "Target acceptance", "Mean width"):
        assert title in page
    assert small.plot_drift().axes[0].lines[0].get_ydata().max() == worst["success"]


def test_power_over_effects_and_true_successes_agree_with_enumeration(small):
    effects = [point["delta"] for point in small.power_by_effect]
    assert effects == pytest.approx(0.075 * np.arange(6))
    for effect, point in zip(effects, small.power_by_effect, strict=True):
        assert within(
            point["success"], exactly(small, control=0.3, effect=effect)["success"][-1], 1600
        )
    true, false = (
        exactly(small, control=0.3, effect=f"uniform({ends})")["success"][-1]
        for ends in ("0, 0.2", "-0.2, 0")
    )
    found = small.scenarios["doubt"]["true_success"]
    assert within(found["probability"], true / (true + false), 40_000 * (true + false) / 2)
    assert small.scenarios["null"]["true_success"] is None


def test_patients_borrowed_is_the_posteriors_curvature_less_the_controls(small):
    point = next(point for point in small.drift if point["control"] == 0.5)
    log_odds = np.linspace(-8, 8, 16_001)
    rate = 1 / (1 + np.exp(-log_odds))
    density = (0.7 * stats.beta.pdf(rate, 15, 35) + 0.3) * (rate * (1 - rate)) ** (12 + 1)
    curvature = -np.gradient(np.gradient(np.log(density), log_odds), log_odds)
    worth = np.average(curvature / (rate * (1 - rate)), weights=density)
    assert point["effective_sample_size"] == pytest.approx(worth - 24, abs=0.1)


@pytest.mark.parametrize(
    "overrides", [{"priors.control": "beta(0.5, 0.5)"}, {"simulation.drift": False}]
)
def test_no_curve_costs_no_fit(overrides):
    result = seqstan.evaluate(SMALL, overrides | {"simulation.trials": 500}, n=6, **QUIET)
    assert result.drift is None and result.drift_table.empty
    assert result.stan_fits == sum(each.diagnostics["fits"] for each in result.simulations)
    with pytest.raises(seqstan.InputError, match="no curve"):
        result.plot_drift()


def test_an_intervals_width_is_that_of_the_normal_posterior():
    spec = {
        "model": {"name": "normal", "sd": 2.0},
        "hypothesis": {"lower": 0},
        "analyses": {"sizes": [100]},
        "scenarios": {"null": {"control": 0, "effect": 0}},
        "success": {"thresholds": 0.975},
        "simulation": {"trials": 200, "training": 0.1},
    }
    width = seqstan.evaluate(spec, **QUIET).scenarios["null"]["estimate"]["width"]
    assert width == pytest.approx(2 * 1.96 * 0.4, rel=0.01)


@pytest.mark.parametrize(
    "name, overrides",
    [
        ("mpox_d1", {"model.delta": "odds_ratio", "hypothesis.lower": 1}),
        ("mpox_d1", {"hypothesis.lower": -0.1, "scenarios.null.treatment": 0.6}),
        ("logistic", {"priors.intercept": "normal(0.2, 0.2)"}),
        ("linear", {"priors.intercept": "normal(8, 0.1)"}),
        ("negative_binomial", {"priors.intercept": "normal(0.6, 0.1)"}),
        ("weibull", {"priors.control_median": "lognormal(2.5, 0.1)"}),
        ("mpox_time_to_event", {"priors.control_hazard_2": "lognormal(-2.35, 0.1)"}),
        ("repeated_measures", {"priors.intercept": "normal(0, 0.1)"}),
        ("commensurate/commensurate", {}),
    ],
)
def test_the_control_moves_and_delta_stays(name, overrides):
    study = prepare_study(EXAMPLES / f"{name}.toml", overrides)
    model, spec = study.model, study.spec
    control = borrowing.Control.of(model, spec)
    assert borrowing.borrows(model, spec, control, 100)
    values = borrowing.usual_values(model, spec, control, 100, 0.3)
    assert values[2] < control.value_in(spec.scenarios["null"]) < values[-3]
    for scenario in ("null", "alternative"):
        moved = control.scenario(model, spec, scenario, values[1])
        assert control.value_in(moved) == pytest.approx(values[1])
        expected = delta_of(model, spec.scenarios[scenario])
        assert delta_of(model, moved) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "name, drift, message",
    [
        ("mpox_d1", [0.5, 1.2], "cannot have control = 1.2"),
        ("mpox_d1", [0.5, 0.5], "each value once"),
        ("mpox_d1", "yes", "list 1 to 30"),
        ("vaccine", [0.3], "with a control value"),
    ],
)
def test_an_impossible_curve_is_refused_at_once(name, drift, message):
    with pytest.raises(seqstan.InputError, match=f"simulation.drift.*{message}"):
        prepare_study(example(name), {"simulation.drift": drift})


@pytest.mark.slow
def test_a_normal_outcomes_curve_agrees_with_direct_simulation():
    overrides = {"model.sd": 12.0, "analyses.spacing": [1, 2], "failure": None, "search": None}
    overrides |= {"success": {"thresholds": [0.995, 0.97]}, "simulation.training": 0.3}
    overrides |= {"simulation.trials": 200_000, "simulation.drift": [-3, 4, 7, 10, 16]}
    result = seqstan.evaluate(example("normal"), overrides, n=100, **QUIET)
    weights, sds = np.array([[0.7], [0.3]]), np.array([[2.0], [12.0]])
    noise = np.random.default_rng(1).normal(0, 12 / 50**0.5, (2, 2, 400_000))

    def success(control, effect):
        won = False
        for stages, threshold in ((1, 0.995), (2, 0.97)):
            treated, untreated = control + noise[:, :stages].mean(axis=1)
            variance = 144 / (50 * stages)
            total = variance + sds**2
            shares = softmax(np.log(weights) + stats.norm.logpdf(untreated, 4, total**0.5), axis=0)
            gap = treated + effect - (4 + (untreated - 4) * sds**2 / total)
            chance = stats.norm.cdf(gap / np.sqrt(variance + variance * sds**2 / total))
            won |= (shares * chance).sum(axis=0) >= threshold
        return won.mean()

    for point in result.drift:
        assert within(point["success"], success(point["control"], 0), 19_000)
        assert within(point["power"], success(point["control"], 4.5), 19_000)
    assert [entry["passed"] for entry in result.drift_run["audit"]] == [True, True]


@pytest.mark.slow
def test_a_curve_for_visits_agrees_with_the_closed_form_for_a_known_covariance():
    overrides = {"analyses.spacing": [1], "failure": None, "search": None}
    overrides |= {"success": {"thresholds": 0.975}, "priors.intercept": "normal(0, 0.1)"}
    overrides |= {"simulation": {"trials": 50_000, "training": 0.3, "drift": [-0.2, 0, 0.1, 0.2]}}
    result = seqstan.evaluate(example("repeated_measures"), overrides, n=300, **QUIET)
    noise = (0.7 + 0.3 * np.eye(3)) / 150  # of an arm's three averages
    posterior = np.linalg.inv(np.linalg.inv(noise) + np.eye(3) / 0.1**2)
    weights = (posterior @ np.linalg.inv(noise))[-1]  # on the controls' averages
    needed = 1.96 * np.sqrt(noise[-1, -1] + posterior[-1, -1])
    sd = np.sqrt(noise[-1, -1] + weights @ noise @ weights)
    for point in result.drift:
        bias = point["control"] * (1 - weights.sum())
        assert within(point["success"], stats.norm.sf(needed, bias, sd), 5000)
        assert within(point["power"], stats.norm.sf(needed, bias + 0.3, sd), 5000)


@pytest.mark.slow
def test_d5_holds_its_error_under_three_nulls():
    spec = example("mpox_d5")
    for name, rate in (("low", 0.65), ("high", 0.75)):
        spec["scenarios"][name] = {"control": rate, "treatment": rate}
    spec["success"]["under"] = ["null", "low", "high"]
    result = seqstan.design(spec, {"simulation.drift": False}, progress=False)
    truth = true_probabilities(spec, result)
    assert result.n == pytest.approx(226, rel=0.02)
    assert max(truth[name]["success"][-1] for name in spec["success"]["under"]) <= 0.0256
