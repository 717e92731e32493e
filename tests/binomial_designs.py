"""Binomial designs, and their verdicts by exact enumeration."""

import copy
import tomllib
from pathlib import Path

import numpy as np
from scipy.special import ndtri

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
        "n": 0.985 * low <= result["n"] <= 1.015 * high,
        "type I error": 0.0244 <= truth["null"]["success_without_failure_rule"][-1] <= 0.0256,
        "power": truth["alternative"]["success"][-1] >= 0.843,
    }
    if result["failure"]:
        failure = truth["alternative"]["failure"][:-1]
        checks["failure"] = np.abs(failure - result["failure"]["beta"]).max() <= 0.004
    return [check for check, holds in checks.items() if not holds]


def wrong_outcomes(spec, result):
    """The printed decisions that enumeration contradicts, but for marked ones that are close."""
    trial = ExactTrial(spec, None if "sizes" in spec["analyses"] else result["n"])
    final, wrong = result["success"]["thresholds"][-1] or 2, []
    for t, runs in enumerate(result["boundaries"], start=1):
        true = np.full(np.add(trial.sizes[t - 1], 1), "failure" if t == trial.last else "continue")
        true, close = true.astype(object), np.zeros(true.shape, bool)
        for rule in (
            ("failure", "success") if t < trial.last and result["failure"] else ("success",)
        ):
            if (threshold := result[rule]["thresholds"][t - 1]) is not None:
                values = trial.statistic(rule, t, final)
                tied = np.abs(values - threshold) < 1e-9
                true[((values >= threshold) | tied) == (rule == "success")] = rule
                reach = 0.05 if spec[rule].get("on") == "predictive" and t < trial.last else 0.02
                close |= np.abs(ndtri(values) - ndtri(threshold)) < reach
        for run in runs:
            for count in range(run["treatment"][0], run["treatment"][1] + 1):
                cell = (count,) if run["control"] is None else (count, run["control"])
                excused = close[cell] and count in run["close_calls"]
                if true[cell] != run["decision"] and not excused:
                    wrong.append((t, cell, run["decision"]))
    return wrong


def random_design(rng):
    """Anything that a protocol might ask of the binomial model, at sizes that can be enumerated."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def between(low, high, digits=3):
        return round(float(rng.uniform(low, high)), digits)

    def prior(rate):
        worth, weight = rng.uniform(10, 120), between(0.3, 0.9, 1)
        borrowed = f"beta({rate * worth + 0.5:.1f}, {(1 - rate) * worth + 0.5:.1f})"
        mixture = f"{weight} * {borrowed} + {1 - weight:.1f} * beta(1, 1)"
        return pick("beta(1, 1)", "beta(0.5, 0.5)", f"beta({rate:.2f}, {1 - rate:.2f})", mixture)

    arms, looks, rate = pick(1, 2), pick(1, 2, 3, 3, 4, 5), between(0.08, 0.7, 2)
    last = round(arms * np.exp(rng.uniform(np.log(16), np.log(140))))
    earliest = pick(0.15, 0.15, 0.75)  # of the last size
    interims = rng.choice(range(max(round(earliest * last), 3), last), min(looks - 1, 3), False)
    sizes = [*sorted(interims.tolist()), last]
    looks, effect = len(sizes), min(2.8 * arms * (rate * (1 - rate) / last) ** 0.5, 0.95 - rate)
    contrast = pick("difference", "difference", "ratio", "odds_ratio") if arms == 2 else None
    bound = {None: rate, "difference": 0.0}.get(contrast, 1.0)
    null, better, side = rate, round(rate + effect, 3), "lower"
    if rate > 0.35 and rng.random() < 0.4:
        better, side = round(max(rate - effect, 0.03), 3), "upper"
    elif contrast == "difference" and rate > 0.25 and rng.random() < 0.4:
        bound, null, better = -0.15, round(rate - 0.15, 2), rate
    spec = binomial(
        (rate, null)[-arms:],
        (rate, better)[-arms:],
        model={"name": "binomial", "arms": arms} | ({"delta": contrast} if contrast else {}),
        hypothesis={side: bound},
        analyses={"sizes": sizes},
        priors={("treatment", "control")[arms - 1]: prior(rate)},
    )
    del spec["search"]
    if arms == 2:
        spec["analyses"]["allocation"] = pick("1:1", "1:1", "2:1", "3:2")
    spending = pick("obrien-fleming", "pocock", "hsd(-2)", "power(2)")
    fixed = [*(between(0.97, 0.999) for _ in sizes[1:]), between(0.85, 0.98)]
    spec["success"] = {"on": pick("posterior", "posterior", "predictive")} | pick(
        {"alpha": pick(0.025, 0.05, 0.1), "spending": spending},
        {"thresholds": fixed},
        {"at": [looks], "thresholds": fixed[-1]},
    )
    harm = {side: bound * pick(0.8, 1.2) if bound > 0 else bound + pick(-0.05, 0.05)}
    failure = pick(
        None,
        {"on": "predictive", "thresholds": between(0.01, 0.25)},
        {"on": "predictive", "beta": between(0.03, 0.15), "spending": "power(2)"},
        {"on": "posterior", "thresholds": between(0.1, 0.6)},
        {"on": "posterior", "beta": between(0.03, 0.15), "spending": "pocock"},
        {"on": "posterior", "thresholds": between(0.05, 0.3), **harm},
    )
    if failure and looks > 1:
        spec["failure"] = failure | {"binding": pick(False, False, True)}
    return spec


def true_drift(spec, result):
    """For each point of the result's curve: the type I error, and the power or else None."""
    deltas = [result.scenarios[name]["delta"] for name in ("null", "alternative")]
    rates = [point["control"] for point in result.drift]
    scenarios = {(c, d): {"control": c, "effect": d} for c in rates for d in deltas}
    trial = ExactTrial(spec | {"scenarios": scenarios}, result.n)
    thresholds = result.success["thresholds"], result.failure and result.failure["thresholds"]

    def overall(control, delta, key):
        possible = control + delta <= 1 + 1e-9
        return trial.operating((control, delta), *thresholds)[key][-1] if possible else None

    keys = (type_one_key(spec), "success")
    return [tuple(overall(c, d, key) for d, key in zip(deltas, keys, strict=True)) for c in rates]
