"""Whether a table has the same patient in several rows, as one with a row per visit does.

Sites, strata and ages repeat too. What sets a patient's rows apart is that they share an arm, which
randomisation denies the others, that they differ in a visit, and that their identifier was counted
off. Names settle what structure cannot: a site with numbered patients is laid out exactly like a
patient with numbered visits.
"""

import math
from collections.abc import Collection, Iterator

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.inputs.cells import Table, as_text, flag_for, header_key, is_missing, quote, tally
from seqstan.inputs.flags import Flags
from seqstan.inputs.groups import Groups
from seqstan.inputs.identifiers import NEARLY_ALL, Candidate, named_identifier, named_sites

_CHANCE = 1e-3  # of refusing unrelated rows, shared among the columns that are tried
_FEWEST = 4  # patients in whom a pattern can show
# An identifier's look is enough if it has more values than a rating scale, and few rows for each.
_MANY, _FEW_VISITS = 12, 3

Key = tuple[int, ...]  # the positions of the columns that together identify a patient


def check_one_row_each(
    table: Table,
    arm: Array,
    arm_column: int | None,
    outcomes: Collection[int],
    covariates: Collection[int],
    flags: Flags,
) -> None:
    """`outcomes` and `covariates` are the positions of the other columns that the model reads."""
    if flags.patient:
        key = _stated_key(table, flags)
        if _patients(table, key).repeats:
            raise _repeated(table, key, outcomes, certain=True)
    elif not flags.rows_are_patients:
        if repeated := _named_repeats(table, arm_column):
            raise _repeated(table, repeated, outcomes, certain=False)
        if not _is_named_and_distinct(table):
            _Layout(table, Groups(arm), arm_column, outcomes, covariates).check()


def _stated_key(table: Table, flags: Flags) -> Key:
    key = tuple(table.locate(header, "--patient") for header in flags.patient)
    for row in table.rows:
        if blank := [column for column in key if is_missing(row.cells[column])]:
            raise table.error(row, blank[0], "--patient names this column, but it is blank.")
    return key


def patients_by_key(table: Table, whole: Table, flags: Flags) -> tuple[int, Array]:
    """For a table of visits: the identifier's position, and each row's patient, counted from 0.

    `whole` is the table before any rows were left out.
    """
    if flags.patient:
        key = _stated_key(table, flags)
    elif (column := named_identifier(table)) is None:
        raise InputError(
            f"{table.name} has a row for each visit, so it needs a column that identifies the "
            "patients. Name it with --patient HEADER."
        )
    else:
        for row in (row for row in table.rows if is_missing(row.cells[column])):
            raise table.error(row, column, "the patient's identifier is missing. Fill it in.")
        key = _within_sites(table, column)
    patients = _patients(table, key)
    if not (flags.patient or patients.repeats or _patients(whole, key).repeats):
        raise InputError(
            f"{table.name} has a row for each visit, but no value of {table.title(key[0])} "
            "repeats. Name the column that identifies the patients with --patient HEADER."
        )
    _, first, index = np.unique(patients.index, return_index=True, return_inverse=True)
    return key[0], first.argsort().argsort()[index]


def identifiers(table: Table, arm: Array, flags: Flags, *, repeat: bool) -> list[str] | None:
    """A name for each patient that should be the same in a later file, if the table has any.

    Where rows `repeat` a patient, the names are in the order of their first rows.
    """
    if flags.patient:
        key = _stated_key(table, flags)
    elif (column := named_identifier(table)) is None:
        return None
    else:
        key = _within_sites(table, column)
    if any(map(is_missing, table.column(key[0]))):
        return None
    names = ["/".join(as_text(row.cells[column]) for column in key) for row in table.rows]
    if not repeat and len(set(names)) < len(names):  # they are numbered afresh in each arm
        names = [f"{name} in arm {each + 1}" for name, each in zip(names, arm, strict=True)]
    return list(dict.fromkeys(names))


def _within_sites(table: Table, column: int) -> Key:
    """Patients are often numbered afresh in each site, but never in USUBJID."""
    return column, *([] if header_key(table.header[column]) == "usubjid" else named_sites(table))


def check_named_identifier(table: Table) -> None:
    """For a file that takes no flags, and in which a repeated patient does little harm."""
    if key := _named_repeats(table, table.find("arm")):
        row, earlier = (table.rows[i] for i in _patients(table, key).first_repeat())
        raise table.error(
            row,
            key[0],
            f"patient {quote(row.cells[key[0]])} is also in row {earlier.number}. Keep one row "
            "for each patient, or rename the column if it does not identify patients.",
        )


def _named_repeats(table: Table, arm_column: int | None) -> Key | None:
    if (column := named_identifier(table)) is None:
        return None
    # Patients are often numbered afresh in each site or arm, but never in USUBJID.
    within = (*named_sites(table), *([] if arm_column is None else [arm_column]))
    key = (column,) if header_key(table.header[column]) == "usubjid" else (column, *within)
    return key if _patients(table, key).repeats else None


def _is_named_and_distinct(table: Table) -> bool:
    column = named_identifier(table)
    if column is None or header_key(table.header[column]) == "id":
        return False
    return not Groups.of(table.column(column)).repeats


def _patients(table: Table, key: Key) -> Groups:
    first = Groups.of(table.column(key[0]), blanks_differ=True)
    return first.by(*(Groups.of(table.column(column)) for column in key[1:]))


class _Layout:
    """The search for repeated values that look like patients, under any name."""

    def __init__(
        self,
        table: Table,
        arms: Groups,
        arm_column: int | None,
        outcomes: Collection[int],
        covariates: Collection[int],
    ) -> None:
        self._table, self._arms, self._arm_column = table, arms, arm_column
        self._outcomes, self._covariates = outcomes, covariates
        columns = {i: Candidate(table, i) for i in range(len(table.header)) if i not in outcomes}
        # A "hospital number" whose few rows share an arm is a patient's.
        sites = self._site_columns = [
            i
            for i in named_sites(table)
            if not (groups := Groups.of(table.column(i))).are_small
            or groups.sharing(arms) < -2 * math.log(_CHANCE)
        ]
        self._sites = Groups(np.zeros(arms.rows)).by(*(Groups.of(table.column(i)) for i in sites))
        # Not what is constant, nor what only names the arm again.
        self._columns = {i: c for i, c in columns.items() if arms.by(c.groups).count > arms.count}
        self._others = {  # nor the site, in the same way
            i: column
            for i, column in self._columns.items()
            if i not in sites and self._sites.by(column.groups).count > self._sites.count
        }
        self._candidates = {
            i: column
            for i, column in self._others.items()
            if i not in covariates and column.is_filled
        }
        self._needed = math.log(max(len(self._columns), 1) / _CHANCE)
        # A column that tells all the rows apart may be the patient's, or only number the rows.
        self._has_serial = any(
            table.header[i] and self._is_serial(column) for i, column in self._candidates.items()
        )

    def check(self) -> None:
        if key := next(self._keys(), None):
            raise _repeated(self._table, key, self._outcomes, certain=False)
        if not self._has_serial and (alike := next(self._alike_rows(), None)):
            row, earlier = (self._table.rows[i].number for i in alike.first_repeat())
            raise InputError(
                f"{self._table.name}: the {alike.rows:,} rows look like {alike.count:,} patients, "
                f"since more are alike than chance explains. Rows {earlier} and {row} are such. "
                f"{_choose(self._table, alike, self._outcomes)} If every row is a different "
                "patient, give --rows-are-patients."
            )

    def _is_assigned(self, column: Candidate) -> bool:
        return column.is_code or column.runs_from_one or column.counted_off > self._needed

    def _is_serial(self, column: Candidate) -> bool:
        if not column.groups.repeats:
            return self._is_assigned(column)
        distinct = not column.groups.by(self._sites).repeats
        return distinct and column.counted_within(self._sites) > -math.log(_CHANCE)

    def _keys(self) -> Iterator[Key]:
        repeating = {i: c for i, c in self._candidates.items() if c.patients.repeats}
        assigned = [i for i, column in repeating.items() if self._is_assigned(column)]
        assigned.sort(key=lambda i: -repeating[i].groups.count)
        # A weight or a date of birth repeats with its patient, so identifiers are tried first.
        yield from ((i,) for i in assigned if self._is_patient(repeating[i]))
        yield from self._keys_within_sites(repeating)
        others = [i for i in repeating if i not in assigned]
        yield from ((i,) for i in others if self._is_patient(repeating[i]))

    def _keys_within_sites(self, repeating: dict[int, Candidate]) -> Iterator[Key]:
        """Patients numbered afresh in each site or arm."""
        places: dict[Key, Groups] = {(): self._sites} if self._site_columns else {}
        if self._arm_column is not None:
            places[self._arm_column,] = self._arms
        places |= {(j,): c.groups for j, c in self._others.items() if c.groups.repeats}
        for i, column in repeating.items():
            if not column.is_numbered or column.groups.sharing(self._arms):
                continue
            for key, place in places.items():
                if not key or column.counted_within(place) > self._needed:
                    patients = column.patients.by(place)
                    if self._may_be_patients(patients) and self._are_patients(patients, place):
                        yield i, *(key or self._site_columns)

    def _may_be_patients(self, groups: Groups) -> bool:
        """Not if there are too few to tell, or if their sites tell all the rows apart."""
        if groups.count < _FEWEST or 3 * groups.sizes.max() > groups.rows:
            return False
        return bool(groups.repeats and groups.by(self._sites).repeats)

    def _is_patient(self, column: Candidate) -> bool:
        patients, arms = column.patients, self._arms
        if not self._may_be_patients(patients):
            return False
        serial = column.counted_off > self._needed
        assigned = serial if self._has_serial else self._is_assigned(column)
        entered_twice = assigned and patients.count >= NEARLY_ALL * patients.rows
        if arms.count > 1 and not patients.sharing(arms):
            if patients.by(arms).repeats or 2 * patients.repeats < arms.sizes.min():
                return entered_twice
            return self._crosses_over(patients, assigned)
        if self._has_serial:
            return entered_twice or self._outweighs_serial(column)
        if assigned and patients.count >= max(_MANY, patients.rows / _FEW_VISITS):
            return True
        traits = self._traits(patients) if assigned else 0.0
        return self._are_patients(
            patients, None, max(column.counted_off, patients.doubling, traits)
        )

    def _are_patients(self, groups: Groups, site: Groups | None, further: float = 0) -> bool:
        """By all the evidence together. `site` is a column within which they are numbered."""
        randomised = self._arms.count > 1 and not (site and site.sharing(self._arms))
        arm = groups.sharing(self._arms) if randomised else 0.0
        if randomised and not arm:
            return False
        visits, _ = self._visits(groups)
        if not (groups.are_small and (visits or not self._has_serial)):
            return visits > self._needed
        return arm + visits + further > self._needed

    def _visits(self, groups: Groups) -> tuple[float, Groups | None]:
        """The evidence that a column tells each group's rows apart, and the best such column."""
        others = [column.groups for column in self._others.values()]
        if self._has_serial:  # some patient has had every visit, or nearly
            others = [other for other in others if other.count <= groups.sizes.max() + 1]
        found = [(groups.differing(other) - math.log(len(others)), other) for other in others]
        return max([(0.0, None), *found], key=lambda pair: pair[0])

    def _traits(self, patients: Groups) -> float:
        """The evidence that a group's rows share a measurement, such as an age."""
        fewest = max(_FEWEST, math.sqrt(patients.count))
        found = [
            patients.sharing(column.groups)
            for column in self._others.values()
            if fewest < column.groups.count < patients.count and column.is_measurement
        ]
        return max(found, default=0.0)

    def _outweighs_serial(self, column: Candidate) -> bool:
        """Another column could be the patient's, so it takes two patterns to doubt it."""
        patients, arms = column.patients, self._arms
        evidence, visits = self._visits(patients)
        in_runs = patients.are_small and patients.are_together
        if arms.count > 1:
            second = evidence or (in_runs and not arms.are_together)
            return bool(second) and patients.sharing(arms) + evidence > self._needed
        in_order = patients.are_together or (visits is not None and visits.are_together)
        traits = self._traits(patients) if self._is_assigned(column) else 0.0
        traits *= bool(evidence or in_runs)
        return (column.is_code or in_order or traits > 0) and evidence + traits > self._needed

    def _crosses_over(self, patients: Groups, assigned: bool) -> bool:
        """A number that is once in each arm is one patient's if it has periods, or one age."""
        if not (assigned or patients.differing(self._arms) > self._needed):
            return False
        periods = 0.0 if self._has_serial else self._visits(patients)[0]
        return max(periods, self._traits(patients)) > self._needed

    def _alike_rows(self) -> Iterator[Groups]:
        """Patients without an identifier: rows alike in all but one column, or wholly."""
        columns = {i: column.groups for i, column in self._columns.items()}
        # A dose gives the arm away, so rows alike in it would share their arm.
        traits = [
            c for i, c in columns.items() if i in self._covariates or not c.sharing(self._arms)
        ]
        for visit in [None, *traits]:
            if kept := [trait for trait in traits if trait is not visit]:
                alike = kept[0].by(*kept[1:])
                if self._may_be_patients(alike) and self._are_patients(alike, None):
                    yield alike
        outcomes = (Groups.of(self._table.column(i)) for i in self._outcomes)
        alike = self._arms.by(*columns.values(), *outcomes)
        if alike.doubling > self._needed:
            yield alike


def _repeated(table: Table, key: Key, outcomes: Collection[int], *, certain: bool) -> InputError:
    patients = _patients(table, key)
    row, earlier = (table.rows[i] for i in patients.first_repeat())
    problem = (
        f"patient {quote(row.cells[key[0]])} is also in row {earlier.number}, and the "
        f"{patients.rows:,} rows {'are' if certain else 'look like'} {patients.count:,} "
        f"patient(s). {_choose(table, patients, outcomes)}"
    )
    if not certain:
        problem += (
            " If they are different patients, name each column that identifies them with "
            "--patient HEADER, or give --rows-are-patients."
        )
    return table.error(row, key[0], problem)


def _choose(table: Table, patients: Groups, outcomes: Collection[int]) -> str:
    """The remedy, with the column that tells most of a patient's rows apart by fewest values."""

    def rank(position: int) -> tuple[float, int]:
        groups = Groups.of(table.column(position))
        few = groups.count**2 <= groups.rows or groups.count <= patients.sizes.max() + 1
        told_apart = patients.by(groups).count - patients.count if few else 0
        return told_apart, -len(as_text(table.rows[0].cells[position]))

    named = [i for i, header in enumerate(table.header) if header and i not in outcomes]
    visit = max(named, key=rank, default=None)
    if visit is None or not rank(visit)[0]:
        return "Delete the repeats, or choose one row for each with --where COLUMN=VALUE."
    return (
        f"Choose one row for each with {flag_for('--where', table.header[visit], 'VALUE')}. That "
        f"column has {tally(table.column(visit))}."
    )
