"""Columns of labels: the levels of a categorical covariate, and the names of clusters."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.inputs.cells import Cell, Labelled, Table, is_missing, quote
from seqstan.inputs.notes import Notes
from seqstan.inputs.numerals import parse_number


class Levels(NamedTuple):
    """A categorical covariate's levels, as the spec has them. They need not have `names`."""

    chances: Sequence[float]
    names: Sequence[str] = ()


def read_groups(table: Table, column: int) -> Array:
    """A number for each label, which stays the same in every file. NaN where there is none."""

    def number(cell: Cell) -> float:
        return int.from_bytes(hashlib.blake2b(_text(cell).encode(), digest_size=6).digest())

    return np.array([np.nan if is_missing(c) else number(c) for c in table.column(column)], float)


def read_levels(table: Table, column: int, name: str, levels: Levels, notes: Notes) -> Array:
    """Each row's level, from 1. It is given by the spec's name for it, or by its number."""
    cells, count = table.column(column), len(levels.chances)
    present = Counter(cell for cell in cells if not is_missing(cell))
    named = {each.casefold(): level for level, each in enumerate(levels.names, start=1)}
    found = {cell: named.get(_label(cell), named.get(_text(cell))) for cell in present}
    numbers = {cell: parse_number(cell, ".") for cell in present}
    first = 0 if 0 in numbers.values() else 1
    if not any(found.values()) and all(n in range(first, first + count) for n in numbers.values()):
        found = {cell: int(number or 0) + 1 - first for cell, number in numbers.items()}
    elif not levels.names:
        found = _by_frequency(present, name, levels, notes)
    for row, cell in zip(table.rows, cells, strict=True):
        if not (is_missing(cell) or found[cell]):
            known = ", ".join(levels.names) or f"only {count}"
            raise table.error(
                row, column, f"found {quote(cell)}. The levels of {name} are {known}."
            )
    shown = sorted({(level or 0, quote(cell)) for cell, level in found.items()})
    notes.reading.append(
        f"{name}: {', '.join(f'{text} is level {level}' for level, text in shown)}."
    )
    return np.array([found.get(cell) or np.nan for cell in cells], float)


def _by_frequency(
    present: Counter[Cell], name: str, levels: Levels, notes: Notes
) -> dict[Cell, int | None]:
    counts: Counter[str] = Counter()
    for cell, count in present.items():
        counts[_text(cell)] += count
    commonest = sorted(counts, key=lambda text: (-counts[text], text))
    likeliest = (1 + np.argsort(np.negative(levels.chances), kind="stable")).tolist()
    matched = dict(zip(commonest, likeliest, strict=False))
    example = ", ".join(f"{text} = {levels.chances[k - 1]:g}" for text, k in matched.items())
    notes.warnings.append(
        f"The spec does not name the levels of {name}, so its labels were matched to them by their "
        f'frequency, as if it said "categorical({example})". The levels\' chances serve only to '
        "predict future patients, but a prior on a coefficient is for that level against the first."
    )
    return {cell: matched.get(_text(cell)) for cell in present}


def _text(cell: Cell) -> str:
    return cell.strip().casefold() if isinstance(cell, str) else f"{cell:.15g}"


def _label(cell: Cell) -> str:
    return cell.label.strip().casefold() if isinstance(cell, Labelled) else _text(cell)
