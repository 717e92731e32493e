"""Dataclasses and arrays as one npz file: the arrays, and a JSON tree of the rest."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.store.files import read_arrays, write_arrays
from seqstan.store.packing import is_worth_packing, packed, unpacked


@dataclass(frozen=True)
class Layout:
    """One kind of record. `fields` maps each stored name to the attribute that it fills.

    Those that were `added` in a later format may be absent, and then take their defaults.
    """

    build: Callable[..., Any]
    fields: Mapping[str, str]
    added: tuple[str, ...] = ()


Layouts = Mapping[str, Layout]  # by the record's stored name


def write_record(path: Path, value: Any, layouts: Layouts, compress: bool = False) -> None:
    arrays: dict[str, Array] = {}
    names: dict[Any, str] = {layout.build: name for name, layout in layouts.items()}

    def keep(values: Array) -> str:
        arrays[name := str(len(arrays))] = values
        return name

    def encoded(value: Any) -> Any:
        if compress and isinstance(value, np.ndarray) and is_worth_packing(value):
            return {"packed": packed(value, keep), "dtype": value.dtype.str}
        if isinstance(value, np.ndarray | np.generic):
            return {"array": keep(_narrowed(np.asarray(value))), "dtype": value.dtype.str}
        if kind := names.get(type(value)):
            given = {k: encoded(getattr(value, own)) for k, own in layouts[kind].fields.items()}
            return {"record": kind, "fields": given}
        if isinstance(value, dict):
            return {"dict": [list(map(encoded, item)) for item in value.items()]}
        if isinstance(value, list | tuple):
            items = list(map(encoded, value))
            return items if isinstance(value, list) else {"tuple": items}
        return value

    tree = np.frombuffer(json.dumps(encoded(value)).encode(), dtype=np.uint8)
    write_arrays(path, arrays | {"tree": tree}, compress)


def read_record(path: Path, layouts: Layouts) -> Any:
    """Raises one of `DAMAGE` for an unknown record, or a field that is unknown or missing."""
    arrays = read_arrays(path)

    def decoded(node: Any) -> Any:
        if isinstance(node, list):
            return list(map(decoded, node))
        if not isinstance(node, dict):
            return node
        if "array" in node:
            return arrays[node["array"]].astype(node["dtype"], copy=False)[()]
        if "packed" in node:
            return unpacked(node["packed"], arrays).astype(node["dtype"], copy=False)
        if "dict" in node:
            return dict(decoded(node["dict"]))
        if "tuple" in node:
            return tuple(decoded(node["tuple"]))
        kind, given = node["record"], node["fields"]
        if kind not in layouts:
            raise ValueError(f"it has the unknown record '{kind}'")
        layout = layouts[kind]
        fields = {k: own for k, own in layout.fields.items() if k in given or k not in layout.added}
        for name in sorted(given.keys() ^ fields.keys()):
            raise ValueError(
                f"its {kind} has {'the unknown field' if name in given else 'no'} '{name}'"
            )
        return layout.build(**{own: decoded(given[name]) for name, own in fields.items()})

    return decoded(json.loads(arrays["tree"].tobytes()))


def _narrowed(values: Array) -> Array:
    if values.dtype.kind == "i" and values.size and values.min() >= 0:
        return values.astype(np.min_scalar_type(values.max()))
    return values
