"""How much to simulate and fit. The defaults follow what one of the model's data sets costs."""

from dataclasses import dataclass, replace

from seqstan.simulation.job import Job


@dataclass(frozen=True)
class Effort:
    """Counts of fits are per analysis (`spread`) or per threshold. `long_run` is in draws.

    The surrogate is trained on each scenario's first `training_trials`. Fits near a posterior
    threshold are `near_length` times as long, which pays where starting a fit costs many draws.
    """

    trials: int
    futures: int
    draws: int
    spread: int
    near_last: int
    near_interim: int
    audit: int
    long_run: int
    training_trials: int
    near_length: int = 1


_SUMS = Effort(500_000, 1000, 1000, 50, 120, 36, 12, 2_000_000, 40_000, near_length=3)
_VECTORISED = Effort(40_000, 200, 1000, 44, 90, 28, 14, 400_000, 25_000)
_ONE_BY_ONE = Effort(10_000, 100, 1000, 70, 90, 28, 14, 100_000, 8000)
_LEAST_FALSE_SUCCESSES = 20  # among null trials, for an anchor to place the last threshold
_PAPER = {"trials": 10_000, "futures": 1000}


def effort_for(job: Job, precision: str) -> Effort:
    """A "pilot" only places the anchors, and a "coarse" anchor only gives slopes."""
    model, given = job.model, job.spec.simulation
    effort = _ONE_BY_ONE
    if model.vectorised and not job.stan_summaries:
        effort = _SUMS if model.grouped else _VECTORISED
    if model.default_trials and not job.stan_summaries:
        futures = min(effort.futures, max(model.default_trials // 200, 100))
        effort = replace(effort, trials=model.default_trials, futures=futures)
    chosen = given.model_dump(include={"trials", "futures", "draws"}, exclude_none=True)
    if given.method == "mcmc":
        effort = replace(effort, **(_PAPER | chosen))
        return replace(effort, trials=min(effort.trials, 200)) if precision == "pilot" else effort
    alpha = job.spec.success.overall_error
    least = round(_LEAST_FALSE_SUCCESSES / alpha) if alpha else 0
    effort = replace(effort, trials=min(max(effort.trials, 5 * least), 10 * effort.trials))
    effort = replace(effort, **chosen)
    # Each of many interim analyses decides less.
    interim = given.training * min(1, (4 / max(job.spec.analyses.number - 1, 1)) ** 0.5)
    effort = replace(
        effort,
        spread=max(round(effort.spread * interim**0.5), 24),
        near_last=round(effort.near_last * given.training),
        near_interim=round(effort.near_interim * interim),
        audit=max(round(effort.audit * interim), 8),
        long_run=round(effort.long_run * given.training**2),
    )
    if precision == "full":
        return effort
    pilot = precision == "pilot"
    trials = min(max(effort.trials // (25 if pilot else 5), 500), 10_000 if pilot else 100_000)
    return replace(
        effort,
        trials=min(max(trials, least), effort.trials),
        futures=max(effort.futures // 2, min(effort.futures, 100)),
        draws=min(effort.draws, 1000),
        spread=max(effort.spread * (3 if pilot else 4) // 6, 16),
        near_last=0 if pilot else effort.near_last // 6,
        near_interim=0 if pilot else effort.near_interim // 6,
        near_length=1,
        audit=6,
        long_run=0 if pilot else effort.long_run // 100,
    )
