"""A stanli model with its data, and all use of stanli's private names.

A model without summaries needs the mode of every data set, and stanli's public calls would spend
more time on pointers and column names than Stan does on the density.
"""

import ctypes
from functools import cached_property, lru_cache

import numpy as np
import stanli

from seqstan.arrays import Array


class BoundModel(stanli.Model):
    def gradients(self, points: Array) -> Array:
        """Of the log density, at each row of unconstrained values."""
        point, gradient = np.empty((2, points.shape[1]))
        arguments = (self._m, stanli._dptr(point), ctypes.c_double(), stanli._dptr(gradient))
        found = np.empty_like(points)
        for row in range(len(points)):
            point[:] = points[row]
            if stanli._lib.stanli_grad(*arguments):
                raise RuntimeError("the log density cannot be evaluated at its mode")
            found[row] = gradient
        return found

    def variables_at(self, points: Array) -> dict[str, Array]:
        """The program's variables at each row of unconstrained values. NaN where Stan objects."""
        names, groups = self._layout
        point, values = np.empty(points.shape[1]), np.empty(len(names))
        arguments = (self._m, stanli._dptr(point), stanli._dptr(values))
        seeding = (ctypes.c_void_p(self._m), ctypes.c_uint32(1))
        found = np.empty((len(points), len(names)))
        for row in range(len(points)):
            point[:] = points[row]
            stanli._lib.stanli_wa_seed(*seeding)
            found[row] = np.nan if stanli._lib.stanli_wa_row(*arguments) else values
        return {name: found[:, index] for name, index in groups.items()}

    @cached_property
    def _layout(self) -> tuple[list[str], dict[str, Array]]:
        columns = range(stanli._lib.stanli_wa_n_columns(self._m))
        raw = tuple(stanli._lib.stanli_wa_column_name(self._m, i) for i in columns)
        return _parsed(raw or tuple(name.encode() for name in self.constrained_names))

    def _column_names(self) -> tuple[list[str], bool]:
        return list(self._layout[0]), stanli._lib.stanli_wa_n_columns(self._m) > 0


@lru_cache(maxsize=8)
def _parsed(raw: tuple[bytes, ...]) -> tuple[list[str], dict[str, Array]]:
    names = [stanli._bracket(name.decode()) for name in raw]
    return names, {name: index for name, (_, index) in stanli._group_variables(names).items()}
