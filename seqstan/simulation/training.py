"""Teaching the surrogate: rounds of Stan fits, each placed by what the earlier ones showed."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import SeqstanError
from seqstan.simulation.base import FindFocus, Focus, Simulation, Target
from seqstan.simulation.builder import Builder, Order
from seqstan.simulation.nested import fit_every_data_set
from seqstan.surrogate import selection
from seqstan.surrogate.base import Estimates
from seqstan.surrogate.settings import NEAR, PREDICTIONS, limits_of

MAX_REAL_FITS = 5000  # where the surrogate cannot serve; more would be an open-ended wait
_PROBES = 3  # fitted before all others, so that a model that Stan cannot fit fails at once
_USUAL_FEATURES = 20  # more take more first fits, in proportion
_FIRST_NEAR_FITS, _AT_A_NEW_SIZE = 24, 6
_MOST_INHERITED = 0.7  # of a table's first fits, at a new size that gets none near its thresholds
_ROUNDS = 4
_SMOOTH = 0.1  # in probits: with more scatter, fits are better spent on checking the figures
_LEARNT = 0.5  # of the scatter: a regression's own error then adds only an eighth to it
_RARE_FUTURES = 10  # that a fit of a discrete outcome should expect beyond the threshold

_Place = tuple[str, str, int]  # a threshold's rule, statistic and analysis


@dataclass(frozen=True)
class Aim:
    """A target as things now stand. `goals` are the errors allowed for each of `masses`."""

    target: Target
    estimates: Estimates
    masses: Array
    goals: Array

    @property
    def predictive(self) -> bool:
        return self.target.statistic in PREDICTIONS

    @property
    def is_limited_by_features(self) -> bool:
        """Whether most of its error is what the features leave out, which no fit can teach."""
        rows = np.flatnonzero(np.abs(self.estimates.z - self.target.z) < 1)[:1000]
        if self.predictive or not rows.size:
            return False
        scatter = np.median(self.estimates.error[rows])
        return bool(scatter > _SMOOTH and self.estimates.shifts(rows).std() < _LEARNT * scatter)


def _no_focus(simulation: Simulation, predictive: bool) -> Focus:
    return Focus([], 0.0)


class Trainer:
    """Chooses one builder's training fits. `predictive` lists the analyses that need futures.

    `focus` says where the thresholds lie, given the trials as they are estimated so far.
    `warnings` gathers what teaching has found.
    """

    def __init__(
        self, builder: Builder, predictive: Collection[int], focus: FindFocus = _no_focus
    ) -> None:
        self.builder, self.predictive, self.focus = builder, predictive, focus
        self.rng = builder.job.rng("selection")
        self.warnings: list[str] = []
        self.screened: set[int] = set()
        self.compared: set[int] = set()
        self.abandoned: Builder | None = None  # of the same trials, with other features
        self._near: Counter[_Place] = Counter()
        self._thresholds: dict[_Place, float] = {}
        self._explored: Counter[int] = Counter()
        self._inherited: dict[int, float] = {}  # the share of a table's first fits that it has
        self._inherited_near: dict[_Place, tuple[int, float, int]] = {}  # n, threshold and fits

    def inherit(self, earlier: "Trainer", alike: float) -> None:
        """Before any trial, take over its fits. A share `alike` of the scenarios were its own."""
        share, first = self.builder.inherit(earlier.builder), self.builder.effort.first_fits
        self.screened = set(earlier.screened) if alike == 1 else set()
        # Fits at one size cannot tell a feature from its product with a power of the size.
        is_blind = earlier.builder.job.n != self.builder.job.n and not self.builder.effort.near_fits
        for t, fits in earlier._explored.items():
            self._inherited[t] = alike * min(
                share * fits / first, _MOST_INHERITED if is_blind else 1
            )
        for place, z in earlier._thresholds.items() if alike else ():
            fits = round(share * earlier._near[place])
            self._inherited_near[place] = earlier.builder.job.n, z, fits

    def explore(self, analyses: Iterable[int] | None = None) -> bool:
        """Fit all over the data sets of those analyses, and then over their futures.

        A table that has had enough such fits is left alone. Returns whether any was not.
        """
        builder, reused, lacking = self.builder, 0, 0.0
        orders: list[Order] = []
        if builder.effort.nested:
            fit_every_data_set(builder, self.predictive)
            return False
        for t in range(builder.last + 1) if analyses is None else analyses:
            if self.abandoned and not self._explored[t] and t not in self.predictive:
                self._explored[t] = builder.reuse(self.abandoned, t)
                reused, lacking = reused + self._explored[t], 1.0
            if self._explored[t] < builder.effort.first_fits // 2:
                own, share = self._first_orders(t)
                orders, lacking = orders + own, max(lacking, share)
        is_new, probes = (
            bool(orders or reused or lacking) or analyses is None,
            _PROBES * (len(builder.own_fits) < _PROBES),
        )
        builder.fit(orders[len(orders) - probes :] if probes < len(orders) else orders)
        builder.fit(orders[: max(len(orders) - probes, 0)])
        if is_new:
            followed = self._spread(builder.last, builder.seen_followed(), lacking)
            builder.fit(Order(builder.last, int(row)) for row in followed.tolist())
        if (analyses is None or any(o.futures for o in orders)) and (
            m := builder.future_masses()
        ).any():
            seen = self.rng.choice(len(m), 10_000, p=m / m.sum())
            share = 0.5 if builder.scenarios and not analyses else 1
            rows = self._spread(builder.last, seen, share * (lacking if builder.scenarios else 1))
            builder.fit(Order(builder.last, int(row)) for row in rows.tolist())
        self.fit_undescribed()
        return is_new

    def explore_among(self, t: int, rows: Sequence[Array], share: float) -> None:
        """Fit all over those rows of a table, with that share of its first fits."""
        seen = np.concatenate([np.empty(0, int), *rows])
        chosen, builder = self._spread(t, seen[seen >= 0], share), self.builder
        builder.fit(o for row in chosen for o in builder.first_orders(t, row, t in self.predictive))

    def _first_orders(self, t: int) -> tuple[list[Order], float]:
        """A table's first fits, and what share they are of those that a new table would get."""
        builder, seen = self.builder, self.builder.seen(t)
        if not seen.size:
            return [], 0.0
        had = self._inherited.pop(t, 0.0)
        rows = self._spread(t, seen, 1 - had)
        self._explored[t] += len(rows) + round(had * builder.effort.first_fits)
        orders = [o for row in rows for o in builder.first_orders(t, row, t in self.predictive)]
        # Some trials' draws are stored, even if the surrogate has nothing to learn from them.
        others = np.setdiff1d(seen[: 4 * builder.effort.kept_fits], rows)
        others = others[: max(builder.effort.kept_fits - len(rows), 0)] if had else others[:0]
        return orders + [Order(t, int(row)) for row in others], (1 - had) * bool(rows.size)

    def _spread(self, t: int, seen: Array, share: float) -> Array:
        if not (seen.size and share):
            return seen[:0]
        builder = self.builder
        features, tried = builder.indexes[t].features, builder.fits[t].tried()
        varying = np.count_nonzero(np.nan_to_num(features[seen[:1000]]).std(axis=0))
        count = builder.effort.first_fits * max(1, varying / _USUAL_FEATURES)
        return selection.spread(features, seen, tried, round(share * count), self.rng)

    def order_for(self, aim: Aim, row: int) -> Order:
        """The fit that teaches a row's value for that aim. Only prediction needs futures."""
        futures, z = self.builder.effort.futures * aim.predictive, aim.target.z
        if futures and aim.estimates.discrete:
            needed = round(_RARE_FUTURES / selection.tail(z))
            futures = max(futures, min(needed, self.builder.effort.most_futures // 10))
        predicts = aim.target.statistic if aim.predictive else "predictive"
        order = Order(aim.target.analysis, int(row), futures, predicts=predicts)
        if aim.predictive or aim.estimates.discrete:
            return order
        scatter = float(aim.estimates.error[row])
        return order._replace(tolerance=self.builder.effort.tolerance_beside(scatter))

    def aims(self, predictive: bool | None = None) -> tuple[Simulation, Focus, list[Aim]]:
        """The present aims: all of them, or only those that are `predictive` or are not."""
        builder, effort, found = self.builder, self.builder.effort, []
        simulation = builder.simulation()
        focus = self.focus(simulation, predictive is not False)
        for target in focus.targets:
            if predictive not in (None, target.statistic in PREDICTIONS):
                continue
            estimates = simulation.estimates(target.statistic, target.analysis, focus.final)
            if estimates is None:
                continue
            masses = target.masses
            if target.analysis == builder.last and (futures := builder.future_masses()).any():
                masses = np.vstack([masses.reshape(-1, len(futures)), futures])
            chance = masses @ ((estimates.z >= target.z) == (target.rule != "failure"))
            sampling = np.sqrt((chance * (1 - chance)).clip(2 / effort.trials) / effort.trials)
            goals = limits_of(target.statistic).error_share * sampling / effort.strictness
            found.append(Aim(target, estimates, masses, goals))
        return simulation, focus, found

    def learn(self) -> None:
        """Fits near each threshold, until the regression's error there is small or all is spent."""
        most = self.builder.effort.near_fits
        for _ in range(_ROUNDS if most > _FIRST_NEAR_FITS else int(most > 0)):
            orders = []
            for aim in (aims := self.aims()[2]):
                key = (aim.target.rule, aim.target.statistic, aim.target.analysis)
                had = self._fits_near(key, aim)
                # Discrete outcomes in doubt get fits of their own, which is cheaper.
                is_begun = had >= _FIRST_NEAR_FITS
                if had >= most or (
                    is_begun and (aim.estimates.discrete or aim.is_limited_by_features)
                ):
                    continue
                count, excess = _FIRST_NEAR_FITS - had, np.ones(len(aim.goals))
                if is_begun:
                    errors = selection.shared_error(aim.estimates, aim.target.z, aim.masses)
                    excess = (errors / aim.goals) ** 2
                    wanted = np.clip(had * (excess.max() - 1), had / 2, 4 * had)
                    count = round(wanted) if excess.max() > 1 else 0
                rows = self.near_rows(aim, min(count, most - had), excess + excess.max() / 10)
                self._near[key] += min(count, most - had)
                orders += [self.order_for(aim, row) for row in rows]
            self.builder.fit(orders)
            if not orders or all(aim.estimates.discrete for aim in aims):
                return

    def _fits_near(self, place: _Place, aim: Aim) -> int:
        """Inherited ones count unless the threshold has moved. New outcomes need a few more."""
        if place in self._inherited_near:
            n, z, fits = self._inherited_near.pop(place)
            if aim.estimates.discrete and n != self.builder.job.n:
                fits = min(fits, _FIRST_NEAR_FITS - _AT_A_NEW_SIZE)
            self._near[place] = 0 if abs(z - aim.target.z) > 2 * NEAR else fits
        self._thresholds[place] = aim.target.z
        return self._near[place]

    def near_rows(self, aim: Aim, count: int, shares: Array | None = None) -> Array:
        """Choose rows without a fit, by chance, among the trials near the threshold."""
        shares = np.ones(len(aim.goals)) if shares is None else shares
        weights = selection.nearness(aim.estimates, aim.target.z, aim.masses, shares)
        weights[self.builder.fits[aim.target.analysis].tried(aim.target.statistic)] = 0
        return selection.drawn_by(weights, count, self.rng)

    def fit_undescribed(self) -> None:
        """A data set for which Stan found no mode has no features, so it gets a fit of its own."""
        builder = self.builder
        for t, index in enumerate(builder.indexes):
            rows = np.flatnonzero(np.isnan(index.features[:, :1]).any(axis=1))
            if len(rows := np.setdiff1d(rows, builder.fits[t].tried())) > MAX_REAL_FITS:
                raise SeqstanError(
                    f"Stan found no mode for {len(rows):,} data sets at analysis {t + 1}. Give the "
                    "model summaries."
                )
            each = (builder.first_orders(t, row, t in self.predictive) for row in rows.tolist())
            builder.fit(order for orders in each for order in orders)
