"""Platform designs with normal outcomes of sd 1, and their right answers.

The first table is exact. The smoothed rows and the second table are from a million plain trials.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

FOUR = ["a", "b", "c", "d", "control"]
SUCCESS_Z, FAILURE_Z = [3.7103, 2.5114, 1.9930], [0, 0.5]


def model_for(controls, arms):
    """The model, and what its scenarios need. Only the linear one has effects of the stages."""
    if controls in ("period", "smoothed"):
        return {"name": "linear", "arms": arms}, {"sd": 1}
    return {"name": "normal", "sd": 1, "arms": arms}, {}


def late_arm(controls):
    """`a` and the control enrol 250 each, and `b` as many in the second half only."""
    model, rest = model_for(controls, ["a", "b", "control"])
    half = 5 if controls == "smoothed" else 1
    sizes = np.cumsum([250 // half] * half + [500 // half] * half).tolist()
    trends = {"flat": 0, "step": [0] * half + [0.15] * half}
    return {
        "model": model,
        "hypothesis": {"lower": 0},
        "analyses": {
            "sizes": sizes,
            "allocation": ["1:0:1"] * half + ["1:2:1"] * half,
            "controls": controls,
        },
        "scenarios": {
            f"{name}_{kind}": {"a": 0, "b": effect, "control": 0, "trend": trend} | rest
            for kind, trend in trends.items()
            for name, effect in (("error", 0), ("power", 0.25))
        },
        "success": {"thresholds": 0.975, "at": [len(sizes)], "stops": "arm"},
        "simulation": {"trends": False},
    }


# The chance that b succeeds, in each of those scenarios.
LATE_ARM = {
    "concurrent": [0.0250, 0.6264, 0.0250, 0.6264],
    "all": [0.0250, 0.7982, 0.1311, 0.9529],
    "period": [0.0250, 0.7054, 0.0250, 0.7054],
    "smoothed": [0.0244, 0.7216, 0.0328, 0.7617],
}


class Outcome(NamedTuple):
    success: list[float]
    patients: float
    stages: float


def four_arms(controls, trend=0.05):
    """Four arms take turns in two places, with three analyses each."""
    model, rest = model_for(controls, FOUR)
    effects = {"null": [0] * 5, "alternative": [0.35, 0, 0, 0.35, 0]}
    return {
        "model": model,
        "hypothesis": {"lower": 0},
        "analyses": {"sizes": [50, 100, 150], "controls": controls},
        "platform": {"most_open": 2},
        "scenarios": {
            name: dict(zip(FOUR, own, strict=True)) | rest | {"trend": trend}
            for name, own in effects.items()
        },
        "success": {"thresholds": ndtr(SUCCESS_Z).tolist()},
        "failure": {"thresholds": ndtr(FAILURE_Z).tolist(), "binding": True},
        "simulation": {"trends": False},
    }


FOUR_ARMS = {
    "concurrent": {
        "null": Outcome([0.0237] * 4, 548.4, 3.95),
        "alternative": Outcome([0.8363, 0.0237, 0.0237, 0.8363], 659.8, 4.90),
    },
    "all": {"null": Outcome([0.0237, 0.0237, 0.0572, 0.0773], 579.4, 4.20)},
    "period": {
        "null": Outcome([0.0238, 0.0238, 0.0275, 0.0266], 557.0, 4.01),
        "alternative": Outcome([0.8362, 0.0236, 0.0234, 0.8588], 656.9, 4.86),
    },
}


def outcome_of(scenario):
    """A result's scenario in the form of the table."""
    success = [arm["success"][-1] for arm in scenario["arms"].values()]
    return Outcome(success, scenario["expected_n"], scenario["expected_stages"])
