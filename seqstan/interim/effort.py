"""How hard one analysis works. It is counted in draws, never in time, so that it repeats."""

from dataclasses import dataclass, replace

from seqstan.simulation.job import Job


@dataclass(frozen=True)
class Effort:
    """A pair is the most to spend for precision alone, and then the most for a close call.

    The real data get `runs` of `run_draws` each. Futures come `futures` at a time, up to
    `batches` times, and are fitted in rounds of `fits` with `fit_draws` each, up to `rounds` times.
    `nested` futures at a time are fitted one by one when no regression serves.
    """

    runs: tuple[int, int]
    futures: int
    batches: tuple[int, int]
    fit_draws: int
    rounds: tuple[int, int]
    nested: int
    fits: int = 50
    run_draws: int = 20_000
    posterior_error: float = 0.0007
    predictive_error: float = 0.004


_SUMS = Effort((24, 96), 60_000, (2, 8), fit_draws=2000, rounds=(7, 24), nested=600)
_BY_PATIENT = Effort((4, 16), 10_000, (1, 4), fit_draws=1000, rounds=(3, 9), nested=400)
_FUTURES_FROM_MODES = 3000


def effort_for(job: Job) -> Effort:
    effort = _SUMS if job.model.grouped else _BY_PATIENT
    if job.stan_summaries or not job.model.vectorised:
        return replace(effort, futures=_FUTURES_FROM_MODES)
    return effort
