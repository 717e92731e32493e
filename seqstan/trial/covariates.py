"""Where simulated patients' covariates come from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import suggest
from seqstan.limits import MAX_LEVELS, MAX_STRATA
from seqstan.spec import Distribution, parse_distribution
from seqstan.spec.distributions import Component
from seqstan.spec.families import CATEGORICAL
from seqstan.spec.messages import BadKeyError
from seqstan.spec.spec import Covariates
from seqstan.trial.even_draws import even_points
from seqstan.trial.precision import DOUBLE, Precision, normals, uniforms


@dataclass(frozen=True)
class Strata:
    """Every combination of some covariates' `levels`, which are whole numbers in rising order."""

    levels: dict[str, Array]

    @property
    def number(self) -> int:
        return math.prod(map(len, self.levels.values()))

    def level(self, name: str, values: Array) -> Array:
        """The position of each value among that covariate's levels."""
        levels = self.levels[name]
        if np.ptp(levels) == len(levels) - 1:
            return (values - levels.item(0)).astype(np.uint8)
        return np.searchsorted(levels, values).astype(np.uint8)

    def of(self, columns: Mapping[str, Array]) -> Array:
        """Each patient's stratum, counted from 0. With no covariates it is a single 0."""
        stratum = np.zeros((), np.uint8)
        for name, levels in self.levels.items():
            stratum = stratum * np.uint8(len(levels)) + self.level(name, columns[name])
        return stratum


@dataclass(frozen=True)
class CovariateSource:
    """Stated distributions are independent. Earlier patients are resampled whole."""

    earlier_patients: dict[str, Array]
    distributions: dict[str, Distribution]

    @classmethod
    def of(cls, table: Covariates) -> "CovariateSource":
        earlier = {}
        if table.file is not None:
            from seqstan.inputs.trial_data import read_covariates

            earlier = read_covariates(Path(table.file), table.columns)
        stated = {name: parse_distribution(text) for name, text in table.distributions.items()}
        return cls(earlier, stated)

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.earlier_patients, *self.distributions)

    @property
    def categories(self) -> dict[str, Component]:
        """The categorical covariates, whose levels are numbered from 1."""
        parts = {name: each.components[0] for name, each in self.distributions.items()}
        return {name: part for name, part in parts.items() if part.family == CATEGORICAL}

    def strata(self, names: Sequence[str], key: str) -> "Strata":
        """The strata of those covariates, which the spec lists under `key`."""
        levels = {}
        for name in names:
            if name not in self.names:
                remedy = f"'{name}' is not under [covariates]. {suggest(name, self.names)}"
                raise BadKeyError(key, tuple(names), remedy)
            if (found := self._levels(name)) is None:
                remedy = f"'{name}' has too many values to form strata. Make it categorical."
                raise BadKeyError(key, tuple(names), remedy)
            levels[name] = found
        if (strata := Strata(levels)).number > MAX_STRATA:
            remedy = f"these form {strata.number:,} strata, and the limit is {MAX_STRATA}."
            raise BadKeyError(key, tuple(names), remedy)
        return strata

    def _levels(self, name: str) -> Array | None:
        if name in self.categories:
            return 1 + np.arange(len(self.categories[name].arguments))
        if name in self.earlier_patients:
            found = np.unique(self.earlier_patients[name])
            return found if len(found) <= MAX_LEVELS and not (found % 1).any() else None
        families = {part.family for part in self.distributions[name].components}
        return np.arange(2) if families == {"bernoulli"} else None

    def sample(
        self, shape: tuple[int, ...], rng: np.random.Generator, precision: Precision = DOUBLE
    ) -> dict[str, Array]:
        columns = {}
        if self.earlier_patients:
            rows = rng.integers(len(next(iter(self.earlier_patients.values()))), size=shape)
            columns = {name: values.take(rows) for name, values in self.earlier_patients.items()}
        return columns | {
            k: sampled(d, shape, rng, precision) for k, d in self.distributions.items()
        }


def sampled(
    distribution: Distribution,
    shape: tuple[int, ...],
    rng: np.random.Generator,
    precision: Precision,
) -> Array:
    """A value for each patient. The commonest families have quick ways in single precision."""
    part, *others = distribution.components
    if part.family == CATEGORICAL:
        tosses, edges = uniforms(shape, rng, precision), np.cumsum(part.arguments)[:-1].tolist()
        first = np.ones(shape, int if precision is DOUBLE else np.int8)
        return sum((tosses >= edge for edge in edges), first)
    if precision is DOUBLE or others:
        return distribution.sample(shape, rng)
    if part.family == "bernoulli":
        return (uniforms(shape, rng, precision) < part.arguments[0]).astype(precision)
    if part.family == "uniform":
        lowest, highest = part.quantile(np.array([0.0, 1.0]))
        return lowest + (highest - lowest) * uniforms(shape, rng, precision)
    if part.family != "normal" or np.ptp(part.kept_range()) < _LEAST_KEPT:
        return distribution.sample(shape, rng)
    # The mean is added in double precision, since it may be many sds from 0.
    values = np.float64(part.arguments[1]) * normals(shape, rng, precision)
    values += part.arguments[0]
    if part.truncated:
        outside = np.flatnonzero((values < part.lower) | (values > part.upper))
        values.put(outside, distribution.sample(outside.size, rng))
    return values


_LEAST_KEPT = 0.5  # of a truncated normal, for it to pay to draw again only those outside
_EVEN_SAMPLE_SIZE = 2**14


def even_sample(source: CovariateSource) -> Array:
    """Evenly spread covariates, a row to a patient. The first rows are evenly spread too."""
    points = even_points(len(source.distributions) + 1, _EVEN_SAMPLE_SIZE)
    ranks = points.argsort(axis=1).argsort(axis=1)
    for_file, *for_distributions = (ranks + 0.5) / _EVEN_SAMPLE_SIZE
    columns = [v[(for_file * len(v)).astype(int)] for v in source.earlier_patients.values()]
    columns += map(_spread_over, source.distributions.values(), for_distributions)
    return np.array(columns).reshape(-1, _EVEN_SAMPLE_SIZE).T


def _spread_over(distribution: Distribution, uniform: Array) -> Array:
    values, passed = np.empty_like(uniform), 0.0
    for part in distribution.components:
        mine = uniform >= passed
        values[mine] = part.quantile(np.minimum((uniform[mine] - passed) / part.weight, 1))
        passed += part.weight
    return values
