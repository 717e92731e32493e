"""How often made-up files are refused for repeating patients, rightly and wrongly.

python -m scripts.validate_repeats [--rounds 50]
"""

import argparse
from collections import defaultdict
from itertools import product

import numpy as np

from tests.inputs.layouts import IDENTIFIERS, by_visit, is_refused, ordinary

SIZES = (8, 12, 20, 40, 80, 160)


def main(rounds: int, seed: int) -> None:
    rng, refusals = np.random.default_rng(seed), defaultdict(list)
    for turn, size, arms, identifier in product(range(rounds), SIZES, (1, 2), IDENTIFIERS):
        patients = ordinary(rng, size, arms, identifier)
        kind = "with no identifier" if identifier == "none" else "with an identifier"
        refusals[f"A row for each patient, {kind}"].append(is_refused(patients, arms))
        if turn % 4 == 0:
            many = "20 to 160" if size >= 20 else "8 or 12"
            visits = is_refused(by_visit(rng, patients), arms)
            refusals[f"A row for each visit of {many} patients, {kind}"].append(visits)
    for name, refused in sorted(refusals.items()):
        print(f"| {name} | {sum(refused):,} of {len(refused):,} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=50)
    parser.add_argument("--seed", type=int, default=2026)
    main(**vars(parser.parse_args()))
