"""The rows to analyse: those that `--where` chooses, in the design's arms."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError, suggest
from seqstan.inputs.cells import (
    Cell,
    Table,
    flag_for,
    header_key,
    is_missing,
    label_key,
    label_keys,
    quote,
    tally,
)
from seqstan.inputs.flags import Flags
from seqstan.inputs.notes import Notes
from seqstan.inputs.values import parse_answer

# ADaM's flags for the populations that an analysis of efficacy starts from.
_POPULATIONS = ("ittfl", "fasfl", "randfl", "saffl", "efffl")
# Any population's flag, for a subject, a parameter or a record. ANL01FL and its like choose rows.
_ANY_POPULATION = re.compile(r"(itt|fas|rand|saf|eff|pp|prot|compl?|enrl)\d*[rp]?f[ln]$")


def choose_rows(table: Table, where: Mapping[str, list[str]], notes: Notes) -> Table:
    """The rows that have, in every column of `where`, one of its values."""
    wanted: dict[int, list[str]] = {}
    for header, values in where.items():
        wanted.setdefault(table.locate(header, "--where"), []).extend(values)
    chosen = table
    for column, values in wanted.items():
        chosen.check_saved(column)
        keys = {cell: _keys(cell) for cell in set(table.column(column))}
        for value in values:
            if not any(label_key(value) in own for own in keys.values()):
                raise InputError(
                    f"{flag_for('--where', table.header[column], value)}: no row has that value. "
                    f"The column has {tally(table.column(column))}."
                )
        sought = set(map(label_key, values))
        chosen = _keep(chosen, column, {c for c, own in keys.items() if sought & own}, notes)
    if where and not chosen.rows:
        raise InputError(f"{table.name} has no row that meets every --where. Leave one out.")
    return replace(chosen, gaps=(), blanks=()) if where else table


def _keys(cell: Cell) -> set[str]:
    return {*label_keys(cell), *([""] if is_missing(cell) else [])}


def _keep(table: Table, column: int, kept: set[Cell], notes: Notes) -> Table:
    if others := [cell for cell in table.column(column) if cell not in kept]:
        notes.reading.append(f"Left out: {table.header[column]} is {tally(others)}.")
        notes.doubt_slips(table, column, kept, "left out")
    return replace(table, rows=[row for row in table.rows if row.cells[column] in kept])


def check_derived_rows(
    table: Table, where: Mapping[str, list[str]], read: Collection[int], notes: Notes
) -> None:
    """In ADaM, any value of DTYPE marks a row as derived. Only `--where` lets such rows in."""
    if (column := table.find("dtype")) is None or column in read:
        return
    if not (rows := [row for row in table.rows if not is_missing(row.cells[column])]):
        return
    header, kinds = table.header[column], [row.cells[column] for row in rows]
    if "dtype" not in map(header_key, where):
        measured = flag_for("--where", header, "")
        others = " ".join(flag_for("--where", header, kind) for kind in [*dict.fromkeys(kinds)][:8])
        raise table.error(
            rows[0],
            column,
            f"a value here marks a row that was derived, as by being carried forward, and not "
            f"measured: {tally(kinds)}. Keep only the measured rows with {measured} (nothing after "
            f"the sign). To count the derived ones as measured, give {others} too.",
        )
    notes.reading.append(f"Derived, and counted as measured: {header} is {tally(kinds)}.")


def unchosen_population(table: Table, where: Mapping[str, list[str]]) -> Iterator[str]:
    """A warning if ADaM's flags put some rows outside a population, and none was chosen."""
    for column in (table.locate(header, "--where") for header in where):
        if _ANY_POPULATION.search(header_key(table.header[column])):
            return
        if "population" in table.label(column).lower():
            return
    for column, header in enumerate(table.header):
        if header_key(header) in _POPULATIONS:
            outside = sum(
                not (parse_answer(cell) or label_key(cell) == "1") for cell in table.column(column)
            )
            if outside:
                yield (
                    f"{outside} of the {len(table.rows)} rows analysed are outside the population "
                    f"that {header} marks. To leave them out, give --where {header}=Y."
                )
                return


def label_arms(arms: Sequence[str], arm_labels: Mapping[str, str]) -> dict[str, int]:
    """Each arm's index, under the label that it has in the file."""
    for arm in arm_labels:
        if arm not in arms:
            raise InputError(f"--arm: this design has no arm '{arm}'. {suggest(arm, arms)}")
    labels: dict[str, int] = {}
    for index, arm in enumerate(arms):
        label = arm_labels.get(arm, arm)
        if not label_key(label):
            raise InputError(f"--arm: no label is given for '{arm}'.")
        if (other := labels.setdefault(label_key(label), index)) != index:
            raise InputError(
                f"'{label}' would label both {arms[other]} and {arm}. "
                "Give each arm a label of its own with --arm."
            )
    return labels


def read_arms(
    table: Table, column: int, arms: Sequence[str], flags: Flags, notes: Notes
) -> tuple[Table, Array]:
    """The rows of the design's arms, and each one's index into `arms`."""
    table.check_saved(column)
    labels, cells = label_arms(arms, flags.arm_labels), table.column(column)
    indices = {
        cell: labels[key]
        for cell in set(cells)
        for key in reversed(label_keys(cell))
        if key in labels
    }
    unseen = [arm for index, arm in enumerate(arms) if index not in indices.values()]
    for row, cell in zip(table.rows, cells, strict=True):
        if cell in indices:
            continue
        if is_missing(cell):
            raise table.error(
                row,
                column,
                "the arm is missing. Fill it in, delete a row of totals or notes, or choose the "
                "rows to analyse with --where COLUMN=VALUE.",
            )
        if unseen:
            garbled = "" if tally(cells).isascii() else " If it looks garbled, give --encoding."
            remedy = " ".join(f"--arm {arm}=LABEL" for arm in unseen)
            remedy = f"Say which is which with {remedy}, or correct the cell.{garbled}"
        elif not flags.drop_other_arms:
            remedy = "Correct the cell, or leave out every other label with --drop-other-arms."
        else:
            continue
        raise table.error(
            row,
            column,
            f"{quote(cell)} is not the label of an arm. The column has {tally(cells)}. {remedy}",
        )
    table = _keep(table, column, set(indices), notes)
    return table, np.array([indices[cell] for cell in table.column(column)], dtype=np.int64)
