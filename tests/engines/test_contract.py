"""What every engine promises, on a normal mean whose posterior is N(1, 1/3)."""

from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import ndtri

from seqstan.engines.base import RejectedDataError, Sampling, SamplingError
from seqstan.engines.choice import load_engine
from seqstan.engines.diagnostics import effective_size
from seqstan.engines.fitting import AFRESH, QUICK, fit_until_sound
from seqstan.engines.marginal import marginal
from seqstan.engines.program import Program
from seqstan.errors import InputError

DATA = {"N": 3, "y": [1.0, 2.0, 50.0], "used": [1, 1, 0], "fault": 0, "unused": np.ones((3, 2))}
SHORT = Sampling(50)


@pytest.fixture(scope="module")
def engine(engine_name):
    return load_engine(engine_name, Program.read(Path(__file__).with_name("contract.stan")))


@pytest.mark.parametrize("from_mode", [False, True])
def test_draws_follow_the_posterior(engine, from_mode):
    mu = engine.sample(DATA, Sampling(2000, 2, from_mode=from_mode), 1).variables["mu"]
    assert mu.mean() == approx(1, abs=4 * np.sqrt(1 / 3 / effective_size(mu)))
    squares = (mu - 1) ** 2
    assert squares.mean() == approx(1 / 3, abs=4 * np.sqrt(2 / 9 / effective_size(squares)))


def test_shapes_and_order(engine):
    draws = engine.sample(DATA, Sampling(40, chains=3), 1)
    mu, pair = draws.variables["mu"], draws.variables["pair"]
    assert set(draws.variables) == {"mu", "pair", "grid", "noise", "delta"}
    assert mu.shape == draws.divergent.shape == (3, 40)
    assert not np.array_equal(mu[0], mu[1])
    assert draws.flat()["grid"] == approx(mu.reshape(-1, 1, 1) + np.array([[1, 2, 3], [4, 5, 6]]))
    density = -1.5 * (mu - 1) ** 2 - 0.5 * ((pair - [10, 20]) ** 2).sum(axis=-1)
    assert np.ptp(draws.log_density - density) < 1e-8
    assert draws.divergent.dtype == bool


def test_the_seed_alone_decides_the_draws_even_among_threads(engine):
    seeds = [2**62 + 5, 0, 2**62 + 5, 0]
    with ThreadPoolExecutor(4) as pool:
        noise = list(pool.map(lambda s: engine.sample(DATA, SHORT, s).variables["noise"], seeds))
    np.testing.assert_array_equal(noise[:2], noise[2:])
    assert not np.array_equal(noise[0], noise[1])


def test_numpy_pandas_and_truth_values_are_data(engine):
    data = DATA | {"N": np.int8(3), "y": pd.Series(DATA["y"]), "used": np.arange(3) < 2}
    expected = engine.sample(DATA, SHORT, 1).variables["mu"]
    np.testing.assert_array_equal(engine.sample(data, SHORT, 1).variables["mu"], expected)


def test_no_patients_gives_the_prior(engine):
    empty = DATA | {"N": 0, "y": np.empty(0), "used": np.empty(0, int), "unused": np.empty((0, 2))}
    mu = engine.sample(empty, Sampling(1000), 1).variables["mu"]
    assert mu.mean() == approx(0, abs=4 / np.sqrt(effective_size(mu)))


def test_the_approximation_has_the_mode_and_the_variance(engine):
    around = engine.approximate(DATA)
    delta = around.variables["delta"]
    assert delta[0] == approx(2, abs=1e-3)
    # CmdStan's comes from 200 draws, so its relative standard error is a tenth.
    assert ((delta - delta[0]) ** 2).sum() / around.step**2 == approx(4 / 3, rel=0.4)
    np.testing.assert_array_equal(engine.approximate(DATA).spread, around.spread)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (DATA | {"fault": 1}, ["this design is unsupported", "fault = 1"]),
        (DATA | {"used": [1, 2, 0]}, ["line 5", "less than or equal to 1", "used = [1, 2, 0]"]),
        (DATA | {"N": 4}, ["line 4", "(3)", "(4)"]),
        (DATA | {"unused": np.ones((2, 3))}, ["line 7", "(2,3)", "(3,2)"]),
        (DATA | {"unused": np.ones(6)}, ["line 7", "(6)", "(3,2)"]),
        (DATA | {"y": np.ones((3, 1))}, ["line 4", "(3,1)", "(3)"]),
        (DATA | {"N": 2.5}, ["line 3", "int", "N = 2.5"]),
        (DATA | {"y": [1, object(), 2]}, ["object"]),
        ({key: DATA[key] for key in ("N", "y", "used", "unused")}, ["fault"]),
    ],
)
def test_one_rejected_data_set_is_shown_and_spoils_no_other(engine, data, words):
    engine.sample(DATA, SHORT, 1)
    for call in (lambda: engine.sample(data, SHORT, 1), lambda: engine.approximate(data)):
        with pytest.raises(RejectedDataError) as caught:
            call()
        for word in ["contract.stan", *words]:
            assert word in str(caught.value)
    assert np.isfinite(engine.sample(DATA, SHORT, 1).log_density).all()


def test_a_run_that_cannot_start_says_why(engine):
    with pytest.raises(SamplingError, match="no point will do"):
        engine.sample(DATA | {"fault": 2}, SHORT, 1)
    with pytest.raises(SamplingError, match="no point will do"):
        engine.approximate(DATA | {"fault": 2})


def test_an_error_in_generated_quantities_is_not_taken_for_a_draw(engine):
    fit = fit_until_sound(engine, DATA | {"fault": 3}, lambda d: d["delta"], draws=500, seed=1)
    assert "not finite" in fit.problem
    assert 0 < fit.diagnostics.non_finite == np.isnan(fit.delta).sum() < fit.delta.size / 10


def test_print_goes_to_standard_error(engine, capfd):
    engine.sample(DATA | {"fault": 4}, SHORT, 1)
    assert capfd.readouterr() == ("", "N is 3\n")


def test_a_program_without_parameters(engine_name):
    code = "data { real a; } generated quantities { real delta = beta_rng(a, 1); }"
    program, data = Program("conjugate.stan", code), {"a": 3}
    engine = load_engine(engine_name, program)
    fit = fit_until_sound(engine, data, itemgetter("delta"), draws=300, seed=1)
    assert fit.problem is None
    found = marginal(
        engine_name, program, data, fit, itemgetter("delta"), [], seed=1, tolerance=0.01
    )
    assert found.why_counted == "the program has no parameters"
    z, error = found.probit(0.3, 1)
    assert z == approx(ndtri(1 - 0.3**3), abs=0.03)
    assert error < 0.01
    around = engine.approximate(data)
    delta = around.variables["delta"]
    assert delta[0] == approx(3 / 4, abs=0.05)
    assert ((delta - delta[0]) ** 2).sum() / around.step**2 == approx(3 / 80, rel=0.4)


def test_random_transformed_data_follow_the_fits_seed(engine_name):
    code = """transformed data { real centre = normal_rng(0, 1); } parameters { real delta; }
        model { delta ~ normal(centre, 1); } generated quantities { real drawn = centre; }"""
    program, delta = Program("imputed.stan", code), itemgetter("delta")
    engine, centres = load_engine(engine_name, program), []
    for seed, level in [(1, QUICK), (2, QUICK), (2**40 + 3, QUICK), (1, AFRESH)]:
        fit = fit_until_sound(engine, {}, delta, draws=300, seed=seed, level=level)
        [centre] = np.unique(fit.draws.variables["drawn"])
        found = marginal(engine_name, program, {}, fit, delta, [], seed=7, tolerance=0.01)
        assert found.probit(0, np.inf)[0] == approx(centre, abs=1e-4)
        centres.append(centre)
    assert len(set(centres)) == 3
    assert centres[0] == centres[-1]


def test_each_stream_of_a_seed_has_draws_of_its_own(engine):
    once, other = (engine.sample(DATA, Sampling(50, 2, stream=s), 1) for s in (0, 10**6))
    assert not np.intersect1d(once.variables["mu"], other.variables["mu"]).size


def test_no_temporary_file_is_left(engine, files_left):
    engine.sample(DATA, Sampling(50, chains=2), 1)
    engine.approximate(DATA)
    with pytest.raises(SamplingError):
        engine.sample(DATA | {"fault": 2}, SHORT, 1)
    assert files_left() == []


def test_a_compile_error_points_into_the_included_file(engine_name, tmp_path):
    (tmp_path / "main.stan").write_text("parameters { real x; }\n#include part.stan\n")
    (tmp_path / "part.stan").write_text("model {\n\n  x ~ normal(0, missing);\n}\n")
    with pytest.raises(InputError, match=r"(?s)does not compile.*part\.stan, line 3.*missing"):
        load_engine(engine_name, Program.read(tmp_path / "main.stan"))
