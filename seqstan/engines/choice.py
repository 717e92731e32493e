"""Which engine runs a program, and one loaded copy of it per process."""

import os
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path

from seqstan.engines.base import Approximation, Engine, StanData
from seqstan.engines.embedded import INSTALL_CMDSTAN, EmbeddedEngine, UnsupportedProgramError
from seqstan.engines.program import Program
from seqstan.errors import InputError


def cmdstan_problem() -> str | None:
    """Why CmdStanPy has no CmdStan to use, or None when it has one."""
    # The places that CmdStanPy searches. Looking first spares its import, which is slow.
    if "CMDSTAN" not in os.environ and not (Path.home() / ".cmdstan").is_dir():
        return "CmdStan is not installed."
    import cmdstanpy

    try:
        with cmdstanpy.disable_logging():
            cmdstanpy.cmdstan_path()
            installed = cmdstanpy.cmdstan_version() or (0, 0)
    except (ValueError, RuntimeError) as error:
        return str(error)
    if not cmdstanpy.__version__.startswith("1.") and installed < (2, 37):
        return f"CmdStanPy {cmdstanpy.__version__} needs CmdStan 2.37 or later."
    return None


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
        return EmbeddedEngine(program)
    from seqstan.engines.cmdstan import CmdStanEngine

    return CmdStanEngine(program)


def approximate(name: str, program: Program, data: StanData) -> Approximation:
    """The mode and curvature, in process where possible: CmdStan takes many times as long."""
    try:
        return load_engine("embedded", program).approximate(data)
    except UnsupportedProgramError:
        return load_engine(name, program).approximate(data)
