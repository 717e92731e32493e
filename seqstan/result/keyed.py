"""What every kind of result shares: its JSON keys, by subscript and as attributes."""

import copy
from typing import Any


class Keyed:
    def __init__(self, summary: dict[str, Any]) -> None:
        self._summary = summary

    def to_dict(self) -> dict[str, Any]:
        """A copy of what `--json` prints."""
        return copy.deepcopy(self._summary)

    def __getitem__(self, key: str) -> Any:
        return self._summary[key]

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_") or key not in self._summary:
            raise AttributeError(f"this {type(self).__name__.lower()} has no '{key}'")
        return self._summary[key]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._summary]
