"""Discrete outcomes near a threshold: fits of their own, sharpened until their side is known.

One whose side stays unknown is a close call, and counts as equal to the threshold.
"""

import math
from collections.abc import Callable, Collection

import numpy as np

from seqstan.arrays import Array, rows_among
from seqstan.logits import logit_to_probit
from seqstan.simulation.base import Focus, Ties
from seqstan.simulation.builder import Builder, Order
from seqstan.simulation.training import Aim, Trainer
from seqstan.surrogate import selection
from seqstan.surrogate.settings import BLUR, limits_of

_ROUNDS = 12  # for likely outcomes; a table's boundary takes as many as it needs
# One line in so many goes first, and teaches the regression where the others' boundaries lie.
_SCOUTED, _SCOUTING_ROUNDS = 6, 2
_ROWS_PER_ROUND = 150
_SHARPENINGS = 4  # of one posterior, after which the engine has done what it can
_LONGEST_FIT = 40_000
_GROWTH = 7  # at most, in one round, since an outcome may come clear long before the end
_EXACT = 3e-4  # in probits: an outcome this close is all but surely tied by symmetry
_REACH = 2  # sds of the futures' control rate, beyond the least plausible interim counts
_HEAVY = 0.02  # of a threshold's rarer side: one future this likely moves a probit by about 0.01
_MOST_OUTCOMES = 200_000
_MOST_LINES = 3000  # over all analyses, each of which costs some fits


def add_grids(builder: Builder, predictive: Collection[int]) -> None:
    """For counts with set arm sizes, add every treatment count at each plausible control count."""
    grids, reach = [], [1.0, 0.0]
    for t, index in enumerate(builder.indexes):
        arms = index.tallies.shape[1] // 2
        rows = rows_among(*(s.rows[t] for s in builder.scenarios.values()))
        responses, sizes = np.hsplit(index.tallies[rows], [arms])
        if not (arms and rows.size) or np.ptp(sizes, axis=0).any():
            return
        ranges = [np.arange(each.min(), each.max() + 1) for each in responses.T]
        if arms > 1:
            size, seen = sizes[0, 1], ranges[1][[0, -1]]
            if t == builder.last:  # the interims' predictions rest on it, as far as they reach
                ends = np.array([min(reach[0] * size, seen[0]), max(reach[1] * size, seen[1])])
                ranges[1] = np.arange(max(int(ends[0]), 0), min(int(ends[1]), size) + 1)
            elif t in predictive and size:
                rates = seen / size
                spread = _REACH * np.sqrt(
                    (rates * (1 - rates)).clip(0.05) * (1 - builder.information[t]) / size
                )
                reach = [min(reach[0], rates[0] - spread[0]), max(reach[1], rates[1] + spread[1])]
        if math.prod(map(len, ranges[1:])) * sizes[0, 0] < _MOST_OUTCOMES or arms == 1:
            ranges[0] = np.arange(sizes[0, 0] + 1)
        if arms > 1 and math.prod(map(len, ranges)) > _MOST_OUTCOMES:
            return
        counts = np.stack(np.meshgrid(*ranges), axis=-1).reshape(-1, len(ranges[0]), arms)
        grids.append(np.concatenate([counts, np.broadcast_to(sizes[0], counts.shape)], axis=-1))
    for t, grid in enumerate(grids if sum(map(len, grids)) <= _MOST_LINES else []):
        builder.add_grid(t, grid)


def refine(trainer: Trainer, is_open: Callable[[Ties], bool] = lambda ties: True) -> None:
    """Settle the outcomes in doubt, and find anew those ties that are open.

    Posterior probabilities come first, since the predictive ones rest on the last. Where those then
    turn out to hang on single futures, both are settled again with fits of these.
    """
    builder = trainer.builder
    if not any(map(builder.is_discrete, range(builder.last + 1))):
        return
    heavy = np.empty(0, int)
    while True:
        builder.ties = [ties for ties in builder.ties if not is_open(ties)]
        unfitted, known = 0, len(heavy)
        for predictive in (False, True) if builder.has_futures else (False,):
            focus, aims = _settled(trainer, predictive, heavy)
            for aim in aims if not focus.calibrating else []:
                builder.ties.append(_ties(builder, aim))
                unfitted += int(np.sum(~aim.estimates.fitted[_boundary(builder, aim)]))
                if predictive:
                    heavy = np.union1d(heavy, _heavy_futures(builder, aim, focus.final))
        if len(heavy) == known:
            break
    warning = (
        f"Stan could not fit {unfitted} outcome(s) beside a boundary of the table of counts, whose "
        "decisions therefore rest on the regression. Check them with `analyze`."
    )
    trainer.warnings += [warning] if unfitted else []


def _settled(trainer: Trainer, predictive: bool, heavy: Array) -> tuple[Focus, list[Aim]]:
    """Fit until no outcome is in doubt, and give the aims as they then stand."""
    builder, round_ = trainer.builder, 0
    most = len(builder.own_fits) + builder.effort.settling_fits
    while True:
        _, focus, aims = trainer.aims(predictive)
        aims = [aim for aim in aims if aim.estimates.discrete]
        rows = int(min((most - len(builder.own_fits)) / max(len(aims), 1), _ROWS_PER_ROUND))
        each = (_orders(trainer, aim, focus.calibrating, round_, rows, heavy) for aim in aims)
        orders = [order for own in each for order in own]
        if not orders and (round_ >= _SCOUTING_ROUNDS or not _is_scouted(builder)):
            return focus, aims
        builder.fit(orders)
        round_ += 1


def _heavy_futures(builder: Builder, aim: Aim, final: float) -> Array:
    """The last rows near their threshold on which a printed or a real decision may turn.

    Nearness is not judged by the regression's error, which rare outcomes exceed a hundredfold.
    """
    simulation, target, z = builder.simulation(), aim.target, float(logit_to_probit(final))
    futures = simulation.analyses[target.analysis].futures_for(target.statistic)
    assert futures is not None
    deciding = _boundary(builder, aim) if builder.scenarios else futures.parents
    if deciding.size:
        unclear = selection.unclear(aim.estimates, target.z, limits_of(target.statistic).clear)
        unclear &= ~builder.indexes[target.analysis].is_foreign
        deciding = np.union1d(deciding, np.flatnonzero(unclear))
    lengths = np.diff(futures.starts)
    totals = np.add.reduceat(futures.counts, futures.starts[:-1], dtype=float)
    least = np.where(np.isin(futures.parents, deciding), _HEAVY * selection.tail(target.z), np.inf)
    rows = np.unique(futures.rows[futures.counts > np.repeat(least * totals, lengths)])
    last = simulation.last_success(z)
    rows = rows[np.abs(last.z[rows] - z) < BLUR + 5 * last.error[rows]]
    return np.setdiff1d(rows, builder.grids[-1])


def _is_scouted(builder: Builder) -> bool:
    return max(map(len, builder.grids)) > _SCOUTED


def _boundary(builder: Builder, aim: Aim, step: int = 1) -> Array:
    grid = builder.grids[aim.target.analysis]
    grid = grid[np.linspace(0, len(grid) - 1, -(-len(grid) // step)).round().astype(int)]
    return selection.at_boundary(aim.estimates, aim.target.z, grid) if grid.size else grid.ravel()


def _orders(
    trainer: Trainer, aim: Aim, calibrating: bool, round_: int, most_rows: int, heavy: Array
) -> list[Order]:
    builder, estimates, target = trainer.builder, aim.estimates, aim.target
    limits, grid = limits_of(target.statistic), builder.grids[target.analysis]
    unclear = selection.unclear(estimates, target.z, limits.clear)
    # Refining a row cannot mend what it inherits.
    open_ = ~estimates.fitted | (estimates.error > limits.least_error)
    open_ &= ~estimates.fitted | (estimates.error > estimates.whole_error / 2)
    tried = builder.fits[target.analysis].tried(target.statistic)
    open_[[row for row in tried if _is_spent(builder, aim, row)]] = False
    wanted = np.zeros(len(open_), bool)
    scouting = len(grid) > _SCOUTED and round_ < _SCOUTING_ROUNDS
    if round_ < _ROUNDS and not scouting:
        tied = unclear & (not calibrating)
        rows = selection.in_doubt(estimates, target.z, aim.masses, aim.goals, tied, open_)
        wanted[rows[: max(most_rows, 0)]] = True
    edge = _boundary(builder, aim, _SCOUTED if scouting else 1)
    if target.analysis == builder.last and target.rule == "success" and not scouting:
        edge, grid = np.append(edge, heavy), np.append(grid, heavy)
    wanted[edge] |= ~estimates.fitted[edge]
    tabled = np.zeros(len(open_), bool)
    # Sharp fits part all but true ties cheaply, and a false one would pass into the predictions.
    enough = limits.tabled_error
    if builder.simulation().sharp and not aim.predictive:
        enough = limits.least_error
    tabled[grid] = unclear[grid] & (estimates.error[grid] > enough)
    orders = []
    for row in np.flatnonzero((wanted | tabled) & open_).tolist():
        floor = limits.least_error if wanted[row] else enough
        error = max(abs(estimates.expected[row] - target.z) / (limits.clear + 1), 0.9 * floor)
        orders.append(_sharper(trainer, aim, row, float(error)))
    return orders


def _is_spent(builder: Builder, aim: Aim, row: int) -> bool:
    fits, effort = builder.fits[aim.target.analysis].by_row[row], builder.effort
    if not aim.estimates.fitted[row]:
        return True  # its fit failed
    if aim.predictive:
        return (
            sum(fit.request.futures_for(aim.target.statistic) for fit in fits)
            >= effort.most_futures
        )
    if fits[-1].summary.sharp:
        return sum(not fit.request.futures for fit in fits) > _SHARPENINGS
    return sum(fit.request.draws for fit in fits) >= effort.most_draws


def _sharper(trainer: Trainer, aim: Aim, row: int, error: float) -> Order:
    """A further fit, on the way to that standard error."""
    order, now = trainer.order_for(aim, row), float(aim.estimates.error[row])
    if not aim.estimates.fitted[row]:
        return order
    fits = trainer.builder.fits[order.analysis].by_row[row]
    growth = float(np.clip((now / error) ** 2 - 1, 0.5, _GROWTH))
    if aim.predictive:
        had = sum(fit.request.futures_for(order.predicts) for fit in fits)
        futures = min(round(growth * had), trainer.builder.effort.most_futures - had)
        return order._replace(futures=max(futures, order.futures))
    if fits[-1].summary.sharp:
        return order._replace(tolerance=float(np.clip(error, now / 10, now / 2)))
    return order._replace(
        draws=min(round(growth * sum(f.request.draws for f in fits)), _LONGEST_FIT)
    )


def _ties(builder: Builder, aim: Aim) -> Ties:
    """A rough fit of an unlikely outcome was never refined, and keeps its own value."""
    estimates, target, limits = aim.estimates, aim.target, limits_of(aim.target.statistic)
    unclear = selection.unclear(estimates, target.z, limits.clear)
    rows = np.flatnonzero(unclear & ~builder.indexes[target.analysis].is_foreign)
    refined = estimates.error[rows] <= np.maximum(
        limits.tabled_error, estimates.whole_error[rows] / 2
    )
    spent = [_is_spent(builder, aim, row) for row in rows.tolist()]
    rows = rows[np.logical_or(refined, spent)]
    gaps = np.abs(estimates.expected[rows] - target.z)
    exact = np.maximum(gaps, estimates.whole_error[rows]) < _EXACT
    assert target.rule != "allocation"
    return Ties(target.rule, target.statistic, target.analysis, target.z, rows, exact)
