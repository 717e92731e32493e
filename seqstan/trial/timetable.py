"""When a trial's analyses are held, and how far its enrolment has come by each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from seqstan.arrays import Array
from seqstan.trial.enrolment import Pace
from seqstan.trial.patients import tally

_JUST_AFTER = 1e-7  # in patients: whoever enters at that very time counts


class Timetable(NamedTuple):
    """Each array has shape (trials, analyses), or (1, analyses) where all trials are alike.

    `enrolled` counts the places that have passed, and `due` has a last axis with those that have
    waited each of the waits. `last_entry` is the end of the enrolment so far. Without a pace, there
    are no times. Event times need the `entry` of every place, and nothing due.
    """

    enrolled: Array
    due: Array
    time: Array | None = None
    last_entry: Array | None = None
    entry: Array | None = None

    def of_trials(self, index: Array) -> "Timetable":
        """A row for each trial, which `index` picks from the rows that `entry` has."""
        assert self.entry is not None
        rows = len(self.entry)
        return Timetable(*(v if v is None or len(v) != rows else v[index] for v in self))  # type: ignore[arg-type]


def unpaced(sizes: Sequence[int], waits: Sequence[float]) -> Timetable:
    """Each analysis waits until all its patients have finished, and nobody else has entered."""
    enrolled = np.array([sizes])
    return Timetable(enrolled, enrolled[..., np.newaxis].repeat(len(waits), axis=2))


def evenly(pace: Pace, count: str, sizes: Sequence[int], waits: Sequence[float]) -> Timetable:
    """With patients who enter at even steps. `waits` run from entry to each outcome, in order."""
    time = _times(count, sizes, pace.entry([sizes]), waits)
    passed = pace.enrolled_by(time[..., np.newaxis] - [0, *waits])
    return Timetable(passed[..., 0], passed[..., 1:], time, pace.entry(passed[..., 0]))


def at_random(
    pace: Pace,
    count: str,
    sizes: Sequence[int],
    waits: Sequence[float],
    trials: int,
    rng: Generator,
) -> Timetable:
    """With patients who enter as a Poisson process, of whom only a few need a date."""
    dated, endless = [pace.patients] if count == "time" else sizes, pace.endless()
    expected = rng.standard_gamma(np.diff(dated, prepend=0), (trials, len(dated))).cumsum(axis=1)
    dates = endless.entry(expected)
    time = np.broadcast_to(_times(count, sizes, dates, waits), (trials, len(sizes)))
    last_entry = np.minimum(time, dates[:, -1:])
    if count != "time" and not waits[-1]:
        return unpaced(sizes, waits)._replace(time=time, last_entry=last_entry)
    asked = endless.expected_by(time[..., np.newaxis] - [0, *waits]) + _JUST_AFTER
    passed = _arrived_by(asked.reshape(trials, -1), dated, expected, rng).reshape(asked.shape)
    return Timetable(passed[..., 0], passed[..., 1:], time, last_entry)


def by_dates(entry: Array, count: str, sizes: Sequence[int], waits: Sequence[float]) -> Timetable:
    """With patients who enter on each trial's own dates, of shape (trials, places)."""
    dates = entry[:, np.minimum(sizes, entry.shape[1]) - 1]
    time = np.broadcast_to(_times(count, sizes, dates, waits), dates.shape)
    asked = (time[..., np.newaxis] - [0, *waits]).reshape(len(entry), -1) * (1 + _JUST_AFTER)
    passed = np.column_stack([tally(entry <= each[:, np.newaxis]) for each in asked.T])
    passed = passed.reshape(*time.shape, -1)
    last_entry = np.take_along_axis(entry, (passed[..., 0] - 1).clip(0), axis=1)
    return Timetable(passed[..., 0], passed[..., 1:], time, last_entry, entry)


def slowed(pace: Pace, entry: Array, now: Array, factor: Array) -> Array:
    """The dates of entry, if from `now` a trial's places take `factor` times the arrivals."""
    endless, now = pace.endless(), now[:, np.newaxis]
    found, own = entry.copy(), factor != 1
    entry, now, factor = entry[own], now[own], factor[own, np.newaxis]
    passed = endless.expected_by(now)
    later = endless.entry(passed + (endless.expected_by(entry) - passed) * factor)
    found[own] = np.where(entry > now, later, entry)
    return found


def _times(count: str, sizes: Sequence[int], dates: Array, waits: Sequence[float]) -> Array:
    """The analyses' times, from the `dates` on which their last patients enter."""
    if count == "time":
        return np.array([sizes], float)
    is_awaited = np.arange(len(sizes)) == len(sizes) - 1 if count == "enrolled" else 1
    return dates + waits[-1] * is_awaited


def _arrived_by(times: Array, dated: Sequence[int], dates: Array, rng: Generator) -> Array:
    """Count a unit Poisson process at those `times`, given the `dates` of its `dated` arrivals.

    Between two known points, the other arrivals are spread uniformly. None follows the last.
    """
    trial, found = np.arange(len(times)), np.empty(times.shape, int)
    edges = np.pad(dates, [(0, 0), (1, 1)], constant_values=[(0, 0), (0, np.inf)])
    numbers = np.array([0, *dated, dated[-1] + 1])
    now, arrived = np.zeros(len(times)), np.zeros(len(times), int)
    for column in times.argsort(axis=1).T:
        time = times[trial, column]
        passed = (dates <= time[:, np.newaxis]).sum(axis=1)
        now, arrived = np.maximum(now, edges[trial, passed]), np.maximum(arrived, numbers[passed])
        share = (time - now) / (edges[trial, passed + 1] - now)
        now, arrived = time, arrived + rng.binomial(numbers[passed + 1] - 1 - arrived, share)
        found[trial, column] = arrived
    return found
