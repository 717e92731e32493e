"""Which engine runs a program, and one loaded copy of it per process."""

import os
import shutil
from collections.abc import Container
from functools import cache, lru_cache, partial
from importlib.metadata import version
from pathlib import Path

from seqstan.engines.base import (
    INSTALL_CMDSTAN,
    REPAIR_CMDSTAN,
    Approximation,
    RejectedDataError,
    StanData,
    UnsupportedProgramError,
)
from seqstan.engines.bound_model import BoundModel, load_stanli
from seqstan.engines.engine import Engine
from seqstan.engines.program import Program
from seqstan.errors import InputError, SeqstanError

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


@cache
def embedded_problem() -> str | None:
    """Why the embedded engine cannot run here, or None when it can."""
    try:
        load_stanli()
    except (ImportError, OSError) as error:
        return f"The embedded engine, stanli, cannot be loaded on this system: {error}."
    return None


def choose_engine(requested: str, program: Program) -> tuple[str, str | None]:
    """The engine, and what to tell the user if "auto" passed over a CmdStan that they have."""
    problem = None if requested == "embedded" else cmdstan_problem()
    if requested == "cmdstan" and problem:
        raise InputError(f'simulation.engine = "cmdstan": {problem} {INSTALL_CMDSTAN}')
    if requested == "auto":
        problem = problem or _build_problem(program)
    if requested != "embedded" and problem is None:
        return "cmdstan", None
    if missing := embedded_problem():
        remedy = f"{problem} {INSTALL_CMDSTAN}" if problem else 'Set simulation.engine = "auto".'
        raise InputError(f"{missing} {remedy}")
    if problem in (None, _NOT_INSTALLED):
        return "embedded", None
    warning = f"The embedded engine was used, since the installed CmdStan cannot be: {problem}"
    return "embedded", warning


def choose_training_engine(requested: str, engine: str, program: Program) -> str:
    """The engine for the many fits that only train a surrogate, once `engine` has been chosen."""
    by_choice = requested == "auto" and engine == "cmdstan"
    return "embedded" if by_choice and _embedded_engine(program) else engine


def _build_problem(program: Program) -> str | None:
    """Only building shows a missing compiler, or a CmdStan too old for the program's syntax."""
    try:
        load_engine("cmdstan", program)
    except SeqstanError as error:
        if embedded_problem():
            raise
        load_engine("embedded", program)  # raises if the fault is the program's own
        return " ".join(str(error).removesuffix(REPAIR_CMDSTAN).split())
    return None


def engines_in_use(chosen: str, fitted_by: Container[str]) -> list[str]:
    """The chosen engine and then the embedded one, each if it is here and made any of the fits."""
    here = dict.fromkeys([chosen] if embedded_problem() else [chosen, "embedded"])
    return [name for name in here if name in fitted_by] or [chosen]


def engine_version(*names: str) -> str:
    return ", ".join(map(_version, sorted(set(names))))


def _version(name: str) -> str:
    if name == "embedded":
        return f"stanli {version('stanli')}"
    import cmdstanpy

    cmdstan = ".".join(map(str, cmdstanpy.cmdstan_version() or ()))
    return f"CmdStan {cmdstan}, CmdStanPy {cmdstanpy.__version__}"


@lru_cache(maxsize=16)
def load_engine(name: str, program: Program) -> Engine:
    if name == "embedded":
        from seqstan.engines.embedded import EmbeddedEngine

        return EmbeddedEngine(program)
    from seqstan.engines.cmdstan import CmdStanEngine

    return CmdStanEngine(program, density=partial(_embedded_density, program))


def approximate(name: str, program: Program, data: StanData) -> Approximation:
    """The mode and curvature, in process where possible: CmdStan takes many times as long."""
    in_process = name != "embedded" and _embedded_density(program, data) is not None
    engine = _embedded_engine(program) if in_process else None
    return (engine or load_engine(name, program)).approximate(data)


def _embedded_density(program: Program, data: StanData, seed: int = 1) -> BoundModel | None:
    """For a program that CmdStan runs, which has the last word on what is valid."""
    engine = _embedded_engine(program)
    try:
        return engine.density(data, seed) if engine else None
    except (UnsupportedProgramError, RejectedDataError):
        return None


@lru_cache(maxsize=16)
def _embedded_engine(program: Program) -> Engine | None:
    """The one that works beside CmdStan, and leaves the printing to it."""
    try:
        return None if embedded_problem() else load_engine("embedded", program.without_prints())
    except InputError:
        return None
