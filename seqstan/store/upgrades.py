"""Giving a result that an earlier release stored the keys that today's results have.

No stored value changes. A missing key is derived where it can be, and is None otherwise.
"""

from typing import Any, cast

from seqstan.results.records import DesignRecord, EachErrorRecord, KindRecord
from seqstan.spec.arms import CONTROL

Record = dict[str, Any]

_FURTHER_FINDINGS = ("power_by_effect", "drift", "drift_run", "optimum", "sampler")
_REVERSALS = (
    "reversed", "reversed_se", "reversed_by_analysis", "reversed_failure", "reversed_failure_se",
)  # fmt: skip


def upgraded(record: Record) -> DesignRecord:
    """Add the keys that are missing, in place."""
    _add_keys_of_second_release(record)
    if "comparisons" not in record:
        _add_comparisons(record)
    _add(record, "trends", "mixed", draft=False, controls="all")
    _add(record["success"], alpha_of="any")
    _add(record["model"], "doses", "curve", "relevant", baskets=False)
    for rule in filter(None, (record["success"], record["failure"])):
        for criterion in rule["criteria"]:
            _add(criterion, on="posterior")
    _add(record["diagnostics"], "counted", "why_counted", "engines")
    for scenario in record["scenarios"].values():
        _add(scenario, "selected", "selected_se")
        _add(scenario, "check", "expected_sizes_se", trials=record["trials"])
        _add(scenario, "expected_stages", "expected_stages_se", "platform")
        _add(scenario, *KindRecord.__annotations__, *EachErrorRecord.__annotations__)
        _add(
            scenario,
            *(f"{k}_se" for k in ("expected_duration", "expected_events") if k in scenario),
        )
        if "analysis_times" in scenario:
            _add(scenario, "analysis_time_intervals")
        if scenario["estimate"]:
            _add(scenario["estimate"], "bias_se", "rmse_se", "coverage_se", "width_se")
    _add(record["prior"], notes=[])
    return cast(DesignRecord, record)


def _add(record: Record, *unknown: str, **derived: Any) -> None:
    for key, value in (dict.fromkeys(unknown) | derived).items():
        record.setdefault(key, value)


def _add_keys_of_second_release(record: Record) -> None:
    """The first had one criterion for each rule, no visits, and no inconclusive trials."""
    _add(record, *_FURTHER_FINDINGS, estimate_boundaries=[])
    _add(record["model"], "visits")
    _add(record["success"], stops="trial", join="and", criteria=[])
    if failure := record["failure"]:
        alpha = [None] * len(failure["thresholds"])
        _add(failure, alpha=alpha, at_last=False, estimand="delta", join="and", criteria=[])
    for scenario in record["scenarios"].values():
        _add(scenario, "true_success", *_REVERSALS, inconclusive=0.0, inconclusive_se=0.0)
        if scenario["estimate"]:
            _add(scenario["estimate"], "width")
    for runs in record["boundaries"] or []:
        for run in runs:
            _add(run, "close_calls")
    for call in record["close_calls"]:
        _add(call, "of", "responses")
    for check in record["audit"]:
        _add(check, "near_fits", "visible_bias")


def _add_comparisons(record: Record) -> None:
    """Give each comparison the design's bounds and thresholds, which formats 1 and 2 shared."""
    hypothesis, failure = record["hypothesis"], record["failure"]
    record["comparisons"] = {
        arm: {
            "lower": hypothesis["lower"],
            "upper": hypothesis["upper"],
            "success": list(record["success"]["thresholds"]),
            "failure": list(failure["thresholds"]) if failure else None,
            "own": [],
        }
        for arm in record["model"]["arms"]
        if arm != CONTROL or "best" in hypothesis
    }
    for scenario in record["scenarios"].values():
        if "arms" not in scenario:
            _add_only_comparison(record, scenario)
        for arm in scenario["arms"].values():
            _add(arm, "estimate")


def _add_only_comparison(record: Record, scenario: Record) -> None:
    """Each of its successes is power if the treatment is effective, and an error if it is not."""
    effective = _effective(record, scenario)
    repeated = ("delta", "success", "success_se", "failure", "failure_se", "estimate")
    (arm,) = record["comparisons"]
    scenario["arms"] = {arm: {"effective": effective} | {key: scenario[key] for key in repeated}}

    def errors(key: str) -> list[float] | None:
        return None if effective is None else [value * (1 - effective) for value in scenario[key]]

    for rule in ("", "_without_failure_rule"):
        for key in (rule, f"{rule}_se"):
            scenario[f"familywise_error{key}"] = (found := errors(f"success{key}")) and found[-1]
    _add(scenario, "power_lost", "allocation", familywise_error_by_analysis=errors("success"))
    for key in ("", "_se"):
        scenario[f"power{key}"] = scenario[f"success{key}"][-1] if effective else None


def _effective(record: Record, scenario: Record) -> float | None:
    """1 if a success would be true and 0 if not. None where the stored delta cannot tell."""
    values = [v for each in scenario["values"].values() for v in _as_list(each)]
    other_estimands = any(each["estimand"] != "delta" for each in record["success"]["criteria"])
    if scenario["delta"] is None or other_estimands or any(isinstance(v, str) for v in values):
        return None
    delta, hypothesis = round(scenario["delta"], 12), record["hypothesis"]
    lower, upper = hypothesis["lower"], hypothesis["upper"]
    return float((lower is None or delta > lower) and (upper is None or delta < upper))


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
