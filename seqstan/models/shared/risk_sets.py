"""The risk sets of Cox's partial likelihood, for many trials at once."""

import numpy as np

from seqstan.arrays import Array
from seqstan.trial.patients import Patients

# A sorting key holds, from its highest bits: the stratum, the time reversed, the event and the row.
_ROW_BITS, _TIME_BITS = 24, 31
_ROW, _TIME = np.uint64(2**_ROW_BITS - 1), np.uint32(2**_TIME_BITS - 1)


class RiskSets:
    """Each trial's patients in `order`: by stratum, latest first, and events last among ties.

    An event's risk set is then a run of rows, from `start` to before `end`, in which the events
    tied with it begin at `tied`. Those count less a `share`: Efron's, or none for Breslow's method.
    These have an entry for each event, as do its `trial` and its `row` in that order.
    """

    def __init__(self, patients: Patients, stratum: Array, efron: bool) -> None:
        self.trials, self.size = patients.shape[0], patients.size
        keys = (~patients["time"].astype(np.float32).view(np.uint32) & _TIME) << np.uint32(1)
        keys = (keys | patients["event"].astype(np.uint32)).astype(np.uint64)
        if stratum.ndim:
            keys |= stratum.astype(np.uint64) << np.uint64(_TIME_BITS + 1)
        keys = keys << np.uint64(_ROW_BITS) | np.arange(self.size, dtype=np.uint64)
        keys.sort(axis=1)
        self.order = (keys & _ROW).view(np.int64)
        cells = np.flatnonzero((keys & np.uint64(1 << _ROW_BITS)).astype(bool))
        self.trial = cells // max(self.size, 1)
        self.row, kinds = cells - self.trial * self.size, keys.take(cells) >> np.uint64(_ROW_BITS)
        self.start = np.zeros_like(self.row)
        if stratum.ndim:
            strata = int(stratum.max(initial=0)) + 1
            own = stratum + strata * np.arange(self.trials)[:, np.newaxis]
            sizes = np.bincount(own.ravel(), minlength=strata * self.trials).reshape(-1, strata)
            own = (kinds >> np.uint64(_TIME_BITS + 1)).view(np.int64) + strata * self.trial
            self.start = (sizes.cumsum(axis=1) - sizes).take(own)
        self.tied, self.end, self.share = self.row, self.row + 1, np.zeros(len(cells), np.float32)
        is_tied = (kinds[1:] == kinds[:-1]) & (self.trial[1:] == self.trial[:-1])
        if is_tied.any():
            firsts = np.flatnonzero(np.append(True, ~is_tied))
            deaths = np.diff(firsts, append=len(cells))
            self.tied = self.row[firsts].repeat(deaths)
            self.end = self.tied + (deaths := deaths.repeat(deaths))
            self.share = ((self.row - self.tied) / deaths * efron).astype(np.float32)

    def in_order(self, values: Array) -> Array:
        """Values of shape (trials, rows), with the rows in `order`."""
        return values.take(self.order + self.size * np.arange(self.trials)[:, np.newaxis])

    def at_risk(self, values: Array) -> Array:
        """For each event, the sum over its risk set of `values`, which are in order."""
        sums = np.zeros((self.trials, self.size + 1), np.float32)
        np.cumsum(values, axis=1, out=sums[:, 1:])
        first = self.trial * (self.size + 1)
        found = sums.take(first + self.end)
        if self.share.any():
            found -= self.share * (found - sums.take(first + self.tied))
        return found - sums.take(first + self.start) if self.start.any() else found

    def by_trial(self, values: Array) -> Array:
        """Sum the events' `values`, along their last axis, for each trial."""
        ends = np.searchsorted(self.trial, np.arange(self.trials + 1))
        padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1), values.dtype)], axis=-1)
        return np.add.reduceat(padded, ends[:-1], axis=-1) * (np.diff(ends) > 0)
