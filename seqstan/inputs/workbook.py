"""Excel workbooks (.xlsx): choose the sheet, and make a table of its stored values."""

import zipfile
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Collection
from io import BytesIO
from itertools import islice

from seqstan.errors import InputError
from seqstan.inputs.cells import (
    HEADER_DEPTH,
    MERGED,
    Cell,
    Row,
    Table,
    as_text,
    check_size,
    find_header,
    header_score,
    label_key,
)
from seqstan.inputs.text import SIZE_LIMIT
from seqstan.inputs.xlsx import Sheet, Workbook

# What a torn archive, or XML that is not a workbook's, can raise. ParseError is a SyntaxError.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(SyntaxError, LookupError, ValueError, TypeError),
)


def read_workbook(
    content: bytes, name: str, wanted: Collection[str], sheet: str | int | None, *, flags: bool
) -> Table:
    """The table on `sheet` (a name, or a number from 1), or on the one sheet that has it."""
    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            _check_archive(archive, name)
            book = Workbook(archive)
            chosen, header = _choose_sheet(book, name, wanted, sheet, flags)
            return _read_sheet(book, chosen, header, f"{name}, sheet '{chosen.title}'")
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{name} is damaged, or is not an .xlsx workbook. Save it as .xlsx or CSV."
        ) from error


def _check_archive(archive: zipfile.ZipFile, name: str) -> None:
    parts = archive.namelist()
    for part, called in (
        ("xl/workbook.bin", "a binary Excel workbook (.xlsb)"),
        ("word/document.xml", "a Word document"),
        ("Index/Document.iwa", "an Apple Numbers file"),
    ):
        if part in parts:
            raise InputError(
                f"{name} is {called}, which seqstan does not read. Save its table as .xlsx or CSV."
            )
    if "_rels/.rels" not in parts:
        raise InputError(f"{name} is a zip archive, and not an .xlsx workbook. Unpack it first.")
    if sum(member.file_size for member in archive.infolist()) > SIZE_LIMIT:
        raise InputError(
            f"{name} unpacks to more than the limit of {SIZE_LIMIT / 1e6:g} MB. Export only the "
            "rows and columns to analyse."
        )


def _choose_sheet(
    book: Workbook, name: str, wanted: Collection[str], asked: str | int | None, flags: bool
) -> tuple[Sheet, Row]:
    """The sheet and its header."""
    if asked is None:
        sheets = [sheet for sheet in book.sheets if sheet.visible]
    else:
        sheets = [_named_sheet(book.sheets, str(asked), name)]
    headers = {}
    for sheet in sheets:
        check_size(book.count_values(sheet), f"{name}, sheet '{sheet.title}',")
        top = islice(book.rows(sheet, []), HEADER_DEPTH)
        if header := find_header((_row(n, cells, max(cells) + 1) for n, cells in top), wanted):
            headers[sheet] = header
    if not headers:
        raise InputError(f"{name} is empty" + ("." if asked is None else f" on sheet '{asked}'."))

    scores = {sheet: header_score(header, wanted)[0] for sheet, header in headers.items()}
    best = [sheet for sheet, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        found = "more than one sheet" if scores[best[0]] else "no sheet"
        remedy = "Choose one with --sheet" if flags else "Save the right sheet as a file of its own"
        raise InputError(
            f"{name} has the columns ({', '.join(wanted)}) on {found}. "
            f"{remedy}: {', '.join(repr(sheet.title) for sheet in best)}."
        )
    return best[0], headers[best[0]]


def _named_sheet(sheets: list[Sheet], asked: str, name: str) -> Sheet:
    for sheet in sheets:
        if label_key(sheet.title) == label_key(asked):
            return sheet
    if asked.isdecimal() and 1 <= int(asked) <= len(sheets):
        return sheets[int(asked) - 1]
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    raise InputError(f"{name} has no sheet '{asked}'. Give --sheet one of: {titles}.")


def _read_sheet(book: Workbook, sheet: Sheet, header: Row, name: str) -> Table:
    """What lies to the right of the header's last column is no part of the table."""
    width = len(header.cells)
    merged: list[tuple[int, ...]] = []
    titles: list[Row] = []
    rows: list[Row] = []
    for number, cells in book.rows(sheet, merged):
        if number != header.number and min(cells) < width:
            (titles if number < header.number else rows).append(_row(number, cells, width))
            check_size(len(rows) * width, f"{name},")

    # A merged range keeps its value in one corner. The rest must not pass for pending outcomes.
    numbers = [row.number for row in rows]
    for left, top, right, bottom in merged:
        for row in rows[bisect_left(numbers, top) : bisect_right(numbers, bottom)]:
            for column in range(left - 1 + (row.number == top), min(right, width)):
                row.cells[column] = MERGED
    above = [header.number, *numbers]
    gaps = [last + 1 for last, number in zip(above, numbers, strict=False) if number > last + 1]
    return Table(name, [as_text(cell) for cell in header.cells], rows, titles, gaps)


def _row(number: int, cells: dict[int, Cell], width: int) -> Row:
    return Row(number, [cells.get(column, "") for column in range(width)])
