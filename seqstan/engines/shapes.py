"""Data against their declared shapes. stanli only counts, and would scramble a transpose."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from seqstan.engines.program import Program, arguments

_WORD = re.compile(r"[A-Za-z]\w*")
_SQUARE = re.compile(r"\w+_matrix|cholesky_factor_\w+")
_REMEMBERED = 10_000


class DeclaredShapes:
    """Stan works out the sizes, in a program that has only the data block and rejects with them.

    `rejection` gives the message with which some code rejects data.
    """

    def __init__(self, program: Program, rejection: Callable[[Program, str], str]) -> None:
        self._rejection = rejection
        self._sizes = dict(_declarations(program))
        sizes = [size for each in self._sizes.values() for size in each]
        self._read = sorted(self._sizes.keys() & set(_WORD.findall(" ".join(sizes))))
        shown = "".join(f', " ", {size}' for size in sizes)
        code = f'{program.through("data").code}\ntransformed data {{ reject("sizes"{shown}); }}'
        self._probe = Program(program.name, code)
        self._known: dict[str, dict[str, tuple[int, ...]]] = {}

    def mismatch(self, data: Mapping[str, Any], text: str) -> tuple[str, str] | None:
        """The first variable of another shape, and what is wrong. `text` is the data as JSON."""
        key = repr([data.get(name) for name in self._read])
        if (declared := self._known.get(key)) is None:
            message = self._rejection(self._probe, text) if any(self._sizes.values()) else "sizes"
            sizes = iter(map(int, message.removeprefix("sizes").split()))
            declared = {
                name: tuple(next(sizes) for _ in each) for name, each in self._sizes.items()
            }
            if len(self._known) < _REMEMBERED:
                self._known[key] = declared
        for name, shape in declared.items():
            if 0 not in shape and (given := _shape(data[name], len(shape))) != shape:
                return name, f"{name} has shape {_shown(given)}, not {_shown(shape)}."
        return None


def _shape(value: Any, rank: int) -> tuple[int, ...] | None:
    """None if it is ragged. With one dimension, stanli's own count leaves little to look at."""
    if rank == 1 and isinstance(value, list) and value and np.ndim(value[0]) == 0:
        return (len(value),)
    try:
        return np.shape(value)
    except ValueError:
        return None


def _shown(shape: tuple[int, ...] | None) -> str:
    return "(ragged)" if shape is None else f"({','.join(map(str, shape))})"


def _declarations(program: Program) -> list[tuple[str, list[str]]]:
    """Each data variable, with the expressions for its sizes."""
    found = []
    for statement in program.text_of("data").split(";"):
        sizes: list[str] = []
        words, place = [], 0
        while place < len(statement):
            if word := _WORD.match(statement, place):
                words.append(word[0])
                place = word.end()
            elif (mark := statement[place]) in "[<(":
                spans = arguments(statement, place)
                if mark == "[":
                    square = len(spans) == 1 and _SQUARE.fullmatch(words[-1])
                    sizes += [statement[slice(*span)] for span in spans] * (2 if square else 1)
                place = spans[-1][1] + 1
            else:
                place += 1
        kind, *names = [word for word in words if word != "array"] or [""]
        if kind != "tuple":
            found += [(name, sizes + ["2"] * kind.startswith("complex")) for name in names]
    return found
