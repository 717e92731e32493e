"""What the user wants, parsed and validated into frozen values."""

from seqstan.spec.distributions import Distribution, parse_distribution
from seqstan.spec.loading import parse_assignment
from seqstan.spec.spec import Spec, SpecSource, load_spec

__all__ = [
    "Distribution",
    "Spec",
    "SpecSource",
    "load_spec",
    "parse_assignment",
    "parse_distribution",
]
