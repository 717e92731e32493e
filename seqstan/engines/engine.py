"""The contract that both engines keep."""

from typing import Protocol

from seqstan.engines.base import Approximation, Draws, Sampling, StanData
from seqstan.engines.bound_model import BoundModel
from seqstan.engines.program import Program


class Engine(Protocol):
    """One compiled program. Data that it rejects raise RejectedDataError."""

    program: Program

    def density(self, data: StanData, seed: int = 1) -> BoundModel | None:
        """The program's density in this process. None where only CmdStan can run it.

        Random transformed data are those that `sample` draws with the same seed.
        """

    def sample(self, data: StanData, sampling: Sampling, seed: int) -> Draws: ...

    def approximate(self, data: StanData) -> Approximation: ...
