"""Judge binomial designs by exact enumeration, and print the tables of docs/validation.md.

python -m scripts.validate_binomial seeds [SEED ...]   D1, on ten seeds by default
python -m scripts.validate_binomial others [NAME ...]  other rules, priors, rates and margins
python -m scripts.validate_binomial searches [NAME ...]  the n of other designs
"""

import argparse
import sys

import numpy as np

import seqstan
from scripts.markdown import header, row
from tests.binomial_designs import (
    OTHER_DESIGNS,
    SEARCHED_DESIGNS,
    example,
    shortfalls,
    standardised_errors,
    true_probabilities,
    true_type_one_error,
)
from tests.exact import smallest_n


def seeds(chosen: list[str], jobs: int | None) -> bool:
    header("Seed", "n", "True type I", "True power", "True failure under H1", "Misses", "Warnings")
    errors, passed = [], True
    for seed in map(int, chosen or range(1, 11)):
        spec = example("mpox_d1")
        result = seqstan.design(spec, {"simulation.seed": seed}, jobs=jobs, progress=False)
        truth = true_probabilities(spec, result)
        missed = shortfalls("d1", result, truth)
        errors.extend(standardised_errors(result, truth))
        null, alternative = truth["null"], truth["alternative"]
        type_one = null["success_without_failure_rule"][-1]
        outcome = (alternative["success"][-1], alternative["failure"][:-1], missed or "none")
        row(seed, result["n"], type_one, *outcome, len(result.warnings))
        passed &= not missed
    covered = np.mean(np.abs(errors) < 1.96)
    print(f"\n95% intervals cover {covered:.1%} of {len(errors)} true probabilities.")
    return passed and covered > 0.88


def others(names: list[str], jobs: int | None) -> bool:
    header(
        "Design", "n", "alpha", "True type I", "True power", "Reported power", "Largest error (se)"
    )
    passed = True
    for name in names or OTHER_DESIGNS:
        spec, n = OTHER_DESIGNS[name]
        result = seqstan.evaluate(spec, n=n, jobs=jobs, progress=False)
        truth = true_probabilities(spec, result)
        type_one = true_type_one_error(spec, truth)
        alpha = result["success"]["alpha"][-1]
        worst = np.abs(standardised_errors(result, truth)).max()
        powers = (each["alternative"]["success"][-1] for each in (truth, result["scenarios"]))
        row(name, n, alpha, type_one, *powers, f"{worst:.1f}")
        passed &= type_one <= 1.048 * alpha and worst < 4
    return passed


def searches(names: list[str], jobs: int | None) -> bool:
    header("Design", "n", "Exact n", "alpha", "True type I", "Power", "True power")
    passed = True
    for name in names or SEARCHED_DESIGNS:
        spec = SEARCHED_DESIGNS[name]
        result = seqstan.design(spec, jobs=jobs, progress=False)
        truth = true_probabilities(spec, result)
        exact = smallest_n(spec, range(round(0.9 * result.n), round(1.1 * result.n)))
        alpha, type_one = result.success["alpha"][-1], true_type_one_error(spec, truth)
        power, true_power = spec["search"]["power"], truth["alternative"]["success"][-1]
        row(name, result.n, exact, alpha, type_one, power, true_power)
        passed &= type_one <= 1.048 * alpha and true_power >= power - 0.007
        passed &= exact is not None and abs(result.n / exact - 1) <= 0.03
    return passed


if __name__ == "__main__":
    parts = {"seeds": seeds, "others": others, "searches": searches}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--jobs", type=int)
    given = parser.parse_args()
    sys.exit(not parts[given.part](given.names, given.jobs))
