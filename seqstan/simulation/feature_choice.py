"""Which features the surrogate reads: the cheapest that serve the model."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, get_args

import numpy as np
from threadpoolctl import threadpool_limits

from seqstan.errors import SeqstanError
from seqstan.models import calls
from seqstan.models.calls.user_code import place_of_method
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.parallel.runner import Runner
from seqstan.simulation.audit import AuditError
from seqstan.simulation.job import Features, Job

Outcome = TypeVar("Outcome")
_FEATURES: dict[Features, str] = {
    "summaries": "the model's summaries",
    "columns": "the means and products of the patients' columns",
    "modes": "the posterior's mode and curvature from Stan",
}


class NoFeaturesError(SeqstanError):
    """The surrogate failed with every kind of features."""


class FeatureChooser:
    """Holds a study's `job`, with the best features that have served so far.

    `fits` counts every Stan fit made, and `warnings` gathers what the work reported. `changed`
    hears why the work ahead has changed.
    """

    def __init__(
        self, job: Job, runner: Runner, changed: Callable[[str], None] = lambda reason: None
    ) -> None:
        self.job = replace(job, features="summaries" if _gives_summaries(job) else "columns")
        self.runner, self._changed = runner, changed
        self.fits = 0
        self.warnings: list[str] = []

    def job_at(self, n: int, stream: int = 0) -> Job:
        return replace(self.job, n=n, stream=stream)

    def with_best_features(self, n: int, stream: int, work: Callable[[Job], Outcome]) -> Outcome:
        """Features that fail are set aside for the next dearer ones, in all later work too."""
        while True:
            job = self.job_at(n, stream)
            try:
                # One thread, as sums must come out the same however many cores there are.
                with threadpool_limits(1):
                    return work(job)
            except AuditError as error:
                ladder = get_args(Features)
                if job.features == ladder[-1]:
                    raise NoFeaturesError(
                        f"At n = {n} {error}. No features that seqstan can find determine the "
                        "posterior well enough. Give the model better summaries."
                    ) from None
                self.job = replace(job, features=ladder[ladder.index(job.features) + 1])
                own = job.features == "summaries"
                place = f" ({place_of_method(job.model, 'summaries')})" * own
                note = (
                    f"At n = {n} {error}. From there on {_FEATURES[job.features]}{place} were set "
                    f"aside, and {_FEATURES[self.job.features]} were used instead."
                )
                self._changed(note)
                self.warnings += [note] * own


def _gives_summaries(job: Job) -> bool:
    rng = np.random.default_rng(0)
    parameters = draw_parameters(job.model, next(iter(job.spec.scenarios.values())), 2, rng)
    return calls.summaries(job.model, job.course.run(parameters, 2, rng)[-1].patients) is not None
