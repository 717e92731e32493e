"""What a column's values and its name say about whether it identifies patients."""

import re
from functools import cached_property

import numpy as np

from seqstan.arrays import Array
from seqstan.inputs.cells import Table, as_text, header_key, is_missing
from seqstan.inputs.dates import is_date
from seqstan.inputs.groups import Groups, counting
from seqstan.inputs.numerals import is_number

NEARLY_ALL = 0.8
_PATIENT = re.compile(r"u?subjid|id|(patient|subject|participant)(_?(id|no|number))?")
_SITE = re.compile(
    r"((study|trial|clinical|pooled)_?)?(site|cent(er|re|ro)|zentrum|clinic(?!al)|hosp|inst(?!an|r)"
    r"|investigator|invid|practice|country|region|cluster|strat|cohort)(?!.*(subj|pat|particip))"
)
_DATE_IN_DIGITS = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")
_DIGITS = 12  # of a code, from its end, that are read as its number
_LONG = 6  # digits that a measurement seldom has in every row


def named_identifier(table: Table) -> int | None:
    """The column whose header says that it is the patient's. A bare "id" may number the rows."""
    headers = [header_key(header) for header in table.header]
    named = [i for i, header in enumerate(headers) if _PATIENT.fullmatch(header)]
    return max(named, key=lambda i: (headers[i] == "usubjid", headers[i] != "id", i), default=None)


def named_sites(table: Table) -> list[int]:
    """The columns whose header or label says that patients may be numbered within them."""
    return [
        i
        for i, header in enumerate(table.header)
        if _SITE.match(header_key(header)) or _SITE.match(header_key(table.label(i)))
    ]


class Candidate:
    """A column that might identify patients."""

    def __init__(self, table: Table, position: int) -> None:
        self._cells = table.column(position)
        self.groups = Groups.of(self._cells)

    @cached_property
    def patients(self) -> Groups:
        """The groups, with a patient of its own for each blank."""
        return Groups.of(self._cells, blanks_differ=True)

    @cached_property
    def _texts(self) -> list[str]:
        return [as_text(cell) for cell in self._cells if not is_missing(cell)]

    @property
    def is_filled(self) -> bool:
        return len(self._texts) >= NEARLY_ALL * len(self._cells)

    @cached_property
    def is_code(self) -> bool:
        """Like X-017 or 0042, or too long to be a measurement."""
        texts = set(self._texts)
        if all(text.isdecimal() for text in texts):
            lengths, last_digits = set(map(len, texts)), {text[-1] for text in texts}
            long = len(lengths) == 1 and min(lengths) >= _LONG and len(last_digits) > 1
            padded = any(re.match(r"0\d", text) for text in texts)
            return padded or (long and not all(map(_DATE_IN_DIGITS.fullmatch, texts)))
        return not all(map(is_number, texts)) and all(
            re.fullmatch(r"(?=.*\d)[\w#/-]+( \d+)?", text) and not is_date(text) for text in texts
        )

    @cached_property
    def _numbers(self) -> Array | None:
        """Each row's whole number, or the digits of its code. Blanks lie apart, below 0."""
        if not (self.is_code or all(text.isdecimal() for text in self._texts)):
            return None
        digits = {text: int(re.sub(r"\D", "", text)[-_DIGITS:]) for text in set(self._texts)}
        return np.array([digits.get(as_text(c), -2 - 2 * i) for i, c in enumerate(self._cells)])

    @property
    def is_numbered(self) -> bool:
        return self._numbers is not None

    @cached_property
    def counted_off(self) -> float:
        """The evidence that these are serial numbers."""
        return 0.0 if self._numbers is None else counting(self._numbers)

    def counted_within(self, sites: Groups) -> float:
        """The evidence that these are serial numbers, which start again in each site."""
        return 0.0 if self._numbers is None else counting(self._numbers + sites.index * 10**_DIGITS)

    @cached_property
    def runs_from_one(self) -> bool:
        """Sorted, and numbered from 1, 101 or the like, with no number left out."""
        if self._numbers is None or not self.groups.are_together:
            return False
        least, most = self._numbers.min(), self._numbers.max()
        return bool(least % 100 <= 1 and self.groups.count == most - least + 1)

    @cached_property
    def is_measurement(self) -> bool:
        """Numbers in no order, as an age or a weight is."""
        numbers = all(map(is_number, set(self._texts)))
        return numbers and not (self.is_code or self.groups.are_together)
