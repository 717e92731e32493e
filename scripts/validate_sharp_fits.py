"""One fit's probit against importance sampling, for an example of each model.

python -m scripts.validate_sharp_fits [EXAMPLE ...]
"""

import argparse
import sys
import time

import numpy as np

from scripts.markdown import header, row
from seqstan.engines.marginal import CountedMarginal, marginal
from tests.engines.reference import EXAMPLES, Trial

DRAWS, PLAIN_DRAWS = 300, 1000
LIMIT = 0.02  # in probits


def timed(trial: Trial, bound: float, seed: int, tolerance: float | None) -> tuple[float, ...]:
    """A probit, its claimed error and its CPU time. Without a tolerance, from a count of draws."""
    # An entry that Stan ignores makes the data new, so that binding them is timed too.
    trial.data = {**trial.data, "unused": time.time()}
    start = time.process_time()
    fit = trial.fit(DRAWS if tolerance else PLAIN_DRAWS, seed)
    if not tolerance:
        cost = time.process_time() - start
        return *CountedMarginal(fit.delta[np.newaxis]).probit(bound, np.inf), cost
    given = ("embedded", trial.program, trial.data, fit, trial.delta, [(bound, np.inf)])
    found = marginal(*given, seed=seed, tolerance=tolerance).probit(bound, np.inf)
    return *found, time.process_time() - start


def compare(example: str, fits: int, size: int, tolerance: float) -> bool:
    trial, agrees, seeds = Trial(example), True, range(0, 10 * fits, 10)
    for bound, z, own_error in trial.tails([2.0, 3.5, -3.5], size):
        probits, claimed, costs = np.transpose([timed(trial, bound, s, tolerance) for s in seeds])
        counted, _, plain_costs = np.transpose([timed(trial, bound, s, None) for s in seeds])
        error, plain_error = (np.sqrt(np.mean((v - z) ** 2)) for v in (probits, counted))
        agrees &= bool(error < LIMIT)
        sharp = (
            error,
            probits.std(ddof=1),
            np.sqrt(np.mean(claimed**2)),
            round(1e3 * costs.mean()),
        )
        plain = (f"{plain_error:.2f}", round(1e3 * plain_costs.mean()))
        row(example, f"{z:.2f} ± {own_error:.3f}", *sharp, *plain)
    return agrees


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", default=list(EXAMPLES))
    parser.add_argument("--fits", type=int, default=20)
    parser.add_argument("--size", type=int, default=1_000_000)
    parser.add_argument("--tolerance", type=float, default=0.01)
    given = parser.parse_args()
    header(
        "Example", "True z", "Error", "Scatter", "Claimed", "ms",
        "Error of 1,000 draws", "Their ms",
    )  # fmt: skip
    settings = (given.fits, given.size, given.tolerance)
    sys.exit(not all([compare(name, *settings) for name in given.examples]))  # noqa: C419
