"""Numbers as people write them, with a decimal point or a decimal comma."""

import re
from collections.abc import Collection

from seqstan.errors import InputError
from seqstan.inputs.cells import Cell, Table, quote

_MARK_NAMES = {".": "point", ",": "comma"}
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '’\xa0\u202f\u2009][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}


def parse_number(cell: Cell, mark: str) -> float | None:
    """The cell's value when `mark` is the decimal mark, or None if it is then not a number."""
    if isinstance(cell, float):
        return cell
    text = cell.replace("\u2212", "-")
    if not _PATTERNS[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^0-9eE+\-{mark}]", "", text).replace(mark, "."))


def is_number(cell: Cell) -> bool:
    return any(parse_number(cell, mark) is not None for mark in _MARK_NAMES)


def stated_mark(decimal: str) -> str:
    """The mark that the `decimal` option names."""
    for mark, word in _MARK_NAMES.items():
        if decimal.lower() in (mark, word):
            return mark
    raise InputError(f"--decimal must be 'point' (.) or 'comma' (,), not '{decimal}'.")


def infer_mark(table: Table, columns: Collection[int], *, flags: bool) -> str:
    """The one decimal mark that these columns use. Refuses where a value hangs on a guess."""
    evidence = {}  # mark: the first cell that is a number only with that mark
    doubtful = []  # cells such as 1,234 that are a different number with each
    groups_thousands = False
    for row in table.rows:
        for column in columns:
            cell = row.cells[column]
            if isinstance(cell, float) or not ("." in cell or "," in cell):
                continue
            marks = [mark for mark in _MARK_NAMES if parse_number(cell, mark) is not None]
            if len(marks) == 2:
                doubtful.append((row, column, cell))
            elif marks:
                groups_thousands |= "." in cell and "," in cell
                if marks[0] not in evidence:
                    evidence[marks[0]] = (row, column, cell)

    if len(evidence) == 2:
        (earlier, _, example), (row, column, cell) = evidence.values()
        raise table.error(
            row,
            column,
            f"{quote(cell)} has another decimal mark than {quote(example)} in row "
            f"{earlier.number}. Use points or commas throughout.",
        )
    mark = next(iter(evidence), "." if table.separator == "," else None)
    for row, column, cell in doubtful:
        # Among decimal points, 1,234 may be a slip, unless the file plainly groups thousands.
        if mark is None or (mark not in cell and not groups_thousands):
            grouped, fraction = re.sub("[.,]", "", cell), cell.replace(",", ".")
            remedy = (
                "Name the file's decimal mark with --decimal point or --decimal comma."
                if flags
                else "Save the file with commas between columns, decimal points and no "
                "thousands separators."
            )
            raise table.error(
                row, column, f"{quote(cell)} could mean {grouped} or {fraction}. {remedy}"
            )
    return mark or "."
