"""Random numbers that cover their range evenly across trials, for a model that can use them."""

from itertools import count, islice
from math import isqrt

import numpy as np

from seqstan.arrays import Array, fractional


class EvenGenerator(np.random.Generator):
    """Each trial is still a fair draw, but trials are not independent of each other.

    That places a threshold as well as four times as many trials would. It would falsify a
    binomial standard error, so only trials that calibrate get one.
    """

    def even_uniforms(self, dimensions: int, trials: int) -> Array:
        return fractional(even_points(dimensions, trials) + self.random((dimensions, 1)))


def even_points(dimensions: int, size: int) -> Array:
    """Multiples of the square roots of primes fill the unit cube evenly (Richtmyer's sequence)."""
    primes = (n for n in count(2) if all(n % d for d in range(2, isqrt(n) + 1)))
    return fractional(np.outer(np.sqrt(list(islice(primes, dimensions))), np.arange(size)))
