"""Exact answers for binomial designs, by enumerating every outcome.

This is the judge of the product, so it imports nothing from it and reads a plain spec dict.
Analyses count from 1. Tables are indexed by responses: [treatment, control], or [treatment].
"""

import math
import re
from fractions import Fraction
from functools import cache, lru_cache
from itertools import accumulate

import numpy as np
from scipy import special, stats

_TERM = re.compile(r"(?:([\d.eE-]+)\s*\*\s*)?([a-z_]+)\s*\((.*?)\)(?:\s*T\s*\[(.*?),(.*?)\])?")
_FAMILIES = {
    "normal": stats.norm,
    "beta": stats.beta,
    "student_t": stats.t,
    "uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=math.exp(mu)),
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "exponential": lambda rate: stats.expon(scale=1 / rate),
}
_TIE = 1e-11  # outcomes that are equal by symmetry differ by about this much after quadrature


class ExactTrial:
    """One design at one n, with blocked allocation. Leave `n` out when the spec gives sizes."""

    def __init__(self, spec, n=None):
        if spec["analyses"].get("randomization", "blocked") != "blocked":
            raise NotImplementedError("only blocked allocation is enumerated")
        self.spec = spec
        self.arms = ("treatment", "control")[: spec["model"].get("arms", 2)]
        self.contrast = spec["model"].get("delta", "difference")
        self.priors = [BetaMixture(spec.get("priors", {}).get(arm)) for arm in self.arms]
        self.sizes = _arm_sizes(spec["analyses"], n, len(self.arms))
        self.totals = np.array([sum(by_arm) for by_arm in self.sizes])
        self.last = len(self.sizes)
        for name in ("_posterior", "_futures", "_pasts", "_outcomes"):
            setattr(self, name, cache(getattr(self, name)))

    def posterior(self, analysis, bounds=None):
        """Pr(lower < delta < upper | counts). `bounds` is a table like [hypothesis]."""
        bounds = bounds or self.spec["hypothesis"]
        return self._posterior(analysis, bounds.get("lower"), bounds.get("upper"))

    def predictive(self, analysis, final_threshold):
        """Pr(the last posterior probability reaches `final_threshold` | counts)."""
        wins = self.posterior(self.last) >= final_threshold
        return np.minimum(_by_arm(self._futures(analysis), wins.astype(float)), 1)

    def operating(self, scenario, success_thresholds, failure_thresholds=None):
        """Cumulative stopping probabilities, one per analysis. A threshold of None is off."""
        success, failure = self._stopping(scenario, success_thresholds, failure_thresholds)
        return {
            "success": np.cumsum(success),
            "failure": np.cumsum(failure),
            "success_without_failure_rule": np.cumsum(
                self._stopping(scenario, success_thresholds, None)[0]
            ),
            "expected_n": float((success + failure) @ self.totals),
        }

    def calibrate(self):
        """(success, failure) thresholds that spend as much as they can without overspending.

        Fixed thresholds are kept. `failure` covers the interims, and is None with no such rule.
        """
        final = 0.975
        for attempt in range(100):
            success, failure = self._calibrate_given(final)
            # Discreteness can make the iteration cycle. It then settles on the safe side.
            if success[-1] == final or (attempt > 10 and success[-1] < final):
                return [*success[:-1], final], failure if "failure" in self.spec else None
            final = success[-1]
        raise RuntimeError("the last threshold does not settle")

    def _calibrate_given(self, final):
        binding = self.spec.get("failure", {}).get("binding", False)
        success, alphas = self._plan("success")
        failure, betas = self._plan("failure")
        running = under_null = np.ones(np.add(self.sizes[0], 1))
        alpha = beta = 0.0
        for t in range(1, self.last + 1):
            values = self.statistic("success", t, final)
            if any(alphas):
                chance = under_null * self._outcomes("null", t)
                if alphas[t - 1] is not None:
                    success[t - 1] = _cut(values, chance, alphas[t - 1] - alpha, high=True)
                alpha += chance[_reaches(values, success[t - 1])].sum()
            if t == self.last:
                break
            open_ = going = ~_reaches(values, success[t - 1])
            if failure[t - 1] is not None or betas[t - 1] is not None:
                values = self.statistic("failure", t, final)
                if betas[t - 1] is not None:
                    chance = running * open_ * self._outcomes("alternative", t)
                    failure[t - 1] = _cut(values, chance, betas[t - 1] - beta, high=False)
                    beta += chance[values < failure[t - 1]].sum()
                going = open_ & (values >= failure[t - 1])
            running = _by_arm(self._pasts(t), running * going)
            under_null = running if binding else _by_arm(self._pasts(t), under_null * open_)
        return success, failure[:-1]

    def _plan(self, table):
        """A rule's fixed thresholds and cumulative errors at every analysis, None where absent."""
        thresholds, errors = [None] * self.last, [None] * self.last
        if (rule := self.spec.get(table)) is None:
            return thresholds, errors
        at = sorted({*rule.get("at", range(1, self.last)), self.last})
        at = at if table == "success" else at[:-1]
        error = rule.get("alpha" if table == "success" else "beta")
        if "spending" in rule:
            total = 1 - self.spec["search"]["power"] if error is None else error
            error = _spend(rule["spending"], total, self.totals[np.add(at, -1)] / self.totals[-1])
        if error is not None and "thresholds" in rule:
            raise NotImplementedError("thresholds scaled to one overall error are not calibrated")
        given, target = (rule["thresholds"], thresholds) if error is None else (error, errors)
        for t, value in zip(at, np.broadcast_to(given, len(at)).tolist(), strict=True):
            target[t - 1] = value
        return thresholds, errors

    def statistic(self, table, analysis, final_threshold):
        rule = self.spec.get(table, {})
        if rule.get("on") == "predictive" and analysis < self.last:
            return self.predictive(analysis, final_threshold)
        return self.posterior(analysis, rule if {"lower", "upper"} & set(rule) else None)

    def _stopping(self, scenario, success_thresholds, failure_thresholds):
        # Counts are sufficient, so the chance of having run this far, given them, is the same in
        # every scenario. That makes a design prior as cheap as a point.
        running, final = np.ones(np.add(self.sizes[0], 1)), success_thresholds[-1]
        success, failure = np.zeros((2, self.last))
        for t, threshold in zip(range(1, self.last + 1), success_thresholds, strict=True):
            wins = _reaches(self.statistic("success", t, final), threshold)
            loses = ~wins if t == self.last else np.zeros_like(wins)
            if t < self.last and failure_thresholds and failure_thresholds[t - 1] is not None:
                loses = ~wins & (self.statistic("failure", t, final) < failure_thresholds[t - 1])
            chance = running * self._outcomes(scenario, t)
            success[t - 1], failure[t - 1] = chance[wins].sum(), chance[loses].sum()
            if t < self.last:
                running = _by_arm(self._pasts(t), running * ~(wins | loses))
        return success, failure

    def _at(self, analysis):
        if not 1 <= analysis <= self.last:
            raise IndexError(f"analyses count from 1 to {self.last}")
        return self.sizes[analysis - 1]

    def _posterior(self, analysis, lower, upper):
        arms = zip(self.priors, self._at(analysis), strict=True)
        updated = [prior.given(np.arange(size + 1), size) for prior, size in arms]
        return probability_between(updated, self.contrast, lower, upper)

    def _futures(self, analysis):
        """By arm, Pr(final count | count now), with the count now in rows."""
        matrices = []
        for prior, now, final in zip(self.priors, self._at(analysis), self.sizes[-1], strict=True):
            counts, more = np.arange(now + 1), np.arange(final - now + 1)
            weights, a, b = (x[..., np.newaxis] for x in prior.given(counts, now))
            matrix = np.zeros((now + 1, final + 1))
            band = (weights * stats.betabinom.pmf(more, final - now, a, b)).sum(axis=0)
            np.put_along_axis(matrix, counts[:, np.newaxis] + more, band, axis=1)
            matrices.append(matrix)
        return matrices

    def _pasts(self, analysis):
        """By arm, Pr(count now | count at the next analysis), with the later count in rows."""
        matrices = []
        for now, later in zip(self._at(analysis), self._at(analysis + 1), strict=True):
            after, before = np.ogrid[: later + 1, : now + 1]
            ways = _log_choose(now, before) + _log_choose(later - now, after - before)
            matrices.append(np.exp(ways - _log_choose(later, after)))
        return matrices

    def _outcomes(self, scenario, analysis):
        """The distribution of the counts, had the trial no way to stop."""
        weights, rates = self._rates(self.spec["scenarios"][scenario])
        chances = [
            stats.binom.pmf(np.arange(size + 1), size, np.clip(rate, 0, 1)[:, np.newaxis])
            for size, rate in zip(self._at(analysis), rates, strict=True)
        ]
        return weights @ chances[0] if len(chances) == 1 else chances[0].T * weights @ chances[1]

    def _rates(self, scenario):
        weights, values = _design_nodes(scenario.get("effect", scenario.get("treatment")))
        if len(self.arms) == 1:
            return weights, [values]
        control_weights, control = _design_nodes(scenario["control"])
        values, control = (grid.ravel() for grid in np.meshgrid(values, control, indexing="ij"))
        if "effect" in scenario:
            values = {
                "difference": lambda: control + values,
                "ratio": lambda: control * values,
                "odds_ratio": lambda: special.expit(special.logit(control) + np.log(values)),
            }[self.contrast]()
        return np.outer(weights, control_weights).ravel(), [values, control]


def smallest_n(spec, candidates):
    """The least of `candidates` whose calibrated design has the spec's power, or None."""
    for n in sorted(candidates):
        trial = ExactTrial(spec, n)
        power = trial.operating("alternative", *trial.calibrate())["success"][-1]
        if power >= spec["search"]["power"]:
            return n
    return None


class BetaMixture:
    def __init__(self, text=None):
        terms = [term for term in _terms(text or "beta(1, 1)") if term[0] > 0]
        self.weights = np.array([[term[0]] for term in terms])
        self.a, self.b = np.array([term[2] for term in terms]).T[..., np.newaxis]

    def given(self, responses, patients):
        """The posterior's (weights, a, b), each of shape (components, counts)."""
        a, b = self.a + responses, self.b + patients - responses
        evidence = special.betaln(a, b) - special.betaln(self.a, self.b)
        return special.softmax(np.log(self.weights) + evidence, axis=0), a, b


def probability_between(arms, contrast, lower, upper):
    """Pr(lower < delta < upper), from each arm's `BetaMixture.given`. None is no bound."""
    if upper is None:
        inside = _tails(arms, contrast, lower)[1]
    elif lower is None:
        inside = _tails(arms, contrast, upper)[0]
    else:
        (under, over), (under_upper, over_upper) = (
            _tails(arms, contrast, bound) for bound in (lower, upper)
        )
        # Subtract the smaller pair of tails, to keep the digits of a small answer.
        inside = np.where(over < under_upper, over - over_upper, under_upper - under)
    return np.clip(inside, 0, 1)


def _tails(arms, contrast, bound):
    """Pr(delta < bound) and Pr(delta > bound), each accurate when it is small."""
    if len(arms) == 1:
        return [tail[:, 0] for tail in _rate_tails(arms[0], *_logs(bound))]
    # Only between these control rates does the treatment rate matter.
    low, high = {
        "difference": lambda: (max(0, -bound), min(1, 1 - bound)),
        "ratio": lambda: (0, min(1, 1 / bound)),
        "odds_ratio": lambda: (0, 1),
    }[contrast]()
    position, step = _logit_grid(arms)
    past_low = math.log(high - low) + special.log_expit(position)
    short_of_high = math.log(high - low) + special.log_expit(-position)
    log_rate, log_rest = _log_plus(past_low, low), _log_plus(short_of_high, 1 - high)
    if contrast == "difference":
        edge = _log_plus(past_low, max(bound, 0)), _log_plus(short_of_high, max(-bound, 0))
    elif contrast == "ratio":
        edge = log_rate + math.log(bound), _log_plus(short_of_high + math.log(bound), 1 - bound)
    else:
        edge = tuple(special.log_expit(s * (position + math.log(bound))) for s in (1, -1))
    weights, a, b = (x[..., np.newaxis] for x in arms[1])
    log_mass = (a - 1) * log_rate + (b - 1) * log_rest + past_low + short_of_high
    mass = (weights * np.exp(log_mass - special.betaln(a, b))).sum(axis=0) * step / (high - low)
    under, over = (tail @ mass.T for tail in _rate_tails(arms[0], *edge))
    under += _rate_tails(arms[1], *_logs(high))[1].T
    over += _rate_tails(arms[1], *_logs(low))[0].T
    return under / (under + over), over / (under + over)


def _logit_grid(arms):
    """Nodes and widths for the trapezoid rule: finer than any posterior, wider than its tails."""
    sharpest = max((a + b).max() for _, a, b in arms)
    flattest = min(1, *(min(a.min(), b.min()) for _, a, b in arms))
    step = min(1.2 / math.sqrt(sharpest), 0.1)
    reach = 2 * math.asinh((40 + math.log(sharpest + 1)) / flattest)
    even = np.arange(-reach, reach, step)
    return 2 * np.sinh(even / 2), step * np.cosh(even / 2)


def _rate_tails(arm, log_rate, log_rest):
    """Pr(p < rate) and Pr(p > rate), shape (counts, rates). Logs keep rates next to 0 and 1."""
    weights, a, b = (x[..., np.newaxis] for x in arm)
    flipped = log_rate > log_rest
    a, b = np.where(flipped, b, a), np.where(flipped, a, b)
    log_x = np.broadcast_to(np.minimum(log_rate, log_rest), a.shape)
    near = special.betainc(a, b, np.exp(log_x))
    tiny = log_x < -600  # x underflows, and the series' first term is exact
    near[tiny] = np.exp(a[tiny] * log_x[tiny] - np.log(a[tiny]) - special.betaln(a[tiny], b[tiny]))
    far = 1 - near
    small = far < 1e-3
    far[small] = special.betainc(b[small], a[small], -np.expm1(log_x[small]))
    tails = np.where(flipped, far, near), np.where(flipped, near, far)
    return [(weights * tail).sum(axis=0) for tail in tails]


def _logs(rate):
    with np.errstate(divide="ignore"):
        return np.log([rate]), np.log1p([-rate])


def _log_plus(log_x, amount):
    return np.logaddexp(log_x, math.log(amount)) if amount > 0 else log_x


def _log_choose(n, k):
    inside = np.clip(k, 0, n)
    return np.where(k == inside, -np.log1p(n) - special.betaln(inside + 1, n - inside + 1), -np.inf)


def _by_arm(matrices, table):
    return matrices[0] @ table if len(matrices) == 1 else matrices[0] @ table @ matrices[1].T


def _reaches(values, threshold):
    return np.zeros(values.shape, bool) if threshold is None else values >= threshold


def _cut(values, chance, budget, *, high):
    """The threshold, midway between two outcomes, with at most `budget` beyond it."""
    order = np.argsort(-values if high else values, axis=None)
    ordered = np.concatenate([[float(high)], values.flat[order], [float(not high)]])
    spent = np.concatenate([[0], np.cumsum(chance.flat[order])])
    nearest_end = np.minimum(ordered[1:], 1 - ordered[1:])
    distinct = np.abs(np.diff(ordered)) > _TIE * nearest_end + 1e-14 * ordered[1:]
    allowed = np.flatnonzero(distinct & (spent <= budget))
    if not allowed.size:
        return 1 + 1e-9 if high else 0.0
    return float(ordered[allowed[-1] : allowed[-1] + 2].mean())


def _spend(function, total, time):
    name, _, argument = function.rstrip(")").partition("(")
    if name == "obrien-fleming":
        return 2 * stats.norm.sf(stats.norm.isf(total / 2) / np.sqrt(time))
    if name == "pocock":
        return total * np.log1p((math.e - 1) * time)
    g = float(argument)
    if name == "power":
        return total * time**g
    return total * (np.expm1(-g * time) / math.expm1(-g) if g else time)


def _arm_sizes(analyses, n, arms):
    totals = analyses.get("sizes") or [math.ceil(n * c - 1e-9) for c in analyses["spacing"]]
    if "sizes" in analyses and n is not None:
        totals = [-(-n * size // totals[0]) for size in totals]
    if arms == 1:
        return [(total,) for total in totals]
    ratios = np.broadcast_to(analyses.get("allocation", "1:1"), len(totals))
    parts = [[Fraction(part.strip()) for part in ratio.split(":")] for ratio in ratios]
    stages = zip(np.diff([0, *totals]).tolist(), parts, strict=True)
    running = accumulate(size * part[0] / sum(part) for size, part in stages)
    treated = [math.floor(x + Fraction(1, 2)) for x in running]
    return [(arm, total - arm) for arm, total in zip(treated, totals, strict=True)]


def _terms(text):
    return [
        (float(weight or 1), name, [float(x) for x in arguments.split(",")], lower, upper)
        for weight, name, arguments, lower, upper in _TERM.findall(text)
    ]


@lru_cache
def _design_nodes(value):
    """Weights and values for a design prior: Gauss-Legendre over its quantiles."""
    if not isinstance(value, str):
        return np.ones(1), np.array([value], dtype=float)
    nodes, widths = special.roots_sh_legendre(96)
    weights, values = [], []
    for weight, name, arguments, lower, upper in _terms(value):
        family = _FAMILIES[name](*arguments)
        low, high = family.cdf([float(lower.strip() or "-inf"), float(upper.strip() or "inf")])
        weights.append(weight * widths)
        values.append(family.ppf(low + (high - low) * nodes))
    return np.concatenate(weights), np.concatenate(values)
