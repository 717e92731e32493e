"""What models of a time to an event share: their base class, and trials in calendar time."""

from seqstan.models.survival.base import SurvivalModel

__all__ = ["SurvivalModel"]
