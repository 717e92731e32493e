"""A design's trials written out patient by patient in NumPy, with none of seqstan.

Each arm has a normal posterior of its own, for a mean, a log odds or a log hazard. That is exact
for normal outcomes with a known sd, and holds in large samples for the other models.
"""

import math
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import special
from scipy.special import expit, ndtr, ndtri

from tests.pairs.features import is_ratio

_NODES, _WEIGHTS = special.roots_hermitenorm(24)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_GOLDEN = (5**0.5 - 1) / 2
_CUTS = special.logit(np.linspace(0, 1, 6))
_VAGUE = 1e-12  # a precision


class PlainTrials:
    """`spec` is a dict. `sizes` and the shared `thresholds`, by rule, have an entry per analysis.

    Arrays are by trial and arm. `won` and `lost` are the analyses, from 0, at which an arm
    succeeded or was dropped, and infinite otherwise. `looks` has what each analysis saw.
    """

    def __init__(self, spec, scenario, sizes, thresholds, trials, obeys=True):
        self.spec, self.sizes, self.thresholds, self.trials = spec, sizes, thresholds, trials
        self.model, self.arms = spec["model"]["name"], spec["model"]["arms"]
        self.best, self.last = "best" in spec["hypothesis"], len(sizes) - 1
        self.control = np.array(self.arms) == "control"
        self.judged = self.best | ~self.control
        self.link = math.log if is_ratio(self.model) else float
        self.truth = np.array(
            [
                0 if a == "control" and is_ratio(self.model) else self.link(scenario[a])
                for a in self.arms
            ]
        )
        self.delta = self.truth - self.truth @ self.control
        self._draw_patients(scenario, np.random.default_rng(7))
        self._run([name for name in ("success", "failure")[: 1 + obeys] if name in spec])

    # Patients

    def _draw_patients(self, scenario, rng):
        accrual, analyses = self.spec.get("accrual", {}), self.spec["analyses"]
        places = np.arange(accrual.get("patients", self.sizes[-1]))
        shape = (self.trials, len(places))
        self.entry = (places + 1) / accrual.get("rate", 1)
        self.visits = self.spec["model"].get("visits", [accrual.get("delay", 0)])
        # Steps of the golden ratio fill each arm's share as evenly as blocks do.
        self.ticket = (rng.random((self.trials, 1)) + places * _GOLDEN).astype("f") % 1
        if analyses.get("randomization") == "simple":
            self.ticket = rng.random(shape, "f")
        ratios = analyses.get("allocation", [":".join("1" * len(self.arms))] * len(self.sizes))
        plan = np.array([ratio.split(":") for ratio in ratios], float)
        self.plan = plan / plan.sum(axis=1, keepdims=True)
        self.stage = np.searchsorted(
            np.array(self.sizes) * len(places) / self.sizes[-1], places, "right"
        )
        self.places = (
            "adaptive" if "adaptive" in analyses else analyses.get("dropped_places", "lost")
        )
        self.arm = np.zeros(shape, np.int8)
        self.rho = scenario.get("correlation", 0)
        self.early = rng.standard_normal(shape, "f") if self.rho else 0
        if self.model == "weibull":
            self.noise = rng.exponential(scenario["control_median"] / math.log(2), shape)
        else:
            self.noise = (
                rng.logistic(size=shape)
                if self.model == "ordinal"
                else rng.standard_normal(shape, "f")
            )

    def _allocate(self, weights, since):
        """Fill the places after the time `since`. One that nobody fills has the arm -1."""
        for stage, planned in enumerate(self.plan):
            shares = planned * (weights if self.places == "shared" else np.ones_like(weights))
            if self.places == "adaptive" and np.any(since):
                shares = weights
            edges = shares.cumsum(axis=1) / shares.sum(axis=1, keepdims=True).clip(1e-9)
            own = slice(*np.searchsorted(self.stage, [stage, stage + 1]))
            arm = sum(self.ticket[:, own] >= edge[:, None] for edge in edges.T[:-1])
            arm = np.where(np.take_along_axis(weights > 0, arm, axis=1), arm, -1)
            self.arm[:, own] = np.where(self.entry[own] > since + 1e-9, arm, self.arm[:, own])

    def _outcomes(self):
        truth = self.truth.astype("f")[self.arm]
        if self.model == "weibull":
            return self.noise / np.exp(truth)
        if self.model == "ordinal":
            return np.searchsorted(_CUTS, truth + self.noise)
        return truth + self.rho * self.early + (1 - self.rho**2) ** 0.5 * self.noise

    def _time_of(self, t):
        if self.model != "weibull":
            return np.full((1, 1), self.entry[self.sizes[t] - 1] + self.visits[-1])
        ends = np.sort(np.where(self.arm >= 0, self.entry + self._outcomes(), np.inf), axis=1)
        wanted = np.ceil(self.sizes[t] * (self.arm >= 0).mean(axis=1, keepdims=True) - 1e-9)
        return np.take_along_axis(ends, wanted.astype(int) - 1, axis=1)

    def _by_arm(self, included, values=True):
        values = np.broadcast_to(included * values, self.arm.shape)
        return np.column_stack(
            [(values * (self.arm == a)).sum(axis=1) for a in range(len(self.arms))]
        )

    # Posteriors

    def _posterior(self, enrolled, now):
        """Each arm's mean and variance."""
        y, seen = self._outcomes(), enrolled & (self.entry + self.visits[-1] <= now + 1e-9)
        count = self._by_arm(seen)
        if self.model == "weibull":
            events = self._by_arm(seen, self.entry + y <= now).clip(1e-6)
            exposure = self._by_arm(seen, np.minimum(y, now - self.entry)).clip(1e-6)
            mean = (special.digamma(events) - np.log(exposure)) * (count > 0)
            return mean, special.polygamma(1, events)
        if self.model == "ordinal":
            return _log_odds(np.stack([self._by_arm(seen, y == k) for k in range(1, 6)], axis=-1))
        mean, variance = self._by_arm(seen, y) / count.clip(1), 1 / count.clip(_VAGUE)
        if self.rho:  # the early visits of those who await the last one
            early = enrolled & (self.entry + self.visits[0] <= now + 1e-9)
            more = self._by_arm(early).clip(_VAGUE)
            shift = self._by_arm(early, self.early) / more - self._by_arm(
                seen, self.early
            ) / count.clip(1)
            return mean + self.rho * shift, (1 - self.rho**2) * variance + self.rho**2 / more
        precision = 1 / variance + self._prior_precision()
        return mean / variance / precision, 1 / precision

    def _prior_precision(self):
        prior = re.fullmatch(r"normal\(0, (.*)\)", self.spec.get("priors", {}).get("control", ""))
        return self.control / float(prior[1]) ** 2 if prior else 0

    def _contrast(self, posterior, estimand="delta"):
        """The mean and the sd of each arm's delta, or of its own mean."""
        (mean, variance), against = posterior, self.control * (estimand == "delta")
        return mean - (mean @ against)[:, None], np.sqrt(variance + (variance @ against)[:, None])

    def _above(self, posterior, lower, estimand="delta"):
        mean, sd = self._contrast(posterior, estimand)
        return ndtr((mean - lower) / sd)

    def _best(self, posterior, among):
        mean, sd, chances = posterior[0], np.sqrt(posterior[1]), np.zeros(among.shape)
        for arm in range(len(self.arms)):
            values = mean[:, arm, None, None] + sd[:, arm, None, None] * _NODES
            below = np.where(among[..., None], ndtr((values - mean[..., None]) / sd[..., None]), 1)
            chances[:, arm] = np.delete(below, arm, axis=1).prod(axis=1) @ _WEIGHTS
        return chances * among

    def _prediction(self, posterior, final_sizes):
        """The chance of meeting the last success rule with so many patients by arm."""
        (mean, variance), (join, criteria) = posterior, self._criteria("success")
        final = np.minimum(1 / (final_sizes.clip(_VAGUE) + self._prior_precision()), variance)
        spread = np.sqrt(variance - final).clip(1e-9)
        control = (mean @ self.control)[:, None] + (spread @ self.control)[:, None] * _NODES
        needs = []
        for estimand, lower, threshold in [
            ("delta", self._lower(), self._limit("success", self.last)),
            *criteria,
        ]:
            sd = self._contrast((mean, final), estimand)[1]
            need = (lower + ndtri(threshold) * sd)[..., None]
            needs.append(need + control[:, None] * (estimand == "delta"))
        need = (np.max if join is np.all else np.min)(needs, axis=0)
        return ndtr((mean[..., None] - need) / spread[..., None]) @ _WEIGHTS

    # Rules

    def _own(self, key, shared):
        return [self.spec.get("comparisons", {}).get(arm, {}).get(key, shared) for arm in self.arms]

    def _lower(self):
        return np.array(
            list(map(self.link, self._own("lower", self.spec["hypothesis"].get("lower", 1))))
        )

    def _limit(self, rule, t):
        each = (
            own[t] if isinstance(own, list) else own
            for own in self._own(rule, self.thresholds[rule])
        )
        return np.array(list(each), float)

    def _criteria(self, rule):
        table = self.spec.get(rule, {})
        each = table.get("or") or table.get("and", [])
        criteria = [
            (c.get("estimand", "delta"), self.link(c["lower"]), c["thresholds"]) for c in each
        ]
        return np.any if "or" in table else np.all, criteria

    def _meets(self, rule, t, look, among):
        """Mark the arms that meet the rule, and note how near any came to a threshold."""
        table, (join, criteria) = self.spec[rule], self._criteria(rule)
        if rule == "failure" and t == self.last and not table.get("at_last"):
            return np.zeros_like(among)
        if table.get("on") == "predictive" and t < self.last:
            closes = rule == "success" and table.get("stops") == "enrolment"
            own = self._prediction(look.posterior, look.enrolled if closes else look.final_sizes)
            criteria = criteria if rule == "failure" else []
        elif "lower" in table:
            own = self._above(look.posterior, self.link(table["lower"]))
        else:
            own = (
                self._best(look.posterior, among)
                if self.best
                else self._above(look.posterior, self._lower())
            )
        look.read[rule] = own
        pairs = [(own, self._limit(rule, t))]
        pairs += [(self._above(look.posterior, low, of), limit) for of, low, limit in criteria]
        for p, limit in pairs:
            gap = np.nan_to_num(np.abs(ndtri(p) - ndtri(limit)), nan=9)
            look.margin = np.minimum(look.margin, gap.min(axis=1, where=among, initial=9))
        met = [p >= limit if rule == "success" else p < limit for p, limit in pairs]
        if self.best and rule == "success":
            met[0] |= among.sum(axis=1, keepdims=True) == 1
        return join(met, axis=0) & among & (look.posterior[1] < 1e6)

    def _look(self, t, entered, now, open_):
        enrolled = self._by_arm(entered)
        staying = open_ | ~self.judged
        final = enrolled + staying * (np.diff([0, *self.sizes]) @ self.plan - enrolled).clip(0)
        if self.places == "shared":
            left = self.sizes[-1] - enrolled.sum(axis=1, keepdims=True)
            final = enrolled + left * staying / staying.sum(axis=1, keepdims=True).clip(1)
        return SimpleNamespace(
            posterior=self._posterior(entered, now),
            enrolled=enrolled,
            final_sizes=final,
            now=now,
            open=open_.copy(),
            read={},
            margin=np.full(self.trials, 9.0),
        )

    def _shares(self, posterior, staying):
        """Each arm's weight in the next stage."""
        if self.places != "adaptive":
            return staying.astype(float)
        rule = self.spec["analyses"]["adaptive"]
        appeal, raised = self._best(posterior, staying) ** rule["power"], np.zeros_like(staying)
        for _ in self.arms:
            free = appeal * ~raised
            left = 1 - rule["least"] * raised.sum(axis=1, keepdims=True)
            shares = np.where(
                raised, rule["least"], left * free / free.sum(axis=1, keepdims=True).clip(1e-99)
            )
            raised |= staying & (shares < rule["least"])
        return shares

    def _run(self, rules):
        shape, stops = (
            (self.trials, len(self.arms)),
            self.spec.get("success", {}).get("stops", "trial"),
        )
        rules = rules[::-1] if self.best else rules
        self.won, self.lost = np.full((2, *shape), np.inf)
        self.mean, self.sd, self.patients = np.full((3, *shape), np.nan)
        self.ended = np.zeros(self.trials, int)
        self.overturned, self.undecided = np.zeros((2, self.trials), bool)
        self.unmet, self.looks = np.zeros(shape, bool), []
        open_, weights, now = np.broadcast_to(self.judged, shape).copy(), np.ones(shape), 0
        for t in range(self.last + 1):
            running = open_.any(axis=1)
            self._allocate(np.where(running[:, None], weights, 1), now)
            now = self._time_of(t)
            entered = self.entry <= now + 1e-9
            self.looks.append(look := self._look(t, entered, now, open_))
            self.ended[running] = t
            self.patients[running] = look.enrolled[running]
            self._estimate(look, open_)
            look.closing = np.zeros(shape, bool)
            for rule in rules:
                met = self._meets(rule, t, look, open_ & ~look.closing)
                if rule == "success" and stops == "enrolment" and t < self.last:
                    look.closing = met
                else:
                    (self.won if rule == "success" else self.lost)[met], open_ = t, open_ & ~met
            won, closed = (self.won == t).any(axis=1), look.closing.any(axis=1)
            if t == self.last:
                self.unmet |= open_
            elif "accrual" in self.spec and self.model != "weibull" and "success" in rules:
                followed = self._look(t, entered, np.inf, open_)
                self._estimate(followed, awaiting := open_ & closed[:, None])
                for rule in rules if closed.any() else ():
                    met = self._meets(rule, self.last, followed, awaiting)
                    (self.won if rule == "success" else self.lost)[met] = (
                        t if rule == "success" else self.last
                    )
                    awaiting = awaiting & ~met
                self.unmet |= awaiting
                stopped = running & ((won & (stops != "arm")) | ~open_.any(axis=1))
                stands = self._meets("success", self.last, followed, look.open).any(axis=1)
                has_won = (self.won <= t).any(axis=1)
                self.overturned |= (closed & ~has_won) | (stopped & has_won & ~stands)
            open_ &= ~(closed | (won & (stops == "trial")))[:, None]
            look.goes_on = open_.any(axis=1) & (t < self.last)
            look.weights = weights = self._shares(look.posterior, open_ | ~self.judged)

    def _estimate(self, look, arms):
        arms = arms & (look.posterior[1] < 1e6)
        self.mean[arms], self.sd[arms] = (each[arms] for each in self._contrast(look.posterior))

    # What is reported

    @property
    def effective(self):
        if self.best:
            return self.truth > np.sort(self.truth)[-2]
        join, criteria = self._criteria("success")
        true = [self.delta > self._lower() + 1e-9]
        # An `and` on delta asks for a relevant estimate, and makes no true effect a false one.
        true += [
            (self.delta if of == "delta" else self.truth) > lower
            for of, lower, _ in criteria
            if of != "delta" or join is np.any
        ]
        return join(true, axis=0) & self.judged

    def among_wanted(self, marked, each):
        wanted = self.spec.get("search", {}).get("power_of", "any")
        own = marked[
            :, self.effective & ((np.array(self.arms) == wanted) | (wanted in ("any", "all")))
        ]
        return own.all(axis=1) if (wanted == "all") == each else own.any(axis=1)

    @property
    def power(self):
        return self.among_wanted(np.isfinite(self.won), each=True)

    @property
    def power_lost(self):
        return self.among_wanted(np.isfinite(self.lost), each=False)

    @property
    def familywise_error(self):
        return np.isfinite(self.won[:, ~self.effective]).any(axis=1)

    def estimate(self, arm):
        """For each trial, what is averaged to give the quality of delta's estimate."""
        back, known = np.exp if is_ratio(self.model) else np.asarray, ~np.isnan(self.mean[:, arm])
        mean, sd, truth = self.mean[known, arm], self.sd[known, arm], self.delta[arm]
        return {
            "bias": back(mean) - back(truth),
            "rmse": (back(mean) - back(truth)) ** 2,
            "coverage": np.abs(mean - truth) <= 1.96 * sd,
            "width": back(mean + 1.96 * sd) - back(mean - 1.96 * sd),
        }

    def data_file(self, trial, t):
        """One trial's patients at an analysis, with blanks for what is still to come."""
        now = np.broadcast_to(self.looks[t].now, (self.trials, 1))[trial, 0] + 1e-9
        y, arm = self._outcomes()[trial].astype(float), self.arm[trial]
        columns = {"outcome": y}
        if self.rho:
            columns = {
                f"outcome_{self.visits[0]:g}": self.truth[arm] + self.early[trial],
                f"outcome_{self.visits[1]:g}": y,
            }
        columns = {
            name: np.where(self.entry + visit <= now, values, np.nan)
            for (name, values), visit in zip(columns.items(), self.visits, strict=True)
        }
        if self.model == "weibull":
            columns = {
                "time": np.minimum(y, now - self.entry),
                "event": 1 * (self.entry + y <= now),
            }
        rows = pd.DataFrame({"id": range(len(arm)), "arm": np.array(self.arms)[arm], **columns})
        return rows[(arm >= 0) & (self.entry <= now)]


def _log_odds(counts):
    """Fisher scoring for each arm's shift of the true cutpoints, which cancel in a comparison."""
    shift = np.zeros(counts.shape[:-1])
    for _ in range(4):
        below = expit(_CUTS - shift[..., None])
        information = counts.sum(axis=-1) * (1 - (np.diff(below) ** 3).sum(axis=-1)) / 3 + _VAGUE
        shift += (counts * (below[..., 1:] + below[..., :-1] - 1)).sum(axis=-1) / information
    return shift, 1 / information
