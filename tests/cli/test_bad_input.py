"""A mistake ends with status 2 and a message that mends it, before anything is fitted or saved."""

import pytest

from seqstan.engines.embedded import EmbeddedEngine
from tests.binomial_designs import EXAMPLES

D1 = EXAMPLES / "mpox_d1.toml"


@pytest.fixture
def refused(command, monkeypatch, tmp_path):
    monkeypatch.setattr(EmbeddedEngine, "density", lambda *_: pytest.fail("Stan was given data"))

    def run(*words):
        before = set(tmp_path.iterdir())
        done = command(*words)
        assert (done.status, done.out) == (2, "")
        assert set(tmp_path.iterdir()) == before
        return done.err

    return run


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("search.power=85", ["search.power = 85", "not as a percentage"]),
        ("search.powr=0.9", ["search.powr = 0.9", "Did you mean 'power'?"]),
        ("model.name=binomal", ['model.name = "binomal"', "Did you mean 'binomial'?"]),
        ("analyses.spacing=[1,3,2]", ["analyses.spacing = [1, 3, 2]", "Make each exceed the last"]),
        ("success.alpha=[0.01,0.025]", ["success.alpha = [0.01, 0.025]", "give 3 values"]),
        ("priors.control=beta(0, 1)", ['priors.control = "beta(0, 1)"', "a > 0"]),
        ("scenarios.null.control=1.7", ["scenarios.null.control = 1.7", "between 0 and 1"]),
        ("scenarios.null.treatment=0.8", ["scenarios.null", "0.8", "inside H1", "Move it"]),
        ("scenarios.alternative.treatment=0.6", ["scenarios.alternative", "0.6", "Move it"]),
        ("search.power", ["'search.power' is not KEY=VALUE", "search.power=0.9"]),
    ],
)
@pytest.mark.parametrize(
    "verb",
    [["design"], ["evaluate", "--n", 100], ["check"], ["sweep", "--vary", "simulation.seed=1,2"]],
    ids=lambda verb: verb[0],
)
def test_a_bad_spec_names_its_key_value_and_remedy(refused, verb, assignment, words):
    message = refused(*verb, D1, "--json", "--jobs", 1, "--set", assignment)
    assert [word for word in words if word not in message] == [], message


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["design", "absent.toml"], "absent.toml"),
        (["design", EXAMPLES / "synthetic_patients.csv"], "not valid TOML"),
        (["design", EXAMPLES / "vaccine.toml"], "Use `evaluate`"),
        (["design", D1, "--jobs", 0], "jobs = 0"),
        (["design", D1, "--job", 1], "--jobs"),
        (["evaluate", D1], "Give --n"),
        (["evaluate", D1, "--n", "many"], "--n"),
        (["init", "binomal"], "Did you mean 'binomial'?"),
        (["report", "absent"], "absent is not a folder"),
        (["analyze", "absent", "data.csv"], "absent is not a folder"),
        (["analyze", EXAMPLES, "data.csv"], "not a run"),
        (["analyze", "run", "data.csv", "--arm", "Drug"], "--arm treatment=Drug"),
        (["analyze", "run", "data.csv", "--arm", "control=A", "--arm", "control=B"], "Keep one"),
    ],
)
def test_bad_arguments(refused, words, message):
    assert message in refused(*words)


def test_a_power_out_of_reach_says_what_to_change(command):
    cheap = "simulation={trials=2000, draws=500, futures=100, training=0.2}"
    limits = ["--set", "search={power=0.85, max_n=20}", "--set", cheap, "--unset", "failure"]
    done = command("design", D1, *limits, "--jobs", 1, "--json")
    assert (done.status, done.out) == (1, "")
    assert "No n up to 20 reaches a power of 0.85" in done.err
    assert "raise search.max_n" in done.err
