"""Binomial designs, and their verdicts by exact enumeration."""

import copy
import tomllib
from pathlib import Path

import numpy as np

from tests.exact import ExactTrial

EXAMPLES = Path(__file__).parents[1] / "examples"
EXACT_N = {"d1": (156, 156), "d2": (182, 182), "d3": (236, 236), "d4": (198, 201), "d5": (151, 151)}
PROBABILITIES = ("success", "failure", "success_without_failure_rule")


def example(name):
    return tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))


def binomial(null, alternative, **tables):
    """Rates are (control, treatment), or (treatment,) for one arm."""
    arms = ("control", "treatment")[-len(null) :]
    spec = {
        "model": {"name": "binomial", "arms": len(arms)},
        "hypothesis": {"lower": 0.0},
        "analyses": {"spacing": [1, 2, 3]},
        "scenarios": {
            "null": dict(zip(arms, null, strict=True)),
            "alternative": dict(zip(arms, alternative, strict=True)),
        },
        "success": {"alpha": 0.025, "spending": "hsd(-2)"},
        "search": {"power": 0.8},
    }
    return spec | copy.deepcopy(tables)


_PREDICTIVE_FAILURE = {"on": "predictive", "beta": [0.02, 0.06]}
# Each with the n at which it is evaluated.
OTHER_DESIGNS = {
    "predictive success": (
        binomial(
            (0.3, 0.3),
            (0.3, 0.45),
            success={"on": "predictive", "alpha": [0.004, 0.012, 0.025]},
            failure=_PREDICTIVE_FAILURE,
        ),
        120,
    ),
    "posterior failure, binding": (
        binomial(
            (0.4, 0.4),
            (0.4, 0.25),
            hypothesis={"upper": 0.0},
            failure={"on": "posterior", "spending": "power(2)", "binding": True},
        ),
        110,
    ),
    "non-inferiority": (
        binomial(
            (0.8, 0.7),
            (0.8, 0.8),
            hypothesis={"lower": -0.1},
            priors={"control": "0.3 * beta(40, 10) + 0.3 * beta(30, 12) + 0.4 * beta(1, 1)"},
            failure=_PREDICTIVE_FAILURE,
        ),
        170,
    ),
    "equivalence": (
        binomial(
            (0.6, 0.75),
            (0.6, 0.6),
            hypothesis={"lower": -0.15, "upper": 0.15},
            success={"alpha": 0.05, "spending": "power(2)"},
            failure=_PREDICTIVE_FAILURE,
        ),
        130,
    ),
    "odds ratio, stopping for harm": (
        binomial(
            (0.2, 0.2),
            (0.2, 0.35),
            model={"name": "binomial", "delta": "odds_ratio"},
            hypothesis={"lower": 1.0},
            failure={"on": "posterior", "lower": 0.9, "thresholds": 0.1},
        ),
        100,
    ),
    "ratio, failure-only interim": (
        binomial(
            (0.5, 0.5),
            (0.5, 0.65),
            model={"name": "binomial", "delta": "ratio"},
            hypothesis={"lower": 1.0},
            analyses={"spacing": [1, 2]},
            success={"at": [2], "alpha": 0.025},
            failure={"on": "predictive", "beta": [0.04]},
        ),
        170,
    ),
    "one arm, ten at a time": (
        binomial(
            (0.2,),
            (0.45,),
            hypothesis={"lower": 0.2},
            priors={"treatment": "0 * beta(50, 50) + 1 * beta(0.5, 0.5)"},
            success={"alpha": 0.05, "spending": "pocock"},
            failure=_PREDICTIVE_FAILURE,
        ),
        10,
    ),
    "twenty analyses": (
        binomial(
            (0.3,),
            (0.45,),
            hypothesis={"lower": 0.3},
            analyses={"spacing": list(range(1, 21))},
            success={"alpha": 0.05, "spending": "pocock"},
            failure={"on": "predictive", "spending": "power(2)"},
        ),
        6,
    ),
    "rates of 0.01": (binomial((0.01, 0.01), (0.01, 0.05), failure=_PREDICTIVE_FAILURE), 200),
    "rates of 0.99": (
        binomial((0.99, 0.99), (0.99, 0.95), hypothesis={"upper": 0.0}, analyses={"spacing": [1]}),
        600,
    ),
}
# For the whole search, from a pilot.
SEARCHED_DESIGNS = {
    "four analyses, O'Brien-Fleming": binomial(
        (0.15, 0.15),
        (0.15, 0.3),
        analyses={"spacing": [1, 2, 3, 4]},
        success={"alpha": 0.025, "spending": "obrien-fleming"},
        failure={"on": "predictive", "spending": "power(2)"},
        search={"power": 0.9},
    ),
    "one small arm": binomial(
        (0.2,),
        (0.35,),
        hypothesis={"lower": 0.2},
        priors={"treatment": "beta(0.2, 0.8)"},
        analyses={"spacing": [1, 1.5, 2]},
        success={"alpha": [0.01, 0.03, 0.1]},
        failure={"on": "predictive", "beta": [0.04, 0.08]},
    ),
    "non-inferiority, 2:1, borrowing": binomial(
        (0.85, 0.75),
        (0.85, 0.85),
        hypothesis={"lower": -0.1},
        priors={"control": "0.8 * beta(85, 15) + 0.2 * beta(1, 1)"},
        analyses={"spacing": [1, 2], "allocation": "2:1"},
        success={"alpha": [0.005, 0.025]},
        failure={"on": "predictive", "beta": [0.05]},
        search={"power": 0.85},
    ),
    "predictive success, binding": binomial(
        (0.4, 0.4),
        (0.4, 0.25),
        hypothesis={"upper": 0.0},
        priors={"control": "0.6 * beta(20, 30) + 0.4 * beta(1, 1)", "treatment": "beta(2, 3)"},
        success={"on": "predictive", "alpha": [0.002, 0.01, 0.025]},
        failure=_PREDICTIVE_FAILURE | {"binding": True},
    ),
    "one analysis, equal arms at 0.5": binomial(
        (0.5, 0.5), (0.5, 0.65), analyses={"spacing": [1]}, success={"alpha": [0.025]}
    ),
}


def type_one_key(spec):
    """Of the probability that alpha limits."""
    return "success" if spec.get("failure", {}).get("binding") else "success_without_failure_rule"


def true_type_one_error(spec, truth):
    return truth["null"][type_one_key(spec)][-1]


def true_probabilities(spec, result):
    """Of the design as it was returned, by scenario."""
    trial = ExactTrial(spec, None if "sizes" in spec["analyses"] else result["n"])
    thresholds = result["success"]["thresholds"], (result["failure"] or {}).get("thresholds")
    return {name: trial.operating(name, *thresholds) for name in spec["scenarios"]}


def standardised_errors(result, truth):
    """Reported less true probabilities, in reported standard errors, where either is not 0 or 1."""
    errors = []
    for name, true in truth.items():
        for key in PROBABILITIES:
            reported = result["scenarios"][name]
            error = np.array(reported[key]) - true[key]
            # A probability that no simulated trial met is known to within a few trials.
            se = np.maximum(reported[f"{key}_se"], 1 / result["trials"])
            errors.extend((error / se)[np.abs(error) > 1e-12])
    return np.array(errors)


def shortfalls(name, result, truth):
    """Where one of the paper's designs misses the limits that seqstan is held to."""
    low, high = EXACT_N[name]
    checks = {
        "n": 0.97 * low <= result["n"] <= 1.03 * high,
        "type I error": 0.0235 <= truth["null"]["success_without_failure_rule"][-1] <= 0.0262,
        "power": truth["alternative"]["success"][-1] >= 0.843,
    }
    if result["failure"]:
        failure = truth["alternative"]["failure"][:-1]
        checks["failure"] = np.abs(failure - result["failure"]["beta"]).max() <= 0.004
    return [check for check, holds in checks.items() if not holds]
