"""Designs with patients in follow-up, and their answers found without seqstan."""

import numpy as np
import pandas as pd
from scipy import stats

import seqstan
from tests.binomial_designs import EXAMPLES

LOW_EFFORT = {"training": 0.25}
VISITS = {
    "model": {"name": "repeated_measures", "visits": [4, 8, 12]},
    "hypothesis": {"lower": 0},
    "accrual": {"rate": 10},
    "analyses": {"sizes": [100, 200, 400]},
    "scenarios": {
        name: {"control": [0, 0, 0], "effect": effect, "sd": [1, 1, 1], "correlation": 0.7}
        for name, effect in (("null", [0, 0, 0]), ("alternative", [0.1, 0.2, 0.3]))
    },
    "success": {"thresholds": [0.998, 0.99, 0.977]},
}
GOLDILOCKS = seqstan.Spec.load(
    EXAMPLES / "goldilocks.toml", {"analyses": {"sizes": [20, 40, 70]}, "success.alpha": None}
)


def evaluate(spec, overrides=None, **more):
    return seqstan.evaluate(spec, overrides, jobs=1, progress=False, **more)


def one_arm_prediction(responses, size, final_size, threshold):
    """Of Pr(rate > 0.3) reaching the threshold at the final size, under a uniform prior."""
    more = np.arange(final_size - size + 1)
    x = np.asarray(responses)[..., np.newaxis]
    succeeds = stats.beta.sf(0.3, 1 + x + more, 1 + final_size - x - more) >= threshold
    return (stats.betabinom.pmf(more, more[-1], 1 + x, 1 + size - x) * succeeds).sum(axis=-1)


def one_arm_truth(rate, success, failure, sizes=(20, 40, 70), pending=15, goldilocks=True):
    """By enumeration. Without `goldilocks`, success is on the posterior and stands."""
    found = {"success": [], "reversed": 0.0, "reversed_failure": 0.0, "expected_n": 0.0}
    running, before, final = np.ones(1), 0, success[-1]
    for t, size in enumerate(sizes):
        added = stats.binom.pmf(np.arange(size - before + 1), size - before, rate)
        running, before, x = np.convolve(running, added), size, np.arange(size + 1)
        enrolled = min(size + pending, sizes[-1])
        y = np.arange(enrolled + 1)
        needed = y[stats.beta.sf(0.3, 1 + y, 1 + enrolled - y) >= final].min()
        confirms = stats.binom.sf(needed - x - 1, enrolled - size, rate)
        statistic = stats.beta.sf(0.3, 1 + x, 1 + size - x)
        if goldilocks and size < sizes[-1]:
            statistic = one_arm_prediction(x, size, enrolled, final)
        stops = statistic >= (2 if success[t] is None else success[t])
        fails = ~stops & (one_arm_prediction(x, size, sizes[-1], final) < failure)
        ends = stops | fails | (size == sizes[-1])
        found["success"].append(running @ (stops * (confirms if goldilocks else 1)))
        found["reversed"] += running @ (stops * (1 - confirms))
        found["reversed_failure"] += running @ (fails * confirms)
        found["expected_n"] += enrolled * running @ ends
        running = running * ~ends
    return found | {"success": np.cumsum(found["success"])}


def wide_file(seed=3, effect=0.25):
    """The first interim of `VISITS`: 220 patients, of whom 180, 140 and 100 have each visit."""
    rng, treated = np.random.default_rng(seed), np.arange(220) % 2
    y = rng.multivariate_normal(np.zeros(3), 0.7 + 0.3 * np.eye(3), 220)
    y = (y + effect * treated[:, np.newaxis] + 20).round(3)
    y[np.arange(220)[:, np.newaxis] >= [180, 140, 100]] = np.nan
    y[[4, 9, 30], 1] = np.nan  # missed in the middle
    columns = {f"outcome_{time}": y[:, k] for k, time in enumerate((4, 8, 12))}
    arm = np.where(treated, "treatment", "control")
    return pd.DataFrame({"subject": [f"P-{i:03}" for i in range(220)], "arm": arm, **columns})


def long_file(wide):
    """As a database exports it: only the visits that were held, and everyone's baseline."""
    rows = wide.assign(outcome_0=19.0).melt(["subject", "arm"], None, "visit", "outcome").dropna()
    names = {"outcome_0": "Baseline", **{f"outcome_{t}": f"Week {t}" for t in (4, 8, 12)}}
    return rows.replace({"visit": names}).sort_values("subject", kind="stable")
