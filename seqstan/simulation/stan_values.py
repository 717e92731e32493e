"""Stan's own probabilities for chosen rows of a table, whatever the surrogate says of them."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from seqstan.arrays import Array, row_counts
from seqstan.logits import logit_to_probit
from seqstan.simulation.base import AuditEntry, Simulation, Target
from seqstan.simulation.builder import Builder
from seqstan.simulation.own_fits import OwnFits
from seqstan.simulation.repeats import has_whole_numbers
from seqstan.simulation.stan_futures import StanFutures
from seqstan.surrogate import selection
from seqstan.surrogate.audit import Residuals, beside_own_fits, gross_errors
from seqstan.surrogate.base import Estimates
from seqstan.surrogate.posterior import own_errors, own_probits
from seqstan.surrogate.predictive import counted, linearised
from seqstan.surrogate.settings import (
    AUDIT_WINDOW,
    EXACT,
    FAR,
    JUST_ABOVE,
    LEAST_NEAR,
    NEAR,
    PREDICTIONS,
    Limits,
    Statistic,
    limits_of,
)

_UNCLEAR = 2.5  # standard errors, within which a value is made sharper or a bias is not believed
_SHARPEST, _SHARP_ENOUGH = 0.002, 0.04  # in probits; at the second, no figure moves noticeably
_AUDIT_ROUNDS, _MOST_AUDITED = 4, 60
_MOST_AUDITED_COUNTS = 300  # a fit of counts costs little
_SHARED_ROWS = 2000
_SMALL_RESIDUAL = 3 * EXACT
_LUMP = 0.001  # of the trials: so many with one estimate could show in a figure

_Place = tuple[int, Statistic]
_Seen = dict[int, tuple[float, float, float]]  # by row, as in `Residuals`


class StanValues:
    """Real fits of one group's rows, beside the `surrogate` that was made before them.

    `targets` are the thresholds in force, and `final` is the last success threshold's logit.
    `shared_errors` has, for each prediction, the error in probits that no sample can remove.
    """

    def __init__(
        self, builder: Builder, surrogate: Simulation, targets: Sequence[Target], final: float
    ) -> None:
        self.builder, self.surrogate, self.targets = builder, surrogate, targets
        self._final = surrogate.subject.final or final
        self._final_z = float(logit_to_probit(self._final))
        self.fits = OwnFits(builder)
        self.futures = StanFutures(self.fits, surrogate, self._final_z)
        self.shared_errors: dict[_Place, float] = {}
        self._lumpy: dict[int, bool] = {}
        self._close: set[tuple[str, int, Statistic]] = set()
        self._seen: defaultdict[_Place, _Seen] = defaultdict(dict)
        self._counts: defaultdict[_Place, _Seen] = defaultdict(dict)
        self._tied: defaultdict[_Place, dict[int, float]] = defaultdict(dict)

    def estimates(self, target: Target) -> Estimates | None:
        return self.surrogate.estimates(target.statistic, target.analysis, self._final)

    def guesses(self, target: Target, rows: Array) -> tuple[Array, Array, Array]:
        """The surrogate's probits and errors for those rows, and which Stan has settled before.

        The row -1, and rows that came after the surrogate was made, have NaN.
        """
        z, error, settled = *np.full((2, *rows.shape), np.nan), np.zeros(rows.shape, bool)
        if estimates := self.estimates(target):
            own = rows[known := (rows >= 0) & (rows < len(estimates.z))]
            z[known], error[known] = estimates.z[own], estimates.error[own]
            is_tied = estimates.z[own] == np.float32(target.z + JUST_ABOVE)
            is_clear = np.abs(z - target.z)[known] >= _UNCLEAR * error[known]
            settled[known] = estimates.fitted[own] & (is_tied | is_clear)
        return z, error, settled

    def probits(self, target: Target, rows: Array) -> Array:
        """The statistic for those rows, which ascend, sharp enough to hold against the target."""
        guess, error, settled = self.guesses(target, rows)
        if (is_open := ~settled).any():
            find = self._predicted if target.statistic in PREDICTIONS else self._posterior
            asked, twin = self._distinct(target, rows[is_open])
            found = find(target, *(v[is_open][asked] for v in (rows, guess, error)))[twin]
            # Where Stan fails, the run says so, and the surrogate's value stands.
            stands = np.isnan(found)
            if self._is_close(target):
                self._close.add(_key(target))
                stands |= np.abs(found - guess[is_open]) < _SMALL_RESIDUAL
            else:
                self._close.discard(_key(target))
            guess[is_open] = np.where(stands, guess[is_open], found)
        return guess

    def _distinct(self, target: Target, rows: Array) -> tuple[Array, Array]:
        """The positions of the rows that need fits, and for each row which of those serves it.

        A model that approximates its own probit gives the same features only to the same one.
        """
        if not (columns := self._guiding(target)):
            return np.arange(len(rows)), np.arange(len(rows))
        features = self.builder.indexes[target.analysis].features[rows][:, columns]
        _, first, twin = np.unique(features, axis=0, return_index=True, return_inverse=True)
        asked = np.sort(first)
        return asked, asked.searchsorted(first)[twin.ravel()]

    def _guiding(self, target: Target) -> list[int]:
        """The features that the statistic is read from, if the model approximates it itself."""
        region = self.surrogate.analyses[target.analysis].regions.get(target.statistic)
        ends = [end.columns for end in (region.lower, region.upper) if end] if region else []
        return sorted({column for own in ends for column in own}) if all(ends) else []

    def is_close(self, target: Target) -> bool:
        """Whether `probits` left its small residuals to `mean_residual`."""
        return _key(target) in self._close

    def _is_close(self, target: Target) -> bool:
        if target.rule == "allocation" or self._is_lumpy(target):
            return False
        residuals = self.residuals(target)
        if len(near := residuals.near) < LEAST_NEAR or residuals.stray_share:
            return False
        return bool(np.mean(near**2) < EXACT**2)

    def _is_lumpy(self, target: Target) -> bool:
        """Whether many trials may share one probability, even if their data differ.

        A model's own approximation tells them apart, and the likely ones have been settled.
        """
        builder, table = self.builder, target.analysis
        if self._guiding(target):
            return False
        if table not in self._lumpy:
            is_lumpy = builder.is_discrete(table) or has_whole_numbers(builder.job)
            if builder.job.features == "summaries" and not builder.is_discrete(table):
                estimates = builder.indexes[table].features[builder.seen(table), 0]
                most = np.unique(estimates, return_counts=True)[1].max(initial=0)
                is_lumpy &= bool(most > _LUMP * len(estimates))
            self._lumpy[table] = bool(is_lumpy)
        return self._lumpy[table]

    def mean_residual(self, target: Target, rows: Array) -> tuple[float, float]:
        """Of the small residuals near the threshold, among those rows, with its standard error.

        All rows' mean counts as one more, since a scenario may have few of its own there.
        """
        seen = self._seen[target.analysis, target.statistic]
        predicted, observed, _ = np.reshape(list(seen.values()), (-1, 3)).T
        misses, gaps = observed - predicted, np.abs(predicted - target.z)
        weights = (gaps < AUDIT_WINDOW) * (np.abs(misses) < _SMALL_RESIDUAL) / (1 + 4 * gaps**2)
        count = max(int(np.count_nonzero(weights)), LEAST_NEAR)
        overall = np.average(misses, weights=weights)
        variance = np.average((misses - overall) ** 2, weights=weights) * count / (count - 2)
        own = weights * np.isin(list(seen), rows)
        total = own.sum() + 1
        return (own @ misses + overall) / total, (variance * (own @ own + 1)) ** 0.5 / total

    def residuals(self, target: Target) -> Residuals:
        """The differences between the values that `probits` gave and the surrogate's."""
        seen: _Seen = {}
        if region := self.surrogate.analyses[target.analysis].regions.get(target.statistic):
            # The training fits show gross errors too, which a small sample may miss.
            z = self.guesses(target, region.rows)[0]
            values = region.rows, z, own_probits(region, region.rows), own_errors(region) ** 2
            far = (np.abs(z - target.z) >= AUDIT_WINDOW) & self._is_regressed(target, region.rows)
            seen = _by_row(*(each[far] for each in values))
        return _residuals(target, seen | self._seen[target.analysis, target.statistic])

    def audit(self) -> list[AuditEntry]:
        """An entry for each threshold whose neighbours rest on the regression."""
        entries = []
        for target in self.targets:
            if (estimates := self.estimates(target)) is None:
                continue
            gaps = np.abs(estimates.z - target.z)
            weights = ~estimates.fitted * (gaps < AUDIT_WINDOW) * (1 + (gaps / NEAR) ** 2) ** -2.0
            weights *= (masses := self._weights(target.analysis)[: len(gaps)])
            if estimates.fitted.all() or (estimates.discrete and not weights.any()):
                continue
            limits, most = limits_of(target.statistic), _MOST_AUDITED
            if estimates.discrete:
                limits = beside_own_fits(limits, gaps, masses, estimates.fitted)
                most = most if target.statistic in PREDICTIONS else _MOST_AUDITED_COUNTS
            self._fit_for_audit(target, weights, limits, most)
            entries.append(audit_entry(target, self._tested(target), limits))
        return entries

    def _fit_for_audit(self, target: Target, weights: Array, limits: Limits, most: int) -> None:
        """Fit rows by those weights, and then as many as let the audit pass, up to `most`."""
        builder = self.builder
        rng, wanted = builder.job.rng("audit", target.rule, target.analysis), LEAST_NEAR + 1
        for _ in range(1 if builder.job.spec.simulation.draft else _AUDIT_ROUNDS):
            if (lacking := wanted - len(self._tested(target).near)) > 0:
                weights[builder.fits[target.analysis].tried(target.statistic, len(weights))] = 0
                self.probits(target, np.sort(selection.drawn_by(weights, lacking, rng)))
            wanted = self._tested(target).verdict(limits).fits_to_pass(limits)
            if wanted > most:
                return

    def _weights(self, table: int) -> Array:
        """How often the first trials and the futures have each row."""
        builder, size = self.builder, len(self.builder.indexes[table])
        seen = builder.seen(table)
        if table < builder.last:
            return row_counts(seen, size)
        seen = np.append(seen, builder.seen_followed())
        return row_counts(seen, size) + builder.future_masses() * max(len(seen), 1)

    def _tested(self, target: Target) -> Residuals:
        """The residuals that owe nothing to the regression."""
        if target.statistic in PREDICTIONS:
            return _residuals(target, self._counts[target.analysis, target.statistic])
        return self.residuals(target)

    def _is_regressed(self, target: Target, rows: Array) -> Array:
        found = np.zeros(len(rows), bool)
        if estimates := self.estimates(target):
            found[rows < len(estimates.z)] = ~estimates.fitted[rows[rows < len(estimates.z)]]
        return found

    def _note(self, target: Target, rows: Array, *values: Array) -> None:
        regressed = self._is_regressed(target, rows)
        found = _by_row(*(each[regressed] for each in (rows, *values)))
        self._seen[target.analysis, target.statistic] |= found

    def _fit_missing(self, table: int, rows: Array) -> None:
        """A row's first fit is rough, and has no futures, unless it may lie near a threshold."""
        predicts, scatter = np.zeros(len(rows), bool), np.full(len(rows), np.inf)
        for target in (target for target in self.targets if target.analysis == table):
            z, claimed, settled = self.guesses(target, rows)
            is_near = ~(np.abs(z - target.z) >= AUDIT_WINDOW) & ~settled
            predicts |= is_near & (target.statistic in PREDICTIONS)
            scatter[is_near] = np.minimum(scatter, np.nan_to_num(claimed))[is_near]
        self.fits.fit_missing(table, rows, predicts, scatter)

    def _posterior(self, target: Target, rows: Array, guess: Array, claimed: Array) -> Array:
        t, limits = target.analysis, limits_of(target.statistic)
        self._fit_missing(t, rows)
        # Counts can lie exactly at a threshold, and then count as equal to it, as in `analyze`.
        can_tie = self._is_lumpy(target)
        enough = np.nan_to_num(claimed / 3, nan=1).clip(_SHARPEST, _SHARP_ENOUGH)
        if self._guiding(target) and self._is_close(target):  # a small residual decides nothing
            enough[:] = _SHARP_ENOUGH
        while True:
            z, error = self.fits.probits(t, target.statistic, rows)
            # Sharp fits part all but true ties cheaply.
            wanted = np.where(can_tie & (error < limits.tabled_error), _SHARPEST / 10, enough)
            unclear = np.abs(z - target.z) < (limits.clear if can_tie else _UNCLEAR) * error
            unclear &= target.rule != "allocation"
            rough = unclear & (error > wanted)
            if not self.fits.sharpen(t, rows[rough], error[rough]):
                break
        self._note(target, rows, guess, z, error**2)
        is_gross = gross_errors(z.clip(-FAR, FAR) - guess.clip(-FAR, FAR), np.hypot(claimed, error))
        if self.fits.from_random_starts(t, rows[is_gross]).any():
            self.fits.distrusts_quick_chains = True
        tied = self._tied[t, target.statistic]
        is_tied = can_tie & unclear & (error < limits.tabled_error)
        tied |= dict.fromkeys(rows[is_tied].tolist(), target.z + JUST_ABOVE)
        return np.array(list(map(tied.get, rows.tolist(), z.tolist())))

    def _predicted(self, target: Target, rows: Array, guess: Array, claimed: Array) -> Array:
        """Count each row's own futures, unless the regression is borne out and is the sharper.

        A few hundred futures give a probit to about 0.1, and the regression pools many thousands.
        """
        place = t, statistic = target.analysis, target.statistic
        self._fit_missing(t, rows)
        pooled, surprises = self._pooled(target, rows)
        # A rough row that was fitted before is worth sharpening only if many trials share it.
        enough = np.where(np.isnan(pooled), np.fmin(claimed / 2, _SHARP_ENOUGH), _SHARP_ENOUGH)
        while True:
            share, futures, inherited = self.futures.count(t, statistic, rows, surprises)
            own, error = counted(share, futures)
            centre = np.where(np.isnan(pooled), own, pooled)
            self._counts[place] |= _by_row(rows, pooled, *linearised(share, futures, centre))
            # When no future differs, the count is only a bound, and the regression may say more.
            own = np.select(
                [share <= 0, share >= 1 - 1e-12], [np.fmin(own, centre), np.fmax(own, centre)], own
            )
            is_pooled = self._is_borne_out(target) & ~np.isnan(pooled)
            is_pooled &= ~gross_errors(own.clip(-2, 2) - pooled.clip(-2, 2), error * 2 / 3)
            unclear = (np.abs(own - target.z) < _UNCLEAR * error) & (error > enough)
            if not self.fits.add_futures(
                t, statistic, rows[~is_pooled & (unclear | np.isnan(share))]
            ):
                break
        self.shared_errors[place] = self._regression_error(target) if is_pooled.any() else inherited
        found = np.where(is_pooled, pooled, own)
        self._note(target, rows, guess, found, np.zeros(len(rows)))
        return found

    def _pooled(self, target: Target, rows: Array) -> tuple[Array, Array]:
        """The regression's predictions at the rows' own posteriors, and those ones' residuals."""
        now = self.futures.last_rule(target.analysis, rows)
        pooled, surprises = np.full(len(rows), np.nan), np.zeros(len(rows))
        if (own := self._is_regressed(target, rows) & ~np.isnan(now)).any():
            predictor = self.surrogate.predictor(target.analysis, self._final_z, target.statistic)
            pooled[own] = predictor.regression(self._final_z)(rows[own], now[own])
            surprises[own] = now[own].clip(-FAR, FAR) - predictor.now.z[rows[own]].clip(-FAR, FAR)
        return pooled, surprises

    def _is_borne_out(self, target: Target) -> bool:
        """Whether the features hold all that a prediction reads, and the counts agree with it."""
        counts, estimates = self._tested(target), self.estimates(target)
        verdict = counts.verdict(limits_of(target.statistic))
        if estimates is None or abs(verdict.bias) > max(_UNCLEAR * verdict.bias_error, EXACT):
            return False
        scatter = np.median(estimates.error[~estimates.fitted][:_SHARED_ROWS].tolist() or [0])
        last = self.futures.residuals
        return max(scatter, last.spread) <= EXACT and not (counts.stray_share or last.stray_share)

    def _regression_error(self, target: Target) -> float:
        """The error that the predictive regression's rows near the threshold have in common."""
        estimates = self.estimates(target)
        assert estimates is not None
        is_near = ~estimates.fitted & (np.abs(estimates.z - target.z) < NEAR)
        if not (near := np.flatnonzero(is_near)[:_SHARED_ROWS]).size:
            return 0.0
        return float(np.mean(estimates.shifts(near).mean(axis=0) ** 2) ** 0.5)


def _key(target: Target) -> tuple[str, int, Statistic]:
    return target.rule, target.analysis, target.statistic


def audit_entry(target: Target, residuals: Residuals, limits: Limits | None = None) -> AuditEntry:
    verdict = residuals.verdict(limits or limits_of(target.statistic))
    return {
        "rule": target.rule,
        "statistic": target.statistic,
        "analysis": target.analysis + 1,
        "fits": verdict.near_fits,
        "near_fits": verdict.near_fits,
        "bias": verdict.bias,
        "bias_se": verdict.bias_error,
        "spread": verdict.spread,
        "visible_bias": verdict.visible_bias,
        "passed": verdict.problem is None,
        "problem": verdict.problem,
    }


def _by_row(rows: Array, predicted: Array, observed: Array, variances: Array) -> _Seen:
    known = np.isfinite(predicted + observed)
    each = (values[known].tolist() for values in (predicted, observed, variances))
    return dict(zip(rows[known].tolist(), zip(*each, strict=True), strict=True))


def _residuals(target: Target, seen: _Seen) -> Residuals:
    return Residuals(target.z, *np.reshape(list(seen.values()), (-1, 3)).T)
