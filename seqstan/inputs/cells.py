"""The table that every file format is read into, and the search for its header."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from seqstan.errors import InputError
from seqstan.limits import MAX_TABLE_CELLS

# A number that the file stores as one stays a float, free of any doubt about decimal marks.
# A date that it stores as one becomes ISO text, so that it cannot pass for a number.
Cell = str | float

HEADER_DEPTH = 200  # rows searched for the header
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\xad"))
_MISSING = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "missing", "pending"}

# What stands in a cell whose value a workbook does not hold.
UNCALCULATED, MERGED = "(a formula with no saved result)", "(a merged cell)"
_FORMULA_ERROR = re.compile(r"#[A-Z/0]+[!?]")


class Labelled:
    """A code with its value label, as Stata and SPSS store a category. `labelled` makes one."""

    label: str


class _LabelledNumber(Labelled, float): ...


class _LabelledText(Labelled, str): ...


def labelled(code: Cell, label: str) -> Cell:
    cell = _LabelledText(tidy(code)) if isinstance(code, str) else _LabelledNumber(code)
    cell.label = label
    return cell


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
    labels: Sequence[str] = ()  # of the columns, in the formats that have them
    units: Sequence[str] = ()  # such as "seconds", where a column's format states one
    sha256: str = ""
    logical_in_r: Sequence[int] = ()  # columns in which any NA has become FALSE on the way here

    def column(self, position: int) -> list[Cell]:
        return [row.cells[position] for row in self.rows]

    def label(self, position: int) -> str:
        return self.labels[position] if self.labels else ""

    def unit(self, position: int) -> str:
        return self.units[position] if self.units else ""

    def title(self, position: int) -> str:
        """A column as a message shows it."""
        return f"'{self.header[position]}'" if self.header[position] else str(position + 1)

    def locate(self, header: str, flag: str) -> int:
        """The position of a column that `flag` names."""
        if not header_key(header) or (position := self.find(header)) is None:
            raise InputError(f"{flag}: {self.lacks([header])}")
        return position

    def lacks(self, headers: Iterable[str]) -> str:
        found = [quote(own) for own in self.header if own]
        listing = ", ".join(found[:60]) + (", ..." if len(found) > 60 else "")
        *others, last = (f"'{header}'" for header in headers)
        sought = f"{', '.join(others)} or {last}" if others else last
        return f"{self.name} has no column {sought}. Its columns are: {listing or 'none'}."

    def check_saved(self, position: int) -> None:
        """A cell without a value must not pass for a "no", or for a row to leave out."""
        if position in self.logical_in_r:
            raise InputError(
                f"{self.name}, column {self.title(position)}: R passes a logical NA as FALSE, so "
                "a missing value would count as a no. Convert the column with as.numeric()."
            )
        for row in self.rows:
            cell = row.cells[position]
            if cell == UNCALCULATED:
                remedy = "Open the workbook in a spreadsheet, recalculate it, and save it."
            elif cell == MERGED or (isinstance(cell, str) and _FORMULA_ERROR.fullmatch(cell)):
                remedy = "Give each row a value of its own."
            else:
                continue
            raise self.error(row, position, f"found {str(cell).strip('()')}. {remedy}")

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
        return InputError(f"{self.name}, row {row.number}, column {self.title(column)}: {problem}")


def check_size(cells: int, name: str) -> None:
    if cells > MAX_TABLE_CELLS:
        raise InputError(
            f"{name} has more than the limit of {MAX_TABLE_CELLS:,} cells. Export only the rows "
            "and columns to analyse."
        )


def tidy(text: str) -> str:
    return text.strip() if text.isascii() else text.translate(_INVISIBLE).strip()


def as_text(cell: Cell) -> str:
    return str(cell) if isinstance(cell, str) else repr(cell).removesuffix(".0")


def quote(cell: Cell) -> str:
    """A cell as a message shows it."""
    text = as_text(cell)
    shown = repr(text if len(text) <= 40 else text[:40] + "...")
    return f"{shown} ({cell.label})" if isinstance(cell, Labelled) else shown


def tally(cells: Iterable[Cell], most: int = 8) -> str:
    """The values, commonest first, each with its number of rows."""
    counts = Counter(cells).most_common()
    shown = [f"{quote(cell) if cell != '' else 'blank'} in {n:,}" for cell, n in counts[:most]]
    if shown:
        shown[0] += " row" if counts[0][1] == 1 else " rows"
    rest = f", and {len(counts) - most:,} more values" if len(counts) > most else ""
    return ", ".join(shown) + rest


def flag_for(flag: str, name: str, value: Cell | None = None) -> str:
    """A flag to paste. Double quotation marks serve in every shell, those of Windows too."""
    text = name if value is None else f"{name}={as_text(value)}"
    return f"{flag} {text}" if re.fullmatch(r"[\w=.+-]+", text) else f'{flag} "{text}"'


def label_key(cell: Cell) -> str:
    """Equal for labels that differ only in case, spacing, or the form of a character."""
    text = unicodedata.normalize("NFKC", tidy(as_text(cell)))
    return re.sub(r"^(\d+)[.,]0$", r"\1", " ".join(text.casefold().split()))


def label_keys(cell: Cell) -> list[str]:
    """The keys by which a flag may name this value: its label, if it has one, and itself."""
    return [*([label_key(cell.label)] if isinstance(cell, Labelled) else []), label_key(cell)]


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
