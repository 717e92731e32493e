"""Posteriors with several modes, between which a chain may never cross.

Modes are found from each term of the program's mixtures, and by scanning the density outwards
from a chain's draws. Importance sampling then weighs them, and gives the draws. A program that is
known to have one mode skips the search with `int one_mode = 1;` in its generated quantities.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import logsumexp

from seqstan.arrays import Array
from seqstan.engines.base import Draws, ImproperPosteriorError, Sampling, SamplingError
from seqstan.engines.bound_model import BoundModel
from seqstan.engines.laplace import (
    MOST_PARAMETERS,
    Mode,
    climb,
    first_mode,
    is_guide,
    mode_at,
    peak_near,
)
from seqstan.engines.terms import term_densities

ONE_MODE = "one_mode"
REWRITE = (
    "Rewrite the program so that it has one mode: give each component of a mixture prior its own "
    "parameter and sum over the components in generated quantities, as under 'Several modes' in "
    "docs/your-own-model.md, or order parameters that can swap places."
)
_NEGLIGIBLE = np.log(1e-7)  # a share of the mass that moves no probit below 4 by 0.001
# NUTS and one set of lines cope with components that differ by less than these.
_APART, _SCALES_APART = 2.5, 2.0
_MOST_MODES = 16
_EXPLAINED = 0.1  # in the log density
_SCANNED_AXES, _SCAN_STARTS = 4, 6
# In sds. A mode beyond 7 matters only if the draws' own is a narrow one, so it is itself wide.
_SCAN = np.concatenate([np.arange(1, 71) / 10, 7 * 1.4 ** np.arange(1, 21)])
_FREEDOM = 8  # of the t distributions that propose points
_MOST_PROPOSED = 100  # per draw
_Found = list[tuple[Mode, BoundModel]]  # each with a density that has no other mode, if known


def declares_one_mode(variables: Mapping[str, Array]) -> bool:
    return ONE_MODE in variables and bool((variables[ONE_MODE] == 1).all())


class ModeSearch:
    """`modes` are those found that matter, the heaviest first."""

    def __init__(self, model: BoundModel) -> None:
        self._model = model
        self._found: _Found = []
        self._dismissed: list[Mode] = []

    @property
    def modes(self) -> tuple[Mode, ...]:
        return tuple(mode for mode, _ in self._found)

    def from_mixtures(self) -> None:
        """Each term starts from every mode so far, which finds the modes of several mixtures."""
        sums = term_densities(self._model)
        if self._model.n_unconstrained <= MOST_PARAMETERS or sums:
            try:
                self._add(first_mode(self._model), self._model)
            except ImproperPosteriorError:
                raise
            except SamplingError:  # a centred hierarchical model has no mode
                pass
        for terms in sums:
            starts = [mode.centre for mode in self.modes] or [np.zeros(self._model.n_unconstrained)]
            found: _Found = []
            for term, start in product(terms, starts):
                with suppress(SamplingError):
                    found.append((climb(term, start), term))
            # A funnel that only some terms have is theirs, and a chain enters it from above.
            peaks = [(peak, term) for mode, term in found if (peak := peak_near(term, mode))]
            for mode, term in peaks or found:
                self._add(mode, term)

    def from_draws(self, points: Array) -> bool:
        """Whether there is more than a chain's draws show. It scans outwards from them."""
        try:
            own = _normal_fit(points, 0.0)
        except np.linalg.LinAlgError:  # a chain that hardly moved
            return False
        # The chain may have started in a negligible mode, far from the one that is known to matter.
        missed = [
            mode.centre
            for mode, density in self._found
            if (np.abs(mode.centre - own.centre) > _APART * own.sd).any()
            and (density is not self._model or is_guide(density, mode))
        ]
        if not len(starts := np.vstack([*missed, _scan(self._model, own)])):
            return False
        height = np.mean(self._model.log_densities(points) + own.squared_distances(points) / 2)
        own = replace(own, log_mass=height + own.log_volume)
        self._found = [(own, self._model)]
        self._add_from(starts)
        return any(mode is not own for mode in self.modes)

    def _scan_all(self) -> None:
        scanned: list[Mode] = []
        while waiting := [m for m in self.modes if not any(m is done for done in scanned)]:
            if len(self._found) > _MOST_MODES:
                raise SamplingError(f"the posterior has more than {_MOST_MODES} modes. {REWRITE}")
            scanned.append(waiting[0])
            self._add_from(_scan(self._model, waiting[0]))

    def _add_from(self, starts: Array) -> None:
        model = self._model
        for known in self.modes:
            # Pass over starts whose density a known mode explains.
            height = known.log_mass - known.log_volume - known.squared_distances(starts) / 2
            starts = starts[~(np.abs(model.log_densities(starts) - height) < _EXPLAINED)]
        for start in starts[:_SCAN_STARTS]:
            with suppress(SamplingError):
                mode = climb(model, start)
                if not _is_new(mode, self.modes):
                    # A wide component under a narrow one has no peak of its own.
                    mode = mode_at(model, start)
                    step = mode.covariance @ (gradient := model.gradients(start[np.newaxis])[0])
                    if not step @ gradient < 2 * _APART**2:
                        continue
                    mode = Mode(start + step, mode.covariance, mode.log_mass + step @ gradient / 2)
                elif not is_guide(model, mode):
                    if not _is_new(mode, self._dismissed):
                        continue
                    # A chain would take long to leave the foot of a funnel.
                    if self._chain_returns(mode.centre if peak_near(model, mode) else start):
                        self._dismissed.append(mode)
                        continue
                self._add(mode, model)

    def _chain_returns(self, start: Array) -> bool:
        """A hierarchical model's peak lies far from its mass, and is no second mode."""
        chain = self._model.nuts(Sampling(100, warmup=100), 1, start)
        assert chain.points is not None
        mean, sd = chain.points[0].mean(axis=0), chain.points[0].std(axis=0)
        return any(
            (np.abs(mean - mode.centre) < _APART * np.minimum(sd, mode.sd)).all()
            and (np.abs(np.log(sd / mode.sd)) < np.log(2 * _SCALES_APART)).all()
            for mode in self.modes
        )

    def sample(self, draws: int, chains: int, seed: int) -> tuple[Draws, float]:
        """Draws, and their effective number. Raises SamplingError if the modes defy weighing."""
        rng, total = np.random.default_rng(seed), draws * chains
        if not self._found:
            raise SamplingError(f"no mode of the posterior could be found. {REWRITE}")
        self._scan_all()
        for refitted in (False, True):
            # A normal approximation at a mode that serves this badly is no guide.
            most = _MOST_PROPOSED * max(total, 300) // (1 if refitted else 8)
            points, log_weights, effective = self._proposed(2 * total, most, rng)
            if effective >= total or refitted:
                break
            self._refit(rng)
        if effective < total / 3:
            count = len(self._found)
            raise SamplingError(
                f"the posterior has {count} modes that cannot be weighed. {REWRITE}"
            )
        passed = np.exp(log_weights - logsumexp(log_weights)).cumsum()
        chosen = passed.searchsorted((np.arange(total) + rng.random()) / total * passed[-1])
        points = points[rng.permutation(chosen)]
        sampled = self._model.draws_at(points, chains, int(rng.integers(2**32)))
        return sampled, 1 / (1 / total + 1 / effective)

    def _add(self, mode: Mode, density: BoundModel) -> None:
        if not np.isfinite(mode.log_mass):
            return
        if density is not self._model:  # a term serves better than the whole sum at its mode
            self._found = [
                (m, d) for m, d in self._found if d is not self._model or _is_new(m, [mode])
            ]
        if _is_new(mode, self.modes):
            found = sorted([*self._found, (mode, density)], key=lambda one: -one[0].log_mass)
            least = found[0][0].log_mass + _NEGLIGIBLE
            self._found = [one for one in found if one[0].log_mass >= least]

    def _proposed(
        self, wanted: int, most: int, rng: np.random.Generator
    ) -> tuple[Array, Array, float]:
        """Points, their log weights and their effective number, which aims at `wanted`."""
        modes, size = self.modes, self._model.n_unconstrained
        masses = np.array([mode.log_mass for mode in modes])
        # Half are shared equally, as the masses are rough.
        shares = (np.exp(masses - logsumexp(masses)) + 1 / len(modes)) / 2
        counts = np.ceil(shares * 2 * wanted).astype(int)
        points, log_weights, effective = np.empty((0, size)), np.empty(0), 0.0
        while effective < wanted and len(points) < most:
            spread = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (counts.sum(), 1)))
            scores = np.split(rng.normal(size=(counts.sum(), size)) * spread, counts.cumsum()[:-1])
            new = np.vstack([m.centre + z @ m.root.T for m, z in zip(modes, scores, strict=True)])
            distances = np.array([mode.squared_distances(new) for mode in modes])
            heights = np.log(counts) - [mode.log_volume for mode in modes]
            proposal = heights - (_FREEDOM + size) / 2 * np.log1p(distances.T / _FREEDOM)
            found = self._model.log_densities(new) - logsumexp(proposal, axis=1)
            points, log_weights = np.vstack([points, new]), np.append(log_weights, found)
            effective = float(np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)))
        return points, log_weights, effective

    def _refit(self, rng: np.random.Generator) -> None:
        """Each mode's normal distribution, from a chain that starts there."""
        size = self._model.n_unconstrained
        sampling = Sampling(max(500, 20 * size), adapt_delta=0.9)
        for number, (mode, density) in enumerate(self._found):
            with suppress(SamplingError, np.linalg.LinAlgError):
                chain = density.nuts(sampling, int(rng.integers(2**32)), mode.centre)
                assert chain.points is not None
                self._found[number] = _normal_fit(chain.points[0], mode.log_mass), density


def log_shares(modes: Sequence[Mode], points: Array) -> Array:
    """How a point's density is shared among the modes, with shape (points, modes)."""
    heights = np.column_stack(
        [mode.log_mass - mode.log_volume - mode.squared_distances(points) / 2 for mode in modes]
    )
    heights -= heights.max(axis=1, keepdims=True)
    return heights - np.log(np.exp(heights).sum(axis=1, keepdims=True))


def _normal_fit(points: Array, log_mass: float) -> Mode:
    covariance = np.atleast_2d(np.cov(points.T))
    # With few draws for each parameter, most of their correlations are noise.
    noise = min(points.shape[1] / len(points), 1)
    covariance += noise * (np.diag(covariance.diagonal()) - covariance) * (noise > 0.1)
    mode = Mode(points.mean(axis=0), covariance, log_mass)
    _ = mode.root  # so that a singular covariance shows here
    return mode


def _is_new(mode: Mode, known: Sequence[Mode]) -> bool:
    def differs(other: Mode) -> bool:
        scales = np.linalg.svd(mode.root.T @ other.whitening, compute_uv=False)
        apart = other.squared_distances(mode.centre) > _APART**2
        return bool(apart or max(scales[0], 1 / scales[-1]) > _SCALES_APART)

    return all(map(differs, known))


def _scan(model: BoundModel, around: Mode) -> Array:
    """Second peaks, highest first, as one parameter moves and the rest follow by regression.

    The density is weighted by the distance. One mode then gives one peak on each side, and a
    wide component gives another even if it lies right under a narrow one.
    """
    axes = model.smallest_first()[:_SCANNED_AXES]
    steps = around.covariance[axes] / np.sqrt(around.covariance[axes, axes])[:, np.newaxis]
    rays = np.vstack([steps, -steps])[:, np.newaxis] * _SCAN[:, np.newaxis]
    points = around.centre + rays.reshape(-1, len(around.centre))
    heights = model.log_densities(points).reshape(-1, len(_SCAN)) + np.log(_SCAN)
    with np.errstate(invalid="ignore"):
        rises = np.diff(heights, append=-np.inf)
    peaks = (np.roll(rises, 1, axis=1) > 0.01) & ~(rises > 0.01)
    peaks &= (rises < 0).cumsum(axis=1) > (rises < 0)  # only after a fall
    found = np.flatnonzero(peaks)
    return points[found[heights.ravel()[found].argsort()[::-1]]]
