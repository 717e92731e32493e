"""A result's keys, and pandas tables of them."""

from typing import TYPE_CHECKING, Any

from seqstan.results.keys import Keyed
from seqstan.results.records import DesignRecord, DriftPoint

if TYPE_CHECKING:
    import pandas as pd

_PROBABILITIES = ("success", "failure", "success_without_failure_rule")
ERROR_AND_POWER = ("familywise_error", "familywise_error_se", "power", "power_se")


class Findings(Keyed[DesignRecord]):
    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self['title']!r}: n = {self['n']}>"

    @property
    def decision_table(self) -> "pd.DataFrame":
        """Sizes and thresholds by analysis. A rule that is off has NaN."""
        failure = [*self["failure"]["thresholds"], None] if self["failure"] else None
        rows = [
            {
                "analysis": t + 1,
                **sizes,
                "success_threshold": self["success"]["thresholds"][t],
                "failure_threshold": failure and failure[t],
            }
            for t, sizes in enumerate(self["sizes"])
        ]
        return _frame(rows).astype({"success_threshold": float, "failure_threshold": float})

    @property
    def operating_characteristics(self) -> "pd.DataFrame":
        """Cumulative stopping probabilities and their standard errors, by scenario and analysis."""
        keys = [key + suffix for key in _PROBABILITIES for suffix in ("", "_se")]
        return _frame(
            [
                {"scenario": name, "analysis": t + 1, **{key: scenario[key][t] for key in keys}}
                for name, scenario in self["scenarios"].items()
                for t in range(len(self["sizes"]))
            ]
        )

    @property
    def arm_table(self) -> "pd.DataFrame":
        """Each judged arm's cumulative success and failure, by scenario and analysis."""
        keys = ("success", "success_se", "failure", "failure_se")
        return _frame(
            [
                {"scenario": name, "arm": label, "delta": arm["delta"], "analysis": t + 1}
                | {key: arm[key][t] for key in keys}
                for name, scenario in self["scenarios"].items()
                for label, arm in scenario["arms"].items()
                for t in range(len(self["sizes"]))
            ]
        )

    @property
    def drift_table(self) -> "pd.DataFrame":
        """Error rates by true control value. It is empty unless the design borrows."""
        import pandas as pd

        return pd.DataFrame(self["drift"], columns=[*DriftPoint.__annotations__], dtype=float)

    @property
    def scenario_table(self) -> "pd.DataFrame":
        """A row for each scenario: overall success, sizes, and the quality of delta's estimate."""
        return _frame(
            [
                {
                    "scenario": name,
                    "delta": scenario["delta"],
                    "success": scenario["success"][-1],
                    "success_se": scenario["success_se"][-1],
                    "inconclusive": scenario["inconclusive"],
                    **{f"expected_{k}": v for k, v in scenario["expected_sizes"].items()},
                    **{f"maximum_{k}": v for k, v in scenario["maximum_sizes"].items()},
                    **{
                        k: scenario[k]
                        for k in (
                            "expected_events",
                            "expected_duration",
                            "reversed",
                            *ERROR_AND_POWER,
                        )
                        if scenario.get(k) is not None
                    },
                    **(scenario["estimate"] or {}),
                }
                for name, scenario in self["scenarios"].items()
            ]
        )

    @property
    def boundary_table(self) -> "pd.DataFrame":
        """Decisions by counts of responses. Empty for a result without `boundaries`."""
        return _frame(boundary_rows(self._summary))

    @property
    def curves(self) -> "pd.DataFrame":
        """Thresholds and stopping probabilities against n. Empty for an evaluation.

        `source` is "extrapolated", or else "anchor" or "grid" for a direct simulation.
        """
        search = self["search"] or {"curve": [], "simulated": []}
        return _frame(
            [
                {
                    "source": point.get("role", "extrapolated"),
                    "n": point["n"],
                    "scenario": name,
                    "analysis": t + 1,
                    "success_threshold": threshold,
                    "failure_threshold": (point["failure_thresholds"] or [])[t]
                    if t < len(point["failure_thresholds"] or [])
                    else None,
                    **{
                        key: scenario[key][t]
                        for key in (*_PROBABILITIES, "familywise_error")
                        if key in scenario
                    },
                    **{key: scenario[key] for key in ("power",) if key in scenario},
                }
                for point in (*search["curve"], *search["simulated"])
                for name, scenario in point["scenarios"].items()
                for t, threshold in enumerate(point["success_thresholds"])
            ]
        )


def boundary_rows(record: DesignRecord) -> list[dict[str, Any]]:
    return [
        {
            "analysis": analysis,
            **({} if run["control"] is None else {"control": run["control"]}),
            "treatment_from": run["treatment"][0],
            "treatment_to": run["treatment"][1],
            "decision": run["decision"],
            "close_calls": " ".join(map(str, run["close_calls"] or [])),
        }
        for analysis, runs in enumerate(record["boundaries"] or [], start=1)
        for run in runs
    ]


def _frame(rows: list[dict[str, Any]]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows)
