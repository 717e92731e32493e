"""CSV and its relatives: find the separator and the header, and keep the columns in line."""

import csv
import re
from collections.abc import Collection, Iterator
from itertools import islice, pairwise

from seqstan.errors import InputError
from seqstan.inputs.cells import (
    HEADER_DEPTH,
    Row,
    Table,
    as_text,
    find_header,
    header_key,
    header_score,
    is_empty,
    tidy,
)

# A tie means one column. The semicolon then wins, which leaves decimal commas whole.
_SEPARATORS = (";", "\t", ",", "|", " ")
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)


def read_delimited(text: str, name: str, wanted: Collection[str]) -> Table:
    """The table in `text`, whose header is the row that names the most of `wanted`."""
    lines = [line + "\n" for line in text.removesuffix("\n").split("\n")]
    separators: tuple[str, ...] = _SEPARATORS
    if (declared := _DECLARATION.match(text)) and declared[1] != '"':
        separators, lines[0] = (declared[1],), "\n"
    separator, header, titles = _find_layout(lines, name, separators, wanted)

    names = [as_text(cell) for cell in header.cells]
    while not names[-1]:
        names.pop()
    if not header_score(header, wanted)[0]:
        return Table(name, names, [])  # the missing columns are the fault to report

    body = list(_records(lines, name, separator, start=header.number, strict=True))[1:]
    rows = [row for row in body if not is_empty(row)]
    end = rows[-1].number if rows else 0
    gaps = [
        row.number
        for row in body
        if is_empty(row) and (row.cells or (len(names) == 1 and row.number < end))
    ]
    if separator == "\t" and _are_lined_up(header, rows):
        names = [each for each in names if each]
        rows = [Row(row.number, [cell for cell in row.cells if cell != ""]) for row in rows]
    table = Table(name, names, rows, titles, gaps, separator)
    _check_widths(table)
    if separator == ",":
        _check_split_numbers(table, len(header.cells), wanted)
    return table


def _find_layout(
    lines: list[str], name: str, separators: tuple[str, ...], wanted: Collection[str]
) -> tuple[str, Row, list[Row]]:
    """The separator, the header and the rows above it."""
    layouts = []
    for separator in separators:
        top = list(islice(_records(lines[:HEADER_DEPTH], name, separator), HEADER_DEPTH))
        if header := find_header(top, wanted):
            layouts.append((separator, header, top[: top.index(header)]))
    if not layouts:
        raise InputError(f"{name} has no header in its first {HEADER_DEPTH} rows.")

    def rank(layout: tuple[str, Row, list[Row]]) -> tuple[bool, int, int]:
        separator, header, titles = layout
        matches, words = header_score(header, wanted)
        if separator != " ":
            return True, matches, words
        # Spaces also part the words of a title or of a header, so they need more evidence.
        line = lines[header.number - 1]
        alone = not any(other in line for other in _SEPARATORS[:-1])
        return alone and matches > 0 and (matches == len(wanted) or not titles), matches, 0

    return max(layouts, key=rank)


def _records(
    lines: list[str], name: str, separator: str, *, start: int = 1, strict: bool = False
) -> Iterator[Row]:
    """Rows from line `start` on, each numbered by the line on which it begins."""
    padding = re.compile(rf'(?<=") +(?={re.escape(separator)}|$)')
    source = (padding.sub("", line) if '" ' in line else line for line in lines[start - 1 :])
    if separator == " ":
        source = (line.strip(" \n") + "\n" for line in source)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)
    number = start
    try:
        for cells in reader:
            following = start + reader.line_num
            if strict and _swallows_rows(lines[number - 1 : following - 1], separator, len(cells)):
                raise csv.Error
            yield Row(number, [tidy(cell) for cell in cells])
            number = following
    except csv.Error:
        if strict:
            raise InputError(
                f'{name}, row {number}: a quotation mark (") is unclosed or out of place, or a '
                "cell is too long. Remove the mark, or save the file again from a spreadsheet."
            ) from None


def _swallows_rows(lines: list[str], separator: str, width: int) -> bool:
    """Two stray quotation marks make one cell of the whole rows between them."""
    return len(lines) > 1 and all(line.count(separator) == width - 1 for line in lines)


def _are_lined_up(header: Row, rows: list[Row]) -> bool:
    """Whether runs of tabs only pad the columns, and so hold no empty cells.

    Every row then has a value for each header, and shorter values have the longer runs after them.
    """
    heads = [i for i, cell in enumerate(header.cells) if cell != ""]
    runs: set[tuple[int, int, int]] = set()  # a column, a value's length, and the tabs after it
    for row in rows:
        filled = [i for i, cell in enumerate(row.cells) if cell != ""]
        if len(filled) != len(heads) or filled[0] != heads[0]:
            return False
        runs.update((k, len(str(row.cells[i])), j - i) for k, (i, j) in enumerate(pairwise(filled)))
    padded = heads[-1] >= len(heads) or any(tabs > 1 for *_, tabs in runs)
    return padded and all(a[0] != b[0] or a[2] >= b[2] for a, b in pairwise(sorted(runs)))


def _check_widths(table: Table) -> None:
    """In a row of another width, nobody can tell which value belongs to which column."""
    width = len(table.header)
    remedy = f"quotation marks around any value that holds {table.separator!r}"
    if table.separator == "\t":
        remedy = "only one tab between a cell and the next"
    for row in table.rows:
        if len(row.cells) < width:
            raise table.error(
                row,
                len(row.cells),
                f"the row ends before this column, with {len(row.cells)} of {width} cells. "
                "Give every column a cell, even an empty one, or delete the row if it is a note.",
            )
        if any(row.cells[width:]):
            raise table.error(
                row,
                width - 1,
                "the row has values beyond this column, the last in the header. Name every "
                f"column, and put {remedy}.",
            )


def _check_split_numbers(table: Table, width: int, wanted: Collection[str]) -> None:
    """An unquoted decimal comma shifts a row unseen when the row's last cell is empty."""
    last_is_read = header_key(table.header[-1]) in map(header_key, wanted)
    if last_is_read and len({len(row.cells) for row in table.rows}) == 1:
        return  # a comma closes every row
    for row in table.rows:
        if len(row.cells) > width:
            for column, (whole, fraction) in enumerate(pairwise(row.cells)):
                if re.fullmatch(r"[+-]?\d+,\d+", number := f"{whole},{fraction}"):
                    raise table.error(
                        row,
                        column,
                        f"the row has more commas than the header, so '{number}' could be one "
                        "number or two. Use a decimal point, or delete the spare comma.",
                    )
