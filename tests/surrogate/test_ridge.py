"""The ridge regression, against least squares on rows that stand for the penalty."""

import numpy as np
import pytest

from seqstan.surrogate.ridge import Ridge

PENALTIES = np.array([1e-8, 1e-3, 300.0])


def solved(design, values, weights, penalty):
    """The intercept comes last."""
    size, roots = design.shape[1], np.sqrt(weights)[:, np.newaxis]
    rows = np.column_stack([design, np.ones(len(design))]) * roots
    rows = np.vstack([rows, penalty**0.5 * np.eye(size, size + 1)])
    return np.linalg.lstsq(rows, np.append(values * roots[:, 0], np.zeros(size)))[0]


@pytest.mark.parametrize(("rows", "columns"), [(40, 6), (13, 12), (10, 25)])
def test_fits_and_misses_are_those_of_refitting(rows, columns):
    rng = np.random.default_rng(rows)
    design, weights = rng.normal(2, 1, (rows, columns)), rng.lognormal(size=rows)
    design[:, 1], design[:, 2] = 0, design[:, 3]
    values = design[:, 0] + rng.normal(size=rows)
    ridge = Ridge(design, weights)
    for penalty, misses in zip(PENALTIES, ridge.misses(values, PENALTIES).T, strict=True):
        found = np.append(*ridge.solve(values[:, np.newaxis], penalty))
        assert found == pytest.approx(solved(design, values, weights, penalty), abs=1e-6)
        for row in range(rows):
            others = (np.delete(each, row, axis=0) for each in (design, values, weights))
            predicted = np.append(design[row], 1) @ solved(*others, penalty)
            assert misses[row] == pytest.approx(values[row] - predicted, abs=1e-4)
