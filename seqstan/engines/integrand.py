"""What is integrated along lines: Stan's log density and one quantity, by mixture component.

A program that picks a mixture component with `_rng` may also give `component_weights`, the
components' probabilities given the parameters, and `NAME_by_component` for any variable NAME, with
a last axis of components. They are then summed exactly. Where each entry of a vector picks its own,
the weights have a row for each entry, and the one entry that the quantity reads is summed. Other
randomness is averaged over the lines.

With `int held_on_lines = k`, the lines keep the first k coordinates fixed where they can. That
suits a program whose density is far smoother in the others.
"""

from collections.abc import Callable, Mapping

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.base import SamplingError
from seqstan.engines.bound_model import BoundModel
from seqstan.engines.quadrature import NOTHING
from seqstan.errors import InputError, SeqstanError

Quantity = Callable[[Mapping[str, Array]], Array]
WEIGHTS, BY_COMPONENT = "component_weights", "_by_component"
_LARGEST = 1e150  # differences and squares of values stay finite
_VALUES_AT_ONCE = 2_000_000
# Enough to see randomness that changes one draw in a hundred. Rarer kinds need the convention.
_REPEATED_POINTS = 256
_PROBED_POINTS = 32


class Integrand:
    """`points` are posterior draws."""

    def __init__(self, model: BoundModel, quantity: Quantity, points: Array) -> None:
        self.model, self._quantity = model, quantity
        first = model.variables_at(points[:1])
        self._chunk = max(_VALUES_AT_ONCE // sum(v.size for v in first.values()), 1)
        self._replaced, self._entry = _given_by_component(first), None
        if self._replaced and first[WEIGHTS].ndim > 2:
            self._entry = self._only_entry(model.variables_at(points[:_PROBED_POINTS]))
            self._replaced *= self._entry is not None
        self.components = first[WEIGHTS].shape[-1] if self._replaced else 1
        self.held = int(first["held_on_lines"][0]) if "held_on_lines" in first else 0
        self.is_random = False
        if "_rng" in model.program.bare_code:
            some = points[: _REPEATED_POINTS // (8 if self._replaced else 1)]
            once, again = np.split(self._values(np.vstack([some, some]), None)[1], 2)
            self.is_random = not np.array_equal(once, again, equal_nan=True)

    def _only_entry(self, variables: dict[str, Array]) -> int | None:
        """The entry of the replaced vectors that the quantity reads, unless it reads several."""
        entries, values = np.arange(variables[WEIGHTS].shape[1]), self._quantity(variables)

        def moved(entry: int) -> dict[str, Array]:
            own = ((name, variables[name]) for name in self._replaced)
            return variables | {k: np.where(entries == entry, v[::-1], v) for k, v in own}

        read = [k for k in entries.tolist() if not np.array_equal(self._quantity(moved(k)), values)]
        return read[0] if len(read) == 1 else None

    def at(self, points: Array, levels: Array, streams: Array) -> tuple[Array, Array]:
        """The log density less `levels`, and the quantity, each of shape (points, components)."""
        log_density = self.model.log_densities(points) - levels
        shape = (len(points), self.components)
        log_weights, values = np.zeros(shape), np.full(shape, np.nan)
        # A user's Python may refuse the absurd parameters that lie where there is no density.
        possible = np.flatnonzero(log_density > NOTHING / 10)
        for start in range(0, len(possible), self._chunk):
            rows = possible[start : start + self._chunk]
            own = streams[rows] if self.is_random else None
            log_weights[rows], values[rows] = self._values(points[rows], own)
        log_density = np.fmax(log_density[:, np.newaxis] + log_weights, NOTHING)
        undefined = np.isnan(values)
        log_density[undefined] = np.minimum(log_density[undefined], NOTHING / 10)
        return log_density, np.clip(values, -_LARGEST, _LARGEST)

    def slopes(self, centre: Array, steps: Array) -> Array:
        """The change in the quantity over each row of `steps`."""
        points = centre + np.vstack([steps, -steps]) / 2
        streams = np.zeros(len(points), int) if self.is_random else None
        ahead, behind = np.split(self._values(points, streams)[1].mean(axis=1), 2)
        return np.nan_to_num(ahead - behind)

    def values(self, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The components' log chances and the quantity, each of shape (points, components)."""
        chunks = np.split(points, range(self._chunk, len(points), self._chunk))
        each = [self._values(chunk, None, int(rng.integers(2**32))) for chunk in chunks]
        log_chances, values = map(np.vstack, zip(*each, strict=True))
        return log_chances, np.clip(values, -_LARGEST, _LARGEST)

    def differs(self, points: Array, moved: Array) -> bool:
        """Whether the quantity does, with the same random numbers."""
        streams = np.arange(len(points)) if self.is_random else None
        before, after = (self._values(each, streams)[1] for each in (points, moved))
        return not np.array_equal(before, after, equal_nan=True)

    def _values(self, points: Array, streams: Array | None, seed: int = 1) -> tuple[Array, Array]:
        variables, chances = by_component(
            self.model.variables_at(points, streams, seed), self._entry
        )
        shape, log_weights = chances.shape, np.log(chances)
        # Where Stan objects, it gives no variable at all.
        first = next(iter(variables.values()))
        defined = ~np.isnan(first.reshape(len(first), -1)[:, 0])
        values = np.full(len(first), np.nan)
        if defined.any():
            given = variables if defined.all() else {k: v[defined] for k, v in variables.items()}
            try:
                values[defined] = np.ravel(self._quantity(given))
            except SeqstanError as error:  # it served for the draws, so counts of them still can
                raise SamplingError(str(error)) from None
        return log_weights, values.reshape(shape)


def by_component(
    variables: dict[str, Array], entry: int | None = None
) -> tuple[dict[str, Array], Array]:
    """The variables with an entry per point and component, and a row of their chances per point.

    Where each entry of a vector has components of its own, they are those of that `entry`, if any.
    """
    names = _given_by_component(variables)
    if not names or (variables[WEIGHTS].ndim > 2 and entry is None):
        return variables, np.ones((len(next(iter(variables.values()))), 1))
    weights = variables[WEIGHTS] if entry is None else variables[WEIGHTS][:, entry]
    repeated = {name: v.repeat(weights.shape[1], axis=0) for name, v in variables.items()}
    own = np.s_[:] if entry is None else np.s_[:, entry]
    for name in names:
        each = np.moveaxis(variables[name + BY_COMPONENT], -1, 1).reshape(repeated[name].shape)
        repeated[name] = repeated[name].astype(float, copy=False)
        repeated[name][own] = each[own]
    return repeated, weights / weights.sum(axis=1, keepdims=True)


def _given_by_component(variables: Mapping[str, Array]) -> list[str]:
    if WEIGHTS not in variables:
        return []
    names = [name for name in variables if name + BY_COMPONENT in variables]
    for name in names:
        given, weights = variables[name + BY_COMPONENT].shape, variables[WEIGHTS].shape
        if given[:-1] != variables[name].shape or weights not in (given, (given[0], given[-1])):
            raise InputError(
                f"{name}{BY_COMPONENT} must be a vector as long as {WEIGHTS}, and {name} a real. "
                "For a vector, make it a matrix with a column for each component."
            )
    return names
