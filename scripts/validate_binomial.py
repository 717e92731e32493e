"""Judge binomial designs by exact enumeration, and print the tables of docs/validation.md.

python -m scripts.validate_binomial seeds [SEED ...]   D1, on ten seeds by default
python -m scripts.validate_binomial others [NAME ...]  other rules, priors, rates and margins
python -m scripts.validate_binomial searches [NAME ...]  the n of other designs
python -m scripts.validate_binomial random SEED [NUMBER ...]  40 designs drawn at random
"""

import argparse
import sys

import numpy as np

import seqstan
from scripts.markdown import header, row
from tests.binomial_designs import (
    OTHER_DESIGNS,
    PROBABILITIES,
    SEARCHED_DESIGNS,
    example,
    random_design,
    shortfalls,
    standardised_errors,
    true_probabilities,
    true_type_one_error,
    wrong_outcomes,
)
from tests.exact import smallest_n

_NO_CURVE = {"simulation.drift": False}  # it is drawn after the design is settled


def seeds(chosen: list[str], jobs: int | None) -> bool:
    header("Seed", "n", "True type I", "True power", "True failure under H1", "Misses", "Warnings")
    errors, passed = [], True
    for seed in map(int, chosen or range(1, 11)):
        spec = example("mpox_d1")
        result = seqstan.design(
            spec, _NO_CURVE | {"simulation.seed": seed}, jobs=jobs, progress=False
        )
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
        result = seqstan.evaluate(spec, _NO_CURVE, n=n, jobs=jobs, progress=False)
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
        result = seqstan.design(spec, _NO_CURVE, jobs=jobs, progress=False)
        truth = true_probabilities(spec, result)
        exact = smallest_n(spec, range(round(0.9 * result.n), round(1.1 * result.n)))
        alpha, type_one = result.success["alpha"][-1], true_type_one_error(spec, truth)
        power, true_power = spec["search"]["power"], truth["alternative"]["success"][-1]
        row(name, result.n, exact, alpha, type_one, power, true_power)
        passed &= type_one <= 1.048 * alpha and true_power >= power - 0.007
        passed &= exact is not None and abs(result.n / exact - 1) <= 0.03
    return passed


def at_random(words: list[str], jobs: int | None) -> bool:
    """Coverage counts each scenario's distinct probabilities, but for those of 0 or 1."""
    seed, *chosen = map(int, words)
    header("Design", "Arms", "Sizes", "Largest error", "In se", "Wrong", "Close calls", "Warnings")
    errors, covered, outcomes, wrong, alarms = [], [], 0, 0, 0
    for number in chosen or range(1, 41):
        spec = random_design(np.random.default_rng([seed, number]))
        own_seed = _NO_CURVE | {"simulation.seed": 100 * seed + number}
        result = seqstan.evaluate(spec, own_seed, jobs=jobs, progress=False)
        found = set()
        for name, true in true_probabilities(spec, result).items():
            reported = result.scenarios[name]
            for key in PROBABILITIES:
                each = zip(true[key], reported[key], reported[f"{key}_se"], strict=True)
                listed = list(each)[: -1 if key == "failure" else None]  # the last mirrors success
                found |= {(round(t, 9), p, se) for t, p, se in listed if 1e-6 < t < 1 - 1e-6}
        truth, value, error = np.array(sorted(found)).reshape(-1, 3).T
        gaps, misprinted = np.abs(value - truth), len(wrong_outcomes(spec, result))
        errors.append(gaps.max(initial=0))
        covered.extend(gaps < 1.96 * error)
        runs = (run["treatment"] for runs in result.boundaries for run in runs)
        outcomes, wrong = outcomes + sum(b - a + 1 for a, b in runs), wrong + misprinted
        alarms += any("biased" in (entry["problem"] or "") for entry in result.audit)
        about = (number, spec["model"]["arms"], " ".join(map(str, spec["analyses"]["sizes"])))
        worst = f"{np.max(gaps / error, initial=0):.1f}"
        row(*about, errors[-1], worst, misprinted, len(result.close_calls), len(result.warnings))
    print(
        f"\nThe worst error is {max(errors):.4f}. 95% intervals cover {np.mean(covered):.1%} of "
        f"{len(covered)} probabilities. {wrong} of {outcomes:,} printed outcomes are on the wrong "
        f"side unmarked. {alarms} audit(s) raised an alarm."
    )
    return max(errors) < 0.006 and 0.92 <= np.mean(covered) <= 0.98 and not wrong


if __name__ == "__main__":
    parts = {"seeds": seeds, "others": others, "searches": searches, "random": at_random}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--jobs", type=int)
    given = parser.parse_args()
    sys.exit(not parts[given.part](given.names, given.jobs))
