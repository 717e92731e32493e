"""Turn one column of a table into floats of a stated kind."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from seqstan.arrays import Array
from seqstan.inputs.cells import Cell, Table, is_missing, quote
from seqstan.inputs.numerals import is_number, parse_number

Kind = Literal["binary", "number", "count", "category", "positive", "nonnegative", "proportion"]

_RULES: dict[Kind, tuple[str, Callable[[float], bool]]] = {
    "binary": ("yes/no, TRUE/FALSE or 1/0", lambda x: x in (0, 1)),
    "number": ("a number", lambda x: True),
    "count": ("a whole number, 0 or more", lambda x: x >= 0 and x.is_integer()),
    "category": ("a category numbered from 1", lambda x: x >= 1 and x.is_integer()),
    "positive": ("a number above 0", lambda x: x > 0),
    "nonnegative": ("a number, 0 or more", lambda x: x >= 0),
    "proportion": ("a number strictly between 0 and 1", lambda x: 0 < x < 1),
}
# Spreadsheets write TRUE and FALSE in their own language.
_YES = ("yes", "y", "true", "t", "wahr", "vrai", "verdadero", "vero", "waar")
_NO = ("no", "n", "false", "f", "falsch", "faux", "falso", "onwaar")
_ANSWERS = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)


def parse_answer(cell: Cell) -> float | None:
    """1 for a word that means yes, 0 for one that means no, and otherwise None."""
    return _ANSWERS.get(cell.lower()) if isinstance(cell, str) else None


def read_column(table: Table, column: int, kind: Kind, mark: str) -> Array:
    """One float per row, NaN where the cell is blank or NA. `mark` is the decimal mark."""
    expected, allows = _RULES[kind]
    values = np.full(len(table.rows), np.nan)
    for i, row in enumerate(table.rows):
        cell = row.cells[column]
        if is_missing(cell):
            continue
        value = parse_answer(cell) if kind == "binary" else None
        if value is None:
            value = parse_number(cell, mark)
        if value is None and is_number(cell):
            raise table.error(
                row,
                column,
                f"{quote(cell)} is not a number when the decimal mark is '{mark}'. "
                "Correct the cell, or change --decimal.",
            )
        if value is None or not math.isfinite(value) or not allows(value):
            raise table.error(row, column, f"found {quote(cell)}. Write {expected}.")
        values[i] = value
    return values


def read_covariate(table: Table, column: int, mark: str) -> Array:
    """A column of numbers, or of yes/no as 1/0, with nothing missing."""
    for row in table.rows:
        cell = row.cells[column]
        if is_missing(cell):
            raise table.error(row, column, "the covariate is missing. Every patient needs a value.")
        if parse_answer(cell) is None and not is_number(cell):
            raise table.error(
                row,
                column,
                f"found {quote(cell)}. Write a covariate as a number or as yes/no, "
                "and a category as one yes/no column for each level but the first.",
            )
    answers = any(parse_answer(row.cells[column]) is not None for row in table.rows)
    return read_column(table, column, "binary" if answers else "number", mark)
