"""The steps that make a surrogate fit to use, whether its trials are stored, advancing or real."""

from collections.abc import Callable

import numpy as np

from seqstan.models.calls.user_code import is_ours
from seqstan.simulation.audit import AuditError, audit, check_summaries
from seqstan.simulation.base import Ties
from seqstan.simulation.refinement import refine
from seqstan.simulation.training import Trainer
from seqstan.surrogate.settings import FAR, ROUGH


def teach(trainer: Trainer, reported: bool) -> None:
    """Train the surrogate near the thresholds. Raises AuditError if its features will not do."""
    builder, job = trainer.builder, trainer.builder.job
    if builder.effort.nested:
        return
    thorough = builder.effort.audit_fits > 0
    if thorough and job.features == "summaries" and not is_ours(type(job.model).summaries):
        check_summaries(trainer)
    trainer.learn()
    if thorough and job.features != "modes":
        analyses = builder.simulation().analyses
        # Fits far from any threshold tell nothing of the scatter, and it cannot matter there.
        each = (e for a in analyses for e in a.regressed.values())
        near = (np.abs(e.scatter[np.abs(e.expected) < FAR]) for e in each)
        scatter = max((np.median(e) for e in near if e.size), default=0)
        if scatter > ROUGH:
            raise AuditError(f"the surrogate misses Stan's probit by about {scatter:.2f}")
    # While discrete outcomes are calibrated, those that matter get fits of their own anyway.
    if thorough and (reported or not builder.is_discrete(builder.last)):
        entries, warnings = audit(trainer)
        trainer.audit += entries
        trainer.warnings += warnings


def settle(trainer: Trainer, is_open: Callable[[Ties], bool] = lambda ties: True) -> None:
    """Give fits of their own to the rows that the regression cannot decide."""
    refine(trainer, is_open)
    trainer.fit_undescribed()
