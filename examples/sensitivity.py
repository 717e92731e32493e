"""How much does the mpox design lean on its borrowed placebo data?

Run it as `python sensitivity.py`. It keeps its work in runs/sensitivity, and resumes from there.
"""

from pathlib import Path

import seqstan

SPEC = Path(__file__).with_name("mpox_d1.toml")
OUT = Path("runs/sensitivity")


def borrowing(weight):
    return f"{weight:g} * beta(134, 53) + {1 - weight:g} * beta(1, 1)"


def main():
    # A design for each weight on the earlier patients.
    priors = [borrowing(0.2), borrowing(0.5), borrowing(0.8)]
    designs = seqstan.sweep(SPEC, {"priors.control": priors}, out=OUT / "weights")
    powered = designs.table.query("scenario == 'alternative'")
    print(powered[["priors.control", "n", "expected_n", "success"]].to_string(index=False))
    if designs.failed:
        raise SystemExit("\n".join(designs.warnings))

    # The middle design, held fixed while today's placebo rate drifts from the earlier one.
    # An effect of 0 keeps the treatment's rate equal to it.
    chosen = designs.results[1]
    drift = seqstan.sweep(
        chosen.spec,
        {"scenarios.null.control": [0.6, 0.65, 0.7, 0.75, 0.8]},
        {"scenarios": {"null": {"effect": 0.0}}},
        hold=chosen,
        out=OUT / "drift",
    )
    errors = drift.table[["scenarios.null.control", "success", "success_se"]]
    print("\nType I error of the design with a weight of 0.5")
    print(errors.to_string(index=False))
    for warning in [*designs.warnings, *drift.warnings]:
        print(f"Warning: {warning}")


if __name__ == "__main__":
    main()
