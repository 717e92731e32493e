"""The columns that a model reads: where the flags say that each is, and how it is to be read."""

from collections.abc import Mapping, Sequence

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError, suggest
from seqstan.inputs.answers import Answers, check_not_censoring, hints_at_censoring, in_words
from seqstan.inputs.cells import Table, flag_for, header_key, is_missing
from seqstan.inputs.dates import check_no_unit, read_days
from seqstan.inputs.durations import (
    AS_PLAIN_NUMBERS,
    dates_remedy,
    duration_in_words,
    holds_dates,
    in_spec_unit,
    read_duration,
    read_time,
)
from seqstan.inputs.flags import Flags
from seqstan.inputs.labels import Levels, read_groups, read_levels
from seqstan.inputs.notes import Notes
from seqstan.inputs.values import RULES, Kind, has_answers, read_column

_START = "start date"  # among the positions, beside the model's own columns


class Columns:
    """Refuses flags that do not suit the model, before any file is opened."""

    def __init__(
        self,
        outcomes: Mapping[str, Kind],
        covariates: Sequence[str],
        optional: Sequence[str],
        flags: Flags,
        *,
        one_arm: bool,
        gaps: bool = False,
        labelled: Mapping[str, Levels | None] = {},
    ) -> None:
        """With `gaps`, each outcome is a visit's, and may be blank whatever the others are.

        The covariates that are `labelled` have those levels, or with None name a patient's group.
        """
        self._labelled = labelled
        self._gaps = list(outcomes) if gaps else []
        self._outcomes, self._covariates, self._flags = outcomes, covariates, flags
        self._optional = [name for name in optional if name not in (*outcomes, *covariates)]
        # What goes with an outcome, such as a centre or an exposure, is often known before it.
        self.awaited = ["outcome"] if "outcome" in outcomes else list(outcomes)
        self._duration = "time" if "time" in outcomes else self.awaited[0]
        self._headers = self._find_headers()
        self._answers = self._find_answers()

        names_arms = flags.arm_labels or flags.drop_other_arms
        spare = {*self._optional, *(["arm"] if one_arm and not names_arms else [])}
        self.dispensable = spare - {*flags.columns, *self._answers}
        self.required = [h for name, h in self._headers.items() if name not in self.dispensable]
        self.required += [*flags.where, *flags.patient]

    def _find_headers(self) -> dict[str, str]:
        flags, names = self._flags, ["arm", *self._outcomes, *self._covariates, *self._optional]
        for name, header in flags.columns.items():
            if name not in names:
                raise InputError(f"--column: this design reads no '{name}'. {suggest(name, names)}")
            if not header_key(header):
                raise InputError(f"--column: no header is given for '{name}'.")
        headers = {name: flags.columns.get(name, name) for name in names}
        if flags.censored is not None:
            if "event" not in self._outcomes:
                raise InputError("--censored: this design's outcome is not a time to an event.")
            headers["event"] = flags.censored
        if (flags.end_date or flags.days_to) and self._outcomes[self._duration] == "binary":
            raise InputError("--start-date, --end-date and --days-to need a design with a time.")
        if flags.start_date is not None and flags.end_date is not None:
            if self._duration in flags.columns:
                raise InputError(f"Give --end-date or --column {self._duration}=, not both.")
            headers |= {self._duration: flags.end_date, _START: flags.start_date}

        owners: dict[str, str] = {}
        for name, header in headers.items():
            owner = owners.setdefault(header_key(header), name)
            if owner != name and (owner, name) != ("entry", _START):
                raise InputError(
                    f"'{owner}' and '{name}' would both be read from the column '{header}'. Give "
                    "each a column of its own with --column."
                )
        return headers

    def _find_answers(self) -> dict[str, Answers]:
        """The columns that --yes and --blank speak of, by the model's name or the file's."""
        flags = self._flags
        names = [n for n, kind in self._outcomes.items() if kind in ("binary", "number")]
        names += [name for name in self._covariates if name not in self._labelled]
        names += [name for name in self._optional if name != "entry"]
        known = {header_key(self._headers[name]): name for name in names}
        known |= {header_key(self._called(name)): name for name in names}

        def resolved(flag: str, given: str) -> str:
            if header_key(given) not in known:
                choices = suggest(given, map(self._called, names))
                raise InputError(
                    f"{flag}: this design reads no yes or no from '{given}'. {choices}"
                )
            return known[header_key(given)]

        yes: dict[str, list[str]] = {}
        for given, values in flags.yes.items():
            yes.setdefault(resolved("--yes", given), []).extend(values)
        blank = {resolved("--blank", given): meaning for given, meaning in flags.blank.items()}
        return {n: Answers(self._called(n), yes.get(n, ()), blank.get(n)) for n in (*yes, *blank)}

    def _called(self, name: str) -> str:
        return "censored" if name == "event" and self._flags.censored else name

    def locate(self, table: Table) -> dict[str, int]:
        """The position of each of our columns that the table has."""
        found = {name: table.find(header) for name, header in self._headers.items()}
        positions = {name: column for name, column in found.items() if column is not None}
        if absent := [name for name in found if name not in {*positions, *self.dispensable}]:
            remedies = " ".join(self._flag_for(name, table) for name in absent)
            raise InputError(
                f"{table.lacks(self._headers[name] for name in absent)} Name the right "
                f"{'one' if len(absent) == 1 else 'ones'} with {remedies}, or add the header if "
                "there is none."
            )
        return positions

    def _flag_for(self, name: str, table: Table) -> str:
        if name == "event":
            for column, header in enumerate(table.header):
                codes = len(set(table.column(column))) < 10  # not a date or a reason in words
                if codes and hints_at_censoring(table, column) == "its name":
                    return flag_for("--censored", header)
        if self._called(name) != name:
            return "--censored HEADER"
        if self._flags.end_date and name in (_START, self._duration):
            return "--start-date HEADER" if name == _START else "--end-date HEADER"
        return f"--column {name}=HEADER"

    def numeric(self, positions: Mapping[str, int]) -> list[int]:
        """The columns that may show the file's decimal mark."""
        dated = (_START, self._duration) if _START in positions else ()
        coded = [name for name, answers in self._answers.items() if answers.yes]
        others = (*dated, *coded, *self._labelled)
        return [column for name, column in positions.items() if name not in others]

    def read(
        self, table: Table, positions: Mapping[str, int], mark: str, notes: Notes
    ) -> tuple[dict[str, Array], Array]:
        """The values by name, and who is pending."""
        for column in positions.values():
            table.check_saved(column)
        values = self._read_times(table, positions, mark, notes)
        for name, levels in self._labelled.items():
            at = table, positions[name]
            values[name] = read_levels(*at, name, levels, notes) if levels else read_groups(*at)
        binary: list[str] = []
        for name, column in positions.items():
            if name in values or name == _START:
                continue
            if name not in self._covariates:
                check_no_unit(table, column, AS_PLAIN_NUMBERS)
            elif unit := table.unit(column):
                notes.warnings.append(f"{name} has a time format, and was read in {unit}.")
            kind = self._outcomes.get(name) or (
                "binary" if has_answers(table, column) else "number"
            )
            if kind == "binary" or name in self._answers:
                answers = self._answers.get(name, Answers(self._called(name)))
                values[name] = self._read_answers(table, name, column, answers, mark, values)
                answers.doubt(table, column, notes)
                binary.append(name)
            else:
                values[name] = read_column(table, column, kind, mark, self._remedy(name, table))

        pending = np.all([np.isnan(values[name]) for name in self.awaited], axis=0)
        for name, column in positions.items():
            if name not in (_START, *self._gaps):
                self._check_complete(table, name, column, np.isnan(values[name]), pending, binary)
        told = [name for name in binary if name in self._outcomes or name in self._answers]
        left = np.asarray(values.get("dropped_out", 0) == 1)
        notes.reading += [in_words(table, positions[k], k, values[k], left) for k in told]
        return values, pending

    def _read_times(
        self, table: Table, positions: Mapping[str, int], mark: str, notes: Notes
    ) -> dict[str, Array]:
        """The duration, and the time of entry that goes with it, if there are such."""
        flags, name, days = self._flags, self._duration, {}
        kind, column = self._outcomes[name], positions[name]
        if _START in positions:
            days[name], began = read_duration(table, positions[_START], column, flags)
            if "entry" in self._optional and "entry" not in positions:
                days["entry"] = began
                notes.reading.append(f"entry is {flags.start_date}.")
        elif flags.days_to or name == "time":
            days[name] = read_time(table, column, kind, mark, flags, self._remedy(name, table))
        if "entry" in self._optional and (entry := positions.get("entry")) is not None:
            if holds_dates(table, entry):
                (days["entry"],) = read_days(table, [entry], flags.date_order)
            else:
                days["entry"] = read_time(table, entry, "number", mark, flags, "")

        times = {own: in_spec_unit(values, flags) for own, values in days.items()}
        expected, allows = RULES[kind]
        for row, time in zip(table.rows, times.get(name, ()), strict=False):
            if not np.isnan(time) and not allows(time):
                remedy = " --count-first-day adds 1." if _START in positions and not time else ""
                raise table.error(row, column, f"{name} is {time:g}, not {expected}.{remedy}")
        words = duration_in_words(name, table.header[column], table.unit(column), flags)
        notes.reading += [words] if words else []
        return times

    def _read_answers(
        self,
        table: Table,
        name: str,
        column: int,
        answers: Answers,
        mark: str,
        values: Mapping[str, Array],
    ) -> Array:
        is_event = name == "event" and "time" in self._outcomes
        if is_event and not (self._flags.censored or answers.yes):
            check_not_censoring(table, column)
        found = answers.read(table, column, mark)
        if is_event:  # with no time either, the patient has only just enrolled
            blank = np.array(list(map(is_missing, table.column(column))))
            found[blank & np.isnan(values["time"])] = np.nan
        elif self.awaited == [name] or name in self._gaps:  # other blanks are refused as missing
            answers.check_blanks(table, column, found)
        return 1 - found if self._called(name) == "censored" else found

    def _remedy(self, name: str, table: Table) -> str:
        """For a cell that is not a number."""
        header = self._headers[name]
        if name == self._duration and holds_dates(table, table.locate(header, "--column")):
            return dates_remedy(header)
        if name in self._outcomes:
            return ""
        return f"For a category, name the values that count as 1 with --yes {name}=VALUE."

    def _check_complete(
        self,
        table: Table,
        name: str,
        column: int,
        missing: Array,
        pending: Array,
        binary: list[str],
    ) -> None:
        if name in self._covariates:
            what = name if self._labelled.get(name, True) is None else "covariate"
            problem = f"the {what} is missing. Every patient needs a value."
        else:
            missing = missing & ~pending
            awaited = " and ".join(repr(self._headers[outcome]) for outcome in self.awaited)
            problem = (
                "the value is missing, though the patient has an outcome. Fill it in, or leave "
                f"{awaited} blank if the patient is pending."
            )
        if missing.any():
            if name in binary or set(table.column(column)) <= {"", "1", 1.0}:
                problem += f" If a blank means no, give --blank {self._called(name)}=no."
            raise table.error(table.rows[missing.argmax()], column, problem)
