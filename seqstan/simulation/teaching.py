"""The steps that make a surrogate fit to use, whether its trials are stored, advancing or real."""

from collections.abc import Callable

from seqstan.models.calls.user_code import is_ours
from seqstan.simulation.audit import audit, audit_once, check_summaries
from seqstan.simulation.base import Ties
from seqstan.simulation.feature_choice import compare_features
from seqstan.simulation.refinement import refine
from seqstan.simulation.training import Trainer
from seqstan.surrogate.audit import NO_FIT_NEAR


def teach(trainer: Trainer, reported: bool) -> None:
    """Train the surrogate near the thresholds, within `FeatureChooser.with_best_features`."""
    builder, job = trainer.builder, trainer.builder.job
    if builder.effort.nested:
        return
    thorough = builder.effort.audit_fits > 0
    if thorough and job.features == "summaries" and not is_ours(type(job.model).summaries):
        check_summaries(trainer)
    if job.choosing:
        compare_features(trainer)
    trainer.learn()
    # While discrete outcomes are calibrated, those that matter get fits of their own anyway.
    if not (thorough and (reported or not builder.is_discrete(builder.last))):
        return
    if job.features == "summaries" or not builder.scenarios:  # these have a way out
        entries, warnings = audit(trainer)
    else:
        entries = audit_once(trainer)
        warnings = [
            f"At n = {job.n} the surrogate failed its audit at the {entry['rule']} threshold of "
            f"analysis {entry['analysis']}: {entry['problem']}."
            for entry in entries
            if entry["problem"] not in (None, NO_FIT_NEAR)
        ]
    trainer.audit += entries
    trainer.warnings += warnings


def settle(trainer: Trainer, is_open: Callable[[Ties], bool] = lambda ties: True) -> None:
    """Give fits of their own to the rows that the regression cannot decide."""
    refine(trainer, is_open)
    trainer.fit_undescribed()
