"""Functions of one patient's columns, and each arm's sums of their products."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.trial.patients import Patients

# These two are read as columns are: a patient's place in the enrolment, and the first analysis
# that is planned to include that place.
POSITION, STAGE = "(position)", "(stage)"
_STEPS_AT = [0.002, 0.02, 0.07, 0.18, 0.33, 0.5, 0.67, 0.82, 0.93, 0.98, 0.998]  # quantiles
_MOST_LEVELS = 8  # a column with no more values has an indicator of each


class Factor(NamedTuple):
    """One function of one column. It is 0 wherever it has no finite value."""

    column: str
    shape: Literal["one", "line", "log", "log of the rest", "step", "equal", "missing"]
    centre: float = 0.0
    scale: float = 1.0

    def __call__(self, values: Array) -> Array:
        if self.shape == "one":
            return np.ones(values.shape, np.float32)
        if self.shape in ("equal", "missing"):
            marked = values == self.centre if self.shape == "equal" else np.isnan(values)
            return marked.astype(np.float32)
        with np.errstate(all="ignore"):
            if self.shape in ("log", "log of the rest"):
                values = np.log(values if self.shape == "log" else 1 - values, dtype=np.float32)
            scores = (values - self.centre).astype(np.float32) * np.float32(1 / self.scale)
            scores = np.tanh(scores) if self.shape == "step" else scores
            return scores if np.isfinite(scores.sum()) else np.where(np.isfinite(scores), scores, 0)


ONE = Factor("count", "one")
# A product of two factors.
Term = tuple[Factor, Factor]


def factors_of(column: str, values: Array, curved: bool) -> list[Factor]:
    """Those that suit a sample of the column. Only a `curved` column gets smooth steps."""
    values = values.astype(float)
    finite = values[np.isfinite(values)]
    found = [Factor(column, "missing")] * bool(np.isnan(values).any())
    if len(levels := np.unique(finite)) <= _MOST_LEVELS:
        found += [Factor(column, "equal", float(level)) for level in levels[1:]]
    if len(levels) <= 2:
        return found
    found.append(Factor(column, "line", float(np.median(finite)), float(finite.std())))
    if len(levels) <= _MOST_LEVELS:
        return found
    if levels[0] >= 0:
        found.append(Factor(column, "log", float(np.log(finite[finite > 0]).mean())))
        found += [Factor(column, "equal")] * bool(levels[0] == 0)
        found += [Factor(column, "log of the rest")] * bool(levels[-1] <= 1)
    knots = np.unique(np.quantile(finite, _STEPS_AT)).tolist() if curved else []
    for before, knot, after in zip(knots, knots[1:], knots[2:], strict=False):
        found.append(Factor(column, "step", knot, 2 * min(knot - before, after - knot)))
    return found


def column_of(patients: Patients, name: str, stages: Sequence[float]) -> Array:
    """`stages` are the patients planned for each interim analysis."""
    if name == POSITION:
        return patients.position
    if name == STAGE:
        return sum((patients.position > size for size in stages), np.zeros(patients.shape, np.int8))
    return patients.get(name, np.zeros(patients.shape))


def members_of(patients: Patients) -> Array:
    """1 for each arm's own rows, with an axis of arms before that of rows."""
    real = patients["count"] > 0
    return np.stack([real & patients.in_arm(arm) for arm in patients.arms], -2, dtype=np.float32)


def term_sums(terms: Sequence[Term], patients: Patients, stages: Sequence[float]) -> Array:
    """Shape (trials, arms, terms)."""
    factors = {factor for term in terms for factor in term}
    columns = {name: column_of(patients, name, stages) for name in {f.column for f in factors}}
    values = {factor: factor(columns[factor.column]) for factor in factors}
    products = np.empty((patients.shape[0], len(terms), patients.size), np.float32)
    for place, (first, second) in enumerate(terms):
        np.multiply(values[first], values[second], out=products[:, place])
    return members_of(patients) @ products.swapaxes(1, 2)
