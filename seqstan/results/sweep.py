"""Several results in one table, with a row per result and scenario: a sweep, or compared runs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqstan.report import facts
from seqstan.report.display import DisplayedRuns, DisplayedSweep
from seqstan.report.formats import shown
from seqstan.results.differences import differences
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
        return aligned(rows, ["combination", *map(self.column_of, self.varied)])

    @staticmethod
    def column_of(key: str) -> str:
        """A varied key's column: the key itself, unless that is the name of a probability."""
        return f"[{key}]" if key in ("success", "failure") else key

    @property
    def table(self) -> "pd.DataFrame":
        """A row per combination and scenario. A failed combination has one row, with `error`."""
        return _frame(self.rows())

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


class ComparedRuns(DisplayedRuns):
    """Results side by side. `results` are by name, in the order given."""

    def __init__(self, results: Mapping[str, Result]) -> None:
        self.results = dict(results)

    @property
    def differences(self) -> dict[str, dict[str, Any]]:
        """Each key in which the specs differ, with its value by run. None where it has none."""
        return differences(self.results)

    @property
    def warnings(self) -> list[str]:
        """Each result's, after its name."""
        return [f"{name}: {text}" for name, r in self.results.items() for text in r["warnings"]]

    def _rows(self) -> list[dict[str, Any]]:
        rows, differing = [], self.differences
        for name, result in self.results.items():
            values = {key: by_run[name] for key, by_run in differing.items()}
            shared = {
                "run": name,
                "title": result["title"],
                "model": result["model"]["name"],
                "count": result["count"],
                "confirmed": result["confirmed"],
                "draft": facts.is_draft(result),
                "seqstan": result.versions["seqstan"],
                **{key: None if value is None else shown(value) for key, value in values.items()},
                "folder": result.folder and str(result.folder),
            }
            rows += [row | shared for row in rows_of(result)]
        rows = aligned(rows, ["run", "model", "count", "confirmed", "draft"])
        return [{key: value for key, value in row.items() if key != "error"} for row in rows]

    @property
    def table(self) -> "pd.DataFrame":
        """A row per run and scenario, with a column for each key in which the specs differ."""
        return _frame(self._rows())

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "format": FORMAT,
            "runs": list(self.results),
            "differences": self.differences,
            "table": self._rows(),
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        return f"<ComparedRuns: {', '.join(self.results)}>"

    def __str__(self) -> str:
        from seqstan.report.terminal import compared_as_text

        return compared_as_text(self)


_PROBABILITIES = ("success", "failure", "success_without_failure_rule")
# Every table has these, even one in which nothing has succeeded.
LEADING = ("scenario", "n", "n_low", "n_high", "maximum_n", "expected_n", "delta")
OVERALL = tuple(key + suffix for key in _PROBABILITIES for suffix in ("", "_se"))
TRAILING = ("stan_fits", "warnings", "error", "folder")
_UNHEEDED_ERROR = tuple(f"familywise_error_without_failure_rule{suffix}" for suffix in ("", "_se"))


def rows_of(result: Findings) -> Iterator[dict[str, Any]]:
    """A result's row for each scenario. A column that ends in a number is for that analysis."""
    low, high = result["n_interval"] or (None, None)
    design = {
        "n": result["n"],
        "n_low": low,
        "n_high": high,
        "maximum_n": facts.maximum_patients(result),
        "stan_fits": result["stan_fits"],
        "warnings": " ".join(result["warnings"]),
        **_by_analysis("success_threshold", result["success"]["thresholds"]),
        **_by_analysis("failure_threshold", (result["failure"] or {}).get("thresholds", [])),
    }
    for name, scenario in result["scenarios"].items():
        row = design | {"scenario": name} | {key: scenario[key][-1] for key in OVERALL}
        row |= {k: v for k, v in scenario.items() if k.startswith("expected_") and "sizes" not in k}
        row |= {key: scenario[key] for key in (*ERROR_AND_POWER, *_UNHEEDED_ERROR)}
        for key in ("success", "success_se", "failure", "failure_se"):
            row |= _by_analysis(key, scenario[key])
        yield row | {"delta": scenario["delta"], "inconclusive": scenario["inconclusive"]}


def _by_analysis(name: str, values: list[Any]) -> dict[str, Any]:
    return {f"{name}_{t}": value for t, value in enumerate(values, start=1)}


def aligned(rows: list[dict[str, Any]], labels: list[str]) -> list[dict[str, Any]]:
    """Give every row the same columns, with None where it has no value."""
    first = [*labels, *LEADING, *OVERALL]
    widest_first = sorted(rows, key=len, reverse=True)
    rest = [key for row in widest_first for key in row if key not in TRAILING]
    columns = dict.fromkeys([*first, *rest, *TRAILING])
    return [columns | row for row in rows]


def _frame(rows: list[dict[str, Any]]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows).infer_objects()
