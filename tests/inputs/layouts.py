"""Made-up trial files in many layouts, under headers that say nothing."""

import numpy as np
import pandas as pd

from seqstan.errors import InputError
from seqstan.inputs.trial_data import read_trial_data
from tests.inputs.conftest import ARMS, BINARY

IDENTIFIERS = ("serial", "code", "site and number", "random", "within site", "none")


def ordinary(rng, size, arms, identifier):
    """One row for each patient, with a random choice of sites, strata and covariates."""
    site = rng.choice(sites := rng.integers(2, 4 + size // 4), size, p=rng.dirichlet([2] * sites))
    blocks = np.concatenate([rng.permutation(4) % arms for _ in range(size)])[:size]
    arm = blocks if rng.random() < 0.5 else (rng.random(size) < rng.choice([0.33, 0.5])) % arms
    within = pd.Series(site).groupby(site).cumcount().to_numpy() + 1
    age, weight = rng.normal(60, rng.choice([3, 12]), size).round(), rng.normal(75, 14, size)
    day = np.sort(rng.integers(0, rng.choice([size // 2, 5 * size]), size))
    others = [
        age,
        np.where(age < 65, "<65", "65+"),
        weight.round(rng.integers(2)),
        rng.choice(["F", "M"], size),
        rng.integers(0, 3, size),
        rng.integers(0, 11, size),
        [f"S{s:02d}" for s in site] if identifier != "within site" else site % 3,
        np.array(["DE", "FR", "US"])[site % 3],
        (np.datetime64("2025-01-01") + day.astype("m8[D]")).astype(str),
        day // 7 + 1,
        np.where(arm == 0, weight.round() * 2, 0),  # a dose
        np.array(["Drug 10 mg", "Placebo"])[arm],
        np.arange(size) // 4 + 1 if arms == 2 else rng.poisson(2, size),  # a block
        rng.normal(130, 15, size).round(-1),
    ]
    names = {
        "serial": np.arange(size) + rng.choice([1, 1001]),
        "code": [f"X-{number:04d}" for number in rng.choice(3 * size, size, replace=False)],
        "site and number": (101 + site) * 1000 + within,
        "random": rng.choice(9_000_000, size, replace=False) + 1_000_000,
        "within site": within,
    }
    frame = pd.DataFrame({f"v{i}": v for i, v in enumerate(others) if rng.random() < 0.5})
    if identifier in names:
        frame.insert(0, "key", names[identifier])
    if identifier == "within site":
        frame["centre"] = site
    frame["arm"] = np.array(ARMS)[arm]
    frame["outcome"] = (rng.random(size) < np.array([0.7, 0.4])[arm]).astype(int)
    return _ordered(rng, frame)


def by_visit(rng, patients):
    """Several rows for each of these patients, as a database would export them."""
    visits = rng.choice([2, 2, 3, 6])
    rows = pd.concat([patients.assign(when=f"Week {4 * v}") for v in range(1, visits + 1)])
    rows = rows[(rows["when"] == "Week 4") | (rng.random(len(rows)) < rng.choice([0.7, 1]))]
    rows["outcome"] = rng.integers(0, 2, len(rows))
    rows = [rows, rows.sort_index(kind="stable"), rows.sample(frac=1, random_state=rng)][
        rng.integers(3)
    ]
    if rng.random() < 0.25:
        rows = rows.assign(line=np.arange(len(rows)) + 1)
    return rows


def is_refused(frame, arms=2, **flags):
    frame = frame if arms == 2 else frame.drop(columns="arm")
    try:
        read_trial_data(frame, arms=ARMS[:arms], **BINARY, **flags)
    except InputError as error:
        assert "--rows-are-patients" in str(error)
        return True
    return False


def _ordered(rng, frame):
    """As enrolled, or sorted by any column."""
    if rng.random() < 0.5:
        frame = frame.sort_values(rng.choice(frame.columns), kind="stable")
    return frame.reset_index(drop=True)
