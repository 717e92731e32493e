"""One trustworthy fit: a quick try, then harder ones until the diagnostics pass."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.base import Draws, Engine, Sampling, SamplingError, StanData
from seqstan.engines.diagnostics import Diagnostics, diagnose
from seqstan.errors import InputError

QUICK, ADAPTED, AFRESH = 0, 1, 2


@dataclass(frozen=True)
class Fit:
    """`draws` is None, and `delta` empty, when Stan gave nothing. `problem` is None when sound."""

    draws: Draws | None
    delta: Array
    diagnostics: Diagnostics
    level: int
    problem: str | None


def _ladder(draws: int, chains: int) -> list[Sampling]:
    def spread(least_chains: int, total: int, warmup: int, adapt_delta: float) -> Sampling:
        used = max(chains, least_chains)
        return Sampling(-(-total // used), used, warmup, adapt_delta)

    return [
        Sampling(-(-draws // chains), chains, from_mode=True),
        spread(1, draws, 150, 0.85),
        spread(2, draws, 200, 0.9),
        spread(4, max(draws, 4000), 1000, 0.99),
    ]


def fit_until_sound(
    engine: Engine,
    data: StanData,
    delta_of: Callable[[Mapping[str, Array]], Array],
    *,
    draws: int,
    seed: int,
    level: int = QUICK,
    chains: int = 1,
) -> Fit:
    """At least `draws` draws, trying from `level` upwards. `delta_of` takes `Draws.flat()`.

    From AFRESH on, several chains start at random points, so a second mode shows in R-hat.
    A fit that stays bad is returned with its problem, never raised.
    """
    fit = None
    for step, sampling in list(enumerate(_ladder(draws, chains)))[level:]:
        try:
            sampled = engine.sample(data, sampling, seed + step)
        except SamplingError as error:
            if fit is None or fit.draws is None:
                fit = Fit(None, np.empty(0), Diagnostics(np.inf, 0, 0, 0, 0), step, str(error))
            continue
        delta = np.asarray(delta_of(sampled.flat()), dtype=float)
        if delta.size != sampled.log_density.size:
            raise InputError(
                f"delta has shape {delta.shape[1:]} in each draw. Make it one real number."
            )
        diagnostics = diagnose(sampled, delta.reshape(sampled.log_density.shape))
        fit = Fit(sampled, delta, diagnostics, step, diagnostics.problem)
        if fit.problem is None:
            break
    assert fit is not None
    return fit
