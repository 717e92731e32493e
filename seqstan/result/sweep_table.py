"""A sweep's results as one tidy table, with a row per combination and scenario."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from seqstan.result.findings import Findings

_PROBABILITIES = ("success", "failure", "success_without_failure_rule")
# Every table has these, even one in which nothing has succeeded.
LEADING = ("scenario", "n", "n_low", "n_high", "maximum_n", "expected_n", "delta")
OVERALL = tuple(key + suffix for key in _PROBABILITIES for suffix in ("", "_se"))
TRAILING = ("stan_fits", "warnings", "error", "folder")


def shown(value: Any) -> Any:
    """A varied value as one cell."""
    if value is None:
        return "none"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | Mapping) else value


def rows_of(result: Findings) -> Iterator[dict[str, Any]]:
    """A column that ends in a number is for that analysis. The others are for the whole trial."""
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
        row |= {
            k: v for k, v in scenario.items() if k.startswith("expected_") and k != "expected_sizes"
        }
        for key in ("success", "success_se", "failure", "failure_se"):
            row |= _by_analysis(key, scenario[key])
        yield row | {"delta": scenario["delta"]}


def _by_analysis(name: str, values: list[Any]) -> dict[str, Any]:
    return {f"{name}_{t}": value for t, value in enumerate(values, start=1)}


def aligned(rows: list[dict[str, Any]], varied: list[str]) -> list[dict[str, Any]]:
    """With the same columns in every row, and None where a row has no value."""
    first = ["combination", *varied, *LEADING, *OVERALL]
    widest_first = sorted(rows, key=len, reverse=True)
    rest = [key for row in widest_first for key in row if key not in TRAILING]
    columns = dict.fromkeys([*first, *rest, *TRAILING])
    return [columns | row for row in rows]
