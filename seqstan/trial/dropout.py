"""When patients leave a trial before their follow-up has ended."""

import numpy as np
from numpy.random import Generator

from seqstan.arrays import Array
from seqstan.spec import Spec
from seqstan.spec.accrual import Accrual
from seqstan.spec.messages import BadKeyError
from seqstan.trial.course import Batch
from seqstan.trial.patients import Patients
from seqstan.trial.precision import ROUNDING, Precision, exponentials

# Among a trial's true parameters, for a scenario's own chances. Shape (trials, 1 or arms).
TRUE_DROPOUT = "the scenario's dropout"


class Dropout:
    """A design's dropout, which is independent of the outcomes.

    A prediction has no scenario, so it always takes the chances under [accrual].
    """

    def __init__(self, spec: Spec, arms: tuple[str, ...]) -> None:
        accrual = spec.accrual or Accrual()
        self._chances = np.array(accrual.dropout or 0.0, ndmin=2)
        self._per, self._at = accrual.dropout_per, accrual.dropout_at
        if not self._at and self._chances.size not in (1, len(arms)):
            remedy = f"{by_arm_remedy(arms)} For chances at set times, add dropout_at."
            raise BadKeyError("accrual.dropout", accrual.dropout, remedy)
        for name, scenario in spec.scenarios.items() if self._at else ():
            if "dropout" in scenario:
                remedy = "with accrual.dropout_at, all scenarios have the same. Remove the key."
                raise BadKeyError(f"scenarios.{name}.dropout", scenario["dropout"], remedy)

    def occurs(self, parameters: Batch) -> bool:
        return bool(parameters.get(TRUE_DROPOUT, self._chances).any())

    def chance_by(self, wait: float, parameters: Batch, patients: Patients) -> Array:
        """Each row's chance of leaving within so long of entry."""
        if self._at:
            return 1 - np.prod(1 - self._chances[0, np.less_equal(self._at, wait)])
        share = wait / self._per if self._per else 1
        return -np.expm1(-share * self._hazards(parameters, patients))

    def times(
        self,
        parameters: Batch,
        patients: Patients,
        followed: Array | float,
        rng: Generator,
        precision: Precision,
    ) -> Array:
        """Draw when patients leave who have been `followed` that long: negative before they enter.

        Without a time for it, they leave on entry or never.
        """
        hazard = exponentials(patients.shape, rng, precision)
        if self._per:
            with np.errstate(divide="ignore", over="ignore"):
                hazard *= (self._per / self._hazards(parameters, patients)).astype(precision)
            return np.add(hazard, np.maximum(followed, 0, dtype=precision), out=hazard)
        if not self._at:
            leaves = (hazard < self._hazards(parameters, patients)) & np.less(followed, 0)
            return np.where(leaves, precision(0), precision(np.inf))
        cumulative = np.append(0, np.cumsum(-np.log1p(-self._chances))).astype(precision)
        hazard += cumulative[
            np.searchsorted(self._at, np.add(followed, ROUNDING * np.abs(followed)), "right")
        ]
        passed = sum((hazard >= edge for edge in cumulative[1:]), np.zeros(hazard.shape, np.int16))
        return np.append(self._at, np.inf).astype(precision).take(passed)

    def _hazards(self, parameters: Batch, patients: Patients) -> Array:
        """Minus the log of each row's chance of staying."""
        hazards = np.abs(np.log1p(-parameters.get(TRUE_DROPOUT, self._chances)))
        if hazards.shape[1] == 1:
            return hazards
        return np.take_along_axis(hazards, patients["arm"].astype(np.intp), axis=1)


def by_arm_remedy(arms: tuple[str, ...]) -> str:
    return f"give one chance, or a list with one for each of {', '.join(arms)}."
