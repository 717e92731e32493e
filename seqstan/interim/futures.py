"""The ways in which the real trial may end, and Stan's fits of some of them."""

import numpy as np

from seqstan.arrays import Array, Arrays
from seqstan.engines.base import Draws, StanData
from seqstan.errors import SeqstanError
from seqstan.interim.tasks import Continuation, Request, describe_futures, fit_futures, seed_for
from seqstan.interim.trial_state import TrialState
from seqstan.models import calls
from seqstan.parallel.runner import Runner
from seqstan.simulation.features import joined
from seqstan.simulation.job import Job
from seqstan.surrogate.tails import Evidence

_FUTURES_AT_ONCE = (50, 4000)
_DRAWS_AT_ONCE = 12_000
_OWN_EFFECTIVE_SIZE = 8000  # draws, for one fit's effective size to be better than the typical one
_MAX_BAD_SHARE = 0.1


class Futures:
    """A row is a distinct final data set. `rows` and `origins` have an entry for each future.

    Futures are in random order, and `origins` are the posterior draws that they came from.
    """

    def __init__(self, job: Job, runner: Runner, state: TrialState, draws: Draws) -> None:
        self._job, self._runner, self._state = job, runner, state
        self._parameters = draws.flat()
        self._order = job.rng("analysis order").permutation(draws.log_density.size)
        self._step = int(np.clip(job.block_size, *_FUTURES_AT_ONCE))
        self._continuations: list[Continuation] = []
        self._descriptions: list[Arrays] = []
        self._fits = {name: np.empty(0) for name in ("share", "z", "ess", "draws")}
        self.tried = np.empty(0, dtype=int)
        """The row of each fit, sound or not."""
        self.rows, self.features = np.empty(0, dtype=int), np.empty((0, 0))
        self._firsts = self.rows

    @property
    def origins(self) -> Array:
        return np.resize(self._order, len(self.rows))

    @property
    def bad_fits(self) -> int:
        return int(np.count_nonzero(self._fits["ess"] == 0))

    def add(self, count: int) -> None:
        """At least that many more futures. Earlier rows keep their numbers."""
        made, step, state = len(self._continuations), self._step, self._state
        for number in range(made, made - (-count // step)):
            chosen = self._order.take(np.arange(number * step, (number + 1) * step), mode="wrap")
            parameters = {name: values[chosen] for name, values in self._parameters.items()}
            self._continuations.append(
                Continuation(state.observed, state.pending, parameters, step, number)
            )
        new = self._continuations[made:]
        self._descriptions += self._runner.map(describe_futures, self._job, new)
        whole = joined(self._descriptions)
        _, first, entry = np.unique(whole["key"], return_index=True, return_inverse=True)
        kept = np.sort(first)
        self.rows = np.searchsorted(kept, first)[entry][whole["row"]]
        self.features, self._firsts = whole["features"][kept], whole["first"][kept]

    def fit(self, rows: Array, draws: Array | int, level: int) -> Evidence:
        """Fit each of `rows` once more, and return what the sound ones among those fits say."""
        start, data = len(self.tried), self._stan_data(rows)
        sizes = np.broadcast_to(draws, rows.shape)
        requests = [
            Request(data[row], int(size), seed_for(self._job, "analysis fit", start + i), level)
            for i, (row, size) in enumerate(zip(rows, sizes, strict=True))
        ]
        step = max(_DRAWS_AT_ONCE // int(sizes.max()), 1)
        tasks = [requests[i : i + step] for i in range(0, len(requests), step)]
        parts = self._runner.map(fit_futures, self._job, tasks)
        found = {name: np.concatenate([part[name] for part in parts]) for name in self._fits}
        if (short := (found["ess"] > 0) & (sizes < _OWN_EFFECTIVE_SIZE)).any():
            efficiency = np.median(found["ess"][short] / found["draws"][short])
            found["ess"][short] = efficiency * found["draws"][short]
        self._fits = {name: np.append(old, found[name]) for name, old in self._fits.items()}
        self.tried = np.append(self.tried, rows)
        if self.bad_fits > _MAX_BAD_SHARE * len(self.tried):
            raise SeqstanError(
                f"{self.bad_fits} of {len(self.tried)} Stan fits of the trial's possible final "
                "data stayed bad after harder tries, so the predictive probability cannot be "
                "trusted. Check the data's values and units, and then the model."
            )
        return self.evidence(start)

    def evidence(self, start: int = 0) -> Evidence:
        """Of H1, from each sound fit since the one numbered `start`."""
        sound = start + np.flatnonzero(self._fits["ess"][start:])
        return Evidence(self.tried[sound], *(self._fits[k][sound] for k in ("share", "z", "ess")))

    def _stan_data(self, rows: Array) -> dict[int, StanData]:
        """Futures are made again from their seeds, as keeping them all takes much memory."""
        model, rows, data = self._job.model, np.unique(rows), {}
        batches, numbers = np.divmod(self._firsts[rows], self._step)
        for batch in np.unique(batches):
            trials = self._continuations[batch].finished(self._job)
            for row, number in zip(rows[batches == batch], numbers[batches == batch], strict=True):
                data[row] = calls.stan_data(model, calls.one_trial(model, trials, int(number)))
        return data
