"""Operating characteristics of four users' models, without Stan and without seqstan.

Each posterior is summed over an even grid, which converges very fast for a smooth density. `fine`
halves the steps and widens the grids, to show how much is left. The priors repeat those of the Stan
programs. Arrays of patients have the shape (trials, patients).
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import stats
from scipy.signal import correlate
from scipy.special import comb, expit, log_expit, ndtr, sici

from seqstan.arrays import Array

Scenario = Mapping[str, float]
Data = dict[str, Array]


def grid(low: float, high: float, step: float, fine: bool) -> Array:
    margin, step = ((high - low) / 5, step / 2) if fine else (0, step)
    return np.arange(low - margin, high + margin, step)


def midpoints(high: float, number: int, fine: bool) -> Array:
    return (np.arange(number << fine) + 0.5) * high / (number << fine)


def above_diagonal(size: int) -> Array:
    """The weights of column > row. A step of 0, 1/2 and 1 would be right only to second order."""
    return 0.5 + sici(np.pi * -np.subtract.outer(np.arange(size), np.arange(size)))[0] / np.pi


def treatment_higher(control: Array, treatment: Array, prior: Array) -> Array:
    """From each arm's log likelihood (trials, shared parameter, own), and a prior on their own."""
    arms = [np.exp(arm - arm.max(axis=(1, 2), keepdims=True)) for arm in (control, treatment)]
    part, whole = (
        np.einsum("tsj,tsj->t", np.tensordot(arms[0], weights, 1), arms[1])
        for weights in (prior * above_diagonal(len(prior)), prior)
    )
    return part / whole


def effect_prior(points: Array, sd: float) -> Array:
    return stats.norm.pdf(np.subtract.outer(points, points), scale=sd)


def in_blocks_of_four(trials: int, size: int, rng: np.random.Generator) -> Array:
    return (rng.random((trials, size // 4, 4)).argsort(axis=2) < 2).reshape(trials, size)


class Commensurate:
    """Every outcome is enumerated, so there is no Monte Carlo error. Allocation is 2:1."""

    def __init__(self, fine: bool = False) -> None:
        self.points = points = grid(-14, 14, 0.05, fine)
        earlier = stats.norm.pdf(points, 0, 2.5) * stats.binom.pmf(45, 150, expit(points))
        # A normal whose precision is gamma(2, 0.2) is a t with 4 degrees of freedom.
        link = stats.t.pdf(np.subtract.outer(points, points), 4, scale=(0.2 / 2) ** 0.5)
        self.prior = (link @ earlier)[:, np.newaxis] * effect_prior(points, 2.5)

    def tables(self, controls: int, treated: int) -> tuple[Array, Array]:
        """Pr(H1), and the chance of one sequence of outcomes, by each arm's responses."""
        control, treatment = (
            stats.binom.pmf(k, n, expit(self.points)) / comb(n, k)
            for n in (controls, treated)
            for k in [np.arange(n + 1)[:, np.newaxis]]
        )
        evidence = control @ self.prior @ treatment.T
        part = control @ (self.prior * above_diagonal(len(self.points))) @ treatment.T
        return part / evidence, evidence

    def posterior(self, treated: Array, response: Array) -> Array:
        table, _ = self.tables(int((~treated[0]).sum()), int(treated[0].sum()))
        return table[(response & ~treated).sum(axis=1), (response & treated).sum(axis=1)]

    def stopping(self, scenario: Scenario, rules: Mapping[str, Any]) -> Array:
        """Success at the interim, success by the end, and predictive failure at the interim."""
        first, last = (np.array([size // 3, 2 * size // 3]) for size in rules["sizes"])
        (interim, evidence), (final, final_evidence) = self.tables(*first), self.tables(*last)
        wins = final >= rules["success"][1]
        orders = np.outer(*(comb(n, np.arange(n + 1)) for n in last - first))
        predictive = correlate(wins * final_evidence, orders, "valid", "direct") / evidence

        def chances(sizes: Array) -> Array:
            rates = zip(sizes, (scenario["control"], scenario["treatment"]), strict=True)
            return np.outer(*(stats.binom.pmf(np.arange(n + 1), n, rate) for n, rate in rates))

        success = interim >= rules["success"][0]
        failure = ~success & (predictive < rules["failure"])
        later = correlate(wins.astype(float), chances(last - first), "valid", "direct")
        shares = (success, success + later * ~(success | failure), failure)
        return np.array([(chances(first) * share).sum() for share in shares])


class Cure:
    """Five patients enrol a month. The interim waits 6 months after its last, and the end 18."""

    def __init__(self, fine: bool = False) -> None:
        self.points, self.log_rates = grid(-8, 2, 0.2, fine), grid(-3.6, -1.2, 0.1, fine)
        control = stats.norm.pdf(self.points, 0, 1.5)[:, np.newaxis]
        self.prior = control * effect_prior(self.points, 1.5)

    def looks(
        self, scenario: Scenario, sizes: list[int], trials: int, rng: np.random.Generator
    ) -> Iterator[Data]:
        treated = in_blocks_of_four(trials, sizes[-1], rng)
        cured = np.where(treated, scenario["treatment_cured"], scenario["control_cured"])
        relapse = rng.exponential(scenario["median_relapse"] / np.log(2), treated.shape)
        relapse[rng.random(treated.shape) < cured] = np.inf
        for size, wait in zip(sizes, (6, 18), strict=True):
            followed = wait + np.arange(size)[::-1] / 5
            event, time = relapse[:, :size] <= followed, np.minimum(relapse[:, :size], followed)
            yield {"treated": treated[:, :size], "time": time, "event": event, "followed": followed}

    def posterior(self, treated: Array, time: Array, event: Array, followed: Array) -> Array:
        """Each patient's possible follow-up is `followed`, in every trial."""
        log_rate, cured = self.log_rates[:, np.newaxis], expit(self.points)
        surviving = np.exp(-np.multiply.outer(followed, np.exp(log_rate)))
        censored = np.log(cured + (1 - cured) * surviving)
        control, treatment = (
            np.tensordot(arm & ~event, censored, 1)
            + np.multiply.outer((arm & event).sum(axis=1), log_expit(-self.points) + log_rate)
            - np.multiply.outer((time * (arm & event)).sum(axis=1), np.exp(log_rate))
            for arm in (~treated, treated)
        )
        return treatment_higher(control + stats.norm.logpdf(log_rate, -2, 1), treatment, self.prior)


class Intercepts:
    """Given the two sds, the intercepts and both means integrate in closed form."""

    def __init__(self, fine: bool = False) -> None:
        self.within = grid(0.6, 1.55, 0.04, fine)[:, np.newaxis]
        self.between = midpoints(2.4, 30, fine)

    def looks(
        self, scenario: Scenario, sizes: list[int], trials: int, rng: np.random.Generator
    ) -> Iterator[Data]:
        treated = in_blocks_of_four(trials, sizes[-1], rng)
        mean = scenario["control"] + scenario["effect"] * treated
        level = rng.normal(mean, scenario["between_sd"])
        y = rng.normal(level[..., np.newaxis], scenario["within_sd"], (*treated.shape, 3))
        return ({"treated": treated[:, :size], "y": y[:, :size]} for size in sizes)

    def posterior(self, treated: Array, y: Array) -> Array:
        (_, size, visits), means = y.shape, y.mean(axis=2)
        inside = ((y - means[..., np.newaxis]) ** 2).sum(axis=(1, 2))
        sums = (inside, (means**2).sum(1), means.sum(1), (means * treated).sum(1), treated.sum(1))
        inside, squares, total, treated_total, arm = (x[:, np.newaxis, np.newaxis] for x in sums)
        variance = self.between**2 + self.within**2 / visits  # of one patient's mean
        # The precision of the control's mean, and of the effect once that is integrated out.
        first, cross = size / variance + 1 / 5**2, arm / variance
        second = cross + 1 / 2**2 - cross**2 / first
        score = (treated_total - cross / first * total) / variance
        fit = (total / variance) ** 2 / first + score**2 / second - squares / variance
        log_weight = (
            (fit - np.log(first * second) - size * np.log(variance) - inside / self.within**2) / 2
            - size * (visits - 1) * np.log(self.within)
            - (self.within**2 + self.between**2) / (2 * 2**2)
        )
        weight = np.exp(log_weight - log_weight.max(axis=(1, 2), keepdims=True))
        return (weight * ndtr(score / second**0.5)).sum(axis=(1, 2)) / weight.sum(axis=(1, 2))


class ZeroInflated:
    def __init__(self, fine: bool = False) -> None:
        self.points, self.not_at_risk = grid(-1.2, 2.1, 0.06, fine), midpoints(1, 32, fine)
        control = stats.norm.pdf(self.points, 1, 1)[:, np.newaxis]
        self.prior = control * effect_prior(self.points, 1)

    def looks(
        self, scenario: Scenario, sizes: list[int], trials: int, rng: np.random.Generator
    ) -> Iterator[Data]:
        treated = in_blocks_of_four(trials, sizes[-1], rng)
        episodes = rng.poisson(scenario["rate"] * scenario["rate_ratio"] ** treated)
        episodes[rng.random(treated.shape) < scenario["not_at_risk"]] = 0
        return ({"treated": treated[:, :size], "episodes": episodes[:, :size]} for size in sizes)

    def posterior(self, treated: Array, episodes: Array) -> Array:
        share, rate = self.not_at_risk[:, np.newaxis], np.exp(self.points)
        terms = np.log(share + (1 - share) * np.exp(-rate)), np.log1p(-share) - rate, self.points
        counts = np.stack([episodes == 0, episodes > 0, episodes], axis=1)
        control, treatment = (
            np.tensordot((counts * arm[:, np.newaxis]).sum(axis=2), np.broadcast_arrays(*terms), 1)
            for arm in (~treated, treated)
        )
        return 1 - treatment_higher(control + stats.beta.logpdf(share, 2, 2), treatment, self.prior)
