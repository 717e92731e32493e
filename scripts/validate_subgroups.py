"""An enrichment design against its exact answers, and a factorial one against plain trials.

python -m scripts.validate_subgroups [enrichment] [factorial] [--jobs N]
"""

import numpy as np

import seqstan
from scripts.markdown import header, row
from scripts.validate_platform import TRIALS, agree, run_parts
from tests.arms.designs import EXAMPLES
from tests.subgroups import plain
from tests.subgroups.references import COLUMNS, ENRICHMENT, EXACT, columns_of


def enrichment(jobs: int | None) -> bool:
    header("Scenario", *(f"{name}, and exact" for name in COLUMNS), "Agrees")
    result, passed = seqstan.evaluate(ENRICHMENT, jobs=jobs, progress=False), True
    for name, (*exact, exact_n) in EXACT.items():
        *found, n = columns_of(result["scenarios"][name])
        agrees = np.allclose(found, exact, 0, 0.006) and np.isclose(n, exact_n, 0.01)
        row(name, *zip(found, exact, strict=True), f"{n:.1f} {exact_n}", agrees)
        passed &= agrees
    return passed


def factorial(jobs: int | None) -> bool:
    header("n", "Scenario", "Success", "Plain trials", "Patients", "Plain trials", "Agrees")
    result = seqstan.design(EXAMPLES / "factorial" / "factorial.toml", jobs=jobs, progress=False)
    rules = result["n"], result["success"]["thresholds"], result["failure"]["thresholds"]
    passed = True
    for name, scenario in result["scenarios"].items():
        risk, *odds_ratios = (scenario["values"][key] for key in ("risk", "aspirin", "statin"))
        won, sizes = plain.factorial(risk, odds_ratios, *rules, TRIALS)
        found = [own["success"][-1] for own in scenario["comparisons"].values()]
        patients = scenario["expected_n"], sizes.sum(axis=1).mean()
        agrees = agree(found, won.mean(axis=0)) and np.isclose(*patients, 0.01)
        row(result["n"], name, found, won.mean(axis=0), *(f"{n:.1f}" for n in patients), agrees)
        passed &= agrees
    return passed


if __name__ == "__main__":
    run_parts(__doc__, enrichment, factorial)
