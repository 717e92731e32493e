"""A few weighted points that stand for many."""

import numpy as np
import scipy  # which loads scipy.linalg only on first use

from seqstan.arrays import Array

NODES = 12


def gauss_nodes(values: Array) -> tuple[Array, Array]:
    """Points and weights whose sums of powers equal those of `values`, up to the 23rd.

    This is Gauss quadrature on the values themselves (Golub and Welsch 1969). It gives sums of
    exp(shape * value) to many more digits than MCMC can use.
    """
    points, counts = np.unique(values, return_counts=True)
    if len(points) <= NODES:
        return points, counts.astype(float)
    centre, basis = values.mean(), np.zeros((NODES, len(points)))
    points, basis[0] = points - centre, np.sqrt(counts / len(values))
    beside = np.zeros(NODES - 1)
    for k in range(NODES - 1):
        following = points * basis[k]
        for _ in range(2):  # once leaves rounding error when the values are clustered
            following -= (basis @ following) @ basis
        beside[k] = np.sqrt(following @ following)
        basis[k + 1] = following / max(beside[k], 1e-300)
    nodes, vectors = scipy.linalg.eigh_tridiagonal(basis**2 @ points, beside, check_finite=False)
    return centre + nodes, len(values) * vectors[0] ** 2
