"""The predictive probability of final success, with all of its Monte Carlo error.

It is the mean, over futures, of the chance that a future's probit of H1 reaches the last
threshold. That probit comes from the future's own fits, or from a regression on other futures.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from seqstan.arrays import Array
from seqstan.engines.fitting import AFRESH, QUICK
from seqstan.interim.effort import Effort
from seqstan.interim.futures import Futures
from seqstan.interim.probability import Probability
from seqstan.logits import LARGEST_PROBIT, probit_between
from seqstan.simulation.audit import judge
from seqstan.simulation.base import Target
from seqstan.simulation.selection import NEAR, drawn_by
from seqstan.surrogate.regression import Basis, farthest_points
from seqstan.surrogate.surface import Estimates, direct, smoothed
from seqstan.surrogate.tails import Evidence, share_variance

_FIRST_ROUNDS = 3  # spread out, near the threshold, and the check
_NEIGHBOURING_DRAWS = 500  # their futures are correlated, so they count as one cluster
_CANDIDATES = 3000
_MAX_UNDESCRIBED_SHARE = 0.03
_LONG_RUNS, _LONGEST_RUN = 16, 24_000
_LEAST_SPREAD = 0.01


@dataclass(frozen=True)
class _Estimate:
    """`errors` are by source. `stakes` are each row's part of the variance of "classification"."""

    probability: Probability
    errors: dict[str, float]
    probits: Estimates
    stakes: Array


class Prediction:
    """`interval` is H1 on delta's scale, and `threshold` the last one for success."""

    def __init__(
        self,
        futures: Futures,
        interval: tuple[float, float],
        threshold: float,
        effort: Effort,
        rng: np.random.Generator,
    ) -> None:
        self._futures, self._interval, self._effort = futures, interval, effort
        self._cut = float(ndtri(threshold))
        self._rng = rng
        self._batches, self._spent = 1, 0
        self._audit: dict[str, Any] = {}
        self.fallback: str | None = None
        """Why the regression was given up."""
        futures.add(effort.futures)
        self._regressing = len(futures.features) > _FIRST_ROUNDS * effort.fits
        if self._regressing:
            self._train()
        self._current = self._estimate()

    @property
    def probability(self) -> Probability:
        return self._current.probability

    def sharpen(self) -> None:
        """Work on until the probability is precise, or the usual effort is spent."""
        while self.probability.error > self._effort.predictive_error and self._refine(0):
            pass

    def settle(self, threshold: float) -> None:
        """Work on until the probability is clear of the threshold, or all is spent."""
        while not self.probability.is_clear_of(threshold) and self._refine(1):
            pass

    def summary(self) -> dict[str, Any]:
        rows, audit = self._rows(), self._audit
        return {
            "method": "regression" if self._regressing else "nested",
            "futures": len(rows),
            "distinct_futures": len(np.unique(rows)),
            "fits": len(self._futures.tried),
            "bad_fits": self._futures.bad_fits,
            "errors": self._current.errors,
            "audit": {k: audit[k] for k in ("fits", "bias", "bias_se", "spread", "passed")}
            if audit
            else None,
        }

    def _rows(self) -> Array:
        """The row of each future that counts."""
        limit = None if self.fallback is None else self._batches * self._effort.nested
        return self._futures.rows[:limit]

    def _weights(self) -> Array:
        rows = self._rows()
        return np.bincount(rows, minlength=len(self._futures.features)) / len(rows)

    def _fit(self, rows: Array, level: int, draws: Array | None = None) -> Evidence:
        sizes = np.full(len(rows), self._effort.fit_draws) if draws is None else draws
        self._spent += int(sizes.sum())
        return self._futures.fit(rows, sizes, level)

    def _train(self) -> None:
        features, count = self._features(), self._effort.fits
        described = ~np.isnan(features[:, 1])
        if (lacking := self._weights() @ ~described) > _MAX_UNDESCRIBED_SHARE:
            self._give_up(f"Stan found no posterior mode for {lacking:.0%} of the futures")
            return
        rows = self._rows()
        rows = rows[described[rows]]
        typical, rest = np.unique(rows[: count // 2]), np.unique(rows[count // 2 : _CANDIDATES])
        whitened = Basis.linear(features[rest], ()).whitened
        far = farthest_points(
            whitened(features[rest]), count - len(typical), whitened(features[typical])
        )
        self._fit(np.append(typical, rest[far]), QUICK)
        self._fit(drawn_by(self._nearness(self._probits()), count, self._rng), QUICK)
        self._check(self._probits())

    def _check(self, probits: Estimates) -> None:
        """Fresh fits from random starts test the regression, and then join its training."""
        count, near = self._effort.fits, self._nearness(probits)
        # Some lie anywhere, for a regression may be sure of a future and yet wrong.
        anywhere = drawn_by(self._weights(), count // 5, self._rng)
        rows = np.append(drawn_by(near, count - len(anywhere), self._rng), anywhere)
        fresh = self._fit(rows, AFRESH)
        target = Target("success", "posterior", 0, self._cut)
        described = ~np.isnan(self._futures.features[:, 0])
        self._audit = judge(target, probits, fresh, count, near * described)
        if not self._audit["passed"]:
            self._give_up(
                f"The regression on the futures failed its check: {self._audit['problem']}"
            )

    def _give_up(self, reason: str) -> None:
        self.fallback, self._regressing, self._batches = reason, False, 1

    def _features(self) -> Array:
        """Led by H1's probit under a normal approximation, which is most of the answer."""
        features = self._futures.features
        estimate, log_error = features[:, :2].astype(float).T
        lower, upper = (
            np.nan_to_num((estimate - bound) / np.exp(log_error)).clip(-60, 60)
            for bound in self._interval
        )
        if np.isfinite(self._interval).all():
            probit = probit_between(lower, upper).clip(-LARGEST_PROBIT, LARGEST_PROBIT)
        else:
            probit = lower if np.isfinite(self._interval[0]) else -upper
        probit[np.isnan(estimate)] = np.nan
        return np.column_stack([probit, log_error, estimate, features[:, 2:]]).astype(np.float32)

    def _probits(self) -> Estimates:
        """Of H1, by row. First each row that no regression speaks for gets a fit of its own."""
        futures, weights = self._futures, self._weights()
        alone = (weights > 0) & (np.isnan(futures.features[:, 0]) | (not self._regressing))
        if (rows := np.setdiff1d(np.flatnonzero(alone), futures.tried)).size:
            self._fit(rows, AFRESH)
        evidence = futures.evidence().pooled()
        if not self._regressing:
            return direct(len(weights), evidence)
        # A likely outcome is worth its own fits, however smooth the rest.
        least_spread = math.hypot(_LEAST_SPREAD, 0.7 * min(weights.max(), 0.15))
        return smoothed(self._features(), (), evidence, least_spread)

    def _closeness(self, probits: Estimates) -> Array:
        """By row, from 1 at the threshold towards 0."""
        width = max(NEAR, 1.5 * float(np.median(probits.error)))
        return (1 + ((probits.z.astype(float) - self._cut) / width) ** 2 / 3) ** -4

    def _nearness(self, probits: Estimates) -> Array:
        near = self._weights() * self._closeness(probits)
        return near / near.sum()

    def _estimate(self) -> _Estimate:
        probits, weights, rows = self._probits(), self._weights(), self._rows()
        margin, error = probits.z.astype(float) - self._cut, probits.error.astype(float)
        chance = ndtr(margin / error)
        # Of a future whose fits were all bad, and which no regression covers, nothing is known.
        unknown = np.isnan(self._futures.features[:, 0]) | (not self._regressing)
        unknown[self._futures.evidence().rows] = False
        chance[unknown] = 0.5
        value = float(np.clip(weights @ chance, 0, 1))
        stakes = weights**2 * chance * (1 - chance) * ~unknown
        # The chances lean on the sizes of the errors. Without them, this much would change.
        leaning = weights @ ((chance - (margin >= 0)) * ~unknown)
        shift = self._common_error(probits) if self._regressing else 0.0
        moved = ndtr((margin + shift) / error) - ndtr((margin - shift) / error)
        errors = {
            "futures": _sampling_error(chance[rows], self._futures.origins[: len(rows)]),
            "classification": math.hypot(stakes.sum() ** 0.5, leaning, weights @ unknown / 2),
            "regression": float(weights @ moved / 2),
        }
        return _Estimate(Probability(value, math.hypot(*errors.values())), errors, probits, stakes)

    def _common_error(self, probits: Estimates) -> Array:
        """By row, the error that probits near the threshold share. Own fits free a row of it."""
        evidence = self._futures.evidence().pooled()
        spread = float(np.median(probits.error))
        # Only the fits near the threshold are trusted to tell where the regression crosses it.
        near = self._closeness(probits)[evidence.rows] ** 0.5
        precision = near @ (1 / (evidence.variance + spread**2))
        bias = max(abs(self._audit["bias"]) - 2 * self._audit["bias_se"], 0)
        common = math.hypot(min(max(float(precision), 1e-12) ** -0.5, NEAR), bias)
        return common * np.minimum(probits.error / spread, 1) ** 2

    def _refine(self, limit: int) -> bool:
        """Attack the largest error that effort is left for. False when there is none."""
        effort, current = self._effort, self._current
        left = effort.rounds[limit] * effort.fits * effort.fit_draws - self._spent
        open_to = {"futures": self._batches < effort.batches[limit]} | dict.fromkeys(
            ("classification", "regression"), left > 0
        )
        # A small source of error is not worth the work, whatever the others.
        worth = 0.4 * current.probability.error
        errors = {k: e for k, e in current.errors.items() if open_to[k] and e > worth}
        if not errors:
            return False
        source = max(errors, key=errors.__getitem__)
        if source == "futures":
            self._batches += 1
            if self.fallback is None or len(self._rows()) < self._batches * effort.nested:
                self._futures.add(effort.futures)
        elif source == "regression":
            self._check(current.probits)
        else:
            self._run_longer(current, left)
        self._current = self._estimate()
        return True

    def _run_longer(self, current: _Estimate, left: int) -> None:
        """Halve the errors of the rows on which most hangs."""
        rows = np.argsort(-current.stakes, kind="stable")[:_LONG_RUNS]
        rows = rows[current.stakes[rows] >= 0.1 * current.stakes[rows[0]]]
        needed = 4 * share_variance(np.array(self._cut)) / current.probits.error[rows] ** 2
        least = self._effort.fit_draws
        draws = np.maximum(needed * min(1, left / needed.sum()), least)
        pieces = np.ceil(draws / _LONGEST_RUN).astype(int)
        self._fit(np.repeat(rows, pieces), AFRESH, np.repeat(draws // pieces, pieces).astype(int))


def _sampling_error(chances: Array, origins: Array) -> float:
    """Of the mean of `chances`, which covers the error of the posterior draws behind them."""
    count = len(chances)
    clusters = np.unique(origins // _NEIGHBOURING_DRAWS, return_inverse=True)[1]
    sums = np.bincount(clusters, chances - chances.mean())
    clustered = sums @ sums * len(sums) / max(len(sums) - 1, 1) / count**2
    # The last term is for the kinds of future that are too rare to have come up.
    return math.sqrt(max(float(clustered), float(chances.var()) / count) + 1 / count**2)
