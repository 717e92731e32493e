"""Outcomes at set visits, from a table with a row for each patient or a row for each visit."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.inputs.cells import Cell, Row, Table, is_missing, label_key, label_keys, quote, tally
from seqstan.inputs.flags import Flags
from seqstan.inputs.notes import Notes
from seqstan.inputs.repeats import patients_by_key
from seqstan.inputs.values import Kind

_TIME = re.compile(r"(?:[^\W\d]+[ _.]*)?(\d+(?:[.,]\d+)?)(?: ?[^\W\d]+)?")  # 4, Week 4, 4 weeks
_ENROLMENT = re.compile(r"(baseline|screening|enrol+ment|randomi[sz]ation)( visit)?")
_OFF_SCHEDULE = re.compile(rf"{_ENROLMENT.pattern}|unsch|unplanned")
_NO_VISIT = -1


def visit_header(outcome: str, time: float) -> str:
    return f"{outcome}_{time:g}"


def _letters(label: str) -> str:
    return re.sub(r"[\W\d_]", "", label)


class Visits:
    """The design's visits, and the two ways in which a table may hold them."""

    def __init__(self, times: Sequence[float], outcomes: Mapping[str, Kind], flags: Flags) -> None:
        self._times, self._outcomes, self._flags = list(times), outcomes, flags
        self._wide = {name: [visit_header(name, time) for time in times] for name in outcomes}
        self._listed = ", ".join(f"{time:g}" for time in times)
        self._visit_header = flags.columns.get("visit", "visit")
        self._labels: dict[str, int] = {}
        for time, label in flags.visit_labels.items():
            if (visit := self._visit_at(time)) is None:
                raise InputError(f"--visit {time}=: the design's visits are at {self._listed}.")
            if self._labels.setdefault(label_key(label), visit) != visit or not label_key(label):
                raise InputError(f"--visit {time}={label}: give each visit a label of its own.")

    @property
    def headers(self) -> list[str]:
        """Those of either layout."""
        names = ["visit", *self._outcomes, *self.wide_outcomes]
        return [self._flags.columns.get(name, name) for name in names]

    @property
    def wide_outcomes(self) -> dict[str, Kind]:
        return {each: self._outcomes[name] for name, own in self._wide.items() for each in own}

    def are_rows(self, table: Table) -> bool:
        """Whether the table has a row for each visit."""
        flags = self._flags
        if any(name in flags.columns for name in self.wide_outcomes):
            if flags.visit_labels:
                raise InputError("--visit is for a file with a row for each visit. Leave it out.")
            return False
        told = flags.visit_labels or "visit" in flags.columns
        if not told and any(table.find(name) is not None for name in self.wide_outcomes):
            return False
        if told or table.find("visit") is not None:
            return True
        first = next(iter(self.wide_outcomes))
        raise InputError(
            f"{table.lacks(['visit', first])} With a row for each patient, name every visit's "
            f"column, as in --column {first}=HEADER. With a row for each visit, give --column "
            f"visit=HEADER and --column {next(iter(self._outcomes))}=HEADER."
        )

    def flags_for(self, rows_are_visits: bool) -> Flags:
        """What they say of the columns of values. In a wide table, `outcome` means each visit's."""
        flags = self._flags
        if rows_are_visits:
            return replace(flags, columns={k: v for k, v in flags.columns.items() if k != "visit"})
        yes = {each: v for k, v in flags.yes.items() for each in self._wide.get(k, [k])}
        blank = {each: v for k, v in flags.blank.items() for each in self._wide.get(k, [k])}
        return replace(flags, yes=yes, blank=blank)

    def from_columns(self, table: Table, values: dict[str, Array]) -> dict[str, Array]:
        """Each outcome becomes one array, of shape (patients, visits)."""
        arrays = {k: np.column_stack([values[h] for h in own]) for k, own in self._wide.items()}
        first, *others = map(np.isnan, arrays.values())
        for row, visit in (place for other in others for place in np.argwhere(other != first)):
            raise self._partial(table, int(row), self._times[visit])
        return {k: v for k, v in values.items() if k not in self.wide_outcomes} | arrays

    def from_rows(
        self,
        table: Table,
        whole: Table,
        values: dict[str, Array],
        positions: Mapping[str, int],
        notes: Notes,
    ) -> dict[str, Array]:
        """The same, with the patients in the order of their first rows."""
        key, patient = patients_by_key(table, whole, self._flags)
        column = table.locate(self._visit_header, "--column visit")
        blanks: Any = np.isnan(np.stack([values[name] for name in self._outcomes]))
        visit = self._read_visits(table, column, blanks.all(axis=0), notes)
        firsts = np.unique(patient, return_index=True)[1]
        taken: dict[tuple[int, int], Row] = {}
        for i in np.flatnonzero(visit != _NO_VISIT).tolist():
            row = table.rows[i]
            if (earlier := taken.setdefault((patient[i], visit[i]), row)) is not row:
                raise table.error(
                    row,
                    column,
                    f"patient {quote(row.cells[key])} has this visit in row {earlier.number} too. "
                    "Choose one row for each with --where COLUMN=VALUE, or name every column that "
                    "identifies a patient with --patient HEADER.",
                )
            if blanks[:, i].any() != blanks[:, i].all():
                raise self._partial(table, i, self._times[visit[i]])
        columns, held = {}, visit != _NO_VISIT
        for name, each in values.items():
            if name in self._outcomes:
                columns[name] = np.full((len(firsts), len(self._times)), np.nan)
                columns[name][patient[held], visit[held]] = each[held]
            elif name == "dropped_out":  # it may be marked on the last row only
                columns[name] = each[firsts]
                np.fmax.at(columns[name], patient, each)
            else:
                columns[name] = each[firsts]
                for i in np.flatnonzero(columns[name][patient] != each).tolist():
                    raise table.error(
                        table.rows[i],
                        positions[name],
                        f"patient {quote(table.rows[i].cells[key])} has another value in row "
                        f"{table.rows[firsts[patient[i]]].number}. Correct one, or name every "
                        "column that identifies a patient with --patient HEADER.",
                    )
        notes.reading.append(
            f"The {len(patient):,} rows are visits of {len(firsts):,} patients, told apart by "
            f"{table.header[key]}."
        )
        return columns

    def _read_visits(self, table: Table, column: int, empty: Array, notes: Notes) -> Array:
        """Each row's position among the visits. One at enrolment only shows that they enrolled."""
        table.check_saved(column)
        cells = table.column(column)
        found = {cell: self._visit_of(cell) for cell in dict.fromkeys(cells)}
        labels: dict[int, Cell] = {}
        for row, cell, is_empty in zip(table.rows, cells, empty, strict=True):
            visit = found[cell]
            if visit is None and not (is_empty and is_missing(cell)):
                problem = f"{quote(cell)} is none of the design's visits, at {self._listed}."
            elif visit is None or visit == _NO_VISIT:
                continue
            elif label_key(other := labels.setdefault(visit, cell)) != label_key(cell):
                problem = f"{quote(cell)} and {quote(other)} both look like the same visit."
            elif other is cell and (unlike := self._in_other_words(cell, labels.values())):
                problem = f"{quote(cell)} and {quote(unlike)} do not seem to count the same unit."
            else:
                continue
            raise table.error(
                row,
                column,
                f"{problem} The column has {tally(cells)}. Say which is which, as in --visit "
                f"{self._times[0]:g}=LABEL, or choose the rows with --where COLUMN=VALUE.",
            )
        named = (f"{quote(labels[v])} at {self._times[v]:g}" for v in sorted(labels))
        notes.reading.append(f"The visits are {', '.join(named) or 'absent'}.")
        if before := [cell for cell in cells if found[cell] == _NO_VISIT]:
            notes.reading.append(f"Read only as a sign of enrolment: {tally(before)}.")
        return np.array([_NO_VISIT if (v := found[cell]) is None else v for cell in cells])

    def _visit_of(self, cell: Cell) -> int | None:
        for key in label_keys(cell):
            if key in self._labels:
                return self._labels[key]
        for key in label_keys(cell):
            match = _TIME.fullmatch(key)
            if _ENROLMENT.fullmatch(key) or (match and not match[1].strip("0.,")):
                return _NO_VISIT
            if match:
                visit = self._visit_at(match[1])
                aside = any(_OFF_SCHEDULE.match(_letters(each)) for each in label_keys(cell))
                return None if aside or visit in self._labels.values() else visit
        return None

    def _in_other_words(self, cell: Cell, others: Iterable[Cell]) -> Cell | None:
        """A label with another word, as Month 8 has beside Day 4. Week, weeks and W agree."""

        def word(label: Cell) -> str:
            keys = label_keys(label)
            timed = [] if self._labels.keys() & set(keys) else list(filter(_TIME.fullmatch, keys))
            return _letters(timed[0]) if timed else ""

        own = word(cell)
        unlike = (o for o in others if not (own.startswith(word(o)) or word(o).startswith(own)))
        return next(unlike, None)

    def _visit_at(self, text: str) -> int | None:
        try:
            return self._times.index(float(text.replace(",", ".")))
        except ValueError:
            return None

    def _partial(self, table: Table, index: int, time: float) -> InputError:
        return InputError(
            f"{table.name}, row {table.rows[index].number}: the visit at {time:g} has only some "
            f"of {', '.join(self._outcomes)}. Fill in the rest, or leave them all blank."
        )
