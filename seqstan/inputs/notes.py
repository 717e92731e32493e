"""What to tell the user about how a file was read."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from difflib import SequenceMatcher

from seqstan.inputs.cells import Cell, Table, as_text, is_missing, label_key, quote

_ALIKE = 0.8  # difflib's ratio, which one wrong letter in five reaches
_RARER = 4  # times, than the value that it resembles


@dataclass
class Notes:
    reading: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def doubt_slips(self, table: Table, column: int, chosen: Collection[Cell], fate: str) -> None:
        """A flag chooses values by their spelling, so a misspelt cell would be passed over."""
        counts = Counter(table.column(column))
        for cell, count in counts.items():
            bare = label_key(cell).strip(".,;:*")  # a stray mark is a slip however often it occurs
            meant = [c for c in chosen if counts[c] >= _RARER * count or label_key(c) == bare]
            if cell not in chosen and not is_missing(cell) and (like := _resembled(cell, meant)):
                self.warnings.append(
                    f"{table.header[column]} is {quote(cell)} in {count} row(s), which were "
                    f"{fate}. If that is a slip for {quote(like)}, correct it."
                )


def _resembled(cell: Cell, others: Sequence[Cell]) -> Cell | None:
    """Labels that differ in a number, as weeks and doses do, are not slips."""

    def parts(value: Cell) -> tuple[list[str], str]:
        return re.findall(r"\d+", as_text(value)), re.sub(r"[\W\d]", "", label_key(value))

    numbers, letters = parts(cell)
    for other in others:
        own_numbers, own = parts(other)
        if (
            letters
            and own_numbers == numbers
            and SequenceMatcher(None, letters, own).ratio() >= _ALIKE
        ):
            return other
    return None
