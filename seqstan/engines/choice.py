"""Which engine runs a program, and one loaded copy of it per process."""

import os
import shutil
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path

from seqstan.engines.base import (
    INSTALL_CMDSTAN,
    Approximation,
    Engine,
    StanData,
    UnsupportedProgramError,
)
from seqstan.engines.program import Program
from seqstan.engines.stanli_thread import embedded_engine
from seqstan.errors import InputError

_NOT_INSTALLED = "CmdStan is not installed."


def cmdstan_problem() -> str | None:
    """Why CmdStanPy has no CmdStan to use, or None when it has one."""
    # The places that CmdStanPy searches. Looking first spares its import, which is slow.
    if not os.environ.get("CMDSTAN") and not (Path.home() / ".cmdstan").is_dir():
        return _NOT_INSTALLED
    import cmdstanpy

    try:
        with cmdstanpy.disable_logging():
            folder = Path(cmdstanpy.cmdstan_path())
            installed = cmdstanpy.cmdstan_version() or (0, 0)
    except (ValueError, RuntimeError, OSError) as error:
        return " ".join(str(error).split()).rstrip(".") + "."
    if not cmdstanpy.__version__.startswith("1.") and installed < (2, 37):
        return f"CmdStanPy {cmdstanpy.__version__} needs CmdStan 2.37 or later."
    if not (folder / "stan" / "src").is_dir():
        return f"The CmdStan in {folder} lacks Stan's sources, so it cannot compile a program."
    if not any(map(shutil.which, [os.environ.get("MAKE", "make"), "mingw32-make"])):
        return "CmdStan needs make, which is not on the PATH."
    return None


def fallback_warning(requested: str) -> str | None:
    """What to tell the user when "auto" passes over a CmdStan that they have installed."""
    problem = cmdstan_problem() if requested == "auto" else None
    if problem in (None, _NOT_INSTALLED):
        return None
    return f"The embedded engine was used, since the installed CmdStan cannot be: {problem}"


def choose_engine(requested: str) -> str:
    if requested == "embedded":
        return requested
    problem = cmdstan_problem()
    if problem and requested == "cmdstan":
        raise InputError(f'simulation.engine = "cmdstan": {problem} {INSTALL_CMDSTAN}')
    return "embedded" if problem else "cmdstan"


def engine_version(name: str) -> str:
    if name == "embedded":
        return f"stanli {version('stanli')}"
    import cmdstanpy

    cmdstan = ".".join(map(str, cmdstanpy.cmdstan_version() or ()))
    return f"CmdStan {cmdstan}, CmdStanPy {cmdstanpy.__version__}"


@lru_cache(maxsize=16)
def load_engine(name: str, program: Program) -> Engine:
    if name == "embedded":
        return embedded_engine(program)
    from seqstan.engines.cmdstan import CmdStanEngine

    return CmdStanEngine(program)


def approximate(name: str, program: Program, data: StanData) -> Approximation:
    """The mode and curvature, in process where possible: CmdStan takes many times as long."""
    try:
        return load_engine("embedded", program).approximate(data)
    except UnsupportedProgramError:
        return load_engine(name, program).approximate(data)
