import warnings

import numpy as np
import pytest
from pytest import approx
from scipy.signal import lfilter

from seqstan.engines.base import Draws
from seqstan.engines.diagnostics import diagnose, effective_size, split_rhat

with warnings.catch_warnings(action="ignore"):
    import arviz


def chains(correlation, shape=(4, 5000), seed=1):
    noise = np.random.default_rng(seed).normal(size=shape)
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)


def diagnosed(delta, log_density=None, divergences=0):
    divergent = np.arange(delta.size).reshape(delta.shape) < divergences
    density = chains(0, delta.shape, seed=2) if log_density is None else log_density
    return diagnose(Draws({}, density, divergent), delta)


@pytest.mark.parametrize("correlation", [0.2, 0.6, 0.9])
def test_against_arviz(correlation):
    values = chains(correlation)
    shifted = values + np.array([[0], [0], [0], [0.8]])
    assert split_rhat(shifted) == approx(float(arviz.rhat(shifted, method="split")), rel=1e-9)
    assert diagnosed(shifted).rhat == approx(float(arviz.rhat(shifted)), abs=0.01)
    # The two cut the sum of autocorrelations at different lags.
    assert effective_size(values) == approx(float(arviz.ess(values, method="mean")), rel=0.1)
    least = min(float(arviz.ess(values, method="quantile", prob=p)) for p in (0.05, 0.5, 0.95))
    assert diagnosed(values).ess == approx(least, rel=0.1)


@pytest.mark.parametrize(
    "shape",
    [lambda x: x, lambda x: np.exp(np.clip(400 * x, -700, 700)), lambda x: np.maximum(x, 0.5)],
    ids=["normal", "heavy tail", "rounded to one value"],
)
def test_independent_draws_are_sound(shape):
    assert diagnosed(shape(chains(0, (1, 1001)))).problem is None


def test_each_fault_is_named():
    good, apart = chains(0, (2, 1000)), np.array([[0], [1]])
    assert "R-hat" in diagnosed(good + apart).problem
    assert "R-hat" in diagnosed(good, log_density=good + apart).problem
    assert "R-hat" in diagnosed(good[:1] + np.linspace(0, 2, 1000)).problem
    assert "R-hat" in diagnosed(np.zeros((2, 1000))).problem
    assert "effective sample size" in diagnosed(np.tile(good[:1, :25], 2).repeat(20, 1)).problem
    assert diagnosed(good, divergences=5).problem == "5 of 2000 transitions diverged"
    good[1, :2] = np.nan, np.inf
    assert diagnosed(good).problem == "2 draws are not finite"


def test_one_sticky_tail_is_not_hidden_by_the_other():
    values = chains(0, (1, 2000))
    values[0, 500:550] = values[0, 1500:1550] = 5
    assert "effective sample size" in diagnosed(values).problem
