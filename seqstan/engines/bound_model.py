"""A stanli model with its data, and all use of stanli's private names.

A fit evaluates the density at thousands of points, and stanli's public calls would spend more
time on pointers and column names than Stan does on the density. They also keep the unconstrained
draws to themselves.
"""

import ctypes
import json
import sys
import weakref
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache, lru_cache
from itertools import combinations, repeat
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.base import MAX_TREE_DEPTH, Draws, Sampling, SamplingError
from seqstan.engines.mixtures import without_vector_log_mix
from seqstan.engines.program import Program
from seqstan.engines.stanli_thread import on_stanli_thread, own_stanli
from seqstan.errors import InputError

_ADDRESS = ctypes.c_void_p


@ctypes.CFUNCTYPE(None, _ADDRESS, ctypes.c_size_t)
def _print(text: int, size: int) -> None:
    sys.stderr.write(ctypes.string_at(text, size).decode(errors="replace"))


class _Library:
    """stanli's functions that take plain addresses, so that `map` can run them over many rows."""

    def __init__(self, stanli: Any) -> None:
        def function(name: str, result: Any, *arguments: Any) -> Any:
            return ctypes.PYFUNCTYPE(result, _ADDRESS, *arguments)((name, stanli._lib))

        self.gradient = function("stanli_grad", ctypes.c_int, *[_ADDRESS] * 3)
        self.write = function("stanli_wa_row", ctypes.c_int, *[_ADDRESS] * 2)
        self.constrain = function("stanli_constrain", ctypes.c_int, *[_ADDRESS] * 2)
        self.seed = function("stanli_wa_seed", None, ctypes.c_uint32)
        stanli._lib.bs_set_print_callback(_print, None)  # standard output may be a result's JSON


_library = cache(_Library)


@on_stanli_thread
def load_stanli() -> None:
    _library(own_stanli())


def as_json(data: Mapping[str, Any]) -> str:
    def plain(value: Any) -> Any:
        if not hasattr(value, "tolist"):
            raise TypeError(f"{type(value).__name__} is not Stan data")
        return value.tolist()

    return json.dumps(data, default=plain)


@lru_cache(maxsize=128)
@on_stanli_thread
def compiled(program: Program) -> str:
    if (rewritten := without_vector_log_mix(program)) != program:
        with suppress(RuntimeError):
            return own_stanli().stan_to_mir(rewritten.code)
    try:
        return own_stanli().stan_to_mir(program.code)
    except RuntimeError as error:
        raise InputError(program.locate(f"{program.name} does not compile: {error}")) from None


class BoundModel:
    """For one thread. `data` is JSON, and points are rows of unconstrained values.

    `seed` is that of any random transformed data. Raises RuntimeError where stanli refuses the
    program or the data.
    """

    @on_stanli_thread
    def __init__(self, program: Program, data: str, seed: int = 1) -> None:
        self.program, self._data, self._seed = program, data, seed
        self._stanli = stanli = own_stanli()
        self._call = _library(stanli)
        # Not stanli's constructor, whose warnings would pass through the process's own filters.
        self._model = model = stanli.Model.__new__(stanli.Model)
        model._source, model._fast_math, model._m = (compiled(program), None, data), False, None
        model._adopt(model._construct(seed, 1), seed, 1)
        weakref.finalize(self, model.__del__)  # at exit too, while stanli is still there to free it
        self._m, self.constrained_names = model._m, model.constrained_names
        self.n_unconstrained: int = model.n_unconstrained
        self.notes: str = (stanli._lib.stanli_warnings(self._m) or b"").decode()
        columns = range(stanli._lib.stanli_wa_n_columns(self._m))
        # False where stanli has dropped the transformed parameters and generated quantities.
        self.writes_variables = bool(columns)
        raw = tuple(stanli._lib.stanli_wa_column_name(self._m, i) for i in columns)
        raw = raw or tuple(name.encode() for name in self.constrained_names)
        self._width, self._columns = len(raw), _parsed(stanli, raw)

    def with_program(self, program: Program) -> "BoundModel":
        """Another program, on the same data."""
        try:
            return BoundModel(program, self._data, self._seed)
        except RuntimeError as error:
            raise InputError(str(error)) from None

    def smallest_first(self) -> Array:
        """The coordinates, with single parameters before those of long vectors."""
        names = [name.partition("[")[0] for name in self.constrained_names]
        if len(names) != self.n_unconstrained:  # a simplex, say, has fewer coordinates than values
            return np.arange(self.n_unconstrained)
        sizes = Counter(names)
        return np.argsort([sizes[name] for name in names], kind="stable")

    @on_stanli_thread
    def names_along(self, direction: Array) -> list[str]:
        """The parameters that move most in a direction."""
        points = np.array([0 * direction, direction / np.abs(direction).max()])
        values = np.empty((2, len(self.constrained_names)))
        list(map(self._call.constrain, repeat(self._m), _rows(points), _rows(values)))
        moves = np.abs(values[1] - values[0])
        return [self.constrained_names[i] for i in np.flatnonzero(moves > 0.1 * moves.max())]

    @on_stanli_thread
    def maximum(self, start: Array | None) -> tuple[Array, str | None]:
        """Where the optimiser stops, from `start` or else a random point, and any complaint."""
        stanli = self._stanli
        options = stanli._OptimizeOpts()
        stanli._lib.stanli_optimize_opts_init(options)
        options.seed, options.iter, options.jacobian = 1, 2000, 1
        if start is not None:
            start = np.ascontiguousarray(start, float)
            options.init = stanli._dptr(start)
        point, values = np.full(self.n_unconstrained, np.nan), np.empty(self._width)
        message = ctypes.create_string_buffer(4096)
        outputs = (stanli._dptr(point), stanli._dptr(values), ctypes.c_double())
        if stanli._lib.stanli_optimize(self._m, options, *outputs, message, len(message)):
            return point, self.program.locate(f"optimize failed: {message.value.decode()}")
        return point, None

    @on_stanli_thread
    def log_densities(self, points: Array) -> Array:
        """Minus infinity where Stan objects."""
        points, found = np.ascontiguousarray(points, float), np.empty(len(points))
        failed = list(
            map(self._call.gradient, repeat(self._m), _rows(points), _rows(found), repeat(None))
        )
        found[np.array(failed, bool) | ~np.isfinite(found)] = -np.inf
        return found

    @on_stanli_thread
    def gradients(self, points: Array) -> Array:
        """Of the log density. NaN where Stan objects."""
        points = np.ascontiguousarray(points, float)
        densities, found = np.empty(len(points)), np.empty(points.shape)
        failed = list(
            map(self._call.gradient, repeat(self._m), *map(_rows, (points, densities, found)))
        )
        found[np.array(failed, bool)] = np.nan
        return found

    @on_stanli_thread
    def variables_at(
        self, points: Array, streams: Array | None = None, seed: int = 1
    ) -> dict[str, Array]:
        """The program's variables, NaN where Stan objects.

        Its `_rng` calls draw on the seed's stream, or on the numbered stream of each point.
        """
        self._call.seed(self._m, seed % 2**32)
        points = np.ascontiguousarray(points, float)
        found = np.empty((len(points), self._width))
        write = self._call.write if self.writes_variables else self._call.constrain
        rows: Iterable[int] = map(write, repeat(self._m), _rows(points), _rows(found))
        if streams is not None:
            seeds = _cheap_seeds()
            seeding = map(self._call.seed, repeat(self._m), seeds[streams % len(seeds)].tolist())
            rows = (failed for _, failed in zip(seeding, rows, strict=True))
        found[np.array(list(rows), bool)] = np.nan
        return self._named(found)

    @on_stanli_thread
    def nuts(
        self,
        sampling: Sampling,
        seed: int,
        start: Array | None = None,
        metric: Array | None = None,
        step_size: float | None = None,
        max_depth: int = MAX_TREE_DEPTH,
    ) -> Draws:
        """`metric` is variances or a covariance. With a `step_size`, nothing adapts."""
        stanli, chains, size = self._stanli, sampling.chains, self.n_unconstrained
        options, tuning = stanli._SampleOpts(), stanli._MetricOpts()
        stanli._lib.stanli_sample_opts_init(ctypes.byref(options))
        stanli._lib.stanli_metric_opts_init(ctypes.byref(tuning))
        options.seed = (seed + sampling.stream) % 2**32
        options.chains, options.num_threads = chains, 1
        options.warmup, options.samples = sampling.warmup, sampling.draws
        options.delta, options.max_depth = sampling.adapt_delta, max_depth
        if start is not None:
            starts = np.broadcast_to(start, (chains, size)).copy()
            options.inits = stanli._dptr(starts)
        if metric is not None:
            metrics = np.broadcast_to(metric, (chains, *metric.shape)).copy()
            tuning.inv_metric = stanli._dptr(metrics)
            tuning.metric = stanli._METRICS.index("dense_e" if metric.ndim == 2 else "diag_e")
        if step_size is not None:
            tuning.step_size, tuning.adapt_engaged = step_size, 0
        widths = (size, len(stanli.SAMPLER_COLUMNS), self._width)
        points, sampler, values = (np.empty((chains, sampling.draws, width)) for width in widths)
        message, interrupted = ctypes.create_string_buffer(4096), ctypes.c_int(0)
        with stanli._InterruptWatch() as watch:
            failed = stanli._lib.stanli_sample_multi_metric(
                self._m, options, tuning, 0, *map(stanli._dptr, (points, sampler, values)),
                stanli._SampleProgressCallback(), None, watch.poll, None, interrupted,
                (stanli._SampleReport * chains)(), message, len(message),
            )  # fmt: skip
        if interrupted.value:
            watch.raise_interrupt()
        if failed:
            raise SamplingError(self.program.locate(message.value.decode()))
        log_density, divergent, depth = (
            sampler[..., stanli.SAMPLER_COLUMNS.index(name)]
            for name in ("lp__", "divergent__", "treedepth__")
        )
        deepest = float(np.mean(depth >= MAX_TREE_DEPTH))
        return Draws(self._named(values), log_density, divergent > 0, points, deepest)

    def draws_at(
        self, points: Array, chains: int, seed: int, log_densities: Array | None = None
    ) -> Draws:
        """Points that were drawn some other way, as if by that many chains."""
        shape = (chains, len(points) // chains)
        variables = self.variables_at(points, seed=seed)
        return Draws(
            {name: v.reshape(*shape, *v.shape[1:]) for name, v in variables.items()},
            (self.log_densities(points) if log_densities is None else log_densities).reshape(shape),
            np.zeros(shape, bool),
            points.reshape(*shape, -1),
        )

    def _named(self, values: Array) -> dict[str, Array]:
        return {name: values[..., index] for name, index in self._columns.items()}


def _rows(array: Array) -> Iterable[int]:
    """Their addresses. The caller keeps the array alive."""
    first, step = array.ctypes.data, array[:1].nbytes
    return range(first, first + step * len(array), step) if step else repeat(first, len(array))


@cache
def _cheap_seeds() -> Array:
    """Seeding Stan's generator takes a few microseconds for each bit that is set."""
    return np.array([sum(bits) for bits in combinations([1 << i for i in range(32)], 4)])


@lru_cache(maxsize=8)
def _parsed(stanli: Any, raw: tuple[bytes, ...]) -> dict[str, Array]:
    names = [stanli._bracket(name.decode()) for name in raw]
    return {name: index for name, (_, index) in stanli._group_variables(names).items()}
