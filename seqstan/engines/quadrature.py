"""Integration along lines, with a bound on its own error.

A line is cut into panels. On each, polynomials through a few of Stan's values stand for the log
density and the quantity, and are read off in many small cells. The polynomials' last coefficients
say how far to trust them. The two outermost cells of a line continue its density exponentially.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from seqstan.arrays import Array

_DEGREE = 10  # one panel then resolves 12 sds of an ordinary posterior
_CELLS = 40
NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_ROUGH = 0.2  # an error in the log density at which straight lines are safer than a polynomial
_END_DROP = 640.0  # of the log density across an end cell: past the largest probit
_TINY = 1e-300
_NEGLIGIBLE = 1e-14  # a cell's share of the mass, in a table that reaches a probit of 6
NOTHING = -1e4  # a log density, against the draws', whose density rounds to 0

_EDGES = np.linspace(0, 1, _CELLS + 1)
_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2
_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, _DEGREE))
# Each matrix below takes the values at the nodes to something of the polynomial through them.
_LAST_TERMS = _COEFFICIENTS[-8:].T.copy()
_PAIRS = np.eye(4).repeat(2, axis=0)
_AT_EDGES = chebyshev.chebval(2 * _EDGES - 1, _COEFFICIENTS)
_BULGE = (
    chebyshev.chebval(2 * _MIDDLES - 1, _COEFFICIENTS) - (_AT_EDGES[:, 1:] + _AT_EDGES[:, :-1]) / 2
)
_STRAIGHT = np.array([np.interp(_EDGES, NODES, row) for row in np.eye(_DEGREE + 1)])
_GAP_OF_EDGE, _GAP_OF_CELL = (
    np.clip(np.searchsorted(NODES, at) - 1, 0, _DEGREE - 1) for at in (_EDGES, _MIDDLES)
)


class Split(NamedTuple):
    """The mass of each panel inside and outside an interval, and how much may be misplaced."""

    inside: Array
    outside: Array
    misplaced: Array


@dataclass
class Panels:
    """From `mass` on, each has shape (panels, components, cells).

    `rising`, of shape (panels, 2), marks the ends of lines at which the density is still rising.

    In a cell the log density changes by `rise`, and passes `arch` above a straight line halfway.
    The quantity runs from `left` to `right`, with a `bulge` likewise. `slack` bounds its error.
    """

    line: Array
    start: Array
    stop: Array
    rising: Array
    mass: Array
    mass_error: Array
    rise: Array
    arch: Array
    left: Array
    right: Array
    bulge: Array
    slack: Array

    @classmethod
    def through(
        cls, line: Array, start: Array, stop: Array, ends: Array, log_density: Array, values: Array
    ) -> "Panels":
        """From values of shape (panels, components, nodes). `ends` marks the lines' own ends."""
        panels, components, _ = values.shape
        highest = log_density.max(axis=1)
        rising = ends & (highest[:, [0, -1]] > highest[:, [1, -2]])
        width = np.repeat((stop - start) / _CELLS, components)[:, np.newaxis]
        log_density, values = (v.reshape(-1, len(NODES)) for v in (log_density, values))
        cells = np.zeros((8, len(values), _CELLS + 2))
        mass, mass_error, rise, arch, left, right, bulge, slack = cells
        inner, outer, outermost = np.s_[:, 1:-1], np.s_[:, :: _CELLS + 1], np.s_[:, :: _CELLS - 1]

        heights, arch[inner], mass[inner], mass_error[inner] = _masses(log_density, width)
        rise[inner] = np.diff(heights)
        edges, bulge[inner], slack[inner] = _course(_filled(values))
        left[:, 1:], right[:, :-1] = edges, edges

        fall = np.maximum(rise[inner][outermost] * [1, -1], 0.1 / _CELLS)
        mass[outer] = np.exp(heights[:, ::_CELLS]) * width / fall * ends.repeat(components, axis=0)
        rise[outer] = [_END_DROP, -_END_DROP]
        reach = (right - left)[inner][outermost] * _END_DROP / fall
        left[:, 0], right[:, -1] = edges[:, 0] - reach[:, 0], edges[:, -1] + reach[:, 1]
        return cls(line, start, stop, rising, *cells.reshape(8, panels, components, -1))

    def replaced(self, dropped: Array, new: "Panels") -> "Panels":
        names = [field.name for field in fields(self)]
        return Panels(
            *(np.concatenate([getattr(self, name)[~dropped], getattr(new, name)]) for name in names)
        )

    @property
    def end_mass(self) -> Array:
        """Shape (panels, 2): what lies before the line's first panel, and after its last."""
        return self.mass[..., :: _CELLS + 1].sum(axis=1)

    def close(self, ends: Array) -> None:
        """Empty the end cells that further panels replace."""
        self.mass[..., :: _CELLS + 1] *= ~ends[:, np.newaxis]
        self.rising &= ~ends

    def split(self, lower: float, upper: float) -> Split:
        """`misplaced` is a sum of two columns, which weigh on the inside and on the outside."""
        low, high = np.minimum(self.left, self.right), np.maximum(self.left, self.right)
        # The interval is open, so a cell whose quantity stays at a bound lies outside it.
        within = (low >= lower) & (high > lower) & (high <= upper) & (low < upper)
        inside, outside = within.astype(float), (~within).astype(float)
        misplaced: Array = np.zeros(len(self.line))
        near = np.zeros(low.shape, bool)
        bounds = [bound for bound in (lower, upper) if np.isfinite(bound)]
        for bound in bounds:
            near |= (low - self.slack < bound) & (bound < high + self.slack)
        if (cells := np.flatnonzero(near)).size:
            mass, rise, slack = (v.take(cells) for v in (self.mass, self.rise, self.slack))
            under, over = self._sides(lower, cells)
            under_upper, over_upper = self._sides(upper, cells)
            # Subtract the smaller pair of shares, to keep the digits of a small answer.
            share = np.where(over < under_upper, over - over_upper, under_upper - under)
            inside.put(cells, np.maximum(share, 0))
            outside.put(cells, under + over_upper)
            # A steep cell's mass lies at one edge, perhaps far from the bound.
            nearby = np.minimum(np.minimum(share, under + over_upper) * (2 + np.abs(rise)), 1)
            nearby[np.abs(rise) < 2] = 1
            shift = np.minimum(slack / (high.take(cells) - low.take(cells) + _TINY), 1)
            error = mass * np.maximum(
                (shift + np.abs(self.arch.take(cells)) / 50) * nearby, shift == 1
            )
            misplaced = np.bincount(cells // low[0].size, error, len(self.line))
        unsure = [_by_panel(self.mass_error * share) + misplaced for share in (inside, outside)]
        return Split(
            _by_panel(self.mass * inside), _by_panel(self.mass * outside), np.column_stack(unsure)
        )

    def blur(self) -> Array:
        """The most that each panel could move the distribution function, at any value."""
        shift = np.minimum(self.slack / (np.abs(self.right - self.left) + _TINY), _CELLS / 4)
        return _by_panel(self.mass * shift) * 4 / _CELLS + _by_panel(self.mass_error)

    def tails(self, bounds: Array, weights: Array) -> tuple[Array, Array]:
        """The mass at or below each of some ascending bounds, and above. Panels have `weights`."""
        mass = (self.mass * weights[:, np.newaxis, np.newaxis]).ravel()
        held = np.flatnonzero(mass > _NEGLIGIBLE)
        mass, left, right = mass[held], self.left.take(held), self.right.take(held)
        first = bounds.searchsorted(np.minimum(left, right))
        past, size = bounds.searchsorted(np.maximum(left, right)), len(bounds)
        under = np.bincount(past, mass, size + 1).cumsum()[:-1]
        over = np.bincount(first, mass, size + 1)[::-1].cumsum()[::-1][1:]
        crossings = past - first
        cells = np.arange(len(mass)).repeat(crossings)
        crossed = np.arange(len(cells)) - (crossings.cumsum() - past)[cells]
        shares = self._sides(bounds[crossed], held[cells])
        parts = [np.bincount(crossed, mass[cells] * share, size) for share in shares]
        return under + parts[0], over + parts[1]

    def _sides(self, bound: Array | float, cells: Array) -> tuple[Array, Array]:
        """The shares of some cells' mass with the quantity below a bound, and above it."""
        if isinstance(bound, float) and np.isinf(bound):
            return np.full(len(cells), float(bound > 0)), np.full(len(cells), float(bound < 0))
        rise, arch, left, right, bulge = (
            v.take(cells) for v in (self.rise, self.arch, self.left, self.right, self.bulge)
        )
        change = right - left
        change[change == 0] = _TINY
        place = ((bound - left) / change).clip(0, 1)
        # Both curvatures are small, and to first order they only move the place.
        place -= (4 * bulge / change).clip(-1, 1) * place * (1 - place)
        place -= 2 / 3 * arch * place * (1 - place) * (1 - 2 * place)
        rise = np.where(rise == 0, 1e-12, rise).clip(-_END_DROP, _END_DROP)
        before = np.expm1(rise * place) / np.expm1(rise)
        after = np.expm1(-rise * (1 - place)) / np.expm1(-rise)
        return np.where(change > 0, before, after), np.where(change > 0, after, before)


def _by_panel(cells: Array) -> Array:
    return cells.reshape(len(cells), -1).sum(axis=1)


def _polynomial_error(values: Array) -> Array:
    """The terms left out, if they shrink as the last ones do. At a kink they hardly shrink."""
    # In pairs, since symmetry makes every other term vanish.
    pairs = np.abs(values @ _LAST_TERMS) @ _PAIRS
    shrinking = np.sqrt((pairs[:, 2] + pairs[:, 3]) / (pairs[:, 0] + pairs[:, 1] + _TINY))
    shrinking = np.minimum(shrinking, 0.75)
    last = np.maximum(pairs[:, 3], pairs[:, 2] * shrinking)  # the last can be small by chance
    return (last / 2 / (1 - shrinking) ** 2)[:, np.newaxis]


def _masses(log_density: Array, width: Array) -> tuple[Array, Array, Array, Array]:
    """The log density at the cells' edges, and each cell's arch, mass and error in mass."""
    error = _polynomial_error(log_density)
    heights, arch = log_density @ _AT_EDGES, log_density @ _BULGE
    rough = (error[:, 0] > _ROUGH) | (np.abs(arch).max(axis=1) > 1)
    if rough.any():
        heights[rough], arch[rough] = log_density[rough] @ _STRAIGHT, 0
    fall = np.abs(np.diff(heights)) + 1e-12
    top = np.maximum(heights[:, 1:], heights[:, :-1])
    mass = np.exp(np.minimum(top + 2 / 3 * arch, 600)) * np.expm1(-fall) * (-width / fall)
    # The second term bounds what the arch's first-order effect leaves out.
    mass_error = mass * (error + np.abs(arch) / 50 * np.minimum(fall + 0.25, 8) ** 2)
    if rough.any():
        highest = _ceilings(log_density[rough])[:, _GAP_OF_CELL]
        mass_error[rough] = width[rough] * np.exp(np.minimum(highest, 300))
    return np.minimum(heights, 600), arch, mass, mass_error


def _ceilings(log_density: Array) -> Array:
    """The most that a concave log density reaches between each two nodes.

    A narrow peak can hide there, but not above the straight lines through the nodes on each side.
    """
    before, after, widths = log_density[:, :-1], log_density[:, 1:], np.diff(NODES)
    slopes = (after - before) / widths
    from_before, from_after = np.full((2, *slopes.shape), np.inf)
    from_before[:, 1:] = before[:, 1:] + slopes[:, :-1] * widths[1:]
    from_after[:, :-1] = after[:, :-1] - slopes[:, 1:] * widths[:-1]
    # A node without density says nothing of the slope. Two together have none between them.
    known_before, known_after = before > NOTHING, after > NOTHING
    from_before[~known_before & known_after] = np.inf
    from_after[~known_after & known_before] = np.inf
    ceilings = np.minimum(from_before, from_after)
    return np.maximum(np.where(np.isfinite(ceilings), ceilings, NOTHING), np.maximum(before, after))


def _course(values: Array) -> tuple[Array, Array, Array]:
    """The quantity at the cells' edges, and each cell's bulge and slack."""
    changes = values - values[:, :1]  # so that a constant stays exactly so
    error = _polynomial_error(changes)
    edges, bulge = values[:, :1] + changes @ _AT_EDGES, changes @ _BULGE
    slack = error + np.abs(bulge) * np.minimum(np.abs(bulge) / (np.abs(np.diff(edges)) + _TINY), 1)
    slack[:, 1:] += np.abs(np.diff(bulge)) / 10
    # Where the polynomial errs by more than the quantity changes, it would cross bounds that the
    # quantity does not.
    gaps = np.abs(np.diff(values))
    if (rough := error > gaps / 4).any():
        at_edge, gap = rough[:, _GAP_OF_EDGE], gaps[:, _GAP_OF_EDGE]
        straight = np.where(gap > 0, values @ _STRAIGHT, values[:, _GAP_OF_EDGE])
        edges = np.where(at_edge, straight, edges)
        in_cell = at_edge[:, 1:] | at_edge[:, :-1]
        bulge[in_cell], slack[in_cell] = 0, np.maximum(gap[:, 1:], gap[:, :-1])[in_cell]
    return edges, bulge, slack


def _filled(values: Array) -> Array:
    """Where there is no density the quantity is NaN. Its nearest value serves there."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    distance = np.abs(NODES[:, np.newaxis] - NODES) + 2 * missing[:, np.newaxis]
    return np.nan_to_num(np.take_along_axis(values, distance.argmin(axis=2), axis=1))
