"""Every feature that a design can have, as the keys that ask for it, and specs that join them.

Effects and bounds are written as differences, and become ratios or rates where delta is one.
A key set to None must stay out. `NEEDS` are no keys, but what a feature needs or rules out.
"""

import math
from itertools import product

from seqstan.spec.loading import read_values

ARMS = ["low", "middle", "high", "control"]
EFFECTS = {"low": 0.0, "middle": 0.25, "high": 0.4, "treatment": 0.4}
NEEDS = ("several", "pending", "control", "succeeds", "fails", "trend")
SEVERAL = {"several": True}
CONTROLLED = {"control": True}
SPENT = {"success.alpha": 0.05, "success.thresholds": None}
BEST_DESIGN = SPENT | {
    "success.spending": None,
    "analyses.spacing": [1, 2, 3],
    "analyses.sizes": None,
    "search.power": 0.8,
    "search.minimise": ["null", "alternative"],
}
FEATURES = {
    "one arm": {"several": False, "control": False, "model.arms": 1},
    "several arms": SEVERAL,
    "no control": SEVERAL | {"control": False, "model.arms": [*ARMS[:3], "other"]},
    "best": SEVERAL | {"hypothesis.best": "highest", "hypothesis.lower": None},
    "equivalence": {"hypothesis.lower": -0.5, "hypothesis.upper": 0.5},
    "adaptive": SEVERAL | {"analyses.adaptive": {"power": 0.5, "least": 0.1}},
    "shared places": SEVERAL | {"analyses.dropped_places": "shared"},
    "lost places": SEVERAL | {"analyses.dropped_places": "lost"},
    "late arm": SEVERAL | {"analyses.allocation": ["1:0:1:2", "1:1:1:1", "1:1:1:1"]},
    "simple randomization": {"analyses.randomization": "simple"},
    "success stops an arm": SEVERAL | {"success.stops": "arm"},
    "power of all": SEVERAL | {"search.power_of": "all"},
    "power of one": SEVERAL | {"search.power_of": "high"},
    "own bounds": SEVERAL | {"comparisons.low.lower": -0.1},
    "own thresholds": SEVERAL
    | {
        "comparisons.high.success": [0.999, 0.995, 0.99],
        "comparisons.low.failure": 0.2,
        "succeeds": True,
    },
    "and": {"success.and": [{"lower": 0.3, "thresholds": 0.5}], "success.or": None},
    "or": {"success.or": [{"lower": 0.1, "thresholds": 0.995}], "success.and": None},
    "another estimand": {"success.and": [{"estimand": "...", "lower": 0.2, "thresholds": 0.6}]},
    "failure criterion": {"failure.or": [{"lower": 0.3, "thresholds": 0.08}]},
    "harm bound": {"failure.lower": -0.05},
    "failure.alpha": {
        "failure.alpha": 0.5,
        "failure.beta": None,
        "failure.spending": "pocock",
        "failure.thresholds": None,
    },
    "failure.beta": {
        "failure.beta": 0.05,
        "failure.spending": "pocock",
        "failure.thresholds": None,
    },
    "spending": SPENT | {"success.spending": "pocock"},
    "scaled thresholds": {"success.alpha": 0.05, "success.thresholds": [0.99, 0.98, 0.95]},
    "binding": {"failure.binding": True},
    "at_last": {"failure.at_last": True},
    "no success rule": {"success": None, "succeeds": False, "fails": True},
    "no failure rule": {"failure": None, "comparisons.low.failure": None, "fails": False},
    "predictive success": {"success.on": "predictive"},
    "predictive failure": {"failure.on": "predictive", "succeeds": True},
    "Goldilocks": {"success.on": "predictive", "success.stops": "enrolment", "pending": True},
    "pending patients": {"pending": True},
    "unknown sd": {"model.name": "normal", "model.sd": None},
    "visits": CONTROLLED
    | {"model.name": "repeated_measures", "model.visits": [2, 4], "pending": True},
    "ordinal": CONTROLLED | {"model.name": "ordinal", "model.categories": 5},
    "events": CONTROLLED | {"model.name": "weibull", "model.shape": 1, "analyses.count": "events"},
    "drift": CONTROLLED | {"simulation.drift": True, "succeeds": True},
    "minimise": BEST_DESIGN,
    "chosen spacing": BEST_DESIGN | {"search.choose": ["thresholds", "spacing"]},
}
LINEAR = CONTROLLED | {"model.name": "linear", "model.sd": None}
# How a trial is run. The plain trials of this folder lack these, and tests/trial has its own.
CONDUCT = {
    "random arrivals": {"accrual.random": True, "pending": True},
    "dropout": {"accrual.dropout": 0.1},
    "count enrolled": {"analyses.count": "enrolled", "pending": True},
    "count time": {"analyses.count": "time", "analyses.sizes": [20, 36, 60], "pending": True}
    | {"accrual.patients": 480},
    "strata": LINEAR
    | {"covariates.region": "categorical(0.6, 0.4)", "analyses.strata": ["region"]},
    "clusters": LINEAR | {"analyses.count": "clusters", "clusters.size": [2, 4]},
}
ENRICHED = {"several": False, "control": True, "subgroups.shares": {"first": 0.6, "second": 0.4}}
DOSES = SEVERAL | CONTROLLED | {"model.name": "dose_response", "model.outcome": "normal"}
DOSES |= {"model.doses": [1, 2, 4, 0], "model.sd": 1}
# Other comparisons than arms that are fixed in advance. Their own folders have plain trials.
STRUCTURE = {
    "platform": SEVERAL | CONTROLLED | {"platform.most_open": 2},
    "concurrent controls": CONTROLLED | {"analyses.controls": "concurrent"},
    "period effect": LINEAR | {"analyses.controls": "period"},
    "trend": {"trend": True},
    "alpha for each": {"success.alpha_of": "each", "succeeds": True},
    "subgroups": ENRICHED,
    "pooled claim": ENRICHED | {"subgroups.claim": "pooled"},
    "subgroups borrow": ENRICHED | {"subgroups.between": "normal(0, 0.25)"},
    "a subgroup's own bound": ENRICHED | {"comparisons.second.lower": -0.1},
    "Emax curve": DOSES | {"model.curve": "emax"},
    "smooth curve": DOSES | {"model.curve": "smooth"},
    "baskets": FEATURES["no control"] | {"model.name": "basket", "model.sd": None},
    "posterior mean": {"success.and": [{"on": "mean", "lower": 0.3}], "success.or": None},
}
FEATURES |= CONDUCT | STRUCTURE
# A variable of each program other than delta.
_ESTIMANDS = {
    "normal": "treatment",
    "repeated_measures": "difference[1]",
    "linear": "difference",
    "ordinal": "log_odds_ratio",
    "weibull": "hazard_ratio",
    "dose_response": "response[3]",
    "basket": "between[1]",
}


def clash(*names):
    """Whether two of the features set one key, or one table, to different values."""
    keys = [item for name in names for item in FEATURES[name].items()]
    return any(
        (a == b and x != y) or (b.startswith(f"{a}.") and x is None and y is not None)
        for (a, x), (b, y) in product(keys, keys)
    )


def spec_of(*names):
    """A spec with those features, and otherwise two normal arms with posterior rules."""
    keys = {key: value for name in names for key, value in FEATURES[name].items()}
    several, pending, *_, trend = (keys.pop(need, False) for need in NEEDS)
    model, predictive = keys.get("model.name", "normal"), keys.get("success.on")
    keys = {
        "model.name": model,
        "model.arms": ARMS if several else 2,
        "model.sd": 1 if model == "normal" else None,
        "hypothesis.lower": 0.0,
        "analyses.sizes": [160, 320, 480],
        "success.thresholds": [0.95, 0.9, 0.975] if predictive else [0.998, 0.99, 0.975],
        "failure.thresholds": 0.15,
        "accrual.rate": 10 if pending or model == "weibull" else None,
        "accrual.delay": 4 if pending and model not in ("repeated_measures", "weibull") else None,
        "accrual.patients": 600 if model == "weibull" else None,
        "simulation.drift": False,
    } | keys
    can_borrow = model in ("normal", "dose_response") and has_control(keys["model.arms"])
    if keys["simulation.drift"] and can_borrow:
        keys["priors.control"] = "normal(0, 0.2)"
    if model == "weibull":
        keys["priors.hazard_ratio"] = "lognormal(0, 100)"
        if "search.minimise" in keys:
            keys |= {"accrual.patients": None, "accrual.patients_per_event": 1.25}
    left_out = [key for key, value in keys.items() if value is None]
    given = {
        k: v for k, v in keys.items() if not any(f"{k}.".startswith(f"{o}.") for o in left_out)
    }
    spec = read_values({}, {key: _on_scale(model, key, value) for key, value in given.items()})
    scenarios = _scenarios(model, given)
    scenarios["alternative"] |= {"trend": 0.05} if trend else {}
    return spec | {"scenarios": scenarios}


def has_control(arms):
    return arms == 2 or (arms != 1 and "control" in arms)


def is_ratio(model):
    return model in ("ordinal", "weibull")


def _on_scale(model, key, value):
    if key.endswith((".and", ".or")):
        return [{k: _on_scale(model, k, v) for k, v in each.items()} for each in value]
    if key == "estimand":
        return _ESTIMANDS[model]
    if not key.endswith(("lower", "upper")):
        return value
    return _rate(value) if model == "basket" else math.exp(value) if is_ratio(model) else value


def _rate(effect):
    return round(0.3 + 0.4 * effect, 6)


def _scenarios(model, keys):
    arms = keys["model.arms"]
    compared = ["treatment"] if isinstance(arms, int) else [a for a in arms if a != "control"]
    shared = keys.get("hypothesis.lower", 0.0)
    truths = {
        "null": {arm: keys.get(f"comparisons.{arm}.lower", shared) for arm in compared},
        "alternative": {arm: EFFECTS.get(arm, 0.0) for arm in compared},
    }
    rest, control = {
        "normal": ({} if "model.sd" in keys else {"sd": 1}, {"control": 0.0}),
        "repeated_measures": ({"sd": 1, "correlation": 0.7}, {"control": 0.0}),
        "linear": ({"sd": 1}, {"control": 0.0}),
        "ordinal": ({}, {"control": [0.2] * 5}),
        "weibull": ({"control_median": 10}, {}),
        "dose_response": ({} if "model.sd" in keys else {"sd": 1}, {"control": 0.0}),
        "basket": ({}, {}),
    }[model]

    rest |= {"region_coefficient": 0.5} if "covariates.region" in keys else {}
    rest |= {"cluster_sd": 0.5} if "clusters.size" in keys else {}

    def scenario(effects):
        if is_ratio(model):
            only = "effect" if model == "ordinal" else "hazard_ratio"
            effects = {only if k == "treatment" else k: math.exp(x) for k, x in effects.items()}
        if model == "basket":
            effects = {arm: _rate(effect) for arm, effect in effects.items()}
        return effects | rest | (control if has_control(arms) else {})

    return {name: scenario(effects) for name, effects in truths.items()}
