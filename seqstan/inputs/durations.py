"""Times in the spec's unit: from a column of days, or from two columns of dates."""

import numpy as np

from seqstan.arrays import Array
from seqstan.inputs.cells import Table, flag_for, quote
from seqstan.inputs.dates import DAYS_IN, check_no_unit, is_date, read_days
from seqstan.inputs.flags import Flags
from seqstan.inputs.values import Kind, read_column

AS_PLAIN_NUMBERS = "Save it as plain numbers in the spec's unit, without that format."


def read_duration(table: Table, start: int, end: int, flags: Flags) -> tuple[Array, Array]:
    """The days from one date to the other, and the first date in days."""
    began, ended = read_days(table, [start, end], flags.date_order)
    for row, first, last in zip(table.rows, began, ended, strict=True):
        if np.isnan(first) and not np.isnan(last):
            raise table.error(row, start, "the date is missing, though the row has an end date.")
        if last < first:
            raise table.error(
                row,
                end,
                f"{quote(row.cells[end])} is before the start, {quote(row.cells[start])}. Correct "
                "it, or exchange --start-date and --end-date.",
            )
    return ended - began + flags.count_first_day, began


def read_time(table: Table, column: int, kind: Kind, mark: str, flags: Flags, remedy: str) -> Array:
    """A column of times as stored, but in days if its format says that they are seconds."""
    if table.unit(column) != "seconds":
        check_no_unit(table, column, AS_PLAIN_NUMBERS)
        return read_column(table, column, kind, mark, remedy)
    if not flags.days_to:
        check_no_unit(table, column, "Name the spec's unit, as in --days-to days or months.")
    return read_column(table, column, kind, mark, remedy) / 86_400


def holds_dates(table: Table, column: int) -> bool:
    return any(map(is_date, set(table.column(column))))


def dates_remedy(header: str) -> str:
    return (
        "To take a duration from two dates, give --start-date HEADER "
        f"{flag_for('--end-date', header)} in place of --column."
    )


def in_spec_unit(days: Array, flags: Flags) -> Array:
    return days / DAYS_IN[flags.days_to or "days"]


def duration_in_words(name: str, header: str, unit: str, flags: Flags) -> str | None:
    """None for a column that is taken as it is. `unit` is the one that its format states."""
    if flags.start_date:
        first_day = " + 1" if flags.count_first_day else ""
        header = f"{flags.end_date} - {flags.start_date}{first_day}"
    if flags.days_to in (None, "days"):
        return f"{name} is {header}, in days." if flags.start_date or unit else None
    days = DAYS_IN[str(flags.days_to)]
    return (
        f"{name} is {header}, turned from {unit or 'days'} into {flags.days_to} of {days:g} days."
    )
