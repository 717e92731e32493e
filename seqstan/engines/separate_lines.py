"""A posterior whose separate coordinates are integrated one by one, given the shared ones.

The shared coordinates take evenly spread values. At each, every separate coordinate gets a line of
nodes, which lie around each mixture term's own peak, however narrow or distant. The product of the
lines' masses weighs those values, so every combination of components is summed, and none is sought.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import softmax

from seqstan.arrays import Array, fractional
from seqstan.engines.base import Draws, Sampling, SamplingError
from seqstan.engines.bound_model import BoundModel
from seqstan.engines.laplace import climb
from seqstan.engines.lines import MOST_LINES, even_shares
from seqstan.engines.proposals import Kernels, Proposal, t2_density, t2_quantile
from seqstan.engines.separation import Separation, separation_of

BATCH, MOST_BATCHES = 256, MOST_LINES // 256  # of shared values
_NODES, _PILOT_NODES = 6, 3  # on a line, for each term
_GLIMPSE = Sampling(30, warmup=50)
_GLIMPSE_DEPTH = 5
_PILOT, _MOST_PILOTS = 128, 6
# Effective values, as a share of all: enough to end the pilots, and the least that is of use.
_SETTLED, _LEAST_EFFECTIVE = 0.3, 0.1
_NEWTON_STEPS, _ARRIVED = 12, 1.5  # the last in sds
_UNDERFLOW = 700.0


class NotSeparableError(SamplingError):
    """Other ways of fitting must serve."""


@dataclass(frozen=True)
class Batch:
    """Values of the shared coordinates, each with its log weight and its lines.

    `nodes` and their `chances` given the shared values have shape (values, lines, nodes).
    """

    shared: Array
    log_weights: Array
    nodes: Array
    chances: Array


class SeparateLines:
    """Its batches follow from the seed, so every quantity of a fit can share them."""

    def __init__(self, model: BoundModel, separation: Separation, seed: int) -> None:
        self.model, self._seed, self._terms = model, seed, separation.terms
        self._shared, self._separate = separation.shared, separation.separate
        self._batches: list[Batch] = []
        rng = np.random.default_rng(seed)
        glimpse = model.nuts(_GLIMPSE, seed, max_depth=_GLIMPSE_DEPTH).points
        assert glimpse is not None
        centre, sd = glimpse[0].mean(axis=0), np.maximum(glimpse[0].std(axis=0), 1e-6)
        self._starts, self._sd = [centre[self._separate]] * len(self._terms), sd[self._separate]
        self._proposal = self._piloted(self._first_kernels(centre, sd), rng)
        self._shift = int(rng.integers(2**32))
        if not _effective(self.batch(0).log_weights) > _LEAST_EFFECTIVE * BATCH:
            raise NotSeparableError

    @classmethod
    @lru_cache(maxsize=1)  # each arm's question comes in turn
    def of(cls, model: BoundModel, seed: int) -> "SeparateLines | None":
        """None where the program does not separate, or its shared values cannot be placed."""
        with suppress(SamplingError), np.errstate(all="ignore"):
            if separation := separation_of(model):
                return cls(model, separation, seed)
        return None

    def batch(self, number: int) -> Batch:
        while (done := len(self._batches)) <= number:
            shares = even_shares(self.model.n_unconstrained, done * BATCH, BATCH, self._shift)
            with np.errstate(all="ignore"):
                self._batches.append(self._evaluated(self._proposal, shares))
        return self._batches[number]

    def sample(self, draws: int, chains: int) -> tuple[Draws, float]:
        """Draws, and their effective number."""
        points, effective = self._resampled(draws * chains, np.random.default_rng(self._shift))
        return self.model.draws_at(points, chains, self._shift), effective

    def _resampled(self, total: int, rng: np.random.Generator) -> tuple[Array, float]:
        batches = list(map(self.batch, range(min(max(total // BATCH, 1), MOST_BATCHES))))
        log_weights = np.concatenate([batch.log_weights for batch in batches])
        passed = softmax(log_weights).cumsum()
        chosen = passed.searchsorted((np.arange(total) + rng.random()) / total * passed[-1])
        points = []
        for number, batch in enumerate(batches):
            rows = chosen[chosen // BATCH == number] % BATCH
            drawn = _drawn(batch.chances[rows], rng.random((len(rows), len(self._separate), 1)))
            values = np.take_along_axis(batch.nodes[rows], drawn, axis=2)[..., 0]
            points.append(self._joined(batch.shared[rows], values))
        return rng.permutation(np.vstack(points)), 1 / (1 / total + 1 / _effective(log_weights))

    def moves(self) -> Iterator[tuple[Array, Array]]:
        """For each line, the same draws with and without a fresh value on it."""
        points, others = np.split(self._resampled(64, np.random.default_rng(self._seed))[0], 2)
        for coordinate in self._separate:
            moved = points.copy()
            moved[:, coordinate] = others[:, coordinate]
            yield points, moved

    def weighted_points(self, number: int, lines: Array) -> tuple[Array, Array, Array]:
        """A batch's points, their log weights, and the numbers of their shared values.

        Every node of the given lines has a point, whose other coordinates are drawn.
        """
        batch, rng = self.batch(number), np.random.default_rng([self._seed, number])
        _, count, size = batch.nodes.shape
        strata = np.broadcast_to(np.arange(size), (BATCH, count, len(lines), size))
        shares = (rng.permuted(strata, axis=3) + rng.random((BATCH, count, len(lines), 1))) / size
        drawn = _drawn(batch.chances, shares.reshape(BATCH, count, -1))
        for turn, line in enumerate(lines):
            drawn[:, line, turn * size : (turn + 1) * size] = np.arange(size)
        chances = np.take_along_axis(batch.chances[:, lines], drawn[:, lines], axis=2)
        # Any of the lines could have given a point, so they share its weight.
        log_weights = batch.log_weights[:, np.newaxis] - np.log((1 / chances).sum(axis=1))
        values = np.take_along_axis(batch.nodes, drawn, axis=2).swapaxes(1, 2)
        row, place = np.nonzero(log_weights > batch.log_weights.max() - _UNDERFLOW)
        points = self._joined(batch.shared[row], values[row, place])
        return points, log_weights[row, place], number * BATCH + row

    def _first_kernels(self, centre: Array, sd: Array) -> Kernels:
        """Around a short chain, and around places that it may never near."""
        chain = Kernels(centre[np.newaxis, self._shared], 1.5 * sd[np.newaxis, self._shared])
        modes = []
        for term in self._terms:
            with suppress(SamplingError):
                mode = climb(term, centre)
                modes.append(
                    Kernels(*(v[np.newaxis, self._shared] for v in (mode.centre, mode.sd)))
                )
        found = [Kernels.mixed(*((mode, 1) for mode in modes))] if modes else []
        return Kernels.mixed(*((each, 1) for each in (chain, self._meetings(chain), *found)))

    def _meetings(self, chain: Kernels) -> Kernels:
        """Around the shared values that bring a term's peak to where a line's own data lie.

        Arms that agree can then be pooled, which gives the shared values a narrow mode there.
        """
        steps = np.vstack([0 * chain.scales, np.diag(chain.scales[0])])
        peaks = [self._peaks(t, chain.centres + steps, self._starts[0]) for t in self._terms]
        places, sds = map(np.array, zip(*peaks, strict=True))
        # The widest term leaves a line to its data.
        widest = (sds[:, 0].argmax(axis=0), 0, np.arange(len(self._separate)))
        slopes = (places[:, 1:] - places[:, :1]).swapaxes(1, 2) / chain.scales
        moves = (places[widest] - places[:, 0])[..., np.newaxis] / slopes
        scales = sds[widest][:, np.newaxis] / np.abs(slopes)
        narrow = scales < np.maximum(np.abs(moves), chain.scales)
        rows = narrow.any(axis=2)
        if not rows.any():
            return chain
        moves, scales = np.where(narrow, moves, 0), np.where(narrow, scales, chain.scales)
        return Kernels(chain.centres + moves[rows], scales[rows])

    def _piloted(self, first: Kernels, rng: np.random.Generator) -> Proposal:
        """A proposal for the shared values, adapted to the weights of a few small batches."""
        proposal = Proposal.of(first)
        for number in range(_MOST_PILOTS):
            shares = even_shares(self.model.n_unconstrained, 0, _PILOT, int(rng.integers(2**32)))
            pilot = self._evaluated(proposal, shares, is_pilot=True)
            if not np.isfinite(pilot.log_weights).any():
                raise NotSeparableError
            effective = _effective(pilot.log_weights) / _PILOT
            settled = effective > _SETTLED or number == _MOST_PILOTS - 1
            fitted = Kernels.through(pilot.shared, pilot.log_weights)
            caution = 0.1 if settled else 0.3
            proposal = Proposal.of(Kernels.mixed((fitted, 1 - caution), (first, caution)))
            if settled or not self._shared.size:
                break
        return proposal

    def _evaluated(self, proposal: Proposal, shares: Array, is_pilot: bool = False) -> Batch:
        shares, offsets = np.split(shares, [len(self._shared)], axis=1)
        shared, log_proposal = proposal.at(shares)
        peaks = [self._peaks(t, shared, x) for t, x in zip(self._terms, self._starts, strict=True)]
        centres, sds = (
            np.stack(each, axis=2)[..., np.newaxis] for each in zip(*peaks, strict=True)
        )
        # Terms take turns, so that those which overlap do not repeat each other's nodes.
        size = len(peaks) * (_PILOT_NODES if is_pilot else _NODES)
        turns = np.arange(size).reshape(-1, len(peaks)).T / size
        scores = t2_quantile(fractional(offsets[..., np.newaxis, np.newaxis] + turns))
        nodes = (centres + sds * scores).reshape(*offsets.shape, -1)
        crowding = (t2_density((nodes[:, :, np.newaxis] - centres) / sds) / sds).sum(axis=2)

        origins = self._joined(shared, centres[:, :, 0, 0])
        level = self.model.log_densities(origins)
        rises = np.empty(nodes.shape)
        for line, coordinate in enumerate(self._separate):
            points = origins.repeat(nodes.shape[2], axis=0)
            points[:, coordinate] = nodes[:, line].ravel()
            rises[:, line] = self.model.log_densities(points).reshape(len(nodes), -1)
        rises -= level[:, np.newaxis, np.newaxis]

        log_masses = rises - np.log(crowding)
        highest = log_masses.max(axis=2, keepdims=True)
        masses = np.exp(log_masses - highest)
        totals = masses.sum(axis=2, keepdims=True)
        log_weights = level + (highest + np.log(totals)).sum(axis=(1, 2)) - log_proposal
        log_weights[~np.isfinite(log_weights)] = -np.inf
        if is_pilot:
            self._check_independent(shared, nodes, level[:, np.newaxis], rises)
            self._starts = list(np.median(centres[..., 0], axis=0).T)
            self._sd = np.median(sds, axis=0).max(axis=(1, 2))
        return Batch(shared, log_weights, nodes, masses / totals)

    def _check_independent(self, shared: Array, nodes: Array, level: Array, rises: Array) -> None:
        """Moving along all the lines at once must change the density by the sum of their rises."""
        values = nodes.swapaxes(1, 2).reshape(-1, nodes.shape[1])
        found = self.model.log_densities(self._joined(shared.repeat(nodes.shape[2], 0), values))
        expected = (level + rises.sum(axis=1)).ravel()
        rounding = 1e-9 * (np.abs(level) * nodes.shape[1] + np.abs(rises).sum(axis=1)).ravel()
        matters = np.fmax(found, expected) > found.max() - _UNDERFLOW
        if (matters & (np.abs(found - expected) > 1e-3 + rounding)).any():
            raise NotSeparableError

    def _peaks(self, term: BoundModel, shared: Array, start: Array) -> tuple[Array, Array]:
        """A term's peak and sd on every line, by Newton's method within a bracket.

        The lines are independent, so one gradient takes a step along them all.
        """
        shape = (len(shared), len(start))
        place, sd = np.broadcast_to(start, shape).copy(), np.broadcast_to(self._sd, shape).copy()
        low, high, rows = np.full(shape, -np.inf), np.full(shape, np.inf), np.arange(len(shared))
        for step in range(_NEWTON_STEPS):
            here, nudge = place[rows], 1e-4 * sd[rows]
            slope, nudged = (
                term.gradients(self._joined(shared[rows], values))[:, self._separate]
                for values in (here, here + nudge)
            )
            curvature = (slope - nudged) / nudge
            curved = np.isfinite(curvature) & (curvature > 0)
            sd[rows] = np.where(curved, curvature**-0.5, sd[rows])
            low[rows] = np.where(slope > 0, here, low[rows])
            high[rows] = np.where(slope < 0, here, high[rows])
            reach = self._sd * 3.0 ** (step + 1)
            move = np.where(curved, slope / curvature, np.sign(slope) * reach)
            there = here + np.nan_to_num(move).clip(-reach, reach)
            bracketed = (low[rows] <= there) & (there <= high[rows])
            place[rows] = np.where(bracketed, there, (low[rows] + high[rows]) / 2)
            if not (rows := rows[(np.abs(move) > _ARRIVED * sd[rows]).any(axis=1)]).size:
                break
        return place, sd

    def _joined(self, shared: Array, separate: Array) -> Array:
        points = np.empty((len(shared), self.model.n_unconstrained))
        points[:, self._shared], points[:, self._separate] = shared, separate
        return points


def _effective(log_weights: Array) -> float:
    return float(1 / np.square(softmax(log_weights)).sum())


def _drawn(chances: Array, shares: Array) -> Array:
    """The nodes at some shares of each line's mass. Both have shape (values, lines, any)."""
    passed = chances.cumsum(axis=2)
    return (passed[:, :, np.newaxis, :-1] < shares[..., np.newaxis]).sum(axis=3)
