"""Random numbers in the precision of a model's simulated patients.

Built-in models use single precision, in which these draws cost a third of NumPy's own. A user's
model gets NumPy's own in double precision, by which the first release's runs recognise it.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.random import Generator

from seqstan.arrays import Array

Precision = type[np.floating]
SINGLE, DOUBLE = np.float32, np.float64
# Positive numbers are kept within these, so that draws from a vague prior give finite data.
SMALLEST, LARGEST = 1e-30, 1e30
ROUNDING = 1e-6  # relative: times that are closer than this are the same time


def uniforms(shape: tuple[int, ...], rng: Generator, precision: Precision) -> Array:
    """In single precision they are never 0 or 1."""
    if precision is DOUBLE:
        return rng.random(shape)
    size = math.prod(shape)
    bits = rng.bit_generator.random_raw((size + 1) // 2).view(np.uint32)[:size]
    bits |= 1
    return np.multiply(bits, 2.0**-32 - 2.0**-56, dtype=SINGLE).reshape(shape)


def exponentials(shape: tuple[int, ...], rng: Generator, precision: Precision) -> Array:
    if precision is DOUBLE:
        return rng.standard_exponential(shape)
    values = uniforms(shape, rng, SINGLE)
    return np.negative(np.log(values, out=values), out=values)


def normals(shape: tuple[int, ...], rng: Generator, precision: Precision) -> Array:
    """In single precision they come from the transform of Box and Muller (1958)."""
    if precision is DOUBLE:
        return rng.standard_normal(shape)
    size = math.prod(shape)
    values = uniforms((2, (size + 1) // 2), rng, SINGLE)
    radius, angle = np.sqrt(-2 * np.log(values[0])), values[1] * (2 * math.pi)
    np.cos(angle, out=values[0])
    np.sin(angle, out=values[1])
    values *= radius
    return values.ravel()[:size].reshape(shape)


def narrowed(parameters: Mapping[str, Array], precision: Precision) -> Mapping[str, Array]:
    """The parameters in that precision. None overflows, or underflows to 0."""
    if precision is DOUBLE:
        return parameters
    return {
        name: (np.sign(values) * np.abs(values, dtype=float).clip(SMALLEST, LARGEST)).astype(SINGLE)
        for name, values in parameters.items()
    }
