"""Excel workbooks (.xlsx): choose the sheet and take its stored values."""

import warnings
import zipfile
from collections.abc import Collection
from io import BytesIO
from typing import Any

import openpyxl

from seqstan.errors import InputError
from seqstan.inputs.cells import (
    HEADER_DEPTH,
    Cell,
    Row,
    Table,
    as_text,
    find_header,
    header_score,
    is_empty,
    label_key,
    tidy,
)
from seqstan.inputs.text import SIZE_LIMIT

CELL_LIMIT = 5_000_000  # in the used range of a sheet


def read_workbook(
    content: bytes, name: str, wanted: Collection[str], sheet: str | int | None, *, flags: bool
) -> Table:
    """The table on `sheet` (a name, or a number from 1), or on the one sheet that has it."""
    values, formulas = _load(content, name, data_only=True), _load(content, name, data_only=False)
    if sheet is None:
        pages = [page for page in values.worksheets if page.sheet_state == "visible"]
    else:
        pages = [_named_sheet(values.worksheets, str(sheet), name)]
    tables = {
        page.title: table
        for page in pages
        if (table := _read_sheet(page, formulas[page.title], name, wanted))
    }
    if not tables:
        raise InputError(f"{name} is empty" + ("." if sheet is None else f" on sheet '{sheet}'."))

    scores = {
        title: header_score(Row(0, list(table.header)), wanted)[0]
        for title, table in tables.items()
    }
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        found = "more than one sheet" if scores[best[0]] else "no sheet"
        remedy = "Choose one with --sheet" if flags else "Save the right sheet as a file of its own"
        raise InputError(
            f"{name} has the columns ({', '.join(wanted)}) on {found}. "
            f"{remedy}: {', '.join(map(repr, best))}."
        )
    return tables[best[0]]


def _load(content: bytes, name: str, *, data_only: bool) -> Any:
    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size <= SIZE_LIMIT:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
                return openpyxl.load_workbook(BytesIO(content), data_only=data_only)
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(
            f"{name} is damaged, or is not an .xlsx workbook. Save it as .xlsx or CSV."
        ) from error
    raise InputError(f"{name} unpacks to more than the limit of {SIZE_LIMIT / 1e6:g} MB.")


def _named_sheet(pages: list[Any], sheet: str, name: str) -> Any:
    for page in pages:
        if label_key(page.title) == label_key(sheet):
            return page
    if sheet.isdecimal() and 1 <= int(sheet) <= len(pages):
        return pages[int(sheet) - 1]
    titles = ", ".join(repr(page.title) for page in pages)
    raise InputError(f"{name} has no sheet '{sheet}'. Give --sheet one of: {titles}.")


def _read_sheet(page: Any, formulas: Any, name: str, wanted: Collection[str]) -> Table | None:
    name = f"{name}, sheet '{page.title}'"
    if page.max_row * page.max_column > CELL_LIMIT:
        raise InputError(f"{name} spans more than {CELL_LIMIT:,} cells. Save the data as CSV.")
    grid = [
        Row(number, [_value(cell, formula) for cell, formula in zip(cells, sources, strict=False)])
        for number, (cells, sources) in enumerate(
            zip(page.iter_rows(), formulas.iter_rows(), strict=False), start=1
        )
    ]
    header = find_header(grid[:HEADER_DEPTH], wanted)
    if header is None:
        return None
    body = grid[header.number :]
    rows = [row for row in body if not is_empty(row)]
    gaps = [row.number for row in body if rows and row.number < rows[-1].number and is_empty(row)]

    # A merged range keeps its value in one corner. The rest must not pass for pending outcomes.
    for merged in page.merged_cells.ranges:
        for number, column in list(merged.cells)[1:]:
            if header.number < number <= len(grid):
                grid[number - 1].cells[column - 1] = "(a merged cell)"
    names = [as_text(cell) for cell in header.cells]
    return Table(name, names, rows, grid[: header.number - 1], gaps)


def _value(cell: Any, formula: Any) -> Cell:
    value = cell.value
    if value is None:
        # A formula that gave empty text has the type "str". With none, it was never calculated.
        uncalculated = formula.data_type == "f" and cell.data_type != "str"
        return "(a formula with no saved result)" if uncalculated else ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return tidy(str(value))
