"""The table that every file format is read into, and the search for its header."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from seqstan.errors import InputError

# A number that the file stores as one stays a float, free of any doubt about decimal marks.
Cell = str | float

HEADER_DEPTH = 200  # rows searched for the header
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\xad"))
_MISSING = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "missing", "pending"}


class Row(NamedTuple):
    number: int  # in the source, from 1
    cells: list[Cell]


@dataclass(frozen=True)
class Table:
    """Cells under a header. Every row has at least as many cells as the header."""

    name: str  # as the subject of a sentence
    header: list[str]
    rows: list[Row]
    titles: Sequence[Row] = ()  # the rows above the header
    gaps: Sequence[int] = ()  # empty rows left out of `rows` that could be empty records
    separator: str | None = None
    blanks: Sequence[Row] = ()  # empty rows left out of `rows` that certainly are records

    def find(self, header: str) -> int | None:
        """The position of the one column with this header, if any."""
        found = [i for i, own in enumerate(self.header) if header_key(own) == header_key(header)]
        if len(found) > 1:
            raise InputError(
                f"{self.name}: columns {found[0] + 1} and {found[1] + 1} are both headed "
                f"'{header}'. Rename or delete one of them."
            )
        return found[0] if found else None

    def error(self, row: Row, column: int, problem: str) -> InputError:
        header = f"'{self.header[column]}'" if self.header[column] else column + 1
        return InputError(f"{self.name}, row {row.number}, column {header}: {problem}")


def tidy(text: str) -> str:
    return text.strip() if text.isascii() else text.translate(_INVISIBLE).strip()


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def quote(cell: Cell) -> str:
    """A cell as a message shows it."""
    text = as_text(cell)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def label_key(cell: Cell) -> str:
    """Equal for labels that differ only in case, spacing or the way accents are composed."""
    text = unicodedata.normalize("NFC", tidy(as_text(cell)))
    return re.sub(r"^(\d+)[.,]0$", r"\1", " ".join(text.casefold().split()))


def header_key(cell: Cell) -> str:
    return label_key(cell).replace(" ", "_")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_empty(row: Row) -> bool:
    return all(cell == "" for cell in row.cells)


def header_score(row: Row, wanted: Collection[str]) -> tuple[int, int]:
    """How many wanted headers a row holds, then how many words. The header scores highest."""
    keys = {header_key(cell) for cell in row.cells}
    words = sum(isinstance(cell, str) and cell[:1].isalpha() for cell in row.cells)
    return len(keys & {header_key(name) for name in wanted}), words


def find_header(rows: Iterable[Row], wanted: Collection[str]) -> Row | None:
    """The first row with the most wanted headers, or else the likeliest, for a message to list."""

    def rank(row: Row) -> tuple[int, int]:
        matches, words = header_score(row, wanted)
        # A lone title may be a wanted word. Beyond that, a later row must not win on length.
        return matches, min(words, 2) if matches else words

    return max((row for row in rows if not is_empty(row)), key=rank, default=None)
