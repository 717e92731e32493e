"""Each fault in a spec is refused with its key, its value and a remedy."""

import json

import pytest

from seqstan.errors import InputError
from seqstan.models.registry import build_model
from seqstan.models.shared.scenarios import check_scenarios
from seqstan.spec import load_spec
from tests.spec.test_loading import D1


def refusal(changes):
    with pytest.raises(InputError) as caught:
        spec = load_spec(D1, changes)
        check_scenarios(build_model(spec), spec)
    return str(caught.value)


@pytest.mark.parametrize(
    ("key", "value", "remedy"),
    [
        ("search.powre", 0.9, "Did you mean 'power'?"),
        ("success.power", 0.9, "belongs under [search]"),
        ("seed", 3, "belongs under [simulation]"),
        ("model.name", "binomal", "Did you mean 'binomial'?"),
        ("model.delt", "ratio", "Did you mean 'delta'?"),
        ("model.delta", "risk", "'difference', 'ratio' or 'odds_ratio'"),
        ("model.arms", 3, "name the arms"),
        ("hypothesis", 0, "[hypothesis]"),
        ("hypothesis.lower", "0", "a number, without quotes"),
        ("priors.controls", "beta(1, 1)", "Did you mean 'control'?"),
        ("priors.control", "0.6 * beta(9, 4) + 0.5 * beta(1, 1)", "Make them sum to 1"),
        ("priors.control", "1.5 * beta(9, 4) + -0.5 * beta(1, 1)", "weights from 0 to 1"),
        ("priors.control", "beta(0, 1)", "a > 0"),
        ("priors.control", "beta(1)", "beta(a, b)"),
        ("priors.control", "betta(1, 1)", "Did you mean 'beta'?"),
        ("priors.control", "beta(1, 1) +", "Write it like"),
        ("priors.control", "beta(1 + 1, 1)", "plain number"),
        ("priors.control", "normal(0, 1)", "untruncated beta"),
        ("covariates.sex", "bernoulli(0.5) T[0, 1]", "Remove T"),
        ("analyses.spacing", [1, 3, 2], "exceed the last"),
        ("analyses.spacing", [1e-9, 2e-9, 3e-9], "multiples of n"),
        ("analyses.spacing", [0, 1, 2], "each value must be greater than 0"),
        ("analyses.spacing", 3, "square brackets"),
        ("analyses.allocation", ["2:1", "1:1"], "each of the 3 stages"),
        ("analyses.allocation", "2/1", '"2:1"'),
        ("analyses.allocation", "0:1", "treatment first"),
        ("success.alpha", [0.01, 0.005, 0.025], "must not decrease"),
        ("success.alpha", [0.01, 0.025], "give 3 values"),
        ("success.alpha", 0.025, "add spending"),
        ("success.alpha", 2.5, "not as a percentage"),
        ("success.alpha", [0.13, 0.61, 2.5], "not as a percentage"),
        ("success.alpha", "0.025", "a number, without quotes"),
        ("success.alpha", [0.01, "0.02", 0.025], "a number, without quotes"),
        ("success.spending", "obrien-flemming", "Did you mean 'obrien-fleming'?"),
        ("success.spending", "hsd", "hsd(-4)"),
        ("success.spending", "pocock", "one number"),
        ("success.at", [0, 1], "greater than or equal to 1"),
        ("success.at", [1, 4], "from 1 to 3"),
        ("failure.beta", [0.01, 0.05, 0.15], "give 2 values"),
        ("failure.beta", [0.1, 0.2], "within 1 - power"),
        ("failure.binding", "yes", "true or false"),
        ("search.power", 85, "not as a percentage"),
        ("search.power", 0.02, "Ask for more"),
        ("search.anchors", [120], "two different values"),
        ("simulation.trials", 1000.5, "whole number"),
        ("simulation.seed", True, "whole number"),
        ("simulation.engine", "stan", "'embedded' or 'cmdstan'"),
        ("scenarios.null.control", 70, "between 0 and 1"),
        ("scenarios.null.control", float("nan"), "give a number"),
        ("scenarios.null.contol", 0.7, "Did you mean 'control'?"),
        ("scenarios.alternative.effect", 0.1, "exactly one of treatment, effect"),
        ("scenarios.alternative.treatment", "normal(0.8, 0.2)", "Truncate"),
        ("scenarios.alternative.treatment", "normal(0.8, 0.2) T[1, 0]", "Widen"),
    ],
)
def test_key_value_and_remedy(key, value, remedy):
    message = refusal({key: value})
    assert message.startswith(f"{key} = {json.dumps(value)}: ")
    assert remedy in message


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"scenarios.null.treatment": 0.75}, ["scenarios.null", "0.75", "inside H1", "Move it"]),
        ({"scenarios.alternative.treatment": 0.7}, ["scenarios.alternative", "outside H1", "Move"]),
        ({"scenarios.null": None}, ["scenarios.null", "Add it"]),
        ({"scenarios.null.control": 10**400}, ["scenarios.null.control", "give a number"]),
        ({"hypothesis": None}, ["hypothesis", "required"]),
        ({"hypothesis.upper": -0.1}, ["hypothesis.lower = 0.0", "less than upper"]),
        ({"model.delta": "ratio"}, ["hypothesis.lower = 0.0", "strictly inside"]),
        ({"sucess.alpha": 0.025}, ["sucess", "Did you mean 'success'?"]),
        ({"search..power": 0.9}, ["search..power", "Write it like"]),
        ({"search.power.goal": 0.9}, ["search.power.goal = 0.9", "not a table"]),
        ({"search.power": 2, "simulation.seed": -1}, ["search.power = 2", "simulation.seed = -1"]),
    ],
)
def test_faults_across_keys(changes, words):
    message = refusal(changes)
    assert [word for word in words if word not in message] == []


def test_a_null_on_the_margin_is_not_inside_it():
    spec = load_spec(D1, {"hypothesis.lower": -0.1, "scenarios.null.treatment": 0.6})
    assert check_scenarios(build_model(spec), spec) == []
