"""Group sequential trials by integration and by enumeration, with nothing of seqstan's."""

import numpy as np
from scipy import optimize, stats


def obrien_fleming(total, fraction):
    return 2 * stats.norm.sf(stats.norm.isf(total / 2) / np.sqrt(min(fraction, 1)))


def success_by(sizes, upper, effect=0.0, lower=None):
    """The cumulative chances that z reaches `upper` before it falls below `lower`.

    The trial has two equal arms and an sd of 1.
    """
    points, masses, before, found = np.zeros(1), np.ones(1), 0, []
    for size, high, low in zip(sizes, upper, lower or [-np.inf] * len(sizes), strict=False):
        step, root = (size - before) / 4, (size / 4) ** 0.5
        gain = stats.norm(points + effect * step, step**0.5)
        found.append(masses @ gain.sf(high * root))
        centre = effect * size / 4
        top = min(high * root, centre + 8 * root)
        edges = np.linspace(min(max(low * root, centre - 8 * root), top), top, 401)
        masses = np.diff(gain.cdf(edges[:, np.newaxis]) @ masses)
        points, before = (edges[1:] + edges[:-1]) / 2, size
    return np.cumsum(found)


def next_z(sizes, used, error, lower=None):
    """The z at the last of `sizes` that brings the cumulative type I error to `error`."""
    return optimize.brentq(lambda z: success_by(sizes, [*used, z], 0, lower)[-1] - error, 0, 8)


def stagewise(sizes, used, difference, lower=None):
    """The p-value, the median-unbiased estimate and the 95% limits."""
    z = difference * (sizes[-1] / 4) ** 0.5

    def chance(effect, less=0.0):
        return success_by(sizes, [*used, z], effect, lower)[-1] - less

    return chance(0), *(optimize.brentq(chance, -2, 4, args=(p,)) for p in (0.5, 0.025, 0.975))


def one_arm_chance(sizes, stops, responses, rate):
    """The chance of reaching the first count `stops`, or else so many `responses` at the second."""
    first = np.arange(stops)
    later = stats.binom.sf(responses - first - 1, sizes[1] - sizes[0], rate)
    return (
        stats.binom.sf(stops - 1, sizes[0], rate) + stats.binom.pmf(first, sizes[0], rate) @ later
    )
