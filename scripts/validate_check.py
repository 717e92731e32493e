"""Whether the stated standard errors are honest, on a dozen small models with exact posteriors.

python -m scripts.validate_check [NAME ...] [--seeds N] [--first-seed N] [--jobs N]

Each is evaluated at default settings. The true figures come from plain trials in NumPy, whose own
Monte Carlo error is allowed for. Over all models, 95% intervals must cover 92% to 98% of them.
"""

import argparse
import sys
import time
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, ndtri

import seqstan
from scripts.exact_models import AWKWARD, PLAIN, Case
from scripts.markdown import header, row

CASES = PLAIN | AWKWARD
SUCCESS = (0.99, 0.975)
_TRIALS, _AT_ONCE = 200_000, 500
_RARE = 0.002  # a figure nearer to 0 or 1 is left out, as its interval can hardly miss


def true_figures(case: Case, scenario: dict[str, float]) -> np.ndarray:
    """Success at the interim and overall, failure at the interim, and coverage at the stop."""
    rng, counts = np.random.default_rng(0), np.zeros(4)
    treated = np.tile(np.arange(case.sizes[1]) % case.arms == 0, (_AT_ONCE, 1))
    values, share = np.array([0, scenario["delta"]]), case.sizes[0] / case.sizes[1]
    for _ in range(_TRIALS // _AT_ONCE):
        y = case.draw(scenario, treated, rng)
        (interim, early_rank), (last, rank) = (case.cdf(y[:, :size], values) for size in case.sizes)
        judged = 1 - interim
        if case.failure.get("on") == "predictive":  # of a normal mean under a flat prior
            judged = ndtr((ndtri(judged) - ndtri(SUCCESS[1]) * share**0.5) / (1 - share) ** 0.5)
        won = 1 - interim >= SUCCESS[0]
        lost = ~won & (judged < case.failure["thresholds"])
        covered = np.abs(np.where(won | lost, early_rank, rank) - 0.5) < 0.475
        counts += np.sum([won, won | (~lost & (1 - last >= SUCCESS[1])), lost, covered], axis=1)
    return counts / _TRIALS


def scores(result: seqstan.Result, truth: dict[str, np.ndarray]) -> Iterator[float]:
    """Each stated figure's distance from the truth, in standard errors."""
    for name, true in truth.items():
        found, estimate = result.scenarios[name], result.scenarios[name]["estimate"]
        values = (*found["success"], found["failure"][0], estimate["coverage"])
        errors = (*found["success_se"], found["failure_se"][0], estimate["coverage_se"])
        for value, error, p in zip(values, errors, true, strict=True):
            if value is not None and _RARE < p < 1 - _RARE:
                yield (value - p) / (error**2 + p * (1 - p) / _TRIALS) ** 0.5


def compare(name: str, seeds: range, jobs: int | None) -> list[float]:
    case = CASES[name]
    truth = {key: true_figures(case, scenario) for key, scenario in case.scenarios.items()}
    found, checked, errors, warned, started = [], [], [], 0, time.process_time()
    for seed in seeds:
        spec = {
            "model": {"object": case.model(), "arms": case.arms},
            "hypothesis": {"lower": 0.0},
            "analyses": {"sizes": list(case.sizes)},
            "scenarios": case.scenarios,
            "success": {"thresholds": list(SUCCESS)},
            "failure": dict(case.failure),
            "simulation": {"seed": seed},
        }
        result = seqstan.evaluate(spec, jobs=jobs, progress=False)
        found += scores(result, truth)
        checked.append(sum(each["check"]["trials"] for each in result.scenarios.values()))
        errors.append([result.scenarios[k]["success_se"][-1] for k in ("null", "alternative")])
        warned += bool(result.warnings)
    sizes, seconds = np.abs(found), (time.process_time() - started) / len(seeds)
    cover = f"{np.sum(sizes < 1.96)} of {len(sizes)}"
    worst = (f"{sizes.max():.1f}", *np.max(errors, axis=0))
    row(name, round(np.mean(checked)), cover, *worst, warned, f"{seconds:.0f}")
    return found


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    errors = ("Largest miss, in SEs", "Largest SE, null", "Largest SE, alternative")
    header("Model", "Checked trials", "Covered", *errors, "Runs with a warning", "Seconds a run")
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    found = np.concatenate([compare(name, seeds, given.jobs) for name in given.names or CASES])
    coverage, size = np.mean(np.abs(found) < 1.96), np.mean(found**2) ** 0.5
    print(
        f"\n95% intervals cover {coverage:.1%} of {len(found)} figures, whose misses have a root "
        f"mean square of {size:.2f} standard errors."
    )
    return bool(0.92 <= coverage <= 0.98)


if __name__ == "__main__":
    sys.exit(not main())
