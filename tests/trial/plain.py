"""The trials of courses.py under simple randomization, written out without seqstan.

Every place has an outcome under whichever arm it gets, and each analysis assigns the later places.
"""

import numpy as np

from tests.trial.courses import DELAY, EVENTS, LEAVING, MEANS, PLACES, RATE, SIZES, VISITS

PLACE = np.arange(1, PLACES + 1)
ENTRY = PLACE / RATE


def plain_trials(kind, trials, places, decide):
    """For each analysis: its figures, those enrolled by arm, its time, and the final figures."""
    rng, shape = np.random.default_rng(2), (trials, PLACES)
    noise, waits = rng.gamma(2, 0.5, (*shape, len(VISITS))), rng.exponential(size=shape)
    leaves = rng.exponential(1 / LEAVING, shape)
    arm, present = rng.integers(3, size=shape), np.ones(shape, bool)
    weights, now, found = np.ones((trials, 3)), np.zeros((trials, 1)), []

    def by_arm(*columns):
        sums = [[(each * (arm == a)).sum(axis=1) for a in range(3)] for each in columns]
        return np.transpose(sums, (2, 0, 1))

    def data(among, at):
        mean, followed = MEANS[arm], at - ENTRY + 1e-9
        if kind in ("rows", "sums"):
            return by_arm(among, among, among * mean * noise[..., 0])
        if kind == "visits":
            seen = among[..., None] & (np.minimum(followed, leaves)[..., None] >= VISITS)
            return by_arm(among, seen.sum(axis=2), (seen * noise).sum(axis=2) * mean)
        time = np.minimum(np.minimum(waits * mean, leaves), followed)
        return by_arm(among, among & (time == waits * mean), among * time)

    def date_of(events, among):
        time = waits * MEANS[arm]
        dates = np.sort(np.where(among & (time < leaves), ENTRY + time, np.inf), axis=1)
        wanted = np.ceil(events * present.sum(axis=1) / PLACES).astype(int)
        last_exit = (among * (ENTRY + np.minimum(time, leaves))).max(axis=1)
        return np.minimum(dates[np.arange(trials), wanted - 1], last_exit)[:, None]

    def closing(among):
        if kind == "events":
            return date_of(EVENTS[-1], among)
        return (among * ENTRY).max(axis=1, keepdims=True) + (1 if kind == "times" else DELAY)

    for size, events in zip(SIZES, EVENTS, strict=True):
        due = date_of(events, present) if kind == "events" else size / RATE + DELAY
        now = np.maximum(now, closing(present) if kind == "times" and size == PLACES else due)
        later = now < ENTRY
        enrolled = present & ~later
        seen = data(enrolled if kind in ("visits", "events") else present & (size >= PLACE), now)
        in_the_end = data(enrolled, np.maximum(closing(enrolled), now))
        found.append((seen, by_arm(enrolled)[:, 0], now[:, 0], in_the_end))
        weights = decide(seen, weights)
        if places == "lost":
            present &= ~later | (np.take_along_axis(weights, arm, axis=1) > 0)
        else:
            edges = (weights / weights.sum(axis=1, keepdims=True)).cumsum(axis=1)[:, None, :2]
            arm = np.where(later, (rng.random((*shape, 1)) > edges).sum(axis=2), arm)
    return found
