"""The last success rule as one probit, so that prediction need not know of its criteria."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from seqstan.arrays import Array
from seqstan.surrogate.base import DataSets, Estimates
from seqstan.surrogate.settings import FAR, Statistic


@dataclass(frozen=True)
class LastRule:
    """H1's probit must reach `final`, and `every` one of the `criteria` its own, or else any.

    A criterion's probit is None where it is `final` too. At an interim, `information` is that
    analysis' share of the last: a probit on course to reach z is then near z times its root.
    """

    criteria: tuple[tuple[Statistic, float | None], ...] = ()
    every: bool = True

    @property
    def statistics(self) -> list[Statistic]:
        return ["posterior", *(statistic for statistic, _ in self.criteria)]

    @property
    def shifts_with_final(self) -> bool:
        return any(z is not None for _, z in self.criteria)

    def _aligned(self, probits: list[Array], final: float, information: float) -> Array:
        """Shape (conditions, rows), each moved so that its threshold lies at H1's."""
        gaps = [0.0, *(0.0 if z is None else final - z for _, z in self.criteria)]
        return np.array(probits) + information**0.5 * np.array(gaps, np.float32)[:, np.newaxis]

    def probit(self, read: Callable[[Statistic], Array], final: float, information: float) -> Array:
        aligned = self._aligned(list(map(read, self.statistics)), final, information)
        return aligned.min(axis=0) if self.every else aligned.max(axis=0)

    def estimates(
        self, found: dict[Statistic, Estimates], final: float, information: float
    ) -> Estimates:
        """Each row has the value and the errors of the condition that decides it."""
        parts = [found[statistic] for statistic in self.statistics]
        if not self.criteria:
            return parts[0]
        z = self._aligned([part.z for part in parts], final, information)
        deciding = z.argmin(axis=0) if self.every else z.argmax(axis=0)

        def shifts(rows: Array) -> Array:
            return np.choose(deciding[rows, np.newaxis], [part.shifts(rows) for part in parts])

        return replace(
            parts[0],
            z=np.choose(deciding, z),
            expected=self.probit(lambda name: found[name].expected, final, information),
            error=np.choose(deciding, [part.error for part in parts]),
            shifts=shifts,
        )

    def described(
        self, table: DataSets, found: dict[Statistic, Estimates], final: float, information: float
    ) -> DataSets:
        """With features for how close the runner-up is, since futures may let it decide."""
        if not self.criteria:
            return table
        probits = [found[statistic].expected for statistic in self.statistics]
        ranked = np.sort(self._aligned(probits, final, information), axis=0)
        ranked = ranked if self.every else ranked[::-1]
        gaps = np.abs(ranked[1:] - ranked[0]).clip(max=FAR).T / np.float32((1 - information) ** 0.5)
        closeness = [np.exp(-rate * gaps) for rate in (0.5, 1, 2)]
        return replace(table, features=np.hstack([table.features, *closeness]))
