"""Normal designs with vague priors against rpact, at a million trials.

python -m scripts.validate_normal [NAME ...]
"""

import sys

import numpy as np

import seqstan
from scripts.markdown import header, row
from tests.rpact import NORMAL


def main(names: list[str]) -> bool:
    header("Design", "Final size", "rpact", "z: success, failure", "rpact", "Agrees")
    passed = True
    for name in names:
        expected = NORMAL[name]
        result = seqstan.design(expected.spec, progress=False)
        size, z, agrees = expected.compare(result)
        row(name, size, str(expected.size), rounded(z), rounded(expected.all_z), agrees)
        passed &= agrees
    return passed


def rounded(values: np.ndarray) -> list[str]:
    return [f"{value:.3f}" for value in values]


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:] or list(NORMAL)))
