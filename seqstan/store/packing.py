"""Large arrays as planes of bytes that compress well. Nothing is lost.

A packed array is a tree that JSON can hold, whose leaves name the planes.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from seqstan.arrays import Array

Node = dict[str, Any]
Keep = Callable[[Array], str]  # stores a plane, and gives its name
_LEAST, _SAMPLE = 4096, 2048  # values in a line, and those that choose how to pack it


def is_worth_packing(values: Array) -> bool:
    kind = values.dtype.kind == "i" or values.dtype == np.float32
    return kind and values.ndim in (1, 2) and values.size > 0 and max(values.shape) >= _LEAST


def packed(values: Array, keep: Keep) -> Node:
    """A table is packed a line at a time, along its longer axis."""
    if values.ndim == 2:
        tall = len(values) > values.shape[1]
        return {"lines": [packed(v, keep) for v in (values.T if tall else values)], "tall": tall}
    return (_integers if values.dtype.kind == "i" else _reals)(values, keep)


def unpacked(node: Node, planes: Mapping[str, Array]) -> Array:
    """The same values, which may have a wider type."""
    if "lines" in node:
        lines = np.stack([unpacked(line, planes) for line in node["lines"]])
        return lines.T if node["tall"] else lines
    if "differences" in node:
        return unpacked(node["differences"], planes).cumsum()
    if "offset" in node:
        return unpacked(node["rest"], planes).astype(np.int64) + node["offset"]
    if "step" in node:
        multiples, others = (unpacked(node[key], planes) for key in ("multiples", "others"))
        values = np.empty(len(multiples) + len(others), np.float32)
        is_other = np.unpackbits(planes[node["places"]], count=len(values)).view(bool)
        values[~is_other], values[is_other] = multiples * node["step"], others
        return values
    return np.column_stack([planes[name] for name in node["bytes"]]).view(node["type"]).ravel()


def _sample(values: Array) -> Array:
    return values[:: max(len(values) // _SAMPLE, 1)]


def _bytes(values: Array, keep: Keep) -> Node:
    planes = np.ascontiguousarray(values).view(np.uint8).reshape(-1, values.itemsize).T
    return {"bytes": [keep(plane.copy()) for plane in planes], "type": values.dtype.str}


def _integers(values: Array, keep: Keep) -> Node:
    """Where each trial has a data set of its own, their rows count up."""
    if np.mean(_sample(values[1:]) - _sample(values[:-1]) == 1) > 0.5:
        return {"differences": _centred(np.diff(values.astype(np.int64), prepend=0), keep)}
    return _centred(values, keep)


def _centred(values: Array, keep: Keep) -> Node:
    """The usual values are moved to the middle of one byte, so that the others hardly vary."""
    offset = int(np.median(_sample(values))) - 128
    low, high = int(values.min()) - offset, int(values.max()) - offset
    kinds = (np.iinfo(kind) for kind in ("u1", "i2", "i4", "i8"))
    kind = next(k.dtype for k in kinds if k.min <= low and high <= k.max)
    return {"offset": offset, "rest": _bytes((values - np.int64(offset)).astype(kind), keep)}


def _reals(values: Array, keep: Keep) -> Node:
    """Counts and rounded values are mostly multiples of one power of two."""
    some = _sample(values)
    fractions, exponents = np.frexp(some[np.isfinite(some) & (some != 0)])
    digits = (fractions * 2**24).astype(np.int64)
    steps, counts = np.unique(
        np.ldexp(1.0 * (digits & -digits), exponents - 24), return_counts=True
    )
    step = float(steps[counts.argmax()]) if len(steps) else 1.0
    with np.errstate(all="ignore"):
        if len(steps) and some[np.isfinite(some)].std(dtype=float) > step * 2**14:
            return _bytes(values, keep)
        multiples = np.rint(values / np.float32(step))
        is_other = (multiples * np.float32(step) != values) | (np.abs(multiples) > 2**30)
    if is_other.all():
        return _bytes(values, keep)
    return {
        "step": step,
        "multiples": _centred(multiples[~is_other].astype(np.int32), keep),
        "places": keep(np.packbits(is_other)),
        "others": _bytes(values[is_other], keep),
    }
