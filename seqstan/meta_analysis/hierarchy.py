"""Fitting the studies' hierarchical model, and predicting a new study from it."""

from dataclasses import dataclass, replace

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import AFRESH, Fit, fit_until_sound
from seqstan.engines.program import Program
from seqstan.errors import InputError, SeqstanError
from seqstan.meta_analysis.outcomes import Likelihood
from seqstan.spec.distributions import Component, parse_distribution
from seqstan.special import ndtr, ndtri

CHAINS = 4
_DRAWS = 40_000
_SCORES_PER_DRAW = 25
_BINS, _REACH = 400, 4.5  # their edges lie evenly over that many sds of a normal score
_BETWEEN_FAMILIES = ("normal", "student_t", "lognormal", "gamma", "exponential", "uniform")


@dataclass(frozen=True)
class Prediction:
    """A new study's level, as increasing `points` that each stand for a bin of its distribution."""

    points: Array
    weights: Array

    @property
    def shares_below(self) -> Array:
        return self.weights.cumsum() - self.weights / 2

    def quantiles(self, levels: tuple[float, ...]) -> Array:
        return np.interp(levels, self.shares_below, self.points)

    def moments(self, values: Array) -> tuple[float, float]:
        """The mean and sd of some function of the points."""
        mean = self.weights @ values
        return float(mean), float(np.sqrt(self.weights @ (values - mean) ** 2))


def mean_prior(text: str) -> Component:
    prior = _one_component("--mean", text)
    if prior.family != "normal" or prior.truncated:
        raise InputError(f'--mean {text}: give an untruncated normal, such as "normal(0, 2)".')
    return prior


def between_prior(text: str) -> Component:
    """Cut at 0, and with both ends of its range as `lower` and `upper`."""
    prior = _one_component("--between", text)
    if prior.family not in _BETWEEN_FAMILIES:
        raise InputError(f"--between {text}: use one of {', '.join(_BETWEEN_FAMILIES)}.")
    ends = prior.arguments if prior.family == "uniform" else (0.0, np.inf)
    prior = replace(prior, lower=max(prior.lower, ends[0], 0.0), upper=min(prior.upper, ends[1]))
    if prior.lower >= prior.upper or np.ptp(prior.kept_range()) < 1e-6:
        raise InputError(f"--between {text}: it is a prior on an sd, and has no weight above 0.")
    return prior


def _one_component(flag: str, text: str) -> Component:
    if not isinstance(text, str):
        raise InputError(f'{flag} {text!r}: give a distribution as text, such as "normal(0, 1)".')
    try:
        first, *others = parse_distribution(text).components
    except ValueError as error:
        raise InputError(f"{flag} {text}: {error}") from None
    if others:
        raise InputError(f"{flag} {text}: this prior cannot be a mixture. Give one component.")
    return first


def fit_studies(
    found: Likelihood, mean: Component, between: Component, program: Program, engine: str, seed: int
) -> Fit:
    """Its `delta` is the log of the sd between studies, which mixes the most slowly."""
    unit = float(between.quantile(np.array(0.5)))
    data = {
        "studies": len(found.size),
        "likelihood": found.kind,
        **{name: getattr(found, name) for name in ("estimate", "precision", "count", "shape")},
        "extent": found.size,
        "mean_prior": np.array(mean.arguments),
        "between_family": _BETWEEN_FAMILIES.index(between.family) + 1,
        "between_prior": np.array([*between.arguments, 0, 0][:3]),
        "between_unit": unit,
        "between_range": np.array([between.lower, between.upper]) / unit,
    }
    fit = fit_until_sound(
        load_engine(engine, program),
        data,
        lambda draws: np.log(draws["between_sd"]),
        draws=_DRAWS,
        seed=seed,
        level=AFRESH,
        chains=CHAINS,
    )
    if fit.problem:
        raise SeqstanError(
            f"Stan's fit of the studies stayed bad after harder tries: {fit.problem}. Check the "
            "table's values, and that --mean and --between suit their scale."
        )
    return fit


def predict(draws: dict[str, Array], rng: np.random.Generator) -> Prediction:
    """Each draw gives a normal distribution, which evenly spread scores stand for."""
    mean, sd = (draws[name][:, np.newaxis] for name in ("mean_level", "between_sd"))
    shares = (np.arange(_SCORES_PER_DRAW) + rng.random(mean.shape)) / _SCORES_PER_DRAW
    levels = np.sort(mean + sd * ndtri(shares.clip(1e-12, 1 - 1e-12)), axis=None)
    edges = ndtr(np.linspace(-_REACH, _REACH, _BINS - 1)) * len(levels)
    starts = np.unique(np.append(0, edges.astype(int)))
    counts = np.diff(starts, append=len(levels))
    return Prediction(np.add.reduceat(levels, starts) / counts, counts / len(levels))
