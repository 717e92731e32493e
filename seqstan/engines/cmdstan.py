"""Stan through CmdStanPy and an installed CmdStan."""

import hashlib
import os
import platform
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cmdstanpy
import numpy as np
from filelock import FileLock
from platformdirs import user_cache_path

from seqstan.engines.base import (
    DRAWS_FOR_SPREAD,
    MAX_TREE_DEPTH,
    REPAIR_CMDSTAN,
    Approximation,
    Draws,
    RejectedDataError,
    Sampling,
    SamplingError,
    StanData,
    plain_data,
)
from seqstan.engines.bound_model import BoundModel
from seqstan.engines.program import Program
from seqstan.errors import InputError, SeqstanError

_PRINTED = "print: "  # tells the program's own output from CmdStan's
_DIGITS = 17  # enough to give back every double
_EXCEPTION = re.compile(r"Exception: (?:Exception: )*(?:\w+_namespace::\w+: )?(.*)")
# CmdStan prints one of these only once the program has accepted its data.
_STARTED = re.compile(
    r"Rejecting initial value|Gradient evaluation|Initial log joint|Informational"
)


class CmdStanEngine:
    def __init__(
        self,
        program: Program,
        executable: Path | None = None,
        density: Callable[[StanData], BoundModel | None] = lambda data: None,
    ) -> None:
        self.program, self._density = program, density
        executable = executable or compile_program(program)
        with cmdstanpy.disable_logging():
            self._model = cmdstanpy.CmdStanModel(exe_file=str(executable))

    def density(self, data: StanData) -> BoundModel | None:
        return self._density(data)

    def sample(self, data: StanData, sampling: Sampling, seed: int) -> Draws:
        adaptation: dict[str, Any] = {"fixed_param": True}
        if self.program.text_of("parameters"):
            adaptation = {"iter_warmup": sampling.warmup, "adapt_delta": sampling.adapt_delta}
        with self._run(data) as settings:
            fit = self._model.sample(
                chains=sampling.chains,
                parallel_chains=1,
                iter_sampling=sampling.draws,
                seed=seed % 2**31,
                show_progress=False,
                refresh=sampling.warmup + sampling.draws,
                force_one_process_per_chain=True,  # or CmdStanPy runs the program once more to ask
                **adaptation,
                **settings,
            )
            by_chain = (sampling.chains, sampling.draws)
            variables = {
                name: np.reshape(values, by_chain + np.shape(values)[1:])
                for name, values in fit.stan_variables().items()
            }
            sampler = fit.method_variables()
        # Without parameters there are no transitions.
        log_density, divergent, depth = (
            np.reshape(sampler.get(name, np.zeros(by_chain[::-1])), by_chain[::-1]).T
            for name in ("lp__", "divergent__", "treedepth__")
        )
        return Draws(
            variables, log_density, divergent > 0, None, float(np.mean(depth >= MAX_TREE_DEPTH))
        )

    def approximate(self, data: StanData) -> Approximation:
        if not self.program.text_of("parameters"):
            return Approximation.from_draws(self.sample(data, Sampling(DRAWS_FOR_SPREAD), 1).flat())
        with self._run(data) as settings:
            # Files are named by the second, so the next run would write over the mode's.
            mode = self._model.optimize(
                jacobian=True, seed=1, inits=0.1, time_fmt="mode", **settings
            )
            around = self._model.laplace_sample(
                mode=mode, draws=DRAWS_FOR_SPREAD, seed=1, **settings
            ).stan_variables()
            # CmdStanPy 1 gives a vector of length 1 as a number.
            first = {k: np.reshape(mode.stan_variable(k), v.shape[1:]) for k, v in around.items()}
        if any(len(values) != DRAWS_FOR_SPREAD for values in around.values()):
            raise SamplingError("the posterior has no curvature at its mode")  # CmdStanPy is silent
        return Approximation.from_draws(around, first)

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
                logs = _logs(folder)
                raised = _EXCEPTION.search(logs)
                if raised and not _STARTED.search(logs):
                    raise self._rejection(data, raised[1]) from None
                cause = raised[1] if raised else logs.strip().rpartition("\n")[2] or str(error)
                raise SamplingError(self.program.locate(cause)[:1000]) from None
            finally:
                if "print" in self.program.bare_code:
                    sys.stderr.writelines(re.findall(f"(?m)^{_PRINTED}(.*\n)", _logs(folder)))

    def _rejection(self, data: StanData, cause: str) -> RejectedDataError:
        message = f"{self.program.name} rejects the data from stan_data: {cause}"
        return RejectedDataError.showing(data, self.program.locate(message))


def _logs(folder: str) -> str:
    return "".join(file.read_text(errors="replace") for file in sorted(Path(folder).glob("*.txt")))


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
    code = program.code
    for call in reversed(list(re.finditer(r"\bprint\s*\(", program.bare_code))):
        code = f'{code[: call.end()]}"{_PRINTED}", {code[call.end() :]}'
    # CmdStanPy reads it in the locale's encoding. Only comments and strings can hold other letters.
    source.write_text(code, encoding="ascii", errors="replace")
    try:
        with cmdstanpy.disable_logging():
            return str(cmdstanpy.CmdStanModel(stan_file=str(source)).exe_file)
    except (ValueError, RuntimeError) as error:
        cause = program.locate(str(error))
        if fault := re.search(r"(Syntax|Semantic|Lexing) error.*?(?=\nmake|\Z)", cause, re.DOTALL):
            raise InputError(f"{program.name} does not compile: {fault[0]}") from None
        message = f"CmdStan cannot build {program.name}: {cause}"
        raise SeqstanError(message + REPAIR_CMDSTAN) from None
