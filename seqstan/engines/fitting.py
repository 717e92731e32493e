"""One trustworthy fit: a quick try, then harder ones until the diagnostics pass."""

import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.base import (
    MAX_TREE_DEPTH,
    Draws,
    ImproperPosteriorError,
    Sampling,
    SamplingError,
    StanData,
)
from seqstan.engines.bound_model import BoundModel
from seqstan.engines.diagnostics import MAX_RHAT, Diagnostics, diagnose, split_rhat
from seqstan.engines.engine import Engine
from seqstan.engines.laplace import Mode
from seqstan.engines.mixtures import has_mixture
from seqstan.engines.modes import ONE_MODE, REWRITE, ModeSearch, declares_one_mode
from seqstan.engines.nearly_normal import NearlyNormal, nearly_normal
from seqstan.engines.separate_lines import SeparateLines
from seqstan.errors import InputError

QUICK, ADAPTED, AFRESH = 0, 1, 2
_RUNAWAY = 1e30  # no proper posterior's draws reach it, and a flat one's soon do


@dataclass(frozen=True)
class Fit:
    """`draws` is None, and `delta` empty, when Stan gave nothing. `problem` is None when sound.

    `modes` is empty unless the posterior has several. `seed` drew any random transformed data.
    `lines` gave the draws, where each of several parameters has a mixture of its own. A `normal`
    approximation gave them where no chain was run.
    """

    draws: Draws | None
    delta: Array
    diagnostics: Diagnostics
    level: int
    problem: str | None
    modes: tuple[Mode, ...] = ()
    seed: int = 1
    lines: SeparateLines | None = None
    normal: Mode | None = None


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


def sampler_settings(draws: int) -> dict[str, Any]:
    """For a result: a simulated data set's tries, each made only if the one before was unsound."""
    tries = [{k: v for k, v in asdict(one).items() if k != "stream"} for one in _ladder(draws, 1)]
    return {"max_tree_depth": MAX_TREE_DEPTH, "tries": tries}


def fit_until_sound(
    engine: Engine,
    data: StanData,
    delta_of: Callable[[Mapping[str, Array]], Array],
    *,
    draws: int,
    seed: int,
    level: int = QUICK,
    chains: int = 1,
    without_chain: int = 0,
) -> Fit:
    """At least `draws` draws, trying from `level` upwards. `delta_of` takes `Draws.flat()`.

    From AFRESH on, several chains start at random points. A posterior with several modes, or with a
    mixture for each of several parameters, is drawn from by importance sampling instead. A fit
    that stays bad is returned with its problem. If the posterior is nearly normal, it may have
    only so many draws, made `without_chain`.
    """

    def judged(sampled: Draws, step: int) -> Fit:
        delta = np.asarray(delta_of(sampled.flat()), dtype=float)
        if delta.size != sampled.log_density.size:
            raise InputError(
                f"delta has shape {delta.shape[1:]} in each draw. Make it one real number."
            )
        diagnostics = diagnose(sampled, delta.reshape(sampled.log_density.shape))
        return Fit(sampled, delta, diagnostics, step, diagnostics.problem, seed=seed)

    def resampled(sampled: Draws, effective: float, step: int) -> Fit:
        fit = judged(sampled, step)
        # The draws are shuffled, which hides their repeats from the diagnostics.
        diagnostics = replace(fit.diagnostics, ess=min(fit.diagnostics.ess, effective))
        return replace(fit, diagnostics=diagnostics)

    def of_several_modes(search: ModeSearch, step: int) -> Fit:
        sampled, effective = search.sample(ladder[step].draws, ladder[step].chains, seed + step)
        return replace(resampled(sampled, effective, step), modes=search.modes)

    def of_separate_lines(lines: SeparateLines, step: int) -> Fit:
        sampled, effective = lines.sample(ladder[step].draws, ladder[step].chains)
        return replace(resampled(sampled, effective, step), lines=lines)

    ladder, model, search = _ladder(draws, chains), engine.density(data, seed), None
    fit, step, too_deep = None, level, 0
    try:
        if model and _may_have_several_modes(model):
            if lines := SeparateLines.of(model, seed + step):
                return of_separate_lines(lines, step)
            search = ModeSearch(model)
            search.from_mixtures()
        if search and len(search.modes) > 1:
            return of_several_modes(search, step)
        if model and without_chain and (near := nearly_normal(model, without_chain, seed)):
            if search and search.from_draws(near.points):
                return of_several_modes(search, step)
            if quick := _of_normal(model, near, delta_of, seed):
                return quick
        for step in range(level, len(ladder)):
            try:
                sampled = engine.sample(data, replace(ladder[step], stream=step), seed)
            except ImproperPosteriorError:
                raise
            except SamplingError as error:
                fit = fit if fit and fit.draws else _nothing(step, error)
                continue
            if model is None:
                _require_one_mode(engine, sampled)
            elif (
                search
                and (points := sampled.points) is not None
                and search.from_draws(np.vstack(list(points)))
            ):
                return of_several_modes(search, step)
            fit = judged(sampled, step)
            if fit.problem is None:
                break
            # Harder tries take smaller steps, so they would only be slower.
            too_deep += sampled.deepest > 0.5
            _check_bounded(engine, sampled, too_deep > 1)
    except SamplingError as error:
        return _nothing(step, error)
    assert fit is not None
    return fit


def _of_normal(
    model: BoundModel,
    near: NearlyNormal,
    delta_of: Callable[[Mapping[str, Array]], Array],
    seed: int,
) -> Fit | None:
    """None where delta is amiss, which a chain's diagnostics will report."""
    sampled = model.draws_at(near.points, 1, seed, near.log_densities)
    delta = np.asarray(delta_of(sampled.flat()), dtype=float)
    if delta.size != len(near.points) or not np.isfinite(delta).all():
        return None
    diagnostics = Diagnostics(np.nan, near.effective, 0, 0, delta.size)
    return Fit(sampled, delta, diagnostics, QUICK, None, seed=seed, normal=near.mode)


def _may_have_several_modes(model: BoundModel) -> bool:
    anywhere = np.zeros((1, model.n_unconstrained))
    return anywhere.size > 0 and not declares_one_mode(model.variables_at(anywhere))


def _nothing(level: int, error: SamplingError) -> Fit:
    return Fit(None, np.empty(0), Diagnostics(np.inf, 0, 0, 0, 0), level, str(error))


def _require_one_mode(engine: Engine, sampled: Draws) -> None:
    if has_mixture(engine.program) and not declares_one_mode(sampled.variables):
        raise InputError(
            f"{engine.program.name} has a mixture, so its posterior may have several modes. The "
            f"search for them needs the embedded engine, which cannot run it here. {REWRITE} "
            f"Once it has one mode, add `int {ONE_MODE} = 1;` to its generated quantities."
        )


def _check_bounded(engine: Engine, sampled: Draws, too_deep: bool) -> None:
    declared = set(re.findall(r"\w+", engine.program.text_of("parameters")))
    parameters = {name: v for name, v in sampled.variables.items() if name in declared and v.size}
    if runaway := [name for name, v in parameters.items() if np.abs(v).max() > _RUNAWAY]:
        raise ImproperPosteriorError.along(runaway)
    if too_deep:
        slow = [name for name, v in parameters.items() if _worst_rhat(v) > MAX_RHAT]
        raise SamplingError(
            "most transitions reached the greatest tree depth, as the data and priors hardly "
            f"determine {', '.join(slow[:5] or parameters)}. The posterior may be improper"
        )


def _worst_rhat(values: Array) -> float:
    return max(map(split_rhat, np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)))
