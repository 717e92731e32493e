"""The steps that make a surrogate fit to use, whether its trials are stored, advancing or real."""

from collections.abc import Callable

from seqstan.models.calls.user_code import is_ours
from seqstan.simulation.base import Ties
from seqstan.simulation.feature_choice import compare_features
from seqstan.simulation.refinement import refine
from seqstan.simulation.training import Trainer
from seqstan.simulation.wrong_summaries import check_summaries


def teach(trainer: Trainer) -> None:
    """Train the surrogate near the thresholds, within `FeatureChooser.with_best_features`."""
    builder, job = trainer.builder, trainer.builder.job
    if builder.effort.nested:
        return
    thorough = builder.effort.check_fits > 0
    if thorough and job.features == "summaries" and not is_ours(type(job.model).summaries):
        check_summaries(trainer)
    if job.choosing:
        compare_features(trainer)
    trainer.learn()


def settle(trainer: Trainer, is_open: Callable[[Ties], bool] = lambda ties: True) -> None:
    """Give fits of their own to the rows that the regression cannot decide."""
    refine(trainer, is_open)
    trainer.fit_undescribed()
