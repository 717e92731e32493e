"""Stan through CmdStanPy and an installed CmdStan."""

import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cmdstanpy
import numpy as np

from seqstan.arrays import Array
from seqstan.engines.base import (
    DRAWS_FOR_SPREAD,
    MAX_TREE_DEPTH,
    SEEDS,
    Approximation,
    Draws,
    RejectedDataError,
    Sampling,
    SamplingError,
    StanData,
    plain_data,
)
from seqstan.engines.bound_model import BoundModel
from seqstan.engines.compilation import PRINTED, compile_program
from seqstan.engines.program import Program

_IS_CMDSTANPY_1 = cmdstanpy.__version__.startswith("1.")
_SAVE_POINTS = "save_latent_dynamics" if _IS_CMDSTANPY_1 else "save_diagnostics"
_CHAINS_PER_STREAM = 1000
_SAME_DENSITY = 1e-3  # the sd of the difference between the two engines' log densities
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
        density: Callable[[StanData, int], BoundModel | None] = lambda data, seed: None,
    ) -> None:
        self.program, self._density = program, density
        executable = executable or compile_program(program)
        with cmdstanpy.disable_logging():
            self._model = cmdstanpy.CmdStanModel(exe_file=str(executable))

    def density(self, data: StanData, seed: int = 1) -> BoundModel | None:
        return self._density(data, seed)

    def sample(self, data: StanData, sampling: Sampling, seed: int) -> Draws:
        adaptation: dict[str, Any] = {"fixed_param": True}
        if self.program.text_of("parameters"):
            adaptation = {"iter_warmup": sampling.warmup, "adapt_delta": sampling.adapt_delta}
        model = self.density(data, seed)
        wants_points = bool(model and model.n_unconstrained)
        # The seed also draws the transformed data, so another stream is other chains of that seed.
        first = 1 + sampling.stream * _CHAINS_PER_STREAM
        with self._run(data) as settings:
            settings[_SAVE_POINTS] = wants_points
            fit = self._model.sample(
                chains=sampling.chains,
                parallel_chains=1,
                iter_sampling=sampling.draws,
                seed=seed % SEEDS,
                chain_ids=list(range(first, first + sampling.chains)),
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
            points = _unconstrained(fit) if wants_points else None
        # Without parameters there are no transitions.
        log_density, divergent, depth = (
            np.reshape(sampler.get(name, np.zeros(by_chain[::-1])), by_chain[::-1]).T
            for name in ("lp__", "divergent__", "treedepth__")
        )
        if not (model and points is not None and _same_density(model, points, log_density)):
            points = None
        deepest = float(np.mean(depth >= MAX_TREE_DEPTH))
        return Draws(variables, log_density, divergent > 0, points, deepest)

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
                    sys.stderr.writelines(re.findall(f"(?m)^{PRINTED}(.*\n)", _logs(folder)))

    def _rejection(self, data: StanData, cause: str) -> RejectedDataError:
        message = f"{self.program.name} rejects the data from stan_data: {cause}"
        return RejectedDataError.showing(data, self.program.locate(message))


def _logs(folder: str) -> str:
    return "".join(file.read_text(errors="replace") for file in sorted(Path(folder).glob("*.txt")))


def _unconstrained(fit: Any) -> Array:
    """The sampler's own points, which constrained draws cannot always give back.

    After the sampler's columns, a diagnostic file has the position, the momentum and the gradient.
    """
    chains = []
    for file in (fit.runset if _IS_CMDSTANPY_1 else fit).diagnostic_files:
        lines = Path(file).read_text(errors="replace").splitlines()
        header, *rows = (line for line in lines if line and not line.startswith("#"))
        own = [i for i, name in enumerate(header.split(",")) if not name.endswith("__")]
        chains.append(np.loadtxt(rows, delimiter=",", usecols=own[: len(own) // 3], ndmin=2))
    return np.array(chains)


def _same_density(model: BoundModel, points: Array, log_density: Array) -> bool:
    """Up to a constant. Versions of Stan differ in how they unconstrain a simplex, say."""
    if points.shape[2] != model.n_unconstrained:
        return False
    gaps = model.log_densities(np.vstack(list(points))) - log_density.ravel()
    return bool(np.isfinite(gaps).all() and gaps.std() < _SAME_DENSITY)
