import copy
from pathlib import Path

import pandas as pd
from scipy.special import ndtr

import seqstan

EXAMPLES = Path(__file__).parents[2] / "examples"
OWN_BASKET = Path(__file__).parent / "own_basket" / "basket.toml"
DOSES = ["low", "middle", "high", "control"]
QUIET = {"jobs": 1, "progress": False}
QUICK = {"simulation.trials": 2000, "simulation.training": 0.1}


def by_arm(*values, arms=DOSES, **more):
    return dict(zip(arms, values, strict=True)) | more


def mams(per_arm, z):
    """A design of the R package MAMS: three arms and a control, with a binding failure at z < 0."""
    return {
        "model": {"name": "normal", "sd": 1, "arms": DOSES},
        "hypothesis": {"lower": 0},
        "analyses": {"sizes": [4 * size for size in per_arm]},
        "scenarios": {"null": by_arm(0, 0, 0, 0), "alternative": by_arm(0.5449, 0.1777, 0.1777, 0)},
        "success": {"thresholds": ndtr(z).tolist()},
        "failure": {"thresholds": 0.5, "binding": True},
    }


MAMS = mams([41, 82], [2.932, 2.073])
ADAPTIVE = {
    "model": {"name": "binomial", "arms": ["a", "b", "c"]},
    "hypothesis": {"best": "highest"},
    "analyses": {
        "sizes": [150, 300, 450, 600],
        "randomization": "simple",
        "adaptive": {"power": 0.5, "least": 0.15},
    },
    "scenarios": {
        "null": {"a": 0.3, "b": 0.3, "c": 0.3},
        "alternative": {"a": 0.3, "b": 0.35, "c": 0.45},
    },
    "success": {"thresholds": 0.99},
    "failure": {"thresholds": 0.01, "at_last": True, "binding": True},
}
BINARY = {
    "model": {"name": "binomial", "arms": DOSES},
    "hypothesis": {"lower": 0},
    "analyses": {"sizes": [40, 80]},
    "scenarios": {"null": by_arm(0.3, 0.3, 0.3, 0.3)},
    "success": {"thresholds": [0.995, 0.98]},
    "failure": {"thresholds": 0.5},
}


def evaluate(spec, overrides=None, **options):
    return seqstan.evaluate(copy.deepcopy(spec), overrides, **(QUIET | options))


def counted(**arms):
    """From each arm's responses and patients."""
    rows = [(arm, int(i < x)) for arm, (x, n) in arms.items() for i in range(n)]
    return pd.DataFrame(rows, columns=["arm", "outcome"]).rename_axis("id").reset_index()
