"""How wide the posterior is in simulated trials that have just the real trial's evidence."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from seqstan.arrays import Array
from seqstan.monitoring.axis import Axis
from seqstan.monitoring.recalculation import Trialled
from seqstan.simulation.own_fits import OwnFits

NORMAL_WIDTH = 2 * ndtri(0.975)  # of a 95% interval, in sds
_NEAREST = 0.1  # the share of a scenario's trials whose widths the surrogate gives
_FITS = 80  # in all, where Stan must give them
_AS_NEAR = 0.3  # in probits: a scenario whose nearest trial is farther off has no say


class Widths(NamedTuple):
    """By scenario, the posterior's `sds`, the `scatter` of their logs, and their relative error."""

    sds: Array
    scatter: Array
    error: float


def sds_of(axis: Axis, quantiles: Array) -> Array:
    """The sds of the effect, from each row of delta's three quantiles."""
    return np.ptp(axis.effect(quantiles[:, ::2]), axis=1) / NORMAL_WIDTH


def widths(
    axis: Axis, trials: Trialled, analysis: int, effects: Array, gaps: Mapping[str, Array]
) -> Widths:
    """`gaps` are by scenario: each trial's probit less the real one's.

    A scenario that gives next to no such trials takes the values of its neighbour.
    """
    (group,), (builder,) = trials.simulated.groups, trials.tables.builders
    least = np.array([np.abs(each).min() for each in gaps.values()])
    is_known = least <= least.min() + _AS_NEAR
    names = [name for name, known in zip(gaps, is_known, strict=True) if known]

    def nearest(name: str, number: float) -> tuple[Array, Array]:
        near = np.argsort(np.abs(gaps[name]))[: round(number)]
        return group.scenarios[name].rows[analysis, near], gaps[name][near]

    def from_surrogate(name: str) -> tuple[float, float]:
        rows, own = nearest(name, _NEAREST * len(gaps[name]))
        logs = np.log(sds_of(axis, group.quantiles(analysis, rows)))
        terms = np.vander(own, 2 + group.discrete, increasing=True)
        fitted = np.linalg.lstsq(terms, logs)[0]
        return fitted[0], float(np.std(logs - terms @ fitted))

    # Only summaries, on the model's own scale, are sure to carry a standard error.
    if builder.job.features == "summaries" and axis.scale == builder.job.model.delta_scale:
        (logs, scatter), error = np.transpose(list(map(from_surrogate, names))), 0.0
    else:
        rows = np.array([nearest(name, _FITS / len(names))[0] for name in names])
        distinct, back = np.unique(rows, return_inverse=True)
        each = np.log(sds_of(axis, OwnFits(builder).quantiles(analysis, distinct)))[back.ravel()]
        terms, sound = np.vander(effects[is_known], 2), np.isfinite(each)
        by_row = terms.repeat(rows.shape[1], axis=0)[sound]
        fitted = np.linalg.lstsq(by_row, each[sound])[0]
        logs, scatter = terms @ fitted, np.full(len(names), np.std(each[sound] - by_row @ fitted))
        error = float(scatter[0] * (3 / sound.sum()) ** 0.5)  # that of a line near its ends
    logs, scatter = (np.interp(effects, effects[is_known], each) for each in (logs, scatter))
    return Widths(np.exp(logs), scatter, error)
