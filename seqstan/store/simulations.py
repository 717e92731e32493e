"""A `Simulation` as one npz file: its arrays, and a JSON tree of the rest."""

import json
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_type_hints

import numpy as np

from seqstan.arrays import Array
from seqstan.simulation.base import Simulation
from seqstan.store.files import DAMAGE, damaged, read_arrays, write_arrays


def write_simulation(path: Path, simulation: Simulation) -> None:
    arrays: dict[str, Array] = {}
    tree = json.dumps(_encoded(simulation, arrays)).encode()
    write_arrays(path, arrays | {"tree": np.frombuffer(tree, dtype=np.uint8)})


def read_simulation(path: Path) -> Simulation:
    try:
        arrays = read_arrays(path)
        return _decoded(json.loads(arrays["tree"].tobytes()), arrays)
    except (*DAMAGE, TypeError) as error:
        raise damaged(path, error) from None


def _encoded(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        name = str(len(arrays))
        arrays[name] = _narrowed(np.asarray(value))
        return {"array": name, "dtype": value.dtype.str}
    if is_dataclass(value):
        given = {f.name: _encoded(getattr(value, f.name), arrays) for f in fields(value) if f.init}
        return {"record": type(value).__name__, "fields": given}
    if isinstance(value, dict):
        return {"dict": [[_encoded(part, arrays) for part in item] for item in value.items()]}
    if isinstance(value, list | tuple):
        items = [_encoded(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    return value


def _narrowed(values: Array) -> Array:
    if values.dtype.kind == "i" and values.size and values.min() >= 0:
        return values.astype(np.min_scalar_type(values.max()))
    return values


def _decoded(node: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(node, list):
        return [_decoded(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]].astype(node["dtype"], copy=False)[()]
    if "dict" in node:
        return dict(_decoded(node["dict"], arrays))
    if "tuple" in node:
        return tuple(_decoded(node["tuple"], arrays))
    kind = _records()[node["record"]]
    # A field that a later release adds needs a default, and one that it drops is passed over.
    given = {f.name for f in fields(kind)} & node["fields"].keys()
    return kind(**{name: _decoded(node["fields"][name], arrays) for name in given})


@cache
def _records() -> dict[str, type]:
    """The only classes that a file can name: those that a `Simulation` is declared to hold."""
    found: dict[str, type] = {}
    hints: list[Any] = [Simulation]
    while hints:
        hint = hints.pop()
        hints += get_args(hint)
        if isinstance(hint, type) and is_dataclass(hint) and hint.__name__ not in found:
            found[hint.__name__] = hint
            hints += get_type_hints(hint).values()
    return found
