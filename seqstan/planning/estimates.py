"""How well delta is estimated at the analysis where a comparison is decided."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.correction import Doubt, Outcomes
from seqstan.calibration.performance import Figures
from seqstan.calibration.policy import ScenarioRun
from seqstan.calibration.status import Status
from seqstan.planning.aspects import Surrogated
from seqstan.results.records import EstimateRecord
from seqstan.scales import from_scale
from seqstan.simulation.base import Simulation
from seqstan.simulation.sampled_trials import SampledTrials
from seqstan.simulation.stan_values import StanValues
from seqstan.surrogate.audit import Residuals

_ESTIMATED_QUESTIONS = 200_000
_INTERVAL_WIDTH = 3.92  # of 95%, in sds
_FIRST_MISS = 0.02  # in sds: the surrogate's error in a quantile, until Stan's fits show it
# A figure is withheld if the check leaves it a larger error: in coverage, and as a share of the
# RMSE or the width.
_KNOWN_COVERAGE, _KNOWN_SHARE = 0.02, 0.1


class Estimates:
    """The aspect of delta's posterior median and central 95% interval."""

    smooth = ("estimate error", "estimate square", "estimate width")

    def __init__(self, design: Surrogated) -> None:
        self._design = design
        self._groups = [v for v in design.values.values() if v.builder.subject.kind == "delta"]
        self._runs = [run for run in design.statuses if run.obeys]
        self._gaps: dict[ScenarioRun, Array] = {}
        self._misses = np.empty(0)

    def outcomes(self, run: ScenarioRun) -> Outcomes:
        if run not in self._runs:
            return {}
        status, truth = self._design.statuses[run], self._design.sample[run.scenario].delta
        trials = min(status.trials, _ESTIMATED_QUESTIONS // len(truth))
        quantiles = np.full((3, len(truth), trials), np.nan)
        for values in self._groups:
            group = values.surrogate
            _fill(
                quantiles,
                group,
                stopping_rows(group, run.scenario, status, trials),
                group.quantiles,
            )
        low, _, high = quantiles[..., : self._design.pool]
        gaps = np.minimum(*(np.abs(end - truth[:, : low.shape[1]]) for end in (low, high)))
        with np.errstate(all="ignore"):
            self._gaps[run] = np.nan_to_num(_INTERVAL_WIDTH * gaps / (high - low), nan=np.inf)
        return _outcomes(quantiles, truth[:, :trials])

    def doubts(self, run: ScenarioRun) -> dict[str, Doubt]:
        if run not in self._runs:
            return {}
        zeros, gaps = np.zeros(len(self._misses)), self._gaps[run].clip(max=1e6)
        residuals, weights = Residuals(0.0, zeros, self._misses, zeros), np.zeros(self._design.pool)
        weights[: gaps.shape[1]] = residuals.doubt(gaps, 0 if zeros.size else _FIRST_MISS).sum(
            axis=0
        )
        squares = {"estimate covers": residuals.crossing(gaps, _FIRST_MISS)}
        return {"coverage": Doubt(weights, np.arange(gaps.shape[1]), squares)}

    def checked(self, source: SampledTrials) -> dict[ScenarioRun, Outcomes]:
        shapes = {run: (3, *source.statuses[run].open.shape) for run in self._runs}
        quantiles = {run: np.full(shape, np.nan) for run, shape in shapes.items()}
        misses: list[Array] = []
        for values in self._groups:
            trials = source.trials[values.builder]
            group = replace(values.surrogate, scenarios={r.scenario: trials[r] for r in self._runs})
            rows = {r: stopping_rows(group, r.scenario, source.statuses[r]) for r in self._runs}
            stan = _fitted(values, np.hstack(list(rows.values())), misses)
            for run, own in rows.items():
                _fill(quantiles[run], group, own, stan)
        self._misses = (found := np.concatenate(misses or [np.empty(0)]))[np.isfinite(found)]
        truths = source.trials[self._design.tables.builders[0]]
        return {run: _outcomes(quantiles[run], truths[run].delta) for run in self._runs}


def stopping_rows(
    group: Simulation, scenario: str, status: Status, trials: int | None = None
) -> Array:
    """Shape (tables, questions): each one's row in the table where it was decided, or else -1."""
    is_followed = status.closed & (status.left >= status.ended)
    is_followed &= ~(status.dropped & (status.left == status.ended))
    size = (status.trials if trials is None else trials) * len(group.subject.comparisons)
    stopped = group.by_question(np.where(is_followed, status.policy.last, status.decided_at))[:size]
    each = (group.deciding_rows(scenario, t, status)[:size] for t in range(len(group.analyses)))
    return np.array([np.where(stopped == t, rows, -1) for t, rows in enumerate(each)])


def _fill(
    into: Array, group: Simulation, rows: Array, quantiles_of: Callable[[int, Array], Array]
) -> None:
    """Write the group's quantiles into an array of shape (3, comparisons, trials)."""
    found, comparisons = np.full((rows.shape[1], 3), np.nan), list(group.subject.comparisons)
    for t, own in enumerate(rows):
        distinct, position = np.unique(own[own >= 0], return_inverse=True)
        if distinct.size:
            found[own >= 0] = quantiles_of(t, distinct)[position].clip(-1e30, 1e30)
    into[:, comparisons] = found.reshape(-1, len(comparisons), 3).T


def _fitted(values: StanValues, rows: Array, misses: list[Array]) -> Callable[[int, Array], Array]:
    """Stan's quantiles for those rows. The surrogate's errors at the ends join `misses`, in sds."""
    group, found = values.surrogate, {}
    for t, own in enumerate(np.unique(each[each >= 0]) for each in rows):
        stan = from_scale(group.delta_scale, values.fits.quantiles(t, own))
        if (known := own < len(group.analyses[t].table)).any():
            guess = group.quantiles(t, own[known])
            stan[known] = np.where(np.isnan(stan[known]), guess, stan[known])
            with np.errstate(all="ignore"):
                scores = (
                    _INTERVAL_WIDTH * (stan[known] - guess) / np.abs(guess[:, 2:] - guess[:, :1])
                )
            misses.append(scores[:, ::2].ravel())
        found[t] = own, stan
    return lambda t, wanted: found[t][1][np.searchsorted(found[t][0], wanted)]


def _outcomes(quantiles: Array, truth: Array) -> Outcomes:
    """Each is 0 for a comparison that has no estimate."""
    low, median, high = quantiles
    error = np.nan_to_num(median - truth)
    return {
        "estimate exists": ~np.isnan(median - truth),
        "estimate error": error,
        "estimate square": error**2,
        "estimate covers": (low <= truth) & (truth <= high),
        "estimate width": np.nan_to_num(high - low),
    }


def estimate_record(figures: Figures, comparison: int) -> EstimateRecord | None:
    """A comparison's figures, with None for those that are not known well enough."""
    if "estimate exists" not in figures.means or not (
        share := figures.means["estimate exists"][comparison]
    ):
        return None

    def of(name: str) -> tuple[float, ...]:
        """The mean, its standard error, and what the check added to that."""
        each = (figures.means, figures.errors, figures.added)
        return tuple(float(v[name][comparison] / share) if name in v else 0.0 for v in each)

    square, *errors = of("estimate square")
    rmse = max(square, 1e-300) ** 0.5
    width = of("estimate width")
    found = {
        "bias": (*of("estimate error"), _KNOWN_SHARE * rmse),
        "rmse": (rmse, *(error / (2 * rmse) for error in errors), _KNOWN_SHARE * rmse),
        "coverage": (*of("estimate covers"), _KNOWN_COVERAGE),
        "width": (*width, _KNOWN_SHARE * width[0]),
    }
    record = {}
    for name, (mean, error, added, most) in found.items():
        record[name], record[f"{name}_se"] = (mean, error) if added <= most else (None, None)
    return record  # type: ignore[return-value]
