"""An even, repeatable sample of the covariates, for averages over all possible patients."""

from itertools import count, islice
from math import isqrt

import numpy as np

from seqstan.arrays import Array
from seqstan.models.covariates import CovariateSource
from seqstan.spec import Distribution

SIZE = 2**14


def even_sample(source: CovariateSource) -> Array:
    """Shape (SIZE, covariates). Its first rows are an even sample too."""
    # Multiples of the square roots of primes fill the unit cube evenly (Richtmyer's sequence).
    primes = (n for n in count(2) if all(n % d for d in range(2, isqrt(n) + 1)))
    roots = np.sqrt(list(islice(primes, len(source.distributions) + 1)))
    ranks = (np.outer(roots, np.arange(SIZE)) % 1).argsort(axis=1).argsort(axis=1)
    for_file, *for_distributions = (ranks + 0.5) / SIZE
    columns = [v[(for_file * len(v)).astype(int)] for v in source.earlier_patients.values()]
    columns += map(_spread_over, source.distributions.values(), for_distributions)
    return np.array(columns).reshape(-1, SIZE).T


def _spread_over(distribution: Distribution, uniform: Array) -> Array:
    values, passed = np.empty_like(uniform), 0.0
    for part in distribution.components:
        mine = uniform >= passed
        values[mine] = part.quantile(np.minimum((uniform[mine] - passed) / part.weight, 1))
        passed += part.weight
    return values
