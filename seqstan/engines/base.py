"""What goes into an engine, and what comes out."""

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError, SeqstanError

StanData = Mapping[str, Any]
INSTALL_CMDSTAN = (
    "CmdStan runs every Stan program: install it with `python -m cmdstanpy.install_cmdstan`, or "
    "from conda-forge as docs/engines.md shows, and seqstan will use it."
)
REPAIR_CMDSTAN = '\nRepair CmdStan, or use --engine embedded, in Python engine="embedded".'
MAX_TREE_DEPTH = 10  # Stan's default
DRAWS_FOR_SPREAD = 200
SEEDS = 2**31  # CmdStan takes those below it


class SamplingError(SeqstanError):
    """Stan gave nothing for one data set. Another try may succeed."""


class ImproperPosteriorError(SamplingError):
    """No other try would succeed."""

    @classmethod
    def along(cls, names: list[str]) -> "ImproperPosteriorError":
        return cls(
            f"the posterior is improper: nothing bounds {', '.join(names[:5])}. "
            "Give every parameter a proper prior"
        )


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

    `from_mode` lets an engine skip adaptation by starting at the mode with its curvature. Each
    `stream`, up to a million, gives other draws under one seed, from the same transformed data.
    """

    draws: int
    chains: int = 1
    warmup: int = 150
    adapt_delta: float = 0.8
    from_mode: bool = False
    stream: int = 0


@dataclass(frozen=True)
class Draws:
    """Each variable has shape (chains, draws, *its own), generated quantities included.

    `points` has the parameters on the unconstrained scale, where the engine's density
    holds for them. `deepest` is the share of transitions that reached the greatest tree depth.
    """

    variables: dict[str, Array]
    log_density: Array
    divergent: Array
    points: Array | None = None
    deepest: float = 0.0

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

    @classmethod
    def from_draws(
        cls, draws: dict[str, Array], mode: Mapping[str, Any] | None = None
    ) -> "Approximation":
        """Without parameters there is no mode, and the draws' mean stands for it."""
        first = mode or {name: values.mean(axis=0) for name, values in draws.items()}
        variables = {name: np.concatenate([[first[name]], v]) for name, v in draws.items()}
        # Variables sized by the data would change length from one data set to the next.
        scalars = np.column_stack([v for v in variables.values() if v.ndim == 1] or [np.zeros(1)])
        spread = np.maximum(scalars.std(axis=0), 1e-12)
        return cls(scalars[0], spread, variables, DRAWS_FOR_SPREAD**0.5)
