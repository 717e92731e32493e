"""The densities of a program's mixtures, term by term, on one data set."""

from functools import lru_cache

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.bound_model import BoundModel
from seqstan.engines.mixtures import single_terms
from seqstan.errors import InputError


@lru_cache(maxsize=2)
def term_densities(model: BoundModel) -> list[list[BoundModel]]:
    """For each sum in the program's text, the density with each of its terms in its place."""
    sums, probes = [], probe_points(model.n_unconstrained)
    for programs in single_terms(model.program):
        terms: list[BoundModel] = []
        last = None
        for program in programs:
            try:
                term = model.with_program(program)
            except InputError:  # not a sum of log densities, such as a vectorised call
                break
            heights = term.log_densities(probes).tolist()
            if len(programs) > 2 and heights == last and np.isfinite(heights).any():
                break  # past the end of a vector
            terms.append(term)
            last = heights
        sums.append(terms)
    return sums


@lru_cache(maxsize=8)
def probe_points(size: int) -> Array:
    """Two points with no symmetry, where Stan would start a chain."""
    return np.random.default_rng(1).uniform(-1, 1, (2, size))
