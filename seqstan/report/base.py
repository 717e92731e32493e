"""What the report layer reads, and the table that both the terminal and HTML lay out."""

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


@dataclass(frozen=True)
class Table:
    """Columns of finished text, by heading. Those in `words` are set left, and the rest right."""

    title: str
    columns: dict[str, list[str]]
    notes: list[str] = field(default_factory=list)
    words: tuple[str, ...] = ()

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*self.columns.values(), strict=True))


class NothingToDrawError(InputError):
    """A figure that this result does not have. The report leaves it out."""
