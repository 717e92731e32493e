"""Enumerated futures, against a sum of binomials over the same points."""

import numpy as np
import pytest
from scipy.stats import binom

from seqstan.simulation.future_counts import enumerate_futures

SCALE = 10**9


@pytest.mark.parametrize("remaining", [(1,), (5,), (3000,), (0, 9), (156, 208)])
@pytest.mark.parametrize("shapes", [(30, 20), (0.5, 800), (3000, 0.1), (0.3, 0.3)])
def test_the_grid_of_rates_moves_no_chance(remaining, shapes):
    rng = np.random.default_rng(0)
    rates, weights = rng.beta(*shapes, (200, len(remaining))), rng.dirichlet(np.ones(200))
    arms = [binom.pmf(np.arange(n + 1), n, rates[:, [arm]]) for arm, n in enumerate(remaining)]
    exact = weights @ arms[0] if len(arms) == 1 else (arms[0].T * weights) @ arms[1]
    futures = enumerate_futures(np.array(remaining), [rates] * 2, [weights] * 2, SCALE, rng)
    found = np.zeros(exact.shape)
    found[tuple(futures.responses.T)] = futures.counts / SCALE
    assert np.abs((found - exact).ravel().cumsum()).max() < 5e-6
