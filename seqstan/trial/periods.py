"""True parameters that change with a patient's time on study, as a batch holds them.

A batch has the first period's parameters under their own names, and any that differ later under
names that number the period.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from seqstan.trial.course import Batch

CHANGES = "effect_changes"  # the times at which one period ends and the next begins
WEIGHTS = "the periods' weights"  # in an average effect: shape (trials, periods, comparisons or 1)
_LATER = " in period "


def joined(periods: Sequence[Batch], changes: np.ndarray) -> Batch:
    """One batch from each period's own, with equal weights."""
    first, *later = periods
    differing = {
        f"{name}{_LATER}{number}": values
        for number, period in enumerate(later, start=1)
        for name, values in period.items()
        if not np.array_equal(values, first[name])
    }
    weights = np.full((len(changes), len(periods), 1), 1 / len(periods))
    return {**first, **differing, CHANGES: changes, WEIGHTS: weights}


def periods_of(parameters: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each period's parameters. There is one period unless `joined` made them."""
    if WEIGHTS not in parameters:
        return [dict(parameters)]
    own = [name for name in parameters if _LATER not in name and name not in (CHANGES, WEIGHTS)]
    return [
        {name: parameters.get(f"{name}{_LATER}{number}", parameters[name]) for name in own}
        for number in range(1 + parameters[CHANGES].shape[-1])
    ]
