"""The trials of courses.py under simple randomization, written out without seqstan.

Every place has an outcome under whichever arm it gets, and each analysis assigns the later places.
"""

import numpy as np

from tests.trial.courses import DELAY, EVENTS, LEAVING, MEANS, PLACES, RATE, SIZES, TIMES, VISITS

PLACE = np.arange(1, PLACES + 1)


def plain_trials(kind, trials, places, decide, random=False, count=None, lost=(0, 0, 0)):
    """For each analysis: its figures, those enrolled by arm, its time, and the final figures.

    `lost` is each arm's chance of giving no outcome, where that comes after a delay.
    """
    rng, shape = np.random.default_rng(2), (trials, PLACES)
    entry = (rng.exponential(size=shape) if random else np.ones(shape)).cumsum(axis=1) / RATE
    staying = rng.random(shape)
    noise, waits = rng.gamma(2, 0.5, (*shape, len(VISITS))), rng.exponential(size=shape)
    leaves = rng.exponential(1 / LEAVING, shape)
    arm, present = rng.integers(3, size=shape), np.ones(shape, bool)
    weights, now, found = np.ones((trials, 3)), np.zeros((trials, 1)), []

    def by_arm(*columns):
        sums = [[(each * (arm == a)).sum(axis=1) for a in range(3)] for each in columns]
        return np.transpose(sums, (2, 0, 1))

    def data(among, at):
        mean, followed = MEANS[arm], at - entry + 1e-9
        if kind in ("rows", "sums"):
            among = among & (followed >= DELAY) & (staying >= np.take(lost, arm))
            return by_arm(among, among, among * mean * noise[..., 0])
        if kind == "visits":
            seen = among[..., None] & (np.minimum(followed, leaves)[..., None] >= VISITS)
            return by_arm(among, seen.sum(axis=2), (seen * noise).sum(axis=2) * mean)
        time = np.minimum(np.minimum(waits * mean, leaves), followed)
        return by_arm(among, among & (time == waits * mean), among * time)

    def date_of(events, among):
        time = waits * MEANS[arm]
        dates = np.sort(np.where(among & (time < leaves), entry + time, np.inf), axis=1)
        wanted = np.ceil(events * present.sum(axis=1) / PLACES).astype(int)
        last_exit = (among * (entry + np.minimum(time, leaves))).max(axis=1)
        return np.minimum(dates[np.arange(trials), wanted - 1], last_exit)[:, None]

    def closing(among):
        if kind == "events":
            return date_of(EVENTS[-1], among)
        if kind == "times" and count == "time":
            return np.full((trials, 1), TIMES[-1])
        return (among * entry).max(axis=1, keepdims=True) + (1 if kind == "times" else DELAY)

    for size, events, time in zip(SIZES, EVENTS, TIMES, strict=True):
        due = entry[:, [size - 1]] + DELAY * (count is None or size == PLACES)
        if kind == "events" or (kind == "times" and size == PLACES):
            due = date_of(events, present) if kind == "events" else closing(present)
        now = np.full((trials, 1), time) if count == "time" else np.maximum(now, due)
        later = now + 1e-9 < entry
        enrolled = present & ~later
        seen = data(present & (size >= PLACE) if kind == "times" and not count else enrolled, now)
        in_the_end = data(enrolled, np.maximum(closing(enrolled), now))
        found.append((seen, by_arm(enrolled)[:, 0], now[:, 0], in_the_end))
        weights = decide(seen, weights)
        if places == "lost":
            present &= ~later | (np.take_along_axis(weights, arm, axis=1) > 0)
        else:
            edges = (weights / weights.sum(axis=1, keepdims=True)).cumsum(axis=1)[:, None, :2]
            arm = np.where(later, (rng.random((*shape, 1)) > edges).sum(axis=2), arm)
    return found
