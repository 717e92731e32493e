"""A stanli model with its data, and all use of stanli's private names.

A fit evaluates the density at thousands of points, and stanli's public calls would spend more
time on pointers and column names than Stan does on the density. They also keep the unconstrained
draws to themselves.
"""

import ctypes
from collections.abc import Iterable, Mapping
from functools import cache, cached_property, lru_cache
from itertools import combinations, repeat

import numpy as np
import stanli

from seqstan.arrays import Array
from seqstan.engines.base import Draws, Sampling

as_json = stanli._data_to_json
_DIVERGENT, _LOG_DENSITY = (stanli.SAMPLER_COLUMNS.index(c) for c in ("divergent__", "lp__"))
# The same functions, taking plain addresses, so that `map` can run them over an array's rows.
_ADDRESS = ctypes.c_void_p
_gradient = ctypes.PYFUNCTYPE(ctypes.c_int, *[_ADDRESS] * 4)(("stanli_grad", stanli._lib))
_write = ctypes.PYFUNCTYPE(ctypes.c_int, *[_ADDRESS] * 3)(("stanli_wa_row", stanli._lib))
_constrain = ctypes.PYFUNCTYPE(ctypes.c_int, *[_ADDRESS] * 3)(("stanli_constrain", stanli._lib))
_seed = ctypes.PYFUNCTYPE(None, _ADDRESS, ctypes.c_uint32)(("stanli_wa_seed", stanli._lib))


class BoundModel(stanli.Model):
    """Points are rows of unconstrained values."""

    def log_densities(self, points: Array) -> Array:
        """Minus infinity where Stan objects."""
        points, found = np.ascontiguousarray(points, float), np.empty(len(points))
        failed = list(map(_gradient, repeat(self._m), _rows(points), _rows(found), repeat(None)))
        found[np.array(failed, bool) | ~np.isfinite(found)] = -np.inf
        return found

    def gradients(self, points: Array) -> Array:
        """Of the log density. NaN where Stan objects."""
        points = np.ascontiguousarray(points, float)
        densities, found = np.empty(len(points)), np.empty(points.shape)
        failed = list(map(_gradient, repeat(self._m), *map(_rows, (points, densities, found))))
        found[np.array(failed, bool)] = np.nan
        return found

    def variables_at(self, points: Array, streams: Array | None = None) -> dict[str, Array]:
        """The program's variables, NaN where Stan objects.

        Its `_rng` calls draw on one fixed stream, or on the numbered stream of each point.
        """
        _seed(self._m, 1)
        points = np.ascontiguousarray(points, float)
        found = np.empty((len(points), len(self._layout[0])))
        write = _write if stanli._lib.stanli_wa_n_columns(self._m) else _constrain
        rows: Iterable[int] = map(write, repeat(self._m), _rows(points), _rows(found))
        if streams is not None:
            seeds = _cheap_seeds()
            seeding = map(_seed, repeat(self._m), seeds[streams % len(seeds)].tolist())
            rows = (failed for _, failed in zip(seeding, rows, strict=True))
        found[np.array(list(rows), bool)] = np.nan
        return self._named(found)

    def points_of(self, variables: Mapping[str, Array]) -> Array:
        """The inverse of `variables_at`."""
        columns = {name.partition("[")[0] for name in self.constrained_names}
        draws = range(len(next(iter(variables.values()))))
        # Stan lists a container with its first index running fastest.
        each = ({name: variables[name][i].ravel("F") for name in columns} for i in draws)
        return np.array([self.unconstrain(one) for one in each])

    def nuts(
        self,
        sampling: Sampling,
        seed: int,
        start: Array | None = None,
        metric: Array | None = None,
        step_size: float | None = None,
    ) -> Draws:
        """`metric` is variances or a covariance. With a `step_size`, nothing adapts."""
        chains, size = sampling.chains, self.n_unconstrained
        options, tuning = stanli._SampleOpts(), stanli._MetricOpts()
        stanli._lib.stanli_sample_opts_init(ctypes.byref(options))
        stanli._lib.stanli_metric_opts_init(ctypes.byref(tuning))
        options.seed, options.chains, options.num_threads = seed % 2**32, chains, 1
        options.warmup, options.samples = sampling.warmup, sampling.draws
        options.delta = sampling.adapt_delta
        if start is not None:
            starts = np.broadcast_to(start, (chains, size)).copy()
            options.inits = stanli._dptr(starts)
        if metric is not None:
            metrics = np.broadcast_to(metric, (chains, *metric.shape)).copy()
            tuning.inv_metric = stanli._dptr(metrics)
            tuning.metric = stanli._METRICS.index("dense_e" if metric.ndim == 2 else "diag_e")
        if step_size is not None:
            tuning.step_size, tuning.adapt_engaged = step_size, 0
        widths = (size, len(stanli.SAMPLER_COLUMNS), len(self._layout[0]))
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
            raise RuntimeError(message.value.decode())
        divergent = sampler[..., _DIVERGENT] > 0
        return Draws(self._named(values), sampler[..., _LOG_DENSITY], divergent, points)

    def _named(self, values: Array) -> dict[str, Array]:
        return {name: values[..., index] for name, index in self._layout[1].items()}

    @cached_property
    def _layout(self) -> tuple[list[str], dict[str, Array]]:
        columns = range(stanli._lib.stanli_wa_n_columns(self._m))
        raw = tuple(stanli._lib.stanli_wa_column_name(self._m, i) for i in columns)
        return _parsed(raw or tuple(name.encode() for name in self.constrained_names))

    def _column_names(self) -> tuple[list[str], bool]:
        return list(self._layout[0]), stanli._lib.stanli_wa_n_columns(self._m) > 0


def _rows(array: Array) -> Iterable[int]:
    """Their addresses. The caller keeps the array alive."""
    first, step = array.ctypes.data, array[:1].nbytes
    return range(first, first + step * len(array), step) if step else repeat(first, len(array))


@cache
def _cheap_seeds() -> Array:
    """Seeding Stan's generator takes a few microseconds for each bit that is set."""
    return np.array([sum(bits) for bits in combinations([1 << i for i in range(32)], 4)])


@lru_cache(maxsize=8)
def _parsed(raw: tuple[bytes, ...]) -> tuple[list[str], dict[str, Array]]:
    names = [stanli._bracket(name.decode()) for name in raw]
    return names, {name: index for name, (_, index) in stanli._group_variables(names).items()}
