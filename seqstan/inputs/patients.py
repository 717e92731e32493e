"""Rows that only look like patients: totals and notes. And patients that look like titles."""

import math
import re
from collections.abc import Collection

from seqstan.errors import InputError
from seqstan.inputs.cells import Table, as_text, label_key, quote
from seqstan.inputs.numerals import is_number, parse_number
from seqstan.inputs.values import parse_answer

SUMMARY_LABEL = re.compile(
    r"((grand |sub-?)?totals?|sum|mean|average|median|overall|gesamt|summe|totale|totaal)"
    r"\W*(n ?= ?\d+\W*)?"
)


def check_patient_rows(table: Table, values: Collection[int]) -> None:
    """`values` are the positions of the columns that are read, but for the arm."""
    if not table.rows:
        raise InputError(f"{table.name} has no patients below its header.")
    _check_titles(table, values)
    _check_summaries(table)


def check_unlabelled_total(table: Table, values: Collection[int], mark: str) -> None:
    """With no arm column to give it away, a sum under the data would pass for a patient."""
    *others, last = table.rows
    if any(cell != "" for i, cell in enumerate(last.cells) if i not in values):
        return
    for column in values:
        terms = [term for row in others if (term := parse_number(row.cells[column], mark))]
        total = parse_number(last.cells[column], mark)
        if total and len(terms) >= 3 and math.isclose(total, sum(terms)):
            raise table.error(
                last,
                column,
                f"{quote(last.cells[column])} is the sum of the values above it. Delete the row "
                "if it is a total. If it is a patient, give it an identifier in a column 'id'.",
            )


def check_notes(table: Table, values: Collection[int]) -> None:
    """With no arm column to give it away, a footnote would pass for a pending patient."""
    patients = [row for row in table.rows if any(row.cells[i] != "" for i in values)]
    worded = {i for row in patients for i, cell in enumerate(row.cells) if " " in as_text(cell)}
    for row in table.rows:
        (column, cell), *others = ((i, cell) for i, cell in enumerate(row.cells) if cell != "")
        if patients and not others and column not in worded and " " in as_text(cell):
            raise table.error(
                row,
                column,
                f"{quote(cell)} looks like a note. Delete the row, or write NA as its outcome if "
                "it is a pending patient.",
            )


def _check_titles(table: Table, values: Collection[int]) -> None:
    """Sorting a sheet can move its header below some of the patients."""
    named = sum(map(bool, table.header))
    for row in table.titles:
        cells = [row.cells[column] for column in values if column < len(row.cells)]
        filled = sum(cell != "" for cell in row.cells)
        if (
            len(cells) == len(values)
            and 2 * filled > named
            and all(is_number(cell) or parse_answer(cell) is not None for cell in cells)
        ):
            raise table.error(
                row,
                min(values),
                "this row looks like a patient but is above the header. Move it below the "
                "header, or delete it if it is a title.",
            )


def _check_summaries(table: Table) -> None:
    for row in table.rows:
        column, cell = next((i, cell) for i, cell in enumerate(row.cells) if cell != "")
        if column < len(table.header) and SUMMARY_LABEL.fullmatch(label_key(cell)):
            raise table.error(
                row,
                column,
                f"{quote(cell)} looks like a row of totals. Delete it: each row must be one "
                "patient. If it is one, put a column of patient identifiers first.",
            )
