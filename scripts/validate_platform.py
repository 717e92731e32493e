"""Platform trials against exact answers and plain trials.

python -m scripts.validate_platform [late] [four] [calibrated] [example] [--jobs N]
"""

import argparse
import sys
from collections.abc import Callable

import numpy as np

import seqstan
from scripts.markdown import header, row
from tests.arms.designs import EXAMPLES
from tests.platforms import plain, references
from tests.platforms.references import Outcome, outcome_of

TRIALS = 400_000


def agree(found: list[float], expected: list[float]) -> bool:
    """Within 0.003 for error rates near 0.025, and 0.006 for other probabilities."""
    limits = np.where(np.array(expected) < 0.04, 0.003, 0.006)
    return bool((np.abs(np.subtract(found, expected)) <= limits).all())


def compared(label: list[str], found: Outcome, expected: Outcome) -> bool:
    sizes = [f"{each.patients:.1f}, {each.stages:.2f}" for each in (found, expected)]
    agrees = agree(found.success, expected.success) and np.allclose(found[1:], expected[1:], 0.01)
    row(*label, found.success, expected.success, *sizes, agrees)
    return agrees


def late(jobs: int | None) -> bool:
    header("Controls", "Error and power: flat, then with the step", "Reference", "Agrees")
    passed = True
    for controls, expected in references.LATE_ARM.items():
        spec, trials = references.late_arm(controls), {"simulation.trials": 100_000}
        result = seqstan.evaluate(spec, trials, jobs=jobs, progress=False)
        found = [own["arms"]["b"]["success"][-1] for own in result["scenarios"].values()]
        row(controls, found, expected, agrees := agree(found, expected))
        passed &= agrees
    return passed


def four(jobs: int | None) -> bool:
    header(
        "Controls", "Scenario", "Success", "Reference", "Patients, stages", "Reference", "Agrees"
    )
    passed = True
    for controls, each in references.FOUR_ARMS.items():
        result = seqstan.evaluate(references.four_arms(controls), jobs=jobs, progress=False)
        for name, expected in each.items():
            passed &= compared([controls, name], outcome_of(result["scenarios"][name]), expected)
    return passed


def calibrated(jobs: int | None) -> bool:
    """The period model's calibrated thresholds, tried on plain trials."""
    spec = references.four_arms("period", trend=0)
    spec["success"] = {"alpha": 0.025, "alpha_of": "each", "spending": "obrien-fleming"}
    result = seqstan.evaluate(spec, jobs=jobs, progress=False)
    success = [own["success"] for own in result["comparisons"].values()]
    rules = 50, success, result["failure"]["thresholds"]
    judge = plain.NormalOutcomes("period")
    won, *_ = plain.platform([0] * 5, *rules, most_open=2, judge=judge, trials=TRIALS)
    found, true = outcome_of(result["scenarios"]["null"]).success, won.mean(axis=0)
    header("Last thresholds", "Each arm's error", "In plain trials", "Agrees")
    row([own[-1] for own in success], found, true, agrees := agree([*found, *true], [0.025] * 8))
    return agrees


def example(jobs: int | None) -> bool:
    result = seqstan.design(EXAMPLES / "platform.toml", jobs=jobs, progress=False)
    rules = result["n"], result["success"]["thresholds"], result["failure"]["thresholds"]
    lineup = {"most_open": 3, "opens": {6: 4, 7: 6}, "judge": plain.BinaryOutcomes()}
    header("n", "Scenario", "Success", "Plain trials", "Patients, stages", "Plain trials", "Agrees")
    passed = True
    for name, scenario in result["scenarios"].items():
        rates = [scenario["values"][arm] for arm in result["model"]["arms"]]
        won, sizes, stages = plain.platform(rates, *rules, **lineup, trials=TRIALS // 2)
        expected = Outcome(won.mean(axis=0), sizes.sum(axis=1).mean(), stages.mean())
        passed &= compared([result["n"], name], outcome_of(scenario), expected)
    return passed


def run_parts(description: str | None, *parts: Callable[[int | None], bool]) -> None:
    """Run the parts that the command line names, or all, and exit with 1 if any misses a limit."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(by_name))
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    passed = [by_name[name](arguments.jobs) for name in arguments.parts]
    sys.exit(not all(passed))


if __name__ == "__main__":
    run_parts(__doc__, late, four, calibrated, example)
