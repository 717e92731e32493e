"""What every kind of result shares: keys that JSON can hold, by subscript and as attributes."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import numpy as np

FORMAT = 1
Record = TypeVar("Record", bound=Mapping[str, Any])


class Keyed(Generic[Record]):
    def __init__(self, summary: Record) -> None:
        self._summary = summary

    def to_dict(self) -> dict[str, Any]:
        """A copy of what `--json` prints."""
        return copy.deepcopy(dict(self._summary))

    def __getitem__(self, key: str) -> Any:
        return self._summary[key]

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_") or key not in self._summary:
            raise AttributeError(f"this {type(self).__name__.lower()} has no '{key}'")
        return self._summary[key]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._summary]


def plain(value: Any) -> Any:
    """Built-in types only. What is not finite becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def record_of(result: Keyed[Record]) -> Record:
    """A result's keys, with their types."""
    return result._summary
