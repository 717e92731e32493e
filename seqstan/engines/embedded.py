"""Stan inside the Python process, through stanli. It needs no compiler."""

import re
import threading
import warnings
from dataclasses import replace

import numpy as np
import stanli

from seqstan.arrays import Array
from seqstan.engines.base import (
    INSTALL_CMDSTAN,
    Approximation,
    Draws,
    RejectedDataError,
    Sampling,
    SamplingError,
    StanData,
    UnsupportedProgramError,
    plain_data,
)
from seqstan.engines.bound_model import BoundModel, as_json
from seqstan.engines.program import Program
from seqstan.errors import InputError, SeqstanError

_STEP = 0.25  # in posterior sds: local, yet far above rounding error
_SETTLING_ITERATIONS = 25
_SLIGHT_CORRELATION = 0.05
_THREAD = threading.local()
_THREAD.loaded_stanli = True
_CATCHING_WARNINGS = threading.Lock()  # the warning filters belong to the whole process
_DROPPED = re.compile(r"\(([^()]*)\), so transformed parameters and generated quantities are unav")
_DATA_FAULTS = {
    r"unknown (?:data variable|int) (\w+)": "it has no {0}. Add it to what stan_data returns.",
    r"variable name=(\w+);.* declared=(\S*); dims found=(\S*)": "{0} has shape {2}, not {1}.",
    r"non-int values;.* variable name=(\w+)": "{0} is declared int. Give it whole numbers.",
    r"check: (\w+)(.*, but must .*)": "{0}{1}.",
}


class EmbeddedEngine:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._last = threading.local()
        try:
            self._mir = stanli.stan_to_mir(program.code)
        except RuntimeError as error:
            raise InputError(program.locate(f"{program.name} does not compile: {error}")) from None

    def sample(self, data: StanData, sampling: Sampling, seed: int) -> Draws:
        model = self.bind(data)
        try:
            if not sampling.from_mode:
                return model.nuts(sampling, seed)
            mode, covariance = _mode_and_covariance(model)
            step_size = min(1.05, 1.3 * len(mode) ** -0.25)
            settling = replace(sampling, warmup=_SETTLING_ITERATIONS)
            return model.nuts(settling, seed, mode, _metric(covariance), step_size)
        except RuntimeError as error:
            raise SamplingError(self._program.locate(str(error))) from None

    def approximate(self, data: StanData) -> Approximation:
        model = self.bind(data)
        try:
            mode, covariance = _mode_and_covariance(model)
        except RuntimeError as error:
            raise SamplingError(self._program.locate(str(error))) from None
        points = np.vstack([mode, mode + _STEP * np.linalg.cholesky(covariance).T])
        variables = model.variables_at(points, np.ones(len(points), int))
        return Approximation(mode, np.sqrt(np.diag(covariance)), variables, _STEP)

    def bind(self, data: StanData) -> BoundModel:
        """Each thread keeps its last, since binding costs as much as hundreds of draws."""
        program = self._program
        try:
            text = as_json(plain_data(data))
            if getattr(self._last, "text", None) == text:
                return self._last.model
            with _CATCHING_WARNINGS, warnings.catch_warnings(record=True, action="always") as notes:
                model = BoundModel(mir=self._mir, data=text)
            for note in map(str, (note.message for note in notes)):
                # stanli only warns when it has to drop the generated quantities.
                if dropped := _DROPPED.search(note):
                    raise RuntimeError(f"unsupported in generated quantities: {dropped[1]}")
        except (RuntimeError, TypeError, ValueError) as error:
            cause = program.locate(str(error))
            if _is_unsupported(program, cause):
                message = f"The embedded engine cannot run {program.name}: {cause}"
                raise UnsupportedProgramError(f"{message}\n{INSTALL_CMDSTAN}") from None
            raise RejectedDataError.showing(data, _rejection(program, cause)) from None
        self._last.text, self._last.model = text, model
        return model


def _metric(covariance: Array) -> Array:
    """A diagonal metric costs less per step, where it is as good."""
    variances = np.diag(covariance)
    correlations = np.triu(covariance / np.sqrt(np.outer(variances, variances)), k=1)
    if np.linalg.norm(correlations) < _SLIGHT_CORRELATION:
        return variances
    return covariance


def _is_unsupported(program: Program, cause: str) -> bool:
    for text in re.findall(r'"([^"\n]*support[^"\n]*)"', program.code):
        cause = cause.replace(text, "")  # the words of the program's own reject()
    return "unsupported" in cause or "not supported" in cause


def _rejection(program: Program, cause: str) -> str:
    """stanli names the variable at fault, but not its line."""
    for pattern, wording in _DATA_FAULTS.items():
        if match := re.search(pattern, cause):
            place, problem = program.declaration(match[1]), wording.format(*match.groups())
            return f"{place}: Stan rejects the data from stan_data: {problem}"
    return f"{program.name} rejects the data from stan_data: {cause}"


def _mode_and_covariance(model: BoundModel) -> tuple[Array, Array]:
    """On the unconstrained scale. The same data always give the same answer."""
    if not hasattr(_THREAD, "loaded_stanli"):  # see stanli_thread.py
        raise SeqstanError(
            "The main thread has used the embedded engine, so no other thread can. Call seqstan "
            "from the main thread, and run things side by side in processes."
        )
    size = model.n_unconstrained
    try:
        mode = model.optimize(seed=1, init=np.zeros(size)).unconstrained
    except RuntimeError:
        mode = model.optimize(seed=1).unconstrained
    nudge = 1e-5
    gradients = model.gradients(mode + nudge * np.eye(size + 1, size, -1))
    precision = (gradients[0] - gradients[1:]) / nudge
    if not np.isfinite(precision).all():
        raise RuntimeError("the posterior has no curvature at its mode")
    values, vectors = np.linalg.eigh((precision + precision.T) / 2)
    values = np.maximum(np.abs(values), max(1e-12, 1e-12 * np.abs(values).max()))
    covariance = (vectors / values) @ vectors.T
    return mode, (covariance + covariance.T) / 2
