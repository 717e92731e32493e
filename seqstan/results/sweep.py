"""The result of a sweep, and its table with a row per combination and scenario."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqstan.report.display import DisplayedSweep
from seqstan.report.formats import shown
from seqstan.results.keys import FORMAT
from seqstan.results.result import Result
from seqstan.results.tables import ERROR_AND_POWER, Findings

if TYPE_CHECKING:
    import pandas as pd

NOT_RUN = "Not run yet."


@dataclass
class Combination:
    """One setting of a sweep's varied keys, with its `result` or else an `error`."""

    values: dict[str, Any]
    result: Result | None = None
    error: str | None = NOT_RUN

    @property
    def label(self) -> str:
        return ", ".join(f"{key} = {shown(value)}" for key, value in self.values.items())


class Sweep(DisplayedSweep):
    """A result for each combination of values. `held` says whether one design was held fixed."""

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


_PROBABILITIES = ("success", "failure", "success_without_failure_rule")
# Every table has these, even one in which nothing has succeeded.
LEADING = ("scenario", "n", "n_low", "n_high", "maximum_n", "expected_n", "delta")
OVERALL = tuple(key + suffix for key in _PROBABILITIES for suffix in ("", "_se"))
TRAILING = ("stan_fits", "warnings", "error", "folder")


def rows_of(result: Findings) -> Iterator[dict[str, Any]]:
    """A sweep's row for each scenario. A column that ends in a number is for that analysis."""
    low, high = result["n_interval"] or (None, None)
    design = {
        "n": result["n"],
        "n_low": low,
        "n_high": high,
        "maximum_n": result["sizes"][-1]["total"],
        "stan_fits": result["stan_fits"],
        "warnings": " ".join(result["warnings"]),
        **_by_analysis("success_threshold", result["success"]["thresholds"]),
        **_by_analysis("failure_threshold", (result["failure"] or {}).get("thresholds", [])),
    }
    for name, scenario in result["scenarios"].items():
        row = design | {"scenario": name} | {key: scenario[key][-1] for key in OVERALL}
        numbers = {k: v for k, v in scenario.items() if not isinstance(v, dict)}
        row |= {key: value for key, value in numbers.items() if key.startswith("expected_")}
        row |= {key: scenario[key] for key in ERROR_AND_POWER}
        for key in ("success", "success_se", "failure", "failure_se"):
            row |= _by_analysis(key, scenario[key])
        yield row | {"delta": scenario["delta"], "inconclusive": scenario["inconclusive"]}


def _by_analysis(name: str, values: list[Any]) -> dict[str, Any]:
    return {f"{name}_{t}": value for t, value in enumerate(values, start=1)}


def aligned(rows: list[dict[str, Any]], varied: list[str]) -> list[dict[str, Any]]:
    """Give every row the same columns, with None where it has no value."""
    first = ["combination", *varied, *LEADING, *OVERALL]
    widest_first = sorted(rows, key=len, reverse=True)
    rest = [key for row in widest_first for key in row if key not in TRAILING]
    columns = dict.fromkeys([*first, *rest, *TRAILING])
    return [columns | row for row in rows]
