"""Columns of yes and no: which values are a yes, what a blank means, and which way round it is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.inputs.cells import (
    Cell,
    Labelled,
    Table,
    as_text,
    flag_for,
    is_missing,
    label_key,
    label_keys,
    quote,
    tally,
)
from seqstan.inputs.notes import Notes
from seqstan.inputs.numerals import parse_number
from seqstan.inputs.values import parse_answer

_NO_EVENT = r"(?:cnsr|cnsor|(?<!li)[cz]ens(?!us)|(?<![a-z])cen(?![a-z])|alive|survived)"
_HINT = re.compile(_NO_EVENT, re.IGNORECASE)
# A label such as "1 = died, 0 = censored" says that the column is the right way round.
_ZERO_IS_CENSORED = re.compile(
    rf"\b0 ?(?:=|:|if|for) ?(?:right.)?{_NO_EVENT}|{_NO_EVENT}\w* ?(?:= ?|\()0\b", re.IGNORECASE
)


@dataclass(frozen=True)
class Answers:
    """How to read one column. `name` is what the flags call it."""

    name: str
    yes: Sequence[str] = ()  # if there are any, every other value is a no
    blank: str | None = None  # "no" or "pending"

    @property
    def _sought(self) -> set[str]:
        return {key for value in self.yes for key in _keys(value)}

    def read(self, table: Table, column: int, mark: str) -> Array:
        """1, 0, or NaN for a pending patient."""
        cells = table.column(column)
        blanks = _blanks(cells)
        meanings: dict[Cell, float] = {}
        for cell in dict.fromkeys(cells):
            if self._sought & _keys(cell):
                meanings[cell] = 1.0
            elif is_missing(cell):
                meanings[cell] = 0.0 if self.blank == "no" and cell in blanks else np.nan
            elif (answer := 0.0 if self.yes else self._plain(cell, mark)) is not None:
                meanings[cell] = answer
            else:
                raise table.error(table.rows[cells.index(cell)], column, self._unknown(cell, cells))
        return np.array([meanings[cell] for cell in cells])

    def doubt(self, table: Table, column: int, notes: Notes) -> None:
        """A value that is a yes may be yet to occur, or be misspelt in the flag or in a cell."""
        cells = table.column(column)
        for value in self.yes:
            if any(_keys(value) & _keys(cell) for cell in set(cells)):
                continue
            notes.warnings.append(
                f"{flag_for('--yes', self.name, value)} matches no patient. Column "
                f"{table.title(column)} has {tally(cells)}. Check its spelling."
            )
        matched = {cell for cell in set(cells) if self._sought & _keys(cell)}
        notes.doubt_slips(table, column, matched, "counted as a no")

    def _plain(self, cell: Cell, mark: str) -> float | None:
        if (answer := parse_answer(cell)) is not None:
            return answer
        number = parse_number(cell, mark)
        if self.name == "censored" and number is not None and number > 1 and number.is_integer():
            return 1.0  # ADaM numbers the reasons for censoring
        return number if number in (0, 1) else None

    def _unknown(self, cell: Cell, cells: list[Cell]) -> str:
        found = f"found {quote(cell)}. The column has {tally(cells)}."
        codes = {label_key(other) for other in cells if not is_missing(other)}
        if self.name == "event" and codes <= {"1", "2"}:
            return (
                f"{found} R's survival package writes 1 for a censored time and 2 for an event. "
                "If this file does, give --yes event=2. If 1 is the event, give --yes event=1."
            )
        return (
            f"{found} Write yes/no, TRUE/FALSE or 1/0, or name each value that is a yes with "
            f"{flag_for('--yes', self.name, 'VALUE')}."
        )

    def check_blanks(self, table: Table, column: int, values: Array) -> None:
        """A flag is often Y or nothing. With blanks pending, every patient would be a yes."""
        only_yes = set(values[~np.isnan(values)]) == {1} and np.isnan(values).any()
        if only_yes and self.blank is None and _blanks(table.column(column)):
            no, pending = (flag_for("--blank", self.name, word) for word in ("no", "pending"))
            raise InputError(
                f"{table.name}, column {table.title(column)}, has a yes or nothing in every row: "
                f"{tally(table.column(column))}. Does nothing mean no, or is the patient pending? "
                f"Say which, with {no} or {pending}."
            )


def _keys(cell: Cell) -> set[str]:
    """Y, TRUE and 1 are one value, since a file that is saved again may turn one into another."""
    answer = parse_answer(as_text(cell))  # of the code, and not of its label
    return {*label_keys(cell), *([] if answer is None else [label_key(answer)])}


def _blanks(cells: list[Cell]) -> set[Cell]:
    """Empty cells, or else what a program wrote for them. Beside empty ones, NA is deliberate."""
    missing = {cell for cell in set(cells) if is_missing(cell) and label_key(cell) != "pending"}
    return {""} if "" in missing else missing


def hints_at_censoring(table: Table, column: int) -> str | None:
    """What suggests that 1 in this column is a censored time, if anything does."""
    cells = dict.fromkeys(table.column(column))
    if hinting := [c for c in cells if isinstance(c, Labelled) and _HINT.search(c.label)]:
        events = (cell for cell in hinting if 1 in (parse_answer(cell), parse_number(cell, ".")))
        return next((f"its value {quote(cell)}" for cell in events), None)
    header, label = table.header[column], table.label(column)
    if _ZERO_IS_CENSORED.search(f"{header} {label}"):
        return None
    if _HINT.search(header):
        return "its name"
    return f"its label, '{label}'," if _HINT.search(label) else None


def check_not_censoring(table: Table, column: int) -> None:
    if hint := hints_at_censoring(table, column):
        raise InputError(
            f"{table.name}, column {table.title(column)}: {hint} suggests a censoring flag, in "
            "which 1 means no event. If it is one, give "
            f"{flag_for('--censored', table.header[column])} in place of --column event=. If not, "
            "name the value that is an event, as in --yes event=1."
        )


def in_words(table: Table, column: int, name: str, values: Array, left: Array) -> str:
    """What was counted, for a reader to check. No outcome is awaited of those who have `left`."""
    cells = table.column(column)
    of = "" if name == "outcome" else f" for {name}"
    yes, no = ("an event", "censored") if name == "event" else (f"a yes{of}", f"a no{of}")
    sentences = []
    blank = (("pending", np.isnan(values) & ~left), ("dropped out", np.isnan(values) & left))
    for meaning, chosen in ((yes, values == 1), (no, values == 0), *blank):
        if chosen.any():
            counted = tally((cells[i] for i in np.flatnonzero(chosen)), most=20)
            sentences.append(f"Counted as {meaning}: {table.header[column]} is {counted}.")
        elif meaning == yes:
            sentences.append(f"Nobody was counted as {meaning}.")
    return " ".join(sentences)
