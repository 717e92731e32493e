"""Normal designs with vague priors against rpact.

python -m scripts.validate_normal [NAME ...] [--jobs N]
"""

import argparse
import sys

import numpy as np

import seqstan
from scripts.markdown import header, row
from tests.rpact import NORMAL


def main(names: list[str], jobs: int | None) -> bool:
    header("Design", "Final size", "rpact", "z: success, failure", "rpact", "Agrees")
    passed = True
    for name in names:
        expected = NORMAL[name]
        result = seqstan.design(expected.spec, jobs=jobs, progress=False)
        size, z, agrees = expected.compare(result)
        row(name, size, str(expected.size), rounded(z), rounded(expected.all_z), agrees)
        passed &= agrees
    return passed


def rounded(values: np.ndarray) -> list[str]:
    return [f"{value:.3f}" for value in values]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(NORMAL))
    parser.add_argument("--jobs", type=int)
    sys.exit(not main(**vars(parser.parse_args())))
