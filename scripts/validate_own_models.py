"""Four models written as users write them, with no summaries, against quadrature.

python -m scripts.validate_own_models [NAME ...] [--trials N] [--jobs N] [--quadrature-only]

Each is evaluated at fixed sizes and thresholds. A probability agrees if it lies within 3.5
standard errors of the independent one, and within 0.02 whatever its stated error.
"""

import argparse
import sys
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

import seqstan
from scripts import quadrature
from scripts.markdown import header, row
from seqstan.arrays import Array

ROOT = Path(__file__).resolve().parents[1]
MODELS: dict[str, tuple[Path, Any, list[int]]] = {
    "commensurate": (ROOT / "examples/commensurate", quadrature.Commensurate, [60, 120]),
    "cure": (ROOT / "examples/cure", quadrature.Cure, [120, 180]),
    "intercepts": (ROOT / "scripts/own_models", quadrature.Intercepts, [40, 80]),
    "zero_inflated": (ROOT / "scripts/own_models", quadrature.ZeroInflated, [60, 120]),
}
SUCCESS, FAILURE = [0.99, 0.975], {"posterior": 0.5, "predictive": 0.1}
QUANTITIES = ("Success at the interim", "Success", "Failure at the interim")
_TRIALS, _AT_ONCE = 100_000, 250
_MOST_ERRORS, _MOST_DIFFERENCE = 3.5, 0.02


def spec_of(name: str) -> Path:
    return MODELS[name][0] / f"{name}.toml"


def independent(
    name: str, scenario: dict[str, float], failure: float
) -> tuple[Array, Array, float]:
    """`QUANTITIES`, their standard errors, and the most that a finer grid moves a probit."""
    _, kind, sizes = MODELS[name]
    usual, fine = kind(), kind(fine=True)
    if isinstance(usual, quadrature.Commensurate):
        rules = {"sizes": sizes, "success": SUCCESS, "failure": failure}
        tables = (model.tables(sizes[1] // 3, 2 * sizes[1] // 3)[0] for model in (usual, fine))
        return usual.stopping(scenario, rules), np.zeros(3), _largest_shift(*tables)
    rng, counts = np.random.default_rng(1), np.zeros(3)
    for _ in range(_TRIALS // _AT_ONCE):
        looks = list(usual.looks(scenario, sizes, _AT_ONCE, rng))
        interim, final = (usual.posterior(**look) for look in looks)
        success, stopped = interim >= SUCCESS[0], interim < failure
        counts += np.sum([success, success | (~stopped & (final >= SUCCESS[1])), stopped], axis=1)
    finer = np.concatenate([fine.posterior(**look) for look in looks])
    shares = counts / _TRIALS
    errors = np.sqrt(shares * (1 - shares) / _TRIALS)
    return shares, errors, _largest_shift(np.concatenate([interim, final]), finer)


def _largest_shift(usual: Array, fine: Array) -> float:
    """Among the probabilities that are anywhere near a threshold."""
    near = (fine > 0.05) & (fine < 0.999)
    return float(np.abs(ndtri(usual[near]) - ndtri(fine[near])).max())


def compare(name: str, settings: argparse.Namespace) -> tuple[bool, str]:
    spec = tomllib.loads(spec_of(name).read_text(encoding="utf-8"))
    on, result, note = spec["failure"]["on"], None, ""
    if not settings.quadrature_only:
        fixed = {
            "analyses.spacing": None,
            "analyses.sizes": MODELS[name][2],
            "success": {"thresholds": SUCCESS},
            "failure": {"on": on, "thresholds": FAILURE[on]},
            "search": None,
            "simulation.trials": settings.trials,
        }
        started = time.perf_counter()
        result = seqstan.evaluate(spec_of(name), fixed, jobs=settings.jobs)
        seconds = time.perf_counter() - started
        note = f" {result['trials']:,} trials took {seconds:.0f} s and {result.stan_fits:,} fits."
        note += "".join(f"\n  Warning: {warning}" for warning in result.warnings)
    passed, shifts = True, []
    for scenario, values in spec["scenarios"].items():
        expected, errors, shift = independent(name, values, FAILURE[on])
        shifts.append(shift)
        for i, (key, t) in enumerate([("success", 0), ("success", 1), ("failure", 0)]):
            cells = [name, scenario, QUANTITIES[i], f"{expected[i]:.4f} ({errors[i]:.4f})"]
            if result is not None:
                found, error = (result.scenarios[scenario][k][t] for k in (key, f"{key}_se"))
                allowed = min(_MOST_ERRORS * np.hypot(error, errors[i]), _MOST_DIFFERENCE)
                passed &= (agrees := bool(abs(found - expected[i]) <= allowed))
                cells += [f"{found:.4f} ({error:.4f})", str(agrees)]
            row(*cells)
    return passed, f"{name}: a finer grid moves a probit by {max(shifts):.1g} at most.{note}"


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(MODELS))
    parser.add_argument("--trials", type=int)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--quadrature-only", action="store_true")
    settings = parser.parse_args()
    if unknown := set(settings.names) - MODELS.keys():
        parser.error(f"there is no model {min(unknown)}")
    ours = [] if settings.quadrature_only else ["seqstan (SE)", "Agrees"]
    header("Model", "Scenario", "Probability", "Quadrature (SE)", *ours)
    passed, notes = zip(
        *(compare(name, settings) for name in settings.names or MODELS), strict=True
    )
    print("", *notes, sep="\n")
    return all(passed)


if __name__ == "__main__":
    sys.exit(not main())
