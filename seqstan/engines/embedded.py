"""Stan inside the Python process, through stanli. It needs no compiler."""

import pickle
import re
import threading
from contextlib import suppress
from dataclasses import replace

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.base import (
    DRAWS_FOR_SPREAD,
    INSTALL_CMDSTAN,
    SEEDS,
    Approximation,
    Draws,
    RejectedDataError,
    Sampling,
    SamplingError,
    StanData,
    UnsupportedProgramError,
    plain_data,
)
from seqstan.engines.bound_model import BoundModel, as_json, compiled
from seqstan.engines.laplace import MOST_MISFIT, MOST_PARAMETERS, first_mode, misfit, mode_at
from seqstan.engines.program import Program
from seqstan.engines.shapes import DeclaredShapes

_STEP = 0.25  # in posterior sds: local, yet far above rounding error
_SETTLING_ITERATIONS = 25
_STEP_SIZE_ITERATIONS = 60
_NEAR_ORIGIN = 5.0  # in posterior sds
_SLIGHT_MISFIT = 0.7  # beyond it, the step that suits a normal posterior often diverges
_SLIGHT_CORRELATION = 0.05
_DROPPED = re.compile(r"failed at every probe point \((.*)\), so transformed parameters")
_DATA_FAULTS = {
    r"unknown (?:data variable|int) (\w+)": "it has no {0}. Add it to what stan_data returns.",
    r"variable name=(\w+);.* declared=(\S*); dims found=(\S*)": "{0} has shape {2}, not {1}.",
    r"non-int values;.* variable name=(\w+)": "{0} is declared int. Give it whole numbers.",
    r"check: (\w+)(.*, but must .*)": "{0}{1}.",
}


class EmbeddedEngine:
    def __init__(self, program: Program) -> None:
        compiled(program)
        self.program = program
        self._shapes = DeclaredShapes(program, _message_of)
        self._computes = any(
            map(program.text_of, ("transformed parameters", "generated quantities"))
        )
        self._last = threading.local()

    def sample(self, data: StanData, sampling: Sampling, seed: int) -> Draws:
        """Each thread keeps its last draws, since several arms' questions ask for the same."""
        asked = self.density(data, seed), sampling, seed
        if asked != getattr(self._last, "asked", None):
            self._last.draws, self._last.asked = self._drawn(*asked), asked
        return self._last.draws

    def _drawn(self, model: BoundModel, sampling: Sampling, seed: int) -> Draws:
        try:
            if not sampling.from_mode or not 0 < model.n_unconstrained <= MOST_PARAMETERS:
                return model.nuts(sampling, seed)
            mode = first_mode(model)
            if not (error := misfit(model, mode)) < MOST_MISFIT:
                return _from_origin(model, sampling, seed)
            if error > _SLIGHT_MISFIT:
                short = replace(sampling, warmup=_STEP_SIZE_ITERATIONS)
                return model.nuts(short, seed, mode.centre, _metric(mode.covariance))
            step_size = min(1.05, 1.3 * len(mode.centre) ** -0.25)
            settling = replace(sampling, warmup=_SETTLING_ITERATIONS)
            return model.nuts(settling, seed, mode.centre, _metric(mode.covariance), step_size)
        except SamplingError as error:
            # A branch of the program may not have been reached before.
            self._check_supported(str(error))
            raise

    def approximate(self, data: StanData) -> Approximation:
        model = self.density(data)
        if not model.n_unconstrained:
            return Approximation.from_draws(model.variables_at(np.empty((DRAWS_FOR_SPREAD, 0))))
        mode = first_mode(model)
        points = np.vstack([mode.centre, mode.centre + _STEP * mode.root.T])
        has_rng = "_rng" in self.program.bare_code
        variables = model.variables_at(points, np.zeros(len(points), int) if has_rng else None)
        return Approximation(mode.centre, mode.sd, variables, _STEP)

    def density(self, data: StanData, seed: int = 1) -> BoundModel:
        """Each thread keeps its last, since binding costs as much as hundreds of draws."""
        program, seed = self.program, seed % SEEDS if self.program.draws_data else 1
        try:
            content = _content(data, seed)
            if content and content == getattr(self._last, "content", None):
                return self._last.model
            plain = plain_data(data)
            model = BoundModel(program, text := as_json(plain), seed)
        except (RuntimeError, TypeError, ValueError) as error:
            cause = program.locate(str(error))
            self._check_supported(cause)
            raise RejectedDataError.showing(data, _rejection(program, cause)) from None
        if self._computes and not model.writes_variables and model.notes:
            dropped = _DROPPED.search(model.notes)
            raise _unsupported(program, dropped[1] if dropped else model.notes)
        if mismatch := self._shapes.mismatch(plain, text):
            raise RejectedDataError.showing(data, _data_fault(program, *mismatch))
        self._last.content, self._last.model = content, model
        return model

    def _check_supported(self, cause: str) -> None:
        own = cause
        for text in re.findall(r'"([^"\n]*support[^"\n]*)"', self.program.code):
            own = own.replace(text, "")  # the words of the program's own reject()
        if "unsupported" in own or "not supported" in own:
            raise _unsupported(self.program, cause) from None


def _content(data: StanData, seed: int) -> bytes | None:
    """The same for the same data, in a fiftieth of the time that their JSON takes."""
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        return pickle.dumps((data, seed))
    return None


def _from_origin(model: BoundModel, sampling: Sampling, seed: int) -> Draws:
    """Where the origin is a plausible point, its curvature spares adapting a metric."""
    origin = np.zeros(model.n_unconstrained)
    try:
        covariance = mode_at(model, origin).covariance
    except SamplingError:
        return model.nuts(sampling, seed)
    gradient = model.gradients(origin[np.newaxis])[0]
    if not np.mean(gradient**2 * covariance.diagonal()) < _NEAR_ORIGIN**2:
        return model.nuts(sampling, seed)
    short = replace(sampling, warmup=_STEP_SIZE_ITERATIONS)
    return model.nuts(short, seed, origin, covariance.diagonal())


def _unsupported(program: Program, cause: str) -> UnsupportedProgramError:
    message = f"The embedded engine cannot run {program.name}: {cause}"
    return UnsupportedProgramError(f"{message}\n{INSTALL_CMDSTAN}")


def _message_of(program: Program, data: str) -> str:
    try:
        BoundModel(program, data)
    except RuntimeError as error:
        return str(error)
    raise AssertionError("the program accepted its data")


def _metric(covariance: Array) -> Array:
    """A diagonal metric costs less per step, where it is as good."""
    variances = np.diag(covariance)
    correlations = np.triu(covariance / np.sqrt(np.outer(variances, variances)), k=1)
    if np.linalg.norm(correlations) < _SLIGHT_CORRELATION:
        return variances
    return covariance


def _rejection(program: Program, cause: str) -> str:
    """stanli names the variable at fault, but not its line."""
    for pattern, wording in _DATA_FAULTS.items():
        if match := re.search(pattern, cause):
            return _data_fault(program, match[1], wording.format(*match.groups()))
    return f"{program.name} rejects the data from stan_data: {cause}"


def _data_fault(program: Program, variable: str, problem: str) -> str:
    return f"{program.declaration(variable)}: Stan rejects the data from stan_data: {problem}"
