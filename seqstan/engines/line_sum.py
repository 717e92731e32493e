"""A posterior as a sum over lines, refined until its probabilities are as precise as asked."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from seqstan.arrays import Array
from seqstan.engines.integrand import Integrand
from seqstan.engines.lines import MOST_LINES, Lines, Placement
from seqstan.engines.means import NO_MEAN, Mean, MeanBounds, mean_of_panels, scatter_of
from seqstan.engines.quadrature import NODES, Panels
from seqstan.logits import LARGEST_PROBIT

Interval = tuple[float, float]
_REACH = 6.0  # in sds, each way, of a line's first panel
_ONE_LINE = 1e-6  # the tolerance where one line is the whole posterior, and precision is cheap
_BLUR = 0.01  # the error allowed in the distribution function, away from the intervals
_LAST_DECISION = 4.0  # no threshold lies beyond this probit
FAR_OFF = 1.5  # times the tolerance: an error still as large earns twice the usual lines
_MOST_ROUNDS = 60  # enough halvings to reach rounding error
_LEAST_MASS = float(ndtr(-LARGEST_PROBIT))
# A coarse table and a fine one: the lines that place its values, and about their probits.
_TABLES = (16, np.r_[-6, -4.5, np.linspace(-3.25, 3.25, 14), 4.5, 6]), (64, np.linspace(-6, 6, 121))
_BULK = 2.6  # probits, within which quantiles are read


def allowed_error(z: float, tolerance: float) -> float:
    return tolerance * (1 + 5 * max(abs(z) - _LAST_DECISION, 0) ** 2)


def _is_straight(values: Array, probits: Array, tolerance: float) -> bool:
    """A point lies four times as far from its neighbours' line as the curve does from its own."""
    way = (values[1:-1] - values[:-2]) / (values[2:] - values[:-2])
    gaps = probits[1:-1] - probits[:-2] - way * (probits[2:] - probits[:-2])
    steps = np.diff(np.r_[-_BULK, probits.clip(-_BULK, _BULK), _BULK])
    worst = np.abs(gaps).max(where=np.abs(probits[1:-1]) < _BULK, initial=0)
    return bool(steps.max() < 0.75 and worst / 4 < tolerance / 3)


class LineEstimate(NamedTuple):
    """A probit and its errors: from the choice of lines, of each panel, and of each open end."""

    z: float
    sampling: float
    panels: Array
    ends: Array

    @property
    def error(self) -> float:
        return float(np.hypot(self.sampling, self.panels.sum() + self.ends.sum()))


@dataclass
class LineSum:
    """`weights` and `groups` have an entry per line. The weighted masses sum to 1."""

    panels: Panels
    weights: Array
    groups: Array
    _estimates: dict[Interval, LineEstimate] = field(default_factory=dict)
    _means: dict[str, tuple[Mean, LineEstimate]] = field(default_factory=dict)

    def estimate(self, lower: float, upper: float) -> LineEstimate:
        if (lower, upper) not in self._estimates:
            self._estimates[lower, upper] = self._estimate(lower, upper)
        return self._estimates[lower, upper]

    def _estimate(self, lower: float, upper: float) -> LineEstimate:
        panels, lines = self.panels, len(self.weights)
        weights = self.weights[panels.line]
        split = panels.split(lower, upper)
        inside, outside = (np.bincount(panels.line, v * weights, lines) for v in split[:2])
        p, q = max(inside.sum(), _LEAST_MASS), max(outside.sum(), _LEAST_MASS)
        z = float(ndtri(p) if p < q else -ndtri(q))
        per_probit = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

        sampling = 0.0
        if (groups := self.groups.max() + 1) > 1:
            excess = np.bincount(self.groups, inside * q - outside * p) / per_probit
            # Dividing by fewer than the degrees of freedom allows for the scatter's own error.
            sampling = np.sqrt(excess @ excess * groups / max(groups - 3, 1))
            # Far out, a few lines carry the whole tail, and those not drawn would add to it.
            carried = (inside if p < q else outside).max() / min(p, q)
            sampling = np.hypot(sampling, carried**3 * max(abs(z) - _LAST_DECISION, 0) / 2)

        ends = panels.end_mass * weights[:, np.newaxis]
        # An end's mass could lie on either side. Where it is most of the tail, the probit is only
        # known to lie beyond that of the ends.
        guessed = ends.sum() + 1e-310
        if guessed < min(p, q):
            by_ends = guessed / per_probit / 2
        else:
            by_ends = (abs(z) + ndtri(min(guessed, 0.5))) + 0.5 / max(abs(z), 0.4)
        by_panel = np.minimum(split.misplaced @ [q, p] * weights / per_probit, LARGEST_PROBIT)
        return LineEstimate(z, float(sampling), by_panel, ends / guessed * by_ends)

    def mean(self, scale: str) -> tuple[Mean, LineEstimate]:
        """The mean, and the parts of its error."""
        if scale not in self._means:
            line = self.panels.line
            mean, pulls, panels, ends = mean_of_panels(self.panels, self.weights[line], scale)
            sampling = scatter_of(np.bincount(self.groups[line], pulls)) * self.groups.any()
            parts = LineEstimate(0.0, float(sampling), panels, ends)
            self._means[scale] = mean._replace(error=parts.error), parts
        return self._means[scale]

    def mean_above(self, bound: float, scale: str) -> LineEstimate:
        mean, parts = self.mean(scale)
        return parts._replace(z=mean.above(bound)[0])

    def blur(self) -> tuple[Array, Array]:
        """The most that each panel, and each open end, could move the distribution function."""
        weights = self.weights[self.panels.line]
        # Past a rising end lies a peak of unknown height.
        ends = 10 * self.panels.end_mass * weights[:, np.newaxis] + self.panels.rising
        return self.panels.blur() * weights, ends

    def table(self, tolerance: float) -> tuple[Array, Array]:
        """Ascending values, and the probit of the distribution function at each.

        A few serve where straight lines between them are within the tolerance.
        """
        panels, weights = self.panels, self.weights[self.panels.line]
        # Any values will do. These come from a few lines, and lie about evenly in the probit.
        for lines, places in _TABLES:
            some = panels.line < lines
            middles = ((panels.left[some] + panels.right[some]) / 2)[..., 1:-1].ravel()
            mass = (panels.mass[some] * weights[some, np.newaxis, np.newaxis])[..., 1:-1].ravel()
            order = middles.argsort()
            passed = mass[order].cumsum()
            values = np.unique(np.interp(ndtr(places) * passed[-1], passed, middles[order]))
            under, over = np.maximum(panels.tails(values, weights), _LEAST_MASS)
            probits = np.maximum.accumulate(np.where(under < over, ndtri(under), -ndtri(over)))
            if _is_straight(values, probits, tolerance):
                break
        return values, probits

    def rough_cdf(self, values: Array) -> Array:
        """Good to the mass of a cell, and far quicker than the table."""
        panels = self.panels
        mass = panels.mass * self.weights[panels.line, np.newaxis, np.newaxis]
        low = np.minimum(panels.left, panels.right) - panels.slack
        high = np.maximum(panels.left, panels.right) + panels.slack
        return np.array([[np.vdot(mass, high < v), np.vdot(mass, low <= v)] for v in values])


class Integration:
    def __init__(self, integrand: Integrand, placement: Placement, seed: int) -> None:
        self._integrand, self._placement, self._seed = integrand, placement, seed
        self._lines = placement.lines(0, placement.least)
        # With one parameter, a line for each mode is the whole posterior.
        self._is_whole = not placement.groups(placement.least).any()
        self._panels = self._first_panels(0, self._lines)

    def refined(
        self, intervals: Sequence[Interval], tolerance: float, means: MeanBounds = NO_MEAN
    ) -> LineSum:
        """Split panels and add lines until every interval is within tolerance, or effort ends."""
        # A power of 2, which keeps evenly spread lines so.
        doublings = round(0.75 * np.log2(0.01 / tolerance))
        usual_lines = min(int(512 * 2.0**doublings), MOST_LINES) * self._placement.modes
        most_panels = min(max(4 * usual_lines, 2048), 4 * MOST_LINES)
        if self._is_whole:
            tolerance, usual_lines = min(tolerance, _ONE_LINE), 1
        utmost_lines = min(2 * usual_lines, MOST_LINES * self._placement.modes)
        for _ in range(_MOST_ROUNDS):
            found = self._sum()
            # Each error as a multiple of what it is allowed.
            panels, ends = (error / _BLUR for error in found.blur())
            panels *= len(panels) < most_panels / 4  # the rest are kept for the intervals
            sampling = 0.0
            estimates = [found.estimate(*interval) for interval in intervals]
            for estimate in estimates + [found.mean_above(b, means.scale) for b in means.bounds]:
                allowed = allowed_error(estimate.z, tolerance)
                if abs(estimate.z) < LARGEST_PROBIT - 1e-6 or estimate.ends.sum() > allowed:
                    panels = np.maximum(panels, 2 * estimate.panels / allowed)
                    ends = np.maximum(ends, 2 * estimate.ends / allowed)
                    sampling = max(sampling, estimate.sampling / allowed)
            room = int(most_panels) - len(panels)
            spent = len(self._lines) >= usual_lines
            most_lines = utmost_lines if spent and sampling > FAR_OFF else usual_lines
            if panels.sum() + ends.sum() > 1 and room > 0:
                self._refine(panels, ends, room)
            elif sampling > 1 and len(self._lines) < most_lines and room > len(panels):
                self._add_lines(
                    min(self._placement.next_count(len(self._lines), sampling), most_lines)
                )
            else:
                break
        else:
            found = self._sum()
        return found

    def _sum(self) -> LineSum:
        count, panels = len(self._lines), self._panels
        masses = np.bincount(panels.line, panels.mass.sum(axis=(1, 2)), count)
        weights = self._placement.weights(masses)
        return LineSum(panels, weights / (weights @ masses), self._placement.groups(count))

    def _add_lines(self, total: int) -> None:
        count = len(self._lines)
        more = self._placement.lines(count, total)
        self._lines = self._lines.joined(more)
        kept = np.zeros(len(self._panels.line), bool)
        self._panels = self._panels.replaced(kept, self._first_panels(count, more))

    def _first_panels(self, first: int, lines: Lines) -> Panels:
        """Of the lines numbered from `first`. One that is the whole posterior gets many."""
        even = (
            np.linspace(-1.5, 1.5, 17) * _REACH if self._is_whole else np.array([-_REACH, _REACH])
        )
        own = self._placement.cuts(lines).clip(even[0], even[-1])
        cuts = np.sort(np.hstack([np.tile(even, (len(lines), 1)), own]))
        line, piece = np.nonzero(np.diff(cuts))
        start, stop = cuts[line, piece], cuts[line, piece + 1]
        ends = np.column_stack([start == even[0], stop == even[-1]])
        return self._evaluated(first + line, start, stop, ends)

    def _refine(self, of_panels: Array, of_ends: Array, room: int) -> None:
        """Halve the panels and lengthen the lines that hold most of the error."""
        errors = np.concatenate([of_panels, of_ends.ravel()])
        order = errors.argsort()
        chosen = np.zeros(len(errors), bool)
        chosen[order[errors[order].cumsum() > 0.3][-room:]] = True
        halved, lengthened = chosen[: len(of_panels)], chosen[len(of_panels) :].reshape(-1, 2)
        old = self._panels
        old.close(lengthened)
        open_, middle = (
            (old.end_mass[halved] > 0) | old.rising[halved],
            (old.start + old.stop)[halved] / 2,
        )
        before, after = lengthened.T
        first, last = old.start[before], old.stop[after]
        new = self._evaluated(
            np.concatenate([old.line[halved], old.line[halved], old.line[before], old.line[after]]),
            np.concatenate([old.start[halved], middle, 3 * first, last]),
            np.concatenate([middle, old.stop[halved], first, 3 * last]),
            np.vstack(
                [
                    open_ & [True, False],
                    open_ & [False, True],
                    np.tile([True, False], (len(first), 1)),
                    np.tile([False, True], (len(last), 1)),
                ]
            ),
        )
        self._panels = old.replaced(halved, new)

    def _evaluated(self, line: Array, start: Array, stop: Array, ends: Array) -> Panels:
        places = (start[:, np.newaxis] + np.outer(stop - start, NODES)).reshape(-1, 1)
        each, lines = line.repeat(len(NODES)), self._lines
        points = lines.origin[each] + places * lines.step[each]
        levels = lines.level[each] - self._placement.log_share(each, points)
        # A line keeps one stream of random numbers, so that its quantity is smooth along it.
        found = self._integrand.at(points, levels, self._seed + each)
        log_density, values = (v.reshape(len(line), len(NODES), -1).swapaxes(1, 2) for v in found)
        return Panels.through(line, start, stop, ends, log_density, values)
