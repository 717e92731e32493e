"""Declared shapes, as the embedded engine reads them from every form of declaration."""

import numpy as np
import pytest

from seqstan.engines.base import RejectedDataError
from seqstan.engines.embedded import EmbeddedEngine
from seqstan.engines.program import Program

CODE = """
functions { int twice(int n) { return 2 * n; } }
data {
  int<lower=1, upper=(3 > 2 ? 9 : 1)> K;  // a comment; with [brackets]
  array[2] int sizes, others;
  array[K, twice(K)] real<lower=-K, upper=max(K, 2)> table;
  array[sizes[1]] row_vector<lower=0>[sizes[2]] rows;
  cov_matrix[K] covariance;
  real single;
}
parameters { real x; }
model { x ~ std_normal(); }
"""
DATA = {
    "K": 2, "sizes": [3, 1], "others": [0, 0], "table": np.ones((2, 4)), "rows": np.ones((3, 1)),
    "covariance": np.eye(2), "single": 1.0,
}  # fmt: skip


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("others", [[0, 0]]),
        ("table", np.ones((4, 2))),
        ("rows", np.ones(3)),
        ("covariance", [1, 0, 0, 1]),
        ("single", [1.0]),
    ],
)
def test_the_right_number_of_elements_in_another_shape_is_refused(name, value):
    engine = EmbeddedEngine(Program("shapes.stan", CODE))
    engine.density(DATA)
    with pytest.raises(RejectedDataError, match=f"{name} has shape"):
        engine.density(DATA | {name: value})
