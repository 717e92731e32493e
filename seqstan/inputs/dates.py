"""Dates, as programs store them and as people write them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.inputs.cells import Cell, Table, as_text, is_missing, quote
from seqstan.inputs.numerals import parse_number


class Calendar(NamedTuple):
    """How a program stores times. The first pattern that matches a format gives its unit.

    `units_per_day` is for dates, and `other_units` for the times that are no calendar day.
    """

    origin: date
    units_per_day: dict[str, int]
    other_units: dict[str, str]


SAS = Calendar(
    date(1960, 1, 1),
    {
        r"DATETIME|DATEAMPM|DTDATE|MDYAMPM|NLDATM|EURDFDT|(E|B|IS)8601D[TNZX]": 86_400,
        r"DATE|DDMMYY|MMDDYY|YYMM|YYMON|MMYY|MONYY|YYQ|JULIAN|(WORD|WEEK)DAT|NLDATE|EURDF"
        r"|(E|B|IS)8601DA": 1,
    },
    {r"(TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|(E|B|IS)8601(TM|TZ|LZ))[\d.]*$": "seconds"},
)
_PERIODS = ("business days", "weeks", "months", "quarters", "half-years", "years")
STATA = Calendar(
    date(1960, 1, 1),
    {r"%-?tc": 86_400_000, r"%-?t?d": 1},
    {rf"%-?t{period[0]}": period for period in _PERIODS},
)
SPSS = Calendar(
    date(1582, 10, 14),
    {r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR": 86_400},
    {"[DM]?TIME": "seconds", "MONTH": "months", "WKDAY": "days of the week"},
)

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?:[T :]\d\d?:\d\d.*)?"
_WRITTEN = [
    re.compile(pattern + _CLOCK, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>(19|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)",
        r"(?P<day>\d\d?)[- /]?(?P<month>[a-z]{3})[a-z]*[- /]?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3})[a-z]*\.? (?P<day>\d\d?),? (?P<year>\d{4})",
        r"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.](?P<year>\d{4}|\d\d)",
    )
]
ORDERS = ("dmy", "mdy")
DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


def stored_dates(values: list[Any], display_format: str | None, calendar: Calendar) -> list[Any]:
    """The values, with ISO text for each number if the format is a date's."""

    def written(value: Any, units: int) -> Any:
        if not isinstance(value, int | float) or value != value:
            return value
        with suppress(OverflowError):
            return str(calendar.origin + timedelta(days=value // units))
        return "(a date out of range)"

    for pattern, units in calendar.units_per_day.items():
        if re.match(pattern, display_format or "", re.IGNORECASE):
            return [written(value, units) for value in values]
    return values


def stored_unit(display_format: str | None, calendar: Calendar) -> str:
    """What a column's numbers count, if its format is a time's but not a date's."""
    units = calendar.other_units
    return next((units[p] for p in units if re.match(p, display_format or "", re.IGNORECASE)), "")


def parse_date(cell: Cell, order: str) -> date | None:
    """The calendar day. `order` settles 01/02/2024."""
    text = as_text(cell)
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _WRITTEN)), None)
    if match is None:
        return None
    parts = match.groupdict()
    if "first" in parts:
        names = ("day", "month") if order == "dmy" else ("month", "day")
        parts |= dict(zip(names, (parts["first"], parts["second"]), strict=True))
    year, month = int(parts["year"]), parts["month"].lower()
    if year < 100:
        year += 2000 if year < 69 else 1900  # as POSIX does
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month) + 1
        return date(year, number, int(parts["day"]))
    except ValueError:
        return None


def is_date(cell: Cell) -> bool:
    """Eight digits alone may be a number, and are a date only where one is asked for."""
    written = isinstance(cell, str) and not cell.isdigit()
    return written and any(parse_date(cell, order) for order in ORDERS)


def check_no_unit(table: Table, column: int, remedy: str) -> None:
    """Refuse a column whose numbers are in a unit that only its format shows."""
    if unit := table.unit(column):
        raise InputError(
            f"{table.name}, column {table.title(column)}, has a time format, under which its "
            f"numbers count {unit}. {remedy}"
        )


def _may_count_days(number: float) -> bool:
    """Not a month written as 202501, nor a timestamp in seconds."""
    return not 190_000 < number < 210_000 and abs(number) < 1e7


def read_days(table: Table, columns: Sequence[int], order: str | None) -> list[Array]:
    """Each column's dates, in days from the earliest of them all. NaN where there is none.

    Dates that have lost their format are numbers of days, and then all of them must be.
    """
    for column in columns:
        check_no_unit(table, column, "Give whole dates, or a column of durations with --column.")
    cells = {cell for column in columns for cell in table.column(column) if not is_missing(cell)}
    readings = [
        {cell: day.toordinal() for cell in cells if (day := parse_date(cell, candidate))}
        for candidate in ([order] if order else ORDERS)
    ]
    days: dict[Cell, Any] = max(readings, key=len)
    rival = min(reversed(readings), key=len)
    if not days:
        numbers = {cell: parse_number(cell, ".") for cell in cells}
        days = {c: n for c, n in numbers.items() if n is not None and _may_count_days(n)}
    for row in table.rows:
        for column in columns:
            if is_missing(cell := row.cells[column]):
                continue
            if cell not in days:
                if is_date(cell):
                    problem = "does not have the day and the month in the order of " + (
                        f"--date-order {order}." if order else "the other dates. Correct it."
                    )
                else:
                    problem = "is not a whole date. Write it like 2025-01-31."
                raise table.error(row, column, f"{quote(cell)} {problem}")
            if len(rival) == len(cells) and rival[cell] != days[cell]:
                raise table.error(
                    row,
                    column,
                    f"{quote(cell)} could have the day or the month first. Say which, with "
                    "--date-order dmy or --date-order mdy.",
                )
    origin = min(days.values(), default=0)
    return [np.array([days.get(c, np.nan) - origin for c in table.column(i)]) for i in columns]
