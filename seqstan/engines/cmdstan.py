"""Stan through CmdStanPy and an installed CmdStan."""

import hashlib
import os
import platform
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cmdstanpy
import numpy as np
from filelock import FileLock
from platformdirs import user_cache_path

from seqstan.engines.base import (
    Approximation,
    Draws,
    RejectedDataError,
    Sampling,
    SamplingError,
    StanData,
    plain_data,
)
from seqstan.engines.program import Program
from seqstan.errors import InputError, SeqstanError

_LAPLACE_DRAWS = 200
_DIGITS = 12
_EXCEPTION = re.compile(r"Exception: (?:Exception: )*(?:\w+_namespace::\w+: )?(.*)")
# CmdStan prints one of these only once the program has accepted its data.
_STARTED = re.compile(
    r"Rejecting initial value|Gradient evaluation|Initial log joint|Informational"
)


class CmdStanEngine:
    def __init__(self, program: Program, executable: Path | None = None) -> None:
        self._program = program
        executable = executable or compile_program(program)
        with cmdstanpy.disable_logging():
            self._model = cmdstanpy.CmdStanModel(exe_file=str(executable))

    def sample(self, data: StanData, sampling: Sampling, seed: int) -> Draws:
        with self._run(data) as settings:
            fit = self._model.sample(
                chains=sampling.chains,
                parallel_chains=1,
                iter_warmup=sampling.warmup,
                iter_sampling=sampling.draws,
                adapt_delta=sampling.adapt_delta,
                seed=seed % 2**31,
                show_progress=False,
                refresh=sampling.warmup + sampling.draws,
                force_one_process_per_chain=True,  # or CmdStanPy runs the program once more to ask
                **settings,
            )
            by_chain = (sampling.chains, sampling.draws)
            variables = {
                name: np.reshape(values, by_chain + np.shape(values)[1:])
                for name, values in fit.stan_variables().items()
            }
            sampler = fit.method_variables()
        return Draws(variables, sampler["lp__"].T, sampler["divergent__"].T > 0)

    def approximate(self, data: StanData) -> Approximation:
        with self._run(data) as settings:
            # Files are named by the second, so the next run would write over the mode's.
            mode = self._model.optimize(
                jacobian=True, seed=1, inits=0.1, time_fmt="mode", **settings
            )
            around = self._model.laplace_sample(mode=mode, draws=_LAPLACE_DRAWS, seed=1, **settings)
            variables = {
                name: np.concatenate([[mode.stan_variable(name)], values])
                for name, values in around.stan_variables().items()
            }
        if any(len(values) != _LAPLACE_DRAWS + 1 for values in variables.values()):
            raise SamplingError("the posterior has no curvature at its mode")  # CmdStanPy is silent
        # Variables sized by the data would change length from one data set to the next.
        scalars = np.column_stack([v for v in variables.values() if v.ndim == 1] or [np.zeros(1)])
        spread = np.maximum(scalars.std(axis=0), 1e-12)
        return Approximation(scalars[0], spread, variables, _LAPLACE_DRAWS**0.5)

    @contextmanager
    def _run(self, data: StanData) -> Iterator[dict[str, Any]]:
        """A folder for one fit: CmdStanPy's own piles up, and its file names can collide."""
        with tempfile.TemporaryDirectory(prefix="seqstan-") as folder, cmdstanpy.disable_logging():
            file = str(Path(folder) / "data.json")
            try:
                cmdstanpy.write_stan_json(file, plain_data(data))
            except (TypeError, ValueError) as error:
                raise self._rejection(data, str(error)) from None
            try:
                yield {"data": file, "output_dir": folder, "sig_figs": _DIGITS}
            except (RuntimeError, ValueError) as error:
                logs = "".join(p.read_text(errors="replace") for p in Path(folder).glob("*.txt"))
                raised = _EXCEPTION.search(logs)
                if raised and not _STARTED.search(logs):
                    raise self._rejection(data, raised[1]) from None
                cause = raised[1] if raised else logs.strip().rpartition("\n")[2] or str(error)
                raise SamplingError(self._program.locate(cause)[:1000]) from None

    def _rejection(self, data: StanData, cause: str) -> RejectedDataError:
        message = f"{self._program.name} rejects the data from stan_data: {cause}"
        return RejectedDataError.showing(data, self._program.locate(message))


def compile_program(program: Program) -> Path:
    """The program's executable, compiled once per host and CmdStan installation."""
    identity = (program.code, cmdstanpy.cmdstan_path(), cmdstanpy.cmdstan_version())
    digest = hashlib.sha256(repr((*identity, platform.node())).encode()).hexdigest()[:20]
    cache = Path(os.environ.get("SEQSTAN_CACHE") or user_cache_path("seqstan"))
    executable = cache / f"{digest}{'.exe' if os.name == 'nt' else ''}"
    if executable.exists():
        return executable
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with FileLock(cache / f"{digest}.lock"):
            if not executable.exists():
                with tempfile.TemporaryDirectory(prefix="seqstan-") as folder:
                    built = _build(program, Path(folder) / "program.stan")
                    Path(shutil.copy2(built, cache / f"{digest}.partial")).replace(executable)
    except OSError as error:
        remedy = "Set SEQSTAN_CACHE to a folder that you can write to."
        raise SeqstanError(f"Cannot keep the compiled {program.name}: {error}. {remedy}") from None
    return executable


def _build(program: Program, source: Path) -> str:
    source.write_text(program.code, encoding="utf-8")
    try:
        with cmdstanpy.disable_logging():
            return str(cmdstanpy.CmdStanModel(stan_file=str(source)).exe_file)
    except (ValueError, RuntimeError) as error:
        cause = program.locate(str(error))
        if fault := re.search(r"(Syntax|Semantic|Lexing) error.*?(?=\nmake|\Z)", cause, re.DOTALL):
            raise InputError(f"{program.name} does not compile: {fault[0]}") from None
        remedy = 'Repair CmdStan, or set engine = "embedded" under [simulation].'
        raise SeqstanError(f"CmdStan cannot build {program.name}: {cause}\n{remedy}") from None
