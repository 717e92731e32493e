"""The retry ladder."""

import re

import numpy as np
import pytest

from seqstan.engines.base import Draws, SamplingError
from seqstan.engines.embedded import EmbeddedEngine
from seqstan.engines.fitting import AFRESH, QUICK, fit_until_sound
from seqstan.engines.program import Program
from seqstan.errors import InputError


class Scripted:
    """An engine whose tries go as listed."""

    program = Program("scripted.stan", "")

    def density(self, data, seed):
        return None

    def __init__(self, *outcomes):
        self.outcomes, self.tries = iter(outcomes), []

    def sample(self, data, sampling, seed):
        self.tries.append((sampling, seed))
        outcome = next(self.outcomes)
        if outcome == "fails":
            raise SamplingError("no start")
        values = np.random.default_rng(seed).normal(size=(sampling.chains, sampling.draws))
        return Draws({"delta": values}, values, np.full(values.shape, outcome == "diverges"))


def fit(engine, **settings):
    return fit_until_sound(engine, {}, lambda draws: draws["delta"], draws=1001, seed=7, **settings)


def test_a_sound_fit_is_made_once():
    assert (result := fit(Scripted("sound"))).problem is None
    assert (result.level, result.delta.size) == (0, 1001)


def test_each_try_is_harder_and_has_its_own_stream():
    engine = Scripted("fails", "diverges", "fails", "sound")
    assert ((result := fit(engine)).level, result.problem) == (3, None)
    tries, seeds = zip(*engine.tries, strict=True)
    assert set(seeds) == {7}
    assert len({one.stream for one in tries}) == 4
    assert [one.from_mode for one in tries] == [True, False, False, False]
    assert (np.diff([one.adapt_delta for one in tries]) > 0).all()
    assert min(one.chains * one.draws for one in tries) >= 1001


def test_a_bad_fit_is_kept_when_later_tries_give_nothing():
    result = fit(Scripted("fails", "diverges", "fails", "fails"))
    assert "diverged" in result.problem
    assert result.delta.size == 1001


def test_no_draws_at_all_is_reported_not_raised():
    result = fit(Scripted("fails", "fails"), level=AFRESH)
    assert (result.draws, result.delta.size, result.problem) == (None, 0, "no start")


def stan(parameters, model):
    return EmbeddedEngine(Program("test.stan", f"parameters {{{parameters}}} model {{{model}}}"))


def test_a_funnel_stays_bad():
    result = fit(
        stan("real delta; real x;", "delta ~ normal(0, 9); x ~ normal(0, exp(delta));"),
        level=AFRESH,
    )
    assert result.level == 3
    assert result.problem


@pytest.mark.parametrize(
    ("parameters", "model", "cause"),
    [
        ("real delta; real spare;", "delta ~ std_normal();", "improper: nothing bounds spare\\."),
        ("real delta; real b;", "1 ~ normal(delta + b, 1);", "nothing bounds delta, b\\."),
        ("real delta;", "{1, 1, 1} ~ bernoulli_logit(delta);", "nothing bounds delta\\."),
        ("real delta; real<lower=0> sd;", "delta ~ std_normal();", "nothing bounds sd\\."),
        ("real delta; real b; real c;", "{1, 2} ~ normal(delta * b + c, 1);", "improper"),
    ],
    ids=["unused", "not identified", "separation", "a flat scale", "a curved ridge"],
)
@pytest.mark.parametrize("level", [QUICK, AFRESH])
def test_an_improper_posterior_is_named_before_the_longest_try(parameters, model, cause, level):
    result = fit(stan(parameters, model), level=level)
    assert re.search(cause, result.problem)
    assert result.draws is None
    assert result.level < 3


def test_a_vague_prior_is_proper():
    result = fit(stan("real delta; real x;", "delta ~ std_normal(); x ~ normal(0, 1e6);"))
    assert (result.problem, result.level) == (None, QUICK)


def test_delta_must_be_one_number():
    with pytest.raises(InputError, match="one real number"):
        fit(stan("vector[2] delta;", "delta ~ std_normal();"))
