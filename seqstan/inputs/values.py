"""Turn one column of a table into floats of a stated kind."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from seqstan.arrays import Array
from seqstan.inputs.cells import Cell, Labelled, Table, is_missing, quote
from seqstan.inputs.dates import is_date
from seqstan.inputs.numerals import is_number, parse_number

Kind = Literal["binary", "number", "count", "category", "positive", "nonnegative", "proportion"]

RULES: dict[Kind, tuple[str, Callable[[float], bool]]] = {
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
    """1 for a word or a value label that means yes, 0 for one that means no, or else None."""
    if isinstance(cell, Labelled) and (answer := parse_answer(cell.label)) is not None:
        return answer
    return _ANSWERS.get(cell.strip().lower()) if isinstance(cell, str) else None


def has_answers(table: Table, column: int) -> bool:
    """Whether a column that may hold numbers holds yes and no instead."""
    cells = [cell for cell in set(table.column(column)) if not is_missing(cell)]
    answers = [cell for cell in cells if parse_answer(cell) is not None]
    # A scale may label its 0 "No".
    return not all(map(is_number, answers)) or 0 < len(answers) == len(cells)


def read_column(table: Table, column: int, kind: Kind, mark: str, remedy: str = "") -> Array:
    """One float per row, NaN where the cell is blank or NA. `mark` is the decimal mark.

    `remedy` is a sentence to add if a cell is not a number.
    """
    expected, allows = RULES[kind]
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
            found = quote(cell) + (": the column has a date format" if is_date(cell) else "")
            advice = f" {remedy}" if remedy and value is None else ""
            raise table.error(row, column, f"found {found}. Write {expected}.{advice}")
        values[i] = value
    return values
