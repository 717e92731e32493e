"""Whether a program gives each of several parameters a mixture of its own, as EXNEX does.

Such a posterior has a peak or a funnel for every combination of components, too many to search.
But given a few shared parameters, the others are independent, and can be integrated one by one.
"""

from dataclasses import dataclass

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.bound_model import BoundModel
from seqstan.engines.mixtures import raised_sums
from seqstan.engines.terms import probe_points, term_densities
from seqstan.errors import InputError

# Beyond these, evenly spread points cover too little, and the lines cost more than a long chain.
_MOST_SHARED, _MOST_SEPARATE = 6, 24
_FEW_COMBINATIONS = 4  # of one sum's terms: the search for modes finds these
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Separation:
    """The `separate` coordinates seem independent given the `shared` ones.

    Each of `terms` is the density with one term of one mixture in place of its sum.
    """

    shared: Array
    separate: Array
    terms: list[BoundModel]


def separation_of(model: BoundModel) -> Separation | None:
    """None unless a sum is repeated, and no sum is evaluated more than once per coordinate."""
    size = model.n_unconstrained
    if not 2 <= size <= _MOST_SHARED + _MOST_SEPARATE or not (sums := term_densities(model)):
        return None
    if not all(sums):
        return None
    terms = [term for each in sums for term in each]
    # A term that is negligible at the probes hides its links in the whole density.
    separate = _independent(np.any([_links(density) for density in (model, *terms)], axis=0))
    if not (2 <= len(separate) <= _MOST_SEPARATE and size - len(separate) <= _MOST_SHARED):
        return None
    probes, is_repeated = probe_points(size), False
    for each, raised in zip(sums, raised_sums(model.program), strict=True):
        try:
            gains = model.with_program(raised).log_densities(probes) - model.log_densities(probes)
        except InputError:
            return None
        slopes = np.array([term.gradients(probes)[:, separate] for term in each])
        reached = _differ(slopes, slopes[0]).any(axis=(0, 1)).sum()
        # A sum for each patient has a term for all of them at once, which is no guide to a line.
        if len(each) > 1 and not (repeats := np.round(gains.max())) <= reached:
            return None
        is_repeated |= len(each) > 1 and len(each) ** repeats > _FEW_COMBINATIONS
    shared = np.setdiff1d(np.arange(size), separate)
    return Separation(shared, separate, terms) if is_repeated else None


def _links(density: BoundModel) -> Array:
    """For each two coordinates, whether moving one changes the other's slope."""
    size = density.n_unconstrained
    moved = probe_points(size)[:, np.newaxis] + np.eye(size + 1, size, -1)
    slopes = density.gradients(moved.reshape(-1, size)).reshape(moved.shape)
    links = _differ(slopes[:, 1:], slopes[:, :1]).any(axis=0)
    return (links | links.T) & ~np.eye(size, dtype=bool)


def _differ(one: Array, other: Array) -> Array:
    return ~np.isclose(one, other, _ROUNDING, _ROUNDING)


def _independent(links: Array) -> Array:
    """Coordinates with no link between them, taking those with the fewest links first."""
    chosen = np.zeros(len(links), bool)
    for coordinate in links.sum(axis=1).argsort(kind="stable"):
        chosen[coordinate] = not links[coordinate, chosen].any()
    return np.flatnonzero(chosen)
