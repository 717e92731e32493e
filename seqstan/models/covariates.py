"""Where simulated patients' covariates come from."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from seqstan.arrays import Array
from seqstan.spec import Distribution, parse_distribution
from seqstan.spec.whole import Covariates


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

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> dict[str, Array]:
        columns = {}
        if self.earlier_patients:
            rows = rng.integers(len(next(iter(self.earlier_patients.values()))), size=shape)
            columns = {name: values[rows] for name, values in self.earlier_patients.items()}
        return columns | {name: d.sample(shape, rng) for name, d in self.distributions.items()}
