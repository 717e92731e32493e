"""From the fits made so far to probabilities for every trial."""

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import SeqstanError
from seqstan.logits import probit_between
from seqstan.models.shared.scales import from_scale
from seqstan.simulation.base import Analysis, Simulation
from seqstan.simulation.ledger import Fits, Ledger
from seqstan.simulation.predictive import Futures
from seqstan.surrogate.surface import Estimates, direct, smoothed
from seqstan.surrogate.tails import Evidence

MAX_BAD_SHARE = 0.25
_LEAST_SPREAD = 0.01
_LEAST_EFFICIENCY = 0.02
_QUANTILE_WEIGHT_CAP = 4000  # draws; beyond it the regression's own error dominates


class Assembly:
    """With `smooth`, a regression serves all rows. Without, each row needs a fit of its own."""

    def __init__(self, ledger: Ledger, precision: str, smooth: bool) -> None:
        self._ledger, self._job = ledger, ledger.job
        self._precision, self._smooth = precision, smooth
        self._remembered: dict[tuple[int, int], tuple[tuple[int, int], Estimates]] = {}

    @property
    def discrete(self) -> bool:
        return self.repeats_at(-1)

    def repeats_at(self, analysis: int) -> bool:
        """Whether trials often have the very same data at that analysis."""
        rows = next(iter(self._ledger.scenarios.values())).rows[analysis, :20_000]
        return len(np.unique(rows)) < len(rows) / 2

    def simulation(self, with_quantiles: bool = False) -> Simulation:
        ledger, spec = self._ledger, self._job.spec
        self._refuse_bad_fits()
        posterior = [self.probability(t, spec.hypothesis.interval) for t in range(len(ledger.fits))]
        own_bounds = spec.failure.interval if spec.failure and spec.failure.has_own_bounds else None
        analyses = [
            Analysis(
                posterior[t],
                None if own_bounds is None else self.probability(t, own_bounds),
                self._futures(t, posterior[-1]),
                self._quantiles(t) if with_quantiles else None,
                table.tallies,
            )
            for t, table in enumerate(ledger.tables)
        ]
        where = (self._job.n, self._job.stream, self._precision)
        return Simulation(*where, dict(ledger.scenarios), analyses, self.discrete)

    def probability(self, analysis: int, interval: tuple[float, float]) -> Estimates:
        lower, upper = (self._above(analysis, b) if np.isfinite(b) else None for b in interval)
        if upper is None:
            assert lower is not None
            return lower
        if lower is None:
            return Estimates(-upper.z, upper.error, upper.common[::-1])
        z = probit_between(lower.z.astype(float), upper.z.astype(float)).astype(np.float32)
        error = np.where(lower.z < -upper.z, lower.error, upper.error)
        return Estimates(z, error, np.maximum(lower.common, upper.common[::-1]))

    def evidence(self, fits: Fits, bound: float, chosen: Array) -> Evidence:
        """Of delta exceeding `bound`, fit by fit."""
        column = self._job.bounds.index(bound)
        # One fit's ESS is noisy and moves with its estimate, so like fits share their efficiency.
        efficiency = np.maximum(fits["ess"] / fits["draws"].clip(1), _LEAST_EFFICIENCY)
        for level in np.unique(fits["level"][fits["usable"]]):
            alike = fits["usable"] & (fits["level"] == level)
            efficiency[alike] = np.median(efficiency[alike])
        share, z = fits["share"][chosen, column], fits["z"][chosen, column]
        return Evidence(fits["row"][chosen], share, z, (efficiency * fits["draws"])[chosen])

    def trusted(self, fits: Fits) -> Array:
        """A regression can do without a bad fit. Its trial alone has nothing better."""
        return fits["problem"] == "" if self._smooth else fits["usable"]

    def _refuse_bad_fits(self) -> None:
        for analysis, fits in enumerate(self._ledger.fits, start=1):
            bad = fits["problem"][fits["problem"] != ""]
            if len(bad) > MAX_BAD_SHARE * len(fits):
                raise SeqstanError(
                    f"{len(bad)} of {len(fits)} Stan fits at analysis {analysis} (n = "
                    f"{self._job.n}) stayed bad after harder tries; in the first, {bad[0]}. No "
                    "design can rest on them. Reparameterise the model, or give it firmer priors."
                )

    def _least_spread(self, analysis: int) -> float:
        """Where single outcomes are likely, each is worth its own fits, however smooth the rest."""
        rows = [scenario.rows[analysis, :20_000] for scenario in self._ledger.scenarios.values()]
        heaviest = max(np.bincount(r).max() - 1 for r in rows) / len(rows[0])
        return float(np.hypot(_LEAST_SPREAD, 0.7 * min(heaviest, 0.15)))

    def _above(self, analysis: int, bound: float) -> Estimates:
        table, fits = self._ledger.tables[analysis], self._ledger.fits[analysis]
        column, state = self._job.bounds.index(bound), (len(table), len(fits))
        known = self._remembered.get((analysis, column))
        if known is None or known[0] != state:
            evidence = self.evidence(fits, bound, self.trusted(fits)).pooled()
            if self._smooth:
                bounds = (self._job.scaled_bounds[column],)
                found = smoothed(table.features, bounds, evidence, self._least_spread(analysis))
            else:
                found = direct(len(table), evidence)
            known = self._remembered[analysis, column] = (state, found)
        return known[1]

    def _futures(self, analysis: int, final: Estimates) -> Futures | None:
        fits = self._ledger.fits[analysis]
        if not fits.futures:
            return None
        trusted = self.trusted(fits)
        positions = sorted((p for p in fits.futures if trusted[p]), key=lambda p: fits["row"][p])
        rows, entry = np.unique(fits["row"][positions], return_inverse=True)
        counts = np.bincount(entry, [len(fits.futures[p]) for p in positions]).astype(int)
        job = self._job
        bounds = zip(job.bounds, job.scaled_bounds, strict=True)
        return Futures(
            self._ledger.tables[analysis].features,
            tuple(scaled for bound, scaled in bounds if bound in job.spec.hypothesis.interval),
            rows,
            counts,
            np.concatenate([final.z[fits.futures[p]] for p in positions]),
            2 * self._least_spread(analysis) if self._smooth else None,
            final.common * float(np.median(final.error)),
        )

    def _quantiles(self, analysis: int) -> Array:
        from seqstan.surrogate.regression import Regression

        table, fits = self._ledger.tables[analysis], self._ledger.fits[analysis]
        chosen = self.trusted(fits)
        rows, values = fits["row"][chosen], fits["quantiles"][chosen]
        quantiles = np.full((len(table), 3), np.nan, dtype=np.float32)
        quantiles[rows] = values
        known = ~np.isnan(table.features[rows, 0])
        if self._smooth and known.any():
            rows, values, draws = rows[known], values[known], fits["draws"][chosen][known]
            # Measured from the estimate in standard errors, quantiles hardly vary.
            centre, unit = table.features[:, :1], np.exp(table.features[:, 1:2])
            values = (values - centre[rows]) / unit[rows]
            width = np.maximum(values[:, 2] - values[:, 0], 1e-12)
            weights = np.minimum(draws, _QUANTILE_WEIGHT_CAP) / width**2
            regression = Regression.best(table.features[rows], (), values, weights)
            fitted = centre + unit * regression(np.nan_to_num(table.features))
            quantiles = np.where(np.isnan(fitted), quantiles, fitted)
        return (
            from_scale(self._job.model.delta_scale, quantiles.astype(float))
            .clip(-1e30, 1e30)
            .astype(np.float32)
        )
