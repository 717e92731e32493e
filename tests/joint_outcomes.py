"""The example of efficacy with toxicity, by enumerating its multinomial outcomes."""

from functools import cache
from itertools import product

import numpy as np
from scipy import stats

PRIOR = 0.5  # of the Dirichlet, for each of: both, response only, toxicity only, neither


@cache
def outcomes(size):
    firsts = (cells for cells in product(range(size + 1), repeat=3) if sum(cells) <= size)
    return np.array([(*cells, size - sum(cells)) for cells in firsts])


def above(cells, columns, bound):
    """The posterior probability that the chances of those cells add up to more than `bound`."""
    count = cells[..., columns].sum(axis=-1)
    return stats.beta.sf(bound, count + 2 * PRIOR, cells.sum(axis=-1) - count + 2 * PRIOR)


@cache
def _succeeds(size):
    """By responses and toxicities."""
    counts = np.arange(size + 1)
    responses, toxic = (stats.beta.sf(b, counts + 1, size - counts + 1) for b in (0.3, 0.4))
    return np.outer(responses >= 0.95, 1 - toxic >= 0.9)


def succeeds(cells, size):
    return _succeeds(size)[cells[..., 0] + cells[..., 1], cells[..., 0] + cells[..., 2]]


def predictive(cells, final):
    more = outcomes(final - int(sum(cells)))
    chances = stats.dirichlet_multinomial.pmf(more, np.add(cells, PRIOR), more[0].sum())
    return float(chances @ succeeds(more + cells, final))


@cache
def _fails(size, final, threshold):
    each = outcomes(size)
    hopeless = np.array([predictive(cells, final) < threshold for cells in each])
    return hopeless | (1 - above(each, [0, 2], 0.4) < 0.2)


def operating(sizes, threshold, response, toxicity, both):
    """Cumulative failure at each interim, and then success."""
    chances = [both, response - both, toxicity - both, 1 - response - toxicity + both]
    running, earlier, found = {(0, 0, 0, 0): 1.0}, 0, [0.0]
    for size in sizes:
        more, reached = outcomes(size - earlier), np.zeros((size + 1,) * 3)
        steps = stats.multinomial.pmf(more, size - earlier, chances)
        for cells, mass in running.items():
            reached[tuple((more + cells).T[:3])] += mass * steps
        masses = reached[tuple(outcomes(size).T[:3])]
        if size < sizes[-1]:
            fails, earlier = _fails(size, sizes[-1], threshold), size
            found.append(found[-1] + float(masses @ fails))
            running = dict(zip(map(tuple, outcomes(size)[~fails]), masses[~fails], strict=True))
    return found[1:], float(masses @ succeeds(outcomes(sizes[-1]), sizes[-1]))
