"""Simulating one study at any sample size, by the method that its spec names."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from seqstan.errors import SeqstanError
from seqstan.models import calls
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.parallel.runner import Runner
from seqstan.simulation.base import Focus, Simulation
from seqstan.simulation.effort import Effort, effort_for
from seqstan.simulation.job import Job
from seqstan.simulation.ledger import Ledger
from seqstan.simulation.nested import run_nested

_TRIALS_SHARE = 0.3  # of a simulation's time, roughly, for the progress display


def gives_summaries(job: Job) -> bool:
    rng = np.random.default_rng(0)
    parameters = draw_parameters(job.model, next(iter(job.spec.scenarios.values())), 2, rng)
    return calls.summaries(job.model, job.course.run(parameters, 2, rng)[-1].patients) is not None


class Simulator:
    """`fits` counts every Stan fit made, and `warnings` gathers what each simulation reported."""

    def __init__(self, job: Job, runner: Runner, keep_all_draws: bool = False) -> None:
        self.job = replace(job, stan_summaries=not gives_summaries(job))
        self.runner, self._keep_all_draws = runner, keep_all_draws
        self.fits = 0
        self.warnings: list[str] = []

    def job_at(self, n: int, stream: int = 0) -> Job:
        return replace(self.job, n=n, stream=stream)

    def simulate(
        self,
        n: int,
        stream: int,
        precision: str,
        scenarios: Sequence[str],
        focus: Callable[[Simulation], Focus],
        progressed: Callable[[float], None] = lambda share: None,
    ) -> Simulation:
        """A "pilot" has no predictive probabilities."""
        from seqstan.simulation.surrogate import AuditError, Surrogate
        from seqstan.simulation.training import Trainer

        job = self.job_at(n, stream)
        effort = effort_for(job, precision)
        predictive = set() if precision == "pilot" else job.spec.predictive_analyses
        nested = job.spec.simulation.method == "mcmc"
        done = [0, 0]

        def advanced(trials: int, fits: int) -> None:
            done[0] += trials
            done[1] += fits
            planned = sum(map(len, ledger.tables)) if nested else planned_fits(job, effort)
            generated = done[0] / (effort.trials * len(scenarios))
            weight = 0.01 if nested else _TRIALS_SHARE
            progressed(weight * generated + (1 - weight) * min(done[1] / max(planned, 1), 1))

        ledger = Ledger(job, scenarios, self.runner, advanced, self._keep_all_draws)
        try:
            # One thread, as sums must come out the same however many cores there are.
            with threadpool_limits(1):
                if nested:
                    simulation = run_nested(ledger, effort, precision, predictive)
                else:
                    trainer = Trainer(ledger, effort, precision, predictive, focus)
                    simulation = Surrogate(trainer, last_resort=job.stan_summaries).run()
        except AuditError as error:
            if job.stan_summaries:
                raise SeqstanError(
                    f"At n = {n} {error}. The posterior's mode and curvature do not determine it "
                    'well enough. Give the model better summaries, or use method = "mcmc".'
                ) from None
            self.warnings.append(
                f"At n = {n} {error}. From there on the model's own summaries were set aside, and "
                "the posterior's mode and curvature from Stan were used instead."
            )
            self.job = replace(self.job, stan_summaries=True)
            return self.simulate(n, stream, precision, scenarios, focus, progressed)
        finally:
            self.fits += done[1]
        if precision == "full":
            self.warnings += simulation.warnings
        return replace(simulation, diagnostics=ledger.diagnostics(), draws=ledger.draws)


def planned_fits(job: Job, effort: Effort) -> int:
    analyses = job.spec.analyses.number
    interim_thresholds = (analyses - 1) * (2 if job.spec.failure else 1)
    near = (
        effort.near_last + effort.audit + interim_thresholds * (effort.near_interim + effort.audit)
    )
    return analyses * effort.spread + near
