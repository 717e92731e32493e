"""Designs and data for trials that keep a record."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from tests.interim.trials import analyze, design_of
from tests.monitoring.exact import obrien_fleming

SIZES = [100, 200, 300]
KNOWN_SD = {
    "model": {"name": "normal", "sd": 1.0},
    "hypothesis": {"lower": 0.0},
    "analyses": {"sizes": SIZES},
    "scenarios": {
        "null": {"control": 0.0, "effect": 0.0},
        "alternative": {"control": 0.0, "effect": 0.38525},
    },
    "success": {"alpha": 0.025, "spending": "obrien-fleming"},
}
FUTILITY = {"failure": {"beta": 0.1, "spending": "obrien-fleming"}}
# From rpact and gsDesign
PLANNED = {"success": ndtr([3.7103, 2.5114, 1.9930]), "failure": ndtr([-0.6945, 1.0025])}


def planned(spec, overrides=None, thresholds=PLANNED):
    """The design that `evaluate` would give, with those thresholds, at no cost."""
    design = design_of(spec, overrides)
    for name in design.spec.rules:
        design[name]["thresholds"] = np.asarray(thresholds[name]).tolist()
    return design


def normal(size, difference, sd=1.0, control=0.0):
    """Two equal arms whose means and sds are exactly those."""
    noise = np.linspace(-1, 1, size // 2)
    noise = control + sd * noise / noise.std(ddof=1)
    arms = np.repeat(["treatment", "control"], size // 2)
    return pd.DataFrame({"arm": arms, "outcome": np.append(noise + difference, noise)})


def monitored(design, folder, *files, **options):
    """Each file's analysis, in turn."""
    return [analyze(design, file, trial=folder, **options) for file in files]


def z_of(analysis, rule="success"):
    return float(ndtri(analysis[rule]["threshold"]))


def spent_at(size):
    return obrien_fleming(0.025, size / SIZES[-1])


def figures_of(analysis):
    """In the order of `exact.stagewise`, with their standard errors."""
    found = analysis["adjusted"]
    return tuple(
        np.array([found[f"p_value{se}"], found[f"estimate{se}"], *found[f"interval{se}"]], float)
        for se in ("", "_se")
    )


def survival(seed, hazard_ratio, patients, months=24, median=12):
    """A trial with exponential times, as a function from a number of events to the data by then."""
    rng = np.random.default_rng(seed)
    treated, entry = np.arange(patients) % 2, np.arange(1, patients + 1) * months / patients
    time = rng.exponential(median / np.log(2) / hazard_ratio**treated)

    def at(events):
        followed = np.sort(entry + time)[events - 1] + 1e-9 - entry
        columns = {
            "subjid": [f"S-{number:04}" for number in range(patients)],
            "arm": np.where(treated, "treatment", "control"),
            "entry": entry,
            "time": np.minimum(time, followed),
            "event": 1 * (time <= followed),
        }
        return pd.DataFrame(columns)[followed > 0]

    return at
