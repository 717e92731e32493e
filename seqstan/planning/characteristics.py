"""One scenario's operating characteristics, as a result's keys."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from seqstan.arrays import Array
from seqstan.calibration.performance import TOTAL, Figures, binomial_error, sizes_at_end
from seqstan.calibration.policy import FOLLOWED, ScenarioRun
from seqstan.calibration.status import Status
from seqstan.calibration.trials import Trials
from seqstan.planning.claims import by_kind
from seqstan.planning.confirmation import Measured
from seqstan.planning.estimates import estimate_record
from seqstan.planning.platform import platform_record
from seqstan.planning.reversals import reversal_record
from seqstan.results.records import (
    ArmRecord,
    CheckRecord,
    EachErrorRecord,
    ScenarioRecord,
    SizesRecord,
)
from seqstan.spec import Spec

_EXAMPLES = 8
_CENTRAL = (0.05, 0.95)


def scenario_record(
    spec: Spec,
    arms: Sequence[str],
    name: str,
    measured: Measured,
) -> ScenarioRecord:
    """What speaks of one delta is left out where there are more."""
    run, trials = ScenarioRun(name), measured.sample[name]
    status, found = measured.statuses[run], measured.figures[run]
    unheeded = measured.figures.get(ScenarioRun(name, obeys=False), found)
    means, errors, single = found.means, found.errors, status.policy.single
    compared = {
        arm: _comparison(trials, found, position)
        for position, arm in enumerate(status.policy.comparisons)
    }
    power, power_se = found.overall("power") if status.wanted.any() else (None, None)
    false, unheeded_false = (each.overall("familywise_error") for each in (found, unheeded))
    return {
        "values": spec.scenarios[name],
        "trials": status.trials,
        "delta": float(np.median(trials.delta)) if single else None,
        "success": means["success"].tolist(),
        "success_se": errors["success"].tolist(),
        "failure": means["failure"].tolist(),
        "failure_se": errors["failure"].tolist(),
        "success_without_failure_rule": unheeded.means["success"].tolist(),
        "success_without_failure_rule_se": unheeded.errors["success"].tolist(),
        "inconclusive": float(means["inconclusive"]),
        "inconclusive_se": float(errors["inconclusive"]),
        "familywise_error": false[0],
        "familywise_error_se": false[1],
        "familywise_error_by_analysis": means["familywise_error"].tolist(),
        "familywise_error_without_failure_rule": unheeded_false[0],
        "familywise_error_without_failure_rule_se": unheeded_false[1],
        "power": power,
        "power_se": power_se,
        "power_lost": means["power_lost"].tolist(),
        "arms": compared,
        **_each_error(found, unheeded),
        **by_kind(status, found, compared),
        "expected_stages": found.overall("stages")[0],
        "expected_stages_se": found.overall("stages")[1],
        "platform": platform_record(spec, measured.n, status, found) if spec.platform else None,
        "check": _check(found) if measured.simulated else None,
        **reversal_record(found),
        **_sizes(
            status,
            measured.measures[run],
            found,
            arms,
            as_if_unstopped=not spec.analyses.adaptive and single,
        ),
        "estimate": estimate_record(found, 0) if single else None,
        "true_success": _true_successes(trials, found) if single else None,
        "example_trials": _example_trials(spec, trials, status, measured.thresholds.final)
        if single
        else [],
    }


def _each_error(found: Figures, unheeded: Figures) -> EachErrorRecord:
    """The highest type I error of any one comparison, where alpha is each one's."""
    if "each_error" not in found.means:
        return dict.fromkeys(EachErrorRecord.__annotations__)  # type: ignore[return-value]
    error, ignoring = found.overall("each_error"), unheeded.overall("each_error")
    return {
        "each_error": error[0],
        "each_error_se": error[1],
        "each_error_by_analysis": found.highest("each_error", found.means).tolist(),
        "each_error_without_failure_rule": ignoring[0],
        "each_error_without_failure_rule_se": ignoring[1],
    }


def _check(found: Figures) -> CheckRecord:
    correction = np.ravel(found.corrections.get("success", 0.0))[-1]
    return {"trials": found.checked, "correction": float(correction)}


def _comparison(trials: Trials, found: Figures, position: int) -> ArmRecord:
    delta = float(np.median(trials.delta[position]))
    return {
        "delta": None if np.isnan(delta) else delta,
        "effective": float(trials.effective[position].mean()),
        "success": found.means["arm_success"][position].tolist(),
        "success_se": found.errors["arm_success"][position].tolist(),
        "failure": found.means["arm_failure"][position].tolist(),
        "failure_se": found.errors["arm_failure"][position].tolist(),
        "estimate": estimate_record(found, position),
    }


def _sizes(
    status: Status,
    measures: dict[str, Array],
    found: Figures,
    arms: Sequence[str],
    as_if_unstopped: bool,
) -> SizesRecord:
    """Sizes count everyone enrolled.

    Lists by analysis, or in a platform by stage, are means over the trials that get there, or over
    all `as_if_unstopped`.
    """
    policy, stages = status.policy, np.arange(status.policy.stages)[:, np.newaxis]
    reached = np.ones((1, 1), bool) if as_if_unstopped else status.last_stage >= stages
    left = status.stage_of(status.decided_at)

    def by_analysis(values: Array) -> list[float]:
        values, counted = np.broadcast_arrays(values, reached)
        with np.errstate(invalid="ignore"):
            return (values.sum(axis=1, where=counted, dtype=float) / counted.sum(axis=1)).tolist()

    def enrolled(arm: str) -> Array:
        if as_if_unstopped or policy.compares != "arms" or arm not in policy.comparisons:
            return measures[arm]
        own = np.broadcast_to(measures[arm], reached.shape)
        return np.take_along_axis(own, np.minimum(stages, left[policy.comparisons.index(arm)]), 0)

    patients = dict(zip(arms, np.broadcast_arrays(*map(enrolled, arms)), strict=True))
    patients = {TOTAL: np.sum(list(patients.values()), axis=0), **patients}
    added = {name: np.diff(values, axis=0, prepend=0) for name, values in patients.items()}
    at_end = (
        {k: v[-1] for k, v in patients.items()}
        if as_if_unstopped
        else sizes_at_end(status, measures, arms)
    )
    record: SizesRecord = {
        "expected_n": found.overall(f"expected {TOTAL}")[0],
        "expected_n_se": found.overall(f"expected {TOTAL}")[1],
        "expected_sizes": {name: found.overall(f"expected {name}")[0] for name in patients},
        "expected_sizes_se": {name: found.overall(f"expected {name}")[1] for name in patients},
        "maximum_sizes": {name: round(float(at_end[name].max())) for name in patients},
        "analysis_patients": by_analysis(patients[TOTAL]),
        "allocation": {arm: by_analysis(added[arm] / np.maximum(added[TOTAL], 1)) for arm in arms},
    }
    if "time" in measures:
        record["analysis_times"] = by_analysis(measures["time"])
        record["analysis_time_intervals"] = [
            np.quantile(times[own], _CENTRAL).tolist() if own.any() else None
            for times, own in zip(*np.broadcast_arrays(measures["time"], reached), strict=True)
        ]
        record["expected_duration"], record["expected_duration_se"] = found.overall("expected time")
    if "events" in measures:
        record["analysis_events"] = by_analysis(measures["events"])
        record["expected_events"], record["expected_events_se"] = found.overall("expected events")
    if "clusters" in measures:
        record["analysis_clusters"] = by_analysis(measures["clusters"])
        record["expected_clusters"], record["expected_clusters_se"] = found.overall(
            "expected clusters"
        )
    return record


def _true_successes(trials: Trials, found: Figures) -> dict[str, float] | None:
    """Under a design prior on delta: its share in H1, and that share among the successes."""
    if np.ptp(trials.delta) < 1e-9 or not (success := found.overall("success")[0]):
        return None
    share = min(found.overall("true_success")[0] / success, 1)
    added = (np.ravel(found.added.get(name, 0))[-1] for name in ("true_success", "success"))
    true, every = (error**2 for error in added)
    # The corrections to the true and to the false successes come from different trials.
    variance = (1 - share) ** 2 * true + share**2 * max(every - true, 0)
    error = np.hypot(
        binomial_error(np.array(share), round(success * trials.size) or 1), variance**0.5 / success
    )
    return {
        "probability": share,
        "probability_se": float(error),
        "before": float(trials.effective.mean()),
    }


def _example_trials(
    spec: Spec, trials: Trials, status: Status, final: float
) -> list[dict[str, Any]]:
    """The first few trials' probabilities, up to where each stopped."""
    first, last = trials.take(slice(_EXAMPLES)), status.policy.last
    paths = {k: v for k, v in first.posteriors.items() if not k.startswith(FOLLOWED)}
    paths = {"failure_posterior" if name == "harm" else name: each for name, each in paths.items()}
    for statistic, logits in first.predictions(final).items() if first.predictions and last else ():
        # Reused simulations may predict where this design does not.
        is_read = np.array([statistic in spec.predictions(t) for t in range(last)])
        paths[statistic] = np.where(is_read[:, np.newaxis, np.newaxis], logits, np.nan)
    unmet = "inconclusive" if status.policy.can_be_inconclusive else "failure"
    dropped = status.dropped[0]
    return [
        {
            "decision": "success" if status.succeeded[0, i] else "failure" if dropped[i] else unmet,
            **{k: expit(v[: status.ended[i] + 1, 0, i].astype(float)) for k, v in paths.items()},
        }
        for i in range(first.size)
    ]
