"""What the user says about a data file, checked before the file is opened."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from seqstan.errors import InputError
from seqstan.inputs.cells import as_text
from seqstan.inputs.dates import DAYS_IN, ORDERS


@dataclass
class Flags:
    """The arguments of `seqstan.analyze` and `seqstan.prior` that say how to read the data.

    Values may be given as numbers or alone, and are kept as lists of text.
    """

    columns: dict[str, str] = field(default_factory=dict)
    arm_labels: dict[str, str] = field(default_factory=dict)
    visit_labels: dict[str, str] = field(default_factory=dict)
    drop_other_arms: bool = False
    where: dict[str, list[str]] = field(default_factory=dict)
    patient: list[str] = field(default_factory=list)
    rows_are_patients: bool = False
    rows_are_controls: bool = False
    sd: float | None = None
    censored: str | None = None
    yes: dict[str, list[str]] = field(default_factory=dict)
    blank: dict[str, str] = field(default_factory=dict)
    start_date: str | None = None
    end_date: str | None = None
    count_first_day: bool = False
    date_order: str | None = None
    days_to: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for name in ("columns", "arm_labels", "visit_labels", "where", "yes", "blank"):
            given, convert = getattr(self, name), _texts if name in ("where", "yes") else _text
            if not isinstance(given, Mapping | None):
                raise InputError(f"{_argument(name)} = {given!r}: give a dict.")
            setattr(self, name, {str(key): convert(v) for key, v in (given or {}).items()})
        for name in ("censored", "start_date", "end_date", "decimal", "encoding"):
            if not isinstance(given := getattr(self, name), str | None):
                raise InputError(f"{name} = {given!r}: give a string.")
        for name in (
            "drop_other_arms",
            "rows_are_patients",
            "rows_are_controls",
            "count_first_day",
        ):
            if not isinstance(given := getattr(self, name), bool):
                raise InputError(f"{name} = {given!r}: give True or False.")
        if self.sd is not None:
            number = isinstance(self.sd, Real) and not isinstance(self.sd, bool)
            if not (number and 0 < self.sd < math.inf):
                raise InputError(f"--sd {self.sd!r}: give a number above 0.")
            self.sd = float(self.sd)
        self.patient = [] if self.patient is None else _texts(self.patient)
        self.blank = {
            name: _choice(f"--blank {name}=", meaning, ("no", "pending"))
            for name, meaning in self.blank.items()
        }
        self.date_order = self.date_order and _choice("--date-order ", self.date_order, ORDERS)
        self.days_to = self.days_to and _choice("--days-to ", self.days_to, DAYS_IN)
        self._check_together()

    def _check_together(self) -> None:
        for name, values in (*self.where.items(), *self.yes.items()):
            if not values:
                raise InputError(f"No value is given for '{name}'. Give at least one.")
        if (self.start_date is None) != (self.end_date is None):
            raise InputError("Give --start-date and --end-date together.")
        if self.count_first_day and self.start_date is None:
            raise InputError("--count-first-day needs --start-date and --end-date.")
        if self.patient and self.rows_are_patients:
            raise InputError("Give --patient or --rows-are-patients, not both.")
        if self.censored is not None and "event" in self.columns:
            raise InputError("Give --censored or --column event=, not both.")
        if self.sd is not None and "sd" in self.columns:
            raise InputError("Give --sd or --column sd=, not both.")

    def given(self) -> dict[str, Any]:
        """The arguments with which the file is read in the same way again."""
        values = {_argument(own.name): getattr(self, own.name) for own in fields(self)}
        return {name: value for name, value in values.items() if value}


def _argument(name: str) -> str:
    return {"arm_labels": "arms", "visit_labels": "visits"}.get(name, name)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return as_text(float(value))
    return "" if value is None else str(value)


def _texts(values: Any) -> list[str]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return [_text(value) for value in (values if several else [values])]


def _choice(flag: str, given: Any, choices: Iterable[str]) -> str:
    if (choice := str(given).strip().lower()) not in choices:
        raise InputError(f"{flag}{given}: give one of {', '.join(choices)}.")
    return choice
