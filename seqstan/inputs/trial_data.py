"""A running trial's patients, and the covariates of earlier ones, as arrays."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError, suggest
from seqstan.inputs.cells import Table, header_key, is_missing, label_key, quote
from seqstan.inputs.numerals import infer_mark, stated_mark
from seqstan.inputs.patients import check_notes, check_patient_rows, check_unlabelled_total
from seqstan.inputs.tables import read_table
from seqstan.inputs.values import Kind, read_column, read_covariate

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["Kind", "TrialData", "read_covariates", "read_trial_data"]

_CENSORING = re.compile(r"cnsr|cens|censor(ed|ing)?")


@dataclass(frozen=True)
class TrialData:
    """Every patient, in the order of the file. Each array has shape (patients,).

    `columns["arm"]` indexes the arms, and the other columns are floats. Outcomes and optional
    columns may be NaN only where `pending` is true.
    """

    columns: dict[str, Array]
    pending: Array


def read_trial_data(
    source: "PathLike[str] | str | DataFrame",
    *,
    arms: Sequence[str],
    outcomes: Mapping[str, Kind],
    covariates: Sequence[str] = (),
    optional: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    arm_labels: Mapping[str, str] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> TrialData:
    """Read one row per patient from a CSV, xlsx or SAS transport file, or a data frame.

    `columns` maps our names to the file's headers, and `arm_labels` our arms to its labels.
    `optional` are numeric columns that are read when present. With one arm, the arm column may
    be absent. `sheet` is a name or a number from 1, and `decimal` is ".", ",", "point" or "comma".
    """
    columns, arm_labels = columns or {}, arm_labels or {}
    optional = [name for name in optional if name not in outcomes and name not in covariates]
    headers = _headers(["arm", *outcomes, *covariates, *optional], columns)
    labels = _labels(arms, arm_labels)
    mark = None if decimal is None else stated_mark(decimal)
    dispensable = {*optional, *(["arm"] if len(arms) == 1 and not arm_labels else [])}
    dispensable -= set(columns)
    table = read_table(
        source,
        what="data file",
        required=[header for name, header in headers.items() if name not in dispensable],
        optional=dispensable,
        encoding=encoding,
        sheet=sheet,
    )

    positions = _locate(table, headers, dispensable, flags=True)
    arm = positions.pop("arm", None)
    check_patient_rows(table, positions.values(), arm)
    mark = mark or infer_mark(table, positions.values(), flags=True)
    if arm is None:
        check_notes(table, positions.values())
        check_unlabelled_total(table, positions.values(), mark)
        if sum(map(bool, table.header)) == len(outcomes):
            table = _keep_empty_records(table, min(positions.values()))
        result = {"arm": np.zeros(len(table.rows), dtype=np.int64)}
    else:
        result = {"arm": _read_arms(table, arm, arms, labels)}

    for name, column in positions.items():
        if name in covariates:
            result[name] = read_covariate(table, column, mark)
        else:
            result[name] = read_column(table, column, outcomes.get(name, "number"), mark)
    # What goes with an outcome, such as a centre or an exposure, is often known before it.
    awaited = ["outcome"] if "outcome" in outcomes else list(outcomes)
    pending = np.all([np.isnan(result[name]) for name in awaited], axis=0)
    for name, column in positions.items():
        if (incomplete := np.isnan(result[name]) & ~pending).any():
            raise table.error(
                table.rows[incomplete.argmax()],
                column,
                "the value is missing, though the patient has an outcome. Fill it in, or leave "
                f"{' and '.join(repr(headers[outcome]) for outcome in awaited)} blank if the "
                "patient is pending.",
            )
    return TrialData(result, pending)


def read_covariates(path: Path | str, names: Sequence[str]) -> dict[str, Array]:
    """The named columns of a file of earlier patients, as floats with yes/no as 1/0."""
    if not names:
        return {}
    table = read_table(path, what="covariate file", required=names, flags=False)
    positions = _locate(table, {name: name for name in names}, (), flags=False)
    check_patient_rows(table, positions.values(), table.find("arm"))
    mark = infer_mark(table, positions.values(), flags=False)
    check_unlabelled_total(table, positions.values(), mark)
    return {name: read_covariate(table, column, mark) for name, column in positions.items()}


def _headers(names: Sequence[str], columns: Mapping[str, str]) -> dict[str, str]:
    """The header to seek for each of our names."""
    for name, header in columns.items():
        if name not in names:
            raise InputError(f"--column: this design reads no '{name}'. {suggest(name, names)}")
        if not header_key(header):
            raise InputError(f"--column: no header is given for '{name}'.")
    owners: dict[str, str] = {}
    for name in names:
        header = columns.get(name, name)
        if header_key(header) in owners:
            raise InputError(
                f"'{owners[header_key(header)]}' and '{name}' would both be read from the column "
                f"'{header}'. Give each a column of its own with --column."
            )
        owners[header_key(header)] = name
    if _CENSORING.fullmatch(header_key(columns.get("event", ""))):
        raise InputError(
            f"--column: in a censoring column such as '{columns['event']}', 1 usually means no "
            "event. Add a column 'event' with 1 for an event and 0 for a censored time."
        )
    return {name: columns.get(name, name) for name in names}


def _labels(arms: Sequence[str], arm_labels: Mapping[str, str]) -> dict[str, int]:
    """Each arm's index, under the label that it has in the file."""
    for arm in arm_labels:
        if arm not in arms:
            raise InputError(f"--arm: this design has no arm '{arm}'. {suggest(arm, arms)}")
    labels: dict[str, int] = {}
    for index, arm in enumerate(arms):
        label = str(arm_labels.get(arm, arm))
        if not label_key(label):
            raise InputError(f"--arm: no label is given for '{arm}'.")
        if (other := labels.setdefault(label_key(label), index)) != index:
            raise InputError(
                f"'{label}' would label both {arms[other]} and {arm}. "
                "Give each arm a label of its own with --arm."
            )
    return labels


def _locate(
    table: Table, headers: Mapping[str, str], dispensable: Collection[str], *, flags: bool
) -> dict[str, int]:
    """The position of each of our columns that the table has."""
    positions = {}
    for name, header in headers.items():
        if (position := table.find(header)) is not None:
            positions[name] = position
        elif name not in dispensable:
            found = [quote(own) for own in table.header if own]
            listing = ", ".join(found[:30]) + (", ..." if len(found) > 30 else "")
            remedy = f"Name the right one with --column {name}=HEADER" if flags else "Rename one"
            raise InputError(
                f"{table.name} has no column '{header}'. Its columns are: {listing or 'none'}. "
                f"{remedy}, or add the header if there is none."
            )
    return positions


def _keep_empty_records(table: Table, column: int) -> Table:
    """Where outcomes are all that a table holds, a pending patient is an empty row."""
    if table.gaps:
        raise InputError(
            f"{table.name}, row {table.gaps[0]}, column '{table.header[column]}': an empty row "
            "could be a pending patient or a spacer. Write NA for a pending patient, or delete "
            "the row."
        )
    return replace(table, rows=sorted([*table.rows, *table.blanks]))


def _read_arms(table: Table, column: int, arms: Sequence[str], labels: Mapping[str, int]) -> Array:
    indices = np.empty(len(table.rows), dtype=np.int64)
    for i, row in enumerate(table.rows):
        cell = row.cells[column]
        if (index := labels.get(label_key(cell))) is not None:
            indices[i] = index
        elif is_missing(cell):
            raise table.error(
                row, column, "the arm is missing. Fill it in, or delete a row of totals or notes."
            )
        else:
            found = list(dict.fromkeys(quote(other.cells[column]) for other in table.rows))
            listing = ", ".join(found[:8]) + (", ..." if len(found) > 8 else "")
            flags = " ".join(f"--arm {arm}=LABEL" for arm in arms)
            garbled = "" if listing.isascii() else " If the labels look garbled, give --encoding."
            raise table.error(
                row,
                column,
                f"{quote(cell)} is not the label of an arm. The column holds {listing}. "
                f"Say which is which with {flags}, or correct the cell.{garbled}",
            )
    return indices
