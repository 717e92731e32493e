"""A scenario's keys for a platform: when its arms enrol, and what sharing a control saves."""

from seqstan.calibration.performance import TOTAL, Figures
from seqstan.calibration.status import Status
from seqstan.results.records import ArmCourse, ArmTiming, Decision, PlatformRecord
from seqstan.spec import Spec
from seqstan.spec.platform import controls_per_stage

_TIMELINES = 4


def platform_record(spec: Spec, n: int, status: Status, found: Figures) -> PlatformRecord:
    """Separate trials would each enrol controls of their own, for as long as the arm is open."""
    means, arms = found.means, status.policy.comparisons
    people = sum(spec.clusters.sizes) / len(spec.clusters.sizes) if spec.clusters else 1
    stages = float((means["last stage"] - means["first stage"] + 1).sum())
    separate = stages * people * (n + controls_per_stage(spec, n))

    def timing(place: int) -> ArmTiming:
        times = (means[k][place] if k in means else None for k in ("opening time", "closing time"))
        return {
            "first_stage": means["first stage"][place],
            "last_stage": means["last stage"][place],
            "opening_time": next(times),
            "closing_time": next(times),
        }

    return {
        "timing": {arm: timing(place) for place, arm in enumerate(arms)},
        "most_stages": status.policy.stages,
        "separate_n": separate,
        "patients_saved": separate - found.overall(f"expected {TOTAL}")[0],
        "timelines": [_timeline(status, trial) for trial in range(min(_TIMELINES, status.trials))],
    }


def _timeline(status: Status, trial: int) -> dict[str, ArmCourse]:
    last, dropped = status.stage_of(status.decided_at)[:, trial], status.dropped[:, trial]
    unmet: Decision = "inconclusive" if status.policy.can_be_inconclusive else "failure"
    return {
        arm: {
            "first_stage": int(status.opened[k, trial]) + 1,
            "last_stage": int(last[k]) + 1,
            "decision": "success"
            if status.succeeded[k, trial]
            else "failure"
            if dropped[k]
            else unmet,
        }
        for k, arm in enumerate(status.policy.comparisons)
    }
