"""When patients enrol."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from seqstan.arrays import Array
from seqstan.spec.accrual import Accrual


@dataclass(frozen=True)
class Pace:
    """The number `enrolled` by each of the `times`, between which patients enter at even steps."""

    times: Array
    enrolled: Array

    @classmethod
    def of(cls, accrual: Accrual, patients: int) -> "Pace":
        rates = np.array(accrual.rates)
        times = np.array([0.0, *(accrual.rate_changes or ())])
        enrolled = np.append(0, np.cumsum(rates[:-1] * np.diff(times)))
        if accrual.duration:
            end = accrual.duration
            enrolled *= patients / (enrolled[-1] + rates[-1] * (end - times[-1]))
        else:
            begun = enrolled < patients
            times, enrolled = times[begun], enrolled[begun]
            end = times[-1] + (patients - enrolled[-1]) / rates[len(times) - 1]
        return cls(np.append(times, end), np.append(enrolled, patients))

    @property
    def patients(self) -> int:
        return round(self.enrolled[-1])

    def endless(self) -> "Pace":
        """The same pace, whose last rate goes on, since patients may come later than planned."""
        more, gap = (
            1e4 * self.enrolled[-1] + 100,
            np.diff(self.times)[-1] / np.diff(self.enrolled)[-1],
        )
        times = np.append(self.times, self.times[-1] + more * gap)
        return Pace(times, np.append(self.enrolled, self.enrolled[-1] + more))

    def entry(self, patient: ArrayLike) -> Array:
        """The time at which that patient, counted from 1, enrols."""
        return np.interp(np.asarray(patient), self.enrolled, self.times)

    def expected_by(self, time: Array) -> Array:
        return np.interp(time, self.times, self.enrolled)

    def enrolled_by(self, time: Array) -> Array:
        # A patient who enrols at that very time counts, whatever floating point says.
        return np.floor(self.expected_by(time) + 1e-6).astype(int)
