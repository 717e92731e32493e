"""A running trial's patients, and the covariates of earlier ones, as arrays."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.inputs.cells import Table, is_missing
from seqstan.inputs.columns import Columns
from seqstan.inputs.flags import Flags
from seqstan.inputs.labels import Levels
from seqstan.inputs.notes import Notes
from seqstan.inputs.numerals import infer_mark, stated_mark
from seqstan.inputs.patients import check_notes, check_patient_rows, check_unlabelled_total
from seqstan.inputs.pooled_arms import pooled_arms
from seqstan.inputs.repeats import check_named_identifier, check_one_row_each, identifiers
from seqstan.inputs.selection import (
    check_derived_rows,
    choose_rows,
    label_arms,
    read_arms,
    unchosen_population,
)
from seqstan.inputs.tables import read_table
from seqstan.inputs.values import Kind, has_answers, read_column
from seqstan.inputs.visits import Visits

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["Kind", "TrialData", "read_covariates", "read_trial_data"]


@dataclass(frozen=True)
class TrialData:
    """Every patient, in the order of the file. Each array has shape (patients,).

    `columns["arm"]` indexes the arms, and the other columns are floats. Outcomes and optional
    columns may be NaN only where `pending` is true. `record` is an analysis' key `data`.
    With visits, each outcome has shape (patients, visits), any may be NaN, and nobody is `pending`.
    `names` are the patients' identifiers, if the file has any.
    """

    columns: dict[str, Array]
    pending: Array
    record: dict[str, Any]
    warnings: tuple[str, ...]
    names: list[str] | None = None


def read_trial_data(
    source: "PathLike[str] | str | DataFrame",
    *,
    arms: Sequence[str],
    outcomes: Mapping[str, Kind],
    covariates: Sequence[str] = (),
    labelled: Mapping[str, Levels | None] = {},
    optional: Sequence[str] = (),
    visits: Sequence[float] = (),
    **settings: Any,
) -> TrialData:
    """Read one row per patient from a file or a data frame. `settings` are those of `Flags`.

    The covariates that are `labelled` are categorical, or with None name each patient's group.
    `optional` are columns that are read when present. With one arm, the arm column may be absent.
    If the outcomes belong to `visits` at those times, the table may have a row for each.
    """
    flags = Flags(**settings)
    by_visit, one_arm = Visits(visits, outcomes, flags) if visits else None, len(arms) == 1
    if by_visit:
        required = [*flags.columns.values(), *flags.where, *flags.patient]
        required += [name for name in ("arm", *covariates)[one_arm:] if name not in flags.columns]
        dispensable = {*by_visit.headers, *optional}
    elif flags.visit_labels:
        raise InputError("--visit: this design's model has no visits.")
    else:
        wanted = Columns(outcomes, covariates, optional, flags, one_arm=one_arm, labelled=labelled)
        required, dispensable = wanted.required, wanted.dispensable
    label_arms(arms, flags.arm_labels)
    mark = None if flags.decimal is None else stated_mark(flags.decimal)
    whole = read_table(
        source,
        what="data file",
        required=required,
        optional=dispensable,
        encoding=flags.encoding,
        sheet=flags.sheet,
    )
    long = bool(by_visit and by_visit.are_rows(whole))
    if by_visit:
        outcomes, told = outcomes if long else by_visit.wide_outcomes, by_visit.flags_for(long)
        wanted = Columns(
            outcomes, covariates, optional, told, one_arm=one_arm, gaps=not long, labelled=labelled
        )
    positions = wanted.locate(whole)
    arm_column = positions.pop("arm", None)
    notes = Notes()
    table = choose_rows(whole, flags.where, notes) if whole.rows else whole
    check_patient_rows(table, positions.values())

    if arm_column is None:
        check_notes(table, positions.values())
        arm = np.zeros(len(table.rows), dtype=np.int64)
    else:
        table, arm = read_arms(table, arm_column, arms, flags, notes)
    check_derived_rows(table, flags.where, positions.values(), notes)
    measured = [positions[name] for name in outcomes]
    if not long:
        others = {*positions.values()} - {*measured}
        check_one_row_each(table, arm, arm_column, measured, others, flags)
    mark = mark or infer_mark(table, wanted.numeric(positions), flags=True)
    if arm_column is None:
        check_unlabelled_total(table, positions.values(), mark)
        if sum(map(bool, table.header)) == len(outcomes):
            table = _keep_empty_records(table, min(positions.values()))
            arm = np.zeros(len(table.rows), dtype=np.int64)

    values, pending = wanted.read(table, positions, mark, notes)
    notes.warnings += unchosen_population(table, flags.where)
    if len(arms) == 1:
        notes.warnings += pooled_arms(table, positions.values(), values[wanted.awaited[0]])
    values = {"arm": arm, **values}
    if by_visit and long:
        positions["arm"] = arm_column or 0
        values = by_visit.from_rows(table, whole, values, positions, notes)
    elif by_visit:
        values = by_visit.from_columns(table, values)
    if by_visit:
        pending = np.zeros(len(values["arm"]), dtype=bool)
    record = {
        "file": Path(fspath(source)).name if isinstance(source, str | PathLike) else None,
        "sha256": whole.sha256,
        "flags": flags.given(),
        "rows": max(len(whole.rows), len(table.rows)),
        "rows_used": len(table.rows),
        "reading": notes.reading,
    }
    names = identifiers(table, arm, flags, repeat=long)
    names = names if names and len(names) == len(pending) else None
    return TrialData(values, pending, record, tuple(notes.warnings), names)


def read_covariates(path: Path | str, names: Sequence[str]) -> dict[str, Array]:
    """The named columns of a file of earlier patients, as floats with yes/no as 1/0."""
    if not names:
        return {}
    table = read_table(path, what="covariate file", required=names, flags=False)
    found = {name: table.find(name) for name in names}
    positions = {name: column for name, column in found.items() if column is not None}
    if absent := [name for name in names if name not in positions]:
        raise InputError(f"{table.lacks(absent)} Rename one, or add the header if there is none.")
    check_patient_rows(table, positions.values())
    check_named_identifier(table)
    mark = infer_mark(table, positions.values(), flags=False)
    check_unlabelled_total(table, positions.values(), mark)
    _check_filled(table, positions.values())
    remedy = "Give a category one yes/no column for each level but the first."
    return {
        name: read_column(table, i, "binary" if has_answers(table, i) else "number", mark, remedy)
        for name, i in positions.items()
    }


def _check_filled(table: Table, columns: Collection[int]) -> None:
    for column in columns:
        table.check_saved(column)
        for row in table.rows:
            if is_missing(row.cells[column]):
                raise table.error(row, column, "the covariate is missing. Every patient needs one.")


def _keep_empty_records(table: Table, column: int) -> Table:
    """Where outcomes are all that a table holds, a pending patient is an empty row."""
    if table.gaps:
        raise InputError(
            f"{table.name}, row {table.gaps[0]}, column '{table.header[column]}': an empty row "
            "could be a patient or a spacer. Write NA for a pending patient, delete the row, or "
            "add a column of patient identifiers."
        )
    return replace(table, rows=sorted([*table.rows, *table.blanks]))
