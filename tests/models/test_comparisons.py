"""Two arms are one comparison, whatever their names, and each of several has its own truth."""

import numpy as np
import pytest

from seqstan.errors import InputError
from seqstan.models import calls
from seqstan.models.base import Model
from seqstan.models.calls.estimands import posterior_estimand
from seqstan.models.registry import build_model
from seqstan.models.shared import borrowing
from seqstan.models.shared.comparisons import effective_comparisons
from seqstan.models.shared.moved_scenarios import delta_of
from seqstan.models.shared.scenarios import check_scenarios, draw_parameters
from seqstan.spec import Spec, load_spec
from seqstan.spec.criteria import Hypothesis
from seqstan.spec.rules import Success
from tests.models.bench import Bench, example_of

ARMS = ["low", "control", "high"]
MIXTURE = "0.8 * beta(12, 88) + 0.2 * beta(1, 1)"


def doses(success=None, model=None, **scenarios):
    """A spec and its model. A scenario may be the three arms' rates."""
    spec = load_spec(
        {
            "model": (model or {"name": "binomial"}) | {"arms": ARMS},
            "hypothesis": {"lower": 1 if model and "delta" in model else 0},
            "analyses": {"sizes": [90]},
            "scenarios": {
                name: given if isinstance(given, dict) else dict(zip(ARMS, given, strict=True))
                for name, given in scenarios.items()
            },
            "success": {"thresholds": 0.975},
        }
    )
    rule = Success.model_validate({"thresholds": 0.975} | (success or {}))
    spec = spec.model_copy(update={"success": rule})
    return build_model(spec), spec


def effective(model, spec, name):
    parameters = draw_parameters(model, spec.scenarios[name], 2, np.random.default_rng(0))
    return effective_comparisons(model, spec, parameters)[0].tolist()


@pytest.mark.parametrize("arm", ["treatment", "drug"])
@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("binomial", {"priors.ARM": "0.5 * beta(8, 2) + 0.5 * beta(1, 1)"}),
        ("normal", {}),
        ("linear", {}),
        ("logistic", {}),
        ("negative_binomial", {}),
        ("ordinal", {}),
        ("repeated_measures", {}),
        ("weibull", {}),
        ("piecewise_exponential", {}),
    ],
)
def test_naming_two_arms_changes_nothing(name, overrides, arm):
    def bench(arm, arms):
        values = load_spec(example_of(name)).to_dict()
        plain = {"success": {"thresholds": 0.975}, "failure": None, "model.arms": arms}
        plain["scenarios"] = {
            name: {key.replace("treatment", arm): value for key, value in scenario.items()}
            for name, scenario in values["scenarios"].items()
        }
        plain |= {"priors.treatment": None} if "treatment" in values.get("priors", {}) else {}
        return Bench(name, plain | {k.replace("ARM", arm): v for k, v in overrides.items()})

    def seen(bench):
        trial = bench.trial(60)
        summaries = [(key, float(np.squeeze(v))) for key, v in bench.summaries(trial).items()]
        return summaries, calls.stan_data(bench.model, trial), bench.model.delta_label

    *expected, label = seen(bench("treatment", 2))
    expected.append(label.replace("treatment", arm))
    np.testing.assert_equal(list(seen(bench(arm, [arm, "control"]))), expected)


def test_each_arm_is_held_to_its_own_h1(monkeypatch):
    own = {"high": Hypothesis(lower=0.1)}
    monkeypatch.setattr(Spec, "hypothesis_of", lambda self, arm: own.get(arm, self.hypothesis))
    model, spec = doses(null=(0.2, 0.2, 0.3), alternative=(0.25, 0.2, 0.25))
    assert check_scenarios(model, spec) == []
    assert effective(model, spec, "alternative") == [True, False]
    assert "delta > 0.1 for high" in check_scenarios(*doses(null=(0.2, 0.2, 0.2)))[0]
    with pytest.raises(InputError, match="no arm is inside its H1"):
        check_scenarios(*doses(alternative=(0.2, 0.2, 0.25)))
    own["high"] = Hypothesis(lower=-1)
    with pytest.raises(InputError, match=r"comparisons\.high\.lower"):
        doses(model={"name": "binomial", "delta": "ratio"}, null=(0.2, 0.2, 0.2))


@pytest.mark.parametrize(
    ("success", "expected"),
    [
        ({}, [False, True]),
        ({"and": {"lower": 0.3}}, [False, True]),
        ({"or": {"upper": 0}}, [True, True]),
        ({"and": {"estimand": "treatment", "lower": 0.3}}, [False, True]),
        ({"and": {"estimand": "treatment", "lower": 0.4}}, [False, False]),
        ({"or": {"estimand": "treatment", "upper": 0.15}}, [True, True]),
        ({"and": {"estimand": "control", "upper": 0.1}}, [False, False]),
        ({"and": {"estimand": "unheard_of", "upper": 0.1}}, [False, True]),
    ],
)
def test_a_success_is_true_if_all_that_it_claims_is(success, expected):
    assert effective(*doses(success, other=(0.1, 0.2, 0.4)), "other") == expected


def test_a_criterion_may_be_what_makes_a_null_or_an_alternative():
    both = {"and": {"estimand": "treatment", "lower": 0.3}}
    assert check_scenarios(*doses(both, null=(0.3, 0.2, 0.3))) == []
    assert check_scenarios(*doses({"or": {"upper": 0}}, alternative=(0.1, 0.2, 0.1))) == []
    (warning,) = check_scenarios(*doses({"and": {"lower": 0.1}}, null=(0.3, 0.2, 0.3)))
    assert "no success there counts as an error" in warning
    unknown = doses({"and": {"estimand": "harm", "upper": 1}}, null=(0.2,) * 3, more=(0.3,) * 3)
    (warning,) = check_scenarios(*unknown)
    assert "true value of harm is not among" in warning


class Logits(Model):
    """Its delta is a difference in rates, and its keys are log odds."""

    stan_file = __file__
    drift_key = "base"

    def delta(self, parameters):
        odds = parameters.get("odds", [parameters.get(key) for key in ("one", "two")])
        return 1 / (1 + np.exp(-np.array(odds))) - 1 / (1 + np.exp(-parameters["base"]))

    def simulate(self, parameters, patients, rng):
        raise NotImplementedError

    def stan_data(self, patients):
        raise NotImplementedError


def test_a_vector_gives_each_arm_its_entry():
    model, _ = doses(model={"object": Logits}, null={"base": 0, "odds": [0, 0]})
    draws = {"gain": np.array([[1, 2]]), "rate": np.array([[3, 4, 5]]), "tau": np.array([6])}
    found = [posterior_estimand(model, name, 2)(draws)[0] for name in (*draws, "rate[1]")]
    assert found == [2, 5, 6, 3]
    with pytest.raises(InputError, match="no value for control"):
        posterior_estimand(model, "gain", 1)(draws)
    with pytest.raises(InputError, match="Name one number"):
        posterior_estimand(model, "gain")(draws)


@pytest.mark.parametrize(
    ("model", "null", "alternative"),
    [
        (None, (0.2, 0.2, 0.2), (0.2, 0.2, 0.4)),
        ({"name": "binomial", "delta": "odds_ratio"}, (0.2, 0.2, 0.2), (0.25, 0.2, 0.4)),
        ({"object": Logits}, {"base": 0.2, "odds": [0.2, 0.2]}, {"base": 0.2, "odds": [0.2, 1]}),
        (
            {"object": Logits},
            {"base": 0.2, "one": 0.3, "two": 0.2},
            {"base": 0.2, "one": 0.3, "two": 1},
        ),
    ],
)
def test_the_control_moves_and_every_arm_keeps_its_delta(model, null, alternative):
    model, spec = doses(model=model, null=null, alternative=alternative)
    control = borrowing.Control.of(model, spec)
    for name, scenario in spec.scenarios.items():
        moved = control.scenario(model, spec, name, 0.5)
        assert control.value_in(moved) == 0.5
        assert delta_of(model, moved) == pytest.approx(delta_of(model, scenario), abs=1e-8)


def test_several_arms_borrow_what_the_prior_is_worth():
    _, spec = doses(null=(0.12,) * 3)
    model = build_model(spec := load_spec(spec, {"priors.control": "beta(12, 88)"}))
    control = borrowing.Control.of(model, spec)
    assert borrowing.borrows(model, spec, control, 90)
    worth = borrowing.patients_borrowed(model, spec, control, spec.scenarios["null"], 90)
    assert worth == pytest.approx(100)


@pytest.mark.parametrize(
    ("prior", "null", "n", "weighty"),
    [
        (MIXTURE, 0.12, 90, (0.06, 0.19)),
        ("beta(95, 5)", 0.95, 90, (0.9, 0.98)),
        ("beta(3, 97)", 0.03, 90, (0.01, 0.07)),
        (MIXTURE, 0.4, 90, (0.06, 0.19)),
        ("0.6 * beta(200, 800) + 0.4 * beta(700, 300)", 0.2, 3000, (0.17, 0.73)),
    ],
)
def test_the_curve_reaches_both_sides_where_the_prior_has_weight(prior, null, n, weighty):
    _, spec = doses(null=(null,) * 3)
    model = build_model(spec := load_spec(spec, {"priors.control": prior}))
    values = np.array(borrowing.usual_values(model, spec, borrowing.Control.of(model, spec), n, 1))
    assert 0 < values[0] <= weighty[0] and weighty[1] <= values[-1] < 1
    assert values[1] < null < values[-2] and len(values) <= 20
    assert np.sum((values >= weighty[0]) & (values <= weighty[1])) >= 4
