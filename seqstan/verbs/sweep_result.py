"""The result of a sweep."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqstan.report.display import DisplayedSweep
from seqstan.result import FORMAT
from seqstan.result.sweep_table import aligned, rows_of, shown
from seqstan.verbs.result import Result

if TYPE_CHECKING:
    import pandas as pd

NOT_RUN = "Not run yet."


@dataclass
class Combination:
    """`values` are by varied key. It has a `result`, or else an `error`."""

    values: dict[str, Any]
    result: Result | None = None
    error: str | None = NOT_RUN

    @property
    def label(self) -> str:
        return ", ".join(f"{key} = {shown(value)}" for key, value in self.values.items())


class Sweep(DisplayedSweep):
    """`held` says whether one run's design was held fixed. `folder` is None when not stored."""

    def __init__(
        self, title: str, combinations: list[Combination], held: bool, folder: Path | None = None
    ) -> None:
        self.title, self.combinations, self.held, self.folder = title, combinations, held, folder

    @property
    def varied(self) -> list[str]:
        return list(self.combinations[0].values)

    @property
    def results(self) -> list[Result | None]:
        return [combination.result for combination in self.combinations]

    @property
    def failed(self) -> list[Combination]:
        return [combination for combination in self.combinations if combination.result is None]

    @property
    def warnings(self) -> list[str]:
        """Each result's, and each failure, after the values that it belongs to."""
        return [
            f"{c.label}: {text}"
            for c in self.combinations
            for text in (c.result["warnings"] if c.result else [f"no result. {c.error}"])
        ]

    def rows(self) -> list[dict[str, Any]]:
        rows = []
        for number, combination in enumerate(self.combinations, start=1):
            result = combination.result
            shared = {
                "combination": number,
                **{self.column_of(key): shown(value) for key, value in combination.values.items()},
                "error": combination.error,
                "folder": result.folder.name if result and result.folder else None,
            }
            rows += [shared | row for row in (rows_of(result) if result else [{}])]
        return aligned(rows, list(map(self.column_of, self.varied)))

    @staticmethod
    def column_of(key: str) -> str:
        """A varied key's column: the key itself, unless that is the name of a probability."""
        return f"[{key}]" if key in ("success", "failure") else key

    @property
    def table(self) -> "pd.DataFrame":
        """A row per combination and scenario. A failed combination has one row, with `error`."""
        import pandas as pd

        return pd.DataFrame(self.rows()).infer_objects()

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "format": FORMAT,
            "title": self.title,
            "varied": self.varied,
            "held": self.held,
            "table": self.rows(),
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        return f"<Sweep {self.title!r}: {len(self.combinations)} combinations>"

    def __str__(self) -> str:
        from seqstan.report.terminal import sweep_as_text

        return sweep_as_text(self)
