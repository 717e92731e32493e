"""What the report layer reads, and the table that the terminal, HTML and Word lay out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from seqstan.errors import InputError
from seqstan.spec import Spec


class Reportable(Protocol):
    """A design or an evaluation: the keys of `result.json`, and the spec behind them."""

    spec: Spec
    stan_code: str

    def __getitem__(self, key: str) -> Any: ...

    def __getattr__(self, key: str) -> Any: ...


class Case(Protocol):
    """One combination of a sweep. It has a result, or else an error."""

    values: dict[str, Any]
    error: str | None

    @property
    def label(self) -> str: ...

    @property
    def result(self) -> Reportable | None: ...


class Swept(Protocol):
    title: str
    held: bool

    @property
    def combinations(self) -> Sequence[Case]: ...

    @property
    def varied(self) -> list[str]: ...

    @property
    def warnings(self) -> list[str]: ...

    def plot_curves(self) -> Any: ...


class Compared(Protocol):
    """Results by name, and each key in which their specs differ, with its value by name."""

    @property
    def results(self) -> Mapping[str, Reportable]: ...

    @property
    def differences(self) -> Mapping[str, Mapping[str, Any]]: ...

    @property
    def warnings(self) -> list[str]: ...

    def plot_sizes(self) -> Any: ...

    def plot_scenarios(self) -> Any: ...


@dataclass(frozen=True)
class TextTable:
    """Columns of finished text, by heading. Those in `words` are set left, and the rest right."""

    title: str
    columns: dict[str, list[str]]
    notes: list[str] = field(default_factory=list)
    words: tuple[str, ...] = ()

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*self.columns.values(), strict=True))

    @property
    def is_short(self) -> bool:
        """Whether it is to be kept on one printed page."""
        return len(self.rows) <= 20


def from_rows(
    title: str, rows: list[dict[str, str]], notes: list[str], words: tuple[str, ...]
) -> TextTable:
    """Make a table from its rows. A cell that a row does not have is empty."""
    headings = dict.fromkeys(h for row in sorted(rows, key=len, reverse=True) for h in row)
    return TextTable(title, {h: [row.get(h, "") for row in rows] for h in headings}, notes, words)


class NothingToDrawError(InputError):
    """Raised for a figure that this result does not have. The report leaves it out."""


def judged(analysis: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The findings that an analysis has by comparison, which are its arms' unless it has others."""
    return analysis.get("comparisons") or analysis["arms"]
