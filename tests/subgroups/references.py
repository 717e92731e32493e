"""An enrichment design after Magnusson and Turnbull (2013), with its exact answers."""

from scipy.special import ndtr

_EFFECTS = {"null": [0, 0, 0], "alternative": [0.4, 0, 0], "everyone": [0.4, 0.4, 0.4]}
ENRICHMENT = {
    "model": {"name": "normal", "sd": 1},
    "subgroups": {"shares": {"high": 0.6, "middle": 0.2, "low": 0.2}, "claim": "pooled"},
    "hypothesis": {"lower": 0},
    "analyses": {"sizes": [200, 400], "dropped_places": "shared"},
    "scenarios": {name: {"control": 0, "effect": own} for name, own in _EFFECTS.items()},
    "success": {"thresholds": ndtr([2.7625, 2.5204]).tolist()},
    "failure": {"thresholds": float(ndtr(0.7962)), "binding": True},
}
COLUMNS = ("None kept", "Early success", "Success", "Includes an ineffective one", "Expected n")
# These are for fixed quotas. Random arrivals move the probabilities by up to 0.003.
EXACT = {
    "null": (0.4875, 0.0125, 0.0250, 0.0250, 300.0),
    "alternative": (0.0505, 0.3423, 0.8092, 0.3003, 321.4),
    "everyone": (0.0083, 0.6006, 0.9506, 0, 278.2),
}


def columns_of(scenario, suffix=""):
    """A result's scenario in the form of the table, or with "_se" its standard errors."""
    failure, success = scenario[f"failure{suffix}"], scenario[f"success{suffix}"]
    rest = (scenario[f"{key}{suffix}"] for key in ("includes_ineffective", "expected_n"))
    return failure[0], *success, *rest
