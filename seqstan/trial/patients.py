"""The data of one trial, or of many at once."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, takewhile
from typing import Any

import numpy as np

from seqstan.arrays import Array

RANDOMIZED = "randomized patients"  # in a history: the `count` before any dropped out


class Patients(Mapping[str, Array]):
    """Columns by name, each of shape (rows,), or (trials, rows) for a vectorised model.

    `arm` holds positions in `arms`. `count` is the number of patients in a row: 1, or an arm's size
    for a grouped model, or 0 for a row that pads one trial to the length of the others.
    Patients come in order of enrolment.

    An outcome that is an array per patient is held as the columns y[1], y[2] and so on. Asking for
    `y` gives them together, along a last axis.
    """

    def __init__(self, arms: tuple[str, ...], columns: Mapping[str, Any]) -> None:
        self.arms = arms
        arrays = {"count": np.int8(1), **columns}
        shapes = set(map(_shape, arrays.values()))
        shapes.discard(())
        self.shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        self._columns = {name: _read_only(v, self.shape) for name, v in arrays.items()}
        self._position: Array | None = None

    def __getitem__(self, name: str) -> Array:
        if name in self._columns:
            return self._columns[name]
        if name not in (arrays := self.arrays):
            raise KeyError(f"patients has no column '{name}', only {', '.join(self._columns)}")
        return np.stack([self._columns[each] for each in arrays[name]], axis=-1)

    def __contains__(self, name: object) -> bool:
        return name in self._columns or f"{name}[1]" in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        """The number of columns, as for any mapping. `size` is the number of rows."""
        return len(self._columns)

    @property
    def size(self) -> int:
        return self.shape[-1]

    @property
    def has_row_per_arm(self) -> bool:
        """Whether the rows are the arms, in their order."""
        arm = unrepeated(self["arm"])
        return self.size == len(self.arms) and bool((arm == np.arange(self.size)).all())

    @property
    def arrays(self) -> dict[str, list[str]]:
        """The columns that hold each outcome that is an array per patient."""
        firsts = (name.removesuffix("[1]") for name in self._columns if name.endswith("[1]"))
        held = self._columns.__contains__
        return {name: list(takewhile(held, (element(name, i) for i in count()))) for name in firsts}

    @property
    def position(self) -> Array:
        """Each patient's place in the trial's order of enrolment, from 1, even in a part of it."""
        places = np.arange(1, self.size + 1) if self._position is None else self._position
        return _read_only(places, self.shape)

    def placed(self, position: Array | None) -> "Patients":
        """The same patients, at those places in the order of enrolment."""
        moved = copy.copy(self)
        moved._position = position
        return moved

    def in_arm(self, label: str) -> Array:
        """True for the rows of that arm."""
        return self["arm"] == self.arms.index(label)

    def by_arm(self, column: str = "count") -> Array:
        """The number of patients in each arm, along a last axis."""
        if self.has_row_per_arm:
            return self[column].astype(int)
        sizes = [(self[column] * self.in_arm(arm)).sum(axis=-1) for arm in self.arms]
        return np.stack(sizes, axis=-1)

    def with_columns(self, columns: Mapping[str, Any]) -> "Patients":
        wider = Patients(self.arms, self._columns | dict(columns))
        wider._position = self._position
        return wider

    def without(self, column: str) -> "Patients":
        if column not in self._columns:
            return self
        kept = {name: values for name, values in self._columns.items() if name != column}
        return Patients(self.arms, kept).placed(self._position)

    def with_arrays(self, columns: Mapping[str, Any]) -> "Patients":
        """Like `with_columns`, but a column with a further axis is an array per patient."""
        flat = {}
        for name, values in columns.items():
            if np.ndim(values) <= len(self.shape):
                flat[name] = values
            else:
                flat |= {element(name, i): v for i, v in enumerate(np.moveaxis(values, -1, 0))}
        return self.with_columns(flat)

    def select(self, index: Any) -> "Patients":
        """Index every column as NumPy would."""
        columns = {name: v[index] for name, v in self._columns.items()}
        if type(index) is int and len(self.shape) == 2:  # once per trial, so it must be quick
            chosen, places = object.__new__(Patients), self._position
            chosen.arms, chosen.shape, chosen._columns = self.arms, self.shape[1:], columns
            chosen._position = places if places is None or places.ndim < 2 else self.position[index]
            return chosen
        chosen = Patients(self.arms, columns)
        chosen._position = self.position[index]
        return chosen

    def trial(self, number: int) -> "Patients":
        """One of many trials, without its padding, and with the same values in double precision."""
        one = self.select((number, self["count"][number] > 0))
        single = (name for name, values in one.items() if values.dtype == np.float32)
        return one.with_columns({name: one[name].astype(float) for name in single})

    def repeated(self, trials: int) -> "Patients":
        """One trial as that many identical ones."""
        return self.with_columns({"arm": np.broadcast_to(self["arm"], (trials, self.size))})

    def joined(self, more: "Patients") -> "Patients":
        """These patients, followed by `more`."""
        return concatenated([self, more])

    def summed_by_arm(self) -> "Patients":
        """One row per arm, in the order of `arms`, with every other column summed."""
        members = [self.in_arm(label) for label in self.arms]
        sums = {
            name: np.stack([(values * member).sum(axis=-1) for member in members], axis=-1)
            for name, values in self.items()
            if name != "arm"
        }
        return Patients(self.arms, {"arm": np.arange(len(self.arms)), **sums})


def concatenated(parts: Sequence[Patients]) -> Patients:
    """The patients of one part after another, with the columns that the first part has."""
    if len(parts) == 1:
        return parts[0]
    columns = {name: np.concatenate([each[name] for each in parts], axis=-1) for name in parts[0]}
    return Patients(parts[0].arms, columns)


def first_rows(patients: Patients, rows: int) -> Patients:
    return patients if rows == patients.size else patients.select(np.s_[..., :rows])


def first_places(patients: Patients, places: Array, width: int = 1) -> Patients:
    """Each trial's first so many `places`, of `width` rows each. Any later row holds nobody."""
    most = first_rows(patients, int(places.max()) * width)
    if places.size == 1:
        return most
    kept = np.arange(most.size) < places[:, np.newaxis] * width
    return most.with_columns({k: most[k] * kept for k in ("count", RANDOMIZED) if k in most})


def unrepeated(values: Array) -> Array:
    """The values with length 1 along each axis over which they were only broadcast."""
    return values[tuple(slice(None if step else 1) for step in values.strides)]


def tally(flags: Array) -> Array:
    """How many of the flags, which are 0 or 1, are set along the last axis."""
    if flags.itemsize > 1:
        return flags.sum(axis=-1)
    return np.einsum(
        "...i->...", np.bitwise_count(np.packbits(flags.view(bool), axis=-1)), dtype=int
    )


def element(name: str, index: int) -> str:
    """The column that holds one entry of an array, counted from 0 here and from 1 as in Stan."""
    return f"{name}[{index + 1}]"


def _shape(values: Any) -> tuple[int, ...]:
    return values.shape if type(values) is np.ndarray else np.shape(values)


def _read_only(values: Any, shape: tuple[int, ...]) -> Array:
    """A read-only view in that shape. `np.broadcast_to` is slow, so it is the last resort."""
    array = np.asarray(values)
    if array.shape == shape:
        if not array.flags.writeable:
            return array
        view = array.view()
    elif array.flags.c_contiguous and array.size and array.dtype.kind in "biuf":
        own = (step * (size > 1) for step, size in zip(array.strides, array.shape, strict=True))
        view = np.ndarray(shape, array.dtype, array, 0, (*[0] * (len(shape) - array.ndim), *own))
    else:
        return np.broadcast_to(array, shape)
    view.flags.writeable = False
    return view
