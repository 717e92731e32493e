"""The cheapest specs that have each thing that a report can show."""

import seqstan
from seqstan.results.keys import plain

QUIET = {"jobs": 1, "progress": False}
CHEAP = {"trials": 2000, "draws": 500, "futures": 50, "training": 0.1, "engine": "embedded"}
MARKUP = '</pre></title><script>console.error("ran")</script><img src="missing.png"> & co'
ODD_NAMES = ["$x_{1$ <b>&", "_hidden 試験", "a long name that goes on and on, " * 3 + "and on"]

TWO_ARMS = {
    "title": "Two arms",
    "model": {"name": "binomial"},
    "priors": {"control": "0.5 * beta(12, 28) + 0.5 * beta(1, 1)"},
    "hypothesis": {"lower": 0.0},
    "analyses": {"spacing": [1, 2], "allocation": ["2:1", "1:1"]},
    "scenarios": {
        "null": {"control": 0.3, "treatment": 0.3},
        "alternative": {"control": 0.3, "treatment": 0.5},
    },
    "success": {"alpha": [0.02, 0.1]},
    "failure": {"beta": [0.05]},
    "search": {"power": 0.8, "anchors": [35, 60]},
    "simulation": CHEAP,
}
# Each threshold lies well between the probabilities of two counts.
ONE_ARM = {
    "title": "One arm",
    "model": {"name": "binomial", "arms": 1},
    "priors": {"treatment": "beta(1, 1)"},
    "hypothesis": {"lower": 0.3},
    "analyses": {"sizes": [8, 14, 20]},
    "scenarios": {"null": {"treatment": 0.3}, "alternative": {"treatment": 0.55}},
    "success": {"thresholds": [0.95, 0.97, 0.955]},
    "failure": {"on": "predictive", "at": [1], "thresholds": [0.13]},
    "simulation": CHEAP,
}
SURVIVAL = {
    "model": {"name": "weibull"},
    "hypothesis": {"upper": 1.0},
    "analyses": {"count": "events", "sizes": [20, 40]},
    "accrual": {"patients": 60, "duration": 24},
    "scenarios": {"alternative": {"control_median": 12, "shape": 1.2, "hazard_ratio": 0.5}},
    "success": {"thresholds": [0.99, 0.95]},
    "simulation": CHEAP | {"trials": 300},
}
# One arm has its own bounds and thresholds, and another joins after the first analysis.
DOSES = {
    "title": "Doses",
    "model": {"name": "binomial", "arms": ["low", "high", "late", "control"]},
    "priors": {"control": "0.5 * beta(12, 28) + 0.5 * beta(1, 1)"},
    "hypothesis": {"lower": 0.0},
    "comparisons": {"high": {"lower": 0.1, "success": [0.98, 0.8], "failure": 0.2}},
    "analyses": {"sizes": [30, 70], "allocation": ["1:1:0:1", "1:1:1:1"]},
    "scenarios": {
        "null": {"low": 0.3, "high": 0.3, "late": 0.3, "control": 0.3},
        "alternative": {"low": 0.3, "high": 0.7, "late": 0.3, "control": 0.3},
    },
    "success": {"thresholds": [0.99, 0.9], "and": [{"lower": 0.15}]},
    "failure": {"lower": -0.1, "thresholds": 0.3},
    "simulation": CHEAP | {"trials": 500, "drift": [0.3, 0.5]},
}


def own_model(folder):
    """The model of `init custom`, with one analysis, and odd text wherever a user can put some."""
    spec, _, stan = seqstan.init("custom", folder / "model")
    stan.write_text(f"// {MARKUP}\n{stan.read_text(encoding='utf-8')}", encoding="utf-8")
    scenarios = {
        name: {"control": 0.0, "effect": effect, "sigma": 1.5}
        for name, effect in zip(ODD_NAMES, [0.0, "normal(0.6, 0.1)", 9.0], strict=True)
    }
    changes = {
        "title": MARKUP,
        "analyses": {"sizes": [40]},
        "scenarios": scenarios,
        "success": {"thresholds": [0.95]},
        "failure": None,
        "search": None,
        "simulation": CHEAP | {"trials": 300},
    }
    return seqstan.evaluate(spec, changes, **QUIET)


def altered(result, **keys):
    """A copy with other values for some keys, for what is rare or slow to come by."""
    summary = result.to_dict() | plain(keys)
    return seqstan.Result(summary, result.spec, result.stan_code, [], result.manifest)


def without_rules(result):
    """A copy in which no success threshold could be placed."""
    off = [None] * len(result["sizes"])
    comparisons = {name: each | {"success": off} for name, each in result["comparisons"].items()}
    return altered(result, success=result["success"] | {"thresholds": off}, comparisons=comparisons)
