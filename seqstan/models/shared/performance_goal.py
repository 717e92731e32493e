"""What the survival models of one arm share: delta is the median, or the chance of an event."""

import math

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import DeltaScale
from seqstan.models.survival import SurvivalModel
from seqstan.spec.section import Positive

LOG_2 = math.log(2)


class PerformanceGoal(SurvivalModel):
    class Options(SurvivalModel.Options):
        event_by: Positive | None = None

    vectorised = True
    arm_counts = (1,)
    takes_covariates = False

    @property
    def delta_label(self) -> str:
        time = self.options.event_by
        return f"the chance of an event by time {time:g}" if time else "the median time to an event"

    @property
    def delta_scale(self) -> DeltaScale:
        return "logit" if self.options.event_by else "log"


def log_odds_of_event(log_hazard: Array) -> tuple[Array, Array]:
    """From the log of a cumulative hazard, with its slope in that."""
    hazard = np.exp(np.clip(log_hazard, -60, 4))
    return np.log(np.expm1(hazard)), hazard / -np.expm1(-hazard)
