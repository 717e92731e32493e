"""Each mistake gives a short message that points into the user's own file."""

import numpy as np
import pytest

from seqstan.engines.base import Sampling
from seqstan.engines.choice import load_engine
from seqstan.errors import InputError
from seqstan.models import calls
from seqstan.models.binomial import Binomial
from seqstan.trial.patients import Patients
from tests.user_models.workshop import last_look

DRAW = 'rng.normal(mean, parameters["sigma"], size=patients.size)'
COLUMNS = f'{{"outcome": {DRAW}}}'
SIMULATE, DATA, DELTA, SUMMARIES = (
    f"def {name}" for name in ("simulate", "stan_data", "delta", "summaries")
)


def use(shop, overrides=None):
    """All that a design asks of a model: trials, a fit, and futures from its draws."""
    spec, model, program = shop.load(overrides)
    trial = calls.one_trial(model, last_look(spec, model), 0)
    engine = load_engine("embedded", program)
    draws = engine.sample(calls.stan_data(model, trial), Sampling(4, warmup=20), 1).flat()
    model.course(spec, 30).finish(trial, draws, 4, np.random.default_rng(1))
    return calls.posterior_delta(model)(draws), draws


def refusal(shop, overrides=None):
    with pytest.raises(InputError) as caught, np.errstate(all="ignore"):
        use(shop, overrides)
    message = str(caught.value)
    assert len(message.replace(str(shop.folder), "")) < 600
    return message


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("import seqstan", "import seqstan)", "seqstan)", "SyntaxError"),
        ("import seqstan", "import seqstn", "seqstn", "No module named 'seqstn'"),
        ("import seqstan", "raise SystemExit(3)", "raise", "SystemExit"),
        ("(seqstan.Model)", "", None, "defines no subclass of seqstan.Model"),
        ("stan_file =", "stanfile =", None, "names no Stan program"),
        ('"custom.stan"', '"other.stan"', None, "other.stan' does not exist"),
        ("stan_file =", "vectorized = True\n    stan_file =", None, "Spell it vectorised"),
        ("stan_file =", "priors = {}\n    stan_file =", None, "defines priors"),
        ("stan_file =", "delta_scale = 'ln'\n    stan_file =", None, "identity, log, logit"),
        (SIMULATE, "def simulator", None, "has no simulate method. Rename simulator"),
        (DATA, "def to_stan", None, "add: def stan_data(self, patients)"),
        ("patients, rng)", "patients)", SIMULATE, "simulate(self, parameters, patients, rng)"),
        (DRAW, "1 / 0", "1 / 0", "ZeroDivisionError"),
        ('["sigma"]', '["sigma"] - 9', "- 9", "ValueError: scale < 0"),
        ('["sigma"]', '["sd"]', '"sd"', "given only: control, effect, sigma"),
        (COLUMNS, DRAW, SIMULATE, "Return a dict"),
        (f"return {COLUMNS}", COLUMNS, SIMULATE, "returned nothing"),
        (DRAW, "rng.normal(0, 1)", SIMULATE, "shape (), not (300,)"),
        (DRAW, "rng.normal(0, 1, 7)", SIMULATE, "shape (7,), not (300,)"),
        (DRAW, f"{DRAW}[:, None]", SIMULATE, "shape (300, 1), not (300,)"),
        (DRAW, f"np.compress(rng.random(300) < 0.5, {DRAW})", SIMULATE, "with the shapes"),
        (DRAW, f"np.log({DRAW})", SIMULATE, "returned NaN in outcome"),
        (DRAW, f"np.where({DRAW} > 0, 'yes', 'no')", SIMULATE, "for outcome. Give numbers"),
        (DRAW, f"{DRAW}, 'arm': 1 - patients['arm']", SIMULATE, "overwrites the column arm"),
        ("mean =", "patients['arm'][0] = 1\n        mean =", "[0] = 1", "Change a copy"),
        ("mean =", "import beside\n        mean =", "beside", "at the top of the model's file"),
        ("rng.normal", "np.random.normal", SIMULATE, "from the rng argument"),
        ("rng.normal", "np.random.default_rng().normal", SIMULATE, "could not be repeated"),
        ("rng.normal", "np.random.default_rng(1).normal", SIMULATE, "whatever rng is"),
        ('"N": p', '"w": np.random.random(), "N": p', DATA, "could not be repeated"),
        (': patients["outcome"]', ': patients["y"]', '"y"', "no column 'y'"),
        (': patients["outcome"]', ': np.log(patients["outcome"])', DATA, "NaN in outcome"),
        ('return parameters["effect"]', "pass", DELTA, "returned None for delta"),
        ('return parameters["effect"]', "return [1, 2]", DELTA, "one number per trial"),
        ("means[0] - means[1]", "means", SUMMARIES, "one number per trial"),
        ("means[0] - means[1]", "np.inf", SUMMARIES, "NaN or infinity for estimate"),
    ],
)
def test_a_mistake_in_python(shop, old, new, line, words):
    shop.edit(shop.python, old, new)
    message = refusal(shop)
    assert message.startswith(shop.place(shop.python, line) if line else str(shop.python))
    assert words.lower() in message.lower()


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("real effect;", "real effect", "real<lower=0> sigma", 'Expected ";"'),
        ("effect * treated", "efect * treated", "efect", "not in scope"),
        ("vector[N] outcome;", "vector[N] outcome;\n  real age;", "real age", "it has no age"),
        ("vector[N] treated", "vector[N + 1] treated", "N + 1", "has shape (60), not (61)"),
        ("vector[N] outcome", "array[N] int outcome", "int outcome", "declared int"),
        ("vector[N] outcome", "vector<lower=9>[N] outcome", "lower=9", "but must be"),
        ("delta = effect", "delta = inc_beta(2, 3, inv_logit(effect))", None, "install_cmdstan"),
        ("real delta = effect", "vector[2] delta = [effect, 1]'", None, "delta has shape (2,)"),
    ],
)
def test_a_mistake_in_stan(shop, old, new, line, words):
    shop.edit(shop.stan, old, new)
    message = refusal(shop)
    assert (shop.place(shop.stan, line) if line else shop.stan.name) in message
    assert words in message


def test_lines_are_counted_in_the_included_file_and_past_it(shop):
    included = shop.folder / "my functions.stan"
    included.write_text("functions {\n  real twice(real x) {\n    return 2 * y;\n  }\n}\n")
    shop.edit(shop.stan, "data {", '#include "my functions.stan"\ndata {')
    message = refusal(shop)
    assert shop.place(included, "2 * y") in message and " 3:      return 2 * y;" in message
    shop.edit(included, "2 * y", "2 * x")
    shop.edit(shop.stan, "delta = effect", "delta = twice(effect)")
    delta, draws = use(shop)
    np.testing.assert_allclose(delta, 2 * draws["effect"])
    shop.edit(shop.python, '"treated":', '"treat":')
    assert refusal(shop).startswith(shop.place(shop.stan, "vector[N] treated"))


def test_an_exception_in_a_helper_points_at_the_helper(shop):
    helper = shop.folder / "helper.py"
    helper.write_text("import numpy\ndef noise(n):\n    return numpy.ones(n).reshape(7, 11)\n")
    shop.edit(shop.python, "import seqstan", "import seqstan, helper")
    shop.edit(shop.python, DRAW, "helper.noise(patients.size)")
    assert refusal(shop).startswith(f"{helper}, line 3, in noise: ValueError")


def test_delta_may_come_from_stan_or_python_but_must_come(shop):
    shop.edit(shop.stan, "real delta = effect;", "")
    delta, draws = use(shop)
    np.testing.assert_array_equal(delta, draws["effect"])
    shop.edit(shop.python, DELTA, "def contrast")
    assert "Give each scenario a key named delta" in refusal(shop)
    stated = {"scenarios.null.delta": 0, "scenarios.alternative.delta": 0.6}
    assert "custom.stan defines no delta, only: control, effect, sigma" in refusal(shop, stated)


def test_a_parameter_that_stan_names_otherwise(shop):
    shop.edit(shop.stan, "sigma", "noise")
    message = refusal(shop)
    assert message.startswith(shop.place(shop.python, '"sigma"'))
    assert "given only: control, effect, noise" in message


@pytest.mark.parametrize("value", [0.1, "beta(1, 9)", [1, 2]])
def test_a_scenario_key_that_nothing_reads(shop, value):
    passing_on = "def parameters(self, scenario, rng):\n        return {**scenario}\n\n    "
    shop.edit(shop.python, SIMULATE, passing_on + SIMULATE)
    message = refusal(shop, {"scenarios.alternative.dropout": value})
    assert message.startswith("scenarios.alternative.dropout = ")
    assert f"{shop.python} never reads this key" in message


def test_a_survival_model_without_its_hazard(shop):
    shop.edit(shop.python, "import seqstan", "from seqstan.models.survival import SurvivalModel")
    shop.edit(shop.python, "seqstan.Model", "SurvivalModel")
    shop.edit(shop.python, SIMULATE, "def unused")
    message = refusal(shop, {"accrual.follow_up": 5})
    assert message.startswith(f"{shop.python}: Custom has no cumulative_hazard method")


def test_a_prior_must_reach_stan(shop):
    method = "def default_priors(self):\n        return {'effect': 'normal(0, 10)'}\n\n    "
    shop.edit(shop.python, SIMULATE, method + SIMULATE)
    firm = {"priors.effect": "normal(5, 0.001)"}
    assert "Stan never sees it" in refusal(shop, firm)
    shop.edit(shop.python, '"N":', '"prior": self.priors["effect"].arguments[0], "N":')
    shop.edit(shop.stan, "vector[N] outcome;", "vector[N] outcome;\n  vector[2] prior;")
    shop.edit(shop.stan, "effect ~ normal(0, 10)", "effect ~ normal(prior[1], prior[2])")
    _, model, program = shop.load(firm)
    trial = Patients(model.arms, {"arm": [0, 1], "outcome": [0.5, 0.1]})
    mode = load_engine("embedded", program).approximate(calls.stan_data(model, trial))
    assert mode.variables["delta"][0] == pytest.approx(5, abs=0.001)


def test_an_optional_key_at_its_default_counts_as_read(shop):
    shop.edit(shop.python, "normal(mean,", "normal(mean + parameters.get('drift', 0),")
    assert use(shop, {"scenarios.null.drift": 0})[0].shape == (4,)


def test_a_vectorised_model_cannot_share_noise_among_trials(shop):
    shop.edit(shop.python, "stan_file =", "vectorised = True\n    stan_file =")
    shop.edit(shop.python, SUMMARIES, "def unused")
    shop.edit(shop.python, "size=patients.size", "size=patients.shape")
    assert use(shop)[0].shape == (4,)
    shop.edit(shop.python, 'normal(mean, parameters["sigma"], size=patients.shape', "random(300")
    assert "shape (300,), not (12, 300)" in refusal(shop)


def test_a_model_that_cannot_reach_workers_says_so(shop):
    shop.edit(shop.python, "import seqstan", "import seqstan, threading")
    shop.edit(shop.python, "stan_file =", "lock = threading.Lock()\n    stan_file =")
    assert "cannot be sent to worker processes" in refusal(shop)


def test_whole_floats_from_a_data_file_serve_as_stan_integers(shop):
    shop.edit(shop.stan, "vector[N] outcome", "array[N] int outcome")
    _, model, program = shop.load()
    trial = Patients(model.arms, {"arm": [0, 0, 1, 1], "outcome": [3.0, 4.0, 1.0, 0.0]})
    mode = load_engine("embedded", program).approximate(calls.stan_data(model, trial))
    assert mode.variables["delta"][0] == pytest.approx(3, abs=0.02)


def test_a_fault_in_a_built_in_model_is_not_blamed_on_the_user():
    with pytest.raises(AttributeError):
        calls.delta(Binomial(), {"treatment": np.ones(2)})


def test_a_delta_that_the_parameters_method_drops_is_blamed_on_that_method(shop):
    parameters = (
        "def parameters(self, scenario, rng):\n"
        '        return {"control": 0, "effect": scenario["delta"], "sigma": 1}\n\n'
        "    def true_delta"
    )
    shop.edit(shop.python, DELTA, parameters)
    message = refusal(shop, {"scenarios": {"null": {"delta": 0}, "alternative": {"delta": 1}}})
    assert message.startswith(shop.place(shop.python, "def parameters"))
    assert "returned only control, effect, sigma" in message and "each scenario" not in message
