"""The contract that both engines keep."""

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError, SeqstanError

StanData = Mapping[str, Any]
INSTALL_CMDSTAN = (
    "CmdStan runs every Stan program: install it with `python -m cmdstanpy.install_cmdstan` or "
    "`conda install -c conda-forge cmdstan`, and seqstan will use it."
)


class SamplingError(SeqstanError):
    """Stan gave nothing for one data set. Another try may succeed."""


class UnsupportedProgramError(InputError):
    """Valid Stan that the embedded engine cannot run."""


class RejectedDataError(InputError):
    """The program refuses one data set, perhaps one in thousands, so the message shows it."""

    @classmethod
    def showing(cls, data: StanData, message: str) -> "RejectedDataError":
        shown = ", ".join(f"{name} = {_brief(value)}" for name, value in data.items())
        return cls(
            f"{message}\nThe data set was: {shown[:600]}.\nThe program must take every data set "
            "that a trial can give, such as one with an empty arm or no events."
        )


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return reprlib.repr(value)


def plain_data(data: StanData) -> dict[str, Any]:
    """Stan has no truth values, and the engines' own writers differ on them and on pandas."""

    def plain(value: Any) -> Any:
        try:
            array = np.asarray(value)
        except ValueError:  # ragged: a Stan tuple, or a mistake that Stan will name
            return value
        if array.dtype == bool:
            return array.astype(int).tolist()
        return value if isinstance(value, list | tuple) else array.tolist()

    return {name: plain(value) for name, value in data.items()}


@dataclass(frozen=True)
class Sampling:
    """How to run NUTS. `draws` is per chain.

    `from_mode` lets an engine skip adaptation by starting at the mode with its curvature.
    """

    draws: int
    chains: int = 1
    warmup: int = 150
    adapt_delta: float = 0.8
    from_mode: bool = False


@dataclass(frozen=True)
class Draws:
    """Each variable has shape (chains, draws, *its own), generated quantities included.

    `points` has the parameters on the unconstrained scale, where the engine gives them.
    """

    variables: dict[str, Array]
    log_density: Array
    divergent: Array
    points: Array | None = None

    def flat(self) -> dict[str, Array]:
        """The variables with chains joined: (draws, *its own)."""
        total = self.log_density.size
        return {name: v.reshape(total, *v.shape[2:]) for name, v in self.variables.items()}


@dataclass(frozen=True)
class Approximation:
    """A posterior's mode and curvature.

    `variables` holds the program's variables at the mode (row 0) and at points around it. For any
    function of them, the squared changes from row 0 sum to its variance times `step` squared.
    """

    centre: Array
    spread: Array
    variables: dict[str, Array]
    step: float


class Engine(Protocol):
    """One compiled program. Data that it rejects raise RejectedDataError."""

    def sample(self, data: StanData, sampling: Sampling, seed: int) -> Draws: ...

    def approximate(self, data: StanData) -> Approximation: ...
